"""Electron counting: events from frames, and counted frames from events."""

import threading
from functools import lru_cache

import numpy as np

from stream4d.analysis.correction.values import value_limits
from stream4d.kernels.correction import clean_frames
from stream4d.kernels.counting import WORD, draw_events, find_events, list_counts, place_events
from stream4d.model.batch import Points
from stream4d.model.correction import Correction
from stream4d.model.data import ELECTRON_DTYPE
from stream4d.model.errors import InputError

MOST_LISTED = 2**28
"""Electrons in one batch, at 8 bytes each."""
_LARGEST_HEIGHT = float(np.finfo(np.float32).max)
_per_thread = threading.local()


def local_maxima(
    raw: np.ndarray, correction: Correction
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The events in (n, rows, columns) frames of a working type, on the camera's grid.

    An event is a pixel, or a group of touching equal pixels, that is above the threshold and
    all its neighbours, and not above the X-ray threshold.

    Returns
    -------
    events
        (row, column, height) of each.
    counts
        Events per frame.
    excluded
        How many values of each frame were saturated, NaN or infinite.
    """
    count, rows, cols = raw.shape
    flat = raw.reshape(count, rows * cols)
    levels, references = _levels(correction, raw.dtype)
    excluded = np.zeros(count, np.int64)
    if raw.dtype.kind == "f":
        finite, _ = value_limits(raw.dtype, None)
        bad = np.flatnonzero(correction.raw_bad_pixels)
        excluded = clean_frames(flat, bad, finite, True)[0]
    # Maxima never touch, which bounds their number. Memory that stays unused is never mapped.
    events = np.empty((count * ((rows + 1) // 2) * ((cols + 1) // 2), 3), np.float32)
    counts = np.empty(count, np.int64)
    excluded += find_events(
        flat,
        cols,
        levels,
        references,
        np.inf if correction.saturation is None else float(correction.saturation),
        float(min(correction.xray_threshold or np.inf, _LARGEST_HEIGHT)),
        correction.subpixel,
        *_scratch(rows, cols),
        events,
        counts,
    )
    return events[: counts.sum()], counts, excluded


def count_electrons(raw: np.ndarray, correction: Correction) -> tuple[Points, np.ndarray]:
    """The electrons of (n, k, rows, columns) frames on the cropped and binned grid.

    Also returns how many values of each of the n × k frames were saturated, NaN or infinite.
    """
    events, counts, excluded = local_maxima(raw.reshape(-1, *raw.shape[2:]), correction)
    counts = counts.reshape(raw.shape[:2]).sum(axis=1)
    data = np.empty(len(events), ELECTRON_DTYPE)
    pairs = data.view(np.float32)
    top, bottom, left, right = correction.crop
    crop = top, bottom, left, right
    kept = place_events(events, counts, crop, correction.binning, correction.subpixel, pairs)
    return Points(data if kept == data.size else data[:kept].copy(), counts), excluded


def list_electrons(frames: np.ndarray) -> tuple[np.ndarray, Points]:
    """For frames that a camera has counted: the frames as whole numbers, and an event per count."""
    if frames.dtype.kind == "f":
        frames = np.rint(frames.clip(0, 2**31)).astype(np.uint32)
    counts = frames.sum(axis=(1, 2), dtype=np.int64)
    if counts.sum() > MOST_LISTED:
        raise InputError(
            f"{counts.max():,} electrons in a frame are too many to list: "
            "set counting.enabled=false, since the camera has counted them already"
        )
    data = np.empty(counts.sum(), ELECTRON_DTYPE)
    list_counts(frames, data.view(np.float32))
    return frames, Points(data, counts)


def counted_frames(electrons: Points, frame_shape: tuple[int, int]) -> np.ndarray:
    """(n, rows, columns) frames that hold the number of electrons in each pixel."""
    narrow = electrons.counts.max(initial=0) <= np.iinfo(np.uint16).max
    frames = np.zeros((electrons.counts.size, *frame_shape), np.uint16 if narrow else np.uint32)
    draw_events(electrons.data.view(np.float32), electrons.counts, frames)
    return frames


@lru_cache(maxsize=4)
def _levels(correction: Correction, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's threshold as a raw value, and rows of (dark, gain): one, or one per pixel."""
    bad = correction.raw_bad_pixels.ravel()
    dark = np.zeros(1) if correction.dark is None else correction.dark.ravel()
    gain = np.ones(1) if correction.gain is None else correction.gain.ravel()
    levels = dark + np.float64(correction.threshold) / np.where(gain > 0, gain, 1)
    (lowest, highest), _ = value_limits(dtype, None)
    levels = np.where(bad | (gain <= 0), highest, levels).clip(lowest, highest)
    references = np.stack(np.broadcast_arrays(dark, gain), axis=1)
    return levels.astype(dtype), references.astype(np.float32)


def _scratch(rows: int, cols: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """This thread's working arrays for `find_events`, kept because clearing them is costly."""
    if getattr(_per_thread, "shape", None) != (rows, cols):
        _per_thread.arrays = (
            np.empty(rows * cols + 1, np.uint32),
            np.empty((rows * cols // WORD + 1, 2), np.int64),
            np.empty(rows * cols, np.int32),
            np.zeros((rows + 2) * (cols + 2), np.float32),
        )
        _per_thread.shape = rows, cols
    return _per_thread.arrays
