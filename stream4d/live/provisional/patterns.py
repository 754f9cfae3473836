"""What is shown on and beside a pattern: its profile, disks, detectors and pixel histogram."""

from functools import lru_cache
from typing import Any

import numpy as np

from stream4d.analysis.correction import counting_histogram
from stream4d.analysis.detectors import virtual_detectors
from stream4d.analysis.disks.finder import DiskFinder, make_finder
from stream4d.analysis.polar import pixel_radii
from stream4d.model.calibration import Calibration
from stream4d.model.data import Result
from stream4d.model.setup import Setup


def radial_mean(pattern: np.ndarray, setup: Setup, calibration: Calibration) -> np.ndarray:
    """The mean of the good pixels at each whole number of pixels from the origin."""
    good, radii, pixel_counts = _radial_bins(setup, calibration)
    with np.errstate(invalid="ignore"):
        return np.bincount(radii, pattern[good]) / pixel_counts


@lru_cache(maxsize=4)
def _radial_bins(
    setup: Setup, calibration: Calibration
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Kept between patterns, so that the profile is quick enough to follow the camera."""
    matrix, good = calibration.ellipse_correction(), ~setup.bad_pixels
    radii = np.round(pixel_radii(setup.frame_shape, setup.beam.origin, matrix=matrix))
    bins = radii[good].astype(np.intp)
    return good, bins, np.bincount(bins)


def disks_at_threshold(frame: np.ndarray, setup: Setup, threshold: float) -> np.ndarray:
    """The peaks that the scan's disk finder would find in a corrected frame."""
    return _finder(setup, threshold).find(np.ascontiguousarray(frame[None], np.float32)).data


@lru_cache(maxsize=4)
def _finder(setup: Setup, threshold: float) -> DiskFinder:
    settings = setup.settings.disks.model_copy(update={"threshold": threshold})
    return make_finder(setup.beam, setup.bad_pixels, settings)


def detector_shapes(setup: Setup) -> dict[str, dict[str, Any]]:
    """Each virtual detector's settings as plain values, with its centre filled in."""
    return {name: d.model_dump(mode="json") for name, d in virtual_detectors(setup).items()}


def pixel_histogram(raw: np.ndarray, setup: Setup) -> dict[str, Result]:
    """The counting histogram of a few raw frames, by its result names."""
    return dict(counting_histogram(raw, setup.correction).as_results())
