"""A small scan with a beam in every frame, and ways to read it back."""

import numpy as np

from stream4d.formats.scans import open_scan
from stream4d.model.settings.layers import validate

STEPS = [(2.0, "nm"), (1.0, "nm"), (0.1, "1/nm"), (0.1, "1/nm")]
CALIBRATION = [20, 10, 0.01]


def disk(shape, centre, radius):
    x, y = np.indices(shape)
    return (1 - np.tanh(np.hypot(x - centre[0], y - centre[1]) - radius)) / 2


def beam_scan(scan_shape=(6, 10), frame_shape=(40, 48), *, radius=5, dose=500):
    """Counts, with the beam off the centre."""
    pattern = dose * (0.002 + disk(frame_shape, np.multiply(frame_shape, (0.42, 0.57)), radius))
    return np.random.default_rng(0).poisson(pattern, (*scan_shape, *frame_shape)).astype("u2")


def opened(path, settings=None):
    return open_scan(path, validate(settings or {}))


def assert_holds(scan, cube):
    assert scan.start.scan_shape == cube.shape[:2]
    np.testing.assert_array_equal(scan.read(0, scan.start.frame_count).reshape(cube.shape), cube)


def calibration(scan):
    """Å along x and y, and Å⁻¹ per pixel."""
    settings = validate(scan.start.settings)
    return [*np.broadcast_to(settings.scan.step, 2), settings.calibration.q_pixel_size]


def said(scan):
    return " ".join(scan.start.warnings)
