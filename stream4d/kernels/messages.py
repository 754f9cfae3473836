"""Finds messages, and the images in them, in a buffer of a DECTRIS stream.

The camera sends one message per frame, up to 120,000 a second: too many for Python to look at. The
scanners here take runs of ordinary images, and stop at anything else for Python to deal with.
"""

import numpy as np
from numba import njit

from stream4d.model.encoded import Codec

# Columns of a table of message parts, and the flags of ZeroMQ's wire protocol (ZMTP 3).
FLAGS, START, STOP = range(3)
MORE, LONG, COMMAND = 1, 2, 4

# Columns of a table of images. START and STOP bound the payload. Those from SERIES on are the same
# throughout a run.
INDEX = 0
SERIES, ROWS, COLS, TYPE, CODEC, ELEMENT_SIZE = range(3, 9)
IMAGE_COLUMNS = 9

# TYPE is the tag of a CBOR typed array (RFC 8746).
UINT8, UINT16, UINT32, FLOAT32 = 64, 69, 70, 85
MATRIX_TAG, COMPRESSED_TAG, CBOR_TAG = 40, 56500, 55799
_UNSIGNED, _BYTES, _TEXT, _ARRAY, _MAP, _TAG = 0, 2, 3, 4, 5, 6

_MAX_JSON = 1024
_TYPE, _IMAGE, _SERIES_ID, _IMAGE_ID, _DATA, _BSLZ4, _LZ4 = (
    np.frombuffer(word, np.uint8)
    for word in (b"type", b"image", b"series_id", b"image_id", b"data", b"bslz4", b"lz4")
)
_HTYPE, _SERIES, _FRAME, _DIMAGE, _DIMAGE_D, _DCONFIG = (
    np.frombuffer(f'"{word}"'.encode(), np.uint8)
    for word in ("htype", "series", "frame", "dimage-1.0", "dimage_d-1.0", "dconfig-1.0")
)
_SHAPE, _PIXEL_TYPE, _ENCODING, _UINT, _BS, _DASH_LZ4, _BARE_LZ4, _PLAIN = (
    np.frombuffer(word, np.uint8)
    for word in (
        b'"shape"',
        b'"type"',
        b'"encoding"',
        b'"uint',
        b'"bs',
        b'-lz4<"',
        b'"lz4<"',
        b'"<"',
    )
)


@njit(nogil=True, cache=True)
def split_parts(buffer: np.ndarray, max_size: int, parts: np.ndarray) -> int:
    """Fill `parts` with the whole ZMTP frames at the buffer's start, and return their number.

    Returns -1 if the very first has unknown flags or claims more than `max_size` bytes.
    """
    at, count = 0, 0
    while count < len(parts) and at + 2 <= len(buffer):
        flags = buffer[at]
        start = at + (9 if flags & LONG else 2)
        size = 0
        for position in range(at + 1, min(start, len(buffer))):
            size = min(size << 8 | buffer[position], max_size + 1)
        if flags > MORE | LONG | COMMAND or size > max_size:
            return count if count else -1
        if start + size > len(buffer):
            break
        at = start + size
        parts[count, FLAGS], parts[count, START], parts[count, STOP] = flags, start, at
        count += 1
    return count


@njit(nogil=True, cache=True)
def _has(buffer: np.ndarray, at: int, stop: int, word: np.ndarray) -> bool:
    """Whether `word` lies at `at`."""
    if stop - at < len(word):
        return False
    matched = 0
    while matched < len(word) and buffer[at + matched] == word[matched]:
        matched += 1
    return matched == len(word)


@njit(nogil=True, cache=True)
def _continues_run(images: np.ndarray, row: int) -> bool:
    column = SERIES
    while column < IMAGE_COLUMNS and images[row, column] == images[0, column]:
        column += 1
    return column == IMAGE_COLUMNS


# Stream V2. A position past `stop` means failure, and every later step passes it on.


@njit(nogil=True, cache=True)
def _head(buffer: np.ndarray, at: int, stop: int) -> tuple[int, int, int]:
    """A CBOR item's major type and argument, and where its content starts."""
    if at >= stop:
        return -1, 0, stop + 1
    major, value = buffer[at] >> 5, buffer[at] & 31
    if value < 24:
        return major, value, at + 1
    content = at + 1 + (1 << (value - 24))
    if value > 27 or content > stop:
        return -1, 0, stop + 1
    value = 0
    for position in range(at + 1, content):
        value = value << 8 | buffer[position]
    return major, value, content


@njit(nogil=True, cache=True)
def _expect(buffer: np.ndarray, at: int, stop: int, wanted: int) -> tuple[int, int]:
    """The argument of an item that must be of one major type, and where its content starts."""
    major, value, content = _head(buffer, at, stop)
    if major != wanted or value < 0 or (_BYTES <= major <= _MAP and value > stop - content):
        return 0, stop + 1
    return value, content


