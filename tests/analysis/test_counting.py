"""Electron counting, against known entry points and a plain SciPy version."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial import KDTree

from stream4d.analysis.correction import (
    counting_histogram,
    plan_correction,
    prepare,
    same_correction,
)
from stream4d.analysis.correction.noise import fit_noise
from stream4d.model.errors import InputError
from stream4d.model.settings import Settings
from support.frames import corrected, disk, splashes, spot


def counting(detector=None, **options):
    return {"counting": {"enabled": True, **options}, "detector": detector or {}}


def places(batch):
    return batch.electrons.data.view(np.float32).reshape(-1, 2)


def plain_maxima(frame, threshold, xray):
    """Each group of touching equal pixels that nothing higher touches."""
    groups = []
    for height in np.unique(frame[(frame > threshold) & (frame <= xray)]):
        labels, count = ndimage.label(frame == height, np.ones((3, 3)))
        for label in range(1, count + 1):
            if frame[ndimage.binary_dilation(labels == label, np.ones((3, 3)))].max() == height:
                groups.append(labels == label)
    return groups


@given(
    st.integers(1, 12),
    st.integers(1, 40),
    st.sampled_from(["u1", "u2", "u4", "f4"]),
    st.integers(0, 999),
)
def test_events_are_the_regional_maxima(rows, cols, dtype, seed):
    frames = np.random.default_rng(seed).choice([0, 0, 0, 2, 3, 3, 5, 9], (2, rows, cols))
    settings = counting({"find_bad_pixels": False}, threshold=2, xray_threshold=5)
    _, batch = corrected(frames.astype(dtype), settings, dark=np.zeros((rows, cols)))
    for frame, counted in zip(frames, batch.frames, strict=True):
        groups = plain_maxima(frame, 2, 5)
        assert counted.sum() == len(groups)
        assert all(counted[group].sum() == 1 for group in groups)


@pytest.mark.parametrize(("sigmas", "expected"), [(None, 10.5), (4, 10.5), (4.5, 1.1)])
def test_pure_noise_gives_the_expected_false_events(sigmas, expected):
    frames = 5 * np.random.default_rng(0).standard_normal((40, 576, 576), np.float32)
    correction, batch = corrected(frames, counting(sigmas=sigmas))
    assert correction.threshold == pytest.approx(5 * (sigmas or 4), rel=0.005)
    assert batch.electrons.counts.mean() == pytest.approx(expected, abs=3 * (expected / 40) ** 0.5)
    with ThreadPoolExecutor(4) as pool:
        parts = np.array_split(frames[:, None], 13)
        batches = pool.map(lambda raw: prepare(raw, np.arange(len(raw)), correction), parts)
        np.testing.assert_array_equal(np.concatenate([places(b) for b in batches]), places(batch))


@pytest.mark.parametrize("rate", [0, 0.002, 0.02])
@pytest.mark.parametrize("kind", ["float", "whole", "clipped"])
def test_noise_is_fitted_without_the_electrons(rate, kind):
    values = splashes(np.random.default_rng(1), (8, 128, 128), rate)[0]
    values = {"float": values, "whole": values.round(), "clipped": values.round().clip(0)}[kind]
    center, sigma = fit_noise(values)
    assert center == pytest.approx(0, abs=0.2)
    assert sigma == pytest.approx(3, rel=0.07)


@pytest.mark.parametrize("noise", [0, 3, 15])
@pytest.mark.parametrize("dark_is_given", [False, True])
def test_electrons_are_kept_and_xrays_rejected_with_no_settings(noise, dark_is_given):
    rng = np.random.default_rng(2)
    signal, landed = splashes(rng, (32, 96, 120), 0.002, noise=noise)
    xrays = rng.random(signal.shape) < 5e-5
    dark = rng.normal(300, 2 * noise, signal.shape[1:]).round()
    gain = rng.uniform(0.9, 1.1, dark.shape) if dark_is_given else np.ones(dark.shape)
    frames = ((signal + 3000 * xrays) / gain + dark).round().astype(np.uint16)
    references = {"dark": dark, "gain": gain} if dark_is_given else {}
    correction, batch = corrected(frames, counting(), **references)
    matched = batch.frames[landed].sum()
    assert matched > 0.97 * landed.sum()
    assert matched > 0.97 * batch.frames.sum()
    assert batch.frames[xrays].sum() == 0
    assert not any("dose" in warning for warning in correction.warnings)
    halves = [plan_correction(f, Settings(**counting()), **references) for f in np.split(frames, 2)]
    assert same_correction(*halves)


def test_one_electron_keeps_its_coordinates():
    frames = np.zeros((15, 48, 64), np.uint16)
    for height in (1, 200):
        frames[9, 10, 50] = height
        _, batch = corrected(frames, counting())
        assert places(batch).tolist() == [[10, 50]]
        assert np.argwhere(batch.frames).tolist() == [[9, 10, 50]]


def test_frames_are_counted_before_they_are_summed_cropped_and_binned():
    frames = np.zeros((4, 20, 30), np.uint16)
    frames[:, 8, 12] = frames[1, 1, 1] = frames[3, 10, 14] = 100
    settings = counting({"crop": (4, 20, 8, 28), "binning": 4}, threshold=10)
    _, batch = corrected(frames, settings, repeats=2)
    assert batch.electrons.counts.tolist() == [2, 3]
    assert places(batch).tolist() == [[1, 1]] * 5
    assert batch.frames[:, 1, 1].tolist() == [2, 3]


def test_subpixel_positions():
    truth = np.random.default_rng(3).uniform(4, 12, (200, 2))
    frames = np.array([200 * spot((16, 18), at, 0.6) for at in truth], np.float32)
    _, whole = corrected(frames, counting(threshold=5))
    _, fine = corrected(frames, counting(threshold=5, subpixel=True))
    assert np.std(places(whole) - truth) > 0.27
    assert np.std(places(fine) - truth) < 0.04
    np.testing.assert_array_equal(fine.frames, whole.frames)


def test_saturated_masked_and_nan_pixels_give_no_events():
    frames = np.zeros((1, 20, 20), np.float32)
    frames[0, 3, 3:5] = 5000, 80
    frames[0, 8, 8], frames[0, 9, 15], frames[0, 12, 2] = np.nan, np.inf, 90
    frames[0, 15, 15] = 100
    mask = np.zeros((20, 20), bool)
    mask[12, 2] = True
    _, batch = corrected(frames, counting(threshold=10), mask=mask, saturation=4095)
    assert places(batch).tolist() == [[15, 15]]
    assert batch.excluded_pixels == 3


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
@pytest.mark.parametrize("peak", [0.1, 2.0])
@pytest.mark.parametrize("one_bit", [False, True])
def test_a_counting_cameras_frames_are_kept_as_they_are(dtype, peak, one_bit):
    mean = peak * disk((40, 50), (18, 27), 9) + 0.01
    frames = np.random.default_rng(4).poisson(mean, (16, 40, 50)).clip(0, 1 if one_bit else 99)
    correction, batch = corrected(frames.astype(dtype), counting())
    assert correction.already_counted
    np.testing.assert_array_equal(batch.frames, frames)
    np.testing.assert_array_equal(batch.electrons.counts, frames.sum(axis=(1, 2)))
    assert any("too high" in text for text in correction.warnings) == (one_bit and peak > 1)


@pytest.mark.parametrize("rate", [0.15, 0.9])
def test_a_dose_too_high_is_reported(rate):
    rates = rate * disk((64, 64), (30, 33), 10) + 0.001
    frames = splashes(np.random.default_rng(5), (16, 64, 64), rates)[0].astype(np.float32)
    assert any("dose is too high" in text for text in corrected(frames, counting())[0].warnings)


def test_blank_frames_count_nothing():
    for value in (0, 100, np.nan):
        correction, batch = corrected(np.full((3, 8, 9), value, np.float32), counting())
        assert not batch.frames.any()
        assert counting_histogram(np.zeros((1, 8, 9), np.float32), correction).events.sum() == 0


def test_an_xray_threshold_in_the_noise_is_refused():
    frames = np.random.default_rng(6).normal(0, 10, (2, 64, 64)).astype(np.float32)
    with pytest.raises(InputError, match="xray_threshold"):
        corrected(frames, counting(xray_threshold=5))


def test_histogram_holds_every_pixel_and_event():
    frames = (splashes(np.random.default_rng(7), (8, 64, 80), 0.005)[0] + 50).astype(np.uint16)
    correction, batch = corrected(frames, counting(), dark=np.full((64, 80), 50))
    histogram = counting_histogram(frames, correction)
    assert histogram.pixels.sum() == frames.size
    assert histogram.events.sum() == batch.electrons.counts.sum()
    levels = histogram.as_results()["counting_levels"].data
    assert abs(levels[histogram.pixels.argmax()]) < 3
    assert np.average(levels, weights=histogram.events) == pytest.approx(210, rel=0.05)


def test_recall_and_precision_on_simulated_tracks(data):
    """The frame and its entry points are from Jingrui Wei's CountingNN."""
    frame, truth = (np.load(data / "counting" / name) for name in ("input.npy", "gt.npy"))
    correction, batch = corrected(frame[None], counting())
    truth = np.argwhere(truth)
    recall = np.mean(KDTree(places(batch)).query(truth)[0] <= 1)
    precision = np.mean(KDTree(truth).query(places(batch))[0] <= 1)
    assert not correction.warnings
    assert recall > 0.84
    assert precision > 0.85
