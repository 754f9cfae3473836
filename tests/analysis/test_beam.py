"""The survey of the beam, against simulated truth."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy.ndimage import gaussian_filter

from stream4d.analysis.beam import same_beam, survey_beam
from stream4d.analysis.disks import make_finder
from stream4d.model.settings import Settings
from support.disks import bullseye, disk, lattice, pattern

SHAPE = (112, 128)
ORIGIN = np.array([49.3, 70.6])


def survey(frames, bad=None, vacuum=None, align=False, **options):
    bad = np.zeros(frames.shape[1:], bool) if bad is None else bad
    return survey_beam(frames, bad, Settings(**options), vacuum=vacuum, align_vacuum=align)


def draw(expected, count=None):
    shape = expected.shape if count is None else (count, *expected.shape)
    return np.random.default_rng(0).poisson(expected, shape).astype(np.uint32)


def crystal(radius=4.0, dose=1e5, origin=ORIGIN, boost=None):
    """Disks that fade outwards. `boost` sets some, by index, relative to the direct beam."""
    centres = lattice(origin, 19, 2, 12)
    counts = 0.3 * np.exp(-np.hypot(*(centres - origin).T) / 25)
    counts[0] = 1
    for index, value in (boost or {}).items():
        counts[index] = value
    return pattern(SHAPE, centres, dose * counts / counts.sum(), radius)


def from_origin(origin=ORIGIN, shape=SHAPE):
    return np.hypot(*(np.indices(shape) - np.asarray(origin)[:, None, None]))


def template_error(beam, probe=disk, radius=4.0):
    """The share of the template's weight that is misplaced."""
    half = len(beam.template) // 2
    truth = probe(beam.template.shape, (half, half), radius)
    return np.abs(beam.template - truth / truth.sum()).sum() / 2


@pytest.mark.parametrize(("count", "dose"), [(1, 1e5), (16, 1e7), (64, 2e3), (256, 40)])
@pytest.mark.parametrize("radius", [2.0, 4.0, 8.5])
def test_origin_and_probe_are_measured_at_any_dose(count, dose, radius):
    beam = survey(draw(crystal(radius, dose) + dose * 2e-6, count))
    np.testing.assert_allclose(beam.origin, ORIGIN, atol=0.15 if dose < 100 else 0.04)
    assert beam.radius == pytest.approx(radius, abs=0.2 if dose < 100 else 0.07)
    assert template_error(beam, radius=radius) < 0.05
    assert beam.template.dtype == np.float32
    assert beam.template.sum() == pytest.approx(1)
    assert (beam.source, beam.no_disks_reason, beam.direct_visible) == ("measured", "", True)


@pytest.mark.parametrize(("side", "centre"), [(64, 31.5), (65, 32.0)])
@pytest.mark.parametrize("radius", [3, 8, 24])
@pytest.mark.parametrize("edge", [1e-6, 0.5])
def test_a_centred_disk_gives_the_centre(side, centre, radius, edge):
    beam = survey(50 * disk((side, side), (centre, centre), radius + 1e-3, edge)[None])
    np.testing.assert_allclose(beam.origin, centre, atol=0.005)


@pytest.mark.parametrize("share", [1 / 3, 1])
def test_a_reflection_brighter_than_the_direct_beam_is_not_the_origin(share):
    frames = np.array([crystal(boost={2: 3} if i < 12 * share else None) for i in range(12)])
    np.testing.assert_allclose(survey(draw(frames + 0.1)).origin, ORIGIN, atol=0.05)


