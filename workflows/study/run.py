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
from typing import Any

import xarray as xr

import ensemble

HERE = Path(__file__).resolve().parent
DOCS = HERE.parents[1] / "docs"
sys.path += [str(HERE), str(HERE.parent / "benchmarks")]
from pages import fill_in  # noqa: E402
from report import TABLES, draw  # noqa: E402

Tables = dict[str, Any]
WITH_A_BUDGET = ("probability", "temperature", "nitrogen", "semiconductor")
NARROW_TUBES = 4
DEPHASING = {"inelastic": {"dephasing_length": "100 nm", "mean_free_path": "1.6 µm"}}
METAL = {"kind": "metal", "length": 50, "broadening": 0.005, "shift": 0.2, "screening_length": 3}
VACANCY = {"kind": "vacancy", "relax": "dftb", "relax_margin": 12, "weight": 6}
THIN, DENSE = {"wire": {"chirality": [5, 5]}}, {"disorder": {"concentration": "0.09 %"}}
RESOLVED = {"sampling": {"thermal": "resolved", "realizations": 100}}  # where a grid is too coarse
# What each row of the measurement adds to measurement.toml.
CASES: dict[str, Tables] = {
    "Coherent, between ideal leads": {},
    "Dephasing": DEPHASING,
    "Metal contacts": {"contacts": METAL},
    "Both": DEPHASING | {"contacts": METAL},
    "Doped to μ = -0.4 eV": {"statistics": {"chemical_potentials": [-0.4]}},
    "Doped to μ = 0.4 eV": {"statistics": {"chemical_potentials": [0.4]}},
    "A (7,7) tube": {"wire": {"chirality": [7, 7]}},
    "A (5,5) tube": THIN | RESOLVED,
    "Three times the divacancies": DENSE | RESOLVED,
    "The same in (5,5)": THIN | DENSE | RESOLVED,
    "Two single vacancies for each divacancy": DENSE | {"defects": [VACANCY]},
}


def tables_of(name: str) -> Tables:
    return tomllib.loads((HERE / f"{name}.toml").read_text())


def merged(tables: Tables, more: Tables) -> Tables:
    def both(old: Any, new: Any) -> Any:
        return [*old, *new] if isinstance(new, list) else {**old, **new}

    return tables | {name: both(tables.get(name, {}), new) for name, new in more.items()}


def without_defects(tables: Tables) -> Tables:
    clean = {"defects": [], "disorder": {"length": tables["disorder"]["length"]}}
    return merged(tables | clean, {"sampling": {"realizations": 1}})


class Study:
    """`made` turns tables into a campaign, and `where` are the options of `ensemble.run`."""

    def __init__(
        self, folder: Path, made: Callable[..., ensemble.Campaign] = ensemble.Campaign, **where: Any
    ) -> None:
        self._folder, self._made, self._where = folder, made, where

    def _store(self, name: str) -> Path:
        return self._folder / f"{name}.zarr"

    def _run(self, name: str, tables: Tables) -> xr.Dataset:
        return ensemble.run(self._made(**tables), self._store(name), **self._where)

    def summary(self, name: str, tables: Tables | None = None) -> xr.Dataset:
        return ensemble.reduce(self._run(name, tables or tables_of(name))).compute()

    def with_budget(self, name: str) -> xr.Dataset:
        campaign, store = self._made(**tables_of(name)), self._store(name)
        shifts = ensemble.converge(campaign, store, **self._where).data[["shift", "mean_shift"]]
        for swept in campaign.sweep.names if campaign.sweep else ():
            shifts = shifts.drop_vars("point").rename(point=swept)
        return ensemble.reduce(ensemble.open(store)).compute().assign(shifts)

    def families(self) -> xr.Dataset:
        """Versus the tube, and the energy from the nearer band's edge."""
        tables, tubes = tables_of("families"), []
        depths = tables["sampling"]["energies"]
        for n, m in tables.pop("sweep")["chirality"]:
            own = merged(tables, {"wire": {"chirality": [n, m]}})
            ideal = self._run(f"ideal-{n}-{m}", without_defects(own))
            edges = ideal.band_edge.values
            top, bottom = edges[edges < 0].max(), edges[edges > 0].min()
            energies = [round(depth + (top if depth < 0 else bottom), 4) for depth in depths]
            # A sweep of one, for the coordinate `diameter`.
            more = {"sampling": {"energies": energies}, "sweep": {"chirality": [[n, m]]}}
            summary = self.summary(f"tube-{n}-{m}", merged(own, more))
            xi = summary[[f"localization_length_in_defects{end}" for end in ("", "_error")]]
            facts = {"gap": ("chirality", [bottom - top]), "family": ("chirality", [(n - m) % 3])}
            tubes.append(xi.assign_coords(energy=depths).assign_coords(facts))
        return xr.concat(tubes, "chirality")

    def measurement(self) -> xr.Dataset:
        """Each case's typical G, and that of the same tube without defects."""
        cases = []
        for number, more in enumerate(CASES.values(), start=1):
            tables = merged(tables_of("measurement"), more)
            own = self.summary(f"measurement-{number}", tables).isel(length=-1)
            if more.keys() & {"contacts", "inelastic"}:
                clean = self.summary(f"clean-{number}", without_defects(tables)).isel(length=-1)
                ideal = clean.typical_conductance.item()
            else:
                ideal = 2.0  # the channels of an armchair tube
            own = own[["typical_conductance", "mean_log_conductance_error"]]
            cases.append(own.squeeze(drop=True).reset_coords(drop=True).assign(ideal=ideal))
        return xr.concat(cases, "case").assign_coords(case=[*CASES])

    def tables(self, is_reduced: bool = False) -> dict[str, str]:
        """It also draws the figures."""
        armchair = tables_of("diameter")
        if is_reduced:
            del armchair["sweep"]["chirality"][NARROW_TUBES:]
        found = {"diameter": self.summary("diameter", armchair)}
        found["default-settings"] = self.summary("default-settings")
        found |= {name: self.with_budget(name) for name in WITH_A_BUDGET}
        if not is_reduced:
            found |= {"families": self.families(), "measurement": self.measurement()}
        draw(found, self._folder)
        return {name: made(found) for name, made in TABLES.items() if name in found}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reduced", action="store_true", help="leaves out the wide tubes")
    parser.add_argument("--folder", type=Path, default=HERE, help="for the stores and the figures")
    parser.add_argument("--publish", action="store_true")
    asked = parser.parse_args()
    for name, text in Study(asked.folder).tables(asked.reduced).items():
        print(f"\n{name}\n\n{text}")
        if asked.publish:
            fill_in(DOCS / "study.md", name, text)
    for path in asked.folder.glob("study-*.png") if asked.publish else ():
        shutil.copy(path, DOCS / "figures")
    print(f"\nThis call took {sum(os.times()[:4]) / 3600:.2f} core-hours.")
