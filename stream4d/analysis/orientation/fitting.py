"""Fits what all of a scan's patterns share: the pixel size, any ellipse, and the conditions."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from stream4d.analysis.orientation.disks import Disks
from stream4d.analysis.orientation.library import Conditions, Library
from stream4d.analysis.orientation.matcher import Matcher
from stream4d.kernels.orientation.match import LEAST_DISKS

SAMPLE = 96
"""Patterns that the fit is made on."""
_SEARCH_SAMPLE = 32
# The scatter of places, in pixels and as a fraction: while the geometry is rough; and at least,
# since specimens are strained and lenses distort.
_ROUGH, _FINEST = (0.5, 0.01), (0.1, 0.003)
# Steps of the pixel size that the rough scatter bridges.
_SCALE_STEP = 0.025
# The commonest distances of strong disks are tried as each of a phase's strongest rings.
_DISTANCES, _RINGS = 3, 8
_REFINED_SIZES = 4
# The expected distortion: it holds back the ellipse where the disks say little of it.
_USUAL_ELLIPSE = 0.02
_CHOICES = {
    "cone": (0.001, 0.0025, 0.005, 0.008, 0.012, 0.018, 0.026, 0.04),
    "excitation": (0.012, 0.018, 0.025, 0.035, 0.047, 0.06, 0.08, 0.11),
    "multiple": (0.01, 0.1, 0.3, 1.0, 3.0),
    "width": (0.001, 0.002, 0.005, 0.01, 0.02),
    "damping": (-2.0, -1.0, 0.0, 1.0, 2.0, 4.0, 8.0),
    "noise": (0.6, 0.75, 0.9, 1.2, 1.6),
}
# Log evidence by which another choice must win.
_BETTER = 2.0


def sample_of(disks: Disks, size: int = SAMPLE) -> Disks:
    """Patterns with enough disks to index, spread over all."""
    rich = np.flatnonzero(disks.counts >= LEAST_DISKS)
    return disks.take(np.sort(np.random.default_rng(0).permutation(rich)[:size]))


def first_guess(
    library: Library, sample: Disks, visible: np.ndarray, matrix: np.ndarray
) -> Matcher:
    levels = sample.rows[:, 2]
    conditions = Conditions(
        brightness=float(np.percentile(levels[sample.offsets[:-1]], 80)),
        threshold=float(np.percentile(levels, 3)),
        scatter=_ROUGH[0],
        relative_scatter=_ROUGH[1],
    )
    return Matcher(library, conditions, matrix, visible, float(np.percentile(sample.radii, 99.5)))


def evidence_of(matcher: Matcher, sample: Disks) -> np.ndarray:
    """Each pattern's log evidence for the listed crystals. One that they do not fit has none."""
    return np.asarray(matcher.match(sample, 1)["evidence"][:, 0].clip(0))


def fit_pixel_size(
    guess: Matcher, sample: Disks, within: float | None
) -> list[tuple[float, Matcher]]:
    """Distinct geometries with their mean evidence, best first.

    The pixel size is tried `within` that fraction of the guess; or, if None, wherever it puts
    strong disks on a strong ring.
    """
    few = sample_of(sample, _SEARCH_SAMPLE)
    if within is None:
        factors = _plausible_sizes(guess.library, sample) / guess.pixel_size
    else:
        steps = round(within / _SCALE_STEP)
        factors = np.exp(_SCALE_STEP * np.arange(-steps, steps + 1))
    trials = [replace(guess, matrix=guess.matrix * factor) for factor in factors]
    trials.sort(key=lambda trial: -evidence_of(trial, few).mean())
    found: list[tuple[float, Matcher]] = []
    for trial in trials[: _REFINED_SIZES if within is None else 2]:
        for _ in range(3):
            trial = refine_geometry(trial, sample if within else few)
        found.append((float(evidence_of(trial, sample).mean()), trial))
    found.sort(key=lambda pair: -pair[0])
    sizes = np.log([matcher.pixel_size for _, matcher in found])
    return [pair for n, pair in enumerate(found) if (abs(sizes[:n] - sizes[n]) > _SCALE_STEP).all()]


def _plausible_sizes(library: Library, sample: Disks) -> np.ndarray:
    strongest = np.arange(len(sample.rows)) - sample.offsets[sample.owners] < _DISTANCES
    logs, step = np.log(sample.radii[strongest]), _SCALE_STEP / 5
    counts = np.bincount(np.rint(logs / step).astype(int)).astype(float)
    density = ndimage.gaussian_filter1d(np.pad(counts, (0, 10)), 2)
    crests = np.flatnonzero((density == ndimage.maximum_filter1d(density, 9)) & (density > 0))
    distances = step * crests[np.argsort(-density[crests])[:_DISTANCES]]
    table, rings = library.table, []
    for first, last in zip(table.first, table.first[1:], strict=False):
        families = table.family[first:last]
        # A ring is crossed by the sphere in proportion to its reflections over its radius.
        power = np.bincount(families, library.direct[families] / table.lengths[first:last])
        strong = np.argsort(-power)[:_RINGS]
        rings.extend(np.log(library.lengths[strong[power[strong] > 0]]))
    sizes = np.subtract.outer(rings, distances).ravel()
    return np.exp(_SCALE_STEP * np.unique(np.rint(sizes / _SCALE_STEP)))


