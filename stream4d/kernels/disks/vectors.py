"""The vector operations of the disk kernels, on `Lanes` of eight float32 values.

Eight, because a disk's rows are short and its fit keeps 28 running sums in registers.
"""

import math
from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.extending import intrinsic

from stream4d.kernels.lanes import (
    FUSED,
    Lanes,
    emit_address,
    emit_call,
    emit_load,
    emit_prefetch,
    emit_spread,
)

RUN = 8
"""Pixels in a vector."""
STRIP = 32
"""Pixels that `sum_strip` takes from each row."""
PIXEL_TYPES = tuple(np.dtype(code) for code in ("u1", "u2", "u4", "f4", "f8"))
"""What frames may hold. Choosing at run time lets one compilation serve every camera."""

_FLOATS = Lanes(types.float32, RUN)
_INT, _FLOAT = ir.IntType(32), ir.FloatType()
_ZEROS = ir.VectorType(_FLOAT, RUN)(None)
# Three rounds of pairwise sums turn eight vectors into one that holds their totals.
_PAIRINGS = (
    ((0, 2, 8, 10, 4, 6, 12, 14), (1, 3, 9, 11, 5, 7, 13, 15)),
    ((0, 2, 8, 10, 4, 6, 12, 14), (1, 3, 9, 11, 5, 7, 13, 15)),
    ((0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15)),
)
_LOOK_AHEAD = 6144  # Bytes. The processor does not foresee reads that hop from row to row.


def _add_shuffled(builder: Any, first: Any, second: Any, orders: Any) -> Any:
    """The sum of two selections from the lanes of two vectors."""
    masks = (ir.VectorType(_INT, RUN)(list(order)) for order in orders)
    return builder.fadd(*(builder.shuffle_vector(first, second, mask) for mask in masks))


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The values from `index` on."""
    return _FLOATS(array, types.intp), emit_load


@intrinsic
def splat(typing: Any, number: Any) -> Any:
    """The same number in every lane."""
    return _FLOATS(number), emit_spread


@intrinsic
def root(typing: Any, values: Any) -> Any:
    """Square roots."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit_call(builder, f"llvm.sqrt.v{RUN}f32", _ZEROS.type, arguments[0])

    return _FLOATS(_FLOATS), emit


@intrinsic
def pair_sums(typing: Any, first: Any, second: Any) -> Any:
    """The sums of neighbouring values along two vectors laid end to end."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        orders = range(0, 2 * RUN, 2), range(1, 2 * RUN, 2)
        return _add_shuffled(builder, arguments[0], arguments[1], orders)

    return _FLOATS(_FLOATS, _FLOATS), emit


@intrinsic
def zero_where_positive(typing: Any, values: Any, signs: Any) -> Any:
    """The values, but zero in the lanes where `signs` is above zero."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", arguments[1], _ZEROS), _ZEROS, arguments[0])

    return _FLOATS(_FLOATS, _FLOATS), emit


def _each_pixel_type(builder: Any, kind: Any, count: int) -> Iterator[Lanes]:
    """Yields lanes of each pixel type, with the builder in the branch that `kind` takes for it."""
    done = builder.append_basic_block()
    cases = [builder.append_basic_block() for _ in PIXEL_TYPES]
    switch = builder.switch(kind, cases[0])
    for number, (case, dtype) in enumerate(zip(cases, PIXEL_TYPES, strict=True)):
        switch.add_case(number, case)
        builder.position_at_end(case)
        yield Lanes(from_dtype(dtype), count)
        builder.branch(done)
    builder.position_at_end(done)


def _convert(builder: Any, values: Any, element: Any) -> Any:
    """Unsigned integers or floats, as 32-bit integers or floats."""
    target = ir.VectorType(element, values.type.count)
    if values.type == target:
        return values
    if not isinstance(values.type.element, ir.IntType):
        return builder.fptrunc(values, target)
    return builder.zext(values, target) if element == _INT else builder.uitofp(values, target)


