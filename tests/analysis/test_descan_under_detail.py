"""Descan is taken off a map that is full of fine detail, and a particle's field is not."""

import numpy as np
import pytest
from scipy import ndimage

from stream4d.analysis.calibration.surface import fit_surface

SCAN = (38, 29)
PLACE = (np.indices(SCAN) - (np.reshape(SCAN, (2, 1, 1)) - 1) / 2) / min(SCAN)


def wave(rng, angle, periods):
    normal = np.array([np.cos(angle), np.sin(angle)])
    phase = 2 * np.pi * periods * np.tensordot(normal, PLACE, 1) + rng.uniform(0, 2 * np.pi)
    return normal[:, None, None] * np.sin(phase)


def stripes(rng):
    return np.tanh(3 * wave(rng, rng.uniform(0, np.pi), rng.uniform(2.5, 3.5)))


def skyrmions(rng):
    angle, periods = rng.uniform(0, np.pi), rng.uniform(2.5, 3.5)
    return sum(wave(rng, angle + turn, periods) for turn in np.radians([0, 120, 240]))


def rms(vectors):
    return np.sqrt(vectors.var(axis=(1, 2)).sum())


def measure(rng, field, descan):
    measured = 31.4 + field + descan + rng.normal(0, 0.3 * rms(field), field.shape)
    wrong = rng.random(SCAN) < 0.03
    measured[:, wrong] += rng.normal(0, 8, (2, wrong.sum()))
    measured[:, rng.random(SCAN) < 0.05] = np.nan
    return measured


@pytest.mark.parametrize("texture", [stripes, skyrmions])
@pytest.mark.parametrize("strength", [0, 0.7, 1.2])
def test_descan_as_weak_as_the_detail_is_found(texture, strength):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        field, descan = 0.15 * texture(rng), np.tensordot(rng.normal(size=(2, 2)), PLACE, 1)
        descan *= strength * rms(field) / rms(descan)
        fit = fit_surface(measure(rng, field, descan))
        assert rms(fit.values - descan) < 0.25 * rms(field), seed


@pytest.mark.parametrize("radius", [0.25, 0.35, 0.45, 0.52])
def test_the_field_of_a_round_particle_is_kept(radius):
    thickness = np.sqrt((radius**2 - np.sum(PLACE**2, axis=0)).clip(0))
    field = 5 * np.array(np.gradient(thickness))
    assert fit_surface(measure(np.random.default_rng(0), field, 0)).degree == 0


def test_the_field_of_a_textured_object_that_nearly_fills_the_scan_is_kept():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        inside = 1 - np.sum((PLACE / np.reshape([0.58, 0.44], (2, 1, 1))) ** 2, axis=0)
        texture = sum(wave(rng, rng.uniform(0, np.pi), rng.uniform(3, 6))[0] for _ in range(6))
        thickness = ndimage.gaussian_filter(inside.clip(0) ** 0.25 * (1 + 0.1 * texture), 1)
        assert fit_surface(measure(rng, np.array(np.gradient(thickness)), 0)).degree == 0, seed
