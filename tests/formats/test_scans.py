"""The same frames, saved in every general-purpose way, come back the same."""

import json
import os
import pickle
import shutil
import struct
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path

import dask.array
import h5py
import hdf5plugin
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

from stream4d.formats.readers import numpy_files, sliced
from stream4d.formats.readers.clues import Clues
from stream4d.formats.readers.merlin import line_length
from stream4d.formats.scans import array_scan, open_scan, read_reference
from stream4d.model.errors import InputError
from stream4d.model.settings import Settings

CUBE = np.random.default_rng(0).integers(0, 1000, (5, 7, 12, 10), dtype=np.uint16)
STACK = CUBE.reshape(-1, 12, 10)


def hdf5(path, data=CUBE, name="entry/frames", **options):
    with h5py.File(path, "a") as file:
        file.create_dataset(name, data=data, **options)
    return path


def npy(path, data=CUBE):
    with path.open("wb") as file:
        np.save(file, data)
    return path


def tiff_pages(path):
    for frame in STACK:
        tifffile.imwrite(path, frame, append=True)


def zarr_array(path, data=CUBE, **options):
    zarr.create_array(path, data=data, **options)


def zipped_zarr(path, **options):
    zarr_array(path.with_suffix(".zarr"), name="in/frames", chunks=(2, 3, 12, 10), **options)
    shutil.make_archive(path.with_suffix(""), "zip", path.with_suffix(".zarr"))


def mrc(path, order):
    header = np.zeros(256, f"{order}i4")
    header[[0, 1, 2, 3, 23]] = 10, 12, 35, 6, 80
    path.write_bytes(header.tobytes() + bytes(80) + STACK.astype(f"{order}u2").tobytes())


def external(path):
    hdf5(path.with_name("elsewhere.h5"), chunks=True)
    with h5py.File(path, "w") as file:
        file["cube"] = h5py.ExternalLink("elsewhere.h5", "entry/frames")


def virtual(path):
    layout = h5py.VirtualLayout(CUBE.shape, CUBE.dtype)
    hdf5(path.with_name("elsewhere.h5"))
    layout[...] = h5py.VirtualSource("elsewhere.h5", "entry/frames", CUBE.shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("cube", layout)


CUBES = {
    "plain.npy": npy,
    "big-endian.NPY": lambda path: npy(path, CUBE.astype(">f4")),
    "fortran.npy": lambda path: npy(path, np.asfortranarray(CUBE)),
    "leading.npy": lambda path: npy(path, CUBE[None]),
    "everywhere.npy": lambda path: npy(path, CUBE[None, :, :, None, :, :, None]),
    "stored.npz": lambda path: np.savez(path, dark=CUBE[0, 0], frames=CUBE),
    "deflated.npz": lambda path: np.savez_compressed(path, frames=CUBE),
    "fortran.npz": lambda path: np.savez_compressed(path, frames=np.asfortranarray(CUBE)),
    "contiguous.h5": hdf5,
    "no extension": lambda path: hdf5(path, CUBE.astype(">u2")),
    "tiles.hdf5": lambda path: hdf5(path, chunks=(2, 3, 6, 5), compression="gzip"),
    "by pixel.h5": lambda path: hdf5(path, CUBE[:, :, None], chunks=(5, 7, 1, 2, 2)),
    "bitshuffle.h5": lambda path: hdf5(path, chunks=(1, 1, 12, 10), **hdf5plugin.Bitshuffle()),
    "external.h5": external,
    "virtual.h5": virtual,
    "shaped.tif": lambda path: tifffile.imwrite(path, CUBE, byteorder=">"),
    "imagej.tiff": lambda path: tifffile.imwrite(path, CUBE, imagej=True, compression="zlib"),
    "chunks.zarr": lambda path: zarr_array(path, chunks=(2, 3, 5, 4), order="F", zarr_format=2),
    "big-endian.zarr": lambda path: zarr_array(path, CUBE.astype(">u2"), zarr_format=2),
    "format 3.zarr": lambda path: zarr_array(path, chunks=(1, 2, 12, 10)),
    "sharded.zarr": lambda path: zarr_array(path, chunks=(1, 2, 12, 5), shards=(2, 4, 12, 10)),
    "zipped.zip": lambda path: zipped_zarr(path, zarr_format=2),
    "sharded.zip": lambda path: zipped_zarr(path, shards=(4, 6, 12, 10)),
}
STACKS = {
    "stack.npy": lambda path: npy(path, STACK),
    "channel.npy": lambda path: npy(path, STACK[..., None]),
    "stack.h5": lambda path: hdf5(path, STACK, chunks=(4, 12, 10)),
    "appended.tif": tiff_pages,
    "little.mrc": lambda path: mrc(path, "<"),
    "big.mrc": lambda path: mrc(path, ">"),
}


def assert_holds_the_frames(scan, scan_shape):
    start = scan.start
    assert (start.scan_shape, start.frame_shape, start.frame_count) == (scan_shape, (12, 10), 35)
    spans = [(0, 35), (34, 1), (5, 11), (13, 2), (7, 7), (3, 0)] * 2
    with ThreadPoolExecutor(3) as pool:
        blocks = list(pool.map(lambda span: scan.read(*span), spans))
    for (first, count), block in zip(spans, blocks, strict=True):
        np.testing.assert_array_equal(block, STACK[first : first + count])
        assert block.dtype == start.dtype and block.dtype.isnative and block.flags.c_contiguous
        block[...] = 0
    np.testing.assert_array_equal(scan.read(0, 35), STACK)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(scan)).read(6, 3), STACK[6:9])


