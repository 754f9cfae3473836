"""The EMD file gives back what was put in, and survives what can go wrong around it."""

import dataclasses
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest

from stream4d.formats.emd import overlay, replace_record, verify, write_record
from stream4d.formats.recording.skeleton import Skeleton
from stream4d.formats.results import Results
from stream4d.formats.results_folder import StoredResults, save_results
from stream4d.formats.scans import is_scan_file, open_scan, read_reference
from stream4d.model.data import ELECTRON_DTYPE, DiffractionSlice, PointListArray, RealSlice
from stream4d.model.errors import InputError
from support.records import FRAME, SCAN, make_frames, make_record, make_results, write_file


@pytest.fixture
def path(tmp_path):
    return write_file(tmp_path / "scan.emd", make_record(), frames=make_frames())


def assert_same_record(found, expected):
    assert list(found.results) == list(expected.results)
    for name, result in expected.results.items():
        assert type(found.results[name]) is type(result)
        assert found.results[name].data.dtype == result.data.dtype
        np.testing.assert_equal(vars(found.results[name]), vars(result), name)
    assert {**vars(found), "results": 0} == {**vars(expected), "results": 0}


def with_strain(record):
    results = {name: result for name, result in record.results.items() if name != "data_x"}
    results |= {"strain_exx": RealSlice(np.full(SCAN, 0.01)), "image_bf": RealSlice(np.ones(SCAN))}
    return dataclasses.replace(record, results=results, log=("again",))


def test_the_record_and_the_frames_come_back(path):
    expected = make_results()
    with Results(path) as results:
        assert_same_record(results.record(), make_record())
        assert results["valid"].dtype == bool and "valid" in results and "x" not in results
        assert results.datacube.shape == (*SCAN, *FRAME)
        np.testing.assert_array_equal(results.datacube[1, 4], make_frames()[1, 4])
        np.testing.assert_array_equal(results.raw_frames[...], make_frames())
        np.testing.assert_array_equal(results.peaks(-1, 1), expected["peaks"][2, 1])
        assert results.peaks(0, 0).shape == (0,) and results.electrons(1, 1).shape == (0, 2)
        np.testing.assert_array_equal(
            results.electrons(0, 1)[:, 1], expected["electrons"][0, 1]["qy"]
        )
        with pytest.raises(IndexError):
            results.peaks(0, 5)
    with pytest.raises(ValueError, match="closed"):
        results["valid"]


def test_a_file_of_format_version_1_still_opens():
    """`stream4d.analyze` wrote it from a simulated crystal. It must never be written again."""
    path = Path(__file__).parent / "data" / "version1.emd"
    with Results(path) as results:
        assert results.datacube.shape == (3, 4, 40, 48)
        assert results["image_total"][1, 2] == results.datacube[1, 2].sum() == 93583
        assert results.peaks(1, 2)["qx"].tolist() == pytest.approx([20.322727])
        assert results.calibration.scan_step == 20 and results.stats["frames_received"] == 12
        assert results.stages["calibration"].status == "done"
        assert len(results.record().results) == 21
    assert open_scan(path).read(0, 12).sum() == 1_131_929


def test_a_datacube_outlives_its_results_object(path):
    np.testing.assert_array_equal(Results(path).datacube[2, 3], make_frames()[2, 3])


def test_missing_names_say_why(path):
    with Results(path) as results:
        with pytest.raises(KeyError, match="did you mean 'image_bf'"):
            results["image_BF"]
        with pytest.raises(InputError, match=r"skipped \(set beam\.voltage_kv\)"):
            results["ssb_phase"]


