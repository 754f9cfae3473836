"""The camera's noise, measured from patterns in whatever units they come."""

from dataclasses import dataclass

import numpy as np

from stream4d.analysis.probe.shapes import bin_image

_DYNAMIC_RANGE = 1e5  # Noise-free data are taken to have this many counts in the brightest pixel.
_GROUPS = 12


@dataclass(frozen=True)
class Noise:
    """A pixel's variance is gain × max(value − dark_level, 0) + read_variance."""

    gain: float = 1.0
    dark_level: float = 0.0
    read_variance: float = 0.0

    def of_mean(self, count: int) -> "Noise":
        """The noise of the mean of so many frames."""
        return Noise(self.gain / count, self.dark_level, self.read_variance / count)

    def counts(self, image: np.ndarray) -> np.ndarray:
        """The image in electrons, lifted so that it equals its own variance."""
        return (image - self.dark_level) / self.gain + self.read_variance / self.gain**2


def measure_noise(frames: np.ndarray, bad_pixels: np.ndarray) -> Noise:
    """Fit variance against level over small tiles of (n, rows, columns) frames.

    Structure can only add to a tile's variance, so each group of tiles of like brightness sets
    an upper limit on the gain, and the tightest is taken. Where the camera spreads an electron
    over several pixels, the result is the noise that a sum over a disk would show.
    """
    peak = float(frames.max()) - float(frames.min())
    if not peak > 0:
        return Noise()
    unit = frames.astype(np.float32) / np.float32(peak)
    # Clipped pixels have no noise.
    unusable = bad_pixels | (unit == unit.max())
    level, variance = _tiles(unit, unusable, 1, 8)
    if not level.size:
        whole = np.array_equal(frames, np.round(frames))
        return Noise(1.0 if whole else peak / _DYNAMIC_RANGE, min(float(frames.min()), 0.0))
    gain, dark, floor = _fit_line(level * peak, variance * peak**2, peak)
    line = Noise(gain / peak, dark / peak, floor / peak**2)
    spread = _spread(unit, unusable, line)
    gain, floor = gain * spread, floor * spread
    return Noise(max(gain, peak / _DYNAMIC_RANGE, floor**0.5 / 100), dark, floor)


def _tiles(
    frames: np.ndarray, unusable: np.ndarray, binning: int, side: int
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance per pixel of each usable tile of side × side bins."""
    if min(frames.shape[1:]) < binning * (side + 2):
        return np.empty(0), np.empty(0)
    image = bin_image(frames, binning)
    spoilt = bin_image(unusable.view(np.uint8), binning) > 0
    # Second differences along both axes cancel all but the sharpest structure.
    rough = image[:, :-2] - 2 * image[:, 1:-1] + image[:, 2:]
    rough = rough[..., :-2] - 2 * rough[..., 1:-1] + rough[..., 2:]
    spoilt = spoilt[:, :-2] | spoilt[:, 1:-1] | spoilt[:, 2:]
    clean = ~(spoilt[..., :-2] | spoilt[..., 1:-1] | spoilt[..., 2:])
    pixels = bin_image(clean.view(np.uint8), side)
    usable = pixels >= side**2 / 2
    level = bin_image(image[:, 1:-1, 1:-1] * clean, side)[usable] / pixels[usable]
    variance = bin_image(rough * rough * clean, side)[usable] / pixels[usable] / 36
    return level.astype(float) / binning**2, variance.astype(float) / binning**2


def _typical(variances: np.ndarray) -> float:
    """The mean of the variances of tiles, leaving out those raised by structure."""
    return float(variances[variances <= 3 * np.median(variances)].mean())


def _fit_line(level: np.ndarray, variance: np.ndarray, peak: float) -> tuple[float, float, float]:
    """Gain, dark level and read variance."""
    darkest = level <= np.quantile(level, 0.25)
    dark, floor = float(np.median(level[darkest])), _typical(variance[darkest])
    # Below this, a tile is only brighter than the darkest by chance.
    least = max(0.8 * floor**0.5, peak * 1e-9)
    brighter = level > dark + least
    excess = level[brighter] - dark
    slopes = variance[brighter] / excess
    group = np.log(excess / least) * _GROUPS // np.log(2 * peak / least + 2)
    limits = []
    for number in np.unique(group):
        members = group == number
        margin = 1 + 0.8 / members.sum() ** 0.5
        limit = _typical(slopes[members]) * margin - float(np.mean(floor / excess[members]))
        limits.append(max(limit, 0.15 * float(np.mean(floor / excess[members]))))
    gain = min(limits, default=np.inf)
    # If shot noise alone can explain the darkest tiles, they hold electrons and not an offset.
    shot = _typical(variance[darkest] / np.maximum(level[darkest], peak * 1e-9)) if dark > 0 else 0
    if 0.75 < shot < 1.3 and gain > 0.6:
        return 1.0, 0.0, 0.0
    if 0.6 * gain < shot < 1.6 * gain or (shot and not limits):
        return shot, 0.0, 0.0
    gain = gain if limits else floor**0.5
    if 0 < gain * dark < floor:
        return gain, 0.0, floor - gain * dark
    return gain, dark, floor


def _spread(frames: np.ndarray, unusable: np.ndarray, noise: Noise) -> float:
    """How much noisier sums of pixels are than independent pixels would make them."""

    def ratio(binning: int) -> float:
        level, variance = _tiles(frames, unusable, binning, 4)
        expected = noise.gain * np.maximum(level - noise.dark_level, 0) + noise.read_variance
        noisy = (expected > 0) & (variance > 0)
        if noisy.sum() < 16:
            return 1.0
        # The lower quartile of such a tile's variance is 0.55 of its mean.
        return max(float(np.quantile(variance[noisy] / expected[noisy], 0.25)) / 0.55, 1.0)

    by_two = ratio(2)
    return 1.0 if by_two < 1.3 else min(max(ratio(4), by_two), by_two**2, 100.0)
