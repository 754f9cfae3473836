"""The loops of iterative ptychography, against plain NumPy and SciPy."""

import numpy as np
import pytest
from scipy import ndimage

from stream4d.kernels.exit_waves import back_project, detect, gather_windows, illuminate, weigh

SIDE, MODES = 12, 2
CORNERS = np.array([[2, 3], [7, 3], [4, 15], [7, 4]])


def waves_of(*shape):
    parts = np.random.default_rng(shape).normal(size=(*shape, 2)).astype(np.float32)
    return parts.view(np.complex64)[..., 0]


def patches(images):
    return np.array([images[..., top : top + SIDE, left : left + SIDE] for top, left in CORNERS])


@pytest.mark.parametrize("binning", [1, 3])
def test_windows_are_interpolated_and_binned(binning):
    frames = np.random.default_rng(0).integers(0, 100, (3, 20, 26)).astype(np.uint16)
    chosen, corners = np.array([2, 0, 1]), np.array([[1.25, 4.5], [-2.5, -1.75], [16.0, 22.5]])
    out = np.empty((3, 5, 5), np.float32)
    gather_windows(frames, chosen, corners, binning, out)
    for frame, corner, window in zip(frames[chosen], corners, out, strict=True):
        places = np.indices((5 * binning,) * 2) + corner[:, None, None]
        fine = ndimage.map_coordinates(frame, places, float, order=1, mode="nearest")
        np.testing.assert_allclose(window, fine.reshape(5, binning, 5, -1).sum((1, 3)), rtol=1e-5)


def test_exit_waves_are_the_probe_times_the_specimen():
    specimen, probes = waves_of(20, 28), waves_of(MODES, SIDE, SIDE)
    waves = np.empty((len(CORNERS), *probes.shape), np.complex64)
    illuminate(specimen, CORNERS, probes, waves)
    np.testing.assert_allclose(waves, patches(specimen)[:, None] * probes, atol=1e-5)


@pytest.mark.parametrize("fine", [1, 2])
def test_pixels_sum_the_modes_and_weigh_the_waves_that_fall_on_them(fine):
    waves, side = waves_of(3, MODES, SIDE, SIDE), SIDE // fine
    background, frames = abs(waves_of(side, side)), np.empty((3, side, side), np.float32)
    detect(waves, background, frames)
    light = (abs(waves) ** 2).reshape(3, MODES, side, fine, side, fine).sum(axis=(1, 3, 5))
    np.testing.assert_allclose(frames, light + background, rtol=1e-5)
    expected = waves * np.kron(frames, np.ones((fine, fine)))[:, None]
    weigh(waves, frames)
    np.testing.assert_allclose(waves, expected, rtol=1e-5)


def test_gradients_come_from_the_training_frames_alone_but_for_the_positions():
    specimen, slopes, probes = waves_of(20, 28), waves_of(2, 20, 28), waves_of(MODES, SIDE, SIDE)
    residuals, trains = waves_of(len(CORNERS), *probes.shape), np.array([True, True, False, True])
    origin, of_places = CORNERS.min(axis=0), np.empty((len(CORNERS), 2), np.float32)
    of_specimen, of_probes = np.zeros_like(specimen[2:, 3:], order="C"), np.zeros_like(probes)
    given = residuals, specimen, slopes, CORNERS, probes, trains, origin
    back_project(*given, of_specimen, of_probes, of_places)

    pulls, expected = (probes.conj() * residuals).sum(axis=1), np.zeros_like(specimen)
    for (top, left), pull in zip(CORNERS[trains], pulls[trains], strict=True):
        expected[top : top + SIDE, left : left + SIDE] += pull
    np.testing.assert_allclose(of_specimen, expected[2:, 3:], atol=1e-4)
    on_probes = (patches(specimen).conj()[:, None] * residuals)[trains].sum(axis=0)
    np.testing.assert_allclose(of_probes, on_probes, atol=1e-4)
    on_places = (patches(slopes).conj() * pulls[:, None]).real.sum(axis=(2, 3))
    np.testing.assert_allclose(of_places, on_places, atol=1e-3)
