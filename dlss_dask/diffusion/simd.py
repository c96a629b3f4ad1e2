"""Vector operations that numba does not find by itself.

They use LLVM's portable vector types, so they compile on any processor. No bounds are checked:
arrays must be C-contiguous float32, with `LANES` values readable from each offset.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

intrinsic: Callable[..., Callable[..., Any]] = extending.intrinsic

LANES = 16
ROWS = 4
"""Of a patch of distances. Its sums then fill half of AVX2's registers, and its mask an int64."""
_CHAINS = 4  # independent sums, which hide the time that an addition takes
WIDE = _CHAINS * LANES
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


def _scalars(context: Any, builder: Any, kind: Any, array: Any) -> Callable[[Any], Any]:
    """Gives the value at an offset in every lane."""
    data = context.make_array(kind)(context, builder, array).data
    return lambda offset: _broadcast(builder, builder.load(builder.gep(data, [offset])))


def _sums(builder: Any, count: int) -> list[Any]:
    return [cgutils.alloca_once_value(builder, ir.Constant(_VECTOR, None)) for _ in range(count)]


def _add_product(builder: Any, total: Any, left: Any, right: Any) -> None:
    """In one instruction, where the processor has it."""
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f32")
    builder.store(builder.call(fused, [left, right, builder.load(total)]), total)


def _in_turns(
    builder: Any, start: Any, stop: Any, chains: list[Any], add: Callable[[Any, Any], None]
) -> None:
    """Call `add(chain, place)` for each place, with the chains taking turns."""
    index = start.type
    rest = builder.sub(stop, builder.urem(builder.sub(stop, start), index(len(chains))))
    with cgutils.for_range_slice(builder, start, rest, index(len(chains))) as (place, _):
        for turn, chain in enumerate(chains):
            add(chain, builder.add(place, index(turn)))
    with cgutils.for_range(builder, stop, start=rest) as loop:
        add(chains[0], loop.index)


def _is_wide(context: Any) -> bool:
    """Whether a vector is one register, so that twice as many sums are needed to keep busy."""
    return "+avx512f" in context.codegen().magic_tuple()[2]


@intrinsic
def patch_within(_: Any, panels: Any, row: Any, column: Any, limits: Any, out: Any) -> Any:
    """Set `out` to the squared distances from `ROWS` points to `LANES` points, row by row.

    `panels` is (point // LANES, axis, point % LANES), and its last axis holds squared norms. The
    points start at `row` and `column`, which are multiples of their counts. Returns two bit masks
    of `out`: what is within the row's limit, and what is within the column's.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        index, wide = args[1].type, ir.IntType(64)
        depth = builder.extract_value(
            context.make_array(panels)(context, builder, args[0]).shape, 1
        )
        lane = builder.and_(args[1], index(LANES - 1))
        rows_at = builder.add(builder.mul(builder.sub(args[1], lane), depth), lane)
        columns_at, last = builder.mul(args[2], depth), builder.sub(depth, index(1))
        value, limit = (
            _scalars(context, builder, panels, args[0]),
            _scalars(context, builder, limits, args[3]),
        )

        def along(axis: Any) -> tuple[list[Any], Any]:
            step = builder.mul(axis, index(LANES))
            first = builder.add(rows_at, step)
            columns = _load(context, builder, panels, args[0], builder.add(columns_at, step))
            return [value(builder.add(first, index(line))) for line in range(ROWS)], columns

        def add(totals: list[Any], axis: Any) -> None:
            rows, columns = along(axis)
            for total, own in zip(totals, rows, strict=True):
                _add_product(builder, total, own, columns)

        chains = [_sums(builder, ROWS) for _ in range(2 if _is_wide(context) else 1)]
        _in_turns(builder, index(0), last, chains, add)

        norms, column_norms = along(last)
        column_limits = _load(context, builder, limits, args[3], args[2])
        masks, zero = [wide(0), wide(0)], ir.Constant(_VECTOR, None)
        for line in range(ROWS):
            dot = reduce(builder.fadd, [builder.load(totals[line]) for totals in chains])
            squared = builder.fsub(builder.fadd(norms[line], column_norms), builder.fadd(dot, dot))
            squared = builder.select(builder.fcmp_ordered("<", squared, zero), zero, squared)
            builder.store(squared, _address(context, builder, out, args[4], index(line * LANES)), 4)
            for side, most in enumerate([limit(builder.add(args[1], index(line))), column_limits]):
                bits = builder.bitcast(builder.fcmp_ordered("<=", squared, most), ir.IntType(LANES))
                bits = builder.shl(builder.zext(bits, wide), wide(line * LANES))
                masks[side] = builder.or_(masks[side], bits)
        return context.make_tuple(builder, signature.return_type, masks)

    return types.UniTuple(types.int64, 2)(panels, types.intp, types.intp, limits, out), build


@intrinsic
def lowest_bit(_: Any, mask: Any) -> Any:
    """The position of the lowest set bit of a non-zero int64."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.int64), build


@intrinsic
def weighted_row_sum(
    _: Any, weights: Any, rows: Any, start: Any, stop: Any, block: Any, out: Any
) -> Any:
    """Set `out` to the sum of `weights[e] * block[rows[e]]` over `e` in `range(start, stop)`.

    `block` has `LANES` columns and `rows` is int32.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        weight = _scalars(context, builder, weights, args[0])
        row_data = context.make_array(rows)(context, builder, args[1]).data
        index, totals = args[2].type, _sums(builder, _CHAINS)

        def add(total: Any, edge: Any) -> None:
            row = builder.sext(builder.load(builder.gep(row_data, [edge])), index)
            vector = _load(context, builder, block, args[4], builder.mul(row, index(LANES)))
            _add_product(builder, total, weight(edge), vector)

        _in_turns(builder, args[2], args[3], totals, add)
        whole = reduce(builder.fadd, map(builder.load, totals))
        builder.store(whole, _address(context, builder, out, args[5], index(0)), 4)
        return context.get_dummy_value()

    return types.none(weights, rows, types.intp, types.intp, block, out), build


@intrinsic
def combine_rows(_: Any, weights: Any, row: Any, panel: Any, out: Any, start: Any) -> Any:
    """Set `WIDE` values of the flat `out` to `weights[row] @ panel`, whose rows are so long."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shape, index = context.make_array(weights)(context, builder, args[0]).shape, args[1].type
        depth, totals = builder.extract_value(shape, 1), _sums(builder, WIDE // LANES)
        weight, first = _scalars(context, builder, weights, args[0]), builder.mul(args[1], depth)
        for total in totals:
            builder.store(ir.Constant(_VECTOR, None), total)
        with cgutils.for_range(builder, depth) as loop:
            own, at = weight(builder.add(first, loop.index)), builder.mul(loop.index, index(WIDE))
            for part, total in enumerate(totals):
                offset = builder.add(at, index(part * LANES))
                _add_product(builder, total, own, _load(context, builder, panel, args[2], offset))
        for part, total in enumerate(totals):
            offset = builder.add(args[4], index(part * LANES))
            builder.store(builder.load(total), _address(context, builder, out, args[3], offset), 4)
        return context.get_dummy_value()

    return types.none(weights, types.intp, panel, out, types.intp), build


def aligned(*shape: int) -> np.ndarray:
    """An empty float32 array in which every `LANES` values are one cache line."""
    size = math.prod(shape)
    spare = np.empty(size + LANES, np.float32)
    start = -spare.ctypes.data // spare.itemsize % LANES
    return spare[start : start + size].reshape(shape)
