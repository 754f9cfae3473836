"""Recordings, judged by what HDF5 itself reads from them."""

import pickle
from contextlib import closing

import h5py
import hdf5plugin
import numpy as np
import pytest

from stream4d.formats.codecs import decode, encode
from stream4d.formats.emd.frames import frame_codec, read_chunks
from stream4d.formats.recording.chunked import ChunkedStore, SpoolWriter
from stream4d.formats.recording.contiguous import ContiguousStore
from stream4d.formats.recording.skeleton import Skeleton
from stream4d.formats.recording.store import CorruptFrames
from stream4d.model.encoded import Codec, Encoded

U2 = np.dtype("u2")
COMPRESSIONS = ["auto", "bslz4", "none"]


class Recording:
    def __init__(self, folder, shape, compression, dtype=U2):
        self.path, self.skeleton = (
            folder / "scan.h5",
            Skeleton.design({"frames": (shape, dtype)}, compression),
        )
        self.skeleton.create(self.path)
        where = (self.path,), folder / "journal"
        if compression == "none":
            self.store = ContiguousStore(*where, self.skeleton.offsets["frames"], shape, dtype)
        else:
            self.store = ChunkedStore(*where, self.skeleton.size, shape, dtype, compression)

    def add(self, slots, frames):
        with closing(self.store.writer()) as writer:
            writer.add(np.asarray(slots), encode(frames, self.store.compression))

    def restored(self, mode="r"):
        chunked = isinstance(self.store, ChunkedStore)
        self.skeleton.restore(self.path, {"frames": self.store} if chunked else None)
        return h5py.File(self.path, mode)


def sparse(count, shape=(24, 40), dtype=U2):
    return np.random.default_rng(count).poisson(0.05, (count, *shape)).astype(dtype)


def noise(count, shape=(24, 40), dtype=U2):
    size = count * np.prod(shape) * np.dtype(dtype).itemsize
    return np.frombuffer(np.random.default_rng(1).bytes(size), dtype).reshape(count, *shape)


@pytest.mark.parametrize("compression", COMPRESSIONS)
@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "u4", "f2", "f4", "i8", "f8"])
def test_every_type_is_lossless_and_noise_is_stored_plain(tmp_path, compression, dtype):
    frames = np.concatenate([sparse(2, dtype=dtype), noise(2, dtype=dtype), sparse(2, dtype=dtype)])
    frames[0, 3, 4] = noise(1, dtype=dtype)[0, 0, 0]
    recording = Recording(tmp_path, (2, 3, 24, 40), compression, frames.dtype)
    recording.add(range(6), frames)
    assert recording.store.read(np.array([5, 0, 2])).tobytes() == frames[[5, 0, 2]].tobytes()
    with recording.restored() as file:
        dataset = file["recording/frames"]
        assert dataset[...].tobytes() == frames.tobytes()
        if compression != "none":
            sizes = [dataset.id.get_chunk_info(number).size for number in range(6)]
            assert sizes[2] == sizes[3] == frames[0].nbytes > 2 * max(sizes[:2] + sizes[4:])
            fast = read_chunks(dataset, frame_codec(dataset), np.arange(6))
            assert fast.tobytes() == frames.tobytes()


@pytest.mark.parametrize(
    ("scan", "count"),
    [((3, 5), 0), ((3, 5), 1), ((9, 8), 64), ((9, 8), 65), ((5, 7, 3), 90), ((70, 90), 4097)],
)
def test_hdf5_finds_each_chunk_and_zeros_between(tmp_path, scan, count):
    """The index has one, two and three levels, with last nodes that are full or hold one chunk."""
    shape = (*scan, 6, 10)
    slots = np.random.default_rng(0).permutation(np.prod(scan))[:count]
    expected = np.zeros((np.prod(scan), 6, 10), U2)
    expected[slots, 1, 2] = slots + 1
    recording = Recording(tmp_path, shape, "auto")
    if count:
        recording.add(slots, expected[slots])
    with recording.restored("r+") as file:
        dataset = file["recording/frames"]
        assert dataset.id.get_num_chunks() == count
        np.testing.assert_array_equal(dataset[...], expected.reshape(shape))
        fast = read_chunks(dataset, Codec.DEFLATE, np.arange(len(expected)))
        np.testing.assert_array_equal(fast, expected)
        # HDF5 can also add to the index, as another program may.
        expected[:, 0, 0] = 7
        dataset[..., 0, 0] = 7
    with h5py.File(recording.path) as file:
        np.testing.assert_array_equal(file["recording/frames"], expected.reshape(shape))