def refine_geometry(matcher: Matcher, sample: Disks) -> Matcher:
    """Fit a stretch without rotation to the matched disks, and measure their scatter."""
    fits = matcher.match(sample, 1)[:, 0]
    good = (fits["phase"][:, 0] >= 0) & (fits["evidence"] > 0)
    rows, places = matcher.index(
        sample, fits["solution"][:, 0], np.where(good, fits["phase"][:, 0], -1)
    )
    if (rows >= 0).sum() < LEAST_DISKS:
        return matcher
    size, conditions = matcher.pixel_size, matcher.conditions
    owners, seen = sample.owners[rows >= 0], sample.rows[rows >= 0, :2] @ matcher.matrix.T
    seen, errors = seen @ [1, 1j], (places[rows >= 0] - seen) @ [1, 1j]
    variance = (conditions.scatter * size) ** 2 + (conditions.relative_scatter * abs(seen)) ** 2
    # As complex numbers, a stretch adds a·z + b·conj(z), with a real.
    columns = np.stack([seen, seen.conj(), 1j * seen.conj(), errors], axis=1)
    trust = fits["amplitude"][owners] ** 2 / variance
    residuals = errors
    for _ in range(3):
        weights = trust / (1 + abs(residuals) ** 2 / (4 * variance))
        free = _without_spin(columns, seen, weights, owners)
        normal = (free.conj().T * weights @ free).real
        prior = np.diag([1, _USUAL_ELLIPSE**-2, _USUAL_ELLIPSE**-2])
        a, b, c = stretch = np.linalg.solve(normal[:3, :3] + prior, normal[:3, 3])
        residuals = free[:, 3] - free[:, :3] @ stretch
    # The median length of a 2-D normal error is 1.18 σ. Errors have longer tails than that.
    ratio = 1.3 * np.median(abs(residuals) / np.sqrt(variance))
    conditions = replace(
        conditions,
        scatter=float(np.clip(ratio * conditions.scatter, _FINEST[0], 2 * _ROUGH[0])),
        relative_scatter=float(np.clip(ratio * conditions.relative_scatter, _FINEST[1], _ROUGH[1])),
        brightness=conditions.brightness + float(np.median(fits["offset"][good])),
    )
    matrix = np.array([[1 + a + b, c], [c, 1 + a - b]]) @ matcher.matrix
    return replace(matcher, matrix=matrix, conditions=conditions)


def _without_spin(
    columns: np.ndarray, seen: np.ndarray, weights: np.ndarray, owners: np.ndarray
) -> np.ndarray:
    """What is left of each column once every pattern may turn about the beam."""
    inertia = np.bincount(owners, weights * abs(seen) ** 2)[owners]
    torques = (seen.conj()[:, None] * columns).imag * weights[:, None]
    spins = np.transpose([np.bincount(owners, torque)[owners] / inertia for torque in torques.T])
    return np.asarray(columns - 1j * seen[:, None] * spins)


def fit_conditions(matcher: Matcher, sample: Disks) -> Matcher:
    """Step through each condition's choices in turn, for as long as the evidence grows."""

    def attempt(base: Matcher, **change: float) -> tuple[float, Matcher]:
        """The evidence, and the matcher with its brightness brought up to date."""
        trial = replace(base, conditions=replace(base.conditions, **change))
        fits = trial.match(sample, 1)[:, 0]
        offsets = fits["offset"][fits["evidence"] > 0]
        brightness = trial.conditions.brightness + (np.median(offsets) if len(offsets) else 0)
        conditions = replace(trial.conditions, brightness=float(brightness))
        return float(fits["evidence"].clip(0).sum()), replace(trial, conditions=conditions)

    best, matcher = attempt(matcher)
    for name in (*_CHOICES, "cone", "excitation"):
        choices = _CHOICES[name]
        start = place = choices.index(getattr(matcher.conditions, name))
        for step in (1, -1):
            while 0 <= place + step < len(choices):
                evidence, trial = attempt(matcher, **{name: choices[place + step]})
                if evidence < best + _BETTER:
                    break
                best, matcher, place = evidence, trial, place + step
            if place != start:
                break
    return refine_geometry(matcher, sample)
