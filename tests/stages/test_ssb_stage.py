"""Ptychography and DPC of wave-optical simulations, through the stages."""

import numpy as np
import pytest
from scipy import ndimage

from stream4d.formats.scans import open_scan
from stream4d.model.settings.layers import validate
from stream4d_sim import Detector, simulate
from support.geometry import angle_between, correlation, disk, scale
from support.scans import make_scan, run_stages

OPTICS = {"beam.voltage_kv": 80, "beam.semiangle_mrad": 30, "scan.step": 0.25}


def analysed(frames, settings):
    return run_stages(make_scan(frames, settings), "calibration", "dpc", "ssb")


def warned(scan, text):
    return any(text in warning for warning in scan.stages["ssb"].warnings)


def atomic(settings=None, **options):
    simulated = simulate("atomic", scan_shape=(32, 36), frame_shape=(40, 44), **options)
    known = {**simulated.start.settings, **(settings or {})}
    return analysed(simulated.datacube(), known), simulated.truth


@pytest.fixture(scope="module")
def graphene(data):
    with np.load(data / "multislice" / "graphene_atomic.npz") as stored:
        return dict(stored)


def seen_by_turned_detector(frames, rotation_deg, flip):
    """Each pixel takes the value at the place in scan axes to which the calibration maps it."""
    x, y = np.indices(frames.shape[2:]) - 35
    places = ((y + 1j * x) if flip else (x + 1j * y)) * np.exp(1j * np.radians(rotation_deg))
    at = np.array([places.real, places.imag]) + 35
    flat = frames.reshape(-1, 70, 70)
    turned = [ndimage.map_coordinates(frame, at, output=np.float32, order=1) for frame in flat]
    return np.reshape(turned, frames.shape)


@pytest.mark.parametrize(("rotation", "flip"), [(0, False), (200, False), (37, True)])
def test_multislice_graphene(graphene, rotation, flip):
    frames = graphene["frames"]
    scan = analysed(seen_by_turned_detector(frames, rotation, flip) if rotation else frames, OPTICS)
    assert angle_between(scan.calibration.rotation_deg, rotation) < 1
    assert scan.calibration.flip is flip
    assert correlation(scan["dpc_phase"], graphene["phase_probe_blurred"]) >= 0.98
    assert scale(scan["dpc_phase"], graphene["phase_probe_blurred"]) == pytest.approx(1, abs=0.1)
    assert correlation(scan["ssb_phase"], graphene["phase_band_limited"]) >= 0.95
    assert scale(scan["ssb_phase"], graphene["phase_band_limited"]) == pytest.approx(1, abs=0.15)
    assert abs(scan.stages["ssb"].values["defocus"]) < 2
    np.testing.assert_allclose(scan["ssb_amplitude"], 1, atol=0.05)
    assert not scan.stages["ssb"].warnings


def test_single_side_band_with_the_wavelength_derived(graphene):
    settings = {"beam.semiangle_mrad": 30, "scan.step": 0.25, "ssb.method": "sideband"}
    scan = analysed(graphene["frames"], settings | {"calibration.q_pixel_size": 0.04065})
    assert correlation(scan["ssb_phase"], graphene["phase_band_limited"]) >= 0.95


def test_a_coarse_step_is_warned_of_and_not_refused(graphene):
    scan = analysed(graphene["frames"][::2, ::2], OPTICS | {"scan.step": 0.5})
    assert warned(scan, "undersampled")
    assert correlation(scan["ssb_phase"], graphene["phase_band_limited"][::2, ::2]) > 0.7


def test_a_small_scan_with_a_blank_frame(graphene):
    frames = graphene["frames"][18:26, 4:12].copy()
    frames[2, 5] = 0
    scan = analysed(frames, OPTICS)
    for name in ("dpc_phase", "ssb_phase", "ssb_amplitude"):
        assert np.argwhere(~np.isfinite(scan[name])).tolist() == [[2, 5]]
    assert correlation(scan["ssb_phase"], graphene["phase_band_limited"][18:26, 4:12]) > 0.8


