"""The orbital effect of a uniform field, as phases in H and S.

    Aᵢⱼ ← Aᵢⱼ exp(i e/ħ ∫ A·dl), from i to j            A = (-Bz y / 2, Bz x / 2, Bx y - By x)

This gauge does not change along the wire, and keeps its rotations if the field lies along it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import constants, sparse

from ensemble.core.blocks import Array, Block
from ensemble.models.terms.base import HamiltonianTerm

_PHASE = constants.e / constants.hbar * 1e-20  # per T Å²


@dataclass(frozen=True, eq=False)
class Peierls(HamiltonianTerm):
    field: Array  # T

    @property
    def keeps_rotations(self) -> bool:
        return not self.field[:2].any()

    def _phases(self, start: Array, stop: Array) -> Array:
        (x, y, _), (dx, dy, dz), (bx, by, bz) = (start + stop).T / 2, (stop - start).T, self.field
        return np.asarray(_PHASE * (bz * (x * dy - y * dx) / 2 + (bx * y - by * x) * dz))

    def on(self, block: Block, left: Array, right: Array, gauge: Array | None = None) -> Block:
        def with_phases(matrix: sparse.csr_array) -> sparse.csr_array:
            entries = matrix.tocoo()
            phases = self._phases(left[entries.row], right[entries.col])
            phases -= 0 if gauge is None else gauge[entries.col]
            return sparse.csr_array(
                (entries.data * np.exp(1j * phases), (entries.row, entries.col)), entries.shape
            )

        return Block(with_phases(block.h), with_phases(block.s))

    def turned(self, rotation: Array) -> "Peierls":
        field = rotation @ self.field
        return Peierls(np.where(abs(field) > 1e-12 * abs(field).max(), field, 0.0))

    def into_arm(self, block: Block, left: Array, right: Array, frame: Array) -> Block:
        """The two gauges differ by a gradient, whose integral does not depend on the path."""
        origin, arm = np.zeros_like(right), self.turned(frame[:3, :3])
        seen = (points @ frame[:3, :3].T + frame[:3, 3] for points in (origin, right))
        return self.on(block, left, right, self._phases(origin, right) - arm._phases(*seen))
