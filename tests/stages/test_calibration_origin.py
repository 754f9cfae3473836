"""The origin and the beamstop, through the stage."""

import numpy as np
import pytest
from scipy.special import erfc

from stream4d.analysis.calibration import friedel_origins
from stream4d.analysis.polar import polar_transform
from stream4d_sim import Detector, simulate
from support.geometry import disk, ring, wedge_stop
from support.peak_lists import lattice, peak_lists
from support.scans import make_scan, run_stages

DESCAN = ((0.1, 0.03), (-0.04, 0.08))


def calibrated(frames, **settings):
    named = {key.replace("__", "."): value for key, value in settings.items()}
    return run_stages(make_scan(frames, named), "calibration")


def origin_error(scan, x, y):
    return np.hypot(scan["origin_x"] - x, scan["origin_y"] - y).max()


def noisy(clean):
    return np.random.default_rng(0).poisson(clean).astype(np.uint16)


def repeated(pattern, scan_shape=(3, 4)):
    return np.tile(pattern.astype(np.float32), (*scan_shape, 1, 1))


@pytest.mark.parametrize("disks", [True, False])
@pytest.mark.parametrize(("side", "binning", "middle"), [(64, 1, 31.5), (65, 1, 32), (64, 2, 15.5)])
def test_a_centred_disk_is_at_the_middle(side, binning, middle, disks):
    frames = repeated(1000 * disk((side, side), ((side - 1) / 2,) * 2, 7))
    scan = calibrated(frames, detector__binning=binning, disks__enabled=disks)
    assert origin_error(scan, middle, middle) < 0.01
    np.testing.assert_allclose(scan["com_x"], middle, atol=1e-4)
    rings = polar_transform(scan["dp_mean"], (middle, middle), max_radius=12).values
    np.testing.assert_allclose(rings[:, :90], rings[:, 90:], atol=1e-2)


@pytest.mark.parametrize("disks", [True, False])
def test_the_origin_stays_on_the_beam_when_a_reflection_outshines_it(disks):
    frames = np.tile(300 * disk((64, 72), (30.3, 35.6), 4), (9, 8, 1, 1))
    frames += 60 * disk((64, 72), (30.3, 17.6), 4)
    frames[:3] += 900 * disk((64, 72), (30.3, 53.6), 4)
    assert origin_error(calibrated(noisy(frames + 0.2), disks__enabled=disks), 30.3, 35.6) < 0.05


@pytest.mark.parametrize("disks", [True, False])
def test_a_plane_is_found_with_a_tenth_of_the_positions_off(disks):
    rows, cols = np.indices((16, 20))
    x, y = 32 + 0.1 * rows, 30 - 0.05 * cols
    off = np.random.default_rng(1).random(x.shape) < 0.1
    frames = noisy(200 * disk((64, 60), (x + 3 * off, y + 4 * off), 5))
    scan = calibrated(frames, disks__enabled=disks)
    assert origin_error(scan, x, y) < 0.05
    assert scan.stages["calibration"].values["origin_fit"] == "plane"
    assert np.abs(scan["origin_residual_x"][~off]).max() < 0.2
    assert not (np.abs(scan["origin_residual_x"][off]) < 2.5).any()


def test_a_parabola_is_chosen_when_needed_and_a_plane_when_asked_for():
    rows, cols = np.indices((12, 14))
    x, y = 20 + 0.02 * (rows - 4) ** 2, 25 + 0.01 * rows * cols
    frames = noisy(200 * disk((44, 52), (x, y), 4))
    assert origin_error(calibrated(frames), x, y) < 0.02
    flat = calibrated(frames, calibration__origin_fit="plane")
    np.testing.assert_allclose(np.diff(flat["origin_x"], 2, axis=0), 0, atol=1e-9)


def test_descan_larger_than_the_lattice_spacing_is_followed():
    rows, cols = np.indices((12, 10))
    x, y = 22 + 1.8 * rows, 30 + 0.3 * cols
    frames = sum(
        (500 if (i, j) == (0, 0) else 120) * disk((64, 64), (x + 14 * i, y + 14 * j), 3)
        for i in (-1, 0, 1)
        for j in (-1, 0, 1)
    )
    assert origin_error(calibrated(noisy(frames)), x, y) < 0.05


