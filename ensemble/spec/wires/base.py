"""What every kind of wire says: its keys, and its ideal atoms."""

from typing import TYPE_CHECKING, Any, ClassVar

from ensemble.core.tables import Table
from ensemble.spec.models.base import ModelTable
from ensemble.spec.tables import Bond, FermiEnergy, Relax
from ensemble.structures.files import Expected
from ensemble.structures.wires import GivenWire

if TYPE_CHECKING:
    from ensemble.spec.campaign import Campaign


class Body(Table):
    """A wire or a junction."""

    has_atoms: ClassVar = True
    bond: Bond = 1.42

    @property
    def own_model(self) -> ModelTable | None:
        """If its file holds a Hamiltonian, in place of [model]."""
        return None

    @property
    def has_periodic_sides(self) -> bool:
        return False

    def cell_size(self) -> tuple[int, float] | None:
        """Its unit cell's atoms and length in Å, if those are known before it is built."""
        return None

    def relaxed_by(self, campaign: "Campaign") -> Any:
        """The forces that relax its ideal wire."""
        return "none"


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