@pytest.mark.parametrize("name", [*CUBES, *STACKS])
def test_frames_come_back(tmp_path, name, monkeypatch):
    monkeypatch.setattr(numpy_files, "_RESTART_BYTES", 1000)
    monkeypatch.setattr(sliced, "CACHE_BYTES", 30 * STACK[0].nbytes)
    (CUBES | STACKS)[name](tmp_path / name)
    assert_holds_the_frames(open_scan(tmp_path / name), (5, 7) if name in CUBES else None)


def test_pickled_zarr_chunks_are_refused(tmp_path):
    zarr_array(path := tmp_path / "scan.zarr", zarr_format=2)
    description = json.loads((path / ".zarray").read_text()) | {"filters": [{"id": "pickle"}]}
    (path / ".zarray").write_text(json.dumps(description))
    with pytest.raises(InputError, match="pickled"):
        open_scan(path)


def test_arrays_are_scans():
    assert_holds_the_frames(array_scan(CUBE.copy()), (5, 7))
    assert_holds_the_frames(array_scan(np.asfortranarray(STACK.astype(">i4"))), None)
    assert array_scan([[1, 2], [3, 4]]).start.scan_shape == (1, 1)
    assert array_scan(CUBE[:1]).start.scan_shape == (1, 7)
    assert array_scan(CUBE[:, :1]).start.scan_shape == (5, 1)
    lazy = dask.array.from_array(CUBE, chunks=(2, 4, 12, 10))
    assert_holds_the_frames(array_scan(lazy), (5, 7))


def test_arrays_in_files_pickle_without_their_frames(tmp_path):
    with h5py.File(hdf5(tmp_path / "a.h5", chunks=True)) as file:
        for array in (np.load(npy(tmp_path / "a.npy"), mmap_mode="r"), file["entry/frames"]):
            assert_holds_the_frames(array_scan(array), (5, 7))
            assert len(pickle.dumps(array_scan(array))) < CUBE.nbytes / 4


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.zeros(5), "holds no frames"),
        (np.zeros((0, 4, 4)), "holds no frames"),
        (np.zeros((2, 2, 2, 2, 4, 4)), "too many axes"),
        (np.zeros((4, 4), complex), "complex128 are not supported"),
        (np.array([[None, 1]] * 2), "object are not supported"),
    ],
)
def test_arrays_that_are_no_scan(tmp_path, array, cause):
    with pytest.raises(InputError, match=cause):
        array_scan(array)
    with pytest.raises(InputError, match=cause):
        open_scan(npy(tmp_path / "a.npy", array))


