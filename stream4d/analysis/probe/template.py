"""Templates of the probe, from an image of it or from its disks in patterns."""

import math
from dataclasses import dataclass

import numpy as np

from stream4d.analysis.probe.outline import Outline, fit_outline
from stream4d.analysis.probe.shapes import centred_crop, distances, synthetic_probe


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


def _interior(image: np.ndarray, centre: tuple[float, float], radius: float) -> np.ndarray:
    """The values inside a disk and clear of its edge. Reversing them turns it by 180°."""
    half = int(radius)
    crop = centred_crop(image, centre, half)
    return crop[distances(crop.shape, (half, half)) < radius - 1]


def dark_share(image: np.ndarray, outline: Outline) -> float:
    """How much of the inside of a disk is dark."""
    values = _interior(image, outline.centre, outline.radius)
    return float(np.mean(values < 0.4 * np.quantile(values, 0.95))) if values.size > 12 else 0.0


def is_patterned(image: np.ndarray, outline: Outline, other: tuple[float, float] | None) -> bool:
    """Whether the disk has an aperture's pattern, such as a bullseye, and not a crystal's.

    An aperture's pattern is deep, and is repeated in the disk at `other`. With no other disk it
    has to be symmetric.
    """
    if not outline.is_sharp or dark_share(image, outline) < 0.08:
        return False
    values = _interior(image, outline.centre, outline.radius)
    repeat = values[::-1] if other is None else _interior(image, other, outline.radius)
    return bool(np.ptp(repeat) > 0 and np.corrcoef(values, repeat)[0, 1] > 0.6)


def aligned_mean(
    images: list[np.ndarray], centres: np.ndarray, rough: Outline
) -> tuple[np.ndarray, Outline]:
    """The mean of the disks at `centres`, one in each image, and its outline within that mean."""
    half = math.ceil(1.3 * rough.radius + 5 * rough.edge_width) + 3
    crops = [centred_crop(im, (x, y), half) for im, (x, y) in zip(images, centres, strict=True)]
    mean = np.mean(crops, axis=0)
    start = Outline((half, half), rough.radius, rough.edge_width, rough.significance)
    return mean, fit_outline(mean, start, np.ones(mean.shape, bool))
