"""Fits the outline of a disk: its centre, its radius and the blur of its edge."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from stream4d.analysis.polar import polar_transform
from stream4d.analysis.probe.shapes import (
    DEFAULT_EDGE,
    SHARPEST_EDGE,
    blurred_step,
    distances,
    half_height_radius,
)

_MAX_FIT_PIXELS = 3000
_LEAST_OVAL_PIXELS = 100
_ELLIPTICAL = 0.98  # Of a patch lies within its ellipse. Two disks that overlap have less.


@dataclass(frozen=True)
class Outline:
    """A disk. Lengths are in pixels; `radius` is at half height.

    Attributes
    ----------
    edge_width
        The standard deviation of the edge's blur.
    significance
        Of the disk's edge, in standard deviations of the noise.
    """

    centre: tuple[float, float]
    radius: float
    edge_width: float
    significance: float = 0.0

    @property
    def is_sharp(self) -> bool:
        """Whether it has a flat top and an edge, unlike a spot or a diffuse hump."""
        return self.radius > 3 * self.edge_width


def oval_outline(counts: np.ndarray, *, least_ratio: float) -> tuple[Outline, np.ndarray] | None:
    """The image's largest bright patch, if that is an ellipse with at least this ratio of axes.

    Returns the circle of the same area, and the matrix that takes the ellipse to it.
    """
    low, high = np.quantile(counts, [0.02, 0.98])
    patches, count = ndimage.label(ndimage.binary_fill_holes(counts > (low + high) / 2))
    if not count:
        return None
    places = np.argwhere(patches == np.bincount(patches.ravel())[1:].argmax() + 1)
    if len(places) < _LEAST_OVAL_PIXELS:
        return None
    centre, radius = places.mean(axis=0), float(np.sqrt(len(places) / np.pi))
    variances, axes = np.linalg.eigh(np.cov(places.T) + np.eye(2) / 12)
    matrix = axes / np.sqrt(variances) * variances.prod() ** 0.25 @ axes.T
    within = np.hypot(*(matrix @ (places - centre).T)) < radius + 0.5
    if variances[1] < least_ratio**2 * variances[0] or within.mean() < _ELLIPTICAL:
        return None
    return Outline((float(centre[0]), float(centre[1])), radius, DEFAULT_EDGE), matrix


def outermost_ring(counts: np.ndarray, blob: Outline) -> Outline:
    """Widen the middle spot of a bullseye to its last ring."""
    reach, step = min(8 * blob.radius, max(counts.shape) / 2), max(0.5, blob.radius / 8)
    polar = polar_transform(counts, blob.centre, step=step, max_radius=reach, angles=48)
    radii, rings = polar.radii, np.sort(np.nan_to_num(polar.values, nan=counts.min()), axis=1)
    low, high = (rings[:, rank] - rings[:, 24].min() for rank in (12, 36))
    beyond = np.interp(1.05 * radii + 2.5, radii, high)
    bright = low > 0.35 * high[radii <= blob.radius].max()
    edges = radii[bright & (beyond < 0.4 * low)]
    if not edges.size or edges[-1] < 1.3 * blob.radius:
        return blob
    return replace(blob, radius=float(edges[-1]), edge_width=0.7)


def fit_outline(image: np.ndarray, start: Outline, good: np.ndarray) -> Outline:
    """Fit a blurred edge on a sloping background to the pixels about a rough outline.

    A sharp disk may be lit unevenly: its brightness round the rim is fitted too, so that the
    outline does not lean to the bright side. If the fit fails, `start` is returned.
    """
    outline = start
    for attempt in range(3):
        previous = outline
        outline = (
            _fit_band(image, outline, good, uneven=attempt > 0 and outline.is_sharp) or outline
        )
        if attempt and abs(outline.radius - previous.radius) < 0.02 * outline.radius:
            break
    return outline if 0.4 < outline.radius / start.radius < 2.5 else start


def _last_crest(image: np.ndarray, distance: np.ndarray, radius: float, floor: float) -> float:
    """The radius of the outermost ring of a bullseye, or zero for a plain disk."""
    rings = np.round(2 * distance).astype(int).ravel()
    pixels = np.bincount(rings)
    radii = np.flatnonzero(pixels[: int(2 * radius) + 1] >= 6)[::-1]
    profile = (np.bincount(rings, image.ravel() - floor)[radii]) / pixels[radii]
    troughs = np.flatnonzero(profile < 0.6 * np.maximum.accumulate(profile))
    return radii[profile[: troughs[0]].argmax()] / 2 - 0.25 if troughs.size else 0.0


def _fit_band(
    image: np.ndarray, start: Outline, good: np.ndarray, *, uneven: bool
) -> Outline | None:
    band = 1.0 + 2.5 * start.edge_width
    reach = start.radius + band
    top, left = (max(int(c - reach), 0) for c in start.centre)
    box = slice(top, top + int(2 * reach) + 3), slice(left, left + int(2 * reach) + 3)
    distance = distances(image[box].shape, (start.centre[0] - top, start.centre[1] - left))
    inner = max(
        start.radius - band, _last_crest(image[box], distance, start.radius, image[box].min())
    )
    rows, cols = np.nonzero((distance >= inner) & (distance <= reach) & good[box])
    if rows.size < 12:
        return None
    chosen = np.random.default_rng(0).permutation(rows.size)[:_MAX_FIT_PIXELS]
    rows, cols = rows[chosen] + top, cols[chosen] + left
    values = image[rows, cols].astype(float)
    values = (values - values.min()) / (np.ptp(values) or 1.0)
    x, y = (rows - start.centre[0]) / start.radius, (cols - start.centre[1]) / start.radius
    terms = np.array([np.ones_like(x), x, y, x * y, x * x - y * y])
    background, lighting = terms[:3], terms if uneven and start.radius > 3 else terms[:1]
    if start.edge_width > 1.5:
        # Shifting so soft an edge looks like a slope, so the slope is taken from outside it.
        outside = np.hypot(x, y) > 1 + 0.5 * band / start.radius
        slope = np.linalg.lstsq(terms[:3, outside].T, values[outside], rcond=None)[0][1:]
        background, values = terms[:1], values - slope @ terms[1:3]
    shape = np.array([*start.centre, start.radius, start.edge_width])
    weight = np.ones_like(x)
    for _ in range(12):
        step, misfit = _gauss_newton_step(rows, cols, values, weight, (background, lighting), shape)
        if step is None:
            return None
        width = shape[3]
        shape += np.clip(step, -width, width)
        shape[3] = np.clip(shape[3], max(SHARPEST_EDGE, 0.6 * width), reach)
        shape[2] = np.clip(shape[2], 0.5 * shape[3], 2 * reach)
        # Neighbours and shadows reach into the band.
        weight = 1 / np.sqrt(1 + (misfit / max(4 * np.median(np.abs(misfit)), 0.2)) ** 2)
        if np.abs(step).max() < 5e-3 * shape[3]:
            break
    inside = (np.abs(shape[:2] - np.array(image.shape) / 2 + 0.5) < np.array(image.shape) / 2).all()
    if not inside or np.hypot(*(shape[:2] - start.centre)) > start.radius + 1:
        return None
    centre = (float(shape[0]), float(shape[1]))
    return Outline(centre, half_height_radius(*shape[2:]), float(shape[3]), start.significance)


def _gauss_newton_step(
    rows: np.ndarray,
    cols: np.ndarray,
    values: np.ndarray,
    weight: np.ndarray,
    surfaces: tuple[np.ndarray, np.ndarray],
    shape: np.ndarray,
) -> tuple[np.ndarray | None, np.ndarray]:
    """The change of (x, y, reach, edge width), or None if nothing is lit; and the misfit.

    `surfaces` are the terms of the background and of the disk's lighting.
    """

    # In a soft spot, the reach and the width of the edge do nearly the same.
    damping = 1e-5 if shape[2] > 2 * shape[3] else 3e-3

    def solve(terms: np.ndarray, target: np.ndarray) -> np.ndarray:
        normal = (terms * weight**2) @ terms.T
        normal += np.diag(damping * np.diag(normal) + 1e-12)
        return np.linalg.solve(normal, terms @ (target * weight**2))

    (x, y, reach, width), (background, lighting) = shape, surfaces
    distance = np.maximum(np.hypot(rows - x, cols - y), 1e-6)
    disk, tiny = blurred_step(distance, reach, width), 1e-4 * width
    linear = np.vstack([lighting * disk, background])
    factors = solve(linear, values)
    misfit = values - factors @ linear
    if not factors[0] > 0:
        return None, misfit
    outwards = blurred_step(distance + tiny, reach, width) - disk
    changes = np.array(
        [
            outwards * (x - rows) / distance,
            outwards * (y - cols) / distance,
            blurred_step(distance, reach + tiny, width) - disk,
            blurred_step(distance, reach, width + tiny) - disk,
        ]
    ) * (factors[: len(lighting)] @ lighting / tiny)
    step = solve(np.vstack([changes, linear]), misfit)[:4]
    # At a limit the parameter is held, or the others would move to make up for its step.
    held = [reach <= 0.51 * width and step[2] < 0, width <= SHARPEST_EDGE and step[3] < 0]
    if any(held):
        changes[2:][held] = 0
        step = solve(np.vstack([changes, linear]), misfit)[:4]
    return step, misfit
