"""The electrons of an ideal wire, from the Bloch states of its screw axis."""

from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ensemble.core.blocks import Array
from ensemble.dftb.coulomb import Interaction
from ensemble.dftb.pairs import Pairs
from ensemble.dftb.periodic import Bands, GroundState
from ensemble.dftb.settings import Dftb
from ensemble.models.slater_koster import orbital_rotation
from ensemble.structures.bonds import close_pairs
from ensemble.structures.lattice import CHARGE_POTENTIAL, Lattice, rotation_about_z
from ensemble.structures.symmetry import symmetric_values

# A sum over k stands for a ring of wire, and is off by exp(-length × π kT / ħv).
_RING = 22.0  # Å × eV: 12 ħv / π, with graphene's velocity
_SHORT_RING, _CLEAR_GAP = 80.0, 1.5  # Å and eV: a gap that no band crosses between those k-points
_SCREENING_GAP = 0.15  # eV. Across it, warm electrons still screen.
_STRAIN = 1e-5
_REMEDY = 'They are those of the ideal wire. Check its structure, or set charges = "none".'


class IdealWire(NamedTuple):
    lattice: Lattice  # its atoms carry their potentials
    surplus: Array  # the electrons of each atom of a unit, beyond those of the neutral one
    chemical_potential: float  # eV
    gap: float = 0.0  # eV, as far as the k-points show it

    @property
    def screens(self) -> bool:
        return self.gap <= _SCREENING_GAP


class Stressed(NamedTuple):
    """Of one unit."""

    energy: float  # eV
    forces: Array  # eV/Å
    by_strain: float  # ∂E/∂(the strain along z), in eV


def strained(lattice: Lattice, strain: float) -> Lattice:
    unit = lattice.unit.copy()
    unit.positions[:, 2] *= 1 + strain
    return replace(lattice, unit=unit, shift=lattice.shift * (1 + strain))


class IdealElectrons:
    """Keeps the last charges, to start the next geometry from."""

    def __init__(self, dftb: Dftb, lattice: Lattice) -> None:
        self._dftb, self._surplus = dftb, np.zeros(len(lattice.unit))
        self._points = int(np.ceil(_SHORT_RING / lattice.shift))
        if self._solved(lattice)[1].gap < _CLEAR_GAP:
            self._points = max(self._points, int(np.ceil(_RING / dftb.smearing / lattice.shift)))

    def _interaction(self, lattice: Lattice) -> Interaction:
        cell = lattice.units(0, lattice.units_per_cell)
        return self._dftb.interaction(cell, np.array([0, 0, lattice.period]))

    def _solved(self, lattice: Lattice) -> tuple[Pairs, GroundState]:
        model, unit = self._dftb.model, lattice.unit
        ahead = lattice.units(0, lattice.units_across(model.cutoff) + 2)
        i, j, vectors = close_pairs(unit, ahead, model.cutoff)
        i, j, vectors = i[j > i], j[j > i], vectors[j > i]
        steps, j = np.divmod(j, len(unit))
        turns = np.array([rotation_about_z(n * lattice.twist) for n in range(steps.max() + 1)])
        pairs = Pairs(model, unit, i, j, vectors, orbital_rotation(turns, 9)[steps])
        half = (self._points + 1) // 2
        k = np.pi * (np.arange(half) + 0.5) / half
        bands = Bands(pairs, np.outer(k, steps), np.full(half, 1 / half), self._dftb.smearing)
        if not self._dftb.has_charges:
            return pairs, bands.filled(0 * self._surplus)
        interaction = cache(partial(self._interaction, lattice))
        state = bands.with_charges(interaction, self._surplus, _REMEDY, lattice.units_per_cell)
        self._surplus = state.surplus
        return pairs, state

    def wire(self, lattice: Lattice) -> IdealWire:
        state, unit = self._solved(lattice)[1], lattice.unit.copy()
        # Exactly symmetric, because the solver divides the lead by its symmetry.
        unit.arrays[CHARGE_POTENTIAL] = symmetric_values(lattice, state.potentials)
        return IdealWire(
            replace(lattice, unit=unit), self._surplus, state.chemical_potential, state.gap
        )

    def stressed(self, lattice: Lattice) -> Stressed:
        pairs, state = self._solved(lattice)
        slopes = pairs.slopes(state.density, state.potentials)
        forces = np.zeros((len(lattice.unit), 3))
        np.add.at(forces, pairs.i, slopes.by_vector)
        # An image's force acts on the unit's own atom, rotated back.
        heights = lattice.unit.positions[:, 2]
        steps = (heights[pairs.i] + pairs.vectors[:, 2] - heights[pairs.j]) / lattice.shift
        x, y, z = slopes.by_vector.T
        plane = (x + 1j * y) * np.exp(-1j * lattice.twist * steps.round())
        np.add.at(forces, pairs.j, -np.column_stack([plane.real, plane.imag, z]))
        by_strain = z @ pairs.vectors[:, 2]
        if self._surplus.any():
            q = np.tile(self._surplus, lattice.units_per_cell)
            forces += self._interaction(lattice).forces(q)[: len(forces)]
            ends = [self._interaction(strained(lattice, x)).energy(q) for x in (-_STRAIN, _STRAIN)]
            by_strain += (ends[1] - ends[0]) / (2 * _STRAIN * lattice.units_per_cell)
        return Stressed(state.free_energy + slopes.repulsion, forces, float(by_strain))
