"""Frames of counts without their unused high bits, at about the speed of a copy.

A frame's pixels are taken 64 at a time, and a group's width is the bits that its largest needs.
A narrowed frame is a byte for each group, its width; then, group by group, that many bit planes of
8 bytes, the lowest first; then the pixels after the last whole group, as they are; then 56 zeros.
In a plane, pixel p is bit p // 8 of byte p % 8.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types

from stream4d.kernels.lanes import (
    KERNEL_OPTIONS,
    Lanes,
    emit_address,
    emit_call,
    emit_lanes,
    emit_load,
    emit_spread,
    intrinsic,
    store,
)

GROUP = 64
PLANE_BYTES = GROUP // 8
ELEMENT_SIZES = (1, 2, 4)
SLACK = 7 * PLANE_BYTES
"""Eight planes are always moved at once, since no processor can predict the width of noise."""

_PLANE, _OCTETS = ir.IntType(GROUP), ir.VectorType(ir.IntType(8), GROUP)
_WORDS, _ORDER = ir.VectorType(_PLANE, 8), ir.VectorType(ir.IntType(32), 8)


def narrow(frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n, ...) frames as one uint8 buffer, and the n + 1 edges of their bytes in it."""
    pixels = _read_only(frames).reshape(len(frames), -1).view(f"u{frames.itemsize}")
    buffer = np.empty(pixels.nbytes + pixels.size // GROUP + len(frames) * SLACK, np.uint8)
    edges = np.zeros(len(frames) + 1, np.int64)
    _narrow_all(pixels, pixels.view(np.uint8), buffer, edges)
    return buffer[: edges[-1]], edges


def widen(
    buffer: np.ndarray, spans: np.ndarray, *, element_size: int, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The (n, size) uint8 frames in (n, 2) spans of a buffer, and whether each was intact."""
    decoded, intact = np.empty((len(spans), size), np.uint8), np.zeros(len(spans), bool)
    if element_size in ELEMENT_SIZES and not size % element_size:
        spans = np.ascontiguousarray(spans, np.int64)
        _widen_all(_read_only(buffer), spans, decoded.view(f"u{element_size}"), decoded, intact)
    decoded[~intact] = 0
    return decoded, intact


def warm_up(dtype: np.dtype) -> None:
    buffer, edges = narrow(np.zeros((1, 1), dtype))
    widen(buffer, edges[None], element_size=dtype.itemsize, size=dtype.itemsize)


def _read_only(array: np.ndarray) -> np.ndarray:
    """One compiled version then serves both kinds of buffer."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


@intrinsic
def _load_group(typing: Any, pixels: Any, index: Any) -> Any:
    return Lanes(pixels.dtype, GROUP)(pixels, types.intp), emit_load


@intrinsic
def _group_of(typing: Any, value: Any, like: Any) -> Any:
    return Lanes(like.dtype, GROUP)(like.dtype, like), emit_spread


@intrinsic
def _size(typing: Any, pixels: Any) -> Any:
    """Bytes in a pixel, as a constant."""
    return types.int64(pixels), lambda *_: _PLANE(pixels.dtype.bitwidth // 8)


@intrinsic
def _width(typing: Any, group: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        name = f"llvm.vector.reduce.or.v{GROUP}i{group.dtype.bitwidth}"
        used = emit_call(builder, name, arguments[0].type.element, arguments[0])
        unused = builder.ctlz(builder.zext(used, _PLANE), ir.IntType(1)(0))
        return builder.sub(_PLANE(GROUP), unused)

    return types.int64(group), emit


def _transposed(builder: Any, words: Any) -> Any:
    """Swap bit b of word w with bit w of word b, in every byte. Twice undoes it."""
    for step, pattern in ((4, 0x0F), (2, 0x33), (1, 0x55)):
        partner = builder.shuffle_vector(words, words, _ORDER([w ^ step for w in range(8)]))
        up, down = (shift(partner, _WORDS([step] * 8)) for shift in (builder.shl, builder.lshr))
        moved = builder.shuffle_vector(up, down, _ORDER([w + 8 * bool(w & step) for w in range(8)]))
        taken = _WORDS([(pattern << step * (not w & step)) * 0x0101010101010101 for w in range(8)])
        words = builder.xor(words, builder.and_(builder.xor(words, moved), taken))
    return words


@intrinsic
def _store_planes(typing: Any, buffer: Any, at: Any, group: Any, lowest: Any) -> Any:
    """Write eight bit planes of a group, from the `lowest` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        shift = emit_lanes(context, builder, arguments[3], lowest, group)
        words = builder.bitcast(builder.trunc(builder.lshr(arguments[2], shift), _OCTETS), _WORDS)
        address = emit_address(context, builder, signature, arguments)
        builder.store(_transposed(builder, words), builder.bitcast(address, _WORDS.as_pointer()), 1)

    return types.void(buffer, types.intp, group, lowest), emit


@intrinsic
def _load_planes(typing: Any, buffer: Any, at: Any, planes: Any, like: Any) -> Any:
    """The group that the first few of eight planes describe."""
    group = Lanes(like.dtype, GROUP)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = emit_address(context, builder, signature, arguments)
        count = emit_lanes(context, builder, arguments[2], planes, Lanes(types.int64, 8))
        wanted = builder.icmp_signed("<", _WORDS(list(range(8))), count)
        words = builder.load(builder.bitcast(address, _WORDS.as_pointer()), align=1)
        words = builder.select(wanted, words, _WORDS(None))
        octets = builder.bitcast(_transposed(builder, words), _OCTETS)
        return builder.zext(octets, context.get_value_type(group))

    return group(buffer, types.intp, planes, like), emit


@njit(cache=True, **KERNEL_OPTIONS)
def _narrow_all(
    pixels: np.ndarray, as_bytes: np.ndarray, buffer: np.ndarray, edges: np.ndarray
) -> None:
    count, groups = pixels.shape[1], pixels.shape[1] // GROUP
    for frame in range(len(pixels)):
        start = edges[frame]
        at = start + groups
        for number in range(groups):
            group = _load_group(pixels, frame * count + number * GROUP)
            buffer[start + number] = width = _width(group)
            for byte in range(_size(pixels)):
                if width > 8 * byte:
                    _store_planes(buffer, at + byte * GROUP, group, 8 * byte)
            at += width * PLANE_BYTES
        for byte in range(groups * GROUP * _size(pixels), as_bytes.shape[1]):
            buffer[at] = as_bytes[frame, byte]
            at += 1
        for byte in range(SLACK):
            buffer[at + byte] = 0
        edges[frame + 1] = at + SLACK


@njit(cache=True, **KERNEL_OPTIONS)
def _widen_all(
    buffer: np.ndarray,
    spans: np.ndarray,
    pixels: np.ndarray,
    as_bytes: np.ndarray,
    intact: np.ndarray,
) -> None:
    count, groups = pixels.shape[1], pixels.shape[1] // GROUP
    rest = count % GROUP * _size(pixels)
    for frame in range(len(spans)):
        start, stop = spans[frame, 0], spans[frame, 1]
        if not 0 <= start <= stop <= len(buffer) or stop - start < groups:
            continue
        stop -= SLACK
        planes = widest = np.int64(0)
        for number in range(groups):
            width = np.int64(buffer[np.uint64(start + number)])
            planes, widest = planes + width, np.maximum(widest, width)
        if widest > 8 * _size(pixels) or stop - start != groups + PLANE_BYTES * planes + rest:
            continue
        at = start + groups
        for number in range(groups):
            group, width = _group_of(0, pixels), np.int64(buffer[np.uint64(start + number)])
            for byte in range(_size(pixels)):
                if width > 8 * byte:
                    octets = _load_planes(buffer, at + byte * GROUP, width - 8 * byte, pixels)
                    group += octets * (1 << 8 * byte)
            at += width * PLANE_BYTES
            store(pixels, frame * count + number * GROUP, group)
        for byte in range(1, rest + 1):
            as_bytes[frame, as_bytes.shape[1] - byte] = buffer[stop - byte]
        intact[frame] = True
