"""A user's own Hamiltonian: arrays, an .npz file, or a file of SIESTA or Wannier90."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from ensemble.core.quantities import ELECTRONVOLT
from ensemble.core.settings import Count, Folded, In, Number
from ensemble.spec.files import Matrix, MatrixKeys
from ensemble.spec.tables import Axis, Period
from ensemble.spec.wires.base import WireTable


class MatrixWire(WireTable, MatrixKeys):
    has_atoms: ClassVar = False

    axis: Axis | None = None
    period: Period | None = None
    k: tuple[Number, Number, Number] = (0.0, 0.0, 0.0)
    threshold: Annotated[float, In(ELECTRONVOLT, 0)] = 0.0
    spin_degeneracy: Annotated[Count, Field(le=2)] | None = None
    orbitals_per_site: Count | None = None
    spin_order: Annotated[Literal["pairs", "blocks"], Folded] | None = None
    h0: Matrix | None = None
    h1: Matrix | None = None
    s0: Matrix | None = None
    s1: Matrix | None = None

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        self.refuse('kind = "matrices"', "bond")
        if not self.is_periodic:
            self.refuse("arrays", "axis", "k", "threshold", "spin_order")
            if self.file:
                self.refuse("arrays", "period")
        if self.file:
            self.refuse("a wire that has a file", "h0", "h1", "s0", "s1")
        elif None in (self.h0, self.h1, self.period):
            raise ValueError('kind = "matrices" needs a file, or h0, h1 and period (Å). Add them')
        return self
