"""Sums over a detector that moves from frame to frame."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit


class Aperture(NamedTuple):
    """The pixels about a centre that lie in a box, a ring and a wedge, all half-open.

    The wedge runs from the unit vector `start` to `end`, and is `reflex` past 180°.
    """

    half_rows: float
    half_cols: float
    inner: float = 0.0
    outer: float = np.inf
    start_x: float = 1.0
    start_y: float = 0.0
    end_x: float = 1.0
    end_y: float = 0.0
    reflex: bool = True


def covers(aperture: Aperture, x: Any, y: Any) -> Any:
    """Whether the offsets (x, y) from the centre are inside. Takes numbers or arrays."""
    squared = x * x + y * y
    in_ring = (squared >= aperture.inner**2) & (squared < aperture.outer**2)
    in_rows = (x >= -aperture.half_rows) & (x < aperture.half_rows)
    in_cols = (y >= -aperture.half_cols) & (y < aperture.half_cols)
    x = x + (squared == 0)  # The centre itself lies at 0°.
    past_start = aperture.start_x * y >= aperture.start_y * x
    before_end = aperture.end_x * y < aperture.end_y * x
    in_wedge = (past_start & before_end) | (aperture.reflex & (past_start | before_end))
    return in_ring & in_rows & in_cols & in_wedge


_covers = njit(nogil=True, cache=True)(covers)


@njit(nogil=True, cache=True, fastmath={"reassoc"})
def _sum_row(line: np.ndarray, aperture: Aperture, x: float, offsets: np.ndarray) -> float:
    inside = 0.0
    for col in range(line.size):
        value = np.float64(line[col])
        inside += value if _covers(aperture, x, offsets[col]) else 0.0
    return inside


@njit(nogil=True, cache=True)
def sum_aperture(frames: np.ndarray, aperture: Aperture, centers: np.ndarray) -> np.ndarray:
    """The sum of each of (n, rows, columns) frames over the aperture at its (n, 2) centre."""
    count, rows, cols = frames.shape
    sums = np.zeros(count)
    offsets = np.empty(cols)
    for index in range(count):
        x, y = centers[index, 0], centers[index, 1]
        left = int(min(max(y - aperture.half_cols, 0), cols))
        right = int(min(max(y + aperture.half_cols + 1, 0), cols))
        for col in range(left, right):
            offsets[col - left] = col - y
        for row in range(rows):
            if abs(row - x) <= aperture.half_rows:
                sums[index] += _sum_row(frames[index, row][left:right], aperture, row - x, offsets)
    return sums
