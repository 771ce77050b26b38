"""The atoms of a stored realization."""

from pathlib import Path

from ase import Atoms

from ensemble.core.quantities import NANOMETRE
from ensemble.core.settings import In
from ensemble.core.tables import as_plain
from ensemble.errors import InputError
from ensemble.experiment.pieces import pieces_of
from ensemble.planning.resuming import stored_experiment
from ensemble.spec.campaign import Campaign, as_campaign
from ensemble.store.files import Folder
from ensemble.store.format.manifest import read_manifest
from ensemble.structures.lattice import CHARGE_POTENTIAL, potentials_of


def export(
    store: str | Path,
    realization: int,
    *,
    length: float | str | None = None,
    campaign: Campaign | None = None,
) -> Atoms:
    """A realization's atoms, between ideal ends: see docs/dataset.md.

    With `length`, in nm, only the wire's first part. The array `onsite` holds on-site shifts, in
    eV. A store holds no code, so one whose disorder is a function needs its `campaign` again.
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
    try:
        nm = None if length is None else float(In(NANOMETRE, positive=True).checked(length))
    except ValueError as error:
        raise InputError(f"length = {length!r} is not valid: {error}.") from None
    experiment = stored_experiment(folder, manifest, campaign and as_campaign(campaign))
    atoms = experiment.system.atoms(pieces_of(experiment, realization, nm))
    atoms.info |= {"realization": realization, "fermi_energy": experiment.system.fermi_energy}
    table, bond = experiment.campaign.model, experiment.campaign.body.bond
    model = as_plain(table) | {"cutoff": table.reach(bond), "bond": bond}
    if table.kind != "dftb":  # then they serve for relaxation only
        del model["parameters"]
    elif not table.has_charges:
        del model["charges"], model["charge_margin"]
    if not potentials_of(atoms).any():
        del atoms.arrays[CHARGE_POTENTIAL]
    atoms.info |= {f"model_{key}": value for key, value in model.items() if value != {}}
    if field := experiment.campaign.field:
        atoms.info |= {f"field_{key}": value for key, value in as_plain(field).items()}
    return atoms
