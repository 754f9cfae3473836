"""Sharpness and drift, against images whose blur and shift are known."""

import numpy as np
import pytest

from stream4d.analysis.focusing import drift, sharpness

SHAPE = 40, 56
X, Y = np.indices(SHAPE)


def particles(shift=(0, 0), width=2.0, seed=0):
    """Gaussians of equal mass, some of which enter the view as it moves."""
    centres = np.random.default_rng(seed).uniform(-20, 76, (120, 2)) + shift
    blobs = (np.exp(-((X - x) ** 2 + (Y - y) ** 2) / (2 * width**2)) for x, y in centres)
    return 50 + 1000 * sum(blobs) / width**2


def lattice(shift=(0, 0)):
    return 100 + 30 * (np.cos((X - shift[0]) * 0.9) + np.cos((Y - shift[1]) * 1.1))


def counted(image, seed):
    return np.random.default_rng(seed).poisson(image).astype(float)


def test_sharpness_peaks_at_focus_whatever_the_dose():
    widths = [4, 2.5, 1.5, 1, 1.5, 2.5, 4]
    values = [sharpness(counted(particles(width=w), seed)) for seed, w in enumerate(widths)]
    assert (np.diff(values[:4]) > 0).all()
    assert (np.diff(values[3:]) < 0).all()
    assert sharpness(3 * particles()) == pytest.approx(sharpness(particles()))
    assert np.isnan(sharpness(np.zeros(SHAPE)))


@pytest.mark.parametrize("shift", [(0, 0), (0.3, -0.6), (-4.5, 2.2), (7.0, -11.4)])
@pytest.mark.parametrize("width", [1.5, 4.0])
def test_drift_is_found_within_a_fraction_of_a_position(shift, width):
    before, after = counted(particles((0, 0), width), 1), counted(particles(shift, width), 2)
    after[10:14] = np.nan  # dropped frames
    np.testing.assert_allclose(drift(before, after), shift, atol=0.25)


def test_a_lattice_gives_the_smallest_shift_that_fits():
    found = drift(counted(lattice(), 1), counted(lattice((1.2, -0.7)), 2))
    np.testing.assert_allclose(found, (1.2, -0.7), atol=0.1)


@pytest.mark.parametrize("width", [1.5, 2.5, 4.0])
def test_unrelated_views_and_noise_give_no_drift(width):
    for seed in range(1, 21):
        views = (counted(particles(width=width, seed=s), s) for s in (seed, seed + 100))
        assert np.isnan(drift(*views)).all()
        flat = np.full(SHAPE, 50.0)
        assert np.isnan(drift(counted(flat, seed), counted(flat, seed + 100))).all()
