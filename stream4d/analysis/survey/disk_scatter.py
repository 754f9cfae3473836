"""How far the disk filter really scatters, beside what the camera's noise predicts."""

import math

import numpy as np
from scipy import fft, ndimage

from stream4d.analysis.probe.shapes import distances
from stream4d.analysis.survey.sample import Sample

LEAST_ELECTRONS = 5.0
"""In a disk's area. With fewer, the response is too far from normal for its median to tell."""
CLEAR = 15.0
"""Predicted standard deviations that no noise reaches, even if that is three times too low."""
LEAST_PLACES = 40
"""Independent places, which give a variance to about a third."""
_MEDIAN_OF_SQUARES = 0.455
_MEDIAN_ERROR = 2.3  # Of a variance from the median of n squares, over 1/√n.


def excess_variance(sample: Sample, radius: float, peaks: np.ndarray) -> float:
    """The filter's variance between neighbouring positions over the predicted one; at least 1.

    Neighbours show nearly the same pattern, so their difference is noise with whatever correlation
    the camera gives it. A single pattern stands in for that difference itself. It is measured away
    from clear disks and the (n, 3) `peaks`, on a dim and on a bright background. The worse counts.
    """
    reach = math.ceil(1.5 * radius) + 2
    if min(sample.mean.shape) < 6 * reach:
        return 1.0
    distance = distances((2 * reach + 1,) * 2, (reach, reach))
    disk, window = np.clip(radius + 0.5 - distance, 0, 1), distance <= reach
    weights = ((disk - disk[window].mean()) * window).astype(np.float32)
    noise = sample.noise.for_disks(radius)
    frames = sample.pairs if len(sample.pairs) else sample.views[None, :1]
    frames = frames - np.float32(noise.dark_level)
    total, depth = frames.sum(axis=1), frames.shape[1]
    disks = _filtered(total, weights)
    response = _filtered(frames[:, 0] - frames[:, 1], weights) if depth == 2 else disks
    level = _filtered(total, weights**2) / np.sum(weights**2)
    variance = (noise.gain * level.clip(0) + depth * noise.read_variance) * np.sum(weights**2)

    side = 2 * reach + 1
    near = ndimage.maximum_filter(disks > CLEAR * np.sqrt(variance), (1, side, side))
    taken = sample.hidden.copy()
    if depth == 2:  # Faint disks change between positions too. In one pattern they may be false.
        taken[*np.clip(np.rint(peaks[:, :2]), 0, np.subtract(taken.shape, 1)).astype(int).T] = True
    near |= ndimage.maximum_filter(taken, side + 2)[reach:-reach, reach:-reach]
    usable = ~near & (variance > LEAST_ELECTRONS * noise.gain**2)
    squares = (response[usable] ** 2 / variance[usable])[np.argsort(level[usable])]
    places = squares.size / 2 / (math.pi * max(radius, 1.5) ** 2)
    if places < LEAST_PLACES:
        return 1.0
    worst = max(np.median(half) for half in np.array_split(squares, 2)) / _MEDIAN_OF_SQUARES
    return max(float(worst) * (1 - _MEDIAN_ERROR / math.sqrt(places)), 1.0)


def _filtered(images: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Where the weights lie wholly on the images."""
    (rows, cols), edge = images.shape[1:], len(weights) - 1
    shape = [fft.next_fast_len(size, real=True) for size in (rows, cols)]
    spectrum = fft.rfft2(images, shape) * fft.rfft2(weights, shape)
    return np.asarray(fft.irfft2(spectrum, shape)[:, edge:rows, edge:cols])
