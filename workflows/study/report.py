"""The study's tables and figures, from its summaries."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pages import table

Found = dict[str, xr.Dataset]
ERRORS = "ξ (nm) | Numerical error | From"
IN_DEFECTS = "localization_length_in_defects"


def along(summary: xr.Dataset, dimension: str) -> list[xr.Dataset]:
    return [summary.sel({dimension: value}).squeeze() for value in summary[dimension].values]


def plus_minus(point: xr.Dataset, name: str) -> str:
    value, error = float(point[name]), float(point[f"{name}_error"])
    if not np.isfinite(value):
        return "wire too short"
    digits = max(0, -int(np.floor(np.log10(error)))) if error > 0 else 3
    return f"{value:,.{digits}f}±{error:,.{digits}f}"


def with_errors(point: xr.Dataset, name: str = "localization_length", by: str = "shift") -> list:
    """The numerical error is the largest shift that tightening one setting gave."""
    shifts = abs(point[by])
    largest = [f"{float(shifts.max()):.1%}", shifts.idxmax("setting").item()]
    return [plus_minus(point, name), *(largest if np.isfinite(point[name]) else ["", ""])]


def diameter(found: Found) -> str:
    defaults = {
        x.chirality.item(): plus_minus(x, "localization_length")
        for x in along(found["default-settings"], "chirality")
    }
    rows = [
        [
            tube := x.chirality.item(),
            f"{float(x.diameter):.2f}",
            plus_minus(x, "localization_length"),
            defaults.get(tube, ""),
        ]
        for x in along(found["diameter"], "chirality")
    ]
    return table("Tube | Diameter (nm) | ξ (nm) | With the default settings", rows)


def probability(found: Found) -> str:
    rows = [
        [float(x.probability), *with_errors(x), plus_minus(x, IN_DEFECTS)]
        for x in along(found["probability"], "probability")
    ]
    return table(f"Defects per cell | {ERRORS} | ξ in defects", rows)


def temperature(found: Found) -> str:
    rows = [
        [f"{float(x.temperature):g}", *with_errors(x, "thermal_localization_length", "mean_shift")]
        for x in along(found["temperature"], "temperature")
    ]
    return table(f"Temperature (K) | {ERRORS}", rows)


def by_energy(name: str) -> Callable[[Found], str]:
    def made(found: Found) -> str:
        rows = [[f"{float(x.energy):g}", *with_errors(x)] for x in along(found[name], "energy")]
        return table(f"Energy (eV) | {ERRORS}", rows)

    return made


def families(found: Found) -> str:
    rows = [
        [
            x.chirality.item(),
            int(x.family),
            *(f"{float(x[name]):.2f}" for name in ("diameter", "gap")),
            *(plus_minus(one, IN_DEFECTS) for one in along(x, "energy")),
        ]
        for x in along(found["families"], "chirality")
    ]
    depths = " | ".join(f"{depth:+g} eV" for depth in found["families"].energy.values)
    return table(f"Tube | Family | Diameter (nm) | Gap (eV) | {depths}", rows)


def measurement(found: Found) -> str:
    cases = found["measurement"]
    rise = cases.ideal / cases.typical_conductance
    cases = cases.assign(rise=rise, rise_error=rise * cases.mean_log_conductance_error)
    rows = [[x.case.item(), plus_minus(x, "rise")] for x in along(cases, "case")]
    return table("Case | The defects multiply R by", rows)


TABLES = {
    "diameter": diameter,
    "probability": probability,
    "temperature": temperature,
    "nitrogen": by_energy("nitrogen"),
    "semiconductor": by_energy("semiconductor"),
    "families": families,
    "measurement": measurement,
}


def draw_families(tubes: xr.Dataset, ax: Axes) -> None:
    for colour, depth in enumerate(tubes.energy.values):
        for style, (family, own) in zip(("o-", "s--"), tubes.groupby("family"), strict=True):
            xi, error = (own[IN_DEFECTS + end].sel(energy=depth) for end in ("", "_error"))
            label = f"{depth:+g} eV, family {family}"
            ax.errorbar(own.diameter, xi, error, fmt=style, color=f"C{colour}", label=label)
    ax.set(xlabel="diameter (nm)", ylabel="ξ (defects)", xlim=0, ylim=0)
    ax.legend(fontsize="small")


def draw(found: Found, folder: Path) -> None:
    figure = Figure((8, 7.6), layout="constrained")
    top, bottom = figure.subplots(2)
    found["diameter"].sel(length=slice(1000)).ensemble.plot("conductance", ax=top)
    found["temperature"].ensemble.plot("conductance", ax=bottom)
    figure.savefig(folder / "study-conductance.png", dpi=100)

    figure = Figure((12, 6.4), layout="constrained")
    panels = {"diameter": "diameter", "temperature": "temperature", "nitrogen": "energy"}
    *axes, last = figure.subplots(2, 2).flat
    for (name, x), ax in zip(panels.items(), axes, strict=True):
        found[name].ensemble.plot("localization-length", along=x, ax=ax)
    if "families" in found:
        draw_families(found["families"], last)
    else:
        last.remove()
    for ax, letter in zip(figure.axes, "abcd", strict=False):
        ax.set_title(f"({letter})", loc="left")
    figure.savefig(folder / "study-localization.png", dpi=100)
