"""Making a campaign's store, or bringing an existing one up to date. Every step can be repeated."""

import json
from importlib.metadata import version

import numpy as np
import xarray as xr

from ensemble._util.threads import one_thread
from ensemble.core.attributes import described
from ensemble.experiment.experiment import Experiment
from ensemble.experiment.job import code_version, draws
from ensemble.models.bands import for_display
from ensemble.models.system import Junction, System
from ensemble.spec.campaign import as_json
from ensemble.store import groups
from ensemble.store.files import Folder
from ensemble.store.format.manifest import Manifest
from ensemble.store.results import Results, Survey


def new_manifest(experiment: Experiment, tile: tuple[int, int], tile_seconds: float) -> Manifest:
    system = experiment.system
    return Manifest(
        as_json(experiment.campaign),
        energies=experiment.energies.tolist(),
        tile=list(tile),
        tile_seconds=tile_seconds,
        lengths=len(experiment.lengths),
        leads=len(system.arms) if isinstance(system, Junction) else 0,
        defect_classes=0 if isinstance(system, Junction) else len(system.labels),
    )


def prepare(
    folder: Folder, manifest: Manifest, experiment: Experiment, realizations: int
) -> Results:
    """With room for so many realizations. A store never shrinks."""
    manifest.campaign = as_json(experiment.campaign)
    manifest.realizations = max(manifest.realizations, realizations)
    versions = {"ensemble": code_version()} | {
        name: version(name) for name in ("numpy", "scipy", "numba", "ase", "zarr")
    }
    if versions not in manifest.versions:
        manifest.versions.append(versions)
    manifest.write(folder)
    groups.withdraw(folder, "summary")
    groups.write_system(folder, experiment.packed)
    results = Results(folder, manifest)
    results.ensure_metadata()
    groups.write_group(folder, "", _root(experiment, manifest))
    wire = _wire(experiment.system) if isinstance(experiment.system, System) else xr.Dataset()
    groups.write_group(folder, "wire", wire)
    return results


def count_defects(results: Results, survey: Survey, experiment: Experiment) -> None:
    wanted = results.wanted(results.counts.shape[0])
    for row in np.flatnonzero(survey.counted < wanted).tolist():
        start = row * results.rows
        parts = [
            np.stack(draw.counts, axis=-1)
            for draw in draws(experiment.disorders, start, start + int(wanted[row]))
        ]
        results.counts.write((row,), np.concatenate(parts).reshape(-1, *results.counts.shape[1:]))
        survey.counted[row] = wanted[row]


def _root(experiment: Experiment, manifest: Manifest) -> xr.Dataset:
    statistics = experiment.campaign.statistics
    axes = {
        "realization": (np.arange(manifest.realizations), described("realization")),
        "energy": (experiment.energies, described("energy from the Fermi level", "eV")),
        "length": (experiment.lengths, described("length", "nm")),
    }
    for name in ("lead", "target", "source") if manifest.leads else ():
        axes[name] = (np.arange(manifest.leads), described(f"{name}: index of an arm"))
    attributes = {
        "fermi_energy": experiment.system.fermi_energy,
        "period": experiment.arms[0].period / 10,
        "temperatures": list(statistics.temperatures),
        "chemical_potentials": list(statistics.chemical_potentials or ()),
        "fit_range": list(statistics.fit_range or ()),
        "campaign": json.dumps(manifest.campaign),
    }
    return xr.Dataset(coords={name: (name, *axis) for name, axis in axes.items()}, attrs=attributes)


def _wire(system: System) -> xr.Dataset:
    with one_thread():
        k, bands = for_display(system.wire.lead, system.bands, system.fermi_energy)
    wire = xr.Dataset(
        {
            "band_energy": (
                ("k", "band"),
                bands - system.fermi_energy,
                described("bands from the Fermi level", "eV"),
            )
        },
        {"k": ("k", k / np.pi, described("wave number", "π per layer"))},
    )
    if not system.labels:
        return wire
    # Two tables may describe the same kind of defect, and a coordinate must tell them apart.
    labels = [
        f"{label} ({index + 1})" if system.labels.count(label) > 1 else label
        for index, label in enumerate(system.labels)
    ]
    wire = wire.assign_coords(defect_class=labels).assign(
        defect_weight=(
            "defect_class",
            np.bincount(system.classes, system.weights),
            described("share of the defects"),
        ),
        defect_position_count=(
            "defect_class",
            np.bincount(system.classes),
            described("positions in a layer"),
        ),
    )
    if system.geometry is None:
        return wire
    scatterers = system.wire.placements[np.unique(system.classes, return_index=True)[1], 0]
    atoms, azimuths = zip(*map(system.geometry.between_ideal_layers, scatterers), strict=True)
    numbers = np.zeros((len(atoms), max(map(len, atoms))), np.int16)
    positions = np.full((len(atoms), max(map(len, atoms)), 3), np.nan)
    for index, each in enumerate(atoms):
        numbers[index, : len(each)] = each.numbers
        positions[index, : len(each)] = each.positions
    return wire.assign(
        defect_numbers=(
            ("defect_class", "atom"),
            numbers,
            described("atomic numbers; 0 for no atom"),
        ),
        defect_positions=(("defect_class", "atom", "xyz"), positions, described("positions", "Å")),
        defect_azimuth=(
            "defect_class",
            np.array(azimuths),
            described("side that the defect is on", "rad"),
        ),
    )
