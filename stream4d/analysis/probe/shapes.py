"""Disk profiles, and moving small images by fractions of a pixel."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage, special

SHARPEST_EDGE = 0.3
"""Pixels: the blur that a pixel's own width gives to a perfectly sharp edge."""
DEFAULT_EDGE = 0.6
_LOBES = 4


def distances(shape: tuple[int, ...], centre: tuple[float, float]) -> np.ndarray:
    """Of each pixel from `centre`."""
    rows, cols = np.arange(shape[0]) - centre[0], np.arange(shape[1]) - centre[1]
    return np.sqrt(rows[:, None] ** 2 + cols**2)


def blurred_step(distance: np.ndarray, reach: float, edge_width: float) -> np.ndarray:
    """A top hat out to `reach`, blurred, 1 in the middle. With no reach it is a Gaussian."""
    reach = max(reach, 1e-3 * edge_width)
    inner, outer = (reach - distance) / edge_width, (-reach - distance) / edge_width
    return (special.ndtr(inner) - special.ndtr(outer)) / math.erf(reach / edge_width / 2**0.5)


def half_height_radius(reach: float, edge_width: float) -> float:
    """Where `blurred_step` has fallen to a half."""
    distance = np.linspace(reach + 1.5 * edge_width, reach, 64)
    return float(np.interp(0.5, blurred_step(distance, reach, edge_width), distance))


def disk_profile(distance: np.ndarray, radius: float, edge_width: float) -> np.ndarray:
    """A disk or spot of unit height that falls to a half at `radius`. Lengths in pixels."""
    edge_width = min(edge_width, radius / math.sqrt(2 * math.log(2)))
    reach = radius
    if radius < 4 * edge_width:
        trials = np.linspace(0.02, 1.0, 25) * radius
        heights = [float(blurred_step(np.array(radius), trial, edge_width)) for trial in trials]
        reach = float(np.interp(0.5, heights, trials))
    return blurred_step(distance, reach, edge_width)


def synthetic_probe(radius: float, *, edge_width: float = DEFAULT_EDGE) -> np.ndarray:
    """A plain disk as a template: float32, unit sum, centred on the middle of an odd square.

    Parameters
    ----------
    radius
        Pixels, at half height.
    edge_width
        Pixels: the standard deviation of the edge's blur.
    """
    half = math.ceil(radius + 4 * edge_width) + 1
    disk = disk_profile(distances((2 * half + 1,) * 2, (half, half)), radius, edge_width)
    return (disk / disk.sum()).astype(np.float32)


def _lanczos(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each position, the pixels that it is interpolated from, and their weights."""
    taps = np.floor(positions)[:, None] + np.arange(1 - _LOBES, _LOBES + 1)
    offsets = positions[:, None] - taps
    weights = np.sinc(offsets) * np.sinc(offsets / _LOBES)
    return taps.astype(int), weights / weights.sum(axis=1, keepdims=True)


def interpolation_matrix(positions: np.ndarray, size: int, *, extend: bool = False) -> np.ndarray:
    """Lanczos weights that sample an axis of `size` pixels at `positions`.

    Beyond its ends the axis holds zeros, or with `extend` its end values.
    """
    taps, weights = _lanczos(positions)
    if not extend:
        weights *= (taps >= 0) & (taps < size)
    entries = np.arange(len(positions))[:, None] * size + np.clip(taps, 0, size - 1)
    return np.bincount(entries.ravel(), weights.ravel(), len(positions) * size).reshape(-1, size)


def centred_crop(image: np.ndarray, centre: tuple[float, float], half: int) -> np.ndarray:
    """The square of side 2 × half + 1 whose middle pixel lies at `centre` of the image."""
    taps, weights = _lanczos(np.array(centre, float))
    steps = np.arange(-half, half + 2 * _LOBES)
    part = image.take(taps[0, 0] + steps, 0, mode="clip").take(taps[1, 0] + steps, 1, mode="clip")
    # Every pixel of the square has the same weights, so each matrix is one band.
    side, length = 2 * half + 1, len(steps)
    bands = np.zeros((2, side, length + 1))
    bands[:, :, : 2 * _LOBES] = weights[:, None]
    rows, cols = bands.reshape(2, -1)[:, : side * length].reshape(2, side, length)
    return np.asarray(rows @ part @ cols.T)


def nearest_good(bad: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flat indices of the bad pixels, and of the good pixel nearest to each."""
    holes = np.flatnonzero(bad)
    if holes.size in (0, bad.size):
        return holes, holes
    rows, cols = ndimage.distance_transform_edt(bad, return_distances=False, return_indices=True)
    return holes, rows.ravel()[holes] * bad.shape[1] + cols.ravel()[holes]


def bin_image(image: np.ndarray, binning: int) -> np.ndarray:
    """Sums over squares of the last two axes. What is left over at the far edges is dropped."""
    rows, cols = (size // binning * binning for size in image.shape[-2:])
    strips = sum(image[..., start:rows:binning, :cols] for start in range(binning))
    return np.asarray(sum(np.asarray(strips)[..., start::binning] for start in range(binning)))


def bin_unmasked(
    frames: Sequence[np.ndarray] | np.ndarray, mask: np.ndarray, binning: int
) -> tuple[np.ndarray, np.ndarray]:
    """Binned float32 frames with the masked pixels made up for, and the bins that have too few."""
    rows, cols = (size // binning for size in mask.shape)
    masked, share = np.flatnonzero(mask), np.ones((rows, cols), np.float32)
    if masked.size:
        share = bin_image((~mask).astype(np.float32), binning) / binning**2
    empty = share < 0.5
    scale = np.where(empty, 0, 1 / np.maximum(share, 0.5))
    out = np.empty((len(frames), rows, cols), np.float32)
    for frame, binned in zip(frames, out, strict=True):
        if masked.size:
            frame = frame.copy()
            frame.flat[masked] = 0
        strips = frame[: rows * binning].reshape(rows, binning, -1).sum(axis=1, dtype=np.float32)
        binned[:] = sum(strips[:, n : cols * binning : binning] for n in range(binning)) * scale
    return out, empty
