"""Eight float32 values that numba treats as one.

The loops over a disk are too short for automatic vectorisation. These are LLVM's own vectors,
which it lowers to whatever the processor has. Arrays are addressed by flat index, unchecked.
"""

import math
import operator
from collections.abc import Callable, Iterator
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
STRIP = 32
PIXEL_TYPES = tuple(np.dtype(code) for code in ("u1", "u2", "u4", "f4", "f8"))
"""What `load_pixels` reads. Choosing at run time lets one compilation serve every camera."""

# Nothing is allocated in these kernels, and counting references would cost more than the work.
KERNEL_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
helper = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **KERNEL_OPTIONS)

_INT = ir.IntType(32)
_FLOAT = ir.FloatType()
_VECTOR = ir.VectorType(_FLOAT, LANES)
_ELEMENTS = (ir.IntType(8), ir.IntType(16), _INT, _FLOAT, ir.DoubleType())
_FUSED = ("contract",)
# Three rounds of pairwise sums turn eight vectors into one that holds their totals.
_PAIRINGS = (
    ((0, 2, 8, 10, 4, 6, 12, 14), (1, 3, 9, 11, 5, 7, 13, 15)),
    ((0, 2, 8, 10, 4, 6, 12, 14), (1, 3, 9, 11, 5, 7, 13, 15)),
    ((0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15)),
)
_LOOK_AHEAD = 6144  # Bytes.


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="DiskLanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_lanes = _LanesType()


def aligned_zeros(*shape: int) -> np.ndarray:
    """A float32 array that starts on a cache line, so that whole vectors straddle none."""
    size = math.prod(shape)
    spare = np.zeros(size + 16, np.float32)
    return spare[-spare.ctypes.data % 64 // 4 :][:size].reshape(shape)


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT, LANES)(list(order)))


def _as_vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _lanes:
        return value
    number = context.cast(builder, value, numba_type, types.float32)
    vector = builder.insert_element(_VECTOR(None), number, _INT(0))
    return _shuffle(builder, vector, vector, [0] * LANES)


def _address(
    context: Any, builder: Any, signature: Any, args: Any, element: Any, count: int = LANES
) -> Any:
    """Of the vector at index `args[1]` of the array `args[0]`, read as `element`s."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    start = builder.gep(builder.bitcast(data, element.as_pointer()), [args[1]])
    return builder.bitcast(start, ir.VectorType(element, count).as_pointer())


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, args)


def _binary(emit: Callable[..., Any]) -> Any:
    """A lane-wise operation on two values, each either lanes or a number."""

    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pairs = zip(args, signature.args, strict=True)
            return emit(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

        return _lanes(left, right), generate

    return operation


def _define_operator(symbol: Any, instruction: str) -> None:
    operation = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSED))

    def implement(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        return (lambda left, right: operation(left, right)) if _lanes in (left, right) else None

    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    overload(symbol, jit_options=options)(implement)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")

maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
pair_sums = _binary(
    lambda builder, a, b: builder.fadd(
        *(_shuffle(builder, a, b, range(start, 2 * LANES, 2)) for start in (0, 1))
    )
)
"""The sums of neighbouring values along two vectors laid end to end."""


zero_unless_positive = _binary(
    lambda builder, a, b: builder.select(
        builder.fcmp_ordered(">", b, b.type(None)), a, a.type(None)
    )
)
"""The first argument where the second is positive, and zero elsewhere."""


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """The same number in every lane."""
    return _lanes(number), lambda context, builder, _, args: _as_vector(
        context, builder, args[0], number
    )


@intrinsic
def root(_: Any, values: Any) -> Any:
    """Square roots."""
    return _lanes(_lanes), lambda _, builder, __, args: _call(
        builder, f"llvm.sqrt.v{LANES}f32", _VECTOR, args[0]
    )


@intrinsic
def at_least(_: Any, left: Any, right: Any) -> Any:
    """An integer whose bit i is set where `left >= right` in lane i."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">=", *args), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(_lanes, _lanes), generate


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Read from a float32 array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, _FLOAT), align=1)

    return _lanes(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, values: Any) -> Any:
    """Write to a float32 array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, _FLOAT), align=1)
        return context.get_dummy_value()

    return types.none(array, types.intp, _lanes), generate


def _each_pixel_type(builder: Any, kind: Any) -> Iterator[Any]:
    """Yields each element type, with the builder in the branch that `kind` takes for it."""
    done = builder.append_basic_block()
    cases = [builder.append_basic_block() for _ in _ELEMENTS]
    switch = builder.switch(kind, cases[0])
    for number, (case, element) in enumerate(zip(cases, _ELEMENTS, strict=True)):
        switch.add_case(number, case)
        builder.position_at_end(case)
        yield element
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
def load_pixels(_: Any, raw: Any, index: Any, kind: Any) -> Any:
    """Read from the bytes of an array of type `PIXEL_TYPES[kind]`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = cgutils.alloca_once(builder, _VECTOR)
        for element in _each_pixel_type(builder, args[2]):
            values = builder.load(_address(context, builder, signature, args, element), align=1)
            builder.store(_convert(builder, values, _FLOAT), result)
        return builder.load(result)

    return _lanes(raw, types.intp, types.intp), generate


