"""What every kind of wire says: its keys, what it can go with, and its system."""

from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

from ensemble.core.tables import Table
from ensemble.models.system import Junction, System
from ensemble.spec.building import Relaxer, arms_of
from ensemble.spec.tables import Bond, FermiEnergy
from ensemble.structures.files import Expected
from ensemble.structures.wires import GivenWire

if TYPE_CHECKING:
    from ensemble.spec.campaign import Campaign


class Body(Table):
    """A wire or a junction."""

    has_atoms: ClassVar = True
    bond: Bond = 1.42

    def check(self, campaign: "Campaign") -> None:
        """Raises ValueError if another table does not go with this one."""

    def cell_size(self) -> tuple[int, float] | None:
        """Its unit cell's atoms and length in Å, if those are known before it is built."""
        return None

    def build(self, campaign: "Campaign", relaxer: Relaxer | None) -> System | Junction:
        raise NotImplementedError


class WireTable(Body):
    kind: str
    fermi_energy: FermiEnergy | None = None

    def ideal_wire(self, campaign: "Campaign", expected: Expected) -> GivenWire:
        raise NotImplementedError

    def build(self, campaign: "Campaign", relaxer: Relaxer | None) -> System:
        ideal = self.ideal_wire(campaign, campaign.model.expected(self.bond))
        (system,), _ = arms_of(campaign, [ideal], relaxer)
        given = self.fermi_energy
        return system if given is None else replace(system, fermi_energy=given)
