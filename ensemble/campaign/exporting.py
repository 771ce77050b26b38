"""The atoms of a stored realization."""

from pathlib import Path
from typing import Any

from ase import Atoms

from ensemble.core.quantities import NANOMETRE, VOLT
from ensemble.core.settings import In
from ensemble.core.tables import as_plain
from ensemble.errors import InputError
from ensemble.experiment.experiment import Experiment
from ensemble.experiment.pieces import pieces_of
from ensemble.planning.resuming import stored_experiment
from ensemble.spec.campaign import Campaign, as_campaign
from ensemble.spec.contacts import SIDES, ContactsTable, DopedContact
from ensemble.store.files import Folder
from ensemble.store.format.manifest import read_manifest
from ensemble.structures.changed_atoms import HOLDS_CHARGES
from ensemble.structures.lattice import CHARGE_POTENTIAL, potentials_of
from ensemble.systems.contacts import with_contacts


def export(
    store: str | Path,
    realization: int,
    *,
    length: float | str | None = None,
    campaign: Campaign | None = None,
    gate_voltage: float | str | None = None,
) -> Atoms:
    """A realization's atoms, between ideal ends: see docs/dataset.md.

    With `length`, in nm, only the wire's first part. The array `onsite` holds on-site shifts, in
    eV. A store holds no code, so one whose disorder is a function needs its `campaign` again.
    One with a gate and contacts needs a `gate_voltage`.
    """
    experiment, count = opened(store, campaign)
    if not 0 <= realization < count:
        raise InputError(f"There is no realization {realization}. Use 0 to {count - 1}.")
    nm = quantity("length", length, In(NANOMETRE, positive=True))
    voltage = voltage_index(experiment, gate_voltage) if experiment.campaign.has_contacts else 0
    return atoms_of(experiment, realization, nm, voltage)


def opened(store: str | Path, campaign: Campaign | None) -> tuple[Experiment, int]:
    """That of a store which is no sweep, and how many realizations it has."""
    manifest = read_manifest(folder := Folder(store))
    if manifest.points:
        raise InputError(
            f"{folder} is a sweep. Name one of its points, such as {folder / manifest.points[0]}."
        )
    experiment = stored_experiment(folder, manifest, campaign and as_campaign(campaign))
    return experiment, manifest.realizations


def atoms_of(experiment: Experiment, realization: int, nm: float | None, voltage: int) -> Atoms:
    contacts = _contacts_at(experiment, voltage)
    system: Any = with_contacts(experiment.system, contacts) if contacts else experiment.system  # type: ignore[arg-type]
    atoms = system.atoms(pieces_of(experiment, realization, nm))
    atoms.info |= {"realization": realization, "fermi_energy": experiment.system.fermi_energy}
    model = experiment.campaign.hamiltonian.as_header(experiment.campaign.body.bond)
    # Disorder on every site is not screened. A column of zeros keeps `transmit` from screening it.
    has_terms = any(disorder.terms for disorder in experiment.job.disorders)
    is_unscreened = has_terms and experiment.campaign.hamiltonian.has_charges
    if not (potentials_of(atoms).any() or is_unscreened):
        del atoms.arrays[CHARGE_POTENTIAL]
    atoms.info |= {f"model_{key}": value for key, value in model.items()}
    if experiment.arms[0].dopants:
        atoms.info[HOLDS_CHARGES] = True
    if field := experiment.campaign.field:
        atoms.info |= {f"field_{key}": value for key, value in as_plain(field).items()}
    for side, keys in as_plain(contacts or {}).items():
        atoms.info |= {f"{side}_contact_{key}": value for key, value in keys.items()}
    return atoms


def quantity(name: str, value: Any, rule: In) -> float | None:
    try:
        return None if value is None else float(rule.checked(value))
    except ValueError as error:
        raise InputError(f"{name} = {value!r} is not valid: {error}.") from None


def voltage_index(experiment: Experiment, gate_voltage: Any) -> int:
    gate, asked = experiment.campaign.gate, quantity("gate_voltage", gate_voltage, In(VOLT))
    voltages = sorted(gate.voltages) if gate else [0.0]
    matches = [i for i, x in enumerate(voltages) if asked is None or abs(x - asked) < 1e-9]
    if len(matches) != 1:
        raise InputError(
            f"The wire's potential depends on the gate. Give gate_voltage as one of the store's "
            f"{len(voltages)}, from {voltages[0]:g} to {voltages[-1]:g} V."
        )
    return matches[0]


def _contacts_at(experiment: Experiment, voltage: int) -> ContactsTable | None:
    """With their shifts measured from the channel's potential, as the stored energies are."""
    campaign = experiment.campaign
    if not (campaign.contacts and campaign.has_contacts and campaign.body.has_atoms):
        return None
    potential = experiment.job.potentials[voltage]
    sides = {
        name: side.model_copy(update={"shift": side.shift - potential})
        for name, side in zip(SIDES, campaign.contacts.sides, strict=True)
        if isinstance(side, DopedContact)
    }
    return campaign.contacts.model_copy(update=sides)
