"""Files that other people's cameras and programs wrote."""

import hashlib
import json
import pickle
import shutil
import sys

import numpy as np
import pytest

from stream4d.formats.scans import is_scan_file, open_scan, read_reference
from stream4d.model.errors import InputError
from stream4d.model.settings import Settings


@pytest.fixture(scope="module")
def images(data):
    """The entries of `expected.json` that are image files. Stream messages are not files."""
    expected = json.loads((data / "expected.json").read_text())
    return {name: e for name, e in expected.items() if "sum" in e and not name.endswith(".cbor")}


def read_all(scan):
    return scan.read(0, scan.start.frame_count)


def test_every_image_file_gives_its_sum_and_check_pixel(data, images):
    assert len(images) >= 39
    for name, entry in images.items():
        scan = pickle.loads(pickle.dumps(open_scan(data / name)))
        frames, shape = read_all(scan), tuple(entry["shape"])
        assert frames.shape == (np.prod(shape[:-2], dtype=int), *shape[-2:]), name
        assert frames.dtype.isnative and frames.flags.writeable and frames.flags.c_contiguous, name
        assert frames.sum(dtype=np.float64) == pytest.approx(entry["sum"], rel=1e-7), name
        if len(shape) == 4 and shape[:2] != (1, 1):
            assert scan.start.scan_shape == shape[:2], name
        if name.endswith(".mib") and not entry["reader"].startswith("rosettasciio"):
            frames = frames[:, ::-1]  # those readers keep the file's row order
        if entry["index"]:
            assert frames.reshape(shape)[tuple(entry["index"])] == entry["value"], name
        assert hashlib.sha256((data / name).read_bytes()).hexdigest() == entry["sha256"], name


@pytest.mark.parametrize(
    ("name", "voltage", "step", "pixel_size", "warning"),
    [
        ("crystalline/test1.blo", 200, 128, None, None),
        ("crystalline/dd020.dm3", None, None, None, None),
        ("dm/dmTest_3D_int16_64,65,66.dm4", None, None, None, "pixel size is in nm"),
        ("empad/map4x4.xml", 300, 11415.857, 0.01826537, None),
        ("empad/scan_x4_y4.raw", 300, 11415.857, 0.01826537, None),
        ("arina/test_00_master.h5", 300, 1.3915206, None, None),
        ("mrc/20241021_00405_movie.mrc", 300, (2, 1), 0.01, None),
        ("tvips/test_tvips_2233_000.tvips", 200, None, None, None),
        ("simulated/ducky_clean.zip", None, 5, 0.025, None),
        ("simulated/Si100_4D.emd", 100, 0.5, 1 / 5.43, "2 depths"),
        ("multislice/graphene_atomic.npz", 80, 0.25, 0.04065041, None),
        ("emd/real_py4dstem.h5", None, 2.5, 0.0125, None),
        ("emd_generations/blo_py4DSTEM_0.12.24.h5", None, None, None, None),
        ("emd_generations/blo_py4DSTEM_0.13.17.h5", None, 128, None, None),
        ("emd_generations/blo_py4DSTEM_0.14.18.h5", None, 128, None, None),
    ],
)
def test_calibration_comes_in_our_units(data, name, voltage, step, pixel_size, warning):
    start = open_scan(data / name).start
    settings = Settings.model_validate(start.settings)
    found = settings.beam.voltage_kv, settings.scan.step, settings.calibration.q_pixel_size
    stated = (voltage, step, pixel_size)
    assert list(found) == [value and pytest.approx(value, rel=1e-5) for value in stated]
    assert [warning in text for text in start.warnings] == ([True] if warning else [])
    assert json.dumps(start.metadata["original"]) != "{}"


def test_the_datacube_is_found_among_other_results(data):
    start = open_scan(data / "emd/reference_py4dstem.h5").start
    assert (start.scan_shape, start.frame_shape) == ((4, 5), (24, 32))
    assert read_reference(data / "emd/reference_py4dstem.h5", role="probe").shape == (24, 32)


def test_stempy_holds_tiles_of_the_counting_truth(data):
    scan = open_scan(data / "emd_generations/gt_tiles_stempy_3.6.0.h5")
    tiles = np.load(data / "counting/gt.npy").reshape(4, 64, 4, 64).swapaxes(1, 2)[:2, :3]
    assert scan.start.scan_shape == (2, 3)
    np.testing.assert_array_equal(read_all(scan).reshape(tiles.shape) > 0, tiles > 0)


def test_direct_electron_scan_shape_comes_from_the_info_file(data):
    assert open_scan(data / "mrc/20241021_00405_movie.mrc").start.scan_shape == (4, 8)


def test_celeritas_halves_join_onto_their_dark_reference(data):
    path = data / "de_seq/celeritas/Movie_00785_Bottom_13-49-04.196.seq"
    assert "file.join_halves" in open_scan(path).start.warnings[0]
    scan = open_scan(path, Settings(file={"join_halves": True}))
    frames = read_all(scan)
    assert frames.shape == (5, 256, 256)
    settled = frames[2:]  # the first two frames of a movie are brighter
    assert (settled - scan.start.references["dark"]).std() < 3.5 < 30 < settled.std()