@njit(nogil=True, cache=True)
def _skip(buffer: np.ndarray, at: int, stop: int) -> int:
    pending = 1
    while pending and at <= stop:
        major, value, at = _head(buffer, at, stop)
        pending -= 1
        if _BYTES <= major <= _MAP and not 0 <= value <= stop - at:
            return stop + 1
        if major in (_BYTES, _TEXT):
            at += value
        elif major in (_ARRAY, _MAP):
            pending += value if major == _ARRAY else 2 * value
        elif major == _TAG:
            pending += 1
    return at


@njit(nogil=True, cache=True)
def _is(buffer: np.ndarray, at: int, length: int, word: np.ndarray) -> bool:
    return length == len(word) and _has(buffer, at, min(at + length, len(buffer)), word)


@njit(nogil=True, cache=True)
def _read_matrix(buffer: np.ndarray, at: int, stop: int, image: np.ndarray) -> int:
    tag, at = _expect(buffer, at, stop, _TAG)
    items, at = _expect(buffer, at, stop, _ARRAY)
    dimensions, at = _expect(buffer, at, stop, _ARRAY)
    image[ROWS], at = _expect(buffer, at, stop, _UNSIGNED)
    image[COLS], at = _expect(buffer, at, stop, _UNSIGNED)
    image[TYPE], at = _expect(buffer, at, stop, _TAG)
    valid = tag == MATRIX_TAG and items == 2 and dimensions == 2
    image[CODEC], image[ELEMENT_SIZE] = Codec.PLAIN.value, 0
    tag, inner = _expect(buffer, at, stop, _TAG)
    if tag == COMPRESSED_TAG:
        items, at = _expect(buffer, inner, stop, _ARRAY)
        length, at = _expect(buffer, at, stop, _TEXT)
        shuffled = _is(buffer, at, length, _BSLZ4)
        valid = valid and items == 3 and (shuffled or _is(buffer, at, length, _LZ4))
        image[CODEC] = Codec.BSLZ4.value if shuffled else Codec.LZ4.value
        image[ELEMENT_SIZE], at = _expect(buffer, at + length, stop, _UNSIGNED)
    length, at = _expect(buffer, at, stop, _BYTES)
    image[START], image[STOP] = at, at + length
    return at + length if valid else stop + 1


@njit(nogil=True, cache=True)
def _read_v2(
    buffer: np.ndarray, at: int, stop: int, channel: np.ndarray, image: np.ndarray
) -> bool:
    tag, inner = _expect(buffer, at, stop, _TAG)
    keys, at = _expect(buffer, inner if tag == CBOR_TAG else at, stop, _MAP)
    is_image, image[SERIES], image[INDEX], image[START] = False, -1, -1, -1
    for _ in range(keys):
        length, key = _expect(buffer, at, stop, _TEXT)
        at = key + length
        if _is(buffer, key, length, _TYPE):
            length, at = _expect(buffer, at, stop, _TEXT)
            is_image = _is(buffer, at, length, _IMAGE)
            at += length
        elif _is(buffer, key, length, _SERIES_ID):
            image[SERIES], at = _expect(buffer, at, stop, _UNSIGNED)
        elif _is(buffer, key, length, _IMAGE_ID):
            image[INDEX], at = _expect(buffer, at, stop, _UNSIGNED)
        elif _is(buffer, key, length, _DATA):
            channels, at = _expect(buffer, at, stop, _MAP)
            for _ in range(channels):
                length, at = _expect(buffer, at, stop, _TEXT)
                if _is(buffer, at, length, channel):
                    at = _read_matrix(buffer, at + length, stop, image)
                else:
                    at = _skip(buffer, at + length, stop)
        else:
            at = _skip(buffer, at, stop)
    return is_image and at == stop and min(image[SERIES], image[INDEX], image[START]) >= 0


@njit(nogil=True, cache=True)
def scan_v2(
    buffer: np.ndarray, parts: np.ndarray, channel: np.ndarray, images: np.ndarray
) -> tuple[int, int]:
    """Describe the run of like images that `parts` starts with, taking the channel so named.

    Returns how many rows of `images` were filled, and how many parts that took.
    """
    count = 0
    while (
        count < min(len(parts), len(images))
        and not parts[count, FLAGS] & COMMAND
        and _read_v2(buffer, parts[count, START], parts[count, STOP], channel, images[count])
        and _continues_run(images, count)
    ):
        count += 1
    return count, count


# Stream V1. Its JSON is flat, so a key can be searched for. Failure is passed on as above.


@njit(nogil=True, cache=True)
def _after(buffer: np.ndarray, at: int, stop: int, mark: int) -> int:
    """Past `mark` and the spaces around it."""
    seen = False
    while at < stop and (buffer[at] == ord(" ") or (buffer[at] == mark and not seen)):
        seen = seen or buffer[at] == mark
        at += 1
    return at if seen else stop + 1


