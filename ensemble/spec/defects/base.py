"""What every kind of defect says: its keys, its label, and its symmetry classes in a wire."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from ensemble.core.quantities import SHARE
from ensemble.core.settings import In
from ensemble.core.tables import Table
from ensemble.structures.files import Expected
from ensemble.structures.lattice import Lattice, Patch
from ensemble.structures.relax import Relaxation
from ensemble.structures.symmetry import Defect


@dataclass(frozen=True)
class Host:
    """The wire that defects are built in."""

    lattice: Lattice
    expected: Expected
    parameters: str  # of DFTB
    notes: list[str]  # for the user; a defect may add some


@dataclass(frozen=True, eq=False)
class DefectClass:
    defect: Defect  # unrelaxed
    relaxation: Relaxation | None = None
    calculator: Callable[[], Any] = lambda: None  # made only if the relaxation is not cached

    def final(self, relaxed: dict[Relaxation, tuple[Patch, int]]) -> Defect:
        if (own := self.relaxation) is None:
            return self.defect
        return own.site.defect(own.label, own.lattice, *relaxed[own])


class DefectTable(Table):
    has_atoms: ClassVar = True

    kind: str
    weight: Annotated[float, In(SHARE, positive=True)] = 1.0

    @property
    def label(self) -> str:
        raise NotImplementedError

    def classes(self, host: Host) -> list[DefectClass]:
        """Defects that the wire's symmetry makes equal are one class."""
        raise NotImplementedError
