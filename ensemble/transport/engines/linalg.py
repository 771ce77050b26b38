"""Products and solves on parts of row-major work arrays, without allocation.

BLAS first copies its factors, which halves its rate for small or flat ones. So those are multiplied
here. The others call SciPy's BLAS by symbol, which Numba can cache.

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

from ensemble._util.compiled import compiled_into_caller, compiled_step
from ensemble._util.lanes import (
    LANES,
    Lanes,
    load,
    load_first,
    load_one,
    spread,
    store,
    store_first,
    times_i,
    where_greater,
)
from ensemble.core.blocks import Array

_IN_CACHE = 1 << 14  # entries of a left factor, up to which BLAS gains nothing by its copies
_ROWS = 6  # whose sums fill the vector registers
_TILE = 32
_BLOCK = 2 * LANES
_SIGNS = np.array([[-1, 1, 0]], complex)
_UNIT = np.eye(_BLOCK)
_TINY = 4  # unknowns, up to which plain loops are fastest
_GROWTH_LIMIT = 1e3  # of a block or its inverse; an explicit inverse loses digits as its square


def _fortran(library: str, name: str, arguments: int) -> Any:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(f"ensemble_{name}", address)
    return types.ExternalFunction(f"ensemble_{name}", types.void(*[types.voidptr] * arguments))


_dgemm, _zgemm = _fortran("blas", "dgemm", 13), _fortran("blas", "zgemm", 13)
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


@compiled_step
def product(
    out: Corner, left: Corner, right: Corner, shape: Shape, sign: float, keep: float
) -> None:
    """out = keep out + sign left right, where `keep` is 0 or 1."""
    (c, ci, cj), (a, ai, aj), (b, bi, bj) = out, left, right
    rows, inner, columns = shape
    if rows * inner > _IN_CACHE:
        _dgemm(
            _ref(ord("N")), _ref(ord("N")), _ref(columns), _ref(rows), _ref(inner),
            _ref(sign), _at(b, bi, bj), _ref(b.shape[1]), _at(a, ai, aj), _ref(a.shape[1]),
            _ref(keep), _at(c, ci, cj), _ref(c.shape[1]),
        )  # fmt: skip
        return
    for i in range(0, rows, _ROWS):
        for j in range(0, columns, LANES):
            width = columns - j
            factors = (a, ai + i, aj), (b, bi, bj + j), rows - i - 1, inner
            sums = _sums(*factors, LANES) if width >= LANES else _sums(*factors, width)
            for row in range(_ROWS):
                if i + row < rows:
                    old = load_first(c, ci + i + row, cj + j, width) if keep else spread(0.0)
                    store_first(c, ci + i + row, cj + j, width, old + sign * sums[row])


@compiled_into_caller
def _sums(left: Corner, right: Corner, last: int, inner: int, width: int) -> tuple[Lanes, ...]:
    """Six rows of a product. Those behind the last repeat it."""
    (a, i, aj), (b, bi, j) = left, right
    s0 = s1 = s2 = s3 = s4 = s5 = spread(0.0)
    for k in range(inner):
        row = load_first(b, bi + k, j, width)
        s0 += load_one(a, i, aj + k) * row
        s1 += load_one(a, i + min(1, last), aj + k) * row
        s2 += load_one(a, i + min(2, last), aj + k) * row
        s3 += load_one(a, i + min(3, last), aj + k) * row
        s4 += load_one(a, i + min(4, last), aj + k) * row
        s5 += load_one(a, i + min(5, last), aj + k) * row
    return s0, s1, s2, s3, s4, s5


@compiled_step
def complex_product(out: Corner, left: Corner, right: Corner, shape: Shape, keep: float) -> None:
    """out = keep out + left right. A vector holds four entries of a row."""
    (c, ci, cj), (a, ai, aj), (b, bi, bj) = out, left, right
    rows, inner, columns = shape
    if 4 * rows * inner > _IN_CACHE and min(inner, columns) > LANES:
        _zgemm(
            _ref(ord("N")), _ref(ord("N")), _ref(columns), _ref(rows), _ref(inner),
            _at(_SIGNS, 0, 1), _at(b, bi, bj), _ref(b.shape[1]), _at(a, ai, aj), _ref(a.shape[1]),
            _at(_SIGNS, 0, 1 if keep else 2), _at(c, ci, cj), _ref(c.shape[1]),
        )  # fmt: skip
        return
    for i in range(0, rows, 3):
        first, second, third = ai + i, ai + min(i + 1, rows - 1), ai + min(i + 2, rows - 1)
        for j in range(0, columns, LANES // 2):
            width = 2 * (columns - j)
            r0 = r1 = r2 = i0 = i1 = i2 = spread(0.0)
            for k in range(inner):
                row, column = load_first(b, bi + k, bj + j, width), np.uint64(aj + k)
                x, y = a[np.uint64(first), column], a[np.uint64(second), column]
                z = a[np.uint64(third), column]
                r0, r1, r2 = r0 + x.real * row, r1 + y.real * row, r2 + z.real * row
                i0, i1, i2 = i0 + x.imag * row, i1 + y.imag * row, i2 + z.imag * row
            sums = r0 + times_i(i0), r1 + times_i(i1), r2 + times_i(i2)
            for n in range(3):
                if i + n < rows:
                    old = load_first(c, ci + i + n, cj + j, width) if keep else spread(0.0)
                    store_first(c, ci + i + n, cj + j, width, old + sums[n])


@compiled_step
def subtract_product(out: Array, left: Array, right: Array) -> None:
    """Real or complex. `left` may be larger than the product needs."""
    if not len(out):
        return
    if isinstance(out[0, 0], complex):
        plain, sizes = _ref(ord("N")), (_ref(out.shape[1]), _ref(len(out)), _ref(len(right)))
        factors = _at(right, 0, 0), _ref(right.shape[1]), _at(left, 0, 0), _ref(left.shape[1])
        minus, one = _at(_SIGNS, 0, 0), _at(_SIGNS, 0, 1)
        _zgemm(plain, plain, *sizes, minus, *factors, one, _at(out, 0, 0), sizes[0])
    else:
        shape = len(out), len(right), out.shape[1]
        product((out, 0, 0), (left, 0, 0), (right, 0, 0), shape, -1.0, 1.0)


@compiled_step
def copy(out: Corner, source: Corner, rows: int, columns: int) -> None:
    (c, ci, cj), (a, ai, aj) = out, source
    for i in range(rows):
        for j in range(0, columns, LANES):
            values = load_first(a, ai + i, aj + j, columns - j)
            store_first(c, ci + i, cj + j, columns - j, values)


@compiled_step
def clear(out: Corner, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(0, columns, LANES):
            store_first(out[0], out[1] + i, out[2] + j, columns - j, spread(0.0))


@compiled_step
def transpose(out: Corner, source: Corner, rows: int, columns: int) -> None:
    """Of so many rows and columns of the source."""
    (c, ci, cj), (a, ai, aj) = out, source
    for first in range(0, rows, _TILE):  # so few rows that their cache lines stay
        for j in range(columns):
            for i in range(first, min(first + _TILE, rows)):
                c[np.uint64(ci + j), np.uint64(cj + i)] = a[np.uint64(ai + i), np.uint64(aj + j)]


@cache
def compile_once(with_complex: bool = False) -> None:
    """Numba would compile these anew for each set of constants that a caller passes."""
    corner = types.Tuple((types.float64[:, ::1], types.int64, types.int64))
    shape = types.UniTuple(types.int64, 3)
    number = types.float64
    signatures: dict[Any, tuple[Any, ...]] = {
        product: (corner, corner, corner, shape, number, number),
        clear: (corner, types.int64, types.int64),
        copy: (corner, corner, types.int64, types.int64),
        transpose: (corner, corner, types.int64, types.int64),
    }
    if with_complex:
        corner = types.Tuple((types.complex128[:, ::1], types.int64, types.int64))
        signatures[complex_product] = corner, corner, corner, shape, number
    for function, signature in signatures.items():
        if not getattr(function, "signatures", True):  # it has none with NUMBA_DISABLE_JIT
            function.compile(signature)
            function.disable_compile()


@compiled_step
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


@compiled_step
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


@compiled_step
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
        product((panel, 0, 0), (lu, end, k), (inverses, k, 0), (rest, size, size), 1.0, 0.0)
        product((lu, end, end), (panel, 0, 0), (lu, k, end), (rest, size, rest), -1.0, 1.0)
        copy((lu, end, k), (panel, 0, 0), rest, size)
    return growth


@compiled_step
def _substitute(rows: Array, count: int, n: int, buffers: Buffers) -> None:
    lu, panel, inverses = buffers.factors, buffers.panel, buffers.inverses
    for k in range(0, n, _BLOCK):
        size = min(_BLOCK, n - k)
        copy((panel, 0, 0), (rows, 0, k), count, size)
        product((panel, 0, 0), (rows, 0, 0), (lu, 0, k), (count, k, size), -1.0, 1.0)
        product((rows, 0, k), (panel, 0, 0), (inverses, k, 0), (count, size, size), 1.0, 0.0)
    for end in range((n - 1) // _BLOCK * _BLOCK, 0, -_BLOCK):
        k, shape = end - _BLOCK, (count, n - end, _BLOCK)
        product((rows, 0, k), (rows, 0, end), (lu, end, k), shape, -1.0, 1.0)


@compiled_step
def _invert(block: Array, n: int, swaps: Array, determinant: Array) -> float:
    """Gauss-Jordan in place. Each row is two vectors, of which the columns behind n are ignored."""
    growth = 0.0
    for k in range(n):
        best, size = k, 0.0
        for i in range(k, n):
            if abs(block[i, k]) > size:
                best, size = i, abs(block[i, k])
        swaps[k], pivot = best, block[best, k]
        determinant[0] *= pivot if best == k else -pivot
        growth, inverse = max(growth, size, 1 / size), 1 / pivot
        is_low, is_high = load(_UNIT, k, 0), load(_UNIT, k, LANES)
        low = where_greater(is_low, 0, spread(1.0), load_first(block, best, 0, n)) * inverse
        high = load_first(block, best, LANES, n - LANES)
        high = where_greater(is_high, 0, spread(1.0), high) * inverse
        store(block, best, 0, load(block, k, 0))
        store(block, best, LANES, load(block, k, LANES))
        for i in range(n):
            factor = load_one(block, i, k)
            store(block, i, 0, load(block, i, 0) * (1 - is_low) - factor * low)
            store(block, i, LANES, load(block, i, LANES) * (1 - is_high) - factor * high)
        store(block, k, 0, low)
        store(block, k, LANES, high)
    for k in range(n - 1, -1, -1):
        if swaps[k] != k:
            for i in range(n):
                block[i, k], block[i, swaps[k]] = block[i, swaps[k]], block[i, k]
    return growth


@compiled_step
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


@compiled_into_caller
def divide_in_lanes(stack: Array, n: int, rows: int, determinant: Lanes) -> Lanes:
    """`stack` has lanes. Its first n rows are the matrix, and the others up to `rows` are divided.

    Gives `determinant` times the matrix's. Each lane has its own pivots.
    """
    for k in range(n):
        for j in range(k + 1, n):
            other, own = abs(load(stack, k, j)), abs(load(stack, k, k))
            determinant *= where_greater(other, own, -1.0, 1.0)
            for i in range(k, rows):
                a, b = load(stack, i, k), load(stack, i, j)
                store(stack, i, k, where_greater(other, own, b, a))
                store(stack, i, j, where_greater(other, own, a, b))
        determinant *= load(stack, k, k)
        inverse = 1.0 / load(stack, k, k)
        for i in range(k + 1, rows):
            scaled = load(stack, i, k) * inverse
            store(stack, i, k, scaled)
            for j in range(k + 1, n):
                store(stack, i, j, load(stack, i, j) - scaled * load(stack, k, j))
    for i in range(n, rows):
        for k in range(n - 1, 0, -1):
            for j in range(k):
                store(stack, i, j, load(stack, i, j) - load(stack, i, k) * load(stack, k, j))
    return determinant
