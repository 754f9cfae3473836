"""Rotation, mirror and DPC, through the stages."""

import numpy as np
import pytest

from stream4d_sim import simulate
from support.geometry import (
    angle_between,
    bumps,
    correlation,
    deflected_frames,
    disk,
    offsets,
    on_detector,
    scale,
)
from support.scans import make_scan, run_stages

SHAPE = (24, 28)
# With these, a gradient of 1 rad per position moves the beam by 4 pixels.
KNOWN = {"scan.step": 0.5, "calibration.q_pixel_size": 1 / (2 * np.pi * 0.5 * 4)}


def analysed(frames, settings=KNOWN):
    return run_stages(make_scan(frames, settings), "calibration", "dpc")


def warned(scan, stage, text):
    return any(text in warning for warning in scan.stages[stage].warnings)


def bump_frames(rotation_deg=0, flip=False, descan=0.0, **options):
    phase, gradient = bumps(SHAPE, **options)
    shifts = on_detector(4 * gradient, rotation_deg, flip) + descan
    return phase, deflected_frames(shifts)


@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize("rotation", [20, 200])
def test_positive_bumps_give_angle_mirror_and_bright_atoms(rotation, flip):
    phase, frames = bump_frames(rotation, flip, seed=rotation + flip)
    scan = analysed(frames)
    assert angle_between(scan.calibration.rotation_deg, rotation) < 1
    assert scan.calibration.flip is flip
    assert angle_between(scan.stages["calibration"].values["contrast_rotation_deg"], rotation) < 1
    assert correlation(scan["dpc_phase"], phase) > 0.97
    assert scale(scan["dpc_phase"], phase) == pytest.approx(1, abs=0.07)
    assert scan.results["dpc_phase"].units == "rad"


@pytest.mark.parametrize("waves", [[(3, 0)], [(2.3, 3.1)], [(3, 0), (0, 3.5)], [(2, 3), (4, -1)]])
def test_a_sine_is_ambiguous(waves):
    x, y = np.indices(SHAPE) * 2 * np.pi / np.reshape(SHAPE, (2, 1, 1))
    k = np.array(waves) * 2 * np.pi / SHAPE
    gradient = sum(
        np.multiply.outer(q, np.cos(a * x + b * y)) for q, (a, b) in zip(k, waves, strict=True)
    )
    scan = analysed(deflected_frames(on_detector(gradient, 20, False)))
    assert scan.calibration.rotation_deg is None
    assert warned(scan, "calibration", "ambiguous")
    assert warned(scan, "dpc", "ambiguous")
    assert np.isfinite(scan["dpc_phase"]).all()


def test_what_is_given_of_the_orientation_is_respected():
    _, frames = bump_frames(200, True)
    found = analysed(frames, {"calibration.flip": True}).calibration
    assert angle_between(found.rotation_deg, 200) < 1
    found = analysed(frames, {"calibration.rotation_deg": 203}).calibration
    assert (found.rotation_deg, found.flip) == (203, True)
    scan = analysed(frames, {"calibration.flip": False})
    assert (scan.calibration.rotation_deg, scan.calibration.flip) == (None, False)
    scan = analysed(frames, {"calibration.rotation_deg": 90, "calibration.flip": True})
    assert scan.calibration.rotation_deg == 90
    assert warned(scan, "calibration", "suggests rotation_deg=-1")


def test_removing_descan_keeps_the_signal():
    rows, cols = np.indices(SHAPE)
    descan = np.array([0.1 * rows - 0.03 * cols - 1, 0.08 * cols - 1])
    phase, frames = bump_frames(20, descan=descan)
    scan = analysed(frames)
    assert scan.stages["calibration"].values["origin_fit"] == "plane"
    assert correlation(scan["dpc_phase"], phase) > 0.95


@pytest.mark.parametrize("width", [3.0, 5.0])
def test_one_broad_bump_is_not_taken_for_descan(width):
    x, y = offsets(SHAPE, (11.5, 13.5))
    phase = 2 * np.exp(-(x**2 + y**2) / (2 * width**2))
    frames = deflected_frames(np.array([-4 * part / width**2 * phase for part in (x, y)]))
    scan = analysed(frames, KNOWN | {"calibration.rotation_deg": 0})
    assert correlation(scan["dpc_phase"], phase) > 0.995
    assert scale(scan["dpc_phase"], phase) == pytest.approx(1, abs=0.03)


def test_a_blank_frame_is_nan_and_harms_no_other():
    phase, gradient = bumps((8, 8), count=2, width=1.3)
    frames = deflected_frames(4 * gradient)
    frames[3, 4] = 0
    found = analysed(frames, KNOWN | {"calibration.rotation_deg": 0})["dpc_phase"]
    assert np.argwhere(np.isnan(found)).tolist() == [[3, 4]]
    assert correlation(found, phase) > 0.9


def test_an_uncalibrated_phase_says_so():
    scan = analysed(bump_frames()[1], {"scan.step": 1.0})
    assert scan.results["dpc_phase"].units == "arbitrary"
    assert warned(scan, "dpc", "calibration.q_pixel_size")


@pytest.mark.parametrize("disks", [True, False])
def test_a_strained_crystal_gives_no_rotation_and_no_dpc_unless_asked(disks):
    options = {"scan_shape": (16, 18), "frame_shape": (72, 80), "strain": "inclusion"}
    frames = simulate("crystal", **options).datacube()
    scan = analysed(frames, {"disks.enabled": disks})
    assert scan.calibration.rotation_deg is None
    assert "Bragg disks" in scan.stages["dpc"].reason
    assert warned(analysed(frames, {"analyses": ["dpc"]}), "dpc", "not a true phase")


@pytest.mark.parametrize(("focus", "side"), [("over", 1), ("under", -1)])
def test_a_shadow_image_gives_rotation_and_mirror(tmp_path, focus, side):
    rng = np.random.default_rng(3)
    particles = rng.uniform((-4, -4, 1), (28, 32, 2.5), (16, 3))

    def transmission(x, y):
        return np.exp(-sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / r**2) for a, b, r in particles))

    frames = 300 * transmission(*np.indices(SHAPE))[..., None, None] * disk((16, 16), (8, 8), 3)
    # The ray at detector pixel k crosses the specimen at +k in overfocus, −k in underfocus.
    x, y = np.broadcast_arrays(*offsets((120, 128), (58, 66)))
    rays = side * 0.3 * (y + 1j * x) * np.exp(1j * np.radians(115))
    shadow = 400 * transmission(12 + rays.real, 15 + rays.imag) * disk((120, 128), (58, 66), 52)
    np.save(tmp_path / "shadow.npy", rng.poisson(shadow))
    settings = {"shadow_image": tmp_path / "shadow.npy", "shadow_focus": focus}
    scan = analysed(rng.poisson(frames).astype(np.uint16), {"calibration": settings})
    assert scan.stages["calibration"].values["rotation_source"] == "shadow image"
    assert angle_between(scan.calibration.rotation_deg, 115) < 1
    assert scan.calibration.flip is True
