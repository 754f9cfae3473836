"""Applies a correction to batches of raw frames."""

import math
from functools import lru_cache, partial

import numpy as np

from stream4d.analysis.correction.events import count_electrons, counted_frames, list_electrons
from stream4d.analysis.correction.values import value_limits, working_frames
from stream4d.kernels.correction import apply_references, clean_frames, sum_bins
from stream4d.model.batch import Batch
from stream4d.model.correction import Correction


def prepare(raw: np.ndarray, positions: np.ndarray, correction: Correction) -> Batch:
    """Correct, count, sum, crop and bin raw frames.

    Parameters
    ----------
    raw
        (n, k, rows, columns) of any integer or float type: k frames for each of n positions.
        It may be overwritten, and where nothing needs more room it becomes the batch's frames.
    """
    _check_shape(raw, correction)
    raw = working_frames(raw)
    electrons, ceiling = None, math.inf
    if correction.counting and not correction.already_counted:
        electrons, excluded = count_electrons(raw, correction)
        make_frames = partial(counted_frames, electrons, correction.frame_shape)
    else:
        corrected, excluded, ceiling = _correct(raw, correction)
        ceiling *= raw.shape[1] * correction.binning**2
        frames = bin_frames(corrected, correction)
        if frames.dtype == np.uint64:
            frames = frames.astype(np.float64)
        if correction.counting:
            frames, electrons = list_electrons(frames)
        make_frames = partial(np.asarray, frames)
    total = int(excluded.sum())
    per_frame = excluded.reshape(raw.shape[:2]).sum(axis=1) if total else None
    return Batch(positions, make_frames, electrons, total, per_frame, ceiling)


def binned_dtype(dtype: np.dtype, terms: int) -> np.dtype:
    """The narrowest type of the same kind in which a sum of so many values cannot overflow."""
    dtype = np.dtype(dtype)
    if terms == 1:
        return dtype
    if dtype.kind == "f":
        return np.promote_types(dtype, np.float32)
    bits = 8 * dtype.itemsize + (int(terms) - 1).bit_length()
    return np.dtype(f"{dtype.kind}{next((size for size in (2, 4) if bits <= 8 * size), 8)}")


def bin_frames(raw: np.ndarray, correction: Correction) -> np.ndarray:
    """Sum (n, k, rows, columns) frames over k, crop and bin them, and change nothing else.

    The type is `binned_dtype`. With nothing to do, the result is a view of `raw`.
    """
    _check_shape(raw, correction)
    top, bottom, left, right = correction.crop
    terms = raw.shape[1] * correction.binning**2
    if terms == 1:
        return np.ascontiguousarray(raw[:, 0, top:bottom, left:right])
    out = np.empty((len(raw), *correction.frame_shape), binned_dtype(raw.dtype, terms))
    if raw.dtype == np.float16:
        raw = raw.astype(np.float32)
    sum_bins(np.ascontiguousarray(raw), top, left, correction.binning, out)
    return out


def _check_shape(raw: np.ndarray, correction: Correction) -> None:
    if raw.shape[2:] != correction.raw_bad_pixels.shape:
        expected = correction.raw_bad_pixels.shape
        raise ValueError(f"expected (n, k) frames of {expected}, not an array of {raw.shape}")


def _correct(raw: np.ndarray, correction: Correction) -> tuple[np.ndarray, np.ndarray, float]:
    """Frames on the camera's grid, how many values of each were not counts, and their ceiling."""
    flat = raw.reshape(-1, correction.raw_bad_pixels.size)
    limits, check = value_limits(raw.dtype, correction.saturation)
    if correction.dark is None and correction.gain is None:
        bad = bad_indices(correction)
        if not check and not bad.size:
            return raw, np.zeros(len(flat), np.int64), math.inf
        excluded, ceiling = clean_frames(flat, bad, limits, check)
        return raw, excluded, ceiling
    out = np.empty(flat.shape, np.float64 if raw.dtype == np.float64 else np.float32)
    excluded = apply_references(flat, *_flat_references(correction), limits, out)
    return out.reshape(raw.shape), excluded, math.inf


@lru_cache(maxsize=4)
def bad_indices(correction: Correction) -> np.ndarray:
    return np.flatnonzero(correction.raw_bad_pixels)


@lru_cache(maxsize=4)
def _flat_references(correction: Correction) -> tuple[np.ndarray, np.ndarray]:
    """Dark and gain for every pixel, both zero on bad ones."""
    bad = correction.raw_bad_pixels
    dark = np.where(bad, 0, 0 if correction.dark is None else correction.dark)
    gain = np.where(bad, 0, 1 if correction.gain is None else correction.gain)
    return dark.astype(np.float32).ravel(), gain.astype(np.float32).ravel()