def test_other_files_are_refused(path, tmp_path):
    (tmp_path / "text.emd").write_text("not HDF5")
    (tmp_path / "short.emd").write_bytes(path.read_bytes()[:50_000])
    h5py.File(tmp_path / "foreign.emd", "w").close()
    with h5py.File(path, "r+") as file:
        file.attrs["stream4d_format"] = 3
    causes = {
        "text": "cannot be read",
        "short": "cannot be read",
        "foreign": "no stream4d results",
        "absent": "does not exist",
        "scan": "version 3.*upgrade",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            Results(tmp_path / f"{name}.emd")
    with pytest.raises(InputError, match="upgrade"):
        open_scan(path)


def test_a_recording_is_finished_in_place(tmp_path):
    path, frames = tmp_path / "scan.h5", make_frames()
    skeleton = Skeleton.design({"frames": (frames.shape, frames.dtype)})
    skeleton.create(path)
    with path.open("r+b") as file:
        file.seek(skeleton.offsets["frames"])
        file.write(frames.tobytes())
    for _ in range(2):  # the second time as after a crash
        skeleton.restore(path)
        write_record(path, make_record())
    with h5py.File(path) as file:
        assert file["recording/frames"] == file["scan/datacube/data"]
        assert file["recording/frames"].id.get_offset() == skeleton.offsets["frames"]
        np.testing.assert_array_equal(file["scan/datacube/data"], frames)


def test_the_file_is_offered_as_its_raw_scan_again(tmp_path):
    raw = np.stack([make_frames(), make_frames() + 1], axis=2)
    received = np.ones(raw.shape[:3], bool)
    received[0, 1, 1] = False
    recording = {"frames": raw, "datacube": raw.sum(2), "received": received}
    recording["references/dark"] = np.full(FRAME, 3.0)
    path = write_file(tmp_path / "scan.emd", make_record(), **recording)
    with Results(path) as results:
        np.testing.assert_array_equal(results.datacube[1, 2], raw[1, 2].sum(0))
        assert results.raw_frames.shape == raw.shape
    scan = open_scan(path)
    assert scan.start.scan_shape == SCAN and scan.missing.tolist() == [3]
    assert scan.start.settings == {"scan": {"frames_per_position": 2}, "beam": {"voltage_kv": 200}}
    assert scan.start.references["dark"][0, 0] == 3 and scan.start.metadata["user"]["name"] == "Zoë"
    np.testing.assert_array_equal(scan.read(2, 3), raw.reshape(-1, *FRAME)[2:5])
    np.testing.assert_allclose(read_reference(path, mean=True), raw[received].mean(0))
    assert not is_scan_file(path)


def test_frames_are_built_from_electrons_when_none_were_kept(tmp_path):
    events = np.array([(10, 50), (10.4, 49.6), (0, 63.4)], ELECTRON_DTYPE)
    counts = np.zeros(SCAN, int)
    counts[1, 4] = 3
    record = make_record(results={"electrons": PointListArray.from_counts(events, counts, SCAN)})
    expected = np.zeros((*SCAN, *FRAME))
    expected[1, 4, 10, 50], expected[1, 4, 0, 63] = 2, 1
    path = write_file(tmp_path / "scan.emd", record)
    with Results(path) as results:
        assert results.raw_frames is None
        for index in np.s_[1, 4], np.s_[...], np.s_[1], np.s_[..., 10, 50], np.s_[:, -1, :11]:
            np.testing.assert_array_equal(results.datacube[index], expected[index], strict=False)
    np.testing.assert_array_equal(open_scan(path).read(0, 15), expected.reshape(-1, *FRAME))
    with Results(write_file(tmp_path / "bare.emd", make_record(results={}))) as results:
        with pytest.raises(InputError, match=r"record\.raw"):
            results.datacube[0, 0]
        with pytest.raises(InputError, match=r"counting\.enabled"):
            results.electrons(0, 0)


def test_no_metadata_or_odd_result_costs_the_file(tmp_path):
    loop = {}
    loop["again"] = loop["once more"] = loop
    metadata = {
        "sample": {"a/b\0": "x\0\ud800", 3: b"\xff", "none": None, "array": np.arange(3)},
        "user": "just text",
        "comments": {"huge": "x" * 2**22, "image": np.zeros((99, 99)), "object": object()},
        "original": loop,
    }
    results = {"words": RealSlice(np.array([["a"]])), "": RealSlice(np.ones(SCAN))}
    record = make_record(metadata=metadata, results=results, scan_id="\0", log=("a\0",))
    with Results(write_file(tmp_path / "scan.emd", record)) as found:
        kept = {"a/b\0": "x\0\ud800", "3": "\\xff", "none": None, "array": [0, 1, 2]}
        assert found.metadata["sample"] == kept
        assert found.metadata["comments"]["huge"].endswith("<left out: too large>")
        assert list(found) == [""] and "'words' was not saved" in found.warnings[-1]


def test_a_large_table_is_never_held_in_memory(tmp_path):
    table = np.memmap(tmp_path / "events", ELECTRON_DTYPE, "w+", shape=15 * 400_000)
    table["qx"] = np.arange(table.size)
    points = PointListArray.from_counts(table, np.full(SCAN, 400_000), SCAN)
    tracemalloc.start()
    path = write_file(tmp_path / "scan.emd", make_record(results={"electrons": points}))
    with Results(path) as results:
        assert results.electrons(2, 4)[-1, 0] == table.size - 1
        assert results.record().results["electrons"].data.shape == table.shape
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        for note in ("first", "second"):  # while the table is mapped, which binds Windows
            replace_record(path, dataclasses.replace(results.record(), warnings=(note,)))
    with Results(path) as results:
        assert list(results.warnings) == ["second"]
        assert results.electrons(2, 4)[-1, 0] == table.size - 1
    assert peak < table.nbytes / 4
    assert path.stat().st_size < 1.1 * table.nbytes


def test_the_zeros_of_large_detector_images_take_no_room(tmp_path):
    few, stack = np.zeros((1501, 1400)), np.zeros((3, 1501, 1400), np.float32)
    few[[0, 700, 1500], [5, 0, 1399]] = -0.0, np.nan, 2
    stack[1, 1500, 7] = 3
    results = {
        "bvm": DiffractionSlice(few),
        "blank": DiffractionSlice(np.zeros_like(few)),
        "class_patterns": DiffractionSlice(stack, labels=("a", "b", "c")),
        "dp_mean": DiffractionSlice(np.ones_like(few)),
    }
    save_results(tmp_path / "parked", results)
    record = make_record(results=dict(StoredResults(tmp_path / "parked")), frame_shape=few.shape)
    verify(path := write_file(tmp_path / "scan.emd", record), record)
    for files in ([path], (tmp_path / "parked").iterdir()):
        assert sum(file.stat().st_size for file in files) < 1.2 * few.nbytes
    with Results(path) as found, h5py.File(path) as file:
        for name, result in results.items():
            assert found[name].tobytes() == result.data.tobytes()
            np.testing.assert_array_equal(file[f"scan/{name}/data"], result.data)


def test_verify_notices_changes(path):
    record = make_record()
    with pytest.raises(OSError, match="image_bf, strain_exx"):
        verify(path, with_strain(record))
    with pytest.raises(OSError, match="stats"):
        verify(path, dataclasses.replace(record, stats={}))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(OSError, match="did not read back"):
        verify(path, record)


def test_results_are_replaced_while_the_file_is_open(path):
    with Results(path) as before:
        record = with_strain(before.record())
        for _ in range(2):
            replace_record(path, record)
        verify(path, record)
        assert list(path.parent.iterdir()) == [path]
        np.testing.assert_array_equal(before["image_bf"], make_results()["image_bf"].data)
        with Results(path) as after:
            assert_same_record(after.record(), record)
            np.testing.assert_array_equal(after.raw_frames[...], make_frames())
            np.testing.assert_array_equal(after.datacube[...], make_frames())


@pytest.mark.parametrize("writes", [0, 5, 40])
def test_a_full_disk_leaves_the_old_file(path, monkeypatch, writes):
    content, calls, write = path.read_bytes(), iter(range(10**6)), overlay._write_all

    def failing(file, view):
        if next(calls) >= writes:
            raise OSError("No space left on device")
        write(file, view)

    monkeypatch.setattr(overlay, "_write_all", failing)
    with pytest.raises(OSError, match="No space"):
        replace_record(path, with_strain(make_record()))
    assert path.read_bytes() == content


CRASH = """
import dataclasses, os, sys
from stream4d.formats.emd import overlay, replace_record
from stream4d.formats.results import Results

write, fsync, syncs = overlay._write_all, os.fsync, []

def sync_or_die(descriptor):
    fsync(descriptor)
    syncs.append(descriptor)
    if sys.argv[2] == "appending":
        os._exit(9)

def write_or_die(file, view):
    write(file, view)
    if len(syncs) == 2:
        os._exit(9)

os.fsync, overlay._write_all = sync_or_die, write_or_die
replace_record(sys.argv[1], dataclasses.replace(Results(sys.argv[1]).record(), results={}))
"""


@pytest.mark.parametrize("moment", ["appending", "patching"])
def test_a_crash_while_replacing_leaves_the_old_results_or_the_new(path, moment):
    with Results(path):  # the other process reads the file at the same time
        assert subprocess.run([sys.executable, "-c", CRASH, path, moment]).returncode == 9
    with Results(path) as results:
        assert list(results) == (list(make_results()) if moment == "appending" else [])
        np.testing.assert_array_equal(results.datacube[...], make_frames())
    replace_record(path, with_strain(make_record()))
    verify(path, with_strain(make_record()))
    with h5py.File(path) as file:
        np.testing.assert_array_equal(file["recording/frames"], make_frames())
