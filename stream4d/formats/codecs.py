"""Frames to the chunks of an HDF5 dataset and back, outside HDF5 and its global lock."""

import math
import uuid
from typing import Any

import h5py
import numpy as np
from isal import isal_zlib

from stream4d.model.encoded import Codec, Compression, Encoded

# ISA-L's level 0 is a little quicker, but its files are a third larger.
_DEFLATE_LEVEL = 1
# Inflating is many times slower than reading, so a smaller saving than this is not worth it.
_LEAST_SAVING = 0.1
# Widening takes three times as long as a copy, each time that a stage reads the frames.
_LEAST_NARROWING = 0.4


def filter_options(compression: Compression) -> dict[str, Any]:
    """h5py's options for a dataset whose chunks `encode` makes."""
    if compression == "bslz4":
        import hdf5plugin

        return dict(hdf5plugin.Bitshuffle(cname="lz4"))
    return {"shuffle": True, "compression": "gzip", "compression_opts": _DEFLATE_LEVEL}


def encode(frames: np.ndarray, compression: Compression) -> Encoded:
    """A chunk for each of (n, rows, columns) frames. Those that do not compress stay plain."""
    plain = Encoded.plain(frames)
    if compression == "none":
        return plain
    codec = Codec.BSLZ4 if compression == "bslz4" else Codec.DEFLATE
    packed = _bitshuffled(frames) if compression == "bslz4" else _deflated(frames)
    shrunk = np.array([len(chunk) for chunk in packed]) <= (1 - _LEAST_SAVING) * frames[0].nbytes
    if not shrunk.any():
        return plain
    rows = plain.buffer.reshape(len(frames), -1)
    chunks = [
        chunk if keep else row.data for chunk, keep, row in zip(packed, shrunk, rows, strict=True)
    ]
    encoded = joined(chunks, codec, frames.itemsize)
    encoded.chunks["codec"][~shrunk] = Codec.PLAIN
    return encoded


def narrowed(frames: np.ndarray) -> Encoded:
    """Frames made as small as can be done at any camera's pace. The first stands for all."""
    from stream4d.kernels.narrowing import ELEMENT_SIZES, narrow

    if frames.itemsize not in ELEMENT_SIZES:
        return Encoded.plain(frames)
    buffer, edges = narrow(frames[:1])
    if len(buffer) > (1 - _LEAST_NARROWING) * frames[0].nbytes:
        return Encoded.plain(frames)
    if len(frames) > 1:
        buffer, edges = narrow(frames)
    spans = np.stack([edges[:-1], edges[1:]], axis=1)
    return Encoded.of(buffer, spans, Codec.NARROWED, frames.itemsize)


def joined(chunks: list[Any], codec: Codec, element_size: int) -> Encoded:
    """Chunks of one frame each, in one buffer."""
    edges = np.cumsum([0, *map(len, chunks)])
    buffer = np.frombuffer(bytearray().join(chunks), np.uint8)
    return Encoded.of(buffer, np.stack([edges[:-1], edges[1:]], axis=1), codec, element_size)


def is_bitshuffle_chunk(encoded: Encoded, dtype: np.dtype) -> bool:
    """Whether HDF5's bitshuffle filter reads each of these frames as it is."""
    chunks = encoded.chunks
    alike = np.isin(chunks["codec"], (Codec.BSLZ4, Codec.LAX_BSLZ4)) & (chunks["members"] == 1)
    if not (alike & (chunks["element_size"] == dtype.itemsize)).all():
        return False
    stated_sizes = encoded.buffer[chunks["offset"][:, None] + np.arange(8)]
    return bool(stated_sizes.any(axis=1).all())


