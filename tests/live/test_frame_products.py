"""The per-frame products, from an array to the finished file."""

import numpy as np
import pytest

import stream4d
from support.frames import disk


def test_one_electron_is_at_the_same_place_in_every_product(tmp_path):
    frames = np.zeros((3, 5, 48, 64), np.uint16)
    frames[1, 4, 10, 50] = 180
    spot = {"shape": "rectangle", "rows": [10, 11], "cols": [50, 51]}
    settings = {"counting.enabled": True, "detectors.spot": spot, "analyses": []}
    with stream4d.analyze(frames, tmp_path / "one.emd", settings=settings) as results:
        assert results.electrons(1, 4).tolist() == [[10, 50]]
        for name in ("image_total", "image_spot"):
            np.testing.assert_array_equal(results[name], frames.any(axis=(2, 3)))
        np.testing.assert_array_equal(results["dp_max"], frames.any(axis=(0, 1)))
        assert results["dp_mean"][10, 50] == pytest.approx(1 / 15)
        assert (results["com_x"][1, 4], results["com_y"][1, 4]) == (10, 50)
        assert np.isnan(results["com_x"]).sum() == 14


def test_images_follow_a_descanned_beam(tmp_path):
    origins = [(20 + 1.1 * i, 36 - 0.9 * j) for i in range(6) for j in range(7)]
    mean = np.array([300 * disk((48, 64), origin, 7) for origin in origins])
    frames = np.random.default_rng(0).poisson(mean).astype(np.uint16).reshape(6, 7, 48, 64)
    frames[..., 5, 60] = 65535
    settings = {"analyses": ["followed_images"]}
    with stream4d.analyze(frames, tmp_path / "descan.emd", settings=settings) as results:
        assert np.argwhere(results["bad_pixels"]).tolist() == [[5, 60]]
        np.testing.assert_array_equal(results["image_total"], frames.sum(axis=(2, 3)) - 65535)
        np.testing.assert_array_equal(results["image_bf"], results["image_total"])
        assert not results["image_adf"].any()
