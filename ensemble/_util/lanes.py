"""Eight numbers as one value of compiled code, so that each operation is a vector instruction.

Such a value is real or complex, and takes + - * / and abs, also with a plain number. Every lane
goes through the same instructions, so its result does not depend on its place or on the others.

In an array of two axes, the lanes are eight entries of a row. With three axes they are the last
one. With four they are complex, and the third axis holds the real and the imaginary part.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
Lanes = Any

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FUSE = ["contract"]


class _LanesType(types.Type):
    def __init__(self, parts: int) -> None:
        self.parts = parts
        super().__init__(f"Lanes{parts}")


_REAL, _COMPLEX = _LanesType(1), _LanesType(2)


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, ir.ArrayType(_VECTOR, kind.parts))


def _spread(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    first = builder.insert_element(empty, value, cgutils.int32_t(0))
    return builder.shuffle_vector(
        first, empty, ir.Constant(ir.VectorType(cgutils.int32_t, LANES), None)
    )


def _parts(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    if isinstance(kind, _LanesType):
        return cgutils.unpack_tuple(builder, value, kind.parts)
    return [_spread(builder, context.cast(builder, value, kind, types.float64))]


def _llvm(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _widest(*kinds: Any) -> _LanesType:
    return _COMPLEX if _COMPLEX in kinds else _REAL


def _generator(formula: Callable[..., list[Any]]) -> Callable[..., Any]:
    """`formula` takes the builder and each argument's parts, and gives the result's parts."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = (_parts(context, builder, *x) for x in zip(signature.args, arguments, strict=True))
        return cgutils.pack_array(builder, formula(builder, *parts))

    return generate


