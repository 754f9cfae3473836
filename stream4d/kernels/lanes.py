"""Several numbers at a time, for numba: sixteen, unless a kernel asks for another count.

Rows of a frame are too short for the loop vectoriser, which spends them in its remainder loops.
These functions emit LLVM's portable vector operations instead, which become AVX-512, AVX2, SSE or
NEON as the processor allows. Arrays must be C-ordered; indices are flat and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

# numba's annotation keeps the typing context among the arguments, though callers do not pass it.
intrinsic: Any = extending.intrinsic

LANES = 16
FUSED = ("contract",)
"""Lets a product and a sum become one instruction."""
_INT32 = ir.IntType(32)
_FLAGS = ir.VectorType(ir.IntType(1), LANES)
_CACHE_LINE_BYTES = 64

# For kernels that allocate nothing, where counting references would cost more than the work.
# numba does not document `_nrt` or the wrappers' options: pyproject.toml bounds its version.
KERNEL_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
helper = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **KERNEL_OPTIONS)
inlined = njit(
    fastmath=True,
    forceinline=True,
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
    **KERNEL_OPTIONS,
)
"""For helpers that take tuples of arrays, which each call would copy: a hundred words or so."""


def aligned(values: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    """A copy that starts on a cache line: a load that straddles two costs double."""
    memory: np.ndarray = np.empty(values.size + _CACHE_LINE_BYTES, dtype)
    first = -memory.ctypes.data % _CACHE_LINE_BYTES // memory.itemsize
    copy = memory[first : first + values.size].reshape(values.shape)
    copy[...] = values
    return copy


class Lanes(types.Type):
    """The numba type of `count` unsigned integers or floats."""

    def __init__(self, dtype: Any, count: int = LANES) -> None:
        self.dtype, self.count = dtype, count
        self.is_float = isinstance(dtype, types.Float)
        super().__init__(name=f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def emit_address(
    context: Any, builder: Any, signature: Any, arguments: Any, lanes: Lanes | None = None
) -> Any:
    """Where the lanes start, for a call whose first arguments are an array and an index.

    The array is read as if it held the elements of `lanes`, which by default it does.
    """
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    vector = context.get_value_type(lanes or Lanes(signature.args[0].dtype))
    data = builder.bitcast(array.data, vector.element.as_pointer())
    return builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())


def emit_lanes(context: Any, builder: Any, value: Any, given: Any, lanes: Lanes) -> Any:
    """A value of the numba type `given` as `lanes`. A number goes into every lane."""
    if given == lanes:
        return value
    number = context.cast(builder, value, given, lanes.dtype)
    first = builder.insert_element(context.get_value_type(lanes)(None), number, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, lanes.count)(None))


def emit_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The body of a call that reads its result's lanes from an array and an index."""
    address = emit_address(context, builder, signature, arguments, signature.return_type)
    return builder.load(address, align=1)


def emit_spread(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The body of a call that puts its first argument into each of its result's lanes."""
    return emit_lanes(context, builder, arguments[0], signature.args[0], signature.return_type)


def emit_prefetch(builder: Any, address: Any, level: int) -> None:
    """Start fetching an address into the first or second level of the cache."""
    for_reading, locality, data = _INT32(0), _INT32(4 - level), _INT32(1)
    address = builder.bitcast(address, cgutils.voidptr_t)
    emit_call(builder, "llvm.prefetch.p0", ir.VoidType(), address, for_reading, locality, data)


def emit_call(builder: Any, name: str, result: Any, *arguments: Any, **options: Any) -> Any:
    """Call one of LLVM's own functions."""
    prototype = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, prototype, name)
    return builder.call(function, arguments, **options)


def _suffix(lanes: Lanes) -> str:
    return f"v{lanes.count}{'f' if lanes.is_float else 'i'}{lanes.dtype.bitwidth}"


