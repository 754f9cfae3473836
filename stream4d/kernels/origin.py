"""Locates the direct beam by its edge."""

import numpy as np
from numba import njit


@njit(nogil=True, cache=True)
def _levels(frame: np.ndarray, row: float, col: float, radius: float) -> tuple[float, float]:
    """Mean intensity inside the disk, and on a ring just outside it."""
    inner, near, far = max(0.8 * radius, 1.0), 1.1 * radius + 2.0, 1.1 * radius + 4.0
    inside = outside = 0.0
    inside_count = outside_count = 0
    for i in range(max(int(row - far), 0), min(int(row + far) + 2, frame.shape[0])):
        for j in range(max(int(col - far), 0), min(int(col + far) + 2, frame.shape[1])):
            squared = (i - row) ** 2 + (j - col) ** 2
            if squared <= inner * inner:
                inside += frame[i, j]
                inside_count += 1
            elif near * near <= squared <= far * far:
                outside += frame[i, j]
                outside_count += 1
    return inside / max(inside_count, 1), outside / max(outside_count, 1)


@njit(nogil=True, cache=True)
def _outline_centroid(
    frame: np.ndarray, row: float, col: float, radius: float, low: float, high: float
) -> tuple[float, float]:
    """Centroid of the frame clipped to [low, high], in a soft window about (row, col)."""
    far = 1.1 * radius + 3.0
    softness, gain = 1.0 / (2.0 * far), 1.0 / (high - low)
    total = along_rows = along_cols = 0.0
    for i in range(max(int(row - far), 0), min(int(row + far) + 2, frame.shape[0])):
        for j in range(max(int(col - far), 0), min(int(col + far) + 2, frame.shape[1])):
            window = (far * far - (i - row) ** 2 - (j - col) ** 2) * softness
            weight = min(max(window, 0.0), 1.0) * min(max((frame[i, j] - low) * gain, 0.0), 1.0)
            total += weight
            along_rows += weight * i
            along_cols += weight * j
    if total <= 0.0:
        return np.nan, np.nan
    return along_rows / total, along_cols / total


@njit(nogil=True, cache=True)
def locate_edges(frames: np.ndarray, radius: float, centers: np.ndarray) -> None:
    """Move each row of `centers` to the middle of the disk near it, or to NaN if there is none.

    Clipping takes away the intensity variations inside the disk, which leaves its outline.
    """
    for n in range(frames.shape[0]):
        row, col = centers[n, 0], centers[n, 1]
        centers[n, 0] = centers[n, 1] = np.nan
        for _ in range(12):
            inside, outside = _levels(frames[n], row, col, radius)
            if not inside > outside:
                # Too far off for the levels to mean anything: head for whatever is bright.
                inside, outside = outside, 0.0
            if not inside > outside:
                break
            margin = 0.15 * (inside - outside)
            new_row, new_col = _outline_centroid(
                frames[n], row, col, radius, outside + margin, inside - margin
            )
            if np.isnan(new_row):
                break
            moved = abs(new_row - row) + abs(new_col - col)
            row, col = new_row, new_col
            if moved < 0.02:
                if inside > 1.3 * outside:
                    centers[n, 0], centers[n, 1] = row, col
                break
