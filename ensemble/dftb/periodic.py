"""The ground state of a periodic cell or a molecule, at a finite temperature."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from ase import Atoms
from ase.dft.kpoints import monkhorst_pack
from scipy.optimize import brentq
from scipy.special import entr, expit

from ensemble.core.blocks import Array, dagger
from ensemble.dftb.coulomb import Interaction
from ensemble.dftb.mixing import self_consistent
from ensemble.dftb.pairs import Density, Pairs
from ensemble.errors import InputError

_TOLERANCE = 1e-9  # electrons
_WIDE_GAP = 30  # kT. In a wider one, rounding would decide where the chemical potential lies.


def wave_vectors(atoms: Atoms, grid: Array) -> tuple[Array, Array]:
    """Monkhorst and Pack's, in 1/Å, and their weights. Of k and -k, one stands for both."""
    points = monkhorst_pack(grid)
    points = points[len(points) // 2 :]
    weights = np.where(points.any(axis=1), 2, 1) / grid.prod()
    return 2 * np.pi * points @ atoms.cell.complete().reciprocal(), weights


class GroundState(NamedTuple):
    free_energy: float  # eV, without the repulsion
    chemical_potential: float  # eV
    gap: float  # eV, between the sampled levels around the chemical potential
    density: Density
    surplus: Array  # each atom's electrons beyond those of the neutral one
    potentials: Array  # each atom's, in eV


class Bands:
    """`angles` are the Bloch phases, as (k-points, pairs), and `weights` those of the k-points."""

    def __init__(self, pairs: Pairs, angles: Array, weights: Array, smearing: float) -> None:
        self.pairs, self._weights, self._smearing = pairs, 2 * weights[:, None], smearing
        self._phases = np.exp(1j * angles) if angles.any() else np.ones_like(angles)

    def _solved(self, diagonal: Array, entries: Array, phases: Array) -> tuple[Array, Array]:
        pairs, matrices = self.pairs, []
        for positions, values in ((diagonal, entries), (np.ones(pairs.size), pairs.s)):
            upper = np.zeros((pairs.size, pairs.size), phases.dtype)
            index = pairs.rows * pairs.size + pairs.columns
            np.add.at(upper.reshape(-1), index, values * phases[pairs.pair_of])
            matrices.append(upper + dagger(upper) + np.diag(positions))
        try:
            return la.eigh(*matrices, check_finite=False)
        except la.LinAlgError:
            raise InputError("The overlap is not positive definite. Are atoms too close?") from None

    def filled(self, potentials: Array) -> GroundState:
        """With the neutral atoms' electrons, in these potentials."""
        pairs, hamiltonian = self.pairs, self.pairs.hamiltonian(potentials)
        solved = [self._solved(*hamiltonian, phases) for phases in self._phases]
        levels = np.array([values for values, _ in solved])
        mu, gap = self._chemical_potential(levels)
        f = expit((mu - levels) / self._smearing)
        energy = (self._weights * (f * levels - self._smearing * (entr(f) + entr(1 - f)))).sum()
        diagonal, entries = np.zeros(pairs.size), np.zeros((2, len(pairs.s)))
        for (e, c), n, phases in zip(solved, self._weights * f, self._phases, strict=True):
            e, c, n = e[n > 1e-20], c[:, n > 1e-20], n[n > 1e-20]
            both = np.array([c * n, c * n * e]).conj() @ c.T
            diagonal += both[0].diagonal().real
            entries += (both[:, pairs.rows, pairs.columns] * phases[pairs.pair_of]).real
        density = Density(diagonal, *entries)
        return GroundState(float(energy), mu, gap, density, pairs.surplus(density), potentials)

    def _chemical_potential(self, levels: Array) -> tuple[float, float]:
        def surplus(mu: float) -> float:
            f = expit((mu - levels) / self._smearing)
            return float((self._weights * f).sum() - self.pairs.neutral.sum())

        margin = 1 + 50 * self._smearing
        mu = brentq(surplus, levels.min() - margin, levels.max() + margin, xtol=1e-15, maxiter=500)
        top = levels[levels <= mu].max(initial=mu - 99)
        bottom = levels[levels > mu].min(initial=mu + 99)
        is_flat = (
            bottom - top > _WIDE_GAP * self._smearing and abs(surplus((top + bottom) / 2)) < 1e-5
        )
        return float((top + bottom) / 2 if is_flat else mu), float(bottom - top)

    def with_charges(
        self, interaction: Callable[[], Interaction], start: Array, remedy: str, copies: int = 1
    ) -> GroundState:
        """The `interaction` is that of `copies` of these atoms. It is made only if it is needed."""
        size, states = len(start), list[GroundState]()

        def response(q: Array) -> Array:
            potentials = interaction().potentials(np.tile(q, copies))[:size] if q.any() else q
            states[:] = [self.filled(potentials)]
            return states[0].surplus

        q = self_consistent(response, start, _TOLERANCE, remedy)
        state = states[0]
        coulomb = interaction().energy(np.tile(q, copies)) / copies if q.any() else 0.0
        counted_twice = state.potentials @ (self.pairs.neutral + q)  # the levels hold that too
        return state._replace(free_energy=state.free_energy + coulomb - counted_twice, surplus=q)
