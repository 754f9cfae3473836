"""Cameras and specimens with the flaws of real ones."""

import numpy as np
import pytest

from support import foreign as draw
from support.disks import bullseye, match, pattern
from support.scans import make_scan, run_stages

UPRIGHT = {"calibration.rotation_deg": 0, "calibration.flip": False}
SHAPE, ORIGIN = (96, 104), (47.3, 48.4)


def analysed(frames, *stages, settings=None):
    frames = frames[None, None] if frames.ndim == 2 else frames
    return run_stages(make_scan(frames, settings), "calibration", *stages)


def test_a_beam_near_the_edge_is_still_the_beam():
    frames = draw.counts(draw.crystal(SHAPE, *ORIGIN), (4, 5))
    scan = analysed(frames, settings={"detector.crop": [0, 96, 0, 64]})
    assert draw.mean_origin(scan) == pytest.approx(ORIGIN, abs=0.3)


def test_a_two_beam_pattern_has_its_origin_on_a_disk_and_not_between_two():
    """Both rows of disks are symmetric about the gap, and a third of the scan is vacuum."""
    rows = [(h, k) for h in (0, 1) for k in (-1, 0, 1)]
    disks = [draw.disk(SHAPE, 36.2 + 24 * h, 50.6 + 27 * k, 5) / (1 + 3 * k * k) for h, k in rows]
    haze = 4 * np.exp(-draw.distance(SHAPE, 36.2, 50.6) / 30)
    column = np.array([900 * disks[1] + 0.1] * 2 + [300 * sum(disks) + haze] * 4)
    scan = analysed(draw.counts(column[:, None].repeat(5, axis=1)))
    assert draw.mean_origin(scan) == pytest.approx([36.2, 50.6], abs=0.1)


def test_an_apertures_edge_is_not_the_halos_centre():
    shape = (256, 240)
    r, (x, y) = draw.distance(shape, 143, 124), np.indices(shape)
    glass = 90 * np.exp(-r / 150) + 45 * np.exp(-(((r - 66) / 13) ** 2)) + 400 * np.exp(-r / 9)
    stop = abs(y - 124) < np.minimum(np.sqrt((x - 110).clip(0)) / 0.6, 17)
    scan = analysed(
        10 * draw.counts(glass * ~stop * draw.disk(shape, 128, 124, 135), (3, 4)), "fem"
    )
    assert draw.mean_origin(scan) == pytest.approx([143, 124], abs=0.5)
    assert scan.stages["fem"].status == "done"
    assert scan.setup.survey.decisions["mask"].answer == "an aperture and a beamstop"


@pytest.mark.parametrize("angle", [15, 135])
def test_a_crystal_behind_a_beamstop_at_any_angle(angle):
    x, y = np.indices(SHAPE) - np.reshape(ORIGIN, (2, 1, 1))
    c, s, exx = np.cos(np.radians(angle)), np.sin(np.radians(angle)), 0.02 * (np.arange(6) > 3)
    stop = (np.hypot(x, y) < 8) | ((abs(c * x + s * y) < 4) & (c * y - s * x > 0))
    haze = 3.5 + 21 * np.exp(-np.hypot(x, y) / 20)
    row = np.array([draw.crystal(SHAPE, *ORIGIN, exx=e) + haze for e in exx])
    scan = analysed(draw.counts(row * ~stop, (5, 6)), "strain", settings=UPRIGHT)
    assert abs(scan["strain_exx"] - exx).max() < 0.002


def test_a_cosmic_ray_is_not_the_beam():
    track = np.zeros((432, 400))
    for k in range(30):
        track[60 + k, 350 + int(3 * np.sin(k / 8))] = 1 + 2 * (k in (2, 3, 27, 28))
    frame = 8 + 33 * draw.disk(track.shape, 198, 209, 12) + 500 * draw.blurred(track, 0.9)
    scan = analysed((frame + draw.read_noise(4, track.shape)).clip(0, 254).astype("u1"))
    assert draw.mean_origin(scan) == pytest.approx([198, 209], abs=0.5)
    assert scan.calibration.probe_radius == pytest.approx(12, abs=1)


