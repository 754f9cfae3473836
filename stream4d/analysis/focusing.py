"""What a microscopist watches while focusing: an image's sharpness, and its drift."""

import numpy as np
from scipy import fft, ndimage

_LEAST_SIDE = 8
_REACH = 0.25
"""The largest shift looked for, as a share of the image. Past it, chance matches grow likely."""
_SIGMAS = 6.0
"""How far above chance a match must be: among thousands of shifts, noise alone reaches four."""
_LEAST_MATCH = 0.85
"""Of the correlation that the same view would give, noise allowed for. Another view gives less."""
_RIVAL = 0.9
"""Peaks this near the highest are as good, as on a lattice. The smallest shift is then taken."""


def sharpness(image: np.ndarray) -> float:
    """The RMS difference between neighbouring positions, over the image's mean.

    This is the squared-gradient focus function (Groen, Young & Ligthart, Cytometry 6, 81, 1985).
    Shot noise adds a floor that does not depend on focus. NaN positions are left out.
    """
    steps = np.concatenate([np.diff(image, axis=axis).ravel() for axis in (0, 1)])
    steps = steps[np.isfinite(steps)]
    if not len(steps) or not (mean := np.nanmean(image)) > 0:
        return np.nan
    return float(np.sqrt(np.mean(steps**2)) / mean)


def drift(before: np.ndarray, after: np.ndarray) -> tuple[float, float]:
    """How far the features moved, in pixels along each axis. NaN if the images do not match.

    Normalised cross-correlation over the overlap alone (Padfield, IEEE Trans. Image Process. 21,
    2706, 2012), so that neither the edges nor NaN positions pull the shift towards zero.
    """
    unknown = np.nan, np.nan
    if min(before.shape) < _LEAST_SIDE or not all(_varies(image) for image in (before, after)):
        return unknown
    reach = np.maximum(2, (_REACH * np.array(before.shape)).astype(int))
    match, overlap = _correlation(before, after, reach)
    best = np.unravel_index(np.argmax(match), match.shape)
    expected = np.sqrt(_signal_share(before) * _signal_share(after))
    if match[best] < max(_LEAST_MATCH * expected, np.tanh(_SIGMAS / np.sqrt(overlap[best] + 1))):
        return unknown
    peaks = (match >= ndimage.maximum_filter(match, 3) - 1e-9) & (match >= _RIVAL * match[best])
    places = np.argwhere(peaks)
    row, col = places[np.argmin(((places - reach) ** 2).sum(axis=1))]
    if not (0 < row < 2 * reach[0] and 0 < col < 2 * reach[1]):
        return unknown  # the true peak may lie further out
    offset = _summit(match[row - 1 : row + 2, col - 1 : col + 2])
    return float(row - reach[0] + offset[0]), float(col - reach[1] + offset[1])


def _varies(image: np.ndarray) -> bool:
    values = image[np.isfinite(image)]
    return len(values) > 0 and bool(values.max() > values.min())


def _signal_share(image: np.ndarray) -> float:
    """Roughly the share of the variance that is not noise: neighbours share none of the noise."""
    steps = np.diff(image, axis=1)
    steps = steps[np.isfinite(steps)]
    return max(0.0, float(1 - np.mean(steps**2) / 2 / np.nanvar(image))) if len(steps) else 0.0


def _correlation(
    before: np.ndarray, after: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pearson's coefficient for each shift from −reach to reach, and the pixels that overlap."""
    size = [fft.next_fast_len(int(n), real=True) for n in before.shape + reach]
    shifts = np.ix_(*(np.arange(-r, r + 1) for r in reach))

    def spectra(image: np.ndarray) -> list[np.ndarray]:
        values = np.nan_to_num((image - np.nanmean(image)) / np.nanstd(image))
        return [fft.rfft2(part, size) for part in (1.0 * np.isfinite(image), values, values**2)]

    first, second = spectra(before), spectra(after)

    def total(i: int, j: int) -> np.ndarray:
        return fft.irfft2(first[i].conj() * second[j], size)[shifts]

    overlap, a, b = np.maximum(total(0, 0), 1), total(1, 0), total(0, 1)
    spread = (total(2, 0) - a**2 / overlap) * (total(0, 2) - b**2 / overlap)
    return (total(1, 1) - a * b / overlap) / np.sqrt(np.maximum(spread, 1e-6)), overlap


def _summit(values: np.ndarray) -> np.ndarray:
    """The top of the paraboloid through 3×3 values, from their middle. Along a ridge it is 0."""
    slope = np.array([values[2, 1] - values[0, 1], values[1, 2] - values[1, 0]]) / 2
    mixed = (values[2, 2] + values[0, 0] - values[2, 0] - values[0, 2]) / 4
    curvature = np.array([[np.diff(values[:, 1], 2)[0], mixed], [mixed, np.diff(values[1], 2)[0]]])
    return np.clip(-np.linalg.pinv(curvature, 0.02) @ slope, -1, 1)