@pytest.mark.parametrize(("background", "width"), [(0, 1.5), (0, 3), (10, 2)])
@pytest.mark.parametrize("scan_shape", [(1, 1), (4, 5)])
def test_a_ring_behind_a_beamstop(background, width, scan_shape):
    shape, center = (64, 68), (30.4, 33.7)
    pattern = (100 - background) * ring(shape, center, 20, width=width) + background
    shadow = wedge_stop(shape, center)
    frames = repeated(pattern * ~shadow, scan_shape)
    scan = calibrated(noisy(frames) if background and len(frames) > 1 else frames)
    assert origin_error(scan, *center) < 0.2
    assert scan["beamstop"][shadow & (pattern > 20)].all()
    assert scan["beamstop"][pattern > 90].mean() < 0.22
    # Sharing pixels between rings blurs a narrow ring a little.
    assert np.nanmax(scan["radial_profile"]) == pytest.approx(100, abs=3)


@pytest.mark.parametrize(
    ("specimen", "source"),
    [("crystal", "Friedel pairs"), ("gold", "Friedel pairs"), ("glass", "pattern symmetry")],
)
def test_descan_is_measured_behind_a_beamstop(specimen, source):
    detector = Detector(origin=(61.3, 74.8), descan=DESCAN, beamstop=9)
    simulated = simulate(specimen, scan_shape=(8, 10), frame_shape=(128, 144), detector=detector)
    scan, truth = calibrated(simulated.datacube()), simulated.truth
    assert scan.stages["calibration"].values["origin_source"] == source
    assert origin_error(scan, truth["origin_x"], truth["origin_y"]) < 0.06
    assert scan["beamstop"][truth["beamstop"]].mean() > 0.97
    assert scan["beamstop"].sum() < 2 * truth["beamstop"].sum()


@pytest.mark.parametrize("specimen", ["crystal", "twins", "gold", "glass", "vacuum", "layered"])
def test_no_beamstop_and_no_rotation_are_invented(specimen):
    scan = calibrated(simulate(specimen, scan_shape=(12, 14), frame_shape=(96, 104)).datacube())
    assert not scan["beamstop"].any()
    assert scan.calibration.rotation_deg is None
    assert any("rotation is unknown" in text for text in scan.stages["calibration"].warnings)
    if specimen != "gold":
        assert scan.calibration.ellipse_ratio is None


def test_a_given_beamstop_is_binned_with_the_frames(tmp_path):
    shape, center = (64, 68), (30.4, 33.7)
    shadow = wedge_stop(shape, center)
    np.save(tmp_path / "stop.npy", shadow)
    frames = repeated(100 * ring(shape, center, 20, width=3) * ~shadow)
    scan = calibrated(frames, calibration__beamstop=tmp_path / "stop.npy", detector__binning=2)
    assert scan.stages["calibration"].values["beamstop"] == "given"
    np.testing.assert_array_equal(scan["beamstop"], shadow.reshape(32, 2, 34, 2).any(axis=(1, 3)))
    assert origin_error(scan, 14.95, 16.6) < 0.1
    assert not calibrated(frames, calibration__find_beamstop=False)["beamstop"].any()


def test_without_frames_or_disks_the_centre_of_mass_gives_the_descan():
    rows, cols = np.indices((10, 12))
    x, y = 20 + 0.1 * rows, 22 - 0.1 * cols
    scan = calibrated(noisy(50 * disk((40, 44), (x, y), 12)), record__raw=False)
    assert scan.stages["calibration"].values["origin_source"] == "centre of mass"
    assert origin_error(scan, x, y) < 0.05


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scan_shape", [(1, 1), (1, 7), (2, 2), (6, 7)])
@pytest.mark.parametrize("frame_shape", [(1, 1), (2, 3), (8, 9), (24, 20)])
@pytest.mark.parametrize("kind", ["constant", "noise", "sparse", "signed"])
def test_featureless_scans_get_a_finite_origin_and_no_stage_fails(scan_shape, frame_shape, kind):
    rng, shape = np.random.default_rng(2), (*scan_shape, *frame_shape)
    frames = {
        "constant": np.full(shape, 7.0),
        "noise": rng.poisson(20, shape),
        "sparse": rng.random(shape) < max(0.01, 2 / np.prod(frame_shape)),
        "signed": rng.normal(0.5, 2, shape),
    }[kind].astype(np.float32)
    frames[0, 0] = np.abs(frames[0, 0]) + 3
    known = {"beam.voltage_kv": 80, "beam.semiangle_mrad": 30, "scan.step": 0.3}
    asked = {"analyses": ["dpc", "ssb"], "calibration.standard": "Au", "probe.radius": 3}
    for settings in (known, known | asked):
        scan = run_stages(make_scan(frames, settings), "calibration", "dpc", "ssb")
        assert np.isfinite([scan["origin_x"], scan["origin_y"]]).all()
        assert scan.calibration.rotation_deg is None
        assert scan.calibration.ellipse_ratio is None


