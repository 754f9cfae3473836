"""The radius of an aperture that is out of focus on the detector, against wave optics."""

import numpy as np
import pytest
from scipy import fft, ndimage

from stream4d.analysis.probe.fresnel import geometric_radius

ORIGIN, FINE = (60.25, 67.5), 4


def propagated(radius, fringe_px, rim=0.0):
    """Counts behind a round aperture, on a camera that blurs. `rim` brightens its outer part."""
    x, y = np.indices((128 * FINE, 140 * FINE)) / FINE - np.reshape(ORIGIN, (2, 1, 1))
    aperture = np.clip((radius - np.hypot(x, y)) * FINE + 0.5, 0, 1)
    k = np.meshgrid(*(fft.fftfreq(n, 1 / FINE) for n in x.shape), indexing="ij")
    wave = fft.ifft2(fft.fft2(aperture) * np.exp(-2j * np.pi * (fringe_px * np.hypot(*k)) ** 2))
    light = abs(wave) ** 2 * (1 + rim * (np.hypot(x, y) / radius).clip(max=1) ** 8)
    light = sum(n * ndimage.gaussian_filter(light, FINE * s) for n, s in ((0.8, 0.7), (0.2, 3.5)))
    return np.random.default_rng(0).poisson(3000 * light[::FINE, ::FINE]).astype(float)


def measured(image):
    half_bright = np.sqrt(np.sum(image > 1500) / np.pi)
    return half_bright, geometric_radius(image, ORIGIN, half_bright, np.zeros(image.shape, bool))


@pytest.mark.parametrize(("radius", "fringe_px"), [(30, 2.7), (30, 1.6), (20, 2), (36, 5), (14, 2)])
def test_a_fringed_edge_is_found_outside_its_half_height(radius, fringe_px):
    half_bright, found = measured(propagated(radius, fringe_px))
    assert half_bright < radius - 0.35
    assert found == pytest.approx(radius, abs=0.15)


@pytest.mark.parametrize("rim", [0, -0.3, 0.3, 1])
def test_a_plain_edge_or_a_bright_rim_is_left_alone(rim):
    half_bright, found = measured(propagated(30, 0, rim))
    assert found == half_bright
