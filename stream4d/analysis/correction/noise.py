"""The noise peak in the histogram of a camera's pixel values."""

from statistics import NormalDist

import numpy as np
from scipy import ndimage

_NORMAL = NormalDist()
_CUT_SIGMAS = 2.0
_PROBABILITIES = np.linspace(0.002, 0.998, 499)


def fit_noise(values: np.ndarray) -> tuple[float, float]:
    """The centre and standard deviation of the noise peak, without the electrons' tail.

    A line is fitted to the normal probability plot of the lower part of the values. That also
    holds for whole numbers, and for noise whose negative half was set to zero. The deviation is
    zero if there is no noise.
    """
    levels, repeats = np.unique(values[np.isfinite(values)], return_counts=True)
    if levels.size == 0:
        return 0.0, 0.0
    commonest = float(levels[repeats.argmax()])
    below = np.cumsum(repeats)[:-1] / repeats.sum()
    between = levels[:-1].astype(np.float64) / 2 + levels[1:] / 2
    if _is_noiseless(levels, repeats):
        return commonest, 0.0
    picked = np.unique(np.searchsorted(below, _PROBABILITIES).clip(0, below.size - 1))
    share, upper = 1.0, 0.4
    center, sigma = commonest, 0.0
    for _ in range(8):
        fractions = below[picked] / share
        usable = np.flatnonzero((fractions > 0.01) & (fractions < 1))
        usable = usable[: max(2, np.count_nonzero(fractions[usable] < upper))]
        if usable.size < 2:
            break
        scores = [_NORMAL.inv_cdf(fraction) for fraction in fractions[usable]]
        sigma, center = map(float, np.polyfit(scores, between[picked[usable]], 1))
        inside = np.interp(center + _CUT_SIGMAS * sigma, between, below)
        share, upper = min(1.0, inside / _NORMAL.cdf(_CUT_SIGMAS)), 0.9
    return center, sigma


def _is_noiseless(levels: np.ndarray, repeats: np.ndarray) -> bool:
    """Whether the lowest level is an exact zero, rather than the clipped half of the noise."""
    lowest = repeats[0] / repeats.sum()
    if levels.size < 3 or lowest > 0.85:
        return True
    if lowest < 0.4:
        return False
    # Half a normal curve has its 60th percentile at 2.2 times its 30th, and starts at zero.
    rest = np.cumsum(repeats[1:]) / repeats[1:].sum()
    least, low, high = levels[1:][np.searchsorted(rest, [0, 0.3, 0.6])] - levels[0]
    step = np.diff(levels).min()
    return bool(high > 4 * low or least > max(1.5 * step, 0.1 * low))


def is_counted(frames: np.ndarray) -> bool:
    """Whether (n, rows, columns) frames hold numbers of electrons, with no read-out noise."""
    frames = np.nan_to_num(frames)
    if frames.min() < 0 or (frames != np.rint(frames)).any():
        return False
    if frames.max() <= 1:
        return True
    lit = frames > 0
    tops = frames[lit & (frames == ndimage.maximum_filter(frames, (1, 3, 3)))]
    if lit.mean() < 0.2 and np.mean(tops == 1) >= 0.5:
        return True
    # Counts scatter by their square root. Splashes and amplified noise scatter by far more.
    pairs = [(frames[..., 1:], frames[..., :-1]), (frames[1:], frames[:-1])]
    dispersions = [np.sum((a - b) ** 2) / np.sum(a + b) for a, b in pairs if (a != b).any()]
    return bool(np.median(frames) <= 3 and min(dispersions, default=np.inf) < 1.25)