@intrinsic
def sum_strip(
    _: Any, raw: Any, index: Any, kind: Any, stride: Any, count: Any, out: Any, place: Any
) -> Any:
    """Add up `count` rows of `STRIP` pixels, `stride` apart, into a float32 array at `place`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        target = _address(context, builder, types.none(out, place), args[5:], _FLOAT, STRIP)
        for element, dtype in zip(_each_pixel_type(builder, args[2]), PIXEL_TYPES, strict=True):
            wide = ir.VectorType(_INT if dtype.itemsize < 4 else _FLOAT, STRIP)
            total = cgutils.alloca_once_value(builder, wide(None))
            with cgutils.for_range(builder, args[4]) as loop:
                start = builder.add(args[1], builder.mul(loop.index, args[3]))
                address = _address(context, builder, signature, (args[0], start), element, STRIP)
                _prefetch(builder, address, STRIP * dtype.itemsize)
                values = _convert(builder, builder.load(address, align=1), wide.element)
                add = builder.add if wide.element == _INT else builder.fadd
                builder.store(add(builder.load(total), values), total)
            builder.store(_convert(builder, builder.load(total), _FLOAT), target, align=1)
        return context.get_dummy_value()

    return types.none(
        raw, types.intp, types.intp, types.intp, types.intp, out, types.intp
    ), generate


def _prefetch(builder: Any, address: Any, size: int) -> None:
    """Fetch well ahead: the processor does not foresee reads that hop from row to row."""
    for byte in range(_LOOK_AHEAD, _LOOK_AHEAD + size, 64):
        ahead = builder.gep(builder.bitcast(address, cgutils.voidptr_t), [_INT(byte)])
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), ahead, _INT(0), _INT(3), _INT(1))


@intrinsic
def no_products(_: Any, terms: Any) -> Any:
    """Zeroed sums for `add_products` of as many terms as these."""
    sums = types.UniTuple(_lanes, len(terms) * (len(terms) + 1) // 2)
    return sums(terms), lambda context, builder, _, args: context.make_tuple(
        builder, sums, [_VECTOR(None)] * len(sums)
    )


@intrinsic
def add_products(_: Any, sums: Any, weight: Any, terms: Any) -> Any:
    """Add weight × terms[i] × terms[j] to the sums, for all i ≤ j in row order."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = cgutils.unpack_tuple(builder, args[2])
        pairs = combinations_with_replacement(values, 2)
        updated = [
            builder.fadd(old, builder.fmul(builder.fmul(args[1], a), b, flags=_FUSED), flags=_FUSED)
            for old, (a, b) in zip(cgutils.unpack_tuple(builder, args[0]), pairs, strict=True)
        ]
        return context.make_tuple(builder, sums, updated)

    return sums(sums, _lanes, terms), generate


@intrinsic
def store_totals(_: Any, matrix: Any, sums: Any) -> Any:
    """Total the lanes of `add_products`' sums into the upper triangle of a matrix `LANES` wide."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left = cgutils.unpack_tuple(builder, args[1])
        terms = math.isqrt(2 * len(left))
        for row in range(terms):
            level = [_VECTOR(None)] * row + left[: terms - row] + [_VECTOR(None)] * (LANES - terms)
            del left[: terms - row]
            for order, partners in _PAIRINGS:
                level = [
                    builder.fadd(_shuffle(builder, a, b, order), _shuffle(builder, a, b, partners))
                    for a, b in zip(level[::2], level[1::2], strict=True)
                ]
            place = (args[0], context.get_constant(types.intp, row * LANES))
            builder.store(level[0], _address(context, builder, signature, place, _FLOAT), align=1)
        return context.get_dummy_value()

    return types.none(matrix, sums), generate
