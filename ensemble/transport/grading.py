"""Keeping the small transmission eigenvalues of a long wire.

The waves of all incoming channels soon point the same way, and what tells them apart drowns in
rounding. So they are made orthonormal again after each step, as for Lyapunov exponents:

    waves = mixing × diag(exp(logs)) × orthonormal rows

In the end t = left × diag(exp(logs)) × right, and only the middle factor has a wide range.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ensemble._util.compiled import compiled_in_place
from ensemble.core.blocks import Array
from ensemble.core.scattering import Amplitudes, Scattering

_LOST = 1e-8  # of the largest amplitude: what one step may take from a wave
_PLAIN = 10.0  # the range of `logs` that a plain SVD can take
_WINDOW = 30.0  # of `logs`. What lies beyond it changes an eigenvalue by about exp(-30).


class Grading(NamedTuple):
    logs: Array
    mixing: Array
    resolved: Array  # one number: how many of the eigenvalues can be trusted

    @classmethod
    def start(cls, channels: int, dtype: type = complex) -> "Grading":
        return cls(np.zeros(channels), np.eye(channels, dtype=dtype), np.full(1, float(channels)))

    def graded(self, front: Any) -> Any:
        """A method's front, with an orthonormal source."""
        rows = np.array(front.source.T, complex, order="C")
        orthonormalize(rows, rows.shape[1], self)
        return replace(front, source=rows.T)

    def put(self, result: Scattering, index: tuple[int, ...], found: Amplitudes) -> None:
        """`found` is what the orthonormal source gives."""
        matrix, sizes = product(found[0], self.logs, self.mixing.T, self.resolved)
        result.put(index, (matrix, found[1] + max(self.logs.max(), -1e300)), sizes)


@compiled_in_place
def orthonormalize(rows: Array, columns: int, grading: Grading) -> None:
    """Gram-Schmidt on the first `columns`, with the wave that is truly largest first."""
    logs, mixing, resolved = grading
    count, scale = len(logs), 0.0
    for i in range(count):
        best, size = i, 0.0
        for j in range(i, count):
            total = 0.0
            for c in range(columns):
                total += rows[j, c].real ** 2 + rows[j, c].imag ** 2
            norm = np.sqrt(total)
            scale = max(scale, norm)
            if j == i or logs[j] + np.log(norm) > logs[best] + np.log(size):
                best, size = j, norm
        logs[i], logs[best] = logs[best], logs[i]
        for c in range(columns):
            rows[i, c], rows[best, c] = rows[best, c], rows[i, c]
        for c in range(count):
            mixing[c, i], mixing[c, best] = mixing[c, best], mixing[c, i]
        if not size > _LOST * scale:
            resolved[0] = min(resolved[0], i)
        logs[i] += np.log(size)
        if not logs[i] > -np.inf:
            continue
        for c in range(columns):
            rows[i, c] /= size
        for j in range(i + 1, count):
            overlap = 0 * rows[i, 0]
            for c in range(columns):
                overlap += rows[j, c] * np.conj(rows[i, c])
            for c in range(columns):
                rows[j, c] -= overlap * rows[i, c]
            for c in range(count):
                mixing[c, i] += mixing[c, j] * overlap * np.exp(min(logs[j] - logs[i], 700.0))


def product(left: Array, logs: Array, right: Array, resolved: Array) -> tuple[Array, Array]:
    """t over exp(max logs), and the logarithms of its singular values on that scale.

    The arguments may have more axes in front.
    """
    logs = np.maximum(logs, -1e300)
    logs = logs - logs.max(axis=-1, keepdims=True)
    matrix, own = (left * np.exp(logs)[..., None, :]) @ right, -np.sort(-logs)
    sizes = np.linalg.svd(matrix, compute_uv=False) / np.exp(np.maximum(own, -_PLAIN))
    if (is_wide := own[..., -1] < -_PLAIN).any():
        sizes[is_wide] = _graded_sizes(left[is_wide], logs[is_wide], right[is_wide])
    scale = np.linalg.norm(left, axis=(-2, -1)) * np.linalg.norm(right, axis=(-2, -1))
    is_sound = (np.arange(logs.shape[-1]) < resolved) & (sizes > _LOST * scale[..., None])
    is_sound[..., 0] = True
    with np.errstate(divide="ignore"):
        found = np.where(
            np.logical_and.accumulate(is_sound & (own > -1e299), -1), own + np.log(sizes), -np.inf
        )
    return matrix, found


def _graded_sizes(left: Array, logs: Array, right: Array) -> Array:
    """Each singular value over its own factor: from the product with the far factors drawn in."""
    order = np.argsort(-logs)
    own = np.take_along_axis(logs, order, -1)
    # With triangular factors the product's entries fall along its diagonal, and an SVD then finds
    # even its small singular values to many digits.
    upper: Any
    lower: Any
    upper, lower = (
        np.linalg.qr(np.take_along_axis(factor, order[:, None], -1), mode="r")
        for factor in (left, right.mT)
    )
    near = np.exp(np.clip(own[:, None] - own[..., None], -_WINDOW, _WINDOW))
    each = (upper[:, None] * near[:, :, None]) @ lower.mT[:, None]
    return np.linalg.svd(each, compute_uv=False).diagonal(axis1=-2, axis2=-1)
