"""H and S as a list of entries between pairs of atoms, and what a density gives on them.

The atoms' potentials V enter as H += ½ S (Vᵢ + Vⱼ). The energy Tr(ρ H) - Tr(ρ_E S) is stationary in
the states, so only the entries' own changes make forces.
"""

from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree

from ensemble.core.blocks import Array
from ensemble.dftb.model import DftbModel
from ensemble.models.model import block_indices, element_pairs
from ensemble.models.slater_koster import GENERATORS

_STRETCH = 1e-5  # relative, for the derivative along a pair's vector


class Density(NamedTuple):
    """Of both spins."""

    diagonal: Array  # ρ on each orbital
    entries: Array  # ρ
    weighted: Array  # ρ_E, in eV


class Slopes(NamedTuple):
    repulsion: float  # eV
    by_vector: Array  # ∂E/∂(each pair's vector), in eV/Å
    by_rotation: Array  # ∂E/∂(a rotation of the orbitals of each pair's second atom), in eV/rad


class Pairs:
    """Each pair is listed once, from atom `i` to atom `j` along `vectors`.

    Where the second is an image of atom `j` along a screw axis, `rotations` rotate its orbitals.
    """

    def __init__(
        self,
        model: DftbModel,
        atoms: Atoms,
        i: Array,
        j: Array,
        vectors: Array,
        rotations: Array | None = None,
    ) -> None:
        self.model, self.i, self.j, self.vectors = model, i, j, vectors
        self._rotations = rotations
        self.counts, self._onsite = model.counts(atoms), model.diagonal(atoms)
        self.neutral = np.array([model.electrons(number) for number in atoms.numbers])
        self._starts = starts = np.r_[0, np.cumsum(self.counts)[:-1]]
        self._groups = []  # for each two elements: their pairs, and those pairs' blocks
        indices, values = [np.zeros((3, 0), int)], [np.zeros((2, 0))]
        for mask, first, second in element_pairs(atoms.numbers[i], atoms.numbers[j]):
            members = np.flatnonzero(mask)
            blocks = model.pair_blocks(first, second, vectors[members])
            self._groups.append((members, first, second, blocks))
            if rotations is not None:
                blocks = blocks @ rotations[members, : blocks.shape[3], : blocks.shape[3]]
            corners = block_indices(starts[i[members]], starts[j[members]], blocks)
            indices.append(
                np.reshape(np.broadcast_arrays(*corners, members[:, None, None]), (3, -1))
            )
            values.append(blocks.reshape(2, -1))
        self.rows, self.columns, self.pair_of = np.hstack(indices)
        self._h, self.s = np.hstack(values)

    @property
    def size(self) -> int:
        return len(self._onsite)

    def hamiltonian(self, potentials: Array) -> tuple[Array, Array]:
        """Its diagonal and its entries."""
        shifts = np.repeat(potentials, self.counts)
        return self._onsite + shifts, self._h + self.s * self._mean(potentials)

    def _mean(self, potentials: Array) -> Array:
        return ((potentials[self.i] + potentials[self.j]) / 2)[self.pair_of]

    def populations(self, diagonal: Array, entries: Array) -> Array:
        """Mulliken's, of each orbital."""
        shared = entries * self.s
        return diagonal + sum(np.bincount(k, shared, self.size) for k in (self.rows, self.columns))

    def by_atom(self, values: Array) -> Array:
        return np.add.reduceat(values, self._starts)

    def surplus(self, density: Density) -> Array:
        """Each atom's electrons beyond those of the neutral one."""
        return self.by_atom(self.populations(density.diagonal, density.entries)) - self.neutral

    def slopes(self, density: Density, potentials: Array) -> Slopes:
        overlap = density.entries * self._mean(potentials) - density.weighted
        weights = 2 * np.array([density.entries, overlap])
        by_vector, by_rotation = np.zeros((2, len(self.i), 3))
        repulsion, start = 0.0, 0
        for members, first, second, blocks in self._groups:
            _, _, down, across = blocks.shape
            w = weights[:, start : (start := start + blocks[0].size)].reshape(blocks.shape)
            if self._rotations is not None:
                w = w @ self._rotations[members, :across, :across].mT
            vectors = self.vectors[members]
            r = np.linalg.norm(vectors, axis=1)
            ahead = self.model.pair_blocks(first, second, vectors * (1 + _STRETCH))
            behind = self.model.pair_blocks(first, second, vectors * (1 - _STRETCH))
            radial = np.einsum("cpab,cpab->p", w, ahead - behind) / (2 * _STRETCH * r)
            if spline := self.model.table(first, second).repulsion:
                energies, slopes = spline(r / Bohr)
                repulsion += Hartree * energies.sum()
                radial += Hartree / Bohr * slopes
            # Rotating the vector rotates both atoms' orbitals: δB = G B - B G.
            left = np.tensordot(
                (w @ blocks.mT).sum(0), GENERATORS[:, :down, :down].T, ((2, 1), (0, 1))
            )
            right = np.tensordot(
                (blocks.mT @ w).sum(0), GENERATORS[:, :across, :across].T, ((2, 1), (0, 1))
            )
            by_vector[members] = vectors * (radial / r)[:, None]
            by_vector[members] += np.cross(left - right, vectors) / (r**2)[:, None]
            by_rotation[members] = right
        return Slopes(float(repulsion), by_vector, by_rotation)

    def forces(self, by_vector: Array) -> Array:
        forces = np.zeros((len(self.counts), 3))
        np.add.at(forces, self.i, by_vector)
        np.add.at(forces, self.j, -by_vector)
        return forces
