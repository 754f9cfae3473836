"""Round features of any size, as starting points for the outline of the probe."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft

from stream4d.analysis.probe.shapes import bin_image, distances

_FINEST_RADII = (1.4, 2.1)
_OCTAVE_RADII = (3.0, 3.8, 4.8)
_REACH = 7
_SECTORS = 8
_LEAST_SIGNIFICANCE = 6.5


@dataclass(frozen=True)
class Blob:
    """A place that is brighter than all round it. Lengths are in pixels, good to `binning`."""

    centre: tuple[float, float]
    radius: float
    binning: int
    significance: float
    score: float


def find_blobs(counts: np.ndarray) -> list[Blob]:
    """The significant blobs of an image in electrons, the most prominent first."""
    blobs: list[Blob] = []
    radii: tuple[float, ...] = (*_FINEST_RADII, *_OCTAVE_RADII)
    binning = 1
    while min(counts.shape) >= 5:
        blobs += _blobs_at(np.sqrt(counts + np.float32(0.375)), binning, radii)
        counts = bin_image(np.pad(counts, [(0, size % 2) for size in counts.shape], "edge"), 2)
        binning, radii = 2 * binning, _OCTAVE_RADII
    return sorted(blobs, key=lambda blob: -blob.score)


@cache
def _edge_weights(radius: float) -> tuple[np.ndarray, np.ndarray]:
    """By sector, a disk with a heavy rim and the thin ring round it.

    Neighbouring disks and diffuse humps hardly count in the difference between the two.
    """
    x, y = np.mgrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1]
    distance = distances(x.shape, (_REACH, _REACH))
    core, disk, wider = (np.clip(radius + step - distance, 0, 1) for step in (-0.8, 0.5, 1.8))
    turn = np.arctan2(y, x) * _SECTORS / (2 * np.pi) - np.arange(_SECTORS)[:, None, None]
    sectors = np.clip(1 - np.abs((turn + _SECTORS / 2) % _SECTORS - _SECTORS / 2), 0, 1)
    sectors[:, _REACH, _REACH] = 1 / _SECTORS
    return sectors * (disk - 0.7 * core), sectors * (wider - disk)


def _blobs_at(amplitude: np.ndarray, binning: int, radii: tuple[float, ...]) -> Iterator[Blob]:
    padded = np.pad(amplitude, _REACH, mode="edge")
    seen = np.pad(np.ones(amplitude.shape, bool), _REACH)
    shape = [fft.next_fast_len(size, real=True) for size in padded.shape]
    spectrum = fft.rfft2(padded - padded.mean(), shape)
    for radius in radii:
        inside, ring = (weights.sum(axis=0) for weights in _edge_weights(radius))
        kernel = (inside / inside.sum() - ring / ring.sum()).astype(np.float32)
        contrast = fft.irfft2(spectrum * fft.rfft2(kernel, shape), shape)
        contrast = contrast[2 * _REACH : padded.shape[0], 2 * _REACH : padded.shape[1]].copy()
        for _ in range(2):
            row, col = np.unravel_index(contrast.argmax(), contrast.shape)
            if contrast[row, col] < 0.25 * _LEAST_SIGNIFICANCE * np.linalg.norm(kernel):
                break
            contrast[max(row - 3, 0) : row + 4, max(col - 3, 0) : col + 4] = -np.inf
            box = slice(row, row + 2 * _REACH + 1), slice(col, col + 2 * _REACH + 1)
            significance, all_round = _judge(padded[box], seen[box], radius)
            if significance > _LEAST_SIGNIFICANCE and all_round > 0:
                centre = (float(row + 0.5) * binning - 0.5, float(col + 0.5) * binning - 0.5)
                # Favouring size picks a whole disk over its brightest part.
                score = all_round / binning * (radius * binning) ** 0.2
                yield Blob(centre, radius * binning, binning, significance, score)


def _judge(patch: np.ndarray, seen: np.ndarray, radius: float) -> tuple[float, float]:
    """The significance of the edge about the patch's middle, and its height on most sides."""
    inside, ring = (weights * seen for weights in _edge_weights(radius))
    totals = ring.sum(axis=(1, 2))
    usable = totals > 0.3 * _edge_weights(radius)[1].sum() / _SECTORS
    if usable.sum() < _SECTORS / 2:
        return 0.0, 0.0
    kernels = inside[usable] / inside[usable].sum(axis=(1, 2), keepdims=True)
    kernels -= ring[usable] / totals[usable, None, None]
    steps = np.sort((kernels * patch).sum(axis=(1, 2)))
    # The root of a count has a standard deviation of a half.
    error = 0.5 * float(np.linalg.norm(kernels.mean(axis=0)))
    return float(steps.mean()) / error, float(steps[1 : len(steps) // 2].mean()) - 1.5 * error
