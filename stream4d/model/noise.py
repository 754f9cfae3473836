"""The camera's noise: shot noise, spread by the camera's blur, and read noise on an offset."""

import math
from dataclasses import dataclass, replace

import numpy as np

TAIL_WIDTH = 3.0
"""Pixels, or widths of the core if that is wider. Longer tails only seem to lower the gain."""


def spread(width: float, reach: int) -> np.ndarray:
    """A Gaussian of unit sum on the pixels from −reach to reach. No width leaves one pixel."""
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / max(width, 1e-3)) ** 2)
    return np.asarray(weights / weights.sum())


@dataclass(frozen=True)
class Noise:
    """A large sum has the variance gain × (value − dark_level) + read_variance for each pixel.

    Attributes
    ----------
    gain
        Counts per electron, times the excess noise of a camera whose electrons differ in size.
    dark_level
        The offset: what a pixel reads with no electrons.
    read_variance
        Independent from pixel to pixel.
    blur, blur_tail
        The patch over which the camera spreads an electron: the standard deviation in pixels of
        its Gaussian core, and the share that falls into a tail `TAIL_WIDTH` wide.
    """

    gain: float = 1.0
    dark_level: float = 0.0
    read_variance: float = 0.0
    blur: float = 0.0
    blur_tail: float = 0.0

    def of_mean(self, count: float) -> "Noise":
        """The noise of the mean of so many frames."""
        return replace(self, gain=self.gain / count, read_variance=self.read_variance / count)

    def binned(self, binning: int) -> "Noise":
        """The noise of sums over squares of this side."""
        area = binning**2
        tail = self.blur_tail if binning < TAIL_WIDTH else 0.0
        return Noise(
            self.gain, self.dark_level * area, self.read_variance * area, self.blur / binning, tail
        )

    def counts(self, image: np.ndarray) -> np.ndarray:
        """The image in electrons, lifted so that large sums equal their own variance."""
        return (image - self.dark_level) / self.gain + self.read_variance / self.gain**2

    def covariance(self) -> np.ndarray:
        """Of the shot noise of two pixels, by their offset from the middle. Its sum is 1."""
        widths = self.blur, TAIL_WIDTH * max(self.blur, 1.0)
        reach = math.ceil(3 * widths[self.blur_tail > 0])
        parts = [(1 - self.blur_tail, spread(widths[0], reach))]
        parts += [(self.blur_tail, spread(widths[1], reach))]
        lines = [(a * b, np.convolve(one, two)) for a, one in parts for b, two in parts]
        return np.sum([share * np.outer(line, line) for share, line in lines], axis=0)

    def share(self, weights: np.ndarray) -> float:
        """The share of the gain that shows in a sum of pixels with these 2-D weights.

        The sum's variance is Σ weights² × (share × gain × (level − dark_level) + read_variance).
        """
        if not self.blur and not self.blur_tail:
            return 1.0
        covariance = self.covariance()
        shape = [size + len(covariance) for size in weights.shape]
        power = np.abs(np.fft.fft2(weights, shape)) ** 2
        return float((power * np.abs(np.fft.fft2(covariance, shape))).sum() / power.sum())

    def for_disks(self, radius: float) -> "Noise":
        """The unblurred noise that would scatter a disk less the ring round it just as much."""
        # Wider disks are sampled coarsely, at a blur to match.
        scale = max(radius / 8, 1.0)
        radius, reach = radius / scale, math.ceil(1.5 * radius / scale) + 3
        distance = np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1])
        disk = np.clip((radius - distance) / (1 + 2 * self.blur / scale) + 0.5, 0, 1)
        window = distance <= reach
        weights = (disk - disk[window].mean()) * window
        share = replace(self, blur=self.blur / scale).share(weights)
        return Noise(self.gain * share, self.dark_level, self.read_variance)
