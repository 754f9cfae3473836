"""The ellipse and the pixel size, through the stage."""

import numpy as np
import pytest
import tifffile

import stream4d
from stream4d.model.errors import InputError
from stream4d.model.settings.layers import validate
from stream4d_sim import Detector, simulate
from support.geometry import angle_between, disk, ring
from support.scans import make_scan, run_stages

GOLD = {"calibration.standard": "Au"}
DISTORTED = Detector(descan=((0.1, 0.03), (-0.04, 0.08)), ellipse_ratio=1.04, ellipse_angle_deg=-35)


def calibrated(frames, settings=None):
    return run_stages(make_scan(frames, settings), "calibration")


def warned(scan, text):
    return any(text in warning for warning in scan.stages["calibration"].warnings)


def powder(spacings, pixel_size, shape=(200, 216), center=(97.3, 110.6)):
    pattern = 2 + 3000 * disk(shape, center, 3)
    for number, spacing in enumerate(spacings):
        radius = 1 / spacing / pixel_size
        pattern += 200 / (1 + number) * ring(shape, center, radius * 1.01, radius / 1.01, 70)
    return np.random.default_rng(0).poisson(pattern).astype(np.uint16)[None, None]


@pytest.fixture(scope="module")
def gold():
    simulated = simulate("gold", scan_shape=(16, 18), detector=DISTORTED)
    return simulated.datacube(), simulated.truth


@pytest.mark.parametrize("disks", [True, False])
def test_simulated_gold(gold, disks):
    frames, truth = gold
    scan = calibrated(frames, GOLD | {"disks.enabled": disks})
    found = scan.calibration
    assert found.q_pixel_size == pytest.approx(truth["q_pixel_size"], rel=0.002)
    assert found.ellipse_ratio == pytest.approx(1.04, abs=0.002)
    assert found.ellipse_angle_deg == pytest.approx(-35, abs=1.5)
    for name in ("origin_x", "origin_y"):
        np.testing.assert_allclose(scan[name], truth[name], atol=0.03)
    assert scan.stages["calibration"].values["pixel_size_source"] == "standard"
    assert not warned(scan, "poorly")


def test_the_calibrated_vector_map_has_round_rings_about_its_middle(gold):
    scan = calibrated(gold[0], GOLD)
    image = scan["bvm_calibrated"]
    x, y = np.indices(image.shape) - (np.array(image.shape)[:, None, None] - 1) / 2
    misses = np.hypot(x, y) - np.sqrt(3) / 4.0782 / gold[1]["q_pixel_size"]
    near = np.abs(misses) < 2.5
    assert np.sqrt(np.average(misses[near] ** 2, weights=image[near])) < 0.45


def test_the_recorded_gold_rings(data):
    pattern = tifffile.imread(data / "rings" / "au_xgrating_20cm.tif")
    scan = calibrated(pattern[None, None], GOLD)
    assert 0.0099 < scan.calibration.q_pixel_size < 0.0103
    assert (scan["origin_x"][0, 0], scan["origin_y"][0, 0]) == pytest.approx(
        (127.6, 127.4), abs=0.2
    )
    assert scan.stages["calibration"].values["standard_rings"] >= 4


@pytest.mark.parametrize(
    ("standard", "spacings"),
    [
        ("Al", [2.338, 2.025, 1.432, 1.221, 1.169]),
        ("si", [3.136, 1.920, 1.638, 1.358, 1.246]),
        ("W", [2.238, 1.583, 1.292, 1.119]),
    ],
)
def test_other_standards_from_one_pattern(standard, spacings):
    scan = calibrated(powder(spacings, 0.0097), {"calibration.standard": standard})
    assert scan.calibration.q_pixel_size == pytest.approx(0.0097, rel=0.002)
    assert scan.calibration.ellipse_ratio == pytest.approx(1.0201, abs=0.002)


def test_the_wrong_standard_is_noticed():
    scan = calibrated(powder([3.136, 1.920, 1.638, 1.358], 0.0097), {"calibration.standard": "W"})
    assert warned(scan, "match those of W")


