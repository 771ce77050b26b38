"""The entries of G = A⁻¹ within the band of a complex symmetric matrix A.

This is the recursive Green's function method on slices that are thinner than the band. With s a
slice, and r all that it couples to on its right:

    forwards    X = A_ss⁻¹ A_sr        A_rr -= A_rs X
    backwards   G_sr = -X G_rr         G_ss = A_ss⁻¹ - G_sr Xᵀ

Im A is positive definite, so no slice is singular.
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ensemble.core.blocks import Array

_SLICE = 48  # orbitals


class Band:
    """One matrix with entries at `rows` ≤ `columns`. `matrix` is valid inside the band only."""

    def __init__(self, size: int, rows: Array, columns: Array, dtype: type) -> None:
        ends = np.arange(size)
        np.maximum.at(ends, rows, columns)
        ends = np.maximum.accumulate(ends) + 1
        cuts = [(start, min(start + _SLICE, size)) for start in range(0, size, _SLICE)]
        self._slices = [(start, stop, int(ends[stop - 1])) for start, stop in cuts]
        # Rows overlap in memory outside the band, so that every window is an ordinary matrix.
        self._stride = 2 * max(end - start for start, _, end in self._slices)
        self.values: Array = np.zeros(size * (self._stride + 1), dtype)
        item = self.values.itemsize
        self.matrix = as_strided(self.values, (size, size), (self._stride * item, item))

    def places(self, rows: Array, columns: Array) -> Array:
        """In `values`."""
        return rows * self._stride + columns

    def invert(self) -> None:
        """In place. Only the upper triangle is read."""
        a = self.matrix
        for start, stop, end in self._slices:
            part, rest = slice(start, stop), slice(stop, end)
            upper = np.triu(a[part, part])
            a[part, part] = np.linalg.inv(upper + np.triu(upper, 1).T)
            x = a[part, part] @ a[part, rest]
            for first in range(stop, end, 2 * _SLICE):
                rows = slice(first, min(first + 2 * _SLICE, end))
                a[rows, first:end] -= a[part, rows].T @ x[:, first - stop :]
            a[part, rest] = x
        for start, stop, end in reversed(self._slices):
            part, rest = slice(start, stop), slice(stop, end)
            side = -(a[part, rest] @ a[rest, rest])
            # An antisymmetric part, even of rounding's size, would grow from slice to slice.
            block = a[part, part] - side @ a[part, rest].T
            a[part, part] = (block + block.T) / 2
            a[part, rest], a[rest, part] = side, side.T
