"""The innermost loop, as vector instructions. The compiler's own is slow for short rows."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 4  # doubles in a vector. Rows need that many spare columns.


@intrinsic
def add_rows(
    _context: Any, waves: Any, _target: Any, _span: Any, _rows: Any, _factors: Any, _keep: Any
) -> Any:
    """waves[target] = keep × itself + Σ factors[k] waves[rows[k]], for three k, over the span.

    It may write into the spare columns behind the span. Gives the squared norm within it.
    """
    three, is_complex = types.UniTuple(types.int64, 3), isinstance(waves.dtype, types.Complex)
    span, factors = types.UniTuple(types.int64, 2), types.UniTuple(waves.dtype, 3)
    signature = types.float64(waves, types.int64, span, three, factors, types.boolean)

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        array, target, (low, high), rows, factors, keep = (
            cgutils.unpack_tuple(builder, x) if i in (2, 3, 4) else x
            for i, x in enumerate(arguments)
        )
        view, index = context.make_array(waves)(context, builder, array), low.type
        vector, flags = ir.VectorType(ir.DoubleType(), LANES), ["contract"]

        def lanes(kind: Any, values: Any) -> Any:
            return ir.Constant(ir.VectorType(kind, LANES), list(values))

        def spread(value: Any, order: Any = (0,) * LANES) -> Any:
            if not isinstance(value.type, ir.VectorType):
                value = builder.insert_element(lanes(value.type, [0] * LANES), value, index(0))
            return builder.shuffle_vector(value, value, lanes(ir.IntType(32), order))

        def start_of(row: Any) -> Any:
            item = cgutils.get_item_pointer(context, builder, waves, view, [row, low])
            return builder.bitcast(item, vector.as_pointer())

        terms = []  # (row, factor, whether real and imaginary parts are swapped first)
        for row, factor in zip(map(start_of, rows), factors, strict=True):
            parts = cgutils.unpack_tuple(builder, factor, 2) if is_complex else [factor]
            terms.append((row, spread(parts[0]), False))
            if is_complex:
                signs = lanes(ir.DoubleType(), [-1, 1] * (LANES // 2))
                terms.append((row, builder.fmul(spread(parts[1]), signs), True))
        out, zero = start_of(target), lanes(ir.DoubleType(), [0] * LANES)
        count = builder.mul(builder.sub(high, low), index(1 + is_complex))
        squares = cgutils.alloca_once_value(builder, zero)
        with cgutils.for_range_slice(builder, index(0), count, index(LANES)) as (first, step):
            place = builder.gep(out, [step])
            total = builder.select(keep, builder.load(place, align=8), zero)
            for row, factor, is_swapped in terms:
                values = builder.load(builder.gep(row, [step]), align=8)
                values = spread(values, [i ^ 1 for i in range(LANES)]) if is_swapped else values
                total = builder.fadd(total, builder.fmul(factor, values, flags=flags), flags=flags)
            left = spread(builder.sub(count, first))
            inside = builder.icmp_signed("<", lanes(index, range(LANES)), left)
            builder.store(total := builder.select(inside, total, zero), place, align=8)
            square = builder.fmul(total, total, flags=flags)
            builder.store(builder.fadd(builder.load(squares), square, flags=flags), squares)
        parts = [builder.extract_element(builder.load(squares), index(i)) for i in range(LANES)]
        return builder.fadd(builder.fadd(*parts[:2]), builder.fadd(*parts[2:]))

    return signature, generate
