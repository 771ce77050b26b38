"""The ground state of a periodic tight-binding Hamiltonian, at a finite temperature."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la
from ase import Atoms
from ase.dft.kpoints import monkhorst_pack
from scipy.optimize import brentq
from scipy.special import entr, expit

from ensemble.core.blocks import Array, dagger
from ensemble.errors import InputError
from ensemble.models.model import Model, block_indices, element_pairs
from ensemble.structures.bonds import periodic_pairs


def wave_vectors(atoms: Atoms, grid: Array) -> tuple[Array, Array]:
    """Monkhorst and Pack's, in 1/Å, and their weights. Of k and -k, one stands for both."""
    points = monkhorst_pack(grid)
    points = points[len(points) // 2 :]
    weights = np.where(points.any(axis=1), 2, 1) / grid.prod()
    return 2 * np.pi * points @ atoms.cell.complete().reciprocal(), weights


@dataclass(frozen=True, eq=False)
class GroundState:
    free_energy: float  # eV, with the atoms' potentials in it
    populations: Array  # Mulliken's, of each orbital
    levels: list[Array]  # for each k
    states: list[Array]
    filling: list[Array]  # electrons, times the weight of k


class Bands:
    """H and S at each k. Bonds are listed once, from atom `i` to atom `j` along `vectors`."""

    def __init__(self, model: Model, atoms: Atoms, grid: Array) -> None:
        self._counts = model.counts(atoms)
        self.i, self.j, self.vectors = i, j, vectors = periodic_pairs(atoms, model.cutoff)
        self._k, self._weights = wave_vectors(atoms, grid)
        starts, size = np.r_[0, np.cumsum(self._counts)], self._counts.sum()
        upper = np.zeros((len(self._k), 2, size, size), complex if self._k.any() else float)
        self.groups = []  # for each pair of elements: its bonds, and their blocks' entries
        for own, first, second in element_pairs(atoms.numbers[i], atoms.numbers[j]):
            blocks = model.pair_blocks(first, second, vectors[own])
            entries = block_indices(starts[i[own]], starts[j[own]], blocks)
            self.groups.append((own, first, second, entries))
            index: Any = (slice(None), *entries)
            for pair, phases in zip(upper, self._phases(own), strict=True):
                np.add.at(pair, index, phases * blocks)
        onsite = np.array([np.diag(model.diagonal(atoms)), np.eye(size)])
        self._matrices = upper + upper.conj().mT + onsite

    def _phases(self, bonds: Array) -> Array:
        angles = (self._k @ self.vectors[bonds].T)[..., None, None]
        return np.exp(1j * angles) if self._k.any() else np.ones_like(angles)

    def filled(self, electrons: float, smearing: float, potentials: Array) -> GroundState:
        """The atoms' `potentials` V enter as H += ½ S (Vᵢ + Vⱼ)."""
        shifts = np.repeat(potentials, self._counts)
        try:
            solved = [la.eigh(h + s * (shifts[:, None] + shifts) / 2, s) for h, s in self._matrices]
        except la.LinAlgError:
            raise InputError("The overlap is not positive definite. Are atoms too close?") from None
        levels, weights = np.array([values for values, _ in solved]), 2 * self._weights[:, None]

        def share(potential: float) -> Array:
            return expit((potential - levels) / smearing)

        def surplus(potential: float) -> float:
            return (weights * share(potential)).sum() - electrons

        bounds = levels.min() - 1 - 50 * smearing, levels.max() + 1 + 50 * smearing
        f = share(brentq(surplus, *bounds, xtol=1e-15, maxiter=500))
        energy = (weights * (f * levels - smearing * (entr(f) + entr(1 - f)))).sum()
        used = f > 1e-16
        states = [vectors[:, own] for (_, vectors), own in zip(solved, used, strict=True)]
        filling = [each[own] for each, own in zip(weights * f, used, strict=True)]
        parts = zip(self._matrices, states, filling, strict=True)
        populations = np.sum([(c.conj() * (s @ c)).real @ n for (_, s), c, n in parts], axis=0)
        kept = [each[own] for each, own in zip(levels, used, strict=True)]
        return GroundState(float(energy), populations, kept, states, filling)

    def block_gradients(self, state: GroundState, potentials: Array) -> list[Array]:
        """For each group, the free energy's derivative in its blocks of H and of S.

        E = Tr(ρ H) - Tr(ρ_E S) is stationary in the states, so only the blocks' changes count.
        """
        shifts, found = np.repeat(potentials, self._counts), [0.0] * len(self.groups)
        phases = [self._phases(own) for own, *_ in self.groups]
        for k, (e, c, n) in enumerate(zip(state.levels, state.states, state.filling, strict=True)):
            density = (c * n) @ dagger(c)
            overlap = density * (shifts[:, None] + shifts) / 2 - (c * n * e) @ dagger(c)
            both = np.array([density, overlap]).conj()
            for index, (*_, (rows, columns)) in enumerate(self.groups):
                found[index] += 2 * (both[:, rows, columns] * phases[index][k]).real
        return [np.asarray(each) for each in found]
