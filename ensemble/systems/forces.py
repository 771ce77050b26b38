"""Where forces come from: DFTB between ideal leads, or any ASE calculator."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from ase import Atoms

from ensemble.dftb.calculators import DftbCalculator
from ensemble.dftb.ideal import IdealElectrons, IdealWire, Stressed, strained
from ensemble.dftb.leads import Leads
from ensemble.dftb.model import DftbModel
from ensemble.dftb.neutrality import ROOM_TEMPERATURE, settled
from ensemble.models.model import Model
from ensemble.structures.lattice import CHARGE_POTENTIAL, Lattice, Patch, potentials_of
from ensemble.structures.loads import Loads, resultant

_RIGID = 8.0  # Å of ideal wire that a calculator sees at each end
_SUPERCELL = 12.0  # Å, at least
_VACUUM = 10.0  # Å
_STRAIN = 1e-4
_REMEDY = 'Relax it without charges, and give that geometry as kind = "structure".'


class Forces(Protocol):
    def on_wire(self, lattice: Lattice) -> Stressed: ...

    def on_patch(self, patch: Patch, accuracy: float) -> Loads:
        """`accuracy` is the error that they may have, in eV/Å."""

    def in_transport(self, patch: Patch) -> tuple[Lattice, Patch, Model]:
        """What gives the T of the patch whose forces were asked for last."""


def forces_of(
    calculator: Any,
    model: Model | None,
    lattice: Lattice,
    patch: Patch,
    kept: dict[str, Any],
    is_rough: bool = True,
    is_neutral: bool = False,
) -> Forces:
    """`kept` holds the arrays that a later call can start from. Rough ones serve a relaxation."""
    if isinstance(calculator, DftbCalculator):
        return _Dftb(calculator, lattice, patch, kept, is_rough, is_neutral)
    return _Calculator(calculator, model, lattice)


class _Dftb:
    def __init__(
        self,
        calculator: DftbCalculator,
        lattice: Lattice,
        patch: Patch,
        kept: dict[str, Any],
        is_rough: bool,
        is_neutral: bool,
    ) -> None:
        dftb = calculator.settings({*lattice.unit.symbols, *patch.atoms.symbols})
        self._dftb = replace(dftb, model=DftbModel(dftb.model.tables, dftb.model.effective_range))
        self._lattice, self._patch, self._kept, self._is_rough = lattice, patch, kept, is_rough
        self._wants_neutral = is_neutral

    @cached_property
    def _electrons(self) -> IdealElectrons:
        return IdealElectrons(self._dftb, self._lattice)

    @cached_property
    def _leads(self) -> Leads:
        kept, unit = self._kept, self._lattice.unit.copy()
        if "chemical_potential" not in kept:
            ideal_wire = self._electrons.wire(self._lattice)
            kept["wire_surplus"] = ideal_wire.surplus
            kept["chemical_potential"] = ideal_wire.chemical_potential
            kept["wire_potentials"] = potentials_of(ideal_wire.lattice.unit)
            kept["is_neutral"] = self._wants_neutral and not ideal_wire.screens
        unit.arrays[CHARGE_POTENTIAL] = kept["wire_potentials"]
        lattice = replace(self._lattice, unit=unit)
        wire = IdealWire(lattice, kept["wire_surplus"], float(kept["chemical_potential"]))
        # Warmer electrons would leave a neutral defect's levels for the bands.
        smearing = ROOM_TEMPERATURE if kept.get("is_neutral") else self._dftb.smearing
        return Leads(replace(self._dftb, smearing=smearing), wire, self._patch, self._is_rough)

    def on_wire(self, lattice: Lattice) -> Stressed:
        return self._electrons.stressed(lattice)

    def on_patch(self, patch: Patch, accuracy: float) -> Loads:
        leads, kept = self._leads, self._kept
        start = kept.get("surplus")
        if start is not None and (ends := (len(patch.atoms) - len(start)) // 2):  # it has grown
            ideal = np.resize(leads.wire.surplus, ends)
            start = np.r_[ideal, start, ideal]
        tolerance = max(accuracy / 3, 1e-4 if self._is_rough else 1e-7)
        defect = settled(leads, patch, start, tolerance, _REMEDY, bool(kept.get("is_neutral")))
        self._last, self._leads = defect, defect.leads
        kept |= {
            "surplus": defect.surplus,
            "chemical_potential": defect.leads.wire.chemical_potential,
        }
        return defect.loads()

    def in_transport(self, patch: Patch) -> tuple[Lattice, Patch, Model]:
        if self._kept.get("is_neutral"):  # a few meV of its tail would hide how the atoms settle
            return self._lattice, patch, self._dftb.model
        return self._leads.wire.lattice, self._last.charged, self._dftb.model


class _Calculator:
    def __init__(self, calculator: Any, model: Model | None, lattice: Lattice) -> None:
        self._calculator, self._model, self._lattice = calculator, model, lattice

    def _boxed(self, atoms: Atoms, period: float = 0.0) -> Atoms:
        box = Atoms(atoms.numbers, atoms.positions, calculator=copy.deepcopy(self._calculator))
        box.center(_VACUUM)
        if period:
            box.cell[2, 2], box.pbc = period, (False, False, True)
        return box

    def on_wire(self, lattice: Lattice) -> Stressed:
        units = int(np.ceil(_SUPERCELL / lattice.period)) * lattice.units_per_cell
        wires = (strained(lattice, strain) for strain in (0, -_STRAIN, _STRAIN))
        cells = [self._boxed(wire.units(0, units), units * wire.shift) for wire in wires]
        energy, shorter, longer = (cell.get_potential_energy() / units for cell in cells)
        forces = cells[0].get_forces()[: len(lattice.unit)]
        return Stressed(energy, forces, (longer - shorter) / (2 * _STRAIN))

    def on_patch(self, patch: Patch, accuracy: float) -> Loads:
        units = self._lattice.units_across(_RIGID)
        atoms, ends = self._lattice.surrounded(patch, units), units * len(self._lattice.unit)
        forces = self._boxed(atoms).get_forces()
        return Loads(forces[ends:-ends], resultant(forces[-ends:], atoms.positions[-ends:]))

    def in_transport(self, patch: Patch) -> tuple[Lattice, Patch, Model]:
        assert self._model is not None
        return self._lattice, patch, self._model