@njit(nogil=True, cache=True)
def _value(buffer: np.ndarray, start: int, stop: int, key: np.ndarray) -> int:
    """Where the value of `key` starts."""
    if 2 <= stop - start <= _MAX_JSON and buffer[start] == ord("{"):
        for at in range(start, stop - len(key)):
            if buffer[at + 1] == key[1] and buffer[at] == key[0] and _has(buffer, at, stop, key):
                return _after(buffer, at + len(key), stop, ord(":"))
    return stop + 1


@njit(nogil=True, cache=True)
def _integer(buffer: np.ndarray, at: int, stop: int) -> tuple[int, int]:
    """A whole number of up to 18 digits, or else -1, and where it stops."""
    value, first = 0, at
    while at < stop and ord("0") <= buffer[at] <= ord("9"):
        value = value * 10 + (buffer[at] - ord("0"))
        at += 1
    whole = at < stop and buffer[at] not in (ord("."), ord("e"), ord("E"))
    return (value, at) if whole and 0 < at - first <= 18 else (-1, stop + 1)


@njit(nogil=True, cache=True)
def _is_htype(buffer: np.ndarray, start: int, stop: int, name: np.ndarray) -> bool:
    return _has(buffer, _value(buffer, start, stop, _HTYPE), stop, name)


@njit(nogil=True, cache=True)
def _read_v1_format(buffer: np.ndarray, start: int, stop: int, image: np.ndarray) -> bool:
    at = _after(buffer, _value(buffer, start, stop, _SHAPE), stop, ord("["))
    image[COLS], at = _integer(buffer, at, stop)
    image[ROWS], at = _integer(buffer, _after(buffer, at, stop, ord(",")), stop)
    valid = _after(buffer, at, stop, ord("]")) <= stop
    at = _value(buffer, start, stop, _PIXEL_TYPE)
    bits = _integer(buffer, at + len(_UINT), stop)[0] if _has(buffer, at, stop, _UINT) else -1
    image[TYPE] = UINT8 if bits == 8 else UINT16 if bits == 16 else UINT32
    valid = valid and bits in (8, 16, 32) and _is_htype(buffer, start, stop, _DIMAGE_D)
    at = _value(buffer, start, stop, _ENCODING)
    if _has(buffer, at, stop, _BS):
        bits, at = _integer(buffer, at + len(_BS), stop)
        image[CODEC], image[ELEMENT_SIZE] = Codec.LAX_BSLZ4.value, bits // 8
        return valid and bits in (8, 16, 32) and _has(buffer, at, stop, _DASH_LZ4)
    compressed = _has(buffer, at, stop, _BARE_LZ4)
    image[CODEC], image[ELEMENT_SIZE] = Codec.BARE_LZ4.value if compressed else Codec.PLAIN.value, 0
    return valid and (compressed or _has(buffer, at, stop, _PLAIN))


@njit(nogil=True, cache=True)
def _read_v1(buffer: np.ndarray, parts: np.ndarray, first: int, image: np.ndarray) -> bool:
    start, stop = parts[first, START], parts[first, STOP]
    image[SERIES] = _integer(buffer, _value(buffer, start, stop, _SERIES), stop)[0]
    image[INDEX] = _integer(buffer, _value(buffer, start, stop, _FRAME), stop)[0]
    image[START], image[STOP] = parts[first + 2, START], parts[first + 2, STOP]
    return (
        min(image[SERIES], image[INDEX]) >= 0
        and _is_htype(buffer, start, stop, _DIMAGE)
        and _read_v1_format(buffer, parts[first + 1, START], parts[first + 1, STOP], image)
        and not (parts[first, FLAGS] | parts[first + 1, FLAGS] | parts[first + 2, FLAGS]) & COMMAND
        # A message that was cut short is followed by a header where its pixels should be.
        and _value(buffer, image[START], image[STOP], _HTYPE) > image[STOP]
    )


@njit(nogil=True, cache=True)
def scan_v1(buffer: np.ndarray, parts: np.ndarray, images: np.ndarray) -> tuple[int, int]:
    """Like `scan_v2`. An image is two headers and its pixels, then its times and any appendix."""
    count, used = 0, 0
    while (
        count < len(images)
        and used + 3 <= len(parts)
        and _read_v1(buffer, parts, used, images[count])
        and _continues_run(images, count)
    ):
        count += 1
        used += 3
        while used < len(parts) and not parts[used, FLAGS] & COMMAND:
            stop = parts[used, STOP]
            htype = _value(buffer, parts[used, START], stop, _HTYPE)
            is_appendix = htype > stop and parts[used - 1, FLAGS] & MORE != 0
            if not (is_appendix or _has(buffer, htype, stop, _DCONFIG)):
                break
            used += 1
    return count, used
