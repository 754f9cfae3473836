"""Defocus from how far the shadow image moves between neighbouring positions.

This needs a probe wider than the step, but unlike the scan's spectrum it is not aliased when the
step is coarse.
"""

import numpy as np
from scipy import fft, ndimage

FIRST_SIDE = 24
"""Positions along each axis that are tried first. A low dose needs all that there are."""
STRIDES, LEAST_SHIFT = (1, 2, 4), 1.5
"""Steps between the positions that are compared, until the shadow moves by so many bins."""
MIN_HEIGHT = 7.0
"""Of the correlation's peak, in standard deviations of the whole."""


def shadow_shifts(images: np.ndarray, cells: np.ndarray) -> np.ndarray | None:
    """Columns: the shadow's shift, in bins, for a step along x and along y. None if not seen.

    `images` is (bins, rows, columns) with zero mean, and `cells` each bin's (row, column).
    """
    first = [max(n - FIRST_SIDE, 0) // 2 for n in images.shape[1:]]
    middle = images[:, first[0] : first[0] + FIRST_SIDE, first[1] : first[1] + FIRST_SIDE]
    found = _shifts(middle, cells)
    return _shifts(images, cells) if found is None and middle.size < images.size else found


def _shifts(images: np.ndarray, cells: np.ndarray) -> np.ndarray | None:
    size = cells.max(axis=0) + 1
    frames = np.zeros((*images.shape[1:], *size), np.float32)
    # The aperture's edge does not move with the shadow, so it is faded out.
    distance = np.hypot(*(cells - cells.mean(axis=0)).T) / np.sqrt(len(cells) / np.pi)
    fade = np.sin(np.pi / 2 * np.clip((1 - distance) / 0.4, 0, 1)) ** 2
    values = np.moveaxis(images, 0, -1)
    frames[:, :, cells[:, 0], cells[:, 1]] = (
        values - (values @ fade)[..., None] / fade.sum()
    ) * fade
    shape = [fft.next_fast_len(2 * int(n), real=True) for n in size]
    spectra = fft.rfft2(frames, shape)
    # Whitening lets the specimen's outline and defects count for as much as its lattice.
    power = (np.abs(spectra) ** 2).sum(axis=(0, 1))
    power += 0.1 * power.mean() + 1e-30
    for n in (stride for stride in STRIDES if stride < min(images.shape[1:])):
        shifts = []
        for later, earlier in ((spectra[n:], spectra[:-n]), (spectra[:, n:], spectra[:, :-n])):
            cross = np.einsum("rcij,rcij->ij", later, earlier.conj())
            shift = _lone_peak(fft.fftshift(fft.irfft2(cross / power, shape)))
            if shift is None:
                return None
            shifts.append(shift)
        if np.linalg.svd(shifts, compute_uv=False)[1] > LEAST_SHIFT:
            return np.transpose(shifts) / n
    return None


def _lone_peak(correlation: np.ndarray) -> np.ndarray | None:
    """Its offset from the middle. None if it has rivals, as with a perfect lattice."""
    # Smoothing removes what whitening makes of the lattice's harmonics.
    correlation = ndimage.gaussian_filter(correlation, 1.5)
    tops = np.sort(correlation[correlation == ndimage.maximum_filter(correlation, 5)])
    if tops[-1] <= MIN_HEIGHT * correlation.std() or (tops.size > 1 and tops[-2] > 0.6 * tops[-1]):
        return None
    row, col = np.unravel_index(correlation.argmax(), correlation.shape)
    offset = []
    for line, at in ((correlation[:, col], row), (correlation[row], col)):
        before, top, after = np.take(line, [at - 1, at, at + 1], mode="wrap")
        offset.append(at - line.size // 2 + (after - before) / (2 * (2 * top - before - after)))
    return np.array(offset)
