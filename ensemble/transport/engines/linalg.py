"""Products and solves on parts of row-major work arrays, without allocation.

Small ones are plain loops. The others call SciPy's BLAS by symbol, which Numba can cache.

For rows ← rows matrix⁻¹, LAPACK reaches a quarter of the matrix-product rate at the Bloch kernel's
sizes, or less. That matrix is close to the identity outside its first block, so a block LU that
pivots within blocks only is nearly always stable, and consists of products. LAPACK takes over when
it is not.
"""

from functools import cache
from typing import Any, NamedTuple

import llvmlite.binding
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from ensemble._util.compiled import compiled_in_place
from ensemble.core.blocks import Array

_SMALL_PRODUCT = 64  # multiplications
_BLOCK = 16
_TINY = 4  # unknowns, up to which plain loops are fastest
_GROWTH_LIMIT = 1e3  # of a block or its inverse; an explicit inverse loses digits as its square


def _fortran(library: str, name: str, arguments: int) -> Any:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(f"ensemble_{name}", address)
    return types.ExternalFunction(f"ensemble_{name}", types.void(*[types.voidptr] * arguments))


_dgemm = _fortran("blas", "dgemm", 13)
_dgetrf, _zgetrf = _fortran("lapack", "dgetrf", 6), _fortran("lapack", "zgetrf", 6)
_dgetrs, _zgetrs = _fortran("lapack", "dgetrs", 9), _fortran("lapack", "zgetrs", 9)


@intrinsic
def _ref(_context: Any, value: Any) -> Any:
    """A pointer to a copy of a scalar on the stack, as Fortran takes it. Integers are 32 bits."""
    stored = types.int32 if isinstance(value, types.Integer) else types.float64

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        slot = cgutils.alloca_once_value(
            builder, context.cast(builder, arguments[0], value, stored)
        )
        return builder.bitcast(slot, cgutils.voidptr_t)

    return types.voidptr(types.unliteral(value)), generate


@intrinsic
def _at(_context: Any, array: Any, _row: Any, _column: Any) -> Any:
    """A pointer to array[row, column]."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, arguments[0])
        item = cgutils.get_item_pointer(context, builder, array, view, arguments[1:])
        return builder.bitcast(item, cgutils.voidptr_t)

    return types.voidptr(array, types.int64, types.int64), generate


# A matrix is (array, first row, first column).
Corner = tuple[Array, int, int]
Shape = tuple[int, int, int]  # of a product: rows, inner, columns


@compiled_in_place
def product(
    out: Corner, left: Corner, right: Corner, shape: Shape, flip: bool, sign: float, keep: float
) -> None:
    """out = keep out + sign left right, or with rightᵀ if `flip`."""
    (c, ci, cj), (a, ai, aj), (b, bi, bj) = out, left, right
    rows, inner, columns = shape
    if rows * inner * columns > _SMALL_PRODUCT:
        _dgemm(
            _ref(ord("T") if flip else ord("N")), _ref(ord("N")),
            _ref(columns), _ref(rows), _ref(inner),
            _ref(sign), _at(b, bi, bj), _ref(b.shape[1]), _at(a, ai, aj), _ref(a.shape[1]),
            _ref(keep), _at(c, ci, cj), _ref(c.shape[1]),
        )  # fmt: skip
        return
    for i in range(rows):
        for j in range(columns):
            total = 0.0
            for k in range(inner):
                total += a[ai + i, aj + k] * (b[bi + j, bj + k] if flip else b[bi + k, bj + j])
            c[ci + i, cj + j] = sign * total + (c[ci + i, cj + j] if keep else 0.0)


@compiled_in_place
def copy(out: Corner, source: Corner, rows: int, columns: int) -> None:
    (c, ci, cj), (a, ai, aj) = out, source
    for i in range(rows):
        target, values = c[ci + i, cj:], a[ai + i, aj:]
        for j in range(columns):
            target[j] = values[j]


@cache
def compile_once() -> None:
    """Numba would compile these anew for each set of constants that a caller passes."""
    corner = types.Tuple((types.float64[:, ::1], types.int64, types.int64))
    shape = types.UniTuple(types.int64, 3)
    flag = types.boolean
    number = types.float64
    for function, signature in (
        (product, (corner, corner, corner, shape, flag, number, number)),
        (copy, (corner, corner, types.int64, types.int64)),
    ):
        if hasattr(function, "compile"):  # unless NUMBA_DISABLE_JIT is set
            function.compile(signature)
            function.disable_compile()  # type: ignore[union-attr]


@compiled_in_place
def lapack_divide(rows: Array, count: int, matrix: Array, n: int, pivots: Array) -> Any:
    """As `divide_plainly`."""
    lu, lead, swaps, status = _at(matrix, 0, 0), _ref(matrix.shape[1]), _at(pivots, 0, 0), _ref(0)
    plain, size, many, stride = _ref(ord("N")), _ref(n), _ref(count), _ref(rows.shape[1])
    if matrix.itemsize == 8:
        _dgetrf(size, size, lu, lead, swaps, status)
        _dgetrs(plain, size, many, lu, lead, swaps, _at(rows, 0, 0), stride, status)
    else:
        _zgetrf(size, size, lu, lead, swaps, status)
        _zgetrs(plain, size, many, lu, lead, swaps, _at(rows, 0, 0), stride, status)
    determinant = 1 + 0 * matrix[0, 0]
    for i in range(n):
        determinant *= matrix[i, i] if pivots[0, i] == i + 1 else -matrix[i, i]
    return determinant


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
        buffers.determinant[0] = lapack_divide(rows, count, matrix, n, buffers.pivots)
    growth = 0.0
    for i in range(n):
        growth += 1 / abs(matrix[i, i])
    return growth


@compiled_in_place
def _factorize(matrix: Array, n: int, buffers: Buffers) -> float:
    """Into L U, where L has identities on its diagonal, and U's diagonal blocks are inverted."""
    lu, panel, inverses = buffers.factors, buffers.panel, buffers.inverses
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
    lu, panel, inverses = buffers.factors, buffers.panel, buffers.inverses
    for k in range(0, n, _BLOCK):
        size = min(_BLOCK, n - k)
        copy((panel, 0, 0), (rows, 0, k), count, size)
        product((panel, 0, 0), (rows, 0, 0), (lu, 0, k), (count, k, size), False, -1.0, 1.0)
        product((rows, 0, k), (panel, 0, 0), (inverses, k, 0), (count, size, size), False, 1.0, 0.0)
    for end in range((n - 1) // _BLOCK * _BLOCK, 0, -_BLOCK):
        k, shape = end - _BLOCK, (count, n - end, _BLOCK)
        product((rows, 0, k), (rows, 0, end), (lu, end, k), shape, False, -1.0, 1.0)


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
    """On rows[:count, :n], real or complex, with pivoting. Gives the matrix's determinant."""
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
