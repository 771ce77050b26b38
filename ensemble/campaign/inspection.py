"""Looking into a store, also while a campaign runs. Nothing here writes to it."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from ase import Atoms

import ensemble.analysis.accessor  # noqa: F401  (registers dataset.ensemble)
from ensemble.campaign.building import bond_of, cutoff_of
from ensemble.campaign.campaign import Campaign, from_json
from ensemble.campaign.experiment import Experiment
from ensemble.errors import InputError
from ensemble.models.system import System
from ensemble.store import groups
from ensemble.store.files import Folder
from ensemble.store.lock import holder_of
from ensemble.store.manifest import Manifest, find_manifest, read_manifest
from ensemble.store.reading import open_store
from ensemble.store.results import METHOD_CODES, Results

_MOST_ATOMS = 5 * 10**7


def open(store: str | Path) -> xr.Dataset:
    """A store as a lazy dataset, with NaN for what is not computed yet: see docs/dataset.md."""
    return open_store(Folder(store))


def stores_in(folder: Folder) -> Iterator[tuple[str, Folder, Manifest | None]]:
    """The store itself, or each point of a sweep; one that has not begun has no manifest."""
    manifest = read_manifest(folder)
    if manifest.points is None:
        yield "", folder, manifest
    for name in manifest.points or ():
        yield name, folder / name, find_manifest(folder / name)


def stored_campaign(store: str | Path) -> Campaign:
    return from_json(read_manifest(Folder(store)).campaign, str(store))


def stored_experiment(folder: Folder, manifest: Manifest) -> Experiment:
    packed = groups.read_system(folder)
    if packed is None:
        raise InputError(
            f"The blocks in {folder} are damaged. Run its campaign again to mend them."
        )
    return Experiment(from_json(manifest.campaign, str(folder)), packed, manifest.energies)


def export(store: str | Path, realization: int) -> Atoms:
    """A realization's atoms along z, between ideal ends.

    `info` has `period` (Å) and `lead_atoms`: the first and the last so many atoms are each one
    ideal layer of that period. The array `onsite` holds on-site shifts, in eV.
    """
    manifest = read_manifest(folder := Folder(store))
    if manifest.points:
        raise InputError(
            f"{folder} is a sweep. Name one of its points, such as {folder / manifest.points[0]}."
        )
    if not 0 <= realization < manifest.realizations:
        raise InputError(
            f"There is no realization {realization}. Use 0 to {manifest.realizations - 1}."
        )
    experiment = stored_experiment(folder, manifest)
    system, disorder = experiment.system, experiment.disorders[0]
    if not isinstance(system, System) or system.geometry is None:
        raise InputError(
            f"{folder} holds a junction or matrices. Only a wire of atoms can be exported."
        )
    size = disorder.layers * system.geometry.units_per_layer * len(system.geometry.lattice.unit)
    if size > _MOST_ATOMS:
        raise InputError(
            f"A realization has {size:,} atoms, and the most to export is {_MOST_ATOMS:,}."
        )
    potential = disorder.potential(realization) if disorder.anderson else None
    drawn = disorder.batch(realization, realization + 1)[0]
    # After every defect, the last stored T is that of the wire up to its last defect.
    layers = disorder.layers if disorder.stops is not None else int(drawn.ends(disorder.spans)[-1])
    atoms = system.geometry.assemble(
        system.wire.kinds, drawn, layers if potential else disorder.layers, potential
    )
    atoms.info |= {"realization": realization, "fermi_energy": system.fermi_energy}
    model = experiment.campaign.model.model_dump() | {
        "cutoff": cutoff_of(experiment.campaign),
        "bond": bond_of(experiment.campaign),
    }
    unused = ("parameters",) if model["kind"] == "pi" else ("hopping", "decay")
    atoms.info |= {f"model_{key}": value for key, value in model.items() if key not in unused}
    return atoms


@dataclass(frozen=True)
class Status:
    """`print` it to read it."""

    tiles: int
    done: int
    failures: tuple[str, ...]  # of the last run, with their causes
    running: bool
    report: str

    def __str__(self) -> str:
        return self.report


def status(store: str | Path) -> Status:
    """How far a campaign is. This reads every chunk, so a damaged one counts as missing."""
    root = Folder(store)
    tiles = 0
    done = 0
    failures = []
    lines = []
    for name, folder, manifest in stores_in(root):
        if manifest is None:
            lines.append(f"{folder}: not begun")
            continue
        results = Results(folder, manifest)
        survey = results.survey()
        own = int((~results.is_missing(survey, manifest.realizations)).sum())
        tiles, done = tiles + survey.filled.size, done + own
        lines.append(
            f"{name or folder}: {own:,} of {survey.filled.size:,} tiles done "
            f"({own / survey.filled.size:.0%}), for {manifest.realizations:,} realizations × "
            f"{results.energies:,} energies"
        )
        details = [f"{len(survey.damaged)} chunks are damaged. The next run mends them."] * bool(
            survey.damaged
        )
        details += [f"Failed: {cause}" for cause in manifest.failures]
        details += method_notes(results, manifest)
        details += [audit_in_words(manifest.audit)] if manifest.audit else []
        lines += [f"  {detail}" for detail in details]
        failures += manifest.failures
    if holder := holder_of(root):
        lines.append(f"A run holds this store: {holder}.")
    return Status(tiles, done, tuple(failures), holder is not None, "\n".join(lines))


def method_notes(results: Results, manifest: Manifest) -> list[str]:
    """Where the solver had to depart from what was asked."""

    def recorded(name: str) -> Any:
        array = results.records[name]
        values = np.full(len(manifest.energies) + results.columns, array.fill, float)
        for (column,), chunk in array.scan():
            if chunk is not None:
                values[column * results.columns :][: results.columns] = chunk
        return values[: len(manifest.energies)]

    def at(mask: Any) -> str:
        energies = [f"{energy:g}" for energy in np.array(manifest.energies)[mask]]
        return f"At {', '.join(energies[:4])}{', ...' * (len(energies) > 4)} eV"

    methods, notes = recorded("method"), []
    if (stepped := abs(recorded("energy_step")) > 0).any():
        notes.append(
            f"{at(stepped)}, a band edge or a perfect reflection made the solver step aside by up "
            "to 1e-6 eV (see `energy_step`). T can change quickly there."
        )
    asked = manifest.campaign["solver"]["method"]
    used = {METHOD_CODES[int(code)] for code in methods[methods >= 0]}
    for method in sorted(used - {"anderson", "bloch" if asked == "auto" else asked}):
        notes.append(f"{at(methods == METHOD_CODES.index(method))}, the method is {method}.")
    if count := sum(
        np.count_nonzero(chunk) for _, chunk in results.fallback.scan() if chunk is not None
    ):
        notes.append(f"{count:,} results needed a more stable method (see `fallback`).")
    return notes


def audit_in_words(found: dict[str, Any]) -> str:
    if not found["samples"]:
        return "Audit: nothing recomputed. `ensemble verify` does it without a limit on time."
    return (
        f"Audit {'passed' if found['passed'] else 'FAILED'}: {found['values']:,} values of "
        f"{found['samples']} samples recomputed by {found['method']}. The largest difference is "
        f"{found['largest_difference']:.1e} × max(1, |ln T|), in realization "
        f"{found['realization']} at {found['energy']:g} eV."
    )
