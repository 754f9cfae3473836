"""Whether a scan's rows lie as they were scanned, judged by how well each continues the last.

The measure is the variogram: the mean squared difference between positions some way apart.
"""

from collections.abc import Sequence

import numpy as np
import scipy.fft

_MIN_POSITIONS = 48
_MIN_WIDTH = 4
_BETTER = 1.5
"""How much better another arrangement must fit. A shear of one column a row gives 2 at most."""
_SIGMAS = 8.0
"""Likewise, in units of 1/√positions, the scatter of a variogram of noise."""
_SEAM = 2.5
"""A jump this much larger than the usual one, in the mean square, is the end of a row."""
_SEAM_SHARE = 0.7
"""A row's end holds most of the jumps that recur with its width. A stripe's edges share them."""


def rows_alternate(maps: Sequence[np.ndarray]) -> bool:
    """Whether neighbouring rows match better with one reversed. NaN marks a missing position."""
    ratios = []
    for image in _varied(maps):
        if len(image) > 2 and image.shape[1] >= _MIN_WIDTH:
            direct = _mean_square(image[1:] - image[:-1])
            mirrored = _mean_square(image[1:] - image[:-1, ::-1])
            along, skipping = _mean_square(np.diff(image)), _mean_square(image[2:] - image[:-2])
            ratio = direct / (mirrored + 1e-9 * direct + 1e-300)
            # Rows that match no better than that are those of a coarsely sampled lattice.
            if ratio < 1 or direct > _margin(image) * max(along, skipping / 2):
                ratios.append((ratio, _margin(image)))
    agree = all(ratio > 1 / margin for ratio, margin in ratios)
    return agree and any(ratio > margin for ratio, margin in ratios)


def better_width(maps: Sequence[np.ndarray], flyback: int = 0) -> int | None:
    """The number of frames from row to row, if the maps show another than they were laid out by."""
    images = _varied(maps)
    if any(map(_has_seam, images)):
        return None
    found = [_repeat(image, flyback) for image in images]
    return max(found, default=(0, None), key=lambda gain_and_width: gain_and_width[0])[1]


def _varied(maps: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The maps that show anything, about their means, with spikes cut down."""
    varied = []
    for image in maps:
        values = image[np.isfinite(image)]
        if values.size >= _MIN_POSITIONS:
            low, high = np.percentile(values, [1, 99])
            if high - low > 1e-6 * abs(high):
                clipped = np.clip(np.where(np.isfinite(image), image, np.nan), low, high)
                varied.append((clipped - np.nanmean(clipped)) / (high - low))
    return varied


def _margin(image: np.ndarray) -> float:
    return max(_BETTER, 1 + _SIGMAS / np.sqrt(np.isfinite(image).sum()))


def _mean_square(differences: np.ndarray) -> float:
    known = differences[np.isfinite(differences)]
    return float(np.mean(known**2)) if known.size else np.nan


def _has_seam(image: np.ndarray) -> bool:
    """Whether the signal jumps from the end of each row to the start of the next."""
    jumps = np.abs(image[1:, 0] - image[:-1, -1])
    large = jumps**2 > _SEAM * _mean_square(np.diff(image))
    return bool(len(jumps) and large.mean() > 1 / 3)


def _repeat(image: np.ndarray, flyback: int) -> tuple[float, int | None]:
    """The lag at which the stream of frames repeats best, and how much better that is."""
    stream = np.pad(image, ((0, 0), (0, flyback)), constant_values=np.nan).ravel()
    width, longest = image.shape[1] + flyback, len(stream) // 3
    gamma = _variogram(stream)
    lags = np.arange(_MIN_WIDTH, longest)
    lags = lags[(gamma[lags] < gamma[lags - 1]) & (gamma[lags] < gamma[lags + 1])]
    if not len(lags):
        return 0.0, None
    # Twice the width fits nearly as well.
    best = int(lags[gamma[lags] <= 1.05 * gamma[lags].min()][0])
    present = gamma[width] if len(image) > 1 else np.nanmedian(gamma[:longest])
    margin, along = _margin(image), gamma[1]
    # A real image is about as smooth down its columns as along its rows. Oblique stripes are
    # smoother along themselves, and a lattice repeats exactly.
    isotropic = 0.6 * along < gamma[best] < 2 * along and present > margin * along
    smooth = along < np.nanvar(stream)
    if present > margin * gamma[best] and ((isotropic and smooth) or _recurring_jump(stream, best)):
        return present / (gamma[best] + 1e-9), best
    return 0.0, None


def _variogram(stream: np.ndarray) -> np.ndarray:
    """By lag, with missing values left out."""
    known, size = np.isfinite(stream), scipy.fft.next_fast_len(2 * len(stream), real=True)
    values = np.where(known, stream, 0)
    mask, first, second = (scipy.fft.rfft(part, size) for part in (known * 1.0, values, values**2))
    squares = scipy.fft.irfft(2 * (mask * second.conj()).real - 2 * abs(first) ** 2, size)
    pairs = scipy.fft.irfft(abs(mask) ** 2, size)
    return np.maximum(squares, 0) / np.where(pairs > 0.5, pairs, np.nan)


def _recurring_jump(stream: np.ndarray, width: int) -> bool:
    """Whether there is one jump, or a jump into flyback and out, at every `width` frames."""
    jumps = np.nan_to_num(np.diff(stream)) ** 2
    by_column = np.median(jumps[: len(jumps) // width * width].reshape(-1, width), axis=0)
    excess = np.maximum(by_column - 2 * np.median(by_column), 0)
    nearby = np.take(excess, np.arange(-2, 3) + excess.argmax(), mode="wrap").sum()
    return bool(excess.max() > 2 * _SEAM * by_column.mean() and nearby > _SEAM_SHARE * excess.sum())
