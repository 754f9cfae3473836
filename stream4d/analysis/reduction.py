"""Virtual images, centre of mass, and the summed and maximum pattern of batches of frames."""

import math
import threading
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stream4d.kernels.lanes import LANES, aligned
from stream4d.kernels.reduction import (
    COLUMN_MOMENT,
    FIRST_DETECTOR,
    ROW_MOMENT,
    TOTAL,
    reduce_events,
    reduce_frames,
)
from stream4d.model.batch import Points, Sums
from stream4d.model.setup import Setup

BAND_SUM_BYTES = 65536
"""Long enough for memory to stream, short enough that the accumulators stay in the cache."""
# Past these, sums of running sums of 16-bit pixels could overflow 32 bits.
MOST_BAND_ROWS = 127
MOST_NARROW_COLUMNS = 4096
MOST_NARROW_FRAMES = 65536

_LANE_NUMBERS = np.arange(LANES, dtype=np.float64)
_UINT16, _UINT32, _FLOAT64 = map(np.dtype, (np.uint16, np.uint32, np.float64))
_per_thread = threading.local()


class Reduced(NamedTuple):
    """One float64 per frame. The centre of mass is in pixels, and NaN for a blank frame."""

    total: np.ndarray
    com_x: np.ndarray
    com_y: np.ndarray
    images: np.ndarray
    """(detectors, frames)."""


def camera_offset(setup: Setup) -> float:
    """What the survey found a pixel to read with no electrons; 0 if that is taken off."""
    if setup.settings.survey.offset is not None:
        return setup.settings.survey.offset
    corrected = setup.correction.dark is not None or setup.correction.counting
    return 0.0 if corrected else setup.beam.dark_level


