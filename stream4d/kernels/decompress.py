"""LZ4 and bitshuffle-LZ4, as DECTRIS cameras and HDF5 filters frame them.

The input comes from a network, so every length and offset is checked before it is used. The inner
loops work on addresses rather than arrays, which lets them move 16 or 32 bytes at a time.
"""

from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils

from stream4d.model.encoded import Codec

# numba's own annotation counts the typing context as an argument of every call.
intrinsic: Any = extending.intrinsic


MAX_RATIO = 255
"""No LZ4 block grows by more than this when it is decoded."""
HEADER_BYTES = 12
USUAL_BLOCK_BYTES = 8192
SLACK = 32
"""Bytes past a match that its fast copy may overwrite."""
STRIP = 32
"""Bytes of each bit plane that are transposed at once."""
SCANNED = 128
LONG_RUN = 1024
FEW_PLANES = 3
"""With no more bit planes in use than this, setting bits one by one beats transposing them."""

_I1, _I8, _I32, _I64 = map(ir.IntType, (1, 8, 32, 64))
_REPEATS = (np.arange(16) % np.arange(17).clip(1)[:, None]).astype(np.uint8)
_BYTES, _WORDS = ir.VectorType(_I8, STRIP), ir.VectorType(_I64, STRIP // 8)


def decompress(
    buffer: np.ndarray, spans: np.ndarray, codec: Codec, *, element_size: int, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Decode payloads that should each give `size` bytes, without the GIL.

    Parameters
    ----------
    buffer
        uint8, contiguous.
    spans
        (n, 2): where each payload starts and stops in `buffer`.
    element_size
        Bytes per element of the bit transposition. Codecs without one ignore it.

    Returns
    -------
    decoded, intact
        (n, size) uint8, and a boolean per payload. A corrupt payload gives false and zeros.
    """
    if codec.shuffled and element_size < 1:
        raise ValueError("bit-transposed data needs an element size")
    source = buffer.view()
    source.flags.writeable = False  # One compiled version serves both kinds of buffer.
    decoded, intact = np.empty((len(spans), size), np.uint8), np.empty(len(spans), bool)
    scratch = np.empty(size + SLACK if codec.shuffled else 0, np.uint8)
    spans = np.ascontiguousarray(spans, np.int64)
    element_size = element_size if codec.shuffled else 0
    _decode_all(source, spans, int(codec), element_size, scratch, decoded, intact)
    if not intact.all():
        decoded[~intact] = 0
    return decoded, intact


def warm_up() -> None:
    decompress(np.zeros(1, np.uint8), np.array([[0, 1]]), Codec.PLAIN, element_size=1, size=1)


def _load(builder: Any, address: Any, kind: Any) -> Any:
    return builder.load(builder.inttoptr(address, kind.as_pointer()), align=1)


def _store(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, builder.inttoptr(address, value.type.as_pointer()), align=1)


def _reader(bits: int) -> Any:
    @intrinsic
    def read(typing: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.zext(_load(builder, arguments[0], ir.IntType(bits)), _I64)

        return types.int64(types.int64), emit

    return read


_byte, _uint16, _uint32 = map(_reader, (8, 16, 32))


@intrinsic
def _put_byte(typing: Any, address: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _store(builder, arguments[0], builder.trunc(arguments[1], _I8))

    return types.void(types.int64, types.int64), emit


@intrinsic
def _copy16(typing: Any, target: Any, source: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _store(builder, arguments[0], _load(builder, arguments[1], ir.VectorType(_I8, 16)))

    return types.void(types.int64, types.int64), emit


@intrinsic
def _repeat16(typing: Any, target: Any, distance: Any) -> Any:
    """Fill 16 bytes by repeating those that lie `distance` behind, with no branch."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target, distance = arguments
        sixteen = ir.VectorType(_I8, 16)
        table = context.insert_const_bytes(builder.module, _REPEATS.tobytes(), "repeats")
        row = builder.select(builder.icmp_unsigned("<", distance, _I64(16)), distance, _I64(16))
        start = builder.add(builder.ptrtoint(table, _I64), builder.mul(row, _I64(16)))
        order = _load(builder, start, sixteen)
        source, repeated = _load(builder, builder.sub(target, distance), sixteen), sixteen(None)
        for lane in map(_I32, range(16)):  # LLVM makes one byte shuffle of this
            byte = builder.extract_element(source, builder.extract_element(order, lane))
            repeated = builder.insert_element(repeated, byte, lane)
        _store(builder, target, repeated)

    return types.void(types.int64, types.int64), emit


@intrinsic
def _fill32(typing: Any, target: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        first = builder.insert_element(_WORDS(None), arguments[1], _I32(0))
        words = builder.shuffle_vector(first, first, ir.VectorType(_I32, _WORDS.count)(None))
        _store(builder, arguments[0], words)

    return types.void(types.int64, types.int64), emit


@intrinsic
def _copy(typing: Any, target: Any, source: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        to, of = (builder.inttoptr(address, cgutils.voidptr_t) for address in arguments[:2])
        cgutils.raw_memcpy(builder, to, of, arguments[2], 1)

    return types.void(types.int64, types.int64, types.int64), emit


def _transpose_bits(builder: Any, planes: list[Any]) -> list[Any]:
    """Swap bit b of plane p with bit p of plane b, in every byte of eight planes."""
    planes = list(planes)
    for step, pattern in ((4, 0x0F), (2, 0x33), (1, 0x55)):
        shift = _WORDS([step] * _WORDS.count)
        mask = _WORDS([pattern * 0x0101010101010101] * _WORDS.count)
        for low in (plane for plane in range(8) if not plane & step):
            high = low + step
            differ = builder.and_(builder.xor(builder.lshr(planes[low], shift), planes[high]), mask)
            planes[high] = builder.xor(planes[high], differ)
            planes[low] = builder.xor(planes[low], builder.shl(differ, shift))
    return [builder.bitcast(plane, _BYTES) for plane in planes]


def _interleave(builder: Any, rows: list[Any]) -> list[Any]:
    """Byte 0 of every row, then byte 1 of every row, and so on, by repeated perfect shuffles."""
    zipped = [byte + row * STRIP for byte in range(STRIP) for row in range(2)]
    halves = [ir.VectorType(_I32, STRIP)(half) for half in (zipped[:STRIP], zipped[STRIP:])]
    middle = len(rows) // 2
    for _ in range(middle.bit_length()):
        pairs = zip(rows[:middle], rows[middle:], strict=True)
        rows = [builder.shuffle_vector(*pair, half) for pair in pairs for half in halves]
    return rows


def _strip_unshuffler(element_size: int, used_bytes: int) -> Any:
    """Turns `STRIP` bytes of each bit plane into the 8 × `STRIP` elements that they describe.

    Only the planes of each element's lowest `used_bytes` are read. The others are zero.
    """

    @intrinsic
    def unshuffle(typing: Any, target: Any, source: Any, plane_bytes: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            target, source, stride = arguments
            starts = (builder.mul(stride, _I64(plane)) for plane in range(8 * used_bytes))
            planes = [_load(builder, builder.add(source, start), _WORDS) for start in starts]
            by_byte = [
                _transpose_bits(builder, planes[first : first + 8])
                for first in range(0, len(planes), 8)
            ]
            rows = [row for element in zip(*by_byte, strict=True) for row in element]
            count = STRIP // used_bytes
            narrow, wide = (
                ir.VectorType(ir.IntType(8 * n), count) for n in (used_bytes, element_size)
            )
            for index, row in enumerate(_interleave(builder, rows)):
                row = builder.zext(builder.bitcast(row, narrow), wide)
                _store(builder, builder.add(target, _I64(index * count * element_size)), row)

        return types.void(types.int64, types.int64, types.int64), emit

    return unshuffle


def _plane_spreader(element_size: int) -> Any:
    """Turns 4 bytes of each of the lowest `FEW_PLANES` bit planes into 32 elements."""
    elements, flags = ir.VectorType(ir.IntType(8 * element_size), 32), ir.VectorType(_I1, 32)

    @intrinsic
    def spread(typing: Any, target: Any, source: Any, plane_bytes: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            target, source, stride = arguments
            values = _BYTES(None)
            for plane in range(FEW_PLANES):
                bits = _load(builder, builder.add(source, builder.mul(stride, _I64(plane))), _I32)
                with_bit = builder.or_(values, _BYTES([1 << plane] * 32))
                values = builder.select(builder.bitcast(bits, flags), with_bit, values)
            _store(builder, target, builder.zext(values, elements))

        return types.void(types.int64, types.int64, types.int64), emit

    return spread


@intrinsic
def _any_set(typing: Any, address: Any) -> Any:
    """Whether any of `SCANNED` bytes is set."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        starts = (builder.add(arguments[0], _I64(at)) for at in range(0, SCANNED, STRIP))
        merged = reduce(builder.or_, [_load(builder, start, _WORDS) for start in starts])
        wide = ir.IntType(8 * STRIP)
        return builder.icmp_unsigned("!=", builder.bitcast(merged, wide), wide(0))

    return types.boolean(types.int64), emit


_unshuffle_8bit, _unshuffle_16bit, _unshuffle_32bit = (_strip_unshuffler(n, n) for n in (1, 2, 4))
_widen_16bit, _widen_32bit = (_strip_unshuffler(n, 1) for n in (2, 4))
_spread_8bit, _spread_16bit, _spread_32bit = map(_plane_spreader, (1, 2, 4))


@njit(nogil=True, cache=True)
def _unshuffle(target: int, source: int, size: int, used: int, element_size: int) -> None:
    """The source is zero from `used` on."""
    plane_bytes = size // (8 * element_size)
    if plane_bytes < STRIP or element_size not in (1, 2, 4):
        for index in range(size):
            element, byte = divmod(index, element_size)
            column, value = source + 8 * byte * plane_bytes + (element >> 3), 0
            for bit in range(8):
                value |= (_byte(column + bit * plane_bytes) >> (element & 7) & 1) << bit
            _put_byte(target + index, value)
        return
    while used >= SCANNED and not _any_set(source + used - SCANNED):
        used -= SCANNED
    if used <= FEW_PLANES * plane_bytes:
        for word in range(0, plane_bytes, 4):
            column = min(word, plane_bytes - 4)
            if element_size == 1:
                _spread_8bit(target + 8 * column, source + column, plane_bytes)
            elif element_size == 2:
                _spread_16bit(target + 16 * column, source + column, plane_bytes)
            else:
                _spread_32bit(target + 32 * column, source + column, plane_bytes)
        return
    one_byte = used <= 8 * plane_bytes
    for strip in range(0, plane_bytes, STRIP):
        column = min(strip, plane_bytes - STRIP)  # The last strip overlaps the one before.
        if element_size == 1:
            _unshuffle_8bit(target + 8 * column, source + column, plane_bytes)
        elif element_size == 2 and one_byte:
            _widen_16bit(target + 16 * column, source + column, plane_bytes)
        elif element_size == 2:
            _unshuffle_16bit(target + 16 * column, source + column, plane_bytes)
        elif one_byte:
            _widen_32bit(target + 32 * column, source + column, plane_bytes)
        else:
            _unshuffle_32bit(target + 32 * column, source + column, plane_bytes)


@njit(inline="always")
def _long_length(at: int, end: int) -> tuple[int, int]:
    """What the bytes from `at` add to a length of 15, and where they stop: past `end` if cut."""
    length = 0
    while at < end:
        length += _byte(at)
        at += 1
        if _byte(at - 1) != 255:
            return length, at
    return 0, end + 1


@njit(inline="always")
def _copy_match(out: int, distance: int, length: int, has_slack: bool) -> None:
    """Repeat what lies `distance` behind `out`. A match may overlap its own output."""
    if has_slack and length <= 16:  # most matches, whose distances no predictor can guess
        _repeat16(out, distance)
    elif has_slack and distance >= 16 and length <= 32:
        _copy16(out, out - distance)
        _copy16(out + 16, out + 16 - distance)
    elif has_slack and distance in (1, 2, 4):
        if distance == 1:
            word = _byte(out - 1) * 0x0101010101010101
        elif distance == 2:
            word = _uint16(out - 2) * 0x0001000100010001
        else:
            word = _uint32(out - 4) * 0x0000000100000001
        done = 0
        while done + 128 < length:
            for part in range(0, 128, 32):
                _fill32(out + done + part, word)
            done += 128
        for rest in range(done, length, 32):
            _fill32(out + rest, word)
    else:
        # Each copy doubles the stretch that can be repeated without overlap.
        source, stop = out - distance, out + length
        while out < stop:
            count = min(out - source, stop - out)
            if has_slack and count <= 16:
                _copy16(out, source)
            else:
                _copy(out, source, count)
            out += count


@njit(inline="always")
def _only_zeros_follow(at: int, end: int, out: int, distance: int, left: int) -> bool:
    """Whether a match repeats zeros, and the block then ends with `left` literal zeros."""
    if left >= 15 or end - at != left + 1 or _byte(at) >> 4 != left:
        return False
    bits = 0
    for place in range(at + 1, end):
        bits |= _byte(place)
    for place in range(out - distance, out):
        bits |= _byte(place)
    return bits == 0


@njit(nogil=True, cache=True)
def _lz4_block(at: int, end: int, target: int, size: int, room: int, trim: bool) -> int:
    """Decode exactly `size` bytes. Up to `room` bytes from `target` may be written.

    Returns how many were, or −1 if the block is corrupt. With `trim`, a long run of zeros that
    ends the block is left out: in sparse frames, all but the lowest bit planes are zero.
    """
    out, out_end, fast_end = target, target + size, target + room - SLACK
    while at < end:
        token = _byte(at)
        at += 1
        literals, length = token >> 4, (token & 15) + 4
        if literals < 15 and at + 16 <= end and out + 16 <= min(out_end, fast_end):
            _copy16(out, at)
        else:
            if literals == 15:
                extra, at = _long_length(at, end)
                literals += extra
            if literals > end - at or literals > out_end - out:
                return -1
            _copy(out, at, literals)
            if at + literals + 2 > end:  # Only the last sequence has no match.
                return size if at + literals == end and out + literals == out_end else -1
        out += literals
        distance = _uint16(at + literals)
        at += literals + 2
        if length == 19:
            extra, at = _long_length(at, end)
            length += extra
        if distance == 0 or distance > out - target or length > out_end - out:
            return -1
        if (
            trim
            and length > LONG_RUN
            and _only_zeros_follow(at, end, out, distance, out_end - out - length)
        ):
            return out - target
        _copy_match(out, distance, length, out + length <= fast_end)
        out += length
    return -1


@njit(inline="always")
def _big_endian32(at: int) -> int:
    return _byte(at) << 24 | _byte(at + 1) << 16 | _byte(at + 2) << 8 | _byte(at + 3)


@njit(nogil=True, cache=True)
def framed_blocks(
    at: int, end: int, target: int, size: int, element_size: int, scratch: Any, lax: bool
) -> bool:
    """Decode a header and its blocks. `element_size` is 0 where they are not bit-transposed."""
    if end - at < HEADER_BYTES:
        return False
    claimed = _big_endian32(at) << 32 | _big_endian32(at + 4)
    block_bytes, group = _big_endian32(at + 8), max(8 * element_size, 1)
    if lax and claimed == 0 and block_bytes == 0:
        claimed, block_bytes = size, USUAL_BLOCK_BYTES
    if claimed != size or block_bytes == 0 or block_bytes % group:
        return False
    at += HEADER_BYTES
    dirty = min(block_bytes, size)  # The scratch is zero from here to the end of a block.
    in_blocks = size - size % group  # The last 0 to 7 elements follow as they are.
    for done in range(0, in_blocks, block_bytes):
        if end - at < 4 or _big_endian32(at) > end - at - 4:
            return False
        stored, count = _big_endian32(at), min(block_bytes, in_blocks - done)
        at += 4
        if element_size:
            used = _lz4_block(at, at + stored, scratch, count, count + SLACK, True)
            if used < 0:
                return False
            for stale in range(used, max(dirty, min(used + SLACK, count)), 32):
                _fill32(scratch + stale, 0)
            dirty = used
            _unshuffle(target + done, scratch, count, used, element_size)
        elif stored == count:
            _copy(target + done, at, count)
        elif _lz4_block(at, at + stored, target + done, count, count, False) < 0:
            return False
        at += stored
    if end - at != size - in_blocks:
        return False
    _copy(target + in_blocks, at, size - in_blocks)
    return True


@njit(nogil=True, cache=True)
def _decode_all(
    buffer: np.ndarray,
    spans: np.ndarray,
    codec: int,
    element_size: int,
    scratch: np.ndarray,
    decoded: np.ndarray,
    intact: np.ndarray,
) -> None:
    base, size = np.int64(buffer.ctypes.data), decoded.shape[1]
    spare, lax = np.int64(scratch.ctypes.data), codec == Codec.LAX_BSLZ4.value
    for index in range(len(spans)):
        start, stop = spans[index, 0], spans[index, 1]
        at, end, target = base + start, base + stop, np.int64(decoded.ctypes.data) + index * size
        if not 0 <= start <= stop <= len(buffer):
            intact[index] = False
        elif codec == Codec.PLAIN.value:
            intact[index] = stop - start == size
            _copy(target, at, min(size, stop - start))
        elif codec == Codec.BARE_LZ4.value:
            intact[index] = _lz4_block(at, end, target, size, size, False) >= 0
        else:
            intact[index] = framed_blocks(at, end, target, size, element_size, spare, lax)
