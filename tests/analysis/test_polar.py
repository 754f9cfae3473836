"""Polar transforms and radial integrals."""

import numpy as np
import pytest

from stream4d.analysis.polar import polar_coordinates, polar_transform, radial_profile
from stream4d.model.calibration import Calibration
from stream4d.model.errors import InputError
from support.geometry import disk, ring, wedge_stop

SHAPE, CENTER = (100, 110), (48.4, 56.7)


def test_angles_run_from_rows_towards_columns():
    radius, angle = polar_coordinates((9, 11), (4, 5))
    assert (radius[7, 9], angle[8, 5], angle[4, 9]) == pytest.approx((5, 0, np.pi / 2))
    polar = polar_transform(disk(SHAPE, (48.4, 86.7), 1), CENTER, angles=360)
    assert np.unravel_index(np.nanargmax(polar.values), polar.values.shape) == (30, 90)


@pytest.mark.parametrize("max_radius", [None, 20])
def test_the_radial_profile_equals_numpy(max_radius):
    rng, matrix = np.random.default_rng(0), np.array([[1.1, 0.2], [-0.1, 0.9]])
    image, mask = rng.random(SHAPE), rng.random(SHAPE) < 0.1
    image[50, 60] = np.nan
    profile = radial_profile(
        image, CENTER, matrix=matrix, mask=mask, step=0.7, max_radius=max_radius
    )
    seen = ~mask & np.isfinite(image)
    radius = np.hypot(*matrix @ (np.argwhere(seen) - CENTER).T)
    shares = np.clip(1 - np.abs(radius - profile.radii[:, None]) / 0.7, 0, None)
    np.testing.assert_allclose(profile.pixels, shares.sum(axis=1), atol=1e-9)
    light = np.nan_to_num(profile.mean * profile.pixels)
    np.testing.assert_allclose(light, shares @ image[seen], atol=1e-9)


@pytest.mark.parametrize(("flip", "expected"), [(False, (8.66, 5)), (True, (-5, 8.66))])
def test_detector_to_scan_axes(flip, expected):
    matrix = Calibration(rotation_deg=30, flip=flip).detector_to_scan()
    assert matrix @ (10, 0) == pytest.approx(expected, abs=0.001)


def test_the_elliptical_transform_straightens_a_ring():
    image = ring(SHAPE, CENTER, 42, 38, 25)
    matrix = Calibration(0.01, ellipse_ratio=42 / 38, ellipse_angle_deg=25).detector_to_scan()
    polar = polar_transform(image, CENTER, matrix=matrix, step=0.002, max_radius=0.47)
    crest = polar.radii @ polar.values / polar.values.sum(axis=0)
    np.testing.assert_allclose(crest, 0.01 * np.sqrt(42 * 38), atol=2e-4)
    assert np.nanmax(radial_profile(image, CENTER, matrix=matrix).mean) > 0.95
    assert np.nanmax(radial_profile(image, CENTER).mean) < 0.7


def test_masked_pixels_do_not_dim_a_ring():
    shadow = wedge_stop(SHAPE, CENTER)
    image = 100 * ring(SHAPE, CENTER, 30, width=5) * ~shadow
    assert radial_profile(image, CENTER).mean[30] == pytest.approx(85, abs=1)
    assert radial_profile(image, CENTER, mask=shadow).mean[30] == pytest.approx(100, abs=0.5)
    values = polar_transform(np.where(shadow, np.nan, image), CENTER).values
    assert np.isnan(values[:5]).all()
    assert np.isnan(values[30]).mean() == pytest.approx(0.15, abs=0.01)
    assert np.nanmean(values[30]) == pytest.approx(100, abs=0.5)


def test_the_radial_integral_keeps_every_count():
    image = np.random.default_rng(0).integers(0, 65535, SHAPE).astype(np.uint16)
    assert radial_profile(image, CENTER, step=0.7).integral.sum() == pytest.approx(image.sum())


def test_a_mask_of_another_shape_is_refused():
    with pytest.raises(InputError, match="mask has shape"):
        radial_profile(np.ones(SHAPE), CENTER, mask=np.zeros((3, 3), bool))
