"""Dark, gain, bad pixels, binning and summing."""

from typing import Any

import numpy as np
from numba import njit


@njit(nogil=True, cache=True)
def clean_frames(
    frames: np.ndarray, bad: np.ndarray, limits: np.ndarray, check: bool
) -> tuple[np.ndarray, float]:
    """Zero the `bad` pixels of (n, pixels) frames, and with `check` the values outside `limits`.

    Returns how many values of each were outside, NaN included, and a value that none now exceeds.
    `limits` has the frames' type.
    """
    low, high = limits[0], limits[1]
    excluded, ceiling = np.zeros(frames.shape[0], np.int64), low if check else high
    for index in range(frames.shape[0]):
        frame = frames[index]
        for pixel in bad:
            frame[pixel] = 0
        if not check:
            continue
        if low == 0:  # unsigned, so the highest value tells all
            highest = _highest(frame, low)
            clean = highest <= high
        else:
            highest, clean = high, True
            for pixel in range(frame.size):
                clean &= (frame[pixel] >= low) & (frame[pixel] <= high)
        if not clean:
            outside = 0
            for pixel in range(frame.size):
                usable = (frame[pixel] >= low) & (frame[pixel] <= high)
                frame[pixel] = frame[pixel] if usable else 0
                outside += not usable
            excluded[index], highest = outside, _highest(frame, low)
        ceiling = max(ceiling, highest)
    return excluded, float(ceiling)


@njit(nogil=True, cache=True)
def _highest(frame: np.ndarray, highest: Any) -> Any:
    for pixel in range(frame.size):
        highest = max(highest, frame[pixel])
    return highest


@njit(nogil=True, cache=True)
def apply_references(
    frames: np.ndarray, dark: np.ndarray, gain: np.ndarray, limits: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Write (frames − dark) × gain for (n, pixels) frames, with zero for values outside `limits`.

    Returns how many values of each were outside. Bad pixels, whose gain is zero, do not count.
    """
    low, high = limits[0], limits[1]
    zero = out.dtype.type(0)
    excluded = np.zeros(frames.shape[0], np.int64)
    for index in range(frames.shape[0]):
        frame, corrected = frames[index], out[index]
        outside = np.uint32(0)
        for pixel in range(frame.size):
            value = frame[pixel]
            usable = (value >= low) & (value <= high)
            scaled = (out.dtype.type(value) - dark[pixel]) * gain[pixel]
            corrected[pixel] = scaled if usable else zero
            outside = np.uint32(outside + ((not usable) & (gain[pixel] != 0)))
        excluded[index] = outside
    return excluded


@njit(nogil=True, cache=True)
def sum_bins(frames: np.ndarray, top: int, left: int, binning: int, out: np.ndarray) -> None:
    """Sum (n, k, rows, columns) frames over k and over square bins that start at (top, left)."""
    count, rows, cols = out.shape
    line = np.empty(cols * binning, out.dtype)
    for index in range(count):
        for row in range(rows):
            for col in range(line.size):
                line[col] = 0
            for repeat in range(frames.shape[1]):
                for step in range(binning):
                    source = frames[index, repeat, top + row * binning + step]
                    for col in range(line.size):
                        line[col] += source[np.uint64(left + col)]
            binned = out[index, row]
            if binning == 1:
                for col in range(cols):
                    binned[col] = line[col]
            elif binning == 2:  # A fixed stride is vectorised.
                for col in range(cols):
                    binned[col] = line[2 * col] + line[2 * col + 1]
            else:
                for col in range(cols):
                    binned[col] = line[np.uint64(col * binning)]
                for step in range(1, binning):
                    for col in range(cols):
                        binned[col] += line[np.uint64(col * binning + step)]
