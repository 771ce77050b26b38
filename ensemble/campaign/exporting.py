"""The atoms of a stored realization."""

from pathlib import Path

from ase import Atoms

from ensemble.campaign.inspection import stored_experiment
from ensemble.errors import InputError
from ensemble.models.system import System
from ensemble.spec.building import bond_of, cutoff_of
from ensemble.store.files import Folder
from ensemble.store.format.manifest import read_manifest

_MOST_ATOMS = 5 * 10**7


def export(store: str | Path, realization: int) -> Atoms:
    """A realization's atoms along z, between ideal ends.

    `info` has `period` (Å) and `lead_atoms`: the first and the last `lead_atoms` atoms are each one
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
        system.wire.placements, drawn, layers if potential else disorder.layers, potential
    )
    atoms.info |= {"realization": realization, "fermi_energy": system.fermi_energy}
    model = experiment.campaign.model.model_dump() | {
        "cutoff": cutoff_of(experiment.campaign),
        "bond": bond_of(experiment.campaign),
    }
    unused = ("parameters",) if model["kind"] == "pi" else ("hopping", "decay")
    atoms.info |= {f"model_{key}": value for key, value in model.items() if key not in unused}
    return atoms
