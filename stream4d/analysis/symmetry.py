"""Finds a pattern's centre from its Friedel symmetry, with no need to see the direct beam."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from stream4d.analysis.probe.shapes import bin_image

COARSE_SIDE = 96
NEARBY_COARSE_SIDE = 64
FINE_SIDE = 384


@dataclass(frozen=True)
class Symmetry:
    """A centre as (row, column), and the pattern's correlation with its half turn about it."""

    center: tuple[float, float]
    correlation: float


def smooth_unmasked(image: np.ndarray, seen: np.ndarray, sigma: float) -> np.ndarray:
    """A Gaussian blur that draws on the `seen` pixels only. Zero on the others."""
    total = ndimage.gaussian_filter(np.where(seen, image, 0).astype(np.float32), sigma, truncate=3)
    if seen.all():
        return total
    weight = ndimage.gaussian_filter(seen.astype(np.float32), sigma, truncate=3)
    return np.divide(total, weight, out=np.zeros_like(total), where=seen)


def find_symmetry_center(
    image: np.ndarray,
    *,
    mask: np.ndarray | None = None,
    near: tuple[float, float] | None = None,
    reach: float = np.inf,
) -> Symmetry | None:
    """The point about which rings, halos or Friedel pairs map on to each other.

    Only pixels that are unmasked on both sides are compared, so a beamstop gives no bias; nor
    does an ellipse. With `near`, the search stays within `reach` pixels of it. None if the image
    has no features.
    """
    seen = np.isfinite(image) if mask is None else np.isfinite(image) & ~mask
    if min(image.shape) < 8 or not seen.any():
        return None
    binning = -(-min(image.shape) // FINE_SIDE)
    image, seen = _binned(image, seen, binning)
    if not seen.any():
        return None
    smooth = smooth_unmasked(image, seen, 1.0)
    # The square root evens out shot noise, and keeps one bright spot from deciding everything.
    levels = np.sqrt(np.clip(smooth - smooth[seen].min(), 0, None)) * seen
    corner = (binning - 1) / 2
    target = None if near is None else (np.array(near) - corner) / binning
    start = _coarse_search(levels, seen, target, reach / binning)
    found = None if start is None else _refine(levels, seen, start)
    if found is None:
        return None
    row, col = found[0] * binning + corner
    return Symmetry((float(row), float(col)), found[1])


def _binned(image: np.ndarray, seen: np.ndarray, binning: int) -> tuple[np.ndarray, np.ndarray]:
    if binning == 1:
        return image, seen
    count = bin_image(seen.astype(np.float32), binning)
    total = bin_image(np.where(seen, image, 0).astype(np.float32), binning)
    return total / np.maximum(count, 1), count > binning**2 / 2


def _coarse_search(
    levels: np.ndarray, seen: np.ndarray, near: np.ndarray | None, reach: float
) -> np.ndarray | None:
    """Twice the centre, from the masked correlation of the binned image with its half turn."""
    binning = -(-min(levels.shape) // (COARSE_SIDE if near is None else NEARBY_COARSE_SIDE))
    levels, seen = _binned(levels, seen, binning)
    if not seen.any():
        return None
    values = (levels - levels[seen].mean(dtype=np.float64)) * seen
    energy = np.sum(values**2)
    if not energy > 1e-10 * np.sum(levels**2, dtype=np.float64):
        return None
    size = [fft.next_fast_len(2 * n, real=True) for n in values.shape]
    ones, first, second = fft.rfft2(np.array([seen, values, values**2]), size)
    count, total, squares, product = fft.irfft2(
        np.array([ones * ones, first * ones, second * ones, first * first]), size
    )
    mean_part = total**2 / np.maximum(count, 1)
    covariance = np.clip(product - mean_part, 0, None)
    # Correlation times covariance: a small overlap may correlate well, but holds little signal.
    score = covariance**2 / (np.abs(squares - mean_part) + 1e-3 * energy)
    rows, cols = (index * binning + binning - 1 for index in np.indices(size, sparse=True))
    if near is not None:
        score *= np.hypot(rows / 2 - near[0], cols / 2 - near[1]) <= max(reach, binning)
    row, col = np.unravel_index(score.argmax(), score.shape)
    return np.array([rows[row, 0], cols[0, col]]) if score[row, col] > 0 else None


def _refine(
    levels: np.ndarray, seen: np.ndarray, twice: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """Walk in half pixels, where no interpolation is needed, then fit a paraboloid."""
    inner = ndimage.binary_erosion(seen, np.ones((3, 3), bool))
    for _ in range(12):
        compared = _mismatches(levels, inner, twice)
        if compared is None:
            return None
        misfit, variance = compared
        best = np.array(np.unravel_index(misfit.argmin(), (3, 3))) - 1
        if misfit.min() >= misfit[1, 1] * (1 - 1e-3):
            best = np.zeros(2, int)
            break
        twice = twice + best
    slope = np.array([misfit[2].mean() - misfit[0].mean(), (misfit[:, 2] - misfit[:, 0]).mean()])
    cross = (misfit[2, 2] + misfit[0, 0] - misfit[0, 2] - misfit[2, 0]) / 4
    along_rows, along_cols = (np.diff(misfit, 2, axis=axis).mean() for axis in (0, 1))
    curvature = np.array([[along_rows, cross], [cross, along_cols]])
    if np.linalg.eigvalsh(curvature)[0] <= 0:
        return None
    step = np.clip(np.linalg.solve(curvature, -slope / 2), -1, 1)
    return (twice - best + step) / 2, float(1 - misfit.min() / (2 * variance))


def _mismatches(
    levels: np.ndarray, inner: np.ndarray, twice: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """Mean squared differences about 3×3 centres, on one set of pixels; and its variance."""
    first = np.maximum(twice - np.array(levels.shape) + 2, 1)
    last = np.minimum(twice - 1, np.array(levels.shape) - 2)
    if (last - first < 3).any():
        return None

    def window(image: np.ndarray, down: int = 0, right: int = 0) -> np.ndarray:
        return image[first[0] + down : last[0] + down + 1, first[1] + right : last[1] + right + 1]

    both = window(inner) & window(inner)[::-1, ::-1]
    own = window(levels)[both]
    if own.size < 16 or own.var() <= 0:
        return None
    turned = window(levels)[::-1, ::-1] * both
    misfit = np.empty((3, 3))
    for down, right in np.ndindex(3, 3):
        difference = (window(levels, down - 1, right - 1) * both - turned).ravel()
        misfit[down, right] = difference @ difference / own.size
    return misfit, float(own.var())
