"""A user's own Hamiltonian: arrays, an .npz file, or a file of SIESTA or Wannier90."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from ensemble.core.blocks import Array
from ensemble.core.quantities import ELECTRONVOLT
from ensemble.core.settings import Count, Folded, In, Number
from ensemble.errors import WARNING, InputError
from ensemble.models import matrices
from ensemble.models.imported.spinors import spin_order
from ensemble.models.imported.wire import read_periodic, read_wire
from ensemble.models.matrices import DefectCells, IdealCell
from ensemble.models.system import System
from ensemble.models.terms.applying import in_system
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
            self.refuse(
                "arrays", "axis", "k", "threshold", "spin_order", *["period"] * bool(self.file)
            )
        if self.file:
            self.refuse("a wire that has a file", "h0", "h1", "s0", "s1")
        elif None in (self.h0, self.h1, self.period):
            raise ValueError('kind = "matrices" needs a file, or h0, h1 and period (Å). Add them')
        return self

    def cells(
        self, tables: Sequence[Any], energies: Array | None, order: str | None = None
    ) -> tuple[IdealCell, list[DefectCells]]:
        """The cell's notes tell of the defects too. Their ends are checked at these `energies`."""
        source = None
        if self.file and self.is_periodic:
            options = (self.axis, self.k, self.threshold, self.period, self.fermi_energy, order)
            ideal = (source := read_wire(self.file, *options)).ideal
        else:
            ideal = matrices.ideal_cell(self.arrays("The wire", matrices.WIRE_ARRAYS))
        if self.fermi_energy is not None:
            ideal = replace(ideal, fermi_energy=self.fermi_energy)
        ideal = self._with_spin(ideal, bool(source and source.periodic.names_one_spin))
        found = [table.in_wire(ideal, source, energies) for table in tables]
        notes = (*ideal.notes, *(note for _, note in found if note))
        return replace(ideal, notes=notes), [defect for defect, _ in found]

    def _with_spin(self, ideal: IdealCell, names_one_spin: bool) -> IdealCell:
        if (self.spin_degeneracy or 1) > ideal.spin_degeneracy:
            raise InputError(
                f"{self.file} holds spin, so spin_degeneracy = 2 counts it twice. Remove that key."
            )
        if (self.spin_degeneracy or 2) < ideal.spin_degeneracy:
            ideal = replace(
                ideal, spin_degeneracy=1, orbitals_per_site=1 if names_one_spin else None
            )
        elif names_one_spin and not self.spin_degeneracy and ideal.spin_degeneracy == 2:
            note = (
                f"{WARNING}The .win file names one spin, and G counts it twice. If the two differ, "
                "set wire.spin_degeneracy = 1 and add their conductances; if not, set it to 2."
            )
            ideal = replace(ideal, notes=(*ideal.notes, note))
        per_site = self.orbitals_per_site or (2 if self.spin_order else ideal.orbitals_per_site)
        return replace(ideal, orbitals_per_site=per_site)

    def order_of_spins(self, campaign: "Campaign") -> str | None:
        """In its file, where that matters: with disorder on every site."""
        is_needed = campaign.disorder.anderson or campaign.disorder.terms
        if not (is_needed and self.file and self.is_periodic):
            return None
        periodic = read_periodic(self.file)
        is_stated = self.spin_degeneracy == 1 and self.orbitals_per_site == 2
        return self.spin_order or (
            spin_order(periodic) if periodic.holds_spin or is_stated else None
        )

    def build(self, campaign: "Campaign", preparer: Any) -> System:
        ideal, defects = self.cells(
            campaign.defects, energies_of(campaign), self.order_of_spins(campaign)
        )
        check_layer(campaign, ideal.size * len(ideal.couplings))
        weights = [table.weight for table in campaign.defects]
        if not ideal.orbitals_per_site and (campaign.disorder.anderson or campaign.disorder.terms):
            raise InputError(
                f"{campaign.source}: these matrices hold spin, and disorder must be the same for "
                "both spins of an orbital. Set wire.orbitals_per_site = 2 if those follow each "
                "other, or 1 if the matrices hold one spin alone. If a file of Wannier90 lists all "
                'spins up and then all down, set wire.spin_order = "blocks".'
            )
        terms = campaign.hamiltonian_terms(ideal.spin_degeneracy)
        system = matrices.build_system(ideal, defects, weights, campaign.disorder.min_gap == 0)
        return reduce(in_system, terms, system)
