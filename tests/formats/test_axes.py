"""Which axis is which, from the settings, the units and the data, whatever the format."""

import itertools
import pickle

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import zarr
from scipy.ndimage import gaussian_filter

from stream4d.formats.readers import axes
from stream4d.formats.scans import array_scan, read_reference
from stream4d.model.errors import InputError
from stream4d.model.settings.layers import validate
from support.beams import (
    CALIBRATION,
    STEPS,
    assert_holds,
    beam_scan,
    calibration,
    disk,
    opened,
    said,
)

CUBE = beam_scan()
STACK = CUBE.reshape(60, 40, 48)
NAMES = ("x", "y", "qx", "qy")


def hdf5(path, array, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("data", data=array, **options)


def matlab_7_3(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("dp", data=array.T, compression="gzip")
        file["label"] = np.zeros((20, 20), "u2")
        file["label"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def hspy(path, array, steps):
    with h5py.File(path, "w") as file:
        file["Experiments/s/data"] = array
        for at, (scale, units) in enumerate(steps):
            file.create_group(f"Experiments/s/axis-{at}").attrs.update(scale=scale, units=units)
    return path


WRITERS = {
    "a.npy": lambda path, array: np.save(path, np.ascontiguousarray(array)),
    "fortran.npy": lambda path, array: np.save(path, np.asfortranarray(array)),
    "a.npz": lambda path, array: np.savez_compressed(path, np.ascontiguousarray(array)),
    "a.h5": hdf5,
    "chunks.h5": lambda path, array: hdf5(path, array, compression="gzip"),
    "a.zarr": lambda path, array: zarr.create_array(path, data=np.ascontiguousarray(array)),
    "a.tif": lambda path, array: tifffile.imwrite(path, array, photometric="minisblack"),
    "5.mat": lambda path, array: scipy.io.savemat(path, {"note": "text", "dp": array}),
    "7.mat": lambda path, array: scipy.io.savemat(path, {"dp": array}, do_compression=True),
    "structure.mat": lambda path, array: scipy.io.savemat(path, {"exp": {"dp": array}}),
    "7.3.mat": matlab_7_3,
}


@pytest.fixture(params=WRITERS)
def saved(request, tmp_path):
    numbers = itertools.count()

    def save(array):
        path = tmp_path / f"{next(numbers)}{request.param}"
        WRITERS[request.param](path, array)
        return path

    return save


def test_the_axes_that_hold_the_beam_are_the_detectors(saved):
    usual = opened(saved(CUBE))
    assert_holds(usual, CUBE)
    assert not said(usual)
    turned = opened(saved(CUBE.transpose(2, 3, 0, 1)))
    assert_holds(pickle.loads(pickle.dumps(turned)), CUBE)
    assert "file.axes=qx,qy,x,y" in said(turned)
    for stack in (STACK, STACK.transpose(1, 2, 0)):
        np.testing.assert_array_equal(opened(saved(stack)).read(0, 60), STACK)


def test_one_scan_of_a_series(saved):
    path = saved(np.array([CUBE // 2, CUBE, CUBE * 2]))
    assert_holds(opened(path, {"file.index": 1}), CUBE)
    with pytest.raises(InputError, match=r"series of 3 scans.*file\.index"):
        opened(path)
    with pytest.raises(InputError, match=r"file\.index=3 is not there"):
        opened(path, {"file.index": 3})


def test_matlab_counts_a_series_along_its_last_axis(tmp_path):
    series = np.array([CUBE // 2, CUBE, CUBE * 2]).transpose(3, 4, 1, 2, 0)
    scipy.io.savemat(tmp_path / "a.mat", {"dp": series, "voltage_kv": 80, "scan_step": [2, 1]})
    scan = opened(tmp_path / "a.mat", {"file.index": 1})
    assert_holds(scan, CUBE)
    assert scan.start.settings == {"beam": {"voltage_kv": 80}, "scan": {"step": [2, 1]}}


def test_one_scan_of_several_in_a_stack():
    frames = np.concatenate([STACK // 2, STACK])
    scan = array_scan(frames, validate({"scan.shape": [6, 9], "scan.flyback": 1, "file.index": 1}))
    np.testing.assert_array_equal(scan.read(0, scan.start.frame_count), STACK)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "7.3.mat"])
def test_any_order_can_be_given(tmp_path, name):
    cube = CUBE[:3, :4, 15:20, 22:28]
    for number, order in enumerate(itertools.permutations(range(4))):
        WRITERS[name](path := tmp_path / f"{number}{name}", cube.transpose(order))
        assert_holds(opened(path, {"file.axes": [NAMES[axis] for axis in order]}), cube)
    with pytest.raises(InputError, match=r"names 3 axes.*file\.axes=x,y,qx,qy"):
        opened(path, {"file.axes": "n,qx,qy"})


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (2, 3, 0, 1), (0, 2, 3, 1)])
def test_units_decide_before_the_data(tmp_path, order):
    noise = np.random.default_rng(0).integers(0, 9, CUBE.shape)
    path = hspy(tmp_path / "a.hspy", noise.transpose(order), [STEPS[axis] for axis in order])
    assert_holds(scan := opened(path), noise)
    assert calibration(scan) == pytest.approx(CALIBRATION)


def test_a_line_scan_of_36_points_is_no_square(tmp_path):
    scan = opened(hspy(tmp_path / "a.hspy", STACK[:36], STEPS[1:]))
    assert_holds(scan, STACK[None, :36])
    assert calibration(scan) == pytest.approx([10, 10, 0.01])


def test_a_calibration_that_cannot_be_used_is_named(tmp_path):
    scan = opened(hspy(tmp_path / "a.hspy", CUBE, [(0.3, "")] * 2 + [(0.1, "eV")] * 2))
    assert "0.3 has no unit: set scan.step" in said(scan)
    assert "is in eV" in said(scan) and not scan.start.settings


def hard_scans():
    """Scans whose images look like beams, or whose beams are hard to see."""
    rng, shape = np.random.default_rng(0), (30, 26)
    particle = disk(shape, (14, 12), 4)[:, :, None, None]
    beam, halo = disk((40, 48), (17, 27), 3), disk((40, 48), (17, 27), 14)
    texture = 1 + 2 * gaussian_filter(rng.normal(size=shape), 2)[:, :, None, None]
    return {
        "a particle in vacuum": 1000 * beam * (1 - 0.6 * particle) + 5 * halo * particle,
        "a few electrons": 0.3 * beam * texture + 0.001,
        "a large offset": 5000 + 300 * beam * texture,
        "a wide disk": 20 * disk((40, 48), (20, 24), 17) * texture,
    }


@pytest.mark.parametrize("name", hard_scans())
def test_hard_scans_in_both_orders(name):
    cube = np.random.default_rng(1).poisson(hard_scans()[name])
    assert_holds(usual := array_scan(cube), cube)
    assert not said(usual)
    assert_holds(array_scan(cube.transpose(2, 3, 0, 1)), cube)


def test_without_a_beam_the_axes_stay_and_a_doubt_is_named():
    rng = np.random.default_rng(0)
    dark = rng.poisson(100, (20, 24, 16, 18))
    assert_holds(scan := array_scan(dark), dark)
    assert not said(scan)
    dark[9, 9] += 500  # one flash
    assert_holds(scan := array_scan(dark), dark)
    assert "not clear" in said(scan) and "file.axes=qx,qy,x,y" in said(scan)


def test_frames_too_small_for_a_detector_raise_a_doubt():
    assert "file.axes=qx,qy,x,y" in said(array_scan(np.ones((64, 72, 3, 4))))


def test_a_long_stack_with_the_detector_first(monkeypatch):
    monkeypatch.setattr(axes, "_LONGEST_FRAME_SIDE", 50)
    np.testing.assert_array_equal(array_scan(STACK.transpose(1, 2, 0)).read(0, 60), STACK)


def test_patterns_in_fft_order_are_centred(tmp_path):
    cube = np.random.default_rng(0).poisson(200 * disk((41, 48), (20, 24), 7), (4, 5, 41, 48))
    cornered = np.fft.ifftshift(cube, (2, 3))
    assert_holds(scan := array_scan(cornered), cube)
    assert "corners" in said(scan)
    assert_holds(array_scan(cornered, validate({"file.fft_order": False})), cornered)
    np.save(tmp_path / "mask.npy", cornered[0, 0] > 0)
    mask = read_reference(tmp_path / "mask.npy", validate({"file.fft_order": True}), role="mask")
    np.testing.assert_array_equal(mask, cube[0, 0] > 0)


def test_fft_order_is_told_in_very_large_frames_too():
    cube = np.broadcast_to(disk((1601, 1700), (800, 850), 90), (1, 2, 1601, 1700))
    assert_holds(array_scan(np.fft.ifftshift(cube, (2, 3))), cube)
    assert_holds(array_scan(cube), cube)


def test_a_beam_in_one_corner_is_not_fft_order():
    cube = np.broadcast_to(disk((40, 48), (1, 2), 6), (3, 4, 40, 48))
    assert_holds(array_scan(cube), cube)