def test_descan_ellipse_and_bad_pixels_are_honoured():
    detector = Detector(
        rotation_deg=110,
        descan=((0.06, 0.01), (-0.02, 0.05)),
        ellipse_ratio=1.1,
        ellipse_angle_deg=30,
        hot_pixels=8,
    )
    ellipse = {"calibration": {"ellipse_ratio": 1.1, "ellipse_angle_deg": 30}}
    scan, truth = atomic(ellipse, detector=detector)
    assert angle_between(scan.calibration.rotation_deg, 110) < 1
    assert correlation(scan["dpc_phase"], truth["phase_blurred"]) > 0.97
    assert correlation(scan["ssb_phase"], truth["phase_band_limited"]) > 0.95
    assert scan.stages["ssb"].values["astigmatism"] < 2


@pytest.mark.parametrize(("defocus", "astigmatism"), [(50, 0), (-50, 0), (30, 25), (100, 0)])
def test_defocus_and_astigmatism_are_fitted(defocus, astigmatism):
    lens = {"defocus": defocus, "astigmatism": astigmatism, "astigmatism_angle_deg": 30}
    scan, truth = atomic(detector=Detector(rotation_deg=200, flip=True), **lens)
    values = scan.stages["ssb"].values
    assert values["defocus"] == pytest.approx(defocus, rel=0.05)
    assert values["astigmatism"] == pytest.approx(astigmatism, abs=2)
    if astigmatism:
        assert values["astigmatism_angle_deg"] == pytest.approx(30, abs=2)
    assert angle_between(scan.calibration.rotation_deg, 200) < 1
    assert scan.calibration.flip is True
    assert correlation(scan["ssb_phase"], truth["phase_band_limited"]) > 0.93
    assert correlation(scan["dpc_phase"], truth["phase_blurred"]) > 0.7


def test_given_aberrations_are_kept():
    given = {"beam.defocus": 42, "ssb": {"astigmatism": 0}}
    scan, truth = atomic(given, defocus=40)
    values = scan.stages["ssb"].values
    assert (values["defocus"], values["astigmatism"]) == pytest.approx((42, 0))
    assert correlation(scan["ssb_phase"], truth["phase_band_limited"]) > 0.93


def test_vacuum_gives_no_fitted_focus():
    clean = np.broadcast_to(20 * disk((32, 36), (15.3, 18.1), 10), (20, 24, 32, 36))
    scan = analysed(np.random.default_rng(0).poisson(clean).astype(np.uint8), OPTICS)
    assert scan.stages["ssb"].values["defocus"] == 0
    assert warned(scan, "too little signal")


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"scan.step": 0.25}, "beam.voltage_kv, beam.semiangle_mrad"),
        ({"beam.voltage_kv": 80, "beam.semiangle_mrad": 30}, "scan.step"),
        (OPTICS | {"record.raw": False}, "record.raw"),
    ],
)
def test_a_skip_names_the_missing_setting(graphene, settings, reason):
    report = analysed(graphene["frames"][:12, :12], settings).stages["ssb"]
    assert report.status == "skipped"
    assert reason in report.reason


@pytest.mark.parametrize("specimen", ["crystal", "glass"])
def test_nanobeam_scans_are_skipped(specimen):
    simulated = simulate(specimen, scan_shape=(8, 8), frame_shape=(96, 96))
    assert analysed(simulated, {}).stages["ssb"].status == "skipped"


def test_a_coarse_defocused_scan_from_another_simulator(data):
    settings = {"beam.voltage_kv": 80, "beam.semiangle_mrad": 20, "scan.step": 5}
    stored = open_scan(data / "simulated" / "ducky_clean.zip", validate(settings))
    scan = analysed(stored, settings)
    assert warned(scan, "undersampled")
    assert scan.stages["ssb"].values["defocus"] == pytest.approx(500, rel=0.03)
    assert angle_between(scan.calibration.rotation_deg, 0) < 1
    assert scan["dpc_phase"][12, 8] > scan["dpc_phase"][0, 0] + 0.3
    assert correlation(scan["ssb_phase"], scan["dpc_phase"]) > 0.4


def test_a_defocus_given_with_the_wrong_sign_is_noticed():
    scan, _ = atomic({"beam.defocus": -40}, defocus=40)
    assert warned(scan, "check that beam.defocus")
    assert angle_between(scan.calibration.rotation_deg, 0) < 3
