"""The outline of the most prominent disk in an image of unknown scale."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from stream4d.analysis.probe.noise import Noise
from stream4d.analysis.probe.shapes import (
    SHARPEST_EDGE,
    bin_image,
    blurred_step,
    distances,
    half_height_radius,
)

_FINEST_RADII = (1.3, 1.8, 2.4)
_OCTAVE_RADII = (3.0, 3.8, 4.8)
_KERNEL_REACH = 7
_LEAST_SIGNIFICANCE = 6.5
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
    counts = np.maximum(noise.counts(image), 0).astype(np.float32)
    # A hot pixel or an X-ray is far above all of its neighbours.
    padded = np.pad(counts, 1)
    beside = np.maximum(
        np.minimum(padded[:-2, 1:-1], padded[2:, 1:-1]),
        np.minimum(padded[1:-1, :-2], padded[1:-1, 2:]),
    )
    spikes = counts > 20 * beside + 25
    counts[spikes] = beside[spikes]
    rough = _strongest_blob(counts)
    if rough is None:
        return None
    return fit_outline(counts, _outermost_ring(counts, rough), good & ~spikes)


def _edge_kernel(radius: float) -> np.ndarray:
    """A disk with a heavy rim, less a thin ring: neighbours and diffuse humps hardly count."""
    distance = distances((2 * _KERNEL_REACH + 1,) * 2, (_KERNEL_REACH, _KERNEL_REACH))
    core, disk, wider = (np.clip(radius + step - distance, 0, 1) for step in (-0.8, 0.5, 1.8))
    inside, ring = disk - 0.7 * core, wider - disk
    return (inside / inside.sum() - ring / ring.sum()).astype(np.float32)


def _strongest_blob(counts: np.ndarray) -> Outline | None:
    best, best_score = None, 0.0
    binning, radii = 1, (*_FINEST_RADII, *_OCTAVE_RADII)
    while min(counts.shape) >= 5:
        padded = np.pad(np.sqrt(counts + np.float32(0.375)), _KERNEL_REACH, mode="edge")
        shape = [fft.next_fast_len(size, real=True) for size in padded.shape]
        spectrum = fft.rfft2(padded - padded.mean(), shape)
        for radius in radii:
            kernel = _edge_kernel(radius)
            contrast = fft.irfft2(spectrum * fft.rfft2(kernel, shape), shape)
            contrast = contrast[
                2 * _KERNEL_REACH : padded.shape[0], 2 * _KERNEL_REACH : padded.shape[1]
            ]
            row, col = np.unravel_index(contrast.argmax(), contrast.shape)
            error = 0.5 * float(np.linalg.norm(kernel))
            significance = float(contrast[row, col]) / error
            # Slightly favouring size picks a whole disk over its brightest part.
            score = (significance - 3) * error / binning * (radius * binning) ** 0.15
            if significance > _LEAST_SIGNIFICANCE and score > best_score:
                centre = (float(row + 0.5) * binning - 0.5, float(col + 0.5) * binning - 0.5)
                best = Outline(centre, radius * binning, 0.7 * binning, significance)
                best_score = score
        counts = bin_image(np.pad(counts, [(0, size % 2) for size in counts.shape], "edge"), 2)
        binning, radii = 2 * binning, _OCTAVE_RADII
    return best


def _outermost_ring(counts: np.ndarray, blob: Outline) -> Outline:
    """Widen the middle spot of a bullseye to its last ring."""
    radii = np.arange(0, min(8 * blob.radius, max(counts.shape) / 2), max(0.5, blob.radius / 8))
    angles = np.arange(48) * np.pi / 24
    points = [
        c + np.outer(radii, f(angles)) for c, f in zip(blob.centre, (np.cos, np.sin), strict=True)
    ]
    rings = np.sort(ndimage.map_coordinates(counts, points, order=1, mode="nearest"), axis=1)
    low, high = (rings[:, rank] - rings[:, 24].min() for rank in (12, 36))
    beyond = np.interp(1.05 * radii + 2.5, radii, high)
    bright = low > 0.35 * high[radii <= blob.radius].max()
    edges = radii[bright & (beyond < 0.4 * low)]
    if not edges.size or edges[-1] < 1.3 * blob.radius:
        return blob
    return replace(blob, radius=float(edges[-1]), edge_width=0.7)


def fit_outline(image: np.ndarray, start: Outline, good: np.ndarray) -> Outline:
    """Fit a blurred edge on a level background to the pixels about a rough outline.

    A sharp disk may be lit unevenly: its brightness round the rim is fitted too, so that the
    outline does not lean to the bright side.
    """
    outline = start
    for attempt in range(3):
        previous = outline
        outline = (
            _fit_band(image, outline, good, uneven=attempt > 0 and outline.is_sharp) or outline
        )
        if attempt and abs(outline.radius - previous.radius) < 0.02 * outline.radius:
            break
    return outline


def _fit_band(
    image: np.ndarray, start: Outline, good: np.ndarray, *, uneven: bool
) -> Outline | None:
    band = 1.0 + 2.5 * start.edge_width
    reach = start.radius + band
    top, left = (max(int(c - reach), 0) for c in start.centre)
    box = slice(top, top + int(2 * reach) + 3), slice(left, left + int(2 * reach) + 3)
    distance = distances(image[box].shape, (start.centre[0] - top, start.centre[1] - left))
    rows, cols = np.nonzero((np.abs(distance - start.radius) <= band) & good[box])
    if rows.size < 12:
        return None
    chosen = np.random.default_rng(0).permutation(rows.size)[:_MAX_FIT_PIXELS]
    rows, cols = rows[chosen] + top, cols[chosen] + left
    values = image[rows, cols].astype(float)
    values = (values - values.min()) / (np.ptp(values) or 1.0)
    x, y = (rows - start.centre[0]) / start.radius, (cols - start.centre[1]) / start.radius
    lighting = [np.ones_like(x)]
    if uneven and start.radius > 3:
        lighting += [x, y, x * y, x * x - y * y]
    shape = np.array([*start.centre, start.radius, start.edge_width])
    weight = np.ones_like(x)
    for _ in range(12):
        step, misfit = _gauss_newton_step(rows, cols, values, weight, np.array(lighting), shape)
        if step is None:
            return None
        shape += step * min(1.0, shape[3] / max(np.abs(step).max(), 1e-9))
        shape[3] = np.clip(shape[3], max(SHARPEST_EDGE, 0.5 * (shape[3] - step[3])), reach)
        shape[2] = np.clip(shape[2], 0.5 * shape[3], 2 * reach)
        # Neighbours and shadows reach into the band.
        weight = 1 / np.sqrt(1 + (misfit / max(4 * np.median(np.abs(misfit)), 0.1)) ** 2)
        if np.abs(step[:3]).max() < 2e-3 * shape[3]:
            break
    if np.hypot(*(shape[:2] - start.centre)) > start.radius + 1:
        return None
    centre = (float(shape[0]), float(shape[1]))
    return Outline(centre, half_height_radius(*shape[2:]), float(shape[3]), start.significance)


def _gauss_newton_step(
    rows: np.ndarray,
    cols: np.ndarray,
    values: np.ndarray,
    weight: np.ndarray,
    lighting: np.ndarray,
    shape: np.ndarray,
) -> tuple[np.ndarray | None, np.ndarray]:
    """The change of (x, y, reach, edge width), or None if nothing is lit; and the misfit."""

    def solve(terms: np.ndarray, target: np.ndarray) -> np.ndarray:
        normal = (terms * weight**2) @ terms.T
        normal += np.diag(1e-5 * np.diag(normal) + 1e-12)
        return np.linalg.solve(normal, terms @ (target * weight**2))

    x, y, reach, width = shape
    distance = np.maximum(np.hypot(rows - x, cols - y), 1e-6)
    disk, tiny = blurred_step(distance, reach, width), 1e-4 * width
    linear = np.vstack([np.ones_like(disk), lighting * disk])
    factors = solve(linear, values)
    misfit = values - factors @ linear
    if not factors[1] > 0:
        return None, misfit
    outwards = blurred_step(distance + tiny, reach, width) - disk
    changes = np.array(
        [
            outwards * (x - rows) / distance,
            outwards * (y - cols) / distance,
            blurred_step(distance, reach + tiny, width) - disk,
            blurred_step(distance, reach, width + tiny) - disk,
        ]
    ) * (factors[1:] @ lighting / tiny)
    step = solve(np.vstack([changes, linear]), misfit)[:4]
    # At a limit the parameter is held, or the others would move to make up for its step.
    held = [reach <= 0.51 * width and step[2] < 0, width <= SHARPEST_EDGE and step[3] < 0]
    if any(held):
        changes[2:][held] = 0
        step = solve(np.vstack([changes, linear]), misfit)[:4]
    return step, misfit
