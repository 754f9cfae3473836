"""The detector's pixel size, from a standard's rings or from the probe."""

from dataclasses import dataclass

import numpy as np

from stream4d.analysis.polar import RadialProfile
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
    tolerance: float = TOLERANCE,
) -> PixelSize | None:
    """Index rings against a standard, and fit the scale to all that match.

    `radii` and their `errors` are in pixels, ascending, with the ellipse undone. None if fewer
    than two rings match within the relative `tolerance`: one alone could be any of the standard's.
    """
    radii = np.asarray(radii, np.float64)
    strengths = np.ones(radii.size) if strengths is None else strengths
    errors = np.zeros(radii.size) if errors is None else errors
    known, multiplicity = standard_rings(standard)
    if radii.size < 2:
        return None
    anchors = radii[np.argsort(-strengths, kind="stable")[:5]]
    trials = (known[:5, None] / anchors).ravel()

    def agreement(scale: float) -> float:
        # Inner rings are the bright ones, and the ones that tell standards and scales apart.
        return _agreement(radii * scale, strengths, known, multiplicity / known**4, tolerance)

    scale = float(max(trials, key=agreement))
    for width in tolerance / np.array([2, 4, 8, 8]):
        misses = _misses(radii * scale, known)
        matched = np.abs(misses) < tolerance
        if matched.sum() < 2:
            return None
        # Rings that blend with a neighbour are further off than their own error says.
        variance = (errors**2 + 0.03**2) / radii**2
        weights = matched * np.sqrt(strengths) / variance / (1 + (misses / width) ** 2)
        scale /= 1 + np.average(misses, weights=weights)
    error = scale * np.sqrt(np.average(misses**2, weights=weights) / (matched.sum() - 1))
    return PixelSize(float(scale), float(error), int(matched.sum()), agreement(scale))


def refine_pixel_size(
    profile: RadialProfile, standard: str, guess: float, *, span: tuple[float, float], width: float
) -> float:
    """Fit all of a standard's rings to a radial profile at once, so that blends give no bias.

    The model is a smooth background plus Gaussians of one width and free heights. `guess` must be
    within 3%. `span` is the range of radii to fit and `width` the rough full width of a ring,
    both in pixels.
    """
    from scipy.optimize import minimize, nnls

    used = (profile.radii >= span[0]) & (profile.radii <= span[1]) & np.isfinite(profile.mean)
    radii, mean = profile.radii[used], profile.mean[used] - min(profile.mean[used].min(), 0)
    known = standard_rings(standard)[0]
    known = known[known < guess * (span[1] + width)]
    weights = np.sqrt(profile.pixels[used]) / (mean + 0.02 * mean.max())
    knots = np.geomspace(max(radii[0], 1), radii[-1], 5)
    falling = [np.clip(1 - radii / knot, 0, None) ** 2 for knot in knots[1:]]
    background = np.array([np.ones(radii.size), knots[0] / np.maximum(radii, 1), *falling])

    def misfit(logs: np.ndarray) -> float:
        distance = (radii - known[:, None] / (guess * np.exp(logs[0]))) / (width * np.exp(logs[1]))
        design = np.concatenate([np.exp(-4 * np.log(2) * distance**2), background])
        return float(nnls((design * weights).T, mean * weights, maxiter=2000)[1])

    simplex = np.array([[0, 0], [0.005, 0], [0, -0.3]])
    options = {"initial_simplex": simplex, "xatol": 1e-4, "fatol": np.inf}
    limits = [(-0.03, 0.03), (-2, 1)]
    best = minimize(misfit, simplex[0], method="Nelder-Mead", bounds=limits, options=options).x
    return float(guess * np.exp(best[0]))


def _misses(measured: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Relative distance of each measured ring from the nearest known one."""
    ratios = measured[:, None] / known - 1
    return ratios[np.arange(measured.size), np.abs(ratios).argmin(axis=1)]


def _agreement(
    measured: np.ndarray,
    strengths: np.ndarray,
    known: np.ndarray,
    expected: np.ndarray,
    tolerance: float,
) -> float:
    explained = np.exp(-((_misses(measured, known) / (1.5 * tolerance)) ** 2))
    in_view = known <= measured.max() * (1 + 2 * tolerance)
    if not in_view.any():
        return 0.0
    found = np.exp(-((_misses(known[in_view], measured) / (2.5 * tolerance)) ** 2))
    return float(
        np.average(explained, weights=strengths) * np.average(found, weights=expected[in_view])
    )