@pytest.mark.parametrize("seed", range(2))
def test_stray_electrons_are_no_rings(seed):
    r = draw.distance((192, 180), 95.5, 88)
    mean = 600 * draw.disk(r.shape, 95.5, 88, 29) + 0.02 + 0.3 * np.exp(-abs(r - 29) / 8)
    scan = analysed(draw.counts(mean, seed=seed) * np.float32(0.62))
    assert (scan.calibration.ellipse_ratio or 1) < 1.01


def test_a_blurring_cameras_noise_is_no_disks():
    shape = (256, 240)
    lattice, centres = draw.square_lattice(shape, 44, 5, 300, 20)
    haze = 6 * np.exp(-draw.distance(shape, 128, 120) / 28) + 0.02
    frames = 10 * draw.blurred(draw.counts(lattice + haze, (2, 4)), 1.5)
    scan = make_scan((frames + draw.read_noise(3, frames.shape)).clip(0).round().astype("u2"))
    assert draw.false_disks(scan, centres) < 0.5
    assert scan.peaks.counts.min() >= 25


def test_a_blank_border_is_no_disks():
    shape = (256, 240)
    lattice, centres = draw.square_lattice(shape, 44, 6, 3e4, 2e3)
    haze = 300 + 2000 * np.exp(-draw.distance(shape, 128, 120) / 40)
    frames = draw.counts(lattice + haze, (2, 2)).astype("f4")
    frames[..., [0, 1, -2, -1], :] = frames[..., [0, 1, -2, -1]] = 0
    assert draw.false_disks(make_scan(frames), centres) < 0.5


def test_a_blank_cross_does_not_split_the_beam():
    row = [draw.crystal((258, 270), 127.2, 136.1, 8, (40, 46), e) for e in (0, 0, 0, 0.02, 0.02)]
    frames = draw.counts(np.array(row), (3, 5))
    frames[..., 128:130, :] = frames[..., 134:136] = 0
    scan = analysed(frames, "strain", settings=UPRIGHT)
    found = [*draw.mean_origin(scan), scan.calibration.probe_radius]
    assert found == pytest.approx([127.2, 136.1, 8], abs=0.3)
    assert scan["strain_exx"][:, 4] == pytest.approx(0.02, abs=0.001)


def test_too_much_dark_taken_off_is_no_empty_scan():
    electrons = draw.counts(draw.square_lattice((128, 120), 22, 4, 200, 20)[0] + 0.2, (4, 4))
    frames = (electrons - 3.0 + draw.read_noise(1, electrons.shape)).astype("f4")
    assert "strain_exx" in analysed(frames, "strain")


@pytest.mark.parametrize(("radius", "blur", "gain"), [(1.5, 0, 1), (2, 1.2, 40), (4, 0.8, 0.01)])
def test_a_summed_pattern_gives_all_its_spots(radius, blur, gain):
    shape, rng = (256, 280), np.random.default_rng(2)
    centres = (
        (128, 140) + 30 * (np.indices((7, 7)).reshape(2, -1).T - 3) + rng.normal(0, 1, (49, 2))
    )
    heights = 3e4 * 10 ** rng.uniform(-2, 0, 49)
    heights[24] = 3e5
    light = sum(h * draw.disk(shape, *p, radius) for h, p in zip(heights, centres, strict=True))
    light += 20 + 300 * np.exp(-draw.distance(shape, *centres[24]) / 30)
    frame = gain * draw.blurred(rng.poisson(light), blur)
    scan = make_scan(frame[None, None].astype("f4"))
    assert draw.false_disks(scan, centres) <= 1
    assert len(scan.peaks.data) - draw.false_disks(scan, centres) == 49


