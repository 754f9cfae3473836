"""Iterative ptychography of wave-optical simulations, through the stages."""

import dataclasses

import numpy as np
import pytest

from stream4d.stages.runner import run_stage
from stream4d_sim import Detector, simulate
from support.geometry import correlation, scale
from support.phase import ring_mean, true_phase
from support.scans import make_scan, run_stages

SHAPE = (24, 28)


def reconstructed(simulated, settings=None, frames=None, references=None):
    settings = simulated.start.settings | {"analyses": ["ptycho"]} | (settings or {})
    frames = simulated.datacube() if frames is None else frames
    return run_stages(make_scan(frames, settings, references), "ptycho")


def test_a_strong_phase_object_comes_out_at_its_true_scale():
    detector = Detector(rotation_deg=140, flip=True)
    simulated = simulate("defocused", scan_shape=SHAPE, peak_phase=2.5, dose=2e5, detector=detector)
    scan = reconstructed(simulated)
    image, values = scan["ptycho_phase"], scan.stages["ptycho"].values
    phase = true_phase(simulated.truth, image.shape)
    assert np.ptp(phase) > np.pi
    assert values["upsampling"] >= 3
    assert image.shape == scan["ptycho_amplitude"].shape
    assert correlation(image, phase) >= 0.95
    assert scale(image, phase) == pytest.approx(1, abs=0.1)
    assert values["resolution"] < 2 * 25 / 3
    assert values["passes"] < 100
    assert scan["ptycho_probe"].shape[0] == 3
    assert values["first_mode_share"] > 0.9


def test_lost_frames_a_mask_and_few_counts():
    simulated = simulate("defocused", scan_shape=SHAPE, peak_phase=1.2, dose=3e3)
    frames, mask = simulated.datacube(), np.zeros(simulated.start.frame_shape, bool)
    mask[28:30], mask[:, 41] = True, True
    frames[..., mask], frames[9, 3:20] = 500, 0
    scan = reconstructed(simulated, {"ptycho.modes": 1}, frames, {"mask": mask})
    image = scan["ptycho_phase"]
    assert np.isfinite(image).all()
    assert correlation(image, true_phase(simulated.truth, image.shape)) > 0.85
    assert np.isnan(scan["ptycho_shift_x"][9, 3:20]).all()


def test_positions_are_refined():
    simulated = simulate("defocused", scan_shape=SHAPE, peak_phase=1.2, dose=2e5, jitter=6.0)
    held, free = (
        reconstructed(simulated, {"ptycho.modes": 1, "ptycho.refine_positions": refine})
        for refine in (False, True)
    )
    assert held.stages["ptycho"].values["rms_shift"] == 0
    for axis in "xy":
        found, true = free[f"ptycho_shift_{axis}"], simulated.truth[f"shift_{axis}"]
        assert correlation(found, true) > 0.9
        assert scale(found, true) == pytest.approx(1, abs=0.25)
    assert free["ptycho_loss"].min() < 0.9 * held["ptycho_loss"].min()


def test_an_incoherent_probe_fills_a_second_mode():
    near, far = (
        simulate("defocused", scan_shape=SHAPE, peak_phase=1.2, dose=1e5, defocus=defocus)
        for defocus in (0.88e5, 1.12e5)
    )
    frames = near.datacube() + far.datacube()
    one, several = (reconstructed(near, {"ptycho.modes": n}, frames) for n in (1, 3))
    assert several.stages["ptycho"].values["first_mode_share"] < 0.9
    phase = true_phase(near.truth, one["ptycho_phase"].shape)
    misses = [np.std(scan["ptycho_phase"] - phase) for scan in (one, several)]
    assert misses[1] < misses[0]


def test_a_wrong_defocus_drives_the_correlation_to_zero():
    simulated = simulate("defocused", scan_shape=SHAPE, dose=5e3)
    axes = {"calibration": {"rotation_deg": 0.0, "flip": False}, "ptycho.modes": 1}
    beam = simulated.start.settings["beam"]
    right, wrong = (
        reconstructed(simulated, axes | {"beam": beam | {"defocus": d}, "ptycho.max_passes": 8})
        for d in (1e5, -1e5)
    )
    assert ring_mean(right, "ptycho", 0.022, 0.035) > 0.4
    assert abs(ring_mean(wrong, "ptycho", 0.022, 0.035)) < 0.1


def test_it_runs_only_when_named_shows_progress_and_says_when_it_was_cut_short():
    simulated = simulate("defocused", scan_shape=(12, 14))
    frames, settings = simulated.datacube(), simulated.start.settings
    report = run_stages(make_scan(frames, settings), "ptycho").stages["ptycho"]
    assert report.status == "skipped"
    assert 'analyses=["ptycho"]' in report.reason

    named, shown = settings | {"analyses": ["ptycho"], "ptycho.max_passes": 2}, []
    scan = run_stages(make_scan(frames, named), "calibration")
    report, _ = run_stage("ptycho", dataclasses.replace(scan, heartbeat=shown.append))
    assert any("ptycho.max_passes" in text for text in report.warnings)
    assert shown == sorted(shown)
    assert shown[0] < 0.1 and shown[-1] > 0.8