@pytest.mark.parametrize("beam", [0, 2000])
@pytest.mark.parametrize("settings", [{}, GOLD])
@pytest.mark.parametrize("width", [1.0, 2.0])
def test_a_tilted_ring(beam, settings, width):
    shape, center = (112, 120), (54.2, 61.7)
    pattern = 100 * ring(shape, center, 42, 40, 25, width) + beam * disk(shape, center, 4)
    scan = calibrated(np.tile(pattern.astype(np.float32), (2, 3, 1, 1)), settings)
    assert scan.calibration.ellipse_ratio == pytest.approx(1.05, abs=0.002)
    assert angle_between(scan.calibration.ellipse_angle_deg, 25) < 1
    # One ring could be any of a standard's.
    assert scan.calibration.q_pixel_size is None


@pytest.mark.parametrize("settings", [{}, {"calibration.standard": "amorphous"}])
def test_a_halo_gives_an_ellipse_that_no_strain_could(settings):
    frames = simulate("glass", scan_shape=(6, 8), detector=DISTORTED).datacube()
    found = calibrated(frames, settings).calibration
    assert found.ellipse_ratio == pytest.approx(1.04, abs=0.002)
    assert found.ellipse_angle_deg == pytest.approx(-35, abs=1.5)


@pytest.mark.parametrize("disks", [True, False])
def test_a_single_crystal_is_no_standard(disks):
    frames = simulate("crystal", scan_shape=(6, 8), detector=DISTORTED).datacube()
    scan = calibrated(frames, {"calibration.standard": "Si", "disks.enabled": disks})
    assert scan.calibration.ellipse_ratio is None
    assert scan.calibration.q_pixel_size is None
    assert warned(scan, "single crystal")


def test_the_pixel_size_from_the_probe():
    frames = np.tile(500 * disk((48, 52), (22.3, 27.1), 10), (2, 2, 1, 1)).astype(np.float32)
    scan = calibrated(frames, {"beam.voltage_kv": 200, "beam.semiangle_mrad": 20})
    assert scan.calibration.q_pixel_size == pytest.approx(0.020 / 0.025079 / 10, rel=0.005)


def test_a_file_carries_the_calibration_to_another_binning(tmp_path):
    given = {"calibration.rotation_deg": 30, "calibration.flip": True, "detector.binning": 2}
    standard = powder([2.355, 2.039, 1.442, 1.230], 0.0097)
    path, settings = tmp_path / "gold.emd", GOLD | given | {"analyses": ["calibration"]}
    with stream4d.analyze(standard, path, settings=settings) as results:
        earlier = results.calibration
    frames = np.tile(500 * disk((48, 52), (22.3, 27.1), 4), (2, 2, 1, 1)).astype(np.float32)
    later = {"calibration.file": path, "beam.voltage_kv": 200, "beam.semiangle_mrad": 1}

    scan = calibrated(frames, later)
    assert scan.calibration.q_pixel_size == pytest.approx(earlier.q_pixel_size / 2)
    assert scan.calibration.q_pixel_size == pytest.approx(0.0097, rel=0.005)
    assert scan.calibration.ellipse_ratio == earlier.ellipse_ratio
    assert (scan.calibration.rotation_deg, scan.calibration.flip) == (30, True)
    values = scan.stages["calibration"].values
    assert {values[f"{name}_source"] for name in ("pixel_size", "ellipse", "rotation")} == {"file"}

    own = {"q_pixel_size": 0.02, "rotation_deg": 5, "ellipse_ratio": 1.0}
    found = calibrated(frames, later | {f"calibration.{k}": v for k, v in own.items()}).calibration
    assert {name: getattr(found, name) for name in own} == own


def test_an_unreadable_file_costs_only_its_own_values(tmp_path):
    (tmp_path / "junk.emd").write_text("junk")
    frames = powder([2.355, 2.039, 1.442], 0.0097)
    scan = calibrated(frames, GOLD | {"calibration.file": tmp_path / "junk.emd"})
    assert warned(scan, "calibration.file was not used")
    assert scan.calibration.q_pixel_size == pytest.approx(0.0097, rel=0.002)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"standard": "Xx"}, "no standard 'Xx'"), ({"ellipse_ratio": 1.1}, "ellipse_angle_deg")],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        validate({"calibration": settings})
