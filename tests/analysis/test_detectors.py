"""Virtual detectors: their settings, their pixels and their images."""

import numpy as np
import pytest
from pydantic import ValidationError

from stream4d.analysis.detectors import (
    detector_masks,
    moving_image,
    shape_mask,
    virtual_detectors,
)
from stream4d.model.errors import InputError
from stream4d.model.probe import Beam
from stream4d.model.settings import Settings
from support.frames import corrected, disk, make_setup, reduce_batch

SHAPE = (40, 52)
ORIGIN = (18.3, 27.6)
SHAPES = {
    "circle": {"shape": "circle", "radius": 6},
    "annulus": {"shape": "annulus", "inner": 4, "outer": 30},
    "segment": {"shape": "segment", "inner": 2, "outer": 12, "start_deg": 350, "end_deg": 80},
    "reflex": {"shape": "segment", "outer": 12, "start_deg": 30, "end_deg": 300},
    "box": {"shape": "rectangle", "size": (5, 8)},
}


def parsed(**detector):
    return Settings(detectors={"mine": detector}).detectors["mine"]


def setup_with(detectors, *, beam=None, masks=None, **detector):
    settings = {"detectors": detectors, "detector": detector}
    correction, _ = corrected(np.zeros((1, *SHAPE), np.uint8), settings)
    return make_setup(correction, settings, beam=beam or Beam(ORIGIN, 5.0), masks=masks)


def test_each_shape_covers_its_pixels():
    x, y = np.indices(SHAPE) - np.reshape(ORIGIN, (2, 1, 1))
    radius, angle = np.hypot(x, y), np.degrees(np.arctan2(y, x))
    expected = {
        "circle": radius < 6,
        "annulus": (radius >= 4) & (radius < 30),
        "segment": (radius >= 2) & (radius < 12) & (angle > -10) & (angle < 80),
        "reflex": (radius < 12) & ((angle > 30) | (angle < -60)),
        "box": (abs(x) < 2.5) & (abs(y) < 4),
    }
    masks = detector_masks(setup_with(SHAPES))
    for name, mask in expected.items():
        np.testing.assert_array_equal(masks[name], mask, err_msg=name)


@pytest.mark.parametrize("step", [45, 90, 120, 180, 360])
def test_segments_share_out_a_circle(step):
    def mask(**detector):
        return shape_mask(parsed(outer=9, center=(20, 25), **detector), SHAPE)

    starts = range(0, 360, step)
    parts = sum(mask(shape="segment", start_deg=at, end_deg=at + step) for at in starts)
    np.testing.assert_array_equal(parts, mask(shape="circle"))


def test_a_rectangle_can_be_given_by_its_bounds():
    expected = np.zeros(SHAPE, bool)
    expected[3:8, 10:14] = True
    rectangle = parsed(shape="rectangle", rows=[3, 8], cols=[10, 14])
    np.testing.assert_array_equal(shape_mask(rectangle, SHAPE), expected)
    assert parsed(**rectangle.model_dump()) == rectangle


@pytest.mark.parametrize(
    ("name", "detector", "message"),
    [
        ("total", SHAPES["circle"], "image_total"),
        ("a", {"shape": "annulus", "inner": 5, "outer": 5}, "less than outer"),
        ("a", {"shape": "circle", "radius": 2, "outer": 3}, "outer"),
        ("a", {"shape": "segment", "outer": 5, "start_deg": 9, "end_deg": 9}, "must differ"),
        ("a", {"shape": "rectangle", "rows": [4, 2], "cols": [0, 1]}, "r0 < r1"),
        ("a", {"shape": "rectangle", "rows": [2, 4]}, "bounds are"),
        ("a", {"shape": "rectangle", "rows": [2, 4], "cols": [0, 1], "size": [1, 1]}, "either"),
    ],
)
def test_impossible_detectors_are_refused(name, detector, message):
    with pytest.raises(ValidationError, match=message):
        Settings(detectors={name: detector})


def test_defaults_part_the_disk_from_the_rest():
    frames = np.rint(100 * disk(SHAPE, ORIGIN, 5)).astype(np.uint16)[None]
    inside = frames.sum()
    frames[0, 1:3, 1:3] = 7
    correction, batch = corrected(frames)
    out = reduce_batch(make_setup(correction, beam=Beam(ORIGIN, 5.0)), batch)
    assert (out["image_bf"], out["image_adf"]) == (inside, 28)
    assert out["image_abf"] == pytest.approx(0.75 * inside, rel=0.03)


def test_defaults_without_a_beam_and_their_replacement():
    masks = detector_masks(setup_with({}, beam=Beam((19.5, 25.5))))
    assert list(masks) == ["bf", "abf", "adf"]
    assert all(mask.any() for mask in masks.values())
    assert not (masks["bf"] & masks["adf"]).any()
    detectors = virtual_detectors(setup_with({"adf": SHAPES["annulus"]}))
    assert (detectors["adf"].inner, detectors["adf"].center) == (4, ORIGIN)


def test_mask_files():
    def mask(image, **detector):
        files = {"mine": {"shape": "mask", "file": "mine.npy"}}
        return detector_masks(setup_with(files, masks={"mine": image}, **detector))["mine"]

    image = np.zeros(SHAPE, np.uint8)
    image[4:8, 6:9] = 255
    np.testing.assert_array_equal(mask(image), image > 0)
    np.testing.assert_array_equal(mask(image, binning=2)[2, 2:6], [0, 1, 0.5, 0])
    weights = np.random.default_rng(0).normal(size=SHAPE)
    np.testing.assert_array_equal(mask(weights), weights)
    with pytest.raises(InputError, match="mine is 52×40, but the frames are 40×52"):
        mask(image.T)


@pytest.mark.parametrize("name", SHAPES)
def test_a_moving_detector_covers_what_a_fixed_one_would(name):
    rng = np.random.default_rng(1)
    frames = rng.integers(0, 1000, (12, *SHAPE), np.uint16)
    centers = np.concatenate([rng.uniform(-8, 60, (10, 2)), [(20, 20), (1e9, -1e9)]])
    detector = parsed(**SHAPES[name])
    masks = [shape_mask(detector, SHAPE, origin=center) for center in centers]
    expected = (frames * masks).sum(axis=(1, 2))
    np.testing.assert_array_equal(moving_image(frames, detector, centers), expected)
