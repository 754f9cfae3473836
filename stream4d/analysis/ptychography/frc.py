"""Fourier ring correlation between images from two halves of the positions.

Halves of the counts would not do: an electron lights several pixels, so they share their noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

THRESHOLD = 1 / 7
"""Of the correlation, where the whole is half signal (Rosenthal and Henderson, 2003)."""
RING_WIDTH = 2.0
"""In the smallest frequency that the scan holds. Narrower rings would not be independent."""
MOST_RINGS = 96


@dataclass(frozen=True, eq=False)
class RingCorrelation:
    """The correlation in each ring, and the rings' middles in Å⁻¹."""

    q: np.ndarray
    correlation: np.ndarray

    @property
    def resolution(self) -> float | None:
        """Å. None if the halves do not agree at all.

        The limit parts the rings above the threshold best from those below it, so that neither a
        gap nor a stray ring decides it.
        """
        votes = np.cumsum(np.clip(self.correlation - THRESHOLD, -THRESHOLD, THRESHOLD))
        return float(1 / self.q[votes.argmax()]) if votes.size and votes.max() > 0 else None


def ring_width(extent: np.ndarray, band: float) -> float:
    """Å⁻¹, for a scan that is `extent` Å along each axis."""
    return max(RING_WIDTH / float(np.sqrt(np.prod(extent))), band / MOST_RINGS)


def ring_correlation(
    first: np.ndarray, second: np.ndarray, lengths: np.ndarray, width: float
) -> RingCorrelation:
    """Of two flat spectra at frequencies of these `lengths`."""
    rings = (lengths / width).astype(int)
    cross, one, two = (
        np.bincount(rings, (a * b.conj()).real)
        for a, b in ((first, second), (first, first), (second, second))
    )
    return RingCorrelation(
        (np.arange(cross.size) + 0.5) * width, cross / np.sqrt(one * two + 1e-60)
    )


def image_correlation(halves: np.ndarray, pixel: np.ndarray, band: float) -> RingCorrelation:
    """Of two images whose pixels are `pixel` Å along each axis, up to `band` Å⁻¹."""
    rows, cols = halves.shape[1:]
    # The borders are faded, or both images would share the jump from one to the opposite one.
    fade = np.outer(*(np.minimum(4 * np.hanning(n), 1) for n in (rows, cols)))
    level = np.nanmean(halves, axis=(1, 2), keepdims=True)
    first, second = fft.rfft2(np.nan_to_num(halves - level) * fade)
    lengths = np.hypot(fft.fftfreq(rows, pixel[0])[:, None], fft.rfftfreq(cols, pixel[1]))
    inside = (lengths > 0) & (lengths < band)
    width = ring_width(pixel * (rows, cols), band)
    return ring_correlation(first[inside], second[inside], lengths[inside], width)
