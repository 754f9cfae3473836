"""Narrowed frames hold the bytes that the format describes, and give their frames back."""

import numpy as np
import pytest

from stream4d.formats.codecs import decode, narrowed
from stream4d.kernels.narrowing import narrow, widen
from stream4d.model.encoded import Codec


def in_numpy(frame):
    pixels = frame.ravel()
    groups = pixels[: len(pixels) // 64 * 64].reshape(-1, 8, 8)
    widths = [int(group.max()).bit_length() for group in groups]
    planes = [
        np.packbits(group >> bit & 1, axis=0, bitorder="little").tobytes()
        for group, width in zip(groups, widths, strict=True)
        for bit in range(width)
    ]
    return b"".join([bytes(widths), *planes, pixels[groups.size :].tobytes(), bytes(56)])


def of_every_width(shape, dtype):
    """Three frames, in which each run of 50 pixels has a width of its own."""
    rng, size = np.random.default_rng(0), 3 * np.prod(shape)
    widths = rng.integers(0, 8 * np.dtype(dtype).itemsize + 1, size // 50 + 1).repeat(50)[:size]
    return rng.integers(0, 1 << widths).astype(dtype).reshape(3, *shape)


def spans_of(edges):
    return np.stack([edges[:-1], edges[1:]], axis=1)


@pytest.mark.parametrize("shape", [(1, 1), (7, 9), (8, 8), (37, 53), (96, 64)])
@pytest.mark.parametrize("dtype", ["u1", "u2", "u4"])
def test_the_bytes_equal_numpy_and_give_the_frames_back(shape, dtype):
    frames = of_every_width(shape, dtype)
    buffer, edges = narrow(frames)
    assert [buffer[a:b].tobytes() for a, b in spans_of(edges)] == list(map(in_numpy, frames))
    pixels, intact = widen(
        buffer, spans_of(edges)[::-1], element_size=frames.itemsize, size=frames[0].nbytes
    )
    assert intact.all()
    assert pixels.tobytes() == frames[::-1].tobytes()


def test_damaged_widths_and_spans_cost_only_their_own_frames():
    frames = of_every_width((37, 53), "u2")
    buffer, edges = narrow(frames)
    whole, (start, stop) = spans_of(edges)[0], spans_of(edges)[2]
    buffer[edges[1]] = 200
    wrong = [(start, stop - 8), (start + 1, stop), (start, stop + 8), (-8, 99), (9, 3), (4, 4)]
    spans = np.array([whole, edges[1:3], *wrong])
    pixels, intact = widen(buffer, spans, element_size=2, size=frames[0].nbytes)
    assert intact.tolist() == [True] + [False] * 7
    assert pixels[0].tobytes() == frames[0].tobytes() and not pixels[1:].any()


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "u4", "i4", "f2", "f4", "i8", "f8"])
def test_any_type_is_lossless_even_if_the_first_frame_misleads(dtype):
    size = 4 * 40 * 50 * np.dtype(dtype).itemsize
    frames = np.frombuffer(np.random.default_rng(0).bytes(size), dtype).reshape(4, 40, 50).copy()
    assert (narrowed(frames).chunks["codec"] == Codec.PLAIN).all()
    frames[0] = 0
    encoded = narrowed(frames)
    assert (encoded.chunks["codec"] == Codec.NARROWED).all() == (frames.itemsize < 8)
    found, intact = decode(encoded, (40, 50), frames.dtype)
    assert intact.all() and found.tobytes() == frames.tobytes()
