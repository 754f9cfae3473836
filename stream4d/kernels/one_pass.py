"""Decodes, cleans and reduces each bslz4 frame before the next, while it is in the cache."""

import math

import numpy as np
from numba import njit

from stream4d.kernels.correction import clean_frames
from stream4d.kernels.decompress import SLACK, framed_blocks
from stream4d.kernels.reduction import add_band

HIGHEST = 2**16 - 1
"""The highest value that the 32-bit sums have room for."""


@njit(nogil=True, cache=True)
def decode_and_reduce(
    buffer: np.ndarray,
    spans: np.ndarray,
    lax: bool,
    frames: np.ndarray,
    bad: np.ndarray,
    limits: np.ndarray,
    excluded: np.ndarray,
    band_rows: int,
    chunk_ranges: np.ndarray,
    chunk_starts: np.ndarray,
    chunk_bits: np.ndarray,
    lane_numbers: np.ndarray,
    sums: np.ndarray,
    pattern_sum: np.ndarray,
    pattern_max: np.ndarray,
) -> float:
    """Do the work of `decompress`, `clean_frames` and `reduce_frames`, whose arguments these are.

    `frames` has room for all, or for one that each overwrites. The patterns are integers, with
    rows padded to whole lanes: uint32 for the sum, and the frames' type for the maximum.

    Returns the highest value; or infinity, with the work unfinished, at the first frame that is
    corrupt or exceeds `HIGHEST`.
    """
    room, rows, cols = frames.shape
    flat, size = frames.reshape(room, rows * cols), rows * cols * frames.itemsize
    scratch, padded = np.empty(size + SLACK, np.uint8), pattern_sum.shape[1]
    base, highest = np.int64(buffer.ctypes.data), 0.0
    for index in range(len(spans)):
        start, stop, frame = spans[index, 0], spans[index, 1], index % room
        target, spare = np.int64(frames.ctypes.data) + frame * size, np.int64(scratch.ctypes.data)
        if not 0 <= start <= stop <= len(buffer):
            return math.inf
        if not framed_blocks(base + start, base + stop, target, size, frames.itemsize, spare, lax):
            return math.inf
        outside, ceiling = clean_frames(flat[frame : frame + 1], bad, limits, True)
        if ceiling > HIGHEST:
            return math.inf
        excluded[index], highest = outside[0], max(highest, ceiling)
        for band in range(len(chunk_ranges)):
            top = band * band_rows
            add_band(
                frames, frame, top, min(top + band_rows, rows), chunk_ranges[band], chunk_starts,
                chunk_bits, pattern_sum, pattern_max, top * padded, pattern_sum, lane_numbers,
                sums, index, False,
            )  # fmt: skip
    return highest
