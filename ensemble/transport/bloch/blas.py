"""Products and solves on parts of row-major work arrays, without allocation.

Small ones are plain loops. The others call SciPy's BLAS by symbol, which Numba can cache.
"""

from functools import cache
from typing import Any

import llvmlite.binding
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from ensemble._util.compiled import compiled_in_place
from ensemble.core.blocks import Array

_SMALL_PRODUCT = 64  # multiplications


def _fortran(library: str, name: str, arguments: int) -> Any:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(f"ensemble_{name}", address)
    return types.ExternalFunction(f"ensemble_{name}", types.void(*[types.voidptr] * arguments))


_dgemm = _fortran("blas", "dgemm", 13)
_dgetrf = _fortran("lapack", "dgetrf", 6)
_dgetrs = _fortran("lapack", "dgetrs", 9)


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


@compiled_in_place
def lapack_divide(rows: Array, count: int, matrix: Array, n: int, pivots: Array) -> None:
    """rows[:count, :n] ← rows matrix⁻¹. The matrix is overwritten by its LU factors."""
    lead, status = _ref(matrix.shape[1]), _ref(0)
    _dgetrf(_ref(n), _ref(n), _at(matrix, 0, 0), lead, _at(pivots, 0, 0), status)
    _dgetrs(
        _ref(ord("N")), _ref(n), _ref(count), _at(matrix, 0, 0), lead, _at(pivots, 0, 0),
        _at(rows, 0, 0), _ref(rows.shape[1]), status,
    )  # fmt: skip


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
