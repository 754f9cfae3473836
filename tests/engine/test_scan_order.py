"""Serpentine scans, steps that differ by axis, and warnings of frames in the wrong places."""

import h5py
import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter

import stream4d
from stream4d.analysis.raster import better_width, rows_alternate
from stream4d.formats.export import export
from stream4d.model.layout import Layout
from stream4d.model.settings.scan import ScanSettings
from support.beams import beam_scan, disk
from support.streams import Served, WireCamera

CUBE = beam_scan((5, 7))


def snaking(cube, flyback=0):
    """The stream of a serpentine scan."""
    rows = [row[::-1] if number % 2 else row for number, row in enumerate(cube)]
    return np.concatenate([np.concatenate([row, 0 * row[:flyback]]) for row in rows])


def analyze(data, tmp_path, settings):
    settings = {"analyses": [], **settings}
    return stream4d.analyze(data, tmp_path / "scan.emd", settings, report=False)


def assert_is_the_cube(results):
    np.testing.assert_array_equal(results["image_total"], CUBE.sum((2, 3)))
    for position in np.ndindex(5, 7):
        np.testing.assert_array_equal(results.datacube[position], CUBE[position])


def test_serpentine_slots_keep_a_positions_frames_in_order():
    scan = ScanSettings(order="serpentine", offset=1, flyback=1, frames_per_position=2)
    layout = Layout((2, 2), scan)
    assert layout.slots(np.arange(12)).tolist() == [-1, 0, 1, 2, 3, -1, 6, 7, 4, 5, -1, -1]
    assert layout.stream_indices(np.arange(8)).tolist() == [1, 2, 3, 4, 8, 9, 6, 7]


@pytest.mark.parametrize("record", [{}, {"link": True}, {"compression": "none"}])
def test_a_serpentine_file(tmp_path, record):
    np.save(tmp_path / "a.npy", snaking(CUBE, 1))
    scan = {"shape": [5, 7], "order": "serpentine", "flyback": 1}
    with analyze(tmp_path / "a.npy", tmp_path, {"scan": scan, "record": record}) as results:
        assert_is_the_cube(results)
    whole = {"detectors.all": {"shape": "circle", "radius": 100}}
    with stream4d.rerun(tmp_path / "scan.emd", "images", whole) as results:
        np.testing.assert_array_equal(results["image_all"], CUBE.sum((2, 3)))


def test_a_serpentine_stream(tmp_path):
    stream = snaking(CUBE).reshape(CUBE.shape)
    with WireCamera() as camera, Served(camera.address, tmp_path, {"analyses": []}) as served:
        camera.scan("a", stream, batch=4, settings={"scan": {"order": "serpentine"}})
        with served.next_file() as results:
            assert_is_the_cube(results)
            assert results.stats["frames_lost"] == 0


def test_a_step_for_each_axis_reaches_the_file_and_its_exports(tmp_path):
    with analyze(CUBE, tmp_path, {"scan.step": "2x0.5 nm", "scan.binning": 2}) as results:
        assert results.calibration.scan_step == results.calibration.scan_steps == (40, 10)
        export(results, "image_total", tmp_path / "total.tif")
    with tifffile.TiffFile(tmp_path / "total.tif") as tiff:
        assert tiff.pages.first.resolution == pytest.approx((1, 1 / 4))  # per nm: across, down
    with h5py.File(tmp_path / "scan.emd") as file:
        assert [file[f"plain/image_total/dim{axis}"][1] for axis in (0, 1)] == [40, 10]


def test_the_field_of_view_gives_the_step_and_odd_values_a_warning(tmp_path):
    with analyze(CUBE, tmp_path, {"scan.field_of_view": "14nm", "beam.voltage_kv": 2e5}) as results:
        assert results.calibration.scan_step == 20
        assert any("beam.voltage_kv" in warning for warning in results.warnings)


def textured(shape):
    rng = np.random.default_rng(0)
    thickness = 1 + gaussian_filter(rng.normal(size=shape), 2)[:, :, None, None]
    return rng.poisson(thickness * (1 + 200 * disk((20, 24), (9, 13), 4))).astype("u2")


@pytest.mark.parametrize(
    ("stream", "shape", "advice"),
    [
        (snaking(textured((18, 24))), [18, 24], "scan.order=serpentine"),
        (textured((18, 24)), [24, 18], "scan.shape=18x24"),
        (textured((18, 24)), None, "scan.shape=18x24"),
        (textured((18, 25)), [18, 24], "scan.flyback=1"),
        (textured((18, 24)), [18, 24], None),
    ],
    ids=["serpentine", "swapped", "no shape", "flyback", "right"],
)
def test_a_wrong_layout_names_the_setting_that_fits(tmp_path, stream, shape, advice):
    settings = {"scan.shape": shape, "scan.allow_surplus": True}
    with analyze(stream.reshape(-1, 20, 24), tmp_path, settings) as results:
        doubts = [warning for warning in results.warnings if "scan looks" in warning]
    assert [advice in doubt for doubt in doubts] == ([True] if advice else [])


def test_lattices_interfaces_and_noise_raise_no_doubt():
    rng = np.random.default_rng(0)
    for _ in range(60):
        x, y = np.indices(rng.integers(10, 64, 2))
        angle, period = rng.uniform(0, np.pi), rng.uniform(0.2, 2)
        u, v = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
        for image in (np.cos(u / period) + np.cos(v / period), np.tanh(u - u.mean()), 0 * u):
            maps = [image + rng.normal(0, 0.05, image.shape) for _ in range(3)]
            assert not rows_alternate(maps) and better_width(maps) is None
