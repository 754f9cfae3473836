"""Measures shot noise closely enough for it to be subtracted from a variance."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage

from stream4d.analysis.probe.shapes import bin_image

_LAGS = np.arange(-8, 9)
_LEVELS = 24


@dataclass(frozen=True)
class ShotNoise:
    """A large sum of pixels has the variance gain × sum + read_variance × pixels.

    Attributes
    ----------
    gain
        Counts per electron, times the excess noise of a camera whose electrons differ in size.
    read_variance
        Of a pixel that reads zero. It is negative where an offset was left in the frames.
    spread
        Pixels: the standard deviation of the patch over which the camera spreads an electron.
    """

    gain: float = 1.0
    read_variance: float = 0.0
    spread: float = 0.0

    def pixel_variance(self, level: np.ndarray) -> np.ndarray:
        """The variance of single pixels whose mean is `level`."""
        return self.gain * _covariances(self.spread).max() ** 2 * level + self.read_variance

    def ring_gain(self, width: float) -> float:
        """The gain seen by the sum over a ring `width` pixels wide, which cuts electrons apart."""
        angles = np.linspace(0, np.pi / 2, 16)[:, None, None]
        across = np.abs(_LAGS[:, None] * np.cos(angles) + _LAGS * np.sin(angles))
        together = np.maximum(1 - across / width, 0).mean(axis=0)
        covariances = _covariances(self.spread)
        return float(self.gain * covariances @ together @ covariances)


def measure_shot_noise(frames: np.ndarray, *, mask: np.ndarray | None = None) -> ShotNoise:
    """Fit variance against level in (n, rows, columns) frames of a diffuse pattern.

    The noise is read from differences between neighbouring pixels, which a specimen cannot cause
    because the probe blurs its pattern. Blocks of 2×2 pixels show how far electrons spread.

    Parameters
    ----------
    mask
        True on pixels to leave out, for all frames or for each. It should cover the direct beam
        and any Bragg disks.
    """
    mask = np.broadcast_to(False if mask is None else mask, frames.shape)
    scale = float(np.abs(frames).mean()) or 1.0
    unit = frames.astype(np.float32) / np.float32(scale)
    (fine, fine_error, floor), (coarse, coarse_error, _) = (
        _transfer(unit, mask, b) for b in (1, 2)
    )
    spread = 0.0
    if fine > 0 and coarse > 1.05 * fine + 4 * np.hypot(fine_error, coarse_error):
        spreads = np.linspace(0, 1.5, 61)
        ratios = [_share(s, 2) / _share(s, 1) for s in spreads]
        spread = float(np.interp(coarse / fine, ratios, spreads))
    gain = scale * (coarse / _share(spread, 2) if spread else fine)
    counted = abs(gain - 1) < 0.03 + 3 * fine_error * scale and not spread
    return ShotNoise(1.0 if counted else max(gain, 0.0), floor * scale**2, spread)


def _covariances(spread: float) -> np.ndarray:
    """Along one axis, between pixels `_LAGS` apart, for a Gaussian patch. They sum to 1."""
    if not spread:
        return (_LAGS == 0) * 1.0
    offsets = np.linspace(-1, 1, 101)
    blur = np.exp(-(((_LAGS[:, None] - offsets) / (2 * spread)) ** 2)) @ (1 - np.abs(offsets))
    return blur / blur.sum()


def _share(spread: float, block: int) -> float:
    """The fraction of the gain that differences between blocks of pixels show."""
    signs = np.repeat([1.0, -1.0], block)
    pairs = np.pad(np.correlate(signs, signs, "full"), _LAGS[-1] - 2 * block + 1)
    return float(pairs @ _covariances(spread) / (2 * block)) ** 2


def _transfer(frames: np.ndarray, mask: np.ndarray, block: int) -> tuple[float, float, float]:
    """Slope, its error, and intercept of variance against level, seen through blocks of pixels."""
    if min(mask.shape[1:]) < 4 * block:
        return 0.0, 0.0, 0.0
    rows, cols = (side // (2 * block) * 2 for side in mask.shape[1:])
    blocks = bin_image(frames, block)[:, :rows, :cols]
    rough = (
        blocks[:, ::2, ::2] - blocks[:, 1::2, ::2] - blocks[:, ::2, 1::2] + blocks[:, 1::2, 1::2]
    )
    seen = bin_image(mask.astype(np.uint8), 2 * block) == 0
    counts = seen.sum(axis=0)
    good = counts >= min(max(len(frames) // 4, 2), len(frames))
    counts = np.maximum(counts, 1)
    if len(frames) > 1:
        # What all frames share is the pattern or the camera, not noise.
        rough -= (rough * seen).sum(axis=0) / counts
    squares = (rough**2 * seen).sum(axis=0) / np.maximum(counts - 1, 1)
    levels = (bin_image(blocks, 2) * seen).sum(axis=0) / counts / (2 * block) ** 2
    # Grouping by the neighbourhood's level keeps a block's own noise out of the choice of group.
    order = np.argsort(ndimage.uniform_filter(levels, 3)[good])
    if len(order) < 2 * _LEVELS:
        return 0.0, 0.0, 0.0
    levels, variances = levels[good][order], squares[good][order] / (2 * block) ** 2
    edges = (len(order) * (1 - np.linspace(1, 0, _LEVELS + 1) ** 1.5)).astype(int)
    groups = [
        _group(levels[first:last], variances[first:last], max(counts[good].mean() - 1, 1))
        for first, last in pairwise(edges)
        if last - first > 1
    ]
    return _fit_line(*np.array(groups).T)


def _group(levels: np.ndarray, variances: np.ndarray, freedom: float) -> tuple[float, float, float]:
    """Mean level and variance, and the latter's error, without the edges of Bragg disks."""
    typical = np.median(variances[variances > 0]) if variances.any() else 0.0
    keep = variances <= typical * (5 + 30 / freedom)
    mean = variances[keep].mean()
    error = max(variances[keep].std(), mean * np.sqrt(2 / freedom)) / np.sqrt(keep.sum())
    return levels[keep].mean(), mean, np.hypot(error, 0.005 * mean)


def _fit_line(
    level: np.ndarray, variance: np.ndarray, error: np.ndarray
) -> tuple[float, float, float]:
    """The simplest model that fits: shot noise, then read noise, then structure as level²."""
    error = np.maximum(error, 1e-3 * error.max())
    if not error.any():
        return 0.0, 0.0, 0.0
    fits = []
    for powers in ([1], [1, 0], [1, 2], [1, 0, 2]):
        design = level[:, None] ** np.array(powers) / error[:, None]
        inverse = np.linalg.pinv(design)
        terms = dict(zip(powers, inverse @ (variance / error), strict=True))
        misfit = np.sum((design @ list(terms.values()) - variance / error) ** 2)
        if terms.get(2, 0) >= 0:
            slope_error = np.linalg.norm(inverse[0])
            fits.append((misfit + 12 * len(powers), terms[1], slope_error, terms.get(0, 0.0)))
    _, slope, slope_error, intercept = min(fits)
    return float(slope), float(slope_error), float(intercept)