def test_paths_that_are_no_scan(tmp_path):
    (tmp_path / "notes.docx").write_text("text")
    (tmp_path / "empty.npy").touch()
    (tmp_path / "bare.raw").write_text("1234")
    causes = {
        "absent.npy": "does not exist",
        "notes.docx": r"unknown.*\.mib",
        "empty.npy": "is empty",
        "bare.raw": r"file\.shape and file\.dtype",
        "": "is a folder",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            open_scan(tmp_path / name)


@pytest.mark.parametrize(
    "name", ["fortran.npy", "tiles.hdf5", "shaped.tif", "imagej.tiff", *STACKS]
)
def test_a_file_that_is_cut_short_is_refused(tmp_path, name):
    path = tmp_path / name
    (CUBES | STACKS)[name](path)
    content = path.read_bytes()
    for length in (len(content) // 3, len(content) * 4 // 5):
        path.write_bytes(content[:length])
        with pytest.raises(InputError, match="cut short"):
            open_scan(path)


@pytest.mark.parametrize("make", [external, virtual])
def test_frames_in_a_missing_file_are_not_read_as_zeros(tmp_path, make):
    make(tmp_path / "scan.h5")
    (tmp_path / "elsewhere.h5").unlink()
    with pytest.raises(InputError, match=r"elsewhere\.h5, which is missing"):
        open_scan(tmp_path / "scan.h5")


def test_a_scan_shape_must_not_need_more_frames_than_there_are(tmp_path):
    path = npy(tmp_path / "stack.npy", STACK)
    open_scan(path, Settings(scan={"shape": (6, 5), "flyback": 1}))
    with pytest.raises(InputError, match=r"35 frames, but a scan\.shape of 6×6 needs 36"):
        open_scan(path, Settings(scan={"shape": (6, 6)}))


def test_bitshuffled_frames_that_were_never_written_read_as_hdf5_has_them(tmp_path):
    options = {"chunks": (1, 12, 10), "fillvalue": 7, **hdf5plugin.Bitshuffle()}
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", STACK.shape, STACK.dtype, **options)[:3] = STACK[:3]
    frames = open_scan(tmp_path / "a.h5").read(2, 2)
    np.testing.assert_array_equal(frames, [STACK[2], np.full((12, 10), 7)])


def test_raw_binary(tmp_path):
    path = tmp_path / "frames.whatever"
    path.write_bytes(b"head" + b"".join(frame.astype(">u2").tobytes() + b"gap" for frame in STACK))

    def scan(shape):
        layout = {"shape": shape, "dtype": ">u2", "header_bytes": 4, "gap_bytes": 3}
        return open_scan(path, Settings(file=layout))

    assert_holds_the_frames(scan(CUBE.shape), (5, 7))
    assert_holds_the_frames(scan((12, 10)), None)
    for shape, cause in [
        ((12, 11), "whole number"),
        ((34, 12, 10), "more"),
        ((36, 12, 10), "35 of"),
    ]:
        with pytest.raises(InputError, match=cause):
            scan(shape)


def test_a_choice_among_several_datasets(tmp_path):
    path = hdf5(hdf5(tmp_path / "two.h5", name="a/data"), CUBE + 1, name="b/data")
    hdf5(path, CUBE[0, 0], name="dark")
    with pytest.raises(InputError, match=r"file\.dataset.* a/data \(5×7×12×10\), b/data"):
        open_scan(path)
    for name in ("/a/data", "a"):
        assert_holds_the_frames(open_scan(path, Settings(file={"dataset": name})), (5, 7))
    with pytest.raises(InputError, match=r"'c' is not there.*dark \(12×10\)"):
        open_scan(path, Settings(file={"dataset": "c"}))
    np.testing.assert_array_equal(read_reference(path, role="dark"), CUBE[0, 0])


@pytest.mark.parametrize("name", ["scan.hspy", "scan.zspy", "scan.emd", "scan.blo"])
def test_files_that_hyperspy_saves(tmp_path, name):
    plugin = {"hspy": "hspy", "zspy": "zspy", "emd": "emd", "blo": "blockfile"}[name[5:]]
    cube = CUBE[:, :, :10].astype(np.uint8)
    steps = [(0.2, "nm")] * 2 + [(0.1, "1/nm")] * 2
    signal = {
        "data": cube,
        "axes": [
            {"name": f"axis {at}", "size": cube.shape[at], "scale": step, "units": unit}
            | {"offset": 0.0, "navigate": at < 2, "index_in_array": at}
            for at, (step, unit) in enumerate(steps)
        ],
        "metadata": {
            "General": {"title": "scan"},
            "Signal": {"signal_type": ""},
            "Acquisition_instrument": {"TEM": {"beam_energy": 80.0, "convergence_angle": 1.5}},
        },
        "original_metadata": {"vendor": {"note": "kept"}},
        "attributes": {"_lazy": False},
        "package_info": {"name": "hyperspy", "version": "2.0"},
        **{key: {} for key in ("tmp_parameters", "learning_results", "models")},
    }
    if plugin == "zspy":  # This signal as RosettaSciIO 0.16 saves it, for which it needs zarr 2.
        shutil.unpack_archive(Path(__file__).parent / "data" / "scan.zspy.zip", tmp_path / name)
    else:
        import_module(f"rsciio.{plugin}").file_writer(str(tmp_path / name), signal)
    scan = open_scan(tmp_path / name)
    settings = Settings.model_validate(scan.start.settings)
    np.testing.assert_array_equal(scan.read(0, 35).reshape(cube.shape), cube)
    assert (scan.start.scan_shape, settings.scan.step) == ((5, 7), pytest.approx(2))
    if plugin != "blockfile":
        assert settings.calibration.q_pixel_size == pytest.approx(0.01)
    if plugin.endswith("spy"):
        assert (settings.beam.voltage_kv, settings.beam.semiangle_mrad) == (80, 1.5)
        assert "kept" in json.dumps(scan.start.metadata)


def dm3_group(tags):
    """A dict or list as a Digital Micrograph tag group."""
    items = tags.items() if isinstance(tags, dict) else [("", item) for item in tags]
    content = struct.pack(">BBi", 0, 0, len(items))
    for name, value in items:
        nested = isinstance(value, dict | list)
        content += struct.pack(">BH", 20 if nested else 21, len(name)) + name.encode()
        if nested:
            content += dm3_group(value)
            continue
        array = np.array([*map(ord, value)], "u2") if isinstance(value, str) else np.array(value)
        array = array.astype({"u": "<u2", "i": "<i4", "f": "<f4"}[array.dtype.kind])
        kind = {"u": 4, "i": 3, "f": 6}[array.dtype.kind]
        info = [20, kind, array.size] if array.ndim else [kind]
        content += b"%%%%" + np.array([len(info), *info], ">i4").tobytes() + array.tobytes()
    return content


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (2, 3, 0, 1)])
def test_digital_micrograph_in_both_data_orders(tmp_path, order):
    axes = [{"Origin": 0.0, "Scale": 0.002, "Units": "µm"}] * 2
    axes += [{"Origin": 0.0, "Scale": 0.1, "Units": "1/nm"}] * 2
    pixels = {
        "Calibrations": {
            "Brightness": {"Origin": 0.0, "Scale": 1.0, "Units": "counts"},
            "Dimension": [axes[axis] for axis in reversed(order)],
        },
        "Data": CUBE.transpose(order),
        "DataType": 10,
        "Dimensions": [CUBE.shape[axis] for axis in reversed(order)],
    }
    image = {"ImageData": pixels, "ImageTags": {"Microscope Info": {"Voltage": 3e5}}, "Name": "a"}
    tags = dm3_group({"ImageList": [image]})
    (tmp_path / "a.dm3").write_bytes(struct.pack(">3i", 3, len(tags), 1) + tags + bytes(8))
    scan = open_scan(tmp_path / "a.dm3")
    assert_holds_the_frames(scan, (5, 7))
    settings = Settings.model_validate(scan.start.settings)
    found = settings.beam.voltage_kv, settings.scan.step, settings.calibration.q_pixel_size
    assert found == pytest.approx((300, 20, 0.01))


