"""The types that kernels work in, and the values of each that are counts."""

import math
from functools import lru_cache

import numpy as np


def working_frames(raw: np.ndarray) -> np.ndarray:
    """The same values, writable and C-ordered, as uint8, uint16, uint32, float32 or float64."""
    kind, size = raw.dtype.kind, raw.itemsize
    if not (raw.flags.carray and raw.dtype.isnative):
        raw = np.array(raw, raw.dtype.newbyteorder("="), order="C")
    if (kind == "u" and size <= 4) or (kind == "f" and size in (4, 8)):
        return raw
    if kind in "bi" and size <= 4 and raw.min(initial=0) >= 0:
        return raw.view(f"u{size}")
    return raw.astype(np.float32 if size <= 2 else np.float64)


@lru_cache(maxsize=32)
def value_limits(dtype: np.dtype, saturation: float | None) -> tuple[np.ndarray, bool]:
    """The least and greatest usable value in a working type, and whether it can hold others."""
    if dtype.kind == "f":
        largest = float(np.finfo(dtype).max)
        high = largest if saturation is None else min(saturation, largest)
        return np.array([-largest, high], dtype), True
    largest = np.iinfo(dtype).max
    high = largest if saturation is None else math.floor(min(max(saturation, 0), largest))
    return np.array([0, high], dtype), high < largest


def corrected_sample(
    raw: np.ndarray, dark: np.ndarray | None, gain: np.ndarray | None, saturation: float | None
) -> np.ndarray:
    """(raw − dark) × gain as new float32 frames, NaN where the raw value is not a count."""
    with np.errstate(over="ignore", invalid="ignore"):
        values = raw.astype(np.float32)
        if dark is not None:
            values -= dark
        if gain is not None:
            values *= gain
    values[np.isinf(values)] = np.nan
    if saturation is not None:
        values[raw > saturation] = np.nan
    return values


def thinned(sample: np.ndarray, pixels: int, *, at_least: int = 1) -> np.ndarray:
    """Evenly spaced frames of a sample that hold no more than about so many pixels in all."""
    wanted = max(at_least, pixels // max(1, math.prod(sample.shape[1:])))
    return sample[:: max(1, len(sample) // wanted)][: 2 * wanted]
