"""Where `analyze` keeps the frames, and how."""

import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest

import stream4d
from support.cubes import assert_same_results, crystal

RING = {"detectors.ring": {"shape": "annulus", "inner": 8, "outer": 14}}
PLAIN_READER = """
import sys, h5py
with h5py.File(sys.argv[1]) as file:
    print(file["scan/datacube/data"][...].sum())
assert "hdf5plugin" not in sys.modules
"""


@pytest.fixture(scope="module")
def cube():
    return crystal((6, 8))


def analyze(source, out, settings=None):
    return stream4d.analyze(source, out, {"analyses": [], **(settings or {})}, report=False)


def test_the_default_file_is_small_and_needs_no_plugin(tmp_path):
    cube = np.random.default_rng(0).poisson(500 / 96**2, (32, 40, 96, 96)).astype("u2")
    analyze(cube, tmp_path / "scan.emd", {"disks.enabled": False}).close()
    assert (tmp_path / "scan.emd").stat().st_size < cube.nbytes / 10
    read = [sys.executable, "-c", PLAIN_READER, tmp_path / "scan.emd"]
    assert int(subprocess.run(read, capture_output=True, check=True).stdout) == cube.sum()


@pytest.mark.parametrize("compression", ["auto", "bslz4", "none"])
@pytest.mark.parametrize(
    "geometry",
    [
        {},
        {
            "scan.shape": [4, 5],
            "scan.frames_per_position": 2,
            "scan.flyback": 2,
            "detector.binning": 2,
            "scan.crop": [1, 4, 0, 4],
        },
    ],
)
def test_each_compression_gives_the_frames_back(tmp_path, cube, compression, geometry):
    frames = cube.reshape(48, *cube.shape[2:]) if geometry else cube
    raw = frames.reshape(4, 6, 2, *cube.shape[2:])[:, :5] if geometry else cube
    path = tmp_path / "scan.emd"
    with analyze(frames, path, {"record.compression": compression, **geometry}) as results:
        np.testing.assert_array_equal(results.raw_frames[...], raw)
        good = ~results["bad_pixels"]
        totals = results.datacube[...][..., good].sum(axis=-1)
        np.testing.assert_array_equal(totals, results["image_total"])
    with h5py.File(path) as file:
        assert (file["recording/frames"].chunks is None) == (compression == "none")
        assert (file["recording/frames"].compression == "gzip") == (compression == "auto")
    with stream4d.rerun(path, "images", RING) as rerun:
        assert_same_results(rerun, analyze(frames, tmp_path / "direct.emd", geometry | RING))
    with analyze(path, tmp_path / "again.emd") as again:
        np.testing.assert_array_equal(again.raw_frames[...], raw)


def test_frames_left_in_the_input_are_read_from_there(tmp_path, cube):
    source, path = tmp_path / "in" / "scan.npy", tmp_path / "scan.emd"
    source.parent.mkdir()
    np.save(source, cube)
    with analyze(source, path, {"record.link": True, "analyses": ["strain"]}) as results:
        assert results.stages["strain"].status == "done"
        assert results.stats["frames_unrecorded"] == 0
        assert results.datacube.shape == cube.shape
        np.testing.assert_array_equal(results.datacube[2:4, -1], cube[2:4, -1])
    with h5py.File(path) as file:
        assert "recording" not in file
    with stream4d.rerun(path, "images", RING) as results:
        direct = analyze(cube, tmp_path / "direct.emd", RING)
        np.testing.assert_array_equal(results["image_ring"], direct["image_ring"])

    moved = shutil.move(source, tmp_path / "elsewhere.npy")
    with stream4d.load(path) as results:
        assert np.isfinite(results["strain_exx"]).all()
        with pytest.raises(stream4d.InputError, match=r"scan\.npy, which has been moved"):
            results.datacube[0, 0]
    with pytest.raises(stream4d.InputError, match="has been moved"):
        stream4d.rerun(path, "images")
    np.save(source, cube[:2])
    with pytest.raises(stream4d.InputError, match="has been changed"):
        stream4d.rerun(path, "images")
    shutil.move(moved, tmp_path / "scan.npy")
    with stream4d.load(path) as results:
        np.testing.assert_array_equal(results.datacube[5, 7], cube[5, 7])


def test_an_array_cannot_be_linked(tmp_path, cube):
    with pytest.raises(stream4d.InputError, match="must be a file"):
        analyze(cube, tmp_path / "scan.emd", {"record.link": True})