@pytest.mark.parametrize("compression", COMPRESSIONS)
def test_restoring_the_header_undoes_a_half_written_finalisation(tmp_path, compression):
    recording, frames = Recording(tmp_path, (2, 3, 24, 40), compression), sparse(3)
    recording.add([4, 0, 1], frames)
    with recording.restored("r+") as file:
        file["results"] = np.ones(10_000)
    with recording.path.open("r+b") as file:
        file.write(b"\xff" * 1500)
    with recording.restored() as file:
        assert list(file) == ["recording"]
        stored = file["recording/frames"][...].reshape(6, 24, 40)
    np.testing.assert_array_equal(stored[[4, 0, 1]], frames)
    assert not stored[[2, 3, 5]].any()


@pytest.mark.parametrize("compression", ["auto", "bslz4"])
def test_missing_frames_take_no_room(tmp_path, compression):
    """By the file's length, so whether or not the file system keeps holes."""
    recording, frames = (
        Recording(tmp_path, (1024, 1024, 192, 192), compression),
        sparse(2, (192, 192)),
    )
    recording.add([0, 2**20 - 1], frames)
    with recording.restored() as file:
        np.testing.assert_array_equal(file["recording/frames"][-1, -1], frames[1])
    assert recording.path.stat().st_size < frames.nbytes


def test_a_huge_contiguous_scan_is_laid_out_without_touching_its_size():
    skeleton = Skeleton.design({"frames": ((4096, 4096, 192, 192), U2)})
    assert skeleton.size > 2**40
    assert sum(len(piece) for _, piece in skeleton.header) < 2**15


@pytest.mark.parametrize("compression", ["auto", "none"])
def test_a_journal_cut_short_keeps_its_whole_rows_and_takes_more(tmp_path, compression):
    recording = Recording(tmp_path, (3, 3, 24, 40), compression)
    recording.add([0, 1, 2, 5], sparse(4))
    recording.add([7], sparse(1))
    journal = recording.store.journal
    journal.write_bytes(journal.read_bytes()[:-3])
    assert np.flatnonzero(recording.store.filled()).tolist() == [0, 1, 2, 5]
    recording.add([8], sparse(1))
    assert np.flatnonzero(recording.store.filled()).tolist() == [0, 1, 2, 5, 8]


def compressed_as_one(frames):
    with h5py.File("memory", "w", driver="core", backing_store=False) as file:
        dataset = file.create_dataset(
            "a", data=frames, chunks=frames.shape, **hdf5plugin.Bitshuffle()
        )
        payload = np.frombuffer(dataset.id.read_direct_chunk((0, 0, 0))[1], np.uint8)
    return Encoded.together(payload, len(frames), Codec.BSLZ4, 2)


def test_a_reader_follows_frames_of_any_form_from_the_spool_into_the_file(tmp_path):
    recording, frames = Recording(tmp_path, (4, 5, 24, 40), "auto"), sparse(20)
    store, order = recording.store, np.random.default_rng(0).permutation(20)
    reader = pickle.loads(pickle.dumps(store))
    with closing(SpoolWriter(store, file_bytes=1000)) as spool:
        spool.add(np.arange(4), Encoded.plain(frames[:4]))
        np.testing.assert_array_equal(reader.read(np.array([3, 1])), frames[[3, 1]])
        spool.add(np.arange(4, 12, 2), encode(frames[4:12], "bslz4").select(np.arange(0, 8, 2)))
        spool.add(np.arange(5, 12, 2), encode(frames[5:12:2], "bslz4"))
        spool.add(np.arange(12, 20), compressed_as_one(frames[11:]).select(np.arange(1, 9)))
    np.testing.assert_array_equal(reader.read(order), frames[order])
    spooled = store.spooled()
    assert len(spooled) > 1
    for number, slots in spooled.items():
        with closing(store.writer()) as writer:
            writer.add(slots, store.transcode(slots))
        store.spool_path(number).unlink()
        np.testing.assert_array_equal(reader.read(order), frames[order])
    with recording.restored() as file:
        np.testing.assert_array_equal(file["recording/frames"], frames.reshape(4, 5, 24, 40))


def test_a_corrupt_frame_is_named_and_can_be_replaced(tmp_path):
    store, frames = Recording(tmp_path, (1, 3, 24, 40), "auto").store, sparse(3)
    encoded = encode(frames, "bslz4")
    encoded.buffer[encoded.spans[1, 0] + 7] ^= 1
    with closing(SpoolWriter(store, file_bytes=1000)) as spool:
        spool.add(np.arange(3), encoded)
        with pytest.raises(CorruptFrames) as raised:
            store.read(np.arange(3))
        spool.withdraw(raised.value.slots)
        assert store.filled().tolist() == [True, False, True]
        spool.add(np.array([1]), Encoded.plain(frames[1:2]))
    np.testing.assert_array_equal(store.read(np.arange(3)), frames)


def test_a_damaged_deflate_chunk_is_not_taken_for_a_frame():
    encoded = encode(sparse(3), "auto")
    encoded.buffer[encoded.spans[2].sum() // 2] ^= 0xFF
    assert decode(encoded, (24, 40), U2)[1].tolist() == [True, True, False]
