"""Parallax of defocused scans, through the stages."""

import numpy as np
import pytest
from scipy import fft

from stream4d_sim import Detector, simulate
from support.geometry import angle_between, correlation, scale
from support.phase import CRYO_OPTICS, cryo_frames, ring_mean, true_phase
from support.scans import make_scan, run_stages

SHAPE = (32, 38)


def analysed(frames, settings):
    return run_stages(make_scan(frames, settings), "calibration", "parallax")


def defocused(settings=None, **options):
    simulated = simulate("defocused", scan_shape=SHAPE, **options)
    known = simulated.start.settings | (settings or {})
    return analysed(simulated.datacube(), known), simulated.truth


def past_nyquist(image):
    """What the scan's own sampling cannot hold."""
    cycles = [abs(fft.fftfreq(n, side / n)) for n, side in zip(image.shape, SHAPE, strict=True)]
    return fft.ifft2(fft.fft2(image) * (np.maximum(cycles[0][:, None], cycles[1]) > 0.5)).real


@pytest.mark.parametrize(
    ("defocus", "rotation", "flip"), [(1e5, 0, False), (-8e4, 130, True), (6e4, 250, False)]
)
def test_the_image_is_finer_than_the_scan_with_the_true_sign_and_focus(defocus, rotation, flip):
    scan, truth = defocused(defocus=defocus, detector=Detector(rotation_deg=rotation, flip=flip))
    image, values = scan["parallax_phase"], scan.stages["parallax"].values
    n, phase = values["upsampling"], true_phase(truth, image.shape)
    assert n > 1
    assert image.shape == (n * SHAPE[0], n * SHAPE[1])
    assert correlation(image, phase) > 0.8
    assert correlation(past_nyquist(image), past_nyquist(phase)) > 0.7
    # Wiener's filter fades what is noisy, so that the truth is on average what the image shows.
    assert scale(past_nyquist(phase), past_nyquist(image)) == pytest.approx(1, abs=0.1)
    assert values["defocus"] == pytest.approx(defocus, rel=0.02)
    assert abs(values["defocus"] - defocus) < 4 * values["defocus_error"]
    assert values["resolution"] < 2 * 25
    assert angle_between(scan.calibration.rotation_deg, rotation) < 1
    assert scan.calibration.flip is flip


def test_astigmatism_coma_and_spherical_aberration_are_fitted():
    lens = {"defocus": 1.4e5, "astigmatism": 1.2e4, "coma": 1.5e7, "spherical": 1.5e10}
    scan, truth = defocused(**lens, astigmatism_angle_deg=30, coma_angle_deg=-70, dose=2e5)
    values = scan.stages["parallax"].values
    for name, true in lens.items():
        assert values[name] == pytest.approx(true, rel=0.2), name
    assert values["defocus"] == pytest.approx(1.4e5, rel=0.03)
    assert angle_between(values["astigmatism_angle_deg"], 30) < 3
    assert angle_between(values["coma_angle_deg"], -70) < 10
    image = scan["parallax_phase"]
    assert correlation(image, true_phase(truth, image.shape)) > 0.8


@pytest.mark.parametrize(
    ("defocus", "peak_phase"), [(4.5e4, 0.6), (4.5e4, 2), (8e4, 2), (1.4e5, 2)]
)
def test_higher_orders_are_left_out_where_there_are_none(defocus, peak_phase):
    axes = {"calibration": {"rotation_deg": 0.0, "flip": False}}
    scan = defocused(axes, defocus=defocus, peak_phase=peak_phase, dose=1e5, seed=2)[0]
    values = scan.stages["parallax"].values
    assert values["coma"] == values["spherical"] == 0
    assert values["defocus"] == pytest.approx(defocus, rel=0.02)


def test_descan_an_oval_disk_and_lost_frames_are_allowed_for():
    detector = Detector(
        rotation_deg=70,
        descan=((0.06, 0.01), (-0.02, 0.05)),
        ellipse_ratio=1.08,
        ellipse_angle_deg=20,
    )
    simulated = simulate("defocused", scan_shape=SHAPE, detector=detector)
    frames = simulated.datacube()
    frames[11, 4:30] = 0
    scan = analysed(frames, simulated.start.settings)
    image, values = scan["parallax_phase"], scan.stages["parallax"].values
    assert values["defocus"] == pytest.approx(1e5, rel=0.02)
    assert values["astigmatism"] < 0.02e5
    assert correlation(image, true_phase(simulated.truth, image.shape)) > 0.8


def test_ssb_shares_the_fit():
    scan = run_stages(defocused({"analyses": ["parallax", "ssb"]})[0], "ssb")
    for name in ("defocus", "astigmatism"):
        assert scan.stages["ssb"].values[name] == scan.stages["parallax"].values[name]


def test_a_scan_in_focus_is_skipped_with_the_setting_that_runs_it():
    simulated = simulate("atomic", scan_shape=(20, 24), frame_shape=(40, 44))
    report = analysed(simulated.datacube(), simulated.start.settings).stages["parallax"]
    assert report.status == "skipped"
    assert 'analyses=["parallax"]' in report.reason


@pytest.fixture(scope="module")
def cryo(data):
    return analysed(cryo_frames(data), CRYO_OPTICS)


def test_the_real_scan_is_resolved_past_its_sampling(cryo):
    image = cryo["parallax_phase"]
    assert ring_mean(cryo, "parallax", 0.02, 0.03) >= 0.25
    assert cryo.stages["parallax"].values["resolution"] < 40
    assert angle_between(cryo.calibration.rotation_deg, 122) < 3
    assert cryo.calibration.flip is True
    # The small dense beads are the image's extremes.
    assert image.max() > -1.3 * image.min()


def test_a_wrong_defocus_drives_the_correlation_to_zero(data, cryo):
    axes = {"calibration.rotation_deg": cryo.calibration.rotation_deg, "calibration.flip": True}
    wrong = {"beam.defocus": -cryo.stages["parallax"].values["defocus"], "parallax.upsampling": 4}
    scan = analysed(cryo_frames(data), CRYO_OPTICS | axes | wrong)
    assert abs(ring_mean(scan, "parallax", 0.02, 0.05)) < 0.03
    assert any("opposite defocus" in text for text in scan.stages["parallax"].warnings)


def test_the_real_scans_quarters_agree_within_their_errors(data, cryo):
    whole = cryo.stages["parallax"].values
    for row, col in np.ndindex(2, 2):
        frames = cryo_frames(data)[32 * row : 32 * row + 32, 32 * col : 32 * col + 32]
        part = analysed(frames, CRYO_OPTICS).stages["parallax"].values
        error = np.hypot(part["defocus_error"], whole["defocus_error"])
        assert abs(part["defocus"] - whole["defocus"]) < 3 * error < 0.1 * whole["defocus"]


def test_the_real_scan_is_sharpest_at_the_fitted_defocus(data, cryo):
    axes = {"calibration.rotation_deg": cryo.calibration.rotation_deg, "calibration.flip": True}
    for factor in (0.94, 1.06):
        other = {"beam.defocus": factor * cryo.stages["parallax"].values["defocus"]}
        scan = analysed(cryo_frames(data), CRYO_OPTICS | axes | other)
        assert ring_mean(scan, "parallax", 0.02, 0.04) < ring_mean(cryo, "parallax", 0.02, 0.04)