@intrinsic
def load_pixels(typing: Any, raw: Any, index: Any, kind: Any) -> Any:
    """Read from the bytes of an array of type `PIXEL_TYPES[kind]`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = cgutils.alloca_once(builder, _ZEROS.type)
        for lanes in _each_pixel_type(builder, arguments[2], RUN):
            address = emit_address(context, builder, signature, arguments, lanes)
            builder.store(_convert(builder, builder.load(address, align=1), _FLOAT), result)
        return builder.load(result)

    return _FLOATS(raw, types.intp, types.intp), emit


@intrinsic
def sum_strip(typing: Any, raw: Any, index: Any, kind: Any, stride: Any, count: Any) -> Any:
    """The sum of `count` rows of `STRIP` pixels, `stride` apart. See `load_pixels`."""
    sums = Lanes(types.float32, STRIP)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = cgutils.alloca_once(builder, context.get_value_type(sums))
        for lanes in _each_pixel_type(builder, arguments[2], STRIP):
            wide = ir.VectorType(_INT if lanes.dtype.bitwidth < 32 else _FLOAT, STRIP)
            add = builder.add if wide.element == _INT else builder.fadd
            total = cgutils.alloca_once_value(builder, wide(None))
            with cgutils.for_range(builder, arguments[4]) as loop:
                start = builder.add(arguments[1], builder.mul(loop.index, arguments[3]))
                address = emit_address(context, builder, signature, (arguments[0], start), lanes)
                first_byte = builder.bitcast(address, cgutils.voidptr_t)
                for byte in range(0, STRIP * lanes.dtype.bitwidth // 8, 64):
                    emit_prefetch(builder, builder.gep(first_byte, [_INT(_LOOK_AHEAD + byte)]), 1)
                values = _convert(builder, builder.load(address, align=1), wide.element)
                builder.store(add(builder.load(total), values), total)
            builder.store(_convert(builder, builder.load(total), _FLOAT), result)
        return builder.load(result)

    return sums(raw, types.intp, types.intp, types.intp, types.intp), emit


@intrinsic
def no_products(typing: Any, terms: Any) -> Any:
    """Zeroed sums for `add_products` of as many terms as these."""
    sums = types.UniTuple(_FLOATS, len(terms) * (len(terms) + 1) // 2)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_tuple(builder, sums, [_ZEROS] * len(sums))

    return sums(terms), emit


@intrinsic
def add_products(typing: Any, sums: Any, weight: Any, terms: Any) -> Any:
    """Add weight × terms[i] × terms[j] to the sums, for all i ≤ j in row order."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = combinations_with_replacement(cgutils.unpack_tuple(builder, arguments[2]), 2)
        products = (builder.fmul(builder.fmul(arguments[1], a), b, flags=FUSED) for a, b in pairs)
        updated = [
            builder.fadd(old, product, flags=FUSED)
            for old, product in zip(
                cgutils.unpack_tuple(builder, arguments[0]), products, strict=True
            )
        ]
        return context.make_tuple(builder, sums, updated)

    return sums(sums, _FLOATS, terms), emit


@intrinsic
def store_totals(typing: Any, matrix: Any, sums: Any) -> Any:
    """Total the lanes of `add_products`' sums into the upper triangle of a matrix `RUN` wide."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        left = cgutils.unpack_tuple(builder, arguments[1])
        terms = math.isqrt(2 * len(left))
        for row in range(terms):
            level = [_ZEROS] * row + left[: terms - row] + [_ZEROS] * (RUN - terms)
            del left[: terms - row]
            for orders in _PAIRINGS:
                pairs = zip(level[::2], level[1::2], strict=True)
                level = [_add_shuffled(builder, first, second, orders) for first, second in pairs]
            place = arguments[0], context.get_constant(types.intp, row * RUN)
            builder.store(
                level[0], emit_address(context, builder, signature, place, _FLOATS), align=1
            )

    return types.void(matrix, sums), emit
