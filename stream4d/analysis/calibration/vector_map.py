"""Bragg disks about the origin, with the detector's distortions undone."""

import numpy as np

from stream4d.analysis.disks.vector_map import bragg_vector_map
from stream4d.model.calibration import Calibration
from stream4d.model.data import PointListArray


def centered_peaks(
    peaks: PointListArray,
    origin_x: np.ndarray,
    origin_y: np.ndarray,
    *,
    where: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Pixel offsets of the peaks from their position's origin, as (2, n), and their intensities.

    `where` is a mask over the scan that chooses a region.
    """
    counts = peaks.counts if where is None else peaks.counts * where
    rows = (
        peaks.data if where is None else peaks.data[np.repeat(where.ravel(), peaks.counts.ravel())]
    )
    offsets = [
        rows[name] - np.repeat(origin.astype(np.float32).ravel(), counts.ravel())
        for name, origin in (("qx", origin_x), ("qy", origin_y))
    ]
    return np.array(offsets), rows["intensity"]


def calibrated_vector_map(
    peaks: PointListArray,
    origin_x: np.ndarray,
    origin_y: np.ndarray,
    calibration: Calibration,
    frame_shape: tuple[int, int],
    *,
    where: np.ndarray | None = None,
) -> np.ndarray:
    """The Bragg vector map in scan axes, free of descan and ellipse.

    The origin is at the middle of the image, and a pixel is `calibration.q_pixel_size` wide.
    `where` is a mask over the scan that chooses a region.
    """
    offsets, intensity = centered_peaks(peaks, origin_x, origin_y, where=where)
    matrix = calibration.detector_to_scan() / (calibration.q_pixel_size or 1.0)
    x, y = matrix @ offsets + (np.array(frame_shape)[:, None] - 1) / 2
    return bragg_vector_map(x, y, intensity, frame_shape)