def test_a_beamstop_given_as_the_detector_mask_hides_the_beam():
    shape, center = (64, 68), (30.4, 33.7)
    shadow = wedge_stop(shape, center)
    frames = repeated(100 * ring(shape, center, 20) + 5000 * disk(shape, center, 4) + 1) * ~shadow
    scan = run_stages(make_scan(noisy(frames), references={"mask": shadow}), "calibration")
    assert not scan.stages["calibration"].values["direct_beam_seen"]
    assert origin_error(scan, *center) < 0.05


def test_friedel_pairs_are_found_about_a_beam_in_a_corner():
    spots = lattice(20, 20j, reach=130)
    spots = spots[(spots.real > -25) & (spots.imag > -25)] + (25 + 25j)
    peaks = peak_lists(np.zeros((4, 5), int), [spots[1:]], found=1, strays=0, jitter=0.05)
    peaks.data["intensity"] = 1
    mask = np.zeros((160, 170), bool)
    found = friedel_origins(peaks, (25.5, 24.2), tolerance=3, mask=mask)
    np.testing.assert_allclose(found, 25, atol=0.1)


def fringed_scan(wander_px):
    """Fringes pull every peak to and fro across the scan, and the direct beam's furthest."""
    rows, cols = np.indices((12, 16))
    origin = 47.3 + 1.6 * wander_px * (rows / 11 - 0.5) + 52.6j
    pull = wander_px * np.exp(2j * np.pi * (cols / 8 + rows / 12))
    spots = lattice(21, 19j, 10, reach=42)
    pulls = np.where(spots == 0, 2, 1)
    frames = [
        sum(200 * disk((96, 104), (z.real, z.imag), 5) for z in spots + centre + by * pulls)
        for centre, by in zip(origin.ravel(), pull.ravel(), strict=True)
    ]
    return noisy(np.reshape(frames, (12, 16, 96, 104)) + 0.5), origin


@pytest.mark.parametrize(("wander_px", "warned"), [(0.3, False), (0.8, True)])
def test_fringes_do_not_hide_the_descan_and_strong_ones_are_warned_of(wander_px, warned):
    frames, origin = fringed_scan(wander_px)
    scan = calibrated(frames)
    assert origin_error(scan, origin.real, origin.imag) < 0.5 * wander_px
    assert warned == any("unevenly lit" in text for text in scan.stages["calibration"].warnings)


@pytest.mark.parametrize("seed", range(8))
def test_a_tilted_zone_axis_behind_a_beamstop_is_centred_on_its_beam(seed):
    """The arm runs along a row of spots, so that it hides half a lattice vector too."""
    rng, shape = np.random.default_rng(seed), (150, 170)
    origin = complex(*np.multiply(shape, rng.uniform(0.33, 0.67, 2)))
    turn = np.exp(2j * np.pi * rng.random())
    spots = turn * lattice(22, 25 * np.exp(1.2j), reach=110)[1:]
    brightest = 16 * turn * np.exp(0.6j * rng.normal())
    heights = 900 * np.exp(-np.abs(spots - brightest) / 22) * rng.lognormal(0, 0.3, len(spots))
    places = (np.indices(shape).T @ [1, 1j]).T - origin
    light = 12 / (1 + np.abs(places / 35) ** 2)
    for spot, height in zip(spots + origin, heights, strict=True):
        light += height * disk(shape, (spot.real, spot.imag), 4.5)
    along = places / turn
    light[(np.abs(places) < 11) | ((along.real > 0) & (np.abs(along.imag) < 6))] = 0
    scan = calibrated(noisy(repeated(light)))
    assert scan.stages["calibration"].values["beamstop"] == "found"
    assert origin_error(scan, origin.real, origin.imag) < 0.2


