"""rows ← rows matrix⁻¹ for the small and middling matrices of the kernel.

LAPACK reaches a quarter of the matrix-product rate at these sizes, or less. The kernel's matrix is
close to the identity outside its first block, so a block LU that pivots within blocks only is
nearly always stable, and consists of products. LAPACK takes over when it is not.
"""

from typing import Any, NamedTuple

import numpy as np

from ensemble._util.compiled import compiled_in_place
from ensemble.core.blocks import Array
from ensemble.transport.bloch.blas import copy, lapack_divide, product

_BLOCK = 16
_TINY = 4  # unknowns, up to which plain loops are fastest
_GROWTH_LIMIT = 1e3  # of a block or its inverse; an explicit inverse loses digits as its square


class Buffers(NamedTuple):
    factors: Array
    panel: Array
    inverses: Array  # of the diagonal blocks, one below the other
    pivots: Array
    determinant: Array  # one number: that of the last matrix


def buffers_for(rows: int, unknowns: int) -> Buffers:
    return Buffers(
        np.zeros((unknowns, unknowns)),
        np.zeros((rows, _BLOCK)),
        np.zeros((unknowns + _BLOCK, _BLOCK)),
        np.zeros((1, unknowns), np.int32),
        np.zeros(1),
    )


@compiled_in_place
def divide(rows: Array, count: int, matrix: Array, n: int, buffers: Buffers) -> float:
    """On rows[:count, :n]; the matrix may be overwritten. Gives about the size of its inverse."""
    if n <= _TINY:
        buffers.determinant[0] = divide_plainly(rows, count, matrix, n)
    else:
        growth = _factorize(matrix, n, buffers)
        if growth < _GROWTH_LIMIT:
            _substitute(rows, count, n, buffers)
            return growth
        lapack_divide(rows, count, matrix, n, buffers.pivots)
        buffers.determinant[0] = 1.0
        for i in range(n):
            buffers.determinant[0] *= (
                matrix[i, i] if buffers.pivots[0, i] == i + 1 else -matrix[i, i]
            )
    growth = 0.0
    for i in range(n):
        growth += 1 / abs(matrix[i, i])
    return growth


@compiled_in_place
def _factorize(matrix: Array, n: int, buffers: Buffers) -> float:
    """Into L U, where L has identities on its diagonal, and U's diagonal blocks are inverted."""
    lu = buffers.factors
    panel = buffers.panel
    inverses = buffers.inverses
    growth, buffers.determinant[0] = 0.0, 1.0
    copy((lu, 0, 0), (matrix, 0, 0), n, n)
    for k in range(0, n, _BLOCK):
        size = min(_BLOCK, n - k)
        end, rest = k + size, n - k - size
        copy((inverses, k, 0), (lu, k, k), size, size)
        growth += _invert(inverses[k:], size, buffers.pivots[0], buffers.determinant)
        product((panel, 0, 0), (lu, end, k), (inverses, k, 0), (rest, size, size), False, 1.0, 0.0)
        product((lu, end, end), (panel, 0, 0), (lu, k, end), (rest, size, rest), False, -1.0, 1.0)
        copy((lu, end, k), (panel, 0, 0), rest, size)
    return growth


@compiled_in_place
def _substitute(rows: Array, count: int, n: int, buffers: Buffers) -> None:
    lu, panel = buffers.factors, buffers.panel
    for k in range(0, n, _BLOCK):
        size = min(_BLOCK, n - k)
        copy((panel, 0, 0), (rows, 0, k), count, size)
        product((panel, 0, 0), (rows, 0, 0), (lu, 0, k), (count, k, size), False, -1.0, 1.0)
        product(
            (rows, 0, k),
            (panel, 0, 0),
            (buffers.inverses, k, 0),
            (count, size, size),
            False,
            1.0,
            0.0,
        )
    for end in range((n - 1) // _BLOCK * _BLOCK, 0, -_BLOCK):
        k = end - _BLOCK
        product(
            (rows, 0, k), (rows, 0, end), (lu, end, k), (count, n - end, _BLOCK), False, -1.0, 1.0
        )


@compiled_in_place
def _invert(block: Array, n: int, swaps: Array, determinant: Array) -> float:
    """Gauss-Jordan in place. Rows have a fixed width, so their loops become vector instructions."""
    growth = 0.0
    for i in range(n):
        for j in range(n, _BLOCK):
            block[i, j] = 0.0
    for k in range(n):
        swaps[k] = k
        for i in range(k + 1, n):
            if abs(block[i, k]) > abs(block[swaps[k], k]):
                swaps[k] = i
        if swaps[k] != k:
            for j in range(_BLOCK):
                block[k, j], block[swaps[k], j] = block[swaps[k], j], block[k, j]
        inverse = 1.0 / block[k, k]
        determinant[0] *= block[k, k] if swaps[k] == k else -block[k, k]
        growth = max(growth, abs(inverse), abs(block[k, k]))
        block[k, k] = 1.0
        for j in range(_BLOCK):
            block[k, j] *= inverse
        for i in range(n):
            if i != k:
                _eliminate(block[i], block[k], k)
    for k in range(n - 1, -1, -1):
        if swaps[k] != k:
            for i in range(n):
                block[i, k], block[i, swaps[k]] = block[i, swaps[k]], block[i, k]
    return growth


@compiled_in_place
def _eliminate(row: Array, pivot_row: Array, column: int) -> None:
    factor = row[column]
    for j in range(len(row)):
        row[j] -= factor * pivot_row[j]
    row[column] = -factor * pivot_row[column]


@compiled_in_place
def divide_plainly(rows: Array, count: int, matrix: Array, n: int) -> Any:
    """Gaussian elimination on columns, with pivoting. Real or complex. Gives the determinant."""
    determinant = 1 + 0 * matrix[0, 0]
    for k in range(n):
        best, size = k, 0.0
        for j in range(k, n):
            if abs(matrix[k, j].real) + abs(matrix[k, j].imag) > size:
                best = j
                size = abs(matrix[k, j].real) + abs(matrix[k, j].imag)
        if best != k:
            for i in range(k, n):
                matrix[i, k], matrix[i, best] = matrix[i, best], matrix[i, k]
            for i in range(count):
                rows[i, k], rows[i, best] = rows[i, best], rows[i, k]
        pivot = matrix[k, k]
        determinant *= pivot if best == k else -pivot
        inverse = pivot.conjugate() * (1.0 / (pivot.real**2 + pivot.imag**2))
        for i in range(k + 1, n):
            matrix[i, k] *= inverse
            for j in range(k + 1, n):
                matrix[i, j] -= matrix[i, k] * matrix[k, j]
        for i in range(count):
            rows[i, k] *= inverse
            for j in range(k + 1, n):
                rows[i, j] -= rows[i, k] * matrix[k, j]
    for i in range(count):
        for k in range(n - 1, 0, -1):
            for j in range(k):
                rows[i, j] -= rows[i, k] * matrix[k, j]
    return determinant
