"""Scattering matrices in a row, joined. Each has the waves on its left first."""

import numpy as np

from ensemble._util.compiled import compiled
from ensemble.core.blocks import Array
from ensemble.transport.engines.linalg import complex_product, divide_plainly, lapack_divide

_SMALL = 10  # waves, up to which plain loops are fastest


@compiled
def put(target: Array, place: tuple[int, int], source: Array, part: tuple[int, ...]) -> None:
    """`part` is the source's first row and column, and how many of each."""
    for i in range(part[2]):
        into, values = target[place[0] + i, place[1] :], source[part[0] + i, part[1] :]
        for j in range(part[3]):
            into[j] = values[j]


@compiled
def corner(matrix: Array, first: int, size: int) -> Array:
    out, zero = np.empty((size, size), np.complex128), 0 * size
    put(out, (zero, zero), matrix, (first, first, size, size))
    return out


@compiled
def cut_down(matrix: Array, split: int, left: int, right: int) -> Array:
    """To the first waves on its left, and the first on its right, which begin at `split`."""
    out, zero = np.empty((left + right, left + right), np.complex128), 0 * split
    put(out, (zero, zero), matrix, (zero, zero, left, left))
    put(out, (zero, left), matrix, (zero, split, left, right))
    put(out, (left, zero), matrix, (split, zero, right, left))
    put(out, (left, left), matrix, (split, split, right, right))
    return out


@compiled
def divided(rows: Array, matrix: Array) -> None:
    """rows ← rows matrix⁻¹. The matrix is overwritten."""
    if len(matrix) <= _SMALL:
        divide_plainly(rows, len(rows), matrix, len(matrix))
    else:
        lapack_divide(rows, len(rows), matrix, len(matrix), np.empty((1, len(matrix)), np.int32))


@compiled
def joined(first: Array, own: int, second: Array, n: int) -> Array:
    """Across n waves, which come behind `own` others in the first, and first in the second.

    With [[q, v], [u, r']] and [[r, t'], [t, q']], that is

        [[q, 0], [t u, q']] + [[v], [t r']] (1 - r r')⁻¹ [r u, t']
    """
    rest, zero = len(second) - n, 0 * n
    size = own + rest
    out = np.zeros((size, size), np.complex128)
    returned = np.empty((n + rest, own + n), np.complex128)
    left, right = np.empty((size, n), np.complex128), np.empty((n, size), np.complex128)
    bounce = np.empty((n, n), np.complex128)
    complex_product((returned, 0, 0), (second, 0, 0), (first, own, 0), (n + rest, n, own + n), 0.0)
    put(out, (zero, zero), first, (zero, zero, own, own))
    put(out, (own, zero), returned, (n, zero, rest, own))
    put(out, (own, own), second, (n, n, rest, rest))
    put(left, (zero, zero), first, (zero, own, own, n))
    put(left, (own, zero), returned, (n, own, rest, n))
    put(right, (zero, zero), returned, (zero, zero, n, own))
    put(right, (zero, own), second, (zero, n, n, rest))
    for i in range(n):
        for j in range(n):
            bounce[i, j] = (i == j) - returned[i, own + j]
    divided(left, bounce)
    complex_product((out, 0, 0), (left, 0, 0), (right, 0, 0), (size, n, size), 1.0)
    return out


@compiled
def two_way(n: int) -> Array:
    """The cell that does nothing."""
    out = np.zeros((2 * n, 2 * n), np.complex128)
    for i in range(n):
        out[i, n + i] = out[n + i, i] = 1
    return out
