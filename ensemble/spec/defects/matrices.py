"""A defect of a user's own Hamiltonian: arrays, an .npz file, or a supercell from DFT."""

from typing import ClassVar, Self

from pydantic import StrictBool, model_validator

from ensemble.core.settings import Count
from ensemble.models.matrices import DEFECT_ARRAYS
from ensemble.spec.defects.base import DefectTable
from ensemble.spec.files import Matrix, MatrixKeys


class MatrixDefect(DefectTable, MatrixKeys):
    has_atoms: ClassVar = False

    align: StrictBool | None = None
    h: Matrix | None = None
    s: Matrix | None = None
    h_left: Matrix | None = None
    s_left: Matrix | None = None
    h_right: Matrix | None = None
    s_right: Matrix | None = None
    cells: Count | None = None

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        if self.file:
            self.refuse("a defect that has a file", *DEFECT_ARRAYS)
        elif self.h is None:
            raise ValueError('kind = "matrices" needs a file, or the matrix h. Add one')
        return self

    @property
    def label(self) -> str:
        return self.file.stem if self.file else str(self.h)[:12]
