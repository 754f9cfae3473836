"""Rotation and DPC of the crudest phase object: a rigid disk moved by the phase's gradient."""

import numpy as np
import pytest

from support import textbook as draw
from support.scans import make_scan, run_stages

CENTER = np.array([16.0, 16.0])


def retrieved(shifts, radius, **look):
    frames = draw.shifted_disks(shifts, (32, 32), CENTER, radius, **look) + 0.02
    return run_stages(make_scan(frames), "calibration", "dpc")


@pytest.mark.parametrize(
    ("radius", "edge", "rotation", "flip"),
    [(8, "linear", 20, False), (8, "hard", -160, True), (2.7, "gauss", 20, True)],
)
def test_bumps(radius, edge, rotation, flip):
    phase, slopes = draw.bumps((20, 24), [(5, 6), (13, 10), (9, 18)], 2)
    scan = retrieved(3 * slopes, radius, edge=edge, rotation=rotation, flip=flip)
    assert scan.calibration.rotation_deg == pytest.approx(rotation, abs=1)
    assert scan.calibration.flip == flip
    assert np.corrcoef(scan["dpc_phase"].ravel(), phase.ravel())[0, 1] > 0.98


@pytest.mark.parametrize("seed", range(12))
def test_broad_bumps_are_no_descan(seed):
    centers = np.random.default_rng(seed).uniform(2, (13, 21), (2, 2))
    phase, slopes = draw.bumps((16, 24), centers, 3)
    scan = retrieved(2.5 * slopes, 6, edge="sigmoid")
    assert scan.stages["calibration"].values["origin_fit"] == "constant"
    assert np.corrcoef(scan["dpc_phase"].ravel(), phase.ravel())[0, 1] > 0.95


def test_a_sine_is_ambiguous():
    wave = np.cos(np.indices((24, 24))[0] * np.pi / 4)
    scan = retrieved(np.array([wave, 0 * wave]), 8, rotation=20)
    assert scan.calibration.rotation_deg is None
    assert "ambiguous" in " ".join(scan.stages["calibration"].warnings)
