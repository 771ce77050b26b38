"""A defect of a user's own Hamiltonian: arrays, an .npz file, or a supercell from DFT."""

from typing import ClassVar, Self

from pydantic import StrictBool, model_validator

from ensemble.core.blocks import Array
from ensemble.core.settings import Count
from ensemble.errors import InputError
from ensemble.models import ends, ends_check, matrices
from ensemble.models.imported.supercell import read_defect
from ensemble.models.imported.wire import ImportedWire
from ensemble.models.matrices import DEFECT_ARRAYS, DefectCells, IdealCell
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

    def in_wire(
        self, ideal: IdealCell, source: ImportedWire | None, energies: Array | None
    ) -> tuple[DefectCells, str]:
        """Also what the check of its ends finds at these energies."""
        if not (self.file and self.is_periodic):
            arrays = self.arrays("The defect", DEFECT_ARRAYS)
            defect = matrices.defect_cells(arrays, self.label, ideal)
        elif source:
            defect = read_defect(self.file, source, self.label)
        else:
            raise InputError(f"{self.file} must be an .npz file, as the wire is given as arrays.")
        shift = 0.0
        if self.is_periodic if self.align is None else self.align:
            defect, shift = ends.aligned(defect, ideal)
        if energies is None or not ends.has_ideal_ends(defect):
            return defect, ""
        # In arrays, ends that differ may be the very barrier that is meant.
        must_match = self.is_periodic or bool(self.align)
        return defect, ends_check.report(defect, ideal, shift, energies, must_match)
