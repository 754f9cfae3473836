"""Magnetic and electric fields: the disk's shift, domains under descan, and an oval disk."""

import numpy as np
import pytest
from scipy import ndimage

from support import textbook as draw
from support.scans import make_scan, run_stages

SCAN, FRAME, CENTER, RADIUS, PIXEL = (18, 26), (56, 62), np.array([26.4, 33.1]), 14, 2e-3
ROWS, COLS = np.indices(SCAN)


def frames_of(shifts, *, contrast=0.0, distortion=None, electrons=150):
    """A disk moved by `shifts` on the detector, and lit unevenly as by bend contours."""
    noise = np.random.default_rng(1).normal(size=(2, *SCAN))
    slopes = ndimage.gaussian_filter(noise, (0, 2, 2))
    slopes *= contrast / np.abs(slopes).max()

    def pattern(i, j):
        center = CENTER + shifts[:, i, j]
        offsets = (np.indices(FRAME) - center[:, None, None]) / RADIUS
        disk = 0.5 - 0.5 * np.tanh(1.5 * (draw.radii(FRAME, center, distortion) - RADIUS))
        return electrons * disk * (1 + np.tensordot(slopes[:, i, j], offsets, 1)).clip(0) + 0.2

    return draw.counts(draw.scan_of(SCAN, pattern))


def analysed(frames, rotation=0.0, flip=False, **more):
    calibration = {"rotation_deg": rotation, "flip": flip, "q_pixel_size": PIXEL}
    settings = {"calibration": calibration, "scan.step": 40, **more}
    return run_stages(make_scan(frames, settings), "dpc", "beam_shift")


def misses(scan, name, field):
    """In pixels. A shift that all positions share is an offset of the origin."""
    error = np.array([scan[f"{name}_x"], scan[f"{name}_y"]]) / PIXEL - field
    return np.sqrt(np.nanmean((error - np.nanmean(error, axis=(1, 2), keepdims=True)) ** 2))


DOMAINS = {
    "one wall": np.array([0.6 * np.tanh(COLS - 10.5), 0 * COLS]),
    "slanted wall": np.multiply.outer([0.3, -0.4], np.tanh(ROWS + 0.6 * COLS - 17)),
    "stripes": np.multiply.outer([0.0, 0.5], np.tanh(4 * np.sin(np.pi * (ROWS + 0.5) / 6))),
}


@pytest.mark.parametrize(("rotation", "flip"), [(0, False), (115, True)])
def test_the_edge_gives_the_field_where_diffraction_contrast_moves_the_centre_of_mass(
    rotation, flip
):
    field = DOMAINS["one wall"]
    shifts = np.tensordot(draw.to_detector(rotation, flip), field, 1)
    frames = frames_of(shifts, contrast=0.6)
    scan = analysed(frames, rotation, flip, analyses=["dpc", "beam_shift"])
    assert misses(scan, "dpc_deflection", field) > 0.3
    assert misses(scan, "beam_shift", field) < 0.04
    error = scan.stages["beam_shift"].values["error_px"]
    assert 0.5 < misses(scan, "beam_shift", field) / error < 2


@pytest.mark.parametrize("descan", [0.0, 0.08])
@pytest.mark.parametrize("domains", DOMAINS)
def test_domains_are_kept_and_descan_is_removed(domains, descan):
    drift = descan * np.array([ROWS - 0.3 * COLS, 0.2 * ROWS + COLS])
    scan = analysed(frames_of(DOMAINS[domains] + drift - drift.mean(axis=(1, 2), keepdims=True)))
    assert misses(scan, "beam_shift", DOMAINS[domains]) < 0.05
    assert misses(scan, "dpc_deflection", DOMAINS[domains]) < 0.05


def test_a_blank_frame_has_no_shift():
    frames = frames_of(DOMAINS["one wall"])
    frames[4, 7] = 0
    assert np.argwhere(np.isnan(analysed(frames)["beam_shift_x"])).tolist() == [[4, 7]]


def test_a_spot_has_no_edge_and_the_skip_says_so():
    frames = draw.shifted_disks(DOMAINS["stripes"], FRAME, CENTER, 2, edge="gauss")
    report = analysed(draw.counts(500 * frames)).stages["beam_shift"]
    assert report.status == "skipped"
    assert "probe.radius" in report.reason


@pytest.mark.parametrize(("ratio", "angle"), [(1.04, 25), (1.3, 110)])
def test_an_oval_disk_gives_the_ellipse(ratio, angle):
    frames = frames_of(DOMAINS["one wall"], distortion=draw.stretch(ratio, angle))
    calibration = run_stages(make_scan(frames), "calibration").calibration
    assert calibration.ellipse_ratio == pytest.approx(ratio, abs=0.005)
    assert calibration.ellipse_angle_deg % 180 == pytest.approx(angle, abs=2)


def test_a_round_disk_gives_none():
    frames = frames_of(DOMAINS["one wall"], contrast=0.6)
    assert run_stages(make_scan(frames), "calibration").calibration.ellipse_ratio is None
