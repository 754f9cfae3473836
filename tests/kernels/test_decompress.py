"""The LZ4 and bitshuffle decoder, against other people's encoders and against damage."""

import ctypes
import io
import mmap
import struct
import sys

import h5py
import hdf5plugin
import lz4.block
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream4d.kernels import decompress as kernel
from stream4d.kernels.decompress import decompress
from stream4d.model.encoded import Codec
from stream4d_sim.senders.dectris_series import compress, lz4_block

DTYPES = ["u1", "<u2", "<u4", "<f8"]
seeds = st.integers(0, 2**32 - 1)


def decode(payload, codec, like):
    buffer, span = np.frombuffer(payload, np.uint8), np.array([[0, len(payload)]])
    decoded, intact = decompress(buffer, span, codec, element_size=like.itemsize, size=like.nbytes)
    return decoded[0].view(like.dtype) if intact[0] else None


def patchwork(rng, count, dtype):
    """Noise and repeats of every short period, so that each kind of LZ4 copy is needed."""
    size, pieces = count * np.dtype(dtype).itemsize, []
    while sum(map(len, pieces)) < size:
        period = rng.integers(0, rng.choice([2, 256]), rng.choice([1, 2, 3, 4, 7, 15, 16, 17, 40]))
        pieces.append(np.resize(period.astype(np.uint8), rng.choice([3, 20, 40, 300, 3000])))
    return np.concatenate(pieces)[:size].view(dtype)


def filtered_chunk(values, compression):
    with h5py.File(io.BytesIO(), "w") as file:
        dataset = file.create_dataset("x", data=values, chunks=values.shape, **compression)
        return dataset.id.read_direct_chunk((0,))[1]


def encode(values, codec, block_bytes=512):
    if codec == Codec.BARE_LZ4:
        return lz4_block(values.tobytes())
    return compress(values, codec.name.lower(), block_bytes)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("count", [1, 7, 8, 9, 255, 256, 264, 4096, 4103, 96 * 96, 20001])
def test_chunks_of_the_hdf5_filters(dtype, count):
    values = patchwork(np.random.default_rng(count), count, dtype)
    for codec, compression in [
        (Codec.BSLZ4, hdf5plugin.Bitshuffle(cname="lz4")),
        (Codec.LZ4, hdf5plugin.LZ4(nbytes=1000)),
        (Codec.LZ4, hdf5plugin.LZ4()),
    ]:
        chunk = filtered_chunk(values, compression)
        assert decode(chunk, codec, values).tobytes() == values.tobytes()


@given(st.sampled_from(DTYPES), seeds)
def test_faint_blocks_after_bright_ones_keep_nothing_of_them(dtype, seed):
    rng = np.random.default_rng(seed)
    levels = rng.choice([0, 0.01, 0.5, 3, 40, 200], 12).repeat(rng.integers(300, 5000, 12))
    values = rng.poisson(levels).astype(dtype)
    values[rng.integers(len(values), size=seed % 3)] = 255
    chunk = filtered_chunk(values, hdf5plugin.Bitshuffle(cname="lz4"))
    assert decode(chunk, Codec.BSLZ4, values).tobytes() == values.tobytes()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", ["bslz4", "lz4"])
def test_the_hdf5_filters_read_what_the_simulator_writes(dtype, name):
    values = patchwork(np.random.default_rng(0), 9003, dtype)
    compression = hdf5plugin.Bitshuffle(cname="lz4") if name == "bslz4" else hdf5plugin.LZ4()
    with h5py.File(io.BytesIO(), "w") as file:
        dataset = file.create_dataset("x", values.shape, dtype, chunks=values.shape, **compression)
        dataset.id.write_direct_chunk((0,), compress(values, name))
        assert dataset[:].tobytes() == values.tobytes()


@given(seeds, st.sampled_from(DTYPES), st.integers(1, 6000), st.sampled_from([64, 1088, 8192]))
def test_any_data_and_block_size(seed, dtype, count, block_bytes):
    values = patchwork(np.random.default_rng(seed), count, dtype)
    for codec in (Codec.BSLZ4, Codec.LZ4, Codec.BARE_LZ4):
        decoded = decode(encode(values, codec, block_bytes), codec, values)
        assert decoded.tobytes() == values.tobytes()


