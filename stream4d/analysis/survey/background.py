"""The centre of the diffuse background, from the dimmest light between the disks."""

import numpy as np
from scipy import ndimage

from stream4d.analysis.polar import pixel_radii
from stream4d.analysis.survey.sample import Sample
from stream4d.analysis.symmetry import find_symmetry_center

TILES = 12
"""Along the frame's shorter side. A tile is wide enough to hold a gap between disks."""
DIMMEST = 0.1
"""The quantile of a tile that stands for its background."""
BELOW = 0.15
"""The share of the tiles that lie under the fit. The glow of bright disks lifts the others."""
ROUND = 0.5
"""A round background leaves less than this share of the misfit that a level one does."""


def background_center(sample: Sample) -> tuple[float, float] | None:
    """The point about which a cubic in the radius best follows the log of the background.

    The fit is a quantile regression (Koenker and Bassett, Econometrica 46, 33, 1978). None if
    there is no background, or it is not round.
    """
    shape, side = sample.mean.shape, max(min(sample.mean.shape) // TILES, 3)
    rows, cols = shape[0] // side, shape[1] // side
    tiles, hidden = (
        image[: rows * side, : cols * side].reshape(rows, side, cols, side).swapaxes(1, 2)
        for image in (ndimage.uniform_filter(sample.mean, 3), sample.hidden)
    )
    seen = hidden.mean(axis=(2, 3)) < 0.3
    if seen.sum() < 2 * TILES:
        return None
    levels = np.quantile(tiles[seen], DIMMEST, axis=(1, 2)).astype(float)
    if not sample.has_relief(levels, side / 2):
        return None
    levels -= levels.min()
    levels = np.log(levels + 0.1 * max(np.median(levels), 1e-3 * levels.max()))
    places = (np.argwhere(seen) + 0.5) * side - 0.5
    center, span, steps = np.subtract(shape, 1) / 2, np.subtract(shape, 1) / 2, 13
    for _ in range(2):
        trials = center + span * (np.indices((steps, steps)).reshape(2, -1).T / (steps // 2) - 1)
        misfits = _misfits(np.linalg.norm(trials[:, None] - places, axis=2) / min(shape), levels)
        center, span, steps = trials[misfits.argmin()], span / (steps // 2), 9
    # Light that only grows towards one side is a slope, and has no centre.
    if (center < places.min(axis=0)).any() or (center > places.max(axis=0)).any():
        return None
    level = _loss(levels - np.quantile(levels, BELOW))
    return (float(center[0]), float(center[1])) if misfits.min() < ROUND * level else None


def ring_center(sample: Sample) -> tuple[float, float] | None:
    """The centre of symmetry, if the pattern is made of rings about it."""
    found = find_symmetry_center(sample.mean, mask=sample.hidden)
    if found is None:
        return None
    seen = ~sample.hidden
    amplitude = np.sqrt(sample.mean[seen] - sample.mean[seen].min(), dtype=float)
    rings = pixel_radii(seen.shape, found.center)[seen].astype(np.intp)
    profile = np.bincount(rings, amplitude) / np.maximum(np.bincount(rings), 1)
    return found.center if np.var(amplitude - profile[rings]) < ROUND * amplitude.var() else None


def _loss(residuals: np.ndarray) -> np.ndarray:
    return np.asarray(np.sum(residuals * (BELOW - (residuals < 0)), axis=-1))


def _misfits(radii: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """For (trials, tiles) radii, by reweighted least squares."""
    terms, weights = radii[..., None] ** np.arange(4), np.ones(radii.shape)
    for _ in range(4):
        weighted = (terms * weights[..., None]).swapaxes(1, 2)
        fit = np.linalg.solve(weighted @ terms + 1e-9 * np.eye(4), weighted @ levels[:, None])
        residuals = levels - (terms @ fit)[..., 0]
        weights = np.abs(BELOW - (residuals < 0)) / np.maximum(np.abs(residuals), 0.02)
    return _loss(residuals)