def _flags(builder: Any, bits: Any) -> Any:
    return builder.bitcast(builder.trunc(bits, ir.IntType(LANES)), _FLAGS)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The elements from `index` on."""
    return Lanes(array.dtype)(array, types.intp), emit_load


@intrinsic
def load_some(typing: Any, array: Any, index: Any, bits: Any) -> Any:
    """Like `load`, but lanes whose bit is clear are zero and their memory is not touched."""
    lanes = Lanes(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(lanes)
        address = emit_address(context, builder, signature, arguments)
        name = f"llvm.masked.load.{_suffix(lanes)}.p0"
        flags = _flags(builder, arguments[2])
        return emit_call(builder, name, vector, address, _INT32(1), flags, vector(None))

    return lanes(array, types.intp, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write the lanes from `index` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = emit_address(context, builder, signature, arguments, signature.args[2])
        builder.store(arguments[2], address, align=1)

    return types.void(array, types.intp, Lanes(array.dtype, lanes.count)), emit


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start fetching an element into the cache. An index past the end does no harm."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit_prefetch(builder, emit_address(context, builder, signature, arguments), level=2)

    return types.void(array, types.intp), emit


@intrinsic
def spread(typing: Any, value: Any, like: Any) -> Any:
    """`value` in every lane, in the type of the array `like`."""
    return Lanes(like.dtype)(like.dtype, like), emit_spread


@intrinsic
def widen(typing: Any, lanes: Any, like: Any) -> Any:
    """The lanes in the type of the array `like`, which must be able to hold them."""
    wide = Lanes(like.dtype)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if lanes == wide:
            return arguments[0]
        from_integer = builder.uitofp if wide.is_float else builder.zext
        convert = builder.fpext if lanes.is_float else from_integer
        return convert(arguments[0], context.get_value_type(wide))

    return wide(lanes, like), emit


@intrinsic
def keep(typing: Any, lanes: Any, bits: Any) -> Any:
    """The lanes whose bit is set, and zero in the others."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(_flags(builder, arguments[1]), arguments[0], arguments[0].type(None))

    return lanes(lanes, types.intp), emit


def _greater(builder: Any, lanes: Lanes, left: Any, right: Any) -> Any:
    return (builder.fcmp_ordered if lanes.is_float else builder.icmp_unsigned)(">", left, right)


@intrinsic
def larger(typing: Any, left: Any, right: Any) -> Any:
    """The larger value in each lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(_greater(builder, left, *arguments), *arguments)

    return left(left, left), emit


@intrinsic
def exceeding(typing: Any, left: Any, right: Any) -> Any:
    """An integer with a bit set for each lane in which `left` is the greater."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(_greater(builder, left, *arguments), ir.IntType(left.count))
        return builder.zext(bits, context.get_value_type(types.intp))

    return types.intp(left, left), emit


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set, or the integer's width if none is."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.false_bit)

    return types.intp(types.intp), emit


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """The sum of the lanes, in their own type."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = arguments[0].type.element
        if lanes.is_float:
            name = f"llvm.vector.reduce.fadd.{_suffix(lanes)}"
            return emit_call(
                builder, name, element, element(0), arguments[0], fastmath=("reassoc",)
            )
        return emit_call(builder, f"llvm.vector.reduce.add.{_suffix(lanes)}", element, arguments[0])

    return lanes.dtype(lanes), emit


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """Give `Lanes` an arithmetic operator. The right operand may be a number."""

    @type_callable(operation)
    def result_type(typing: Any) -> Any:
        def of(left: Any, right: Any) -> Any:
            fits = right == left or isinstance(right, types.Number)
            return left if isinstance(left, Lanes) and fits else None

        return of

    @lower_builtin(operation, Lanes, Lanes)
    @lower_builtin(operation, Lanes, types.Number)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = signature.return_type
        right = emit_lanes(context, builder, arguments[1], signature.args[1], lanes)
        if lanes.is_float:
            return getattr(builder, "f" + instruction)(arguments[0], right, flags=FUSED)
        return getattr(builder, "udiv" if instruction == "div" else instruction)(
            arguments[0], right
        )


_define(operator.add, "add")
_define(operator.iadd, "add")
_define(operator.sub, "sub")
_define(operator.mul, "mul")
_define(operator.truediv, "div")
