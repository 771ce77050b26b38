"""The energy of DFTB's atomic charges (Gaus, Cui and Elstner, J. Chem. Theory Comput. 7, 931).

    E = ½ Σ γ_ab q_a q_b + ⅓ Σ Γ_ab q_a² q_b        γ = 1/r - S(r, U_a, U_b)

q counts an atom's surplus electrons. Γ = ∂γ/∂U_a × ∂U_a/∂q belongs to DFTB3 alone. Inside this
module, units are Hartree and Bohr.
"""

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree
from scipy.special import zeta

from ensemble.core.blocks import Array
from ensemble.structures.bonds import periodic_pairs
from ensemble.structures.cells import in_one_piece

_REACH = 4.5  # Å × Hartree, over the least U. S is below 1e-10 there.
_STEP = 1e-4  # Bohr, for derivatives
_SAME_U = 1e-5


def _short_range(r: Array, a: Array, b: Array, are_equal: Array) -> Array:
    """S, for the exponents τ = 16 U / 5."""

    def half(a: Array, b: Array) -> Array:
        gap = np.where(are_equal, 1, a**2 - b**2)
        return np.exp(-a * r) * (b**4 * a / (2 * gap**2) - (b**6 - 3 * b**4 * a**2) / (gap**3 * r))

    equal = np.exp(-a * r) * (1 / r + 11 * a / 16 + 3 * a**2 * r / 16 + a**3 * r**2 / 48)
    return np.where(are_equal, equal, half(a, b) + half(b, a))


def _coulomb(vectors: Array, period: Array | None) -> Array:
    """1/r, or for a wire Σ 1/|r + n L| - Σ' 1/|n L|. The constant drops out for a neutral wire."""
    if period is None:
        return 1 / np.linalg.norm(vectors, axis=-1)
    length = float(np.linalg.norm(period))
    along = vectors @ period / length
    across = (np.cross(vectors, period / length) ** 2).sum(axis=-1)
    along -= length * np.round(along / length)
    squared = across + along**2
    near = int(12 * np.sqrt(squared.max(initial=0)) / length) + 1
    total = 1 / np.sqrt(squared)
    for n in (*range(1, near + 1), *range(-near, 0)):
        total += 1 / np.sqrt(across + (along + n * length) ** 2) - 1 / abs(n * length)
    # The far images, by their expansion in Legendre polynomials.
    second = 3 * along**2 - squared
    fourth = (35 * along**4 - 30 * along**2 * squared + 3 * squared**2) / 4
    return total + second * zeta(3, near + 1) / length**3 + fourth * zeta(5, near + 1) / length**5


class Interaction:
    """Of the charges of a molecule, or of a wire that repeats along `period` (Å).

    `hubbard` and `derivatives` are each atom's. `damping` is the exponent for pairs with hydrogen.
    """

    def __init__(
        self,
        atoms: Atoms,
        period: Array | None,
        hubbard: Array,
        derivatives: Array,
        damping: float | None,
    ) -> None:
        whole = atoms if period is None else in_one_piece(atoms, period)
        whole = Atoms(whole.numbers, whole.positions)
        if period is not None:
            whole.cell, whole.pbc = [[0, 0, 0], [0, 0, 0], period], (False, False, True)
        self._period = None if period is None else period / Bohr
        self._hubbard, self._derivatives, self._damping = hubbard, derivatives, damping
        self._is_hydrogen = atoms.numbers == 1
        self._i, self._j, vectors = periodic_pairs(whole, _REACH / hubbard.min())
        self._near = vectors / Bohr
        self._pairs = a, b = np.triu_indices(len(atoms), 1)
        self._all = (whole.positions[b] - whole.positions[a]) / Bohr

        self._gamma, self._third = np.diag(hubbard), np.diag(derivatives / 2)
        self._gamma[a, b] = self._gamma[b, a] = _coulomb(self._all, self._period)
        distances = np.linalg.norm(self._near, axis=1)
        for pair in ((self._i, self._j), (self._j, self._i)):
            gamma, third = self._screening(distances, *pair)
            np.add.at(self._gamma, pair, gamma)
            np.add.at(self._third, pair, third)

    def _screening(self, r: Array, a: Array, b: Array) -> tuple[Array, Array]:
        """γ - 1/r, and Γ."""
        hubbard, other = self._hubbard[a], self._hubbard[b]
        are_equal = abs(hubbard - other) < _SAME_U
        hubbard = hubbard + 1e-20j  # the imaginary part then carries the derivative
        values = -_short_range(r, 3.2 * hubbard, 3.2 * other, are_equal)
        if self._damping:
            is_damped = self._is_hydrogen[a] | self._is_hydrogen[b]
            values *= np.exp(-(((hubbard + other) / 2) ** self._damping) * r**2 * is_damped)
        return values.real, 1e20 * values.imag * self._derivatives[a]

    @property
    def gamma(self) -> Array:
        """In eV."""
        return Hartree * self._gamma

    def energy(self, q: Array) -> float:
        """In eV."""
        return float(Hartree * (q @ self._gamma @ q / 2 + q**2 @ self._third @ q / 3))

    def potentials(self, q: Array) -> Array:
        """∂E/∂q, in eV."""
        return Hartree * (self._gamma @ q + (2 * q * (self._third @ q) + q**2 @ self._third) / 3)

    def forces(self, q: Array) -> Array:
        """At fixed charges, in eV/Å."""
        i, j = (self._i, self._j)
        a, b = self._pairs
        distances = np.linalg.norm(self._near, axis=1)

        def near(r: Array) -> Array:
            (gamma, third), (_, back) = self._screening(r, i, j), self._screening(r, j, i)
            return q[i] * q[j] * (gamma + (q[i] * third + q[j] * back) / 3)

        slopes = (near(distances + _STEP) - near(distances - _STEP)) / distances
        steps = _STEP * np.eye(3)[:, None]
        ahead, behind = _coulomb(self._all + np.array([steps, -steps]), self._period)
        forces = np.zeros((len(q), 3))
        for first, second, change in (
            (i, j, slopes[:, None] * self._near),
            (a, b, (q[a] * q[b] * (ahead - behind)).T),
        ):
            np.add.at(forces, first, change)
            np.add.at(forces, second, -change)
        return forces * Hartree / (2 * _STEP * Bohr)
