"""Run the study or resume it, print its tables and draw its figures.

    python workflows/study/run.py [--reduced] [--folder FOLDER] [--publish]

--publish also writes them into docs/study.md and docs/figures.
"""

import argparse
import os
import shutil
import sys
import tomllib
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import ensemble

HERE = Path(__file__).resolve().parent
DOCS = HERE.parents[1] / "docs"
sys.path.append(str(HERE.parent / "benchmarks"))
from pages import fill_in, table  # noqa: E402

WITH_A_BUDGET = ("diameter", "probability", "temperature", "nitrogen", "semiconductor")
OTHERS = ("paper-settings", "measurement")
NARROW_TUBES = 4
IDEAL_CONDUCTANCE = 2.0  # of an armchair tube, in 2e²/h
ERRORS = "ξ (nm) | Statistical error | Numerical error | From"


def campaigns(is_reduced: bool) -> dict[str, ensemble.Campaign]:
    found = {n: tomllib.loads((HERE / f"{n}.toml").read_text()) for n in WITH_A_BUDGET + OTHERS}
    if is_reduced:
        del found["diameter"]["sweep"]["chirality"][NARROW_TUBES:]
        del found["measurement"], found["paper-settings"]
    return {name: ensemble.Campaign(**tables) for name, tables in found.items()}


def computed(name: str, campaign: ensemble.Campaign, folder: Path, **where: object) -> xr.Dataset:
    """The summary, with the budget's shifts."""
    store = folder / f"{name}.zarr"
    if name not in WITH_A_BUDGET:
        return ensemble.reduce(ensemble.run(campaign, store, **where)).compute()
    shifts = ensemble.converge(campaign, store, **where).data[["shift", "mean_shift"]]
    summary = ensemble.reduce(ensemble.open(store)).compute()
    for swept in campaign.sweep.names if campaign.sweep else ():
        shifts = shifts.drop_vars("point").rename(point=swept)
    return summary.assign(shifts)


def with_errors(point: xr.Dataset, name: str = "localization_length", by: str = "shift") -> list:
    """The numerical error is the largest shift that tightening one setting gave."""
    xi, shifts = float(point[name]), abs(point[by])
    if not np.isfinite(xi):
        return ["wire too short", "", "", ""]
    digits = max(0, 2 - int(np.log10(xi)))
    sizes = xi, float(point[f"{name}_error"]), xi * float(shifts.max())
    return [*(f"{size:,.{digits}f}" for size in sizes), shifts.idxmax("setting").item()]


def along(summary: xr.Dataset, dimension: str) -> list[xr.Dataset]:
    return [summary.sel({dimension: value}).squeeze() for value in summary[dimension].values]


def plus_minus(point: xr.Dataset, name: str) -> str:
    value, error = float(point[name]), float(point[f"{name}_error"])
    digits = max(0, -int(np.floor(np.log10(error)))) if error > 0 else 3
    return f"{value:,.{digits}f} ± {error:,.{digits}f}"


def diameter(found: dict[str, xr.Dataset]) -> str:
    defaults = found.get("paper-settings", xr.Dataset(coords={"chirality": []}))
    others = {
        x.chirality.item(): plus_minus(x, "localization_length")
        for x in along(defaults, "chirality")
    }
    rows = [
        [
            tube := x.chirality.item(),
            f"{float(x.diameter):.2f}",
            *with_errors(x),
            others.get(tube, ""),
        ]
        for x in along(found["diameter"], "chirality")
    ]
    return table(f"Tube | Diameter (nm) | {ERRORS} | ξ with the default settings", rows)


def probability(found: dict[str, xr.Dataset]) -> str:
    rows = [
        [float(x.probability), *with_errors(x), plus_minus(x, "localization_length_in_defects")]
        for x in along(found["probability"], "probability")
    ]
    return table(f"Defects per cell | {ERRORS} | ξ in defects", rows)


def temperature(found: dict[str, xr.Dataset]) -> str:
    decay = "thermal_arithmetic_decay_length"
    rows = [
        [
            f"{float(x.temperature):g}",
            *with_errors(x, "thermal_localization_length", "mean_shift"),
            "too few wires" if x.mean_conductance_flag[-1] else plus_minus(x, decay),
        ]
        for x in along(found["temperature"], "temperature")
    ]
    return table(f"Temperature (K) | {ERRORS} | Decay length of ⟨G⟩ (nm)", rows)


def by_energy(name: str) -> Callable[[dict[str, xr.Dataset]], str]:
    def made(found: dict[str, xr.Dataset]) -> str:
        rows = [[f"{float(x.energy):g}", *with_errors(x)] for x in along(found[name], "energy")]
        return table(f"Energy (eV) | {ERRORS}", rows)

    return made


def measurement(found: dict[str, xr.Dataset]) -> str:
    end = found["measurement"].isel(length=-1)
    rise = IDEAL_CONDUCTANCE / end.typical_conductance
    end = end.assign(rise=rise, rise_error=rise * end.mean_log_conductance_error)
    rows = [
        [f"{float(x.temperature):g}", plus_minus(x, "typical_conductance"), plus_minus(x, "rise")]
        for x in along(end, "temperature")
    ]
    return table("Temperature (K) | Typical G (2e²/h) | Resistance over the ideal tube's", rows)


TABLES = {
    "diameter": diameter,
    "probability": probability,
    "temperature": temperature,
    "nitrogen": by_energy("nitrogen"),
    "semiconductor": by_energy("semiconductor"),
    "measurement": measurement,
}


def draw(found: dict[str, xr.Dataset], folder: Path) -> None:
    figure = Figure((8, 7.6), layout="constrained")
    top, bottom = figure.subplots(2)
    found["diameter"].sel(length=slice(1000)).ensemble.plot("conductance", ax=top)
    found["temperature"].ensemble.plot("conductance", ax=bottom)
    figure.savefig(folder / "study-conductance.png", dpi=100)

    figure = Figure((12, 6.4), layout="constrained")
    panels = {"diameter": "diameter", "temperature": "temperature", "nitrogen": "energy"}
    axes = figure.subplots(2, 2).flat
    for (name, x), ax in zip((panels | {"probability": "probability"}).items(), axes, strict=True):
        found[name].ensemble.plot("localization-length", along=x, ax=ax)
    for ax, letter in zip(figure.axes, "abcd", strict=True):
        ax.set_title(f"({letter})", loc="left")
    figure.savefig(folder / "study-localization.png", dpi=100)


def main(chosen: dict[str, ensemble.Campaign], folder: Path, **where: object) -> dict[str, str]:
    found = {name: computed(name, campaign, folder, **where) for name, campaign in chosen.items()}
    draw(found, folder)
    return {name: made(found) for name, made in TABLES.items() if name in found}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reduced", action="store_true", help="only the tubes up to (7,7)")
    parser.add_argument("--folder", type=Path, default=HERE, help="for the stores and the figures")
    parser.add_argument("--publish", action="store_true")
    asked = parser.parse_args()
    for name, text in main(campaigns(asked.reduced), asked.folder).items():
        print(f"\n{name}\n\n{text}")
        if asked.publish:
            fill_in(DOCS / "study.md", name, text)
    for path in asked.folder.glob("study-*.png") if asked.publish else ():
        shutil.copy(path, DOCS / "figures")
    print(f"\nThis call took {sum(os.times()[:4]) / 3600:.2f} core-hours.")