def decode(
    encoded: Encoded, frame_shape: tuple[int, int], dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    """The frames, and whether each was intact. Plain frames may be a view of the buffer."""
    chunks, size = encoded.chunks, math.prod(frame_shape) * dtype.itemsize
    forms = chunks["members"].astype(np.int64) << 16 | chunks["codec"].astype(int) << 8
    forms |= chunks["element_size"]
    if len(forms) and (forms == forms[0]).all():
        pixels, intact = _decode_alike(encoded, size, dtype.itemsize)
    else:
        pixels, intact = np.empty((len(chunks), size), np.uint8), np.empty(len(chunks), bool)
        for alike in (forms == form for form in np.unique(forms)):
            pixels[alike], intact[alike] = _decode_alike(
                encoded.select(alike), size, dtype.itemsize
            )
    frames = pixels.view(dtype).reshape(len(chunks), *frame_shape)
    return np.require(frames, requirements=["ALIGNED", "WRITEABLE"]), intact


def _decode_alike(encoded: Encoded, size: int, itemsize: int) -> tuple[np.ndarray, np.ndarray]:
    """(n, size) bytes of frames that share a codec and the number of frames in a chunk."""
    first, spans, buffer = encoded.chunks[0], encoded.spans, encoded.buffer
    codec, members = Codec(first["codec"]), int(first["members"])
    if codec == Codec.DEFLATE:
        return _inflated(buffer, spans, size, itemsize)
    if codec == Codec.PLAIN and (spans - spans[0, 0] == _abutting(len(spans), size)).all():
        return buffer[spans[0, 0] : spans[-1, 1]].reshape(-1, size), np.ones(len(spans), bool)
    # Imported here, since a look at a file must not wait for numba.
    from stream4d.kernels.decompress import decompress
    from stream4d.kernels.narrowing import widen

    element_size = int(first["element_size"])
    if codec == Codec.NARROWED:
        return widen(buffer, spans, element_size=element_size, size=size)
    if members == 1:
        return decompress(buffer, spans, codec, element_size=element_size, size=size)
    spans, owners = np.unique(spans, axis=0, return_inverse=True)
    pixels, intact = decompress(
        buffer, spans, codec, element_size=element_size, size=members * size
    )
    owners = owners.ravel()
    return pixels.reshape(-1, members, size)[owners, encoded.chunks["member"]], intact[owners]


def _abutting(count: int, size: int) -> np.ndarray:
    return (np.arange(count)[:, None] + (0, 1)) * size


def _deflated(frames: np.ndarray) -> list[bytes]:
    """Each frame's lowest bytes, then its next, and so on: in counts, the high ones are zero."""
    words = np.ascontiguousarray(frames).reshape(len(frames), -1).view(f"<u{frames.itemsize}")
    planes = np.empty((len(frames), frames.itemsize, words.shape[1]), np.uint8)
    np.copyto(planes[:, 0], words, casting="unsafe")
    for byte in range(1, frames.itemsize):
        np.right_shift(words, 8 * byte, out=planes[:, byte], casting="unsafe")
    return [isal_zlib.compress(frame, _DEFLATE_LEVEL) for frame in planes]


def _inflated(
    buffer: np.ndarray, spans: np.ndarray, size: int, itemsize: int
) -> tuple[np.ndarray, np.ndarray]:
    planes, intact = np.empty((len(spans), size), np.uint8), np.ones(len(spans), bool)
    for number, (start, stop) in enumerate(spans.tolist()):
        try:
            planes[number].data[:] = isal_zlib.decompress(buffer[start:stop], bufsize=size + 1)
        except (isal_zlib.error, ValueError):  # type: ignore[misc]
            planes[number], intact[number] = 0, False
    by_byte = planes.reshape(len(spans), itemsize, -1)
    words = by_byte[:, -1].astype(f"<u{itemsize}", copy=False)
    for byte in reversed(range(itemsize - 1)):
        words <<= 8
        words |= by_byte[:, byte]
    return words.view(np.uint8), intact


def _bitshuffled(frames: np.ndarray) -> list[bytes]:
    """hdf5plugin offers its encoder only as a filter, so the frames pass a file in memory."""
    with h5py.File(uuid.uuid4().hex, "w", driver="core", backing_store=False) as file:
        chunk_shape, options = (1, *frames.shape[1:]), filter_options("bslz4")
        dataset = file.create_dataset("frames", data=frames, chunks=chunk_shape, **options)
        return [dataset.id.read_direct_chunk((row, 0, 0))[1] for row in range(len(frames))]
