"""The detector's pixel size, from a standard's rings or from the probe."""

from dataclasses import dataclass

import numpy as np

from stream4d.model.calibration import wavelength
from stream4d.model.standards import standard_rings

TOLERANCE = 0.012
"""How far, relative to its radius, a ring may lie from where the standard puts it."""


@dataclass(frozen=True)
class PixelSize:
    """A standard's rings matched to measured ones.

    Attributes
    ----------
    value, error
        Å⁻¹ per pixel, and its standard error.
    rings
        How many rings were fitted.
    confidence
        0 to 1: the share of the measured signal that the standard explains, times the share of
        the standard's rings that were found.
    """

    value: float
    error: float
    rings: int
    confidence: float


def pixel_size_from_probe(radius: float, *, semiangle_mrad: float, voltage_kv: float) -> float:
    """Å⁻¹ per pixel, from the radius in pixels of the bright-field disk."""
    return semiangle_mrad * 1e-3 / wavelength(voltage_kv) / radius


def pixel_size_from_rings(
    radii: np.ndarray,
    standard: str,
    *,
    strengths: np.ndarray | None = None,
    errors: np.ndarray | None = None,
) -> PixelSize | None:
    """Index rings against a standard, and fit the scale to all that match.

    `radii` and their `errors` are in pixels, ascending, with the ellipse undone. None if fewer
    than two rings match, since one ring alone could be any of the standard's.
    """
    radii = np.asarray(radii, np.float64)
    strengths = np.ones(radii.size) if strengths is None else strengths
    errors = np.zeros(radii.size) if errors is None else errors
    known, multiplicity = standard_rings(standard)
    if radii.size < 2:
        return None
    anchors = radii[np.argsort(-strengths, kind="stable")[:5]]
    trials = (known[:5, None] / anchors).ravel()
    # Inner rings are the bright ones, and the ones that tell standards and scales apart.
    scores = [_agreement(radii * t, strengths, known, multiplicity / known**4) for t in trials]
    scale = float(trials[np.argmax(scores)])
    for width in (TOLERANCE / 2, TOLERANCE / 4, TOLERANCE / 8, TOLERANCE / 8):
        misses = _misses(radii * scale, known)
        matched = np.abs(misses) < TOLERANCE
        if matched.sum() < 2:
            return None
        # Rings that blend with a neighbour are further off than their own error says.
        variance = (errors**2 + 0.03**2) / radii**2
        weights = matched * np.sqrt(strengths) / variance / (1 + (misses / width) ** 2)
        scale /= 1 + np.average(misses, weights=weights)
    error = scale * np.sqrt(np.average(misses**2, weights=weights) / (matched.sum() - 1))
    confidence = _agreement(radii * scale, strengths, known, multiplicity / known**4)
    return PixelSize(float(scale), float(error), int(matched.sum()), confidence)


def _misses(measured: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Relative distance of each measured ring from the nearest known one."""
    ratios = measured[:, None] / known - 1
    return ratios[np.arange(measured.size), np.abs(ratios).argmin(axis=1)]


def _agreement(
    measured: np.ndarray, strengths: np.ndarray, known: np.ndarray, expected: np.ndarray
) -> float:
    explained = np.exp(-((_misses(measured, known) / (1.5 * TOLERANCE)) ** 2))
    in_view = known <= measured.max() * (1 + 2 * TOLERANCE)
    if not in_view.any():
        return 0.0
    found = np.exp(-((_misses(known[in_view], measured) / (2.5 * TOLERANCE)) ** 2))
    return float(
        np.average(explained, weights=strengths) * np.average(found, weights=expected[in_view])
    )