@pytest.mark.parametrize("stopped", [False, True])
def test_light_that_leans_one_way_in_every_disk_does_not_move_the_origin(stopped):
    """As in a tilted, thick crystal. The lean changes smoothly, so it could pass for descan."""
    shape, origin = (120, 132), 57.3 + 68.6j
    places = (np.indices(shape).T @ [1, 1j]).T - origin
    frames = np.zeros((8, 10, *shape)) + 12 / (1 + np.abs(places / 35) ** 2)
    leans = np.linspace(0.8, 1.6, 8)[:, None] * np.exp(1j * np.linspace(0, 1, 10))
    for n, spot in enumerate(lattice(24, 26j, 17, reach=56)):
        slopes = (leans * np.exp(0.5j * np.sin(n)))[..., None, None]
        lit = np.cos(np.pi / 4 * (1 - ((places - spot) * slopes).real / 5)) ** 2
        frames += 300 * lit * disk(shape, ((spot + origin).real, (spot + origin).imag), 5)
    if stopped:
        frames[..., (np.abs(places) < 10) | ((places.real > 0) & (np.abs(places.imag) < 5))] = 0
    scan = calibrated(noisy(frames))
    assert scan.stages["calibration"].values["origin_source"] == "lattice"
    assert origin_error(scan, origin.real, origin.imag) < 0.25  # the peaks are 0.35 and 0.45 off


@pytest.mark.parametrize("seed", range(3))
def test_the_brightest_fringe_of_a_disk_is_not_the_probe(seed):
    rng, shape, origin = np.random.default_rng(seed), (130, 142), 61.3 + 73.6j
    places = (np.indices(shape).T @ [1, 1j]).T - origin
    frames = np.zeros((4, 6, *shape)) + 10 / (1 + np.abs(places / 35) ** 2)
    for frame in frames.reshape(-1, *shape):
        for spot in lattice(27, 29j, 17, reach=60):
            crest = np.abs(places - spot - 2.6 * np.exp(2j * np.pi * rng.random()))
            lit = 1 + (rng.uniform(0, 8) if spot else 30) * np.exp(-((crest / 2.4) ** 2))
            frame += 200 * lit * disk(shape, ((spot + origin).real, (spot + origin).imag), 5.5)
    assert calibrated(noisy(frames)).calibration.probe_radius == pytest.approx(5.5, abs=0.6)


def test_the_gaps_between_crowded_disks_are_no_part_of_the_beamstop():
    shape, origin = (130, 142), 61.3 + 73.6j
    places = (np.indices(shape).T @ [1, 1j]).T - origin
    light = 20 / (1 + np.abs(places / 40) ** 2)
    for spot in lattice(20, 20 * np.exp(1j * np.pi / 3), 10, reach=62):
        rim = erfc((np.abs(places - spot) - 7) / 2.5) / 2  # as descan smears it
        light += 500 * np.exp(-np.abs(spot) / 18) * rim
    stop = (np.abs(places) < 13) | ((places.real > 0) & (np.abs(places.imag) < 7))
    found = calibrated(noisy(repeated(light * ~stop)))["beamstop"]
    assert found[stop].mean() > 0.98
    assert found.sum() < 1.7 * stop.sum()  # with its penumbra


@pytest.mark.parametrize("lean", [0, 1.2])
def test_a_domain_wall_in_a_crystal_is_no_descan(lean):
    shape, origin = (100, 108), 48.3 + 55.6j
    frames = np.full((20, 24, *shape), 1.0)
    for column, shift in enumerate(0.6 * np.tanh(2 * (np.arange(24) - 11.5))):
        places = (np.indices(shape).T @ [1, 1j]).T - origin - shift
        for spot in lattice(21, 19j, 10, reach=42):
            lit = np.cos(np.pi / 4 * (1 - lean * (places - spot).imag / 5)) ** 2
            frames[:, column] += 300 * lit * erfc((np.abs(places - spot) - 5) / 0.8)
    scan = calibrated(noisy(frames))
    assert np.ptp(scan["origin_x"]) < 0.1
