"""L-BFGS for a patch's atoms and for the rigid wire behind it, from forces alone.

The unknowns are the atoms' positions, and then the far side's shift and its rotation about its
nearest unit. ASE's optimizers have no rigid bodies, and its preconditioners need energies.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation

from ensemble.core.blocks import Array
from ensemble.structures.lattice import Lattice, Patch, motion_of
from ensemble.structures.loads import Loads
from ensemble.structures.stiffness import Springs

_MEMORY = 20  # steps
_ANCHOR = 3.5  # Å of each side that springs are fixed to
_MOST_STRAIN, _MOST_ROTATION = 0.12, 0.06  # in one step: Å or radians; radians
_LEAST_STIFFNESS, _LOOSE_STIFFNESS = 1e-6, 0.05  # eV/Å²


class History(NamedTuple):
    """The last steps, and the gradient before each."""

    moves: Array
    gradients: Array


class Step:
    """Downhill from one geometry. `gain` is the energy that is left to gain, in eV."""

    def __init__(
        self, lattice: Lattice, patch: Patch, loads: Loads, history: History | None, is_free: bool
    ) -> None:
        self._lattice, self._patch, self._is_free = lattice, patch, is_free
        self._anchor = lattice.units_across(_ANCHOR)
        self._springs = Springs(lattice.surrounded(patch, self._anchor))
        force, torque = np.split(loads.on_far_side, 2)
        on_body = np.r_[force, torque - np.cross(self._pivot(patch), force)]
        self._gradient = -np.r_[loads.on_atoms.ravel(), on_body[: 6 * is_free]]
        self._history = history or History(*np.zeros((2, 0, len(self._gradient))))
        self._jacobian, self._solve = self._linearized(patch)
        self._direction = -self._by_inverse_hessian(self._gradient)
        self.gain = float(-self._gradient @ self._direction / 2)

    def _pivot(self, patch: Patch) -> Array:
        return self._lattice.behind(patch, 1).positions.mean(axis=0)

    def _positions(self, patch: Patch) -> Array:
        return self._lattice.surrounded(patch, self._anchor).positions

    def _linearized(self, patch: Patch) -> tuple[sparse.csr_array, Callable[[Array], Array]]:
        positions, ends = self._positions(patch), self._anchor * len(self._lattice.unit)
        every = self._springs.jacobian(positions).tocsc()
        jacobian = every[:, 3 * ends : -3 * ends]
        if self._is_free:
            arms = positions[-ends:] - self._pivot(patch)
            turns = np.cross(np.eye(3)[None], arms[:, None]).mT.reshape(-1, 3)
            body = every[:, -3 * ends :] @ np.hstack([np.tile(np.eye(3), (ends, 1)), turns])
            jacobian = sparse.hstack([jacobian, sparse.csc_array(body)])
        floor = np.full(jacobian.shape[1], _LEAST_STIFFNESS)
        floor[: 3 * len(patch.atoms)] += _LOOSE_STIFFNESS * self._springs.loose[ends:-ends].repeat(
            3
        )
        hessian = sparse.csc_array(jacobian.T @ jacobian + sparse.diags_array(floor))
        factors = splu(hessian, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        return sparse.csr_array(jacobian), factors.solve

    def _by_inverse_hessian(self, vector: Array) -> Array:
        moves, gradients = self._history
        changes = np.diff([*gradients, self._gradient], axis=0)
        # A step along which the energy curves downwards says nothing of the minimum.
        pairs = [(s, y) for s, y in zip(moves, changes, strict=True) if self._curves_up(s, y)]
        shares = []
        for s, y in reversed(pairs):
            shares.append(s @ vector / (s @ y))
            vector = vector - shares[-1] * y
        vector = self._solve(vector)
        for (s, y), share in zip(pairs, reversed(shares), strict=True):
            vector = vector + (share - y @ vector / (s @ y)) * s
        return vector

    def _curves_up(self, move: Array, change: Array) -> bool:
        return bool(
            move @ change
            > 0.02 * np.sqrt(np.sum((self._jacobian @ move) ** 2) * (change @ self._solve(change)))
        )

    def _moved(self, patch: Patch, move: Array) -> Patch:
        atoms, motion = patch.atoms.copy(), patch.motion
        atoms.positions += move[: 3 * len(atoms)].reshape(-1, 3)
        if self._is_free:
            rotation, pivot = Rotation.from_rotvec(move[-3:]).as_matrix(), self._pivot(patch)
            further = motion_of(rotation, pivot + move[-6:-3] - rotation @ pivot)
            motion = further if motion is None else further @ motion
        return Patch(atoms, patch.units, motion)

    def taken(self) -> tuple[Patch, History]:
        springs, move = self._springs, self._direction
        rotation = np.linalg.norm(move[-3:]) * self._is_free
        excess = max(
            springs.strain(self._jacobian @ move) / _MOST_STRAIN, rotation / _MOST_ROTATION
        )
        move = move / max(1, excess)
        target = springs.values(self._positions(self._patch)) + self._jacobian @ move
        patch = self._moved(self._patch, move)
        # A straight step stretches whatever it turns. This puts the bonds back as they were meant.
        jacobian, solve = self._linearized(patch)
        correction = solve(jacobian.T @ (target - springs.values(self._positions(patch))))
        moves, gradients = (each[-_MEMORY:] for each in self._history)
        history = History(
            np.vstack([moves, move + correction]), np.vstack([gradients, self._gradient])
        )
        return self._moved(patch, correction), history
