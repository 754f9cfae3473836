"""Fluctuation electron microscopy: how much each ring varies, shot noise aside."""

from dataclasses import dataclass

import numpy as np

from stream4d.analysis.glass.rings import Rings, filled, ratio
from stream4d.kernels.rings import MEAN, MEDIAN, MEDIAN_SEEN, SCATTER, SEEN

_LARGEST_ERROR = 0.25


@dataclass(frozen=True, eq=False)
class Fluctuations:
    """Variances over squared means, ring by ring. NaN where a ring is too dark to tell.

    Attributes
    ----------
    mean, median
        Across positions, of the mean and of the median round the ring.
    azimuthal
        From pixel to pixel round the ring, averaged over the positions.
    shot
        The noise term that was taken from `mean`.
    """

    mean: np.ndarray
    median: np.ndarray
    azimuthal: np.ndarray
    shot: np.ndarray


def fem_sums(rings: Rings, frames: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Sums over frames, as (3, 4, rings). Those of several blocks of frames can be added.

    For the ring's mean and its median they are the count, the value, its square and its noise
    variance. For the scatter round the ring: the count, the scatter, the squared mean and noise.
    """
    grid, statistics = rings.grid, rings.statistics[:, frames]
    mean, median = statistics[MEAN], statistics[MEDIAN]
    shot = ratio(grid.variance(mean), statistics[SEEN])
    rows = (
        (mean, mean**2, shot),
        (median, median**2, ratio(grid.variance(median), statistics[MEDIAN_SEEN])),
        (statistics[SCATTER], mean**2 - shot, grid.noise.pixel_variance(mean)),
    )
    sums = np.empty((3, 4, grid.count))
    for out, row in zip(sums, rows, strict=True):
        seen = np.isfinite(row[0])
        out[:] = seen.sum(axis=0), *(np.sum(values, axis=0, where=seen) for values in row)
    return sums


def fluctuations(sums: np.ndarray) -> Fluctuations:
    """The curves from the `fem_sums` of all positions."""
    counts = sums[:, 0]
    first, second, noise = ratio(sums[:, 1:], counts[:, None]).transpose(1, 0, 2)
    squares = np.where(first[:2] > 0, first[:2] ** 2, np.nan)
    shot = noise[:2] * (1 - ratio(np.ones(1), counts[:2])) / squares
    dark = ~(np.abs(shot) * np.sqrt(2) < _LARGEST_ERROR * np.sqrt(counts[:2]))
    mean, median = np.where(dark, np.nan, second[:2] / squares - 1 - shot)
    # The profile's slope across a ring's own width is no speckle.
    slope = np.gradient(filled(first[0])) if sums.shape[-1] > 1 else 0.0
    azimuthal = ratio(first[2] - noise[2] - slope**2 / 12, second[2])
    return Fluctuations(mean, median, np.where(dark[0], np.nan, azimuthal), shot[0])