def test_sparse_frames_of_one_position_are_summed(tmp_path):
    with h5py.File(tmp_path / "old.h5", "w") as file:
        events = file.create_dataset("electron_events/frames", (3,), h5py.vlen_dtype("u4"))
        events[0], events[1], events[2] = [7, 1], [2], [7]
        events.attrs.update(Nx=2, Ny=4)
        file["electron_events/scan_positions"] = [1, 0, 1]
        file["electron_events/scan_positions"].attrs.update(Nx=3, Ny=1)
    scan = open_scan(tmp_path / "old.h5")
    expected = np.zeros((3, 2, 4))
    expected[0, 0, 2], expected[1, 0, 1], expected[1, 1, 3] = 1, 1, 2
    np.testing.assert_array_equal(np.concatenate([scan.read(n, 1) for n in range(3)]), expected)


def test_references(tmp_path, monkeypatch):
    monkeypatch.setattr("stream4d.formats.scans.MAX_REFERENCE_FRAMES", 3)
    path = npy(tmp_path / "dark.npy")
    np.testing.assert_allclose(read_reference(path, mean=True), STACK.mean(0))
    np.testing.assert_array_equal(read_reference(path), STACK[[0, 17, 34]])
    mask = STACK[0] > 500
    Image.fromarray(mask).save(tmp_path / "bits.png")
    Image.fromarray(mask).convert("RGBA").save(tmp_path / "painted.png")
    tifffile.imwrite(tmp_path / "mask.tif", mask)
    hdf5(tmp_path / "mask.h5", mask)
    npy(tmp_path / "mask.npy", mask)
    for name in ("bits.png", "painted.png", "mask.tif", "mask.h5", "mask.npy"):
        np.testing.assert_array_equal(read_reference(tmp_path / name, mean=True) != 0, mask)