def test_a_bullseye_measured_from_the_scan_beats_a_plain_probe():
    shape, rng, errors = (160, 176), np.random.default_rng(0), []
    lattice = 32 * (np.indices((3, 5)).reshape(2, -1).T - (1, 2))
    truths = [(80.3, 87.6) + lattice * rng.uniform(0.99, 1.01) for _ in range(24)]
    shares = np.where(lattice.any(axis=1), 0.5 / 14, 0.5)
    for probe in ({"probe": bullseye}, {}):
        light = np.array([pattern(shape, at, 1e5 * shares, 10, **probe) + 0.2 for at in truths])
        peaks = make_scan(draw.counts(light.reshape(4, 6, *shape))).peaks
        recall, precision, matched = match(peaks, truths)
        assert (recall, precision) == (1, 1)
        errors.append(np.sqrt(np.mean(matched[..., :2] ** 2)))
    assert errors[0] < 0.8 * errors[1]


def test_a_twin_that_shares_a_third_of_the_spots_is_its_own_class():
    shape, indices = (112, 120), np.indices((9, 9)).reshape(2, -1).T - 4
    g = indices @ np.array([[14.5, 6.8], [-1.6, 15.7]])
    seen = indices.any(axis=1) & (np.hypot(*g.T) < 50)
    matrix, twin = (
        sum(draw.disk(shape, *(56 + p), 2) for p in g[chosen])
        for chosen in (seen, seen & ((indices[:, 0] - indices[:, 1]) % 3 == 0))
    )
    row = np.array([matrix] * 6 + [twin + 0.02 * matrix] * 6) + 5 * draw.disk(shape, 56, 56, 2)
    labels = analysed(draw.counts(1000 * row + 2, (8, 12)), "classes")["class_labels"]
    assert len(np.unique(labels[:, :6])) == len(np.unique(labels[:, 6:])) == 1
    assert labels[0, 0] != labels[0, -1]


def test_a_grain_of_one_reflection_is_a_class():
    beam = 500 * draw.disk(SHAPE, *ORIGIN, 4) + 0.5
    two_beam = beam + 200 * draw.disk(SHAPE, 20, 70, 4)
    row = np.array([draw.crystal(SHAPE, *ORIGIN)] * 9 + [two_beam] * 3)
    labels = analysed(draw.counts(row, (5, 12)), "classes")["class_labels"]
    np.testing.assert_array_equal(labels, np.tile(np.arange(12) >= 9, (5, 1)))


def test_a_clipped_beam_does_not_widen_the_probe():
    scan = make_scan(draw.counts(draw.crystal(SHAPE, *ORIGIN), (4, 5)).clip(0, 511))
    assert (scan.setup.beam.radius, scan.setup.beam.clip_level) == pytest.approx((4, 511), abs=0.1)


def test_a_cameras_offset_does_not_dilute_the_fluctuations():
    r = draw.distance((80, 88), 41, 43)
    halo = 50 * np.exp(-0.5 * ((r - 20) / 3) ** 2)
    thickness = np.where(np.indices((8, 9)).sum(axis=0) % 2, 0.8, 1.2)[..., None, None]
    electrons = draw.counts(thickness * halo + 2000 * draw.disk(r.shape, 41, 43, 3))
    frames = (4.0 * electrons + 100 + draw.read_noise(2, electrons.shape)).round().astype("u2")
    scan = analysed(frames, "fem")
    assert scan["fem_mean"][np.abs(scan["fem_q"] - 20).argmin()] == pytest.approx(0.04, abs=0.004)


def test_large_disks_on_large_frames_are_surveyed_and_found_binned():
    shape = (1200, 1280)
    lattice, centres = draw.square_lattice(shape, 301.3, 70, 20, 4, order=1)
    scan = make_scan(draw.counts(lattice + 0.1, (1, 2)))
    assert scan.setup.beam.radius == pytest.approx(70, abs=0.3)
    recall, precision, matched = match(scan.peaks, [centres] * 2)
    assert (recall, precision) == (1, 1) and np.abs(matched[..., :2]).max() < 0.3


def test_strain_from_large_disks():
    row = [draw.crystal((640, 660), 320.4, 331.2, 34, (88, 95), exx) for exx in (0, 0, 0.01)]
    scan = analysed(draw.counts(np.array([row]) / 20), "strain", settings=UPRIGHT)
    assert scan.stages["strain"].values["refined_fraction"] == 1
    assert scan["strain_exx"][0] == pytest.approx([0, 0, 0.01], abs=2e-4)
