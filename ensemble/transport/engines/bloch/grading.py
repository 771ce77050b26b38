"""The few combinations of the dense block's modes that carry anything from one defect to the next.

Let U be the sum of u uᵀ over the waves u that the defects send to the right, at every rotation and
after any number of layers, and V the same for those to the left. By reciprocity V is also what a
defect takes. In the coordinates that make U = V = diag(σ), a mode changes the result by σ at most,
so all below the tolerance are left out. This is *balanced truncation*.

Each sector is graded by itself, so that a rotation stays a phase.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ensemble.core.blocks import Array, dagger
from ensemble.transport.engines.bloch.basis import Basis, as_real
from ensemble.transport.engines.bloch.gauge import open_columns

_FLOOR = 1e-12  # of a sum's trace: well above its rounding, and it bounds the basis's condition
_DOUBLINGS = 6  # of the number of layers in the sums


class Grading(NamedTuple):
    """The graded modes' amplitudes from those of the dense block, by falling σ."""

    rightward: Array  # for a
    leftward: Array  # for b
    columns: Array  # of the old basis, with the same angles and partners as the new one's

    def of_basis(self, basis: Basis) -> Basis:
        first, other = len(basis.factors) - len(basis.dense), basis.ordered(self.columns)
        other.x[:, first:] = basis.x[:, first:] @ self.leftward.T
        other.y[:, first:] = basis.y[:, first:] @ self.rightward.T
        return replace(other, dense=self.rightward @ basis.dense @ self.leftward.T)

    def of_matrix(self, k: Array) -> Array:
        return self._of_rows(self._of_rows(k).T)

    def _of_rows(self, k: Array) -> Array:
        n = len(k) // 2
        first = n - self.rightward.shape[1]
        left, right = self.leftward @ k[first:n], self.rightward @ k[n + first :]
        return np.vstack([k[:first], left, k[n : n + first], right])


def graded(basis: Basis, matrices: Sequence[Array], tolerance: float) -> Grading:
    n, size = len(basis.factors), len(basis.dense)
    first, arriving = n - size, _arriving(basis, matrices)
    rightward, leftward, sizes = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size)
    for own in (slice(run.start - first, run.stop - first) for run in basis.runs(first, n)):
        sums = np.zeros((2, own.stop - own.start, own.stop - own.start))
        for k in matrices:
            sent = k.reshape(2, n, -1)[:, first:][:, own] * arriving
            sums += sent @ sent.mT
        blocks = [*sums, basis.dense[own, own]]
        if basis.partners[first + own.start]:
            *changed, of_sector = _balanced(*map(_as_complex, blocks))
            changed, of_sector = list(map(as_real, changed)), of_sector.repeat(2)
        else:
            *changed, of_sector = _balanced(*blocks)
        (rightward[own, own], leftward[own, own]), sizes[own] = changed, of_sector
    kept = np.argsort(-sizes, kind="stable")[: (sizes > tolerance).sum()]
    return Grading(rightward[kept], leftward[kept], np.r_[:first, first + kept])


def _arriving(basis: Basis, matrices: Sequence[Array]) -> Array:
    """How strongly each mode can come in, on the left and on the right. So a defect also sends
    the waves that only its neighbour's evanescent ones excite."""
    n, p = len(basis.factors), basis.channels
    opened, partner = open_columns(2 * n, p), np.arange(n) + basis.partners
    sent = np.max([np.linalg.norm(k[:, opened], axis=1) for k in matrices], axis=0).reshape(2, n)
    sent = np.maximum(sent, sent[:, partner]).clip(max=1)
    sent[:, :p] = 1
    return sent[::-1].ravel()


def _as_complex(matrix: Array) -> Array:
    """Its mean over all rotations, with one entry for two partners."""
    (a, b), (c, d) = matrix.reshape(len(matrix) // 2, 2, -1, 2).transpose(1, 3, 0, 2)
    return (a + d + 1j * (b - c)) / 2


def _balanced(to_left: Array, to_right: Array, step: Array) -> tuple[Array, Array, Array]:
    """The changes of a and of b, and σ."""
    roots = []
    for total, power in ((to_left, dagger(step)), (to_right, step)):
        for _ in range(_DOUBLINGS):
            total, power = total + power @ total @ dagger(power), power @ power
        floor = _FLOOR * total.trace().real + 1e-100
        roots.append(dagger(np.linalg.cholesky(total + floor * np.eye(len(total)))))
    left, sizes, right = np.linalg.svd(roots[0] @ dagger(roots[1]))
    scales = sizes[:, None] ** -0.5
    return scales * dagger(left) @ roots[0], scales * right @ roots[1], sizes
