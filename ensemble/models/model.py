"""What every tight-binding model offers."""

from abc import ABC, abstractmethod

import numpy as np
from ase import Atoms
from scipy import sparse

from ensemble.core.blocks import Array, Block
from ensemble.models.slater_koster import orbital_rotation
from ensemble.structures.bonds import close_pairs
from ensemble.structures.lattice import potentials_of

_SAME_PLACE = 0.3  # Å


class Model(ABC):
    cutoff: float  # Å
    inert: tuple[int, ...] = ()  # elements that carry no orbital
    is_isotropic = True  # whether a rotation about z changes none of the hoppings met so far
    has_tails = False  # whether the cutoff drops couplings that the model has

    @abstractmethod
    def orbitals(self, number: int) -> int:
        """How many an element has. Raises InputError if it has no parameters."""

    @abstractmethod
    def energies(self, number: int) -> Array:
        """Of an element's orbitals, in eV."""

    @abstractmethod
    def electrons(self, number: int) -> float:
        """What a neutral atom puts into its orbitals."""

    @abstractmethod
    def pair_blocks(self, first: int, second: int, vectors: Array) -> Array:
        """H and S between two elements, as (2, pairs, first's orbitals, second's orbitals)."""

    def check(self, atoms: Atoms) -> None:  # noqa: B027
        """Refuse a structure that the model would describe wrongly."""

    def counts(self, atoms: Atoms) -> Array:
        elements, index = np.unique(atoms.numbers, return_inverse=True)
        return np.array([self.orbitals(number) for number in elements], np.int64)[index]

    def sites(self, atoms: Atoms) -> Array:
        """For each orbital, its atom's index among the atoms that have orbitals."""
        counts = self.counts(atoms)
        return np.repeat(np.arange((counts > 0).sum()), counts[counts > 0])

    def orbitals_of(self, atoms: Atoms, chosen: Array) -> Array:
        """The indices of the orbitals of the chosen atoms, in that order."""
        counts = self.counts(atoms)
        starts, counts = (np.cumsum(counts) - counts)[chosen], counts[chosen]
        return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())

    def diagonal(self, atoms: Atoms) -> Array:
        counts = self.counts(atoms)
        energies = np.repeat(atoms.arrays.get("onsite", np.zeros(len(atoms))), counts)
        elements = np.repeat(atoms.numbers, counts)
        for number in np.unique(elements):
            is_element = elements == number
            energies[is_element] += np.resize(self.energies(number), is_element.sum())
        return energies

    def onsite(self, atoms: Atoms) -> Block:
        upper = self.hoppings(atoms, atoms, *close_pairs(atoms, None, self.cutoff))
        diagonal = self.diagonal(atoms) + np.repeat(potentials_of(atoms), self.counts(atoms))
        h = upper.h + upper.h.T + sparse.diags_array(diagonal)
        return Block.onsite(h, upper.s + upper.s.T + sparse.eye_array(upper.size))

    def coupling(self, left: Atoms, right: Atoms) -> Block:
        return self.hoppings(left, right, *close_pairs(left, right, self.cutoff))

    def hoppings(self, left: Atoms, right: Atoms, i: Array, j: Array, vectors: Array) -> Block:
        """The sum of the blocks from left's atoms `i` to right's atoms `j`.

        The potentials V of their charges enter as H += ½ S (Vᵢ + Vⱼ).
        """
        # Atoms this close exclude each other: see candidates.py.
        i, j, vectors = (x[np.linalg.norm(vectors, axis=1) > _SAME_PLACE] for x in (i, j, vectors))
        potentials = (potentials_of(left)[i] + potentials_of(right)[j]) / 2
        rows, columns = (np.r_[0, np.cumsum(self.counts(atoms))] for atoms in (left, right))
        h = s = sparse.csr_array((rows[-1], columns[-1]))
        for members, first, second in element_pairs(left.numbers[i], right.numbers[j]):
            if self.orbitals(first) and self.orbitals(second):
                blocks = self.pair_blocks(first, second, vectors[members])
                blocks[0] += blocks[1] * potentials[members, None, None]
                index = tuple(
                    map(np.ravel, block_indices(rows[i[members]], columns[j[members]], blocks))
                )
                h = h + sparse.csr_array((blocks[0].ravel(), index), h.shape)
                s = s + sparse.csr_array((blocks[1].ravel(), index), s.shape)
        return Block(h, s)

    def rotation(self, atoms: Atoms, matrix: Array) -> sparse.csr_array:
        """Its columns are the atoms' orbitals, rotated by `matrix`."""
        full = orbital_rotation(matrix[None], 9)[0]
        counts, (i, j) = self.counts(atoms), full.nonzero()
        owners, entries = (np.maximum(i, j) < counts[:, None]).nonzero()
        starts, shape = (np.cumsum(counts) - counts)[owners], (counts.sum(),) * 2
        places = starts + i[entries], starts + j[entries]
        return sparse.csr_array((full[i, j][entries], places), shape)


def element_pairs(first: Array, second: Array) -> list[tuple[Array, int, int]]:
    codes = first * 1000 + second
    return [(codes == code, int(code // 1000), int(code % 1000)) for code in np.unique(codes)]


def block_indices(rows: Array, columns: Array, blocks: Array) -> tuple[Array, ...]:
    """Row and column of each entry, for blocks whose corners are at `rows` and `columns`."""
    down, across = np.indices(blocks.shape[-2:])
    return rows[:, None, None] + down, columns[:, None, None] + across
