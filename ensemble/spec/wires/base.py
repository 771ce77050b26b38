"""What every kind of wire says: its keys, what it can go with, and its system."""

from dataclasses import replace
from functools import reduce
from typing import TYPE_CHECKING, Any, ClassVar

from ensemble.core.tables import Table
from ensemble.models.system import Junction, System
from ensemble.models.terms.applying import in_system
from ensemble.preparation.ideal_wire import WireRelaxation
from ensemble.preparation.tasks import Preparation, Preparer
from ensemble.spec.building import arms_of
from ensemble.spec.forces import ForceChoice, Relax
from ensemble.spec.tables import Bond, FermiEnergy
from ensemble.structures.files import Expected
from ensemble.structures.wires import GivenWire

if TYPE_CHECKING:
    from ensemble.spec.campaign import Campaign


class Body(Table):
    """A wire or a junction."""

    has_atoms: ClassVar = True
    bond: Bond = 1.42

    def cell_size(self) -> tuple[int, float] | None:
        """Its unit cell's atoms and length in Å, if those are known before it is built."""
        return None

    def relaxed_by(self, campaign: "Campaign") -> Any:
        """The forces that relax its ideal wire."""
        return "none"

    def build(self, campaign: "Campaign", preparer: Preparer | None) -> System | Junction:
        raise NotImplementedError


class WireTable(Body):
    kind: str
    fermi_energy: FermiEnergy | None = None


class AtomicWire(WireTable):
    relax: Relax | None = None

    def ideal_wire(self, campaign: "Campaign", expected: Expected) -> GivenWire:
        raise NotImplementedError

    def relaxed_by(self, campaign: "Campaign") -> Any:
        """By default those of a converged margin, which needs a wire that is at rest."""
        given = [self.relax, *(defect.converged_by for defect in campaign.defects), "none"]
        return next(relax for relax in given if relax is not None)

    def build(self, campaign: "Campaign", preparer: Preparer | None) -> System:
        ideal = self.ideal_wire(campaign, campaign.model.expected(self.bond))
        if (relax := self.relaxed_by(campaign)) != "none":
            forces = ForceChoice(relax, campaign.model, set(ideal.lattice.unit.symbols))
            ideal = _relaxed(ideal, forces, preparer)
        (system,), _ = arms_of(campaign, [ideal], preparer)
        system = reduce(in_system, campaign.hamiltonian_terms(), system)
        given = self.fermi_energy
        return system if given is None else replace(system, fermi_energy=given)


def _relaxed(wire: GivenWire, forces: ForceChoice, preparer: Preparer | None) -> GivenWire:
    task, work = WireRelaxation(wire.lattice, forces.name), Preparation(preparer, [])
    lattice = task.result(*work.finished({task: forces.calculator}))
    periods = f"from {wire.lattice.period:.4f} to {lattice.period:.4f} Å"
    notes = work.notes or [f"The ideal wire is relaxed, which takes its period {periods}."]
    return GivenWire(lattice, wire.rounding, (*wire.notes, *notes))