class Reducer:
    """Sums frames over fixed detectors. Sums of integers are exact. Safe to share among threads.

    Parameters
    ----------
    masks
        An image per detector: boolean, or a weight for each pixel.
    pedestal
        A frame with no electrons. It is left out of the centre of mass, and of nothing else.
    """

    def __init__(
        self,
        masks: Sequence[np.ndarray],
        frame_shape: tuple[int, int],
        pedestal: np.ndarray | None = None,
    ) -> None:
        self._rows, self._cols = frame_shape
        self._pedestal = None
        if pedestal is not None and pedestal.any():
            lines = pedestal.sum(axis=1, dtype=float), pedestal.sum(axis=0, dtype=float)
            moments = [line @ np.arange(len(line)) for line in lines]
            self._pedestal = np.array([lines[0].sum(), *moments])[:, None]
        self._padded_cols = -(-self._cols // LANES) * LANES
        self._weights = {i: mask.ravel() for i, mask in enumerate(masks) if mask.dtype != bool}
        flat = np.zeros((len(masks), self._rows * self._cols), bool)
        for index, mask in enumerate(masks):
            if index not in self._weights:
                flat[index] = mask.ravel()
        self._detectors = len(masks)
        # A large detector is quicker to take as the total less the rest.
        large = np.array([2 * np.count_nonzero(mask) > mask.size for mask in flat], bool)
        self._inverted = (FIRST_DETECTOR + np.flatnonzero(large)).tolist()
        self._large, self._summed = large[:, None], flat ^ large[:, None]
        self._plans: dict[int, tuple[int, np.ndarray, np.ndarray, np.ndarray]] = {}

    def frames(
        self,
        frames: np.ndarray,
        pattern_sum: np.ndarray,
        pattern_max: np.ndarray,
        *,
        ceiling: float = math.inf,
    ) -> Reduced:
        """Reduce (n, rows, columns) unsigned or float frames, and update two float64 patterns.

        If no value exceeds a low `ceiling`, most sums fit in 16 bits, which is quicker.
        """
        count = len(frames)
        shape = self._rows, self._cols
        if not frames.shape[1:] == pattern_sum.shape == pattern_max.shape == shape:
            raise ValueError(f"the frames and both patterns must be of {shape} pixels")
        if frames.dtype.char not in "BHILQfd" or not frames.dtype.isnative:
            frames = frames.astype(np.float64)
        frames = _readable(frames)
        wide = _UINT32 if frames.itemsize <= 2 and self._sums_fit_32_bits(count) else _FLOAT64
        plan = self._plan(wide.itemsize)
        vectors = self._padded_cols // LANES
        terms = max(count, vectors * (vectors + 1) // 2, np.diff(plan[1]).max(initial=0))
        accumulator = _UINT16 if wide == _UINT32 and ceiling * terms < 2**16 else wide
        bands = _band_arrays(plan[0] * self._padded_cols, accumulator, frames.dtype)
        floor = 0.0 if frames.dtype.kind == "u" else -np.inf
        sums = np.zeros((FIRST_DETECTOR + self._detectors, count))
        patterns = pattern_sum.reshape(-1), pattern_max.reshape(-1)
        reduce_frames(
            frames, *plan, *bands, np.empty(0, wide), floor, _LANE_NUMBERS, sums, *patterns
        )
        for index, weights in self._weights.items():
            sums[FIRST_DETECTOR + index] = np.einsum("np,p->n", frames.reshape(count, -1), weights)
        return self._conclude(sums, signed=floor < 0)

    def empty_sums(self, count: int, dtype: np.dtype) -> Sums | None:
        """For `decode_and_reduce` to fill; None if it cannot serve these frames or detectors."""
        if self._weights or not self._sums_fit_32_bits(count) or self._rows * self._cols < LANES:
            return None
        blank = np.broadcast_to(np.uint8(0), (self._rows, self._padded_cols))
        per_frame = np.zeros((FIRST_DETECTOR + self._detectors, count))
        return Sums(self, per_frame, aligned(blank, np.uint32), aligned(blank, dtype.type))

    @property
    def integer_plan(self) -> tuple[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The arguments of `decode_and_reduce` that describe the detectors."""
        return *self._plan(_UINT32.itemsize), _LANE_NUMBERS

    def summed(self, sums: Sums, pattern_sum: np.ndarray, pattern_max: np.ndarray) -> Reduced:
        """Give what `frames` would for the frames that left these sums."""
        pattern_sum += sums.pattern_sum[:, : self._cols]
        np.maximum(pattern_max, sums.pattern_max[:, : self._cols], out=pattern_max)
        return self._conclude(sums.per_frame.copy(), signed=False)

    def _sums_fit_32_bits(self, count: int) -> bool:
        """For so many frames of values that fit 16 bits."""
        return self._cols <= MOST_NARROW_COLUMNS and count <= MOST_NARROW_FRAMES

    def _conclude(self, sums: np.ndarray, *, signed: bool) -> Reduced:
        shape = self._rows, self._cols
        for row in self._inverted:
            np.subtract(sums[TOTAL], sums[row], out=sums[row])
        net = None if self._pedestal is None else sums[: COLUMN_MOMENT + 1] - self._pedestal
        reduced, com = _finish(sums), sums[ROW_MOMENT : COLUMN_MOMENT + 1]
        if signed:
            com[:, ~_on_detector(com, shape)] = np.nan
        if net is not None:
            _finish(net)
            # A frame that is too faint to stand out from the pedestal is not thereby lost.
            better = _on_detector(net[ROW_MOMENT:], shape) & (reduced.total != 0)
            np.copyto(com, net[ROW_MOMENT:], where=better)
        return reduced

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

    @cached_property
    def _membership(self) -> np.ndarray:
        """For each pixel, a bit for every detector."""
        flat = np.pad(self._summed ^ self._large, ((0, 1), (0, 0)))
        return np.packbits(flat, axis=0, bitorder="little").copy(order="C")

    def _plan(self, itemsize: int) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
        """The rows in a band, and the detectors' chunks, for accumulators of this size."""
        if itemsize not in self._plans:
            vectors = self._padded_cols // LANES
            fitting = BAND_SUM_BYTES // itemsize // self._padded_cols
            safe = min(MOST_BAND_ROWS, 2**17 // (vectors * (vectors + 1)))
            band_rows = max(1, min(fitting, safe, self._rows))
            self._plans[itemsize] = band_rows, *_chunks(self._summed, band_rows * self._cols)
        return self._plans[itemsize]


def _band_arrays(size: int, *dtypes: np.dtype) -> list[np.ndarray]:
    """This thread's working arrays. They start on cache lines, so that no store straddles two."""
    if getattr(_per_thread, "key", None) != (size, dtypes):
        _per_thread.arrays = [aligned(np.zeros(size, dtype), dtype.type) for dtype in dtypes]
        _per_thread.key = size, dtypes
    return _per_thread.arrays


def _finish(sums: np.ndarray) -> Reduced:
    total = sums[TOTAL]
    com = sums[ROW_MOMENT : COLUMN_MOMENT + 1]
    com /= np.where(total > 0, total, np.nan)
    return Reduced(total, com[0], com[1], sums[FIRST_DETECTOR:])


def _on_detector(com: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Only noise about zero can put a centre of mass off the detector."""
    return np.asarray((np.abs((com.T + 0.5) / shape - 0.5) <= 0.5).all(axis=1))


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
    bits = np.zeros((bands, detectors, 2 * per_band), np.uint8)
    for number, first in enumerate(range(0, pixels, band_pixels)):
        packed = np.packbits(masks[:, first : first + band_pixels], axis=-1, bitorder="little")
        bits[number, :, : packed.shape[1]] = packed
    bits = bits.view("<u2")
    band, _, chunk = used = np.nonzero(bits)
    starts = band * band_pixels + chunk * LANES
    # A vector that would pass the frame's end is moved back, and its bits with it.
    overhang = np.maximum(starts - max(pixels - LANES, 0), 0)
    ends = np.append(0, np.cumsum(np.count_nonzero(bits, axis=-1)))
    ranges = ends[np.arange(bands)[:, None] * detectors + np.arange(detectors + 1)]
    return ranges, (starts - overhang).astype(np.int32), (bits[used] << overhang).astype(np.uint16)
