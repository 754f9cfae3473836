"""Virtual images, centre of mass, and the summed and maximum pattern of batches of frames."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stream4d.kernels.lanes import LANES
from stream4d.kernels.reduction import (
    COLUMN_MOMENT,
    FIRST_DETECTOR,
    ROW_MOMENT,
    TOTAL,
    reduce_events,
    reduce_frames,
)
from stream4d.model.batch import Points

BAND_PIXELS = 2048
"""Small enough that a band and its accumulators fit a 32 kB cache."""
# Past these, sums of running sums of 16-bit pixels could overflow 32 bits.
MOST_NARROW_COLUMNS = 4096
MOST_NARROW_FRAMES = 65536

_LANE_NUMBERS = np.arange(LANES, dtype=np.float64)


class Reduced(NamedTuple):
    """One float64 per frame. The centre of mass is in pixels, and NaN for a blank frame."""

    total: np.ndarray
    com_x: np.ndarray
    com_y: np.ndarray
    images: np.ndarray
    """(detectors, frames)."""


class Reducer:
    """Sums frames over fixed detectors. Sums of integers are exact. Safe to share among threads.

    Parameters
    ----------
    masks
        An image per detector: boolean, or a weight for each pixel.
    """

    def __init__(self, masks: Sequence[np.ndarray], frame_shape: tuple[int, int]) -> None:
        self._rows, self._cols = frame_shape
        self._padded_cols = -(-self._cols // LANES) * LANES
        self._band_rows = max(1, BAND_PIXELS // self._padded_cols)
        self._weights = {i: mask.ravel() for i, mask in enumerate(masks) if mask.dtype != bool}
        flat = np.zeros((len(masks), self._rows * self._cols), bool)
        for index, mask in enumerate(masks):
            if index not in self._weights:
                flat[index] = mask.ravel()
        self._detectors = len(masks)
        self._membership = np.packbits(
            np.pad(flat, ((0, 1), (0, 0))), axis=0, bitorder="little"
        ).copy(order="C")
        # A large detector is quicker as the total less the rest; only integers subtract exactly.
        large = flat.mean(axis=1) > 0.5
        self._inverted = (FIRST_DETECTOR + np.flatnonzero(large)).tolist()
        band_pixels = self._band_rows * self._cols
        self._float_chunks = _chunks(flat, band_pixels)
        self._integer_chunks = _chunks(flat ^ large[:, None], band_pixels)

    def frames(
        self, frames: np.ndarray, pattern_sum: np.ndarray, pattern_max: np.ndarray
    ) -> Reduced:
        """Reduce (n, rows, columns) unsigned or float frames, and update two float64 patterns."""
        count = len(frames)
        if frames.shape[1:] != (self._rows, self._cols):
            raise ValueError(f"frames of {frames.shape[1:]} do not fit the detectors")
        if frames.dtype.kind not in "uf":
            frames = frames.astype(np.float64)
        frames = _readable(frames)
        integer = frames.dtype.kind == "u"
        narrow = self._cols <= MOST_NARROW_COLUMNS and count <= MOST_NARROW_FRAMES
        size = self._band_rows * self._padded_cols
        band_sum = np.empty(size, np.uint32 if frames.itemsize <= 2 and narrow else np.float64)
        band_max = np.empty(size + 1, frames.dtype)
        band_max[-1] = 0 if integer else -np.inf  # What each band's maximum starts from.
        sums = np.zeros((FIRST_DETECTOR + self._detectors, count))
        chunks = self._integer_chunks if integer else self._float_chunks
        patterns = pattern_sum.reshape(-1), pattern_max.reshape(-1)
        reduce_frames(
            frames, self._band_rows, *chunks, band_sum, band_max, _LANE_NUMBERS, sums, *patterns
        )
        if integer:
            for row in self._inverted:
                np.subtract(sums[TOTAL], sums[row], out=sums[row])
        for index, weights in self._weights.items():
            sums[FIRST_DETECTOR + index] = np.einsum("np,p->n", frames.reshape(count, -1), weights)
        return _finish(sums)

    def events(
        self, electrons: Points, pattern_sum: np.ndarray, pattern_max: np.ndarray
    ) -> Reduced:
        """Give what `frames` would for the counted frames, without building them."""
        counts = electrons.counts
        pairs = electrons.data.view(np.float32)
        if pattern_max[0, 0] < 0:
            np.maximum(pattern_max, 0, out=pattern_max)
        sums = np.empty((FIRST_DETECTOR + self._detectors, counts.size))
        patterns = pattern_sum.reshape(-1), pattern_max.reshape(-1)
        reduce_events(pairs, counts, self._cols, self._membership, sums, *patterns)
        for index, weights in self._weights.items():
            pixels = (pairs.reshape(-1, 2) + np.float32(0.5)).astype(np.intp) @ (self._cols, 1)
            owners = np.repeat(np.arange(counts.size), counts)
            sums[FIRST_DETECTOR + index] = np.bincount(owners, weights[pixels], counts.size)
        return _finish(sums)


def _finish(sums: np.ndarray) -> Reduced:
    total = sums[TOTAL]
    com = sums[ROW_MOMENT : COLUMN_MOMENT + 1]
    com /= np.where(total > 0, total, np.nan)
    return Reduced(total, com[0], com[1], sums[FIRST_DETECTOR:])


def _readable(frames: np.ndarray) -> np.ndarray:
    """The frames in C order, with room for a whole vector to be read from each."""
    if frames.shape[1] * frames.shape[2] >= LANES:
        return np.ascontiguousarray(frames)
    spare = np.zeros(frames.size + LANES, frames.dtype)
    spare[: frames.size] = frames.ravel()
    return spare[: frames.size].reshape(frames.shape)


def _chunks(masks: np.ndarray, band_pixels: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cover flat (detectors, pixels) masks with vectors, sorted by band and then by detector."""
    detectors, pixels = masks.shape
    bands = -(-pixels // band_pixels)
    per_band = -(-band_pixels // LANES)
    banded = np.pad(masks, ((0, 0), (0, bands * band_pixels - pixels)))
    banded = banded.reshape(detectors, bands, band_pixels).transpose(1, 0, 2)
    banded = np.pad(banded, ((0, 0), (0, 0), (0, per_band * LANES - band_pixels)))
    bits = np.ascontiguousarray(np.packbits(banded, axis=-1, bitorder="little")).view("<u2")
    band, _, chunk = used = np.nonzero(bits)
    starts = band * band_pixels + chunk * LANES
    # A vector that would pass the frame's end is moved back, and its bits with it.
    overhang = np.maximum(starts - max(pixels - LANES, 0), 0)
    ends = np.append(0, np.cumsum(np.count_nonzero(bits, axis=-1)))
    ranges = ends[np.arange(bands)[:, None] * detectors + np.arange(detectors + 1)]
    return ranges, (starts - overhang).astype(np.int32), (bits[used] << overhang).astype(np.uint16)
