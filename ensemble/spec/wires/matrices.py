"""A user's own Hamiltonian: arrays, an .npz file, or a file of SIESTA or Wannier90."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

from pydantic import model_validator

from ensemble.core.blocks import Array
from ensemble.core.quantities import ELECTRONVOLT
from ensemble.core.settings import In, Number
from ensemble.models import matrices
from ensemble.models.imported.wire import read_wire
from ensemble.models.matrices import DefectCells, IdealCell
from ensemble.models.system import System
from ensemble.spec.files import Matrix, MatrixKeys
from ensemble.spec.grids import energies_of
from ensemble.spec.limits import check_layer
from ensemble.spec.tables import Axis, Period
from ensemble.spec.wires.base import WireTable

if TYPE_CHECKING:
    from ensemble.spec.campaign import Campaign


class MatrixWire(WireTable, MatrixKeys):
    has_atoms: ClassVar = False

    axis: Axis | None = None
    period: Period | None = None
    k: tuple[Number, Number, Number] = (0.0, 0.0, 0.0)
    threshold: Annotated[float, In(ELECTRONVOLT, 0)] = 0.0
    h0: Matrix | None = None
    h1: Matrix | None = None
    s0: Matrix | None = None
    s1: Matrix | None = None

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        self.refuse('kind = "matrices"', "bond")
        if not self.is_periodic:
            self.refuse("arrays", "axis", "k", "threshold", *["period"] * bool(self.file))
        if self.file:
            self.refuse("a wire that has a file", "h0", "h1", "s0", "s1")
        elif None in (self.h0, self.h1, self.period):
            raise ValueError('kind = "matrices" needs a file, or h0, h1 and period (Å). Add them')
        return self

    def check(self, campaign: "Campaign") -> None:
        if campaign.model != type(campaign).model_fields["model"].default:
            raise ValueError('wire.kind = "matrices" brings its own Hamiltonian. Remove [model]')
        if campaign.disorder.concentration is not None:
            raise ValueError("matrices have no atoms to count. Give disorder.probability, per cell")

    def cells(
        self, tables: Sequence[Any], energies: Array | None
    ) -> tuple[IdealCell, list[DefectCells]]:
        """The cell's notes tell of the defects too. Their ends are checked at these `energies`."""
        source = None
        if self.file and self.is_periodic:
            options = (self.axis, self.k, self.threshold, self.period, self.fermi_energy)
            ideal = (source := read_wire(self.file, *options)).ideal
        else:
            ideal = matrices.ideal_cell(self.arrays("The wire", matrices.WIRE_ARRAYS))
        if self.fermi_energy is not None:
            ideal = replace(ideal, fermi_energy=self.fermi_energy)
        found = [table.in_wire(ideal, source, energies) for table in tables]
        notes = (*ideal.notes, *(note for _, note in found if note))
        return replace(ideal, notes=notes), [defect for defect, _ in found]

    def build(self, campaign: "Campaign", preparer: Any) -> System:
        ideal, defects = self.cells(campaign.defects, energies_of(campaign))
        check_layer(campaign, ideal.size * len(ideal.couplings))
        weights = [table.weight for table in campaign.defects]
        return matrices.build_system(ideal, defects, weights, campaign.disorder.min_gap == 0)
