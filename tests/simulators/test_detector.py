"""The detector model's noise and flaws have the statistics that were asked for."""

import numpy as np
import pytest
from scipy import stats

from stream4d.model.errors import InputError
from stream4d_sim import Detector, simulate
from stream4d_sim.kernels import draw_poisson


def scan_with(dose=0.0, name="vacuum", **flaws):
    shapes = {"scan_shape": (10, 20), "frame_shape": (40, 52)}
    return simulate(name, **shapes, dose=dose, probe_radius=14, detector=Detector(**flaws))


@pytest.mark.parametrize("mean", [0.003, 0.4, 3.0, 19.0, 47.9, 48.0, 700.0, 2e5])
def test_shot_noise_is_poissonian(mean):
    counts = np.full((200, 1001), mean, np.float32)
    draw_poisson(counts, np.uint64(5), np.arange(200, dtype=np.int64))
    edges = np.unique(stats.poisson.ppf([1e-4, 1e-3, *np.linspace(0.01, 0.99, 30), 0.9999], mean))
    observed = np.bincount(np.searchsorted(edges, counts.ravel()), minlength=len(edges) + 1)
    expected = counts.size * np.diff(np.r_[0, stats.poisson.cdf(edges, mean), 1])
    assert stats.chisquare(observed, expected).pvalue > 1e-3
    noise = (counts - mean) / mean**0.5
    assert abs((noise[1:] * noise[:-1]).mean()) < 0.01
    assert abs((noise[:, 1:] * noise[:, :-1]).mean()) < 0.01


def test_noisy_frames_scatter_about_the_clean_ones():
    noisy = scan_with(3e4, "crystal").datacube()
    expected = scan_with(3e4, "crystal", shot_noise=False, dtype="float64").datacube()
    lit = expected > 0.1
    scores = (noisy[lit] - expected[lit]) / np.sqrt(expected[lit])
    assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=0.01)
    assert not noisy[expected == 0].any()


def test_dark_streaks_and_read_noise():
    scan = scan_with(dark=100, streaks=(0, 5), read_noise=3, gain=7, gain_variation=0.2)
    frames, dark = scan.read(0, 200), scan.truth["dark"]
    assert np.ptp(dark, axis=0).max() == 0 and dark.std() == pytest.approx(5, abs=1.5)
    assert np.abs(frames.mean(axis=0) - dark).max() < 1
    assert (frames - dark).std() == pytest.approx(np.sqrt(9 + 1 / 12), rel=0.01)


def test_the_references_undo_dark_and_gain():
    flaws = {"shot_noise": False, "dtype": "float32"}
    scan = scan_with(
        1e4, dark=50, dark_variation=4, gain=3, gain_variation=0.1, references=True, **flaws
    )
    corrected = (scan.read(0, 1) - scan.start.references["dark"]) * scan.start.references["gain"]
    assert np.allclose(corrected, 3 * scan_with(1e4, **flaws).read(0, 1), atol=1e-3)


def test_hot_pixels_and_beamstop():
    scan = scan_with(1e5, hot_pixels=4, beamstop=5)
    frames, hot, stop = scan.read(0, 5), scan.truth["bad_pixels"], scan.truth["beamstop"]
    assert hot.sum() == 4 and np.array_equal((frames == 65535).all(axis=0), hot)
    assert stop[round(scan.truth["origin_x"][0, 0]), round(scan.truth["origin_y"][0, 0])]
    assert stop[:, -1].any() and not frames[:, stop & ~hot].any()


def test_splashes_lie_on_the_true_electrons():
    scan = scan_with(1.0, splash=0.8, gain=200, dtype="float32")
    lone = [(index, hits[0]) for index in range(200) if len(hits := scan.electrons(index)) == 1]
    assert len(lone) > 50
    frames = np.concatenate([scan.read(index, 1) for index, _ in lone])
    totals = frames.sum(axis=(1, 2))
    centres = np.einsum("nxy,axy->na", frames, np.indices((40, 52))) / totals[:, None]
    assert np.abs(centres - [hit for _, hit in lone]).max() < 0.01
    assert totals.mean() == pytest.approx(200 * 2 * np.pi * 0.8**2, rel=0.1)


def test_xrays_tower_over_electrons():
    frames = scan_with(xrays=2, gain=10).read(0, 200)
    assert np.count_nonzero(frames) == pytest.approx(400, abs=60)
    assert frames[frames > 0].min() >= 200


@pytest.mark.parametrize("dtype", ["u1", "i1", ">u2", "i4", "u4", "u8", "f2"])
def test_frames_saturate_instead_of_wrapping(dtype):
    scan = scan_with(1e24, dtype=dtype, shot_noise=False, hot_pixels=1)
    frame = scan.read(0, 1)[0]
    largest = (np.finfo if dtype == "f2" else np.iinfo)(frame.dtype).max
    assert frame.dtype == scan.start.dtype and frame.dtype.isnative
    assert frame.min() == 0 and frame[20, 25] == pytest.approx(largest, rel=1e-6)


@pytest.mark.parametrize(
    "flaws",
    [{"read_noise": -1}, {"gain": 0}, {"ellipse_ratio": 0.9}, {"descan": (1, 2)}, {"dtype": "x"}],
)
def test_bad_detectors_are_named(flaws):
    with pytest.raises(InputError, match=next(iter(flaws))):
        Detector(**flaws)


def glass_with(**flaws):
    scan = simulate(
        "glass", scan_shape=(2, 4), frame_shape=(64, 81), dose=1e6, detector=Detector(**flaws)
    )
    return scan.read(0, 8).astype(float), scan.truth


def test_a_scintillator_spreads_counts_and_their_noise_and_loses_none():
    sharp, _ = glass_with(dtype="f4")
    blurred, _ = glass_with(blur=1.0, blur_tail=0.2, dark=-5, dtype="f4")
    np.testing.assert_allclose((blurred + 5).sum(axis=(1, 2)), sharp.sum(axis=(1, 2)), rtol=1e-4)
    assert np.diff(blurred[:, :8], 2).std() < 0.2 * np.diff(sharp[:, :8], 2).std()


def test_clipping_blank_lines_and_an_aperture_are_where_the_truth_says():
    frames, truth = glass_with(saturation=500, blank_cross=2, blank_border=1, aperture=35, dark=7)
    assert frames.max() == 500
    assert truth["blank"].all(axis=1).nonzero()[0].tolist() == [0, 31, 32, 63]
    assert truth["blank"].all(axis=0).sum() == 4
    np.testing.assert_array_equal(frames.max(axis=0) == 0, truth["blank"])
    np.testing.assert_array_equal(frames.max(axis=0) == 7, truth["aperture"] & ~truth["blank"])


def test_cosmic_rays_add_tracks_and_leave_the_rest_alone():
    tracks = glass_with(cosmic_rays=2)[0] - glass_with()[0]
    assert 80 < np.count_nonzero(tracks) < 500
    assert 20 <= tracks[tracks != 0].min() < tracks.max() <= 200
