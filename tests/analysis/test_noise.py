"""Offset, gain, read noise and blur, recovered from cameras that are simulated forwards."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy.ndimage import gaussian_filter

from stream4d.analysis.survey.noise import measure_noise
from stream4d.model.noise import Noise
from support.disks import disk

SHAPE = (112, 128)
DISTANCE = np.hypot(*np.ogrid[-52:60, -61:67])


def electrons(background, count=24, speckle=0.0):
    rng = np.random.default_rng(0)
    diffuse = background * (1 + 30 / (1 + (DISTANCE / 15) ** 2) ** 2)
    grain = gaussian_filter(rng.normal(size=(count, *SHAPE)), (0, 2, 2))
    light = 300 * disk(SHAPE, (52, 61), 12) + diffuse * np.exp(speckle * grain / grain.std())
    return rng.poisson(light).astype(float)


def camera(counts, gain=1.0, offset=0.0, read=0.0, blur=0.0):
    signal = gain * gaussian_filter(counts, (0, blur, blur))
    return signal + np.random.default_rng(1).normal(offset, read, counts.shape)


def measure(frames):
    return measure_noise(frames, np.zeros(frames.shape[1:], bool))


@pytest.mark.parametrize("background", [0.002, 0.1, 5, 300])
@pytest.mark.parametrize("count", [1, 24])
def test_diffuse_scattering_on_a_counting_camera_is_no_offset(background, count):
    fit = measure(electrons(background, count))
    assert (fit.noise.gain, fit.noise.dark_level, fit.noise.blur) == (1, 0, 0)
    assert not fit.decision.doubtful


@pytest.mark.parametrize("unit", [1e-9, 0.62, 390])
def test_speckle_is_not_noise_in_any_units(unit):
    noise = measure(unit * electrons(5, speckle=0.2)).noise
    assert noise.gain == pytest.approx(unit, rel=0.05)
    assert (noise.dark_level, noise.blur) == (0, 0)


@pytest.mark.parametrize(
    ("gain", "offset", "read", "blur"),
    [(1, 100, 2, 0), (1, -3, 1, 0), (10, 1000, 5, 0), (390, -60, 8, 0.4), (30, 100, 4, 1.0)],
)
@pytest.mark.parametrize("background", [0.002, 0.1])
def test_offsets_of_either_sign_are_measured_with_their_error(gain, offset, read, blur, background):
    fit = measure(camera(electrons(background), gain, offset, read, blur))
    assert fit.noise.dark_level == pytest.approx(offset, abs=4 * fit.offset_error)
    assert fit.offset_error < 0.5 * gain
    assert fit.offset_margin > 10
    assert fit.noise.gain == pytest.approx(gain, rel=0.25)
    assert fit.noise.blur == pytest.approx(blur, abs=0.12)


def test_the_scatter_of_any_filter_is_predicted_on_a_blurring_camera():
    noise = measure(camera(electrons(5), 10, 0, 3, 1.2)).noise
    flat = camera(np.random.default_rng(2).poisson(20, (40, 100, 100)).astype(float), 10, 0, 3, 1.2)
    for side in (1, 3, 10):
        sums = flat[:, 5:95, 5:95].reshape(40, 90 // side, side, -1, side).sum(axis=(2, 4))
        expected = noise.share(np.ones((side, side))) * noise.gain * 200 + noise.read_variance
        assert sums.var() / side**2 == pytest.approx(expected, rel=0.15)


def test_cosmic_rays_clipping_and_masked_pixels_change_nothing():
    frames, mask = np.minimum(electrons(1), 127), np.zeros(SHAPE, bool)
    frames[::3, np.arange(10, 30), np.arange(80, 100)] += 100
    mask[:2] = mask[:, 63:65] = True
    frames[:, mask] = np.nan
    assert measure_noise(frames, mask).noise.gain == 1


def test_copies_of_one_frame_are_not_free_of_noise():
    assert measure(3 * electrons(2, 1).repeat(8, axis=0)).noise.gain == pytest.approx(3, rel=0.15)


@pytest.mark.parametrize("repeats", [2, 3, 10, [1, 1, 7, 1, 2, 4] * 4])
def test_frames_that_are_repeated_do_not_lower_the_gain(repeats):
    noise = measure(3 * electrons(2, speckle=0.2).repeat(repeats, axis=0)).noise
    assert (noise.gain, noise.dark_level, noise.blur) == (pytest.approx(3, rel=0.05), 0, 0)


def test_binning_keeps_the_gain_and_sums_the_rest():
    assert Noise(8, 100, 16, 1.2, 0.2).binned(4) == Noise(8, 1600, 256, 0.3, 0)


def test_an_electron_lights_several_pixels_of_a_real_counting_camera(data):
    frames = np.load(data / "recorded_scans/cryo_particles.npz")["frames"][30]
    noise = measure(frames).noise
    assert noise.dark_level == 0
    inside = np.diff(frames[:, 36:60, 36:60].astype(float), axis=0) / 2**0.5
    middle = len(noise.covariance()) // 2
    predicted = noise.gain * frames[:, 36:60, 36:60].mean() * noise.covariance()[middle, middle:]
    measured = [np.mean(inside[..., :-1] * inside[..., lag : lag + 23]) for lag in (0, 1)]
    np.testing.assert_allclose(predicted[:2], measured, rtol=0.25)


@settings(suppress_health_check=[HealthCheck.too_slow], max_examples=40)
@given(
    st.sampled_from([np.uint8, np.uint32, np.float32]).flatmap(
        lambda dtype: arrays(dtype, array_shapes(min_dims=3, max_dims=3, max_side=24))
    )
)
def test_any_frames_have_a_usable_noise(frames):
    noise = measure(frames).noise
    assert np.isfinite([noise.gain, noise.dark_level, noise.read_variance]).all()
    assert noise.gain > 0
