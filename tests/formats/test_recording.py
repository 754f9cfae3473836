import h5py
import numpy as np

from stream4d.formats.recording import FrameFile, Journal, Skeleton

U2 = np.dtype("u2")


def test_restoring_the_header_undoes_a_half_written_finalisation(tmp_path):
    path, frames = tmp_path / "scan.h5", np.arange(3 * 35, dtype=U2).reshape(3, 5, 7)
    skeleton = Skeleton.design({"frames": ((2, 3, 5, 7), U2), "datacube": ((1, 1, 1, 1), U2)})
    skeleton.create(path)
    FrameFile((path,), skeleton.offsets["frames"], (5, 7), U2).write(np.array([4, 0, 1]), frames)
    skeleton.restore(path)
    with h5py.File(path, "r+") as file:
        file["results"] = np.ones(10_000)
    with path.open("r+b") as file:
        file.write(b"\xff" * 1500)

    skeleton.restore(path)
    with h5py.File(path) as file:
        assert list(file) == ["recording"]
        stored = file["recording/frames"][...].reshape(6, 5, 7)
    np.testing.assert_array_equal(stored[[4, 0, 1]], frames)
    assert not stored[[2, 3, 5]].any()


def test_a_huge_scan_is_laid_out_without_touching_its_size():
    skeleton = Skeleton.design({"frames": ((4096, 4096, 192, 192), U2)})
    assert skeleton.size > 2**40
    assert sum(len(piece) for _, piece in skeleton.header) < 2**15


def test_a_journal_cut_short_keeps_its_whole_entries(tmp_path):
    journal = Journal(tmp_path / "journal")
    journal.add(np.array([0, 1, 2, 5]))
    journal.add(np.array([7]))
    journal.path.write_bytes(journal.path.read_bytes()[:-3])
    assert np.flatnonzero(journal.filled(9)).tolist() == [0, 1, 2, 5]