@pytest.mark.parametrize(("spacing", "radius"), [(12, 2), (20, 5)])
def test_among_equal_disks_that_fill_the_frame_the_middle_one_is_the_origin(spacing, radius):
    centres = lattice((56, 64), spacing, 60 // spacing - 1)
    frames = draw(pattern(SHAPE, centres, 300 * radius**2, radius), 4)
    np.testing.assert_allclose(survey(frames).origin, (56, 64), atol=0.1)


def test_a_drained_direct_beam_is_found_by_symmetry():
    frames = draw(crystal(boost={0: 0.04}) + 0.1, 4)
    np.testing.assert_allclose(survey(frames).origin, ORIGIN, atol=0.1)


def test_two_equal_beams_put_the_origin_on_the_one_that_is_always_there():
    rng = np.random.default_rng(1)
    others = ORIGIN + 25 * np.array([[np.cos(a), np.sin(a)] for a in rng.random(4) * 6.3])
    frames = [pattern(SHAPE, [ORIGIN, other], [5e3, 8e3], 4) for other in others.repeat(3, axis=0)]
    np.testing.assert_allclose(survey(draw(np.array(frames))).origin, ORIGIN, atol=0.05)


@pytest.mark.parametrize("travel", [3.0, 12.0])
def test_descan_does_not_blur_the_template(travel):
    origins = ORIGIN + np.linspace(-0.5, 0.5, 32)[:, None] * (travel, -0.5 * travel)
    beam = survey(draw(np.array([crystal(origin=origin) for origin in origins]) + 0.1))
    np.testing.assert_allclose(beam.origin, ORIGIN, atol=0.05 * travel)
    assert template_error(beam) < 0.025


def test_an_unevenly_lit_beam_gives_an_even_template():
    lighting = np.clip(1 + 0.1 * (np.arange(SHAPE[1]) - ORIGIN[1]), 0, 2)
    beam = survey(draw(200 * disk(SHAPE, ORIGIN, 7) * lighting + 1, 4))
    np.testing.assert_allclose(beam.origin, ORIGIN, atol=0.06)
    assert template_error(beam, radius=7) < 0.025


@pytest.mark.parametrize("radius", [2.0, 5.0])
def test_a_saturated_beam_is_the_origin_but_not_the_template(radius):
    glow = 3000 / (1 + (from_origin() / 3) ** 2) ** 1.5
    frames = draw(crystal(radius, 1.5e4 * radius**2) + glow, 6).clip(0, 255).astype(np.uint8)
    beam = survey(frames)
    np.testing.assert_allclose(beam.origin, ORIGIN, atol=0.15)
    assert beam.radius == pytest.approx(radius, rel=0.08)
    peaks = make_finder(beam, np.zeros(SHAPE, bool)).find(frames[:1]).data
    assert (np.hypot(peaks["qx"] - ORIGIN[0], peaks["qy"] - ORIGIN[1]) < 10).sum() == 1


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("specimen", ["crystal", "glass"])
def test_the_origin_is_found_behind_a_beamstop(specimen, masked):
    rows, cols = np.indices(SHAPE)
    shadow = (from_origin(ORIGIN + 1) < 10) | ((np.abs(cols - 71) < 3) & (rows > 50))
    expected = 30 / (1 + (from_origin() / 10) ** 2)
    if specimen == "crystal":
        expected += crystal(dose=3e5)
    else:
        expected += 20 * np.exp(-0.5 * ((from_origin() - 32) / 4) ** 2)
    beam = survey(draw(expected * ~shadow, 8), shadow if masked else None)
    np.testing.assert_allclose(beam.origin, ORIGIN, atol=0.3)
    assert not beam.direct_visible
    assert beam.radius == (pytest.approx(4, abs=0.15) if specimen == "crystal" else None)


def test_a_ring_behind_a_beamstop_gives_its_centre():
    rows, cols = np.indices((64, 64))
    ring = 100 * np.exp(-0.5 * ((from_origin((30.4, 33.7), (64, 64)) - 20) / 1.5) ** 2)
    shadow = np.abs(np.arctan2(rows - 30.4, cols - 33.7)) < 0.15 * np.pi
    beam = survey((ring * ~shadow)[None])
    np.testing.assert_allclose(beam.origin, (30.4, 33.7), atol=0.2)
    assert beam.radius is None


@pytest.mark.parametrize(("count", "dose"), [(16, 1e5), (256, 100)])
@pytest.mark.parametrize("radius", [14.0, 25.0, 45.0, 56.0])
def test_a_bright_field_disk_is_measured_from_its_edge(radius, count, dose):
    rng = np.random.default_rng(0)
    rows, cols = np.indices(SHAPE)
    bright = disk(SHAPE, ORIGIN, radius)
    scattered = 0.03 * np.exp(-((from_origin() / (1.5 * radius)) ** 2))
    fringes = [np.cos((a * rows + b * cols) / radius) for a, b in rng.normal(0, 3, (16, 2))]
    expected = np.array([bright * (1 + 0.3 * fringe) + scattered for fringe in fringes])
    beam = survey(draw(np.tile(expected, (count // 16, 1, 1)) * dose / bright.sum()))
    np.testing.assert_allclose(beam.origin, ORIGIN, atol=0.01 * radius)
    assert beam.radius == pytest.approx(radius, rel=0.01)
    assert "disks.enabled=true" in beam.no_disks_reason


def test_the_setting_and_the_semiangle_decide_whether_disks_are_sought():
    vacuum, wide = (draw(100 * disk(SHAPE, ORIGIN, radius), 2) for radius in (12, 30))
    assert not survey(vacuum).no_disks_reason
    assert survey(vacuum, beam={"semiangle_mrad": 25}).no_disks_reason
    assert survey(vacuum, disks={"enabled": False}).no_disks_reason
    assert not survey(wide, disks={"enabled": True}).no_disks_reason


VACUUM = {
    "normalised": lambda image: image / image.sum(),
    "dark level": lambda image: (
        draw(2000 * image) + np.random.default_rng(1).normal(500, 3, image.shape)
    ),
    "stack": lambda image: draw(8 * image, 200),
    "hot pixel": lambda image: 1000 * image + 6e4 * (from_origin((5, 9), image.shape) == 0),
}


@pytest.mark.parametrize("kind", VACUUM)
@pytest.mark.parametrize(("probe", "radius"), [(disk, 4.0), (bullseye, 12.0)])
def test_a_vacuum_probe_is_centred_and_cleaned(kind, probe, radius):
    vacuum = VACUUM[kind](probe((60, 47), (37.3, 20.8), radius))
    frames = draw(pattern(SHAPE, [ORIGIN], 1e5, radius, probe=probe), 2)
    beam = survey(frames, vacuum=vacuum)
    assert beam.source == "vacuum"
    assert beam.radius == pytest.approx(radius, rel=0.02)
    # Centring thin rings by interpolation misplaces 0.026 even when the centre is known.
    assert template_error(beam, probe, radius) < (0.02 if probe is disk else 0.035)
    np.testing.assert_allclose(beam.origin, ORIGIN, atol=0.05)


def test_a_vacuum_region_is_aligned_before_it_is_averaged():
    centres = ORIGIN + np.random.default_rng(0).uniform(-3, 3, (20, 2))
    region = draw(np.array([300 * disk(SHAPE, centre, 4) for centre in centres]))
    frames = draw(crystal(), 2)
    assert template_error(survey(frames, vacuum=region, align=True)) < 0.02
    assert template_error(survey(frames, vacuum=region)) > 0.1


def test_a_synthetic_probe_has_the_radius_asked_for():
    beam = survey(draw(crystal(), 2), probe={"radius": 4.2})
    assert (beam.radius, beam.source) == (4.2, "synthetic")
    np.testing.assert_allclose(beam.origin, ORIGIN, atol=0.05)


def test_a_blank_vacuum_image_is_reported_and_the_probe_is_measured():
    beam = survey(draw(crystal(), 2), vacuum=np.zeros((20, 20)))
    assert beam.source == "measured"
    assert "no disk" in beam.warnings[0]


@pytest.mark.parametrize(
    ("gain", "dark", "read", "blur"), [(1, 0, 0, 0), (30, 0, 0, 0), (6, 100, 9, 0), (10, 0, 0, 0.8)]
)
def test_the_noise_of_a_sum_of_pixels_is_predicted(gain, dark, read, blur):
    expected = crystal() + 40 / (1 + (from_origin() / 15) ** 2)
    frames = gaussian_filter(gain * draw(expected, 8).astype(float), (0, blur, blur))
    beam = survey(frames + np.random.default_rng(1).normal(dark, read, frames.shape))
    for counts in (3, 30):
        level = dark + gain * counts - beam.dark_level
        predicted = beam.gain * max(level, 0) + beam.read_variance
        # Blur cannot be told wholly from structure, so the estimate errs on the safe side.
        assert 0.8 < predicted / (gain**2 * counts + read**2) < (3 if blur else 1.2)


FEATURELESS = {
    "blank": np.zeros((4, 40, 50), np.uint16),
    "constant": np.full((1, 40, 50), 65535, np.uint16),
    "shot noise": draw(np.full((40, 50), 5.0), 16),
    "sparse noise": draw(np.full((40, 50), 0.002), 64),
    "read noise": np.random.default_rng(0).normal(0, 3, (8, 40, 50)),
    "one count": np.eye(1, 2000, 1050, dtype=np.uint8).reshape(1, 40, 50),
    "tiny": np.arange(12, dtype=np.uint8).reshape(2, 2, 3),
    "none": np.zeros((0, 40, 50), np.float32),
}


@pytest.mark.parametrize("kind", FEATURELESS)
def test_featureless_frames_give_the_middle_and_no_probe(kind):
    frames = FEATURELESS[kind]
    beam = survey(frames)
    assert beam.origin == tuple((size - 1) / 2 for size in frames.shape[1:])
    assert (beam.radius, beam.template, beam.source) == (None, None, "none")
    assert "disks.enabled=true" in beam.no_disks_reason


@settings(suppress_health_check=[HealthCheck.too_slow])
@given(
    st.sampled_from([np.uint8, np.uint32, np.float32]).flatmap(
        lambda dtype: arrays(dtype, array_shapes(min_dims=3, max_dims=3, max_side=24))
    )
)
def test_any_frames_can_be_surveyed_and_searched(frames):
    beam = survey(frames, disks={"enabled": True})
    assert np.isfinite([*beam.origin, beam.gain, beam.dark_level, beam.read_variance]).all()
    peaks = make_finder(beam, np.zeros(frames.shape[1:], bool)).find(frames).data
    assert np.isfinite(peaks["qx"]).all()


def test_surveys_differ_only_when_the_beam_does():
    first = survey(draw(crystal() + 0.2, 8))
    assert same_beam(first, survey(draw(crystal(dose=3e4, origin=ORIGIN + 0.5), 3)))
    assert not same_beam(first, survey(draw(crystal(radius=5), 3)))
    assert not same_beam(first, survey(draw(crystal(origin=ORIGIN + 6), 3)))
    assert not same_beam(first, survey(np.zeros((3, *SHAPE))))
