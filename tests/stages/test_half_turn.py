"""The sign of a phase that is as often high as low, and a camera's offset under its scale."""

import numpy as np
import pytest
from scipy import ndimage

from support import textbook as draw
from support.geometry import angle_between, correlation, scale
from support.scans import make_scan, run_stages

SCAN, FRAME, CENTER = (34, 40), (36, 42), np.array([17.3, 22.4])


def specimen(seed):
    """A phase with no skew, and its gradient."""
    half = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=SCAN), 1.8)
    phase = half - half[::-1, ::-1]
    return phase / phase.std(), np.array(np.gradient(phase / phase.std()))


def light(phase, slopes, absorption, **axes):
    disks = draw.shifted_disks(0.8 * slopes, FRAME, CENTER, 8, **axes)
    return 300 * disks * np.exp(-absorption * phase)[..., None, None]


@pytest.mark.parametrize(("rotation", "flip"), [(40, False), (220, False), (290, True)])
def test_absorption_settles_the_half_turn(rotation, flip):
    phase, slopes = specimen(rotation)
    frames = draw.counts(light(phase, slopes, 0.02, rotation=rotation, flip=flip))
    scan = run_stages(make_scan(frames), "dpc")
    assert scan.stages["calibration"].values["half_turn"] == "settled"
    assert angle_between(scan.calibration.rotation_deg, rotation) < 2
    assert scan.calibration.flip is flip
    assert correlation(scan["dpc_phase"], phase) > 0.9


@pytest.mark.parametrize("seed", range(4))
def test_without_it_no_stage_states_the_rotation(seed):
    scan = run_stages(make_scan(draw.counts(light(*specimen(seed), 0, rotation=40))), "dpc")
    assert scan.calibration.rotation_deg is None
    assert scan.stages["calibration"].values["half_turn"] == "open"
    assert any("calibration.rotation_deg" in text for text in scan.stages["dpc"].warnings)


@pytest.mark.parametrize("offset", [-4, 60])
def test_a_cameras_offset_does_not_scale_the_phase(offset):
    electrons = draw.counts(light(*specimen(0), 0))
    read_out = np.random.default_rng(1).normal(offset, 2, electrons.shape)
    clean, raised = (
        run_stages(make_scan(frames, {"calibration": {"rotation_deg": 0, "flip": False}}), "dpc")
        for frames in (electrons, (electrons + read_out).astype("f4"))
    )
    assert scale(raised["dpc_phase"], clean["dpc_phase"]) == pytest.approx(1, abs=0.03)