@pytest.mark.parametrize("codec", [Codec.BSLZ4, Codec.LZ4, Codec.BARE_LZ4])
def test_every_truncation_and_any_surplus_is_noticed(codec):
    values = patchwork(np.random.default_rng(1), 1003, "<u2")
    payload = encode(values, codec)
    spans = np.array([[0, stop] for stop in range(len(payload) + 4)])
    buffer = np.frombuffer(payload + bytes(3), np.uint8)
    decoded, intact = decompress(buffer, spans, codec, element_size=2, size=values.nbytes)
    assert np.flatnonzero(intact).tolist() == [len(payload)]
    assert not decoded[~intact].any()


@given(seeds)
def test_a_damaged_block_that_is_accepted_reads_as_in_liblz4(seed):
    rng = np.random.default_rng(seed)
    values = patchwork(rng, 700, "u1")
    whole, accepted = lz4_block(values.tobytes()), 0
    # The last bytes of a block are always literals, so damage there cannot be noticed.
    for place in [*rng.integers(len(whole), size=20), len(whole) - 1]:
        block = bytearray(whole)
        block[place] ^= rng.integers(1, 256)
        if (decoded := decode(bytes(block), Codec.BARE_LZ4, values)) is not None:
            assert decoded.tobytes() == lz4.block.decompress(block, uncompressed_size=1000)
            accepted += 1
    assert accepted


@pytest.mark.parametrize(
    ("size", "block_bytes"), [(2**63, 8192), (0, 0), (2048, 0), (2048, 2**32 - 1), (2048, 24)]
)
def test_false_headers(size, block_bytes):
    values = np.zeros(1024, "<u2")
    payload = struct.pack(">QI", size, block_bytes) + compress(values, "bslz4")[12:]
    assert decode(payload, Codec.BSLZ4, values) is None


def test_a_blank_header_passes_only_where_allowed():
    values = patchwork(np.random.default_rng(2), 9000, "<u2")
    payload = bytes(12) + compress(values, "bslz4")[12:]
    assert decode(payload, Codec.BSLZ4, values) is None
    np.testing.assert_array_equal(decode(payload, Codec.LAX_BSLZ4, values), values)


def test_spans_outside_the_buffer():
    spans = np.array([[-4, 0], [6, 10], [4, 0], [2, 6]])
    buffer = np.arange(8, dtype=np.uint8)
    decoded, intact = decompress(buffer, spans, Codec.PLAIN, element_size=1, size=4)
    assert intact.tolist() == [False, False, False, True]
    assert decoded[3].tolist() == [2, 3, 4, 5]


def fenced_page():
    """A page between two that crash the process when touched, where the system allows that."""
    page = mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, 3 * page), np.uint8)
    if sys.platform != "win32":
        for fence in (memory.ctypes.data, memory.ctypes.data + 2 * page):
            assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(fence), page, 0) == 0
    return memory[page : 2 * page]


@pytest.mark.parametrize("codec", [Codec.BSLZ4, Codec.LZ4, Codec.BARE_LZ4])
def test_damage_never_reaches_outside_the_buffers(codec, rounds=60):
    rng, verdicts = np.random.default_rng(int(codec)), []
    source, scratch, target = fenced_page(), fenced_page(), fenced_page()
    for _ in range(rounds):
        values = patchwork(rng, rng.integers(1, 400), rng.choice(DTYPES))
        payload = np.frombuffer(encode(values, codec, rng.choice([512, 8192])), np.uint8)
        for attempt in range(60):
            length = len(payload) if attempt % 3 else rng.integers(1, len(payload) + 1)
            sizes = (length, values.nbytes + kernel.SLACK, values.nbytes)
            damaged, spare, decoded = (
                page[:size] if attempt % 4 == 0 else page[-size:]
                for page, size in zip((source, scratch, target), sizes, strict=True)
            )
            damaged[:] = payload[:length]
            damaged[rng.integers(length, size=attempt % 5)] = rng.choice([0, 15, 240, 255, attempt])
            damaged.flags.writeable = False
            spans, intact = np.array([[0, length]]), np.empty(1, bool)
            element = values.itemsize * codec.shuffled
            kernel._decode_all(damaged, spans, int(codec), element, spare, decoded[None], intact)
            verdicts.append(intact[0])
    assert 0.1 < np.mean(verdicts) < 0.9
