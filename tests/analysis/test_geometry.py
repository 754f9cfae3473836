"""The calibration functions, on their own."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from stream4d.analysis.calibration import (
    calibrated_vector_map,
    disk_centers,
    find_symmetry_center,
    fit_origin,
    fit_rings,
    pixel_size_from_rings,
    rotation_from_contrast,
    rotation_from_curl,
    rotation_from_points,
    rotation_from_shadow,
)
from stream4d.analysis.calibration.half_turn import MOST_FROM_SKEWNESS, HalfTurn
from stream4d.analysis.calibration.surface import rough_surface
from stream4d.model.calibration import Calibration
from stream4d.model.data import PEAK_DTYPE, PointListArray
from stream4d.model.errors import InputError
from stream4d.model.standards import standard_rings
from support.geometry import angle_between, bumps, disk, offsets, on_detector, ring, wedge_stop


def test_a_plane_survives_a_third_of_the_scan_on_another_disk():
    rng = np.random.default_rng(0)
    rows, cols = np.indices((70, 90))
    truth = np.array([32 + 0.1 * rows, 30 - 0.05 * cols])
    measured = truth + rng.normal(0, 0.1, truth.shape)
    measured[0, :23] += 20
    measured[:, rng.random(rows.shape) < 0.1] = np.nan
    fit = fit_origin(*measured)
    np.testing.assert_allclose(fit.values, truth, atol=0.02)
    assert (fit.degree, fit.inliers) == (1, pytest.approx(0.67, abs=0.02))


def test_a_rough_guess_follows_curved_descan_past_outliers():
    rng, (rows, cols) = np.random.default_rng(0), np.indices((30, 40))
    truth = np.array([32 + 0.01 * (rows - 9) ** 2, 30 - 0.2 * cols])
    measured = truth + rng.normal(0, 0.2, truth.shape) + 20 * (rng.random(rows.shape) < 0.2)
    np.testing.assert_allclose(rough_surface(measured), truth, atol=0.15)


@pytest.mark.parametrize("absorption", [-12, -8.9, 0, 4.9, 5, 12])
@pytest.mark.parametrize("defocus", [-4, 0, 4])
def test_skewness_is_done_without_only_where_none_could_change_the_half_turn(absorption, defocus):
    trials = [HalfTurn(share * MOST_FROM_SKEWNESS, absorption, defocus) for share in (-1, 0, 1)]
    answers = {"open" if each.is_open else each.log_odds > 0 for each in trials}
    assert trials[1].needs_skewness == (len(answers) > 1)


def test_a_line_scan_has_a_slope_along_itself_only():
    x = 5 + 0.2 * np.arange(9.0)[None]
    np.testing.assert_allclose(fit_origin(x, -x).values, [x, -x], atol=1e-9)


def outline_centroid(frame, center, radius):
    """One step of the edge kernel."""
    x, y = offsets(frame.shape, center)
    distance, far = np.hypot(x, y), 1.1 * radius + 3
    inside = frame[distance <= 0.8 * radius].mean()
    outside = frame[np.abs(distance - far) <= 1].mean()
    weight = np.clip(((frame - outside) / (inside - outside) - 0.15) / 0.7, 0, 1)
    return ndimage.center_of_mass(weight * np.clip((far**2 - distance**2) / (2 * far), 0, 1))


def test_the_edge_ignores_the_lighting_inside_a_disk():
    shape, center = (48, 54), (22.3, 27.8)
    frame = 5 + 100 * disk(shape, center, 14) * (1 + 0.1 * offsets(shape, center)[0] / 14)
    found = disk_centers(np.array([frame, np.zeros(shape)]), (19, 30), 14)
    pull = ndimage.center_of_mass(frame - 5)[0] - center[0]
    assert found[0] == pytest.approx(center, abs=pull / 3)
    assert found[0] == pytest.approx(outline_centroid(frame, found[0], 14), abs=0.005)
    assert np.isnan(found[1]).all()


@pytest.mark.parametrize("zoom", [1, 5])
def test_the_centre_of_a_masked_ellipse(zoom):
    shape, center = (90 * zoom, 100 * zoom), (40.3 * zoom, 55.85 * zoom)
    shadow = wedge_stop(shape, center)
    image = ring(shape, center, 30 * zoom, 27 * zoom, 10, 2 * zoom) * ~shadow
    assert find_symmetry_center(image, mask=shadow).center == pytest.approx(center, abs=0.03)
    assert find_symmetry_center(np.ones(shape)) is None


@pytest.mark.parametrize(("ratio", "angle"), [(1.0, 0), (1.05, 25), (1.12, -80), (1.02, 45)])
def test_rings_of_points_among_clutter(ratio, angle):
    rng = np.random.default_rng(1)
    radii = np.array([40, 46.2, 65.3, 76.6, 80])
    points = rng.choice(radii, 1500) * np.exp(2j * np.pi * rng.random(1500))
    points = points.real * ratio**0.5 + 1j * points.imag / ratio**0.5
    points = points * np.exp(1j * np.radians(angle)) + rng.normal(0, 0.15, (1500, 2)) @ [1, 1j]
    points = np.concatenate([points + 0.3, rng.uniform(-90, 90, (400, 2)) @ [1, 1j]])
    rings = fit_rings(points.real, points.imag)
    assert rings.ratio == pytest.approx(ratio, abs=0.0006)
    assert ratio == 1 or rings.angle_deg == pytest.approx(angle, abs=1)
    assert rings.offset == pytest.approx((0.3, 0), abs=0.03)
    np.testing.assert_allclose(rings.radii[rings.strengths > 0.05], radii, atol=0.03)


@pytest.mark.parametrize(
    ("name", "spacings"),
    [
        ("Au", [2.355, 2.039, 1.442, 1.230, 1.177]),
        ("Si", [3.136, 1.920, 1.638, 1.358, 1.246]),
        ("Fe", [2.027, 1.433, 1.170]),
        ("graphene", [2.131, 1.231, 1.066]),
    ],
)
def test_the_standards_have_their_tabulated_spacings(name, spacings):
    np.testing.assert_allclose(1 / standard_rings(name)[0][: len(spacings)], spacings, atol=0.001)


def test_rings_are_indexed_with_one_missing_and_one_foreign():
    radii = np.array([0.3, 1 / 2.3546, 1 / 1.4419, 1 / 1.2296]) / 0.004
    size = pixel_size_from_rings(radii, "gold", strengths=np.array([0.1, 1, 0.4, 0.3]))
    assert (size.value, size.rings) == (pytest.approx(0.004, rel=1e-4), 3)
    assert pixel_size_from_rings(radii[1:2], "Au") is None


@pytest.mark.parametrize("measure", [rotation_from_curl, rotation_from_contrast])
@given(angle=st.floats(0, 360), flip=st.booleans(), seed=st.integers(0, 20))
def test_any_orientation_is_recovered(measure, angle, flip, seed):
    field = on_detector(bumps((22, 26), width=1.5, seed=seed)[1], angle, flip)
    field[:, 5, 7] = np.nan
    found = measure(*field)
    assert (found.flip, found.doubt) == (flip, "")
    assert angle_between(found.angle_deg, angle) < 1
    assert found.confidence > 0.8


@pytest.mark.parametrize("shape", [(6, 7), (12, 12), (24, 30)])
@pytest.mark.parametrize("blur", [0, 1.5])
def test_noise_gives_no_rotation(shape, blur):
    fields = np.random.default_rng(2).normal(size=(20, 2, *shape))
    fields = ndimage.gaussian_filter(fields, (0, 0, blur, blur))
    assert all(rotation_from_curl(*field).doubt for field in fields)


def test_the_dark_field_outranks_a_reversed_skewness():
    phase, gradient = bumps((30, 30), count=12, width=1.5)
    assert angle_between(rotation_from_curl(*-gradient).angle_deg, 180) < 1
    assert angle_between(rotation_from_curl(*-gradient, dark_field=5 - phase).angle_deg, 0) < 1


@pytest.mark.parametrize("flip", [False, True])
def test_matched_points(flip):
    scan = np.array([[3.0, 4], [20, 9], [11, 30]])
    shadow = 2.5 * on_detector(scan.T, 130, flip).T + (60, 70)
    found = rotation_from_points(shadow, scan)
    assert (found.angle_deg, found.flip, found.doubt) == (pytest.approx(130), flip, "")
    two = rotation_from_points(shadow[:2], scan[:2], flip=flip, overfocus=False)
    assert two.angle_deg == pytest.approx(-50)
    assert "mirror" in rotation_from_points(shadow[:2], scan[:2]).doubt
    with pytest.raises(InputError, match="two or more"):
        rotation_from_points(shadow[:1], scan[:1])


def test_a_shadow_of_another_area_is_doubted():
    noise = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=(2, 64, 64)), (0, 2, 2))
    shadow = (1 + noise[0]) * disk((64, 64), (32, 32), 30)
    assert rotation_from_shadow(shadow, noise[1], flip=False).doubt


def test_the_vector_map_of_a_region_is_in_scan_axes():
    table = np.array([(22, 7, 3), (13, 18, 5)], PEAK_DTYPE)
    peaks = PointListArray.from_counts(table, np.array([1, 1]), (1, 2))
    origin = np.array([[12.0, 13]]), np.array([[7.0, 8]])
    calibration, where = Calibration(0.02, rotation_deg=30, flip=True), np.array([[True, False]])
    image = calibrated_vector_map(peaks, *origin, calibration, (31, 41), where=where)
    assert image.sum() == pytest.approx(3)
    assert ndimage.center_of_mass(image) == pytest.approx((15 - 5, 20 + 8.66), abs=0.01)
