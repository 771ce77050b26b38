"""What every kind of defect says: its keys, its label, and its symmetry classes in a wire."""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from ensemble.core.quantities import SHARE
from ensemble.core.settings import In
from ensemble.core.tables import Table
from ensemble.spec.models.base import ModelTable
from ensemble.structures.defects import Recipe
from ensemble.structures.files import Expected
from ensemble.structures.lattice import Lattice
from ensemble.structures.sites import Site
from ensemble.structures.symmetry import Defect


@dataclass(frozen=True)
class Host:
    """The wire that defects are built in."""

    lattice: Lattice
    model: ModelTable
    bond: float  # Å
    is_relaxed: bool
    notes: list[str]  # for the user; a defect may add some

    @property
    def expected(self) -> Expected:
        return self.model.expected(self.bond).in_wire(self.lattice.unit)


@dataclass(frozen=True, eq=False)
class DefectClass:
    defect: Defect  # unrelaxed
    site: Site | None = None  # where a named defect is built,
    recipe: Recipe | None = None  # and how


class DefectTable(Table):
    has_atoms: ClassVar = True

    kind: str
    weight: Annotated[float, In(SHARE, positive=True)] = 1.0

    @property
    def converged_by(self) -> Any:
        """The forces that it is relaxed with until its T settles, if it is."""
        return None

    @property
    def keeps_to_sites(self) -> bool:
        """Whether it only removes atoms, or shifts their energies."""
        return False

    @property
    def label(self) -> str:
        raise NotImplementedError

    def classes(self, host: Host) -> list[DefectClass]:
        """Defects that the wire's symmetry makes equal are one class."""
        raise NotImplementedError
