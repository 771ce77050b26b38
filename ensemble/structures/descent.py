"""L-BFGS for a patch's atoms and for the rigid wire behind it, from forces alone.

The unknowns x are the atoms' positions, and then the far side's shift and its rotation about its
nearest unit. The optimizer works in the springs' coordinates q, where the Hessian is near 1 and
where the steps that it remembers stay true when half the wire swings around:

    ∂E/∂q = B P⁻¹ ∂E/∂x        δx = P⁻¹ Bᵀ δq

ASE's optimizers have no rigid bodies, and its preconditioners need energies.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation

from ensemble.core.blocks import Array
from ensemble.structures.lattice import Lattice, Patch, bare, motion_of
from ensemble.structures.loads import Loads
from ensemble.structures.stiffness import Springs

_MEMORY = 12  # steps
_ANCHOR = 3.5  # Å of each side that springs are fixed to
_MOST_STRAIN, _MOST_ROTATION = 0.12, 0.06  # in one step: Å or radians; radians
_OUTGROWN = 0.3  # Å or radians: the strain at which springs are made anew
_LEAST_STIFFNESS, _LOOSE_STIFFNESS = 1e-6, 0.05  # eV/Å²
_LEAST_CURVATURE = 0.05  # the cosine between a step and the change of the gradient


class History(NamedTuple):
    """Where the springs were made, the steps since then, and the gradient before each."""

    reference: Array
    moves: Array
    gradients: Array


class Step:
    """Downhill from one geometry. `gain` is the energy that is left to gain, in eV."""

    def __init__(
        self, lattice: Lattice, patch: Patch, loads: Loads, history: History | None, is_free: bool
    ) -> None:
        self._lattice, self._patch, self._is_free = lattice, patch, is_free
        self._anchor = lattice.units_across(_ANCHOR)
        atoms = lattice.surrounded(patch, self._anchor)
        self._springs = springs = Springs(
            bare(atoms.numbers, history.reference) if history else atoms
        )
        if history:
            change = springs.values(atoms.positions) - springs.values(history.reference)
            if springs.strain(change) > _OUTGROWN:
                self._springs, history = Springs(atoms), None
        force, torque = np.split(loads.on_far_side, 2)
        on_body = np.r_[force, torque - np.cross(self._pivot(patch), force)]
        self._b, self._solve = self._linearized(patch)
        self._gradient = self._b @ self._solve(
            -np.r_[loads.on_atoms.ravel(), on_body[: 6 * is_free]]
        )
        self._history = history or History(atoms.positions, *np.zeros((2, 0, len(self._gradient))))
        self._direction = self._solve(self._b.T @ -self._by_inverse_hessian(self._gradient))
        self.gain = float(-self._gradient @ (self._b @ self._direction) / 2)

    def _pivot(self, patch: Patch) -> Array:
        return self._lattice.behind(patch, 1).positions.mean(axis=0)

    def _positions(self, patch: Patch) -> Array:
        return self._lattice.surrounded(patch, self._anchor).positions

    def _linearized(self, patch: Patch) -> tuple[sparse.csr_array, Callable[[Array], Array]]:
        """B, and P⁻¹. B's last rows are weak springs on x itself, which keep P regular."""
        positions, ends = self._positions(patch), self._anchor * len(self._lattice.unit)
        every = self._springs.jacobian(positions).tocsc()
        b = every[:, 3 * ends : -3 * ends]
        if self._is_free:
            arms = positions[-ends:] - self._pivot(patch)
            turns = np.cross(np.eye(3)[None], arms[:, None]).mT.reshape(-1, 3)
            body = every[:, -3 * ends :] @ np.hstack([np.tile(np.eye(3), (ends, 1)), turns])
            b = sparse.hstack([b, sparse.csc_array(body)])
        weak = np.full(b.shape[1], _LEAST_STIFFNESS)
        weak[: 3 * len(patch.atoms)] += _LOOSE_STIFFNESS * self._springs.loose[ends:-ends].repeat(3)
        b = sparse.csr_array(sparse.vstack([b, sparse.diags_array(np.sqrt(weak))]))
        factors = splu((b.T @ b).tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        return b, factors.solve

    def _by_inverse_hessian(self, vector: Array) -> Array:
        changes = np.diff([*self._history.gradients, self._gradient], axis=0)
        pairs = [
            (s, y)
            for s, y in zip(self._history.moves, changes, strict=True)
            if s @ y > _LEAST_CURVATURE * np.linalg.norm(s) * np.linalg.norm(y)
        ]
        shares = []
        for s, y in reversed(pairs):
            shares.append(s @ vector / (s @ y))
            vector = vector - shares[-1] * y
        for (s, y), share in zip(pairs, reversed(shares), strict=True):
            vector = vector + (share - y @ vector / (s @ y)) * s
        return vector

    def _moved(self, patch: Patch, move: Array) -> Patch:
        atoms, motion = patch.atoms.copy(), patch.motion
        atoms.positions += move[: 3 * len(atoms)].reshape(-1, 3)
        if self._is_free:
            rotation, pivot = Rotation.from_rotvec(move[-3:]).as_matrix(), self._pivot(patch)
            further = motion_of(rotation, pivot + move[-6:-3] - rotation @ pivot)
            motion = further if motion is None else further @ motion
        return Patch(atoms, patch.units, motion)

    def taken(self) -> tuple[Patch, History]:
        springs, size = self._springs, len(self._direction)
        strain = springs.strain((self._b @ self._direction)[:-size])
        rotation = np.linalg.norm(self._direction[-3:]) * self._is_free
        move = self._direction / max(1, strain / _MOST_STRAIN, rotation / _MOST_ROTATION)
        target = springs.values(self._positions(self._patch)) + (self._b @ move)[:-size]
        patch = self._moved(self._patch, move)
        # A straight step stretches whatever it turns. This puts the bonds back as they were meant.
        b, solve = self._linearized(patch)
        patch = self._moved(
            patch, solve(b[:-size].T @ (target - springs.values(self._positions(patch))))
        )
        reference, moves, gradients = self._history
        return patch, History(
            reference,
            np.vstack([moves, self._b @ move])[-_MEMORY:],
            np.vstack([gradients, self._gradient])[-_MEMORY:],
        )