@pytest.mark.skipif(os.name == "nt", reason="NTFS would fill the hole with 32 GB of zeros")
def test_a_file_larger_than_memory_is_opened_and_read_in_pieces(tmp_path):
    path, shape = tmp_path / "huge.npy", (512, 512, 256, 256)
    with path.open("wb") as file:
        header = {"descr": "<u2", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        file.seek(2**35 - 2, 1)  # leaves a hole, which takes no disk space
        file.write(b"\7\0")
    tracemalloc.start()
    assert open_scan(path).read(512**2 - 2, 2)[-1, -1, -1] == 7
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    path.unlink()
    assert peak < 2**24


def test_angles_need_a_voltage_and_nonsense_is_ignored():
    clues = Clues()
    for voltage in (0, np.nan, "high", 1e12):
        clues.voltage(voltage)
    clues.step([(-3, "nm")])
    clues.pixel_size([(0.25079, "mrad")])
    assert not clues.settings and len(clues.warnings) == 6
    clues.voltage(200_000)
    clues.pixel_size([(0.25079, "mrad")])
    assert clues.settings["calibration"]["q_pixel_size"] == pytest.approx(0.01, rel=1e-4)


def test_merlin_lines_are_found_from_regular_pauses_only():
    steady = np.arange(24) * 10**6 + np.random.default_rng(0).integers(0, 50, 24)
    assert line_length(steady, 24) is None
    assert line_length(steady + np.arange(24) // 6 * 20_000, 24) == 6
    assert line_length(steady + (np.arange(24) >= 6) * 20_000, 24) is None