def test_merlin_rows_can_keep_the_order_of_the_file(data):
    path = next((data / "merlin/scan4x2").glob("003*.mib"))
    image = read_reference(path, Settings(merlin={"flip_rows": False}), mean=True)
    assert np.unravel_index(image.argmax(), image.shape) == (39, 52)


def test_merlin_scan_in_several_files(data, tmp_path):
    whole = data / "merlin/scan4x2/001_4x2_6bit.mib"
    content = whole.read_bytes()
    shutil.copy(whole.with_suffix(".hdr"), tmp_path / "scan7.hdr")
    for number, part in zip((9, 10), np.split(np.frombuffer(content, "u1"), 2), strict=True):
        (tmp_path / f"scan7{number}.mib").write_bytes(part)
    for name in ("scan7.hdr", "scan710.mib"):
        np.testing.assert_array_equal(
            open_scan(tmp_path / name).read(3, 2), open_scan(whole).read(3, 2)
        )
    assert [path.name for path in tmp_path.iterdir() if is_scan_file(path)] == ["scan79.mib"]


def copy_folder(source, folder):
    folder.mkdir(exist_ok=True)
    for path in source.iterdir():
        shutil.copyfile(path, folder / path.name)
    return folder


ONE_OF_EACH = [
    "crystalline/dd020.dm3",
    "crystalline/test1.blo",
    "dm/dmTest_3D_int16_64,65,66.dm4",
    "rings/au_xgrating_20cm.tif",
    "counting/gt.npy",
    "merlin/scan4x2/001_4x2_6bit.mib",
    "de_seq/single/test.seq",
    "empad/map4x4.xml",
    "empad/scan_x4_y4.raw",
    "mrc/20241021_00405_movie.mrc",
    "tvips/test_tvips_2345_split_000.tvips",
    "arina/test_00_master.h5",
    "emd/real_py4dstem.h5",
    "simulated/ducky_clean.zip",
    "multislice/graphene_atomic.npz",
]


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_odd_paths_work_and_damaged_files_are_refused_when_opened(data, tmp_path, name):
    original = data / name
    path = copy_folder(original.parent, tmp_path / "mesure à 5 µm") / original.name
    path = path.rename(path.with_suffix(path.suffix.upper()))
    found, expected = open_scan(path), open_scan(original)
    assert found.start.scan_shape == expected.start.scan_shape
    assert found.start.settings == expected.start.settings
    np.testing.assert_array_equal(found.read(0, 1), expected.read(0, 1))
    del found
    content = original.read_bytes()
    for damaged in (b"", content[:20], content[: len(content) * 5 // 9], b"not a scan" * 500):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=r"^cannot read .*mesure à 5 µm[^\n]*$"):
            open_scan(path)


@pytest.mark.parametrize(
    ("name", "lost"),
    [
        ("arina/test_00_master.h5", "test_00_data_000001.h5"),
        ("empad/map4x4.xml", "scan_x4_y4.raw"),
        ("tvips/test_tvips_2345_split_000.tvips", "test_tvips_2345_split_001.tvips"),
    ],
)
def test_a_missing_part_is_named(data, tmp_path, name, lost):
    (copy_folder((data / name).parent, tmp_path) / lost).unlink()
    with pytest.raises(InputError, match=f"{lost}.* missing"):
        open_scan(tmp_path / (data / name).name)


def test_an_aborted_merlin_scan_is_read_on_request(data, tmp_path):
    path = copy_folder(data / "merlin/scan4x2", tmp_path) / "001_4x2_6bit.mib"
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 8 * 5])
    with pytest.raises(InputError, match=r"5 of the 8 frames.*file\.allow_short"):
        open_scan(path)
    start = open_scan(path, Settings(file={"allow_short": True})).start
    assert (start.scan_shape, start.frame_count) == ((2, 4), 5)


def test_peak_lists_are_not_a_scan(data):
    with pytest.raises(InputError, match="holds no frames"):
        open_scan(data / "crystalline/braggdisks_cali.h5")


def test_the_extra_is_named_when_it_is_missing(data, monkeypatch):
    monkeypatch.setitem(sys.modules, "rsciio.blockfile", None)
    with pytest.raises(InputError, match=r"stream4d\[formats\]"):
        open_scan(data / "crystalline/test1.blo")


def test_sidecars_and_parts_are_not_scans(data):
    def scans(folder):
        return sorted(path.name for path in (data / folder).iterdir() if is_scan_file(path))

    assert scans("arina") == ["test_00_master.h5"]
    assert scans("mrc") == ["20241021_00405_movie.mrc"]
    assert scans("de_seq/single") == ["test.seq"]
    assert [name[-4:] for name in scans("de_seq/celeritas")] == [".seq"] * 2
    assert [name[-4:] for name in scans("merlin/scan4x2")] == [".mib"] * 3
    assert [name[-4:] for name in scans("empad")] == [".xml"] * 3
    assert [name[-9:] for name in scans("tvips")] == ["000.tvips"] * 3
