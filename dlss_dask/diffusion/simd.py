"""Vector operations that numba does not find by itself.

They use LLVM's portable vector types, so they compile on any processor. No bounds are checked:
arrays must be C-contiguous float32, with `LANES` values readable from each offset.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

intrinsic: Callable[..., Callable[..., Any]] = extending.intrinsic

LANES = 16
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


def _load(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    return builder.load(_address(context, builder, kind, array, offset), align=4)


def _broadcast(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(
        first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    )


@intrinsic
def lanes_at_most(_: Any, values: Any, at: Any, limits: Any, limits_at: Any) -> Any:
    """A bit mask of the lanes where `values` is at most `limits`, an array or one float32."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left = _load(context, builder, values, args[0], args[1])
        if isinstance(limits, types.Array):
            right = _load(context, builder, limits, args[2], args[3])
        else:
            right = _broadcast(builder, args[2])
        bits = builder.bitcast(builder.fcmp_ordered("<=", left, right), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.uint64(values, types.intp, limits, types.intp), build


@intrinsic
def lowest_bit(_: Any, mask: Any) -> Any:
    """The position of the lowest set bit of a non-zero uint64."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.uint64), build


@intrinsic
def weighted_row_sum(_: Any, weights: Any, rows: Any, span: Any, block: Any, out: Any) -> Any:
    """Set `out` to the sum of `weights[e] * block[rows[e]]` over `e` in `range(*span)`.

    `block` has `LANES` columns and `rows` is int32.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        weight_data = context.make_array(weights)(context, builder, args[0]).data
        row_data = context.make_array(rows)(context, builder, args[1]).data
        start, stop = cgutils.unpack_tuple(builder, args[2])
        index = start.type
        total = cgutils.alloca_once_value(builder, ir.Constant(_VECTOR, None))
        with cgutils.for_range(builder, stop, start=start) as loop:
            row = builder.sext(builder.load(builder.gep(row_data, [loop.index])), index)
            weight = _broadcast(builder, builder.load(builder.gep(weight_data, [loop.index])))
            vector = _load(context, builder, block, args[3], builder.mul(row, index(LANES)))
            builder.store(builder.fadd(builder.load(total), builder.fmul(weight, vector)), total)
        builder.store(builder.load(total), _address(context, builder, out, args[4], index(0)), 4)
        return context.get_dummy_value()

    return types.none(weights, rows, types.UniTuple(types.intp, 2), block, out), build