def _add(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    both = [builder.fadd(x, y, flags=_FUSE) for x, y in zip(a, b, strict=False)]
    return both + a[len(b) :] + b[len(a) :]


def _subtract(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    return _add(builder, a, [builder.fneg(x) for x in b])


def _multiply(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    terms = [builder.fmul(x, y, flags=_FUSE) for x in a for y in b]
    if len(terms) < 4:
        return terms
    return _add(builder, terms[:2], [builder.fneg(terms[3]), terms[2]])


def _divide(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    if len(b) == 1:
        return [builder.fdiv(x, b[0]) for x in a]
    conjugate = [b[0], builder.fneg(b[1])]
    scale = builder.fdiv(ir.Constant(_VECTOR, 1.0), _multiply(builder, b, conjugate)[0])
    return _multiply(builder, _multiply(builder, a, conjugate), [scale])


def _size(builder: Any, a: list[Any]) -> list[Any]:
    """Of a complex value, |Re| + |Im|."""
    sizes = [_llvm(builder, f"llvm.fabs.v{LANES}f64", _VECTOR, x) for x in a]
    return [builder.fadd(*sizes)] if len(a) == 2 else sizes


def _define(operation: Any, formula: Callable[..., list[Any]]) -> None:
    def typer(a: Any, b: Any) -> Any:
        has_lanes = isinstance(a, _LanesType) or isinstance(b, _LanesType)
        return _widest(a, b) if has_lanes else None

    type_callable(operation)(lambda _: typer)
    for other in (_LanesType, types.Number, types.Boolean):
        for kinds in {(_LanesType, other), (other, _LanesType)}:
            lower_builtin(operation, *kinds)(_generator(formula))


for _name, _formula in {
    "add": _add,
    "sub": _subtract,
    "mul": _multiply,
    "truediv": _divide,
}.items():
    _define(getattr(operator, _name), _formula)
    _define(getattr(operator, f"i{_name}"), _formula)
type_callable(abs)(lambda _: lambda a: _REAL if isinstance(a, _LanesType) else None)
lower_builtin(abs, _LanesType)(_generator(_size))


@intrinsic
def spread(_context: Any, number: Any) -> Any:
    """The same in every lane."""
    return _REAL(number), _generator(lambda _, parts: parts)


@intrinsic
def as_complex(_context: Any, real: Any, imaginary: Any) -> Any:
    return _COMPLEX(real, imaginary), _generator(lambda _, a, b: a + b)


@intrinsic
def squared_size(_context: Any, value: Any) -> Any:
    def formula(builder: Any, z: list[Any]) -> list[Any]:
        return _multiply(builder, z, [z[0], builder.fneg(z[1])])[:1]

    return _REAL(value), _generator(formula)


@intrinsic
def floor(_context: Any, value: Any) -> Any:
    name = f"llvm.floor.v{LANES}f64"
    return _REAL(value), _generator(lambda builder, a: [_llvm(builder, name, _VECTOR, *a)])


@intrinsic
def where_greater(_context: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """In each lane: `then` if a > b, and else `otherwise`, as with a NaN."""

    def formula(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> list[Any]:
        mask = builder.fcmp_ordered(">", *a, *b)
        return [builder.select(mask, x, y) for x, y in zip(then, otherwise, strict=True)]

    return _widest(then)(a, b, then, otherwise), _generator(formula)


@intrinsic
def larger(_context: Any, a: Any, b: Any) -> Any:
    """A NaN counts in `b` only."""

    def formula(builder: Any, a: Any, b: Any) -> list[Any]:
        return [builder.select(builder.fcmp_ordered(">", *a, *b), *a, *b)]

    return _REAL(a, b), _generator(formula)


def _shuffled(builder: Any, value: Any, partner: int) -> Any:
    """Lane i gets lane i XOR partner."""
    order = ir.Constant(ir.VectorType(cgutils.int32_t, LANES), [i ^ partner for i in range(LANES)])
    return builder.shuffle_vector(value, value, order)


@intrinsic
def times_i(_context: Any, value: Any) -> Any:
    """For four complex numbers, as they lie in an array."""

    def formula(builder: Any, a: list[Any]) -> list[Any]:
        signs = ir.Constant(_VECTOR, [-1.0, 1.0] * (LANES // 2))
        return [builder.fmul(signs, _shuffled(builder, a[0], 1))]

    return _REAL(value), _generator(formula)


@intrinsic
def sum_of(_context: Any, value: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        total = builder.extract_value(arguments[0], 0)
        for partner in (4, 2, 1):
            total = builder.fadd(total, _shuffled(builder, total, partner))
        return builder.extract_element(total, cgutils.int32_t(0))

    return types.float64(value), generate


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Of each part of array[row, column]. Neither may be negative."""
    kind, (array, row, column, *_) = signature.args[0], arguments
    assert kind.layout == "C"
    view = context.make_array(kind)(context, builder, array)
    place = builder.add(builder.mul(row, builder.extract_value(view.shape, 1)), column)
    parts, step = max(1, kind.ndim - 2), LANES if kind.ndim > 2 else 1
    first = builder.gep(view.data, [builder.mul(place, row.type(parts * step))])
    first = builder.bitcast(first, _VECTOR.as_pointer())
    return [builder.gep(first, [row.type(part)]) for part in range(parts)]


@intrinsic
def load(_context: Any, array: Any, _row: Any, _column: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = _addresses(context, builder, signature, arguments)
        return cgutils.pack_array(builder, [builder.load(place, align=8) for place in places])

    return (_COMPLEX if array.ndim == 4 else _REAL)(array, types.int64, types.int64), generate


@intrinsic
def store(_context: Any, array: Any, _row: Any, _column: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        parts = _parts(context, builder, value, arguments[3])
        places = _addresses(context, builder, signature, arguments)
        for part, place in zip(parts, places, strict=True):
            builder.store(part, place, align=8)

    return types.void(array, types.int64, types.int64, value), generate


@intrinsic
def load_one(_context: Any, array: Any, _row: Any, _column: Any) -> Any:
    """One entry of a matrix, in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (place,) = _addresses(context, builder, signature, arguments)
        entry = builder.load(builder.bitcast(place, ir.DoubleType().as_pointer()))
        return cgutils.pack_array(builder, [_spread(builder, entry)])

    return _REAL(array, types.int64, types.int64), generate


def _first(builder: Any, count: Any) -> Any:
    numbers = ir.Constant(ir.VectorType(count.type, LANES), list(range(LANES)))
    return builder.icmp_signed("<", numbers, _spread(builder, count))


@intrinsic
def only_first(_context: Any, _value: Any, _count: Any) -> Any:
    """So many lanes. The others become 0."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        mask, values = _first(builder, arguments[1]), builder.extract_value(arguments[0], 0)
        return cgutils.pack_array(
            builder, [builder.select(mask, values, ir.Constant(_VECTOR, 0.0))]
        )

    return _REAL(_REAL, types.int64), generate


@intrinsic
def load_first(_context: Any, array: Any, _row: Any, _column: Any, _count: Any) -> Any:
    """So many entries of a row. The other lanes are 0, and their memory is not touched."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (place,) = _addresses(context, builder, signature, arguments)
        mask, zeros = _first(builder, arguments[3]), ir.Constant(_VECTOR, None)
        name = f"llvm.masked.load.v{LANES}f64.p0"
        values = _llvm(builder, name, _VECTOR, place, cgutils.int32_t(8), mask, zeros)
        return cgutils.pack_array(builder, [values])

    return _REAL(array, *[types.int64] * 3), generate


@intrinsic
def store_first(
    _context: Any, array: Any, _row: Any, _column: Any, _count: Any, _value: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        (place,) = _addresses(context, builder, signature, arguments)
        count, values = arguments[3], builder.extract_value(arguments[4], 0)
        with builder.if_else(builder.icmp_signed("<", count, count.type(LANES))) as (some, every):
            with some:  # which is slow on AMD's processors
                name, mask = f"llvm.masked.store.v{LANES}f64.p0", _first(builder, count)
                _llvm(builder, name, ir.VoidType(), values, place, cgutils.int32_t(8), mask)
            with every:
                builder.store(values, place, align=8)

    return types.void(array, *[types.int64] * 3, _REAL), generate
