"""Templates of the probe, from an image of it or from its disks in patterns."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from stream4d.analysis.probe.outline import Outline, fit_outline
from stream4d.analysis.probe.shapes import (
    SHARPEST_EDGE,
    centred_crop,
    distances,
    synthetic_probe,
)

_PRECISE = 60.0  # The significance at which one image gives the width of an edge.


@dataclass(frozen=True, eq=False)
class Probe:
    """A template with its radius and edge width, as `Beam` holds them."""

    template: np.ndarray
    radius: float
    edge_width: float | None


def plain_probe(radius: float, edge_width: float) -> Probe:
    """An evenly lit disk."""
    return Probe(synthetic_probe(radius, edge_width=edge_width), radius, edge_width)


def image_probe(image: np.ndarray, outline: Outline) -> Probe:
    """The disk as the image shows it: centred, with the background taken off."""
    reach = outline.radius + 4 * outline.edge_width + 1
    half = math.ceil(reach)
    crop = centred_crop(image, outline.centre, half)
    distance = distances(crop.shape, (half, half))
    crop = np.maximum(crop - np.median(crop[distance > reach]), 0) * (distance <= reach)
    if not crop.sum() > 0:
        return plain_probe(outline.radius, outline.edge_width)
    return Probe((crop / crop.sum()).astype(np.float32), outline.radius, None)


def resized(probe: Probe, factor: float) -> Probe:
    """The probe on pixels that are `factor` times smaller."""
    if factor == 1:
        return probe
    radius = probe.radius * factor
    if probe.edge_width is not None:
        own = max(probe.edge_width**2 - SHARPEST_EDGE**2, 0)
        return plain_probe(radius, math.sqrt(own * factor**2 + SHARPEST_EDGE**2))
    middle = len(probe.template) // 2
    half = math.ceil(middle * factor)
    smooth = ndimage.gaussian_filter(probe.template, SHARPEST_EDGE * max(1 / factor - 1, 0))
    points = np.mgrid[-half : half + 1, -half : half + 1] / factor + middle
    template = ndimage.map_coordinates(smooth, points, order=1)
    return Probe(template / template.sum(), radius, None)


def _interior(image: np.ndarray, centre: tuple[float, float], radius: float) -> np.ndarray:
    """Rows of value, x and y in radii, inside a disk. Reversing the values turns it by 180°."""
    half = int(radius)
    crop = centred_crop(image, centre, half)
    inside = distances(crop.shape, (half, half)) < radius - 1
    return np.vstack([crop[inside], (np.array(np.nonzero(inside)) - half) / radius])


def _fine_structure(image: np.ndarray, centre: tuple[float, float], radius: float) -> np.ndarray:
    """The inside of a disk less its smooth lighting, relative to its bright parts."""
    values, x, y = _interior(image, centre, radius)
    smooth = np.stack([np.ones_like(x), x, y, x * x, x * y, y * y], axis=1)
    rest = values - smooth @ np.linalg.lstsq(smooth, values, rcond=None)[0]
    return np.asarray(rest / (np.quantile(np.abs(values), 0.95) or 1.0))


def dark_share(image: np.ndarray, outline: Outline) -> float:
    """How much of the inside of a disk is dark."""
    values = _interior(image, outline.centre, outline.radius)[0]
    return float(np.mean(values < 0.4 * np.quantile(values, 0.95))) if values.size > 12 else 0.0


def has_structure(image: np.ndarray, outline: Outline) -> bool:
    """Whether the inside of a disk has deep and fine contrast, as a bullseye has."""
    if not outline.is_sharp or dark_share(image, outline) < 0.05:
        return False
    return bool(_fine_structure(image, outline.centre, outline.radius).std() > 0.14)


def is_patterned(image: np.ndarray, outline: Outline, other: tuple[float, float] | None) -> bool:
    """Whether the disk has an aperture's pattern and not a crystal's.

    An aperture's pattern is repeated in the disk at `other`. With no other disk it has to be
    symmetric.
    """
    if not has_structure(image, outline):
        return False
    values = _fine_structure(image, outline.centre, outline.radius)
    repeat = values[::-1] if other is None else _fine_structure(image, other, outline.radius)
    return bool(np.ptp(repeat) > 0 and np.corrcoef(values, repeat)[0, 1] > 0.6)


def aligned_mean(
    images: list[np.ndarray], centres: np.ndarray, rough: Outline, hidden: np.ndarray
) -> tuple[np.ndarray, Outline]:
    """The mean of the disks at `centres`, one in each image, and its outline within that mean."""
    half = math.ceil(1.3 * rough.radius + 5 * rough.edge_width) + 3
    crops = [centred_crop(im, (x, y), half) for im, (x, y) in zip(images, centres, strict=True)]
    mean = np.mean(crops, axis=0)
    start = Outline((half, half), rough.radius, rough.edge_width, rough.significance)
    covered = np.mean([centred_crop(1.0 * hidden, (x, y), half) for x, y in centres], axis=0)
    outline = fit_outline(mean, start, covered < 0.5)
    if rough.significance > _PRECISE and rough.edge_width < outline.edge_width < 0.6:
        # Interpolation has softened an edge that was sharper than a pixel.
        outline = replace(outline, edge_width=rough.edge_width)
    return mean, outline
