"""The outline of the most prominent disk in an image of unknown scale."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from stream4d.analysis.probe.blobs import Blob, find_blobs
from stream4d.analysis.probe.noise import Noise
from stream4d.analysis.probe.shapes import (
    SHARPEST_EDGE,
    blurred_step,
    distances,
    half_height_radius,
)

_ATTEMPTS = 3
_SURE = 10.0  # Standard deviations.
_MAX_FIT_PIXELS = 3000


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


def find_outline(image: np.ndarray, noise: Noise, good: np.ndarray) -> Outline | None:
    """The most prominent disk or spot of an image whose bad pixels are filled in, if any."""
    counts = np.clip(noise.counts(image.astype(float)), 0, 1e15).astype(np.float32)
    # A hot pixel or an X-ray is far above all of its neighbours.
    padded = np.pad(counts, 1, mode="reflect")
    beside = np.maximum(
        np.minimum(padded[:-2, 1:-1], padded[2:, 1:-1]),
        np.minimum(padded[1:-1, :-2], padded[1:-1, 2:]),
    )
    spikes = counts > 20 * beside + 25
    counts[spikes] = beside[spikes]
    good, blobs = good & ~spikes, find_blobs(counts)
    outline = _first_fit(counts, good, blobs)
    if not blobs or (outline and outline.edge_width < 0.8):
        return outline
    # A crowd of disks or a diffuse hump looks like one soft disk. Its parts have sharper edges.
    widest, least = 0.4 * (outline or blobs[0]).radius, 0.15 * blobs[0].score
    parts = [b for b in blobs if b.radius < widest and b.score > least and b.significance > _SURE]
    part = _first_fit(counts, good, parts)
    if part is None or outline is None:
        return outline or part
    sharper = part.edge_width < 0.6 * outline.edge_width and (part.is_sharp or part.radius < 5)
    vague = outline.edge_width > 0.06 * outline.radius and part.radius < widest
    return part if sharper or (vague and stands_clear(counts, part, share=0.6)) else outline


def _first_fit(counts: np.ndarray, good: np.ndarray, blobs: list[Blob]) -> Outline | None:
    for blob in blobs[:_ATTEMPTS]:
        start = Outline(blob.centre, blob.radius, 0.7 * blob.binning, blob.significance)
        outline = fit_outline(counts, start, good)
        if outline is not start and not _is_halo(counts, good, outline):
            ring = _outermost_ring(counts, outline)
            ring = outline if ring is outline else fit_outline(counts, ring, good)
            return outline if _is_halo(counts, good, ring) else ring
    return None


def stands_clear(image: np.ndarray, outline: Outline, *, share: float = 0.95) -> bool:
    """Whether a disk is far brighter than this share of its surroundings."""
    beyond = distances(image.shape, outline.centre) - outline.radius
    inside, ring = image[beyond < 0], image[np.abs(beyond - 2 * outline.edge_width - 1.5) < 1]
    return bool(inside.size and ring.size and inside.mean() > 2.5 * np.quantile(ring, share))


def _is_halo(counts: np.ndarray, good: np.ndarray, outline: Outline) -> bool:
    """Whether it is a ring of scattering, a piece of one, or the glow round a beamstop."""
    crisp = outline.is_sharp and outline.edge_width < 1.2
    if not crisp and outline.significance > 1.5 * _SURE and _runs_on(counts, outline):
        return True
    counts, distance = counts * good, distances(counts.shape, outline.centre)
    inside = distance < outline.radius
    if outline.radius < 5 or not _last_crest(
        counts[inside], distance[inside], outline.radius, counts.min()
    ):
        return False
    lit = np.mean(counts[inside] > 0.4 * np.quantile(counts[inside], 0.95))
    # An aperture lights its middle spot and its last ring alike. Scattering seldom does.
    profile = _polar(counts, outline.centre, np.linspace(0, outline.radius, 20)).mean(axis=1)
    alike = 0.6 * profile[14:].max() < profile[0] < 1.5 * profile[14:].max()
    soft = outline.edge_width > (1.2 + 0.01 * outline.radius if alike or lit > 0.7 else 0.8)
    # Its rings fill it evenly, where a powder's leave a wide gap round the direct beam.
    gaps, count = ndimage.label(profile < 0.5 * profile[14:].max())
    hollow = count > 0 and np.bincount(gaps)[1:].max() >= 6 and outline.edge_width > 0.45
    return bool(soft or hollow or lit < 0.3 or not stands_clear(counts, outline, share=0.3))


def _runs_on(counts: np.ndarray, outline: Outline) -> bool:
    """Whether the brightness carries on past the outline on one side but not on another."""
    radii = outline.radius + 1.5 * outline.edge_width + np.array([0.0, 0.5, 1.0])
    sectors = _polar(counts, outline.centre, radii).reshape(3, 12, -1).mean(axis=(0, 2))
    middle = _polar(counts, outline.centre, np.array([0.25, 0.5]) * outline.radius).mean()
    return bool(np.ptp(sectors) > 0.7 * (middle - sectors.min()))


def _polar(image: np.ndarray, centre: tuple[float, float], radii: np.ndarray) -> np.ndarray:
    """The image at 48 angles on each circle."""
    angles = np.arange(48) * np.pi / 24
    points = (
        centre[0] + np.outer(radii, np.cos(angles)),
        centre[1] + np.outer(radii, np.sin(angles)),
    )
    return np.asarray(ndimage.map_coordinates(image, points, order=1, mode="nearest"))


def _outermost_ring(counts: np.ndarray, blob: Outline) -> Outline:
    """Widen the middle spot of a bullseye to its last ring."""
    radii = np.arange(0, min(8 * blob.radius, max(counts.shape) / 2), max(0.5, blob.radius / 8))
    rings = np.sort(_polar(counts, blob.centre, radii), axis=1)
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
