"""The last step of the aberration fit: all terms and the rotation together, with their errors.

It maximises the power that the two sidebands explain in common in the two halves of the positions.
So neither noise that neighbouring pixels share, nor aliasing, nor absorption draws it.
"""

from dataclasses import dataclass

import numpy as np

from stream4d.analysis.ptychography.aberrations import FocusSample
from stream4d.analysis.ptychography.lens import (
    TWOFOLD,
    Aberrations,
    radians_per_length,
    term_slopes,
)
from stream4d.analysis.ptychography.parallax import reachable_band
from stream4d.analysis.ptychography.sidebands import (
    Disk,
    Frequencies,
    even_length,
    new_sums,
    scan_spectra,
)
from stream4d.model.calibration import rotation_matrix

DEFOCUS, ASTIGMATISM, COMA, SPHERICAL, TURN = [0], [1, 2], [3, 4], [5], [6]
"""Places among the parameters: `Aberrations.terms`, then the detector's turn in radians."""
TILE_SIDE, TILE_PROBES = 16, 5
"""The fewest positions and probe radii along a tile. The tiles' disagreement gives the errors."""
MOST_TERMS = 3_000_000
"""Frequencies times pixels in one trial, which bounds its cost."""
RINGS = 24
LEAST_TURNS = 2.0
"""Periods along the probe's radius, below which a frequency counts for less."""
RIDGE = 0.02
"""Damps the difference of the sidebands where they are so alike that it holds only noise."""
SUPPORTED = 3.0
"""Errors by which coma or spherical aberration must differ from zero to be kept."""
MATTERS = np.pi / 4
"""Radians at the aperture's edge, below which they are not worth keeping (Rayleigh)."""
SCALE_ERROR = 0.005
"""Of the defocus: what is left on noise-free simulations, mostly from the disk's radius."""
MODEL_ERROR = 0.03
"""Radians of the signal's phase: what the pixels' size and the weak-object model leave likewise."""
DRAWN = 0.6
"""Of the most that `_Tiles._drift` can draw the fit. Simulations show from none to all of it."""
AS_DEFOCUS = 4 / 3
"""The radians of defocus that spread the rays as one of spherical aberration does."""
NARROW, NARROW_ERROR = 2 * np.pi, 1.0
"""Radians of defocus. With less than a wave, the probe holds too few fringes to tell the aliases of
a coarse scan apart, and simulations are off by about a radian."""
SPHERICAL_STEPS = 4.5
"""The steps of a coarse scan that the probe's radius must span for spherical aberration to be told
from defocus. With fewer, too few distances between positions are sampled: simulations are off by
several errors, either way."""

FOCUSED_RADIUS = 0.4
"""Of a probe in focus, times the aperture's radius."""
MOST_STEPS, SETTLED = 12, 0.01
"""Newton steps, and the radians of the signal's phase by which the last one may move it."""


@dataclass(frozen=True)
class Refinement:
    """The fitted values, and one standard deviation of each. Lengths are in Å.

    Attributes
    ----------
    turn_deg
        To be added to the rotation.
    band
        Å⁻¹ up to which the halves of the sample agree.
    """

    aberrations: Aberrations
    turn_deg: float = 0.0
    defocus_error: float = 0.0
    astigmatism_error: float = 0.0
    rotation_error_deg: float = 0.0
    band: float = 0.0


def refine(
    sample: FocusSample, to_scan: np.ndarray, start: Aberrations, free: list[int]
) -> Refinement | None:
    """Fit the `free` parameters, and the higher orders too if the defocus is free and they show.

    None if the halves of the positions have nothing in common under these aberrations.
    """
    tiles = _Tiles(sample, to_scan, start)
    values = np.append(start.terms(sample.wavelength, sample.aperture), 0.0)
    if not tiles.choose_frequencies(values):
        return None
    errors = np.zeros(values.size)
    if free:
        fitted = tiles.climb(values, free)
        if fitted is None:
            return None
        values, errors = fitted
    if DEFOCUS[0] in free and sample.aliased and abs(values[0]) < NARROW:
        errors[0] = np.hypot(errors[0], NARROW_ERROR)
    elif DEFOCUS[0] in free:
        values, errors = _with_higher_orders(tiles, values, errors, free)
    found = Aberrations.from_terms(values[:6], sample.wavelength, sample.aperture)
    lengths = errors[:6] / np.abs(radians_per_length(sample.wavelength, sample.aperture))
    floor = SCALE_ERROR * found.largest
    return Refinement(
        found,
        float(np.degrees(values[6])),
        float(np.hypot(lengths[0], floor)) if errors[0] else 0.0,
        float(np.hypot(lengths[1:3].mean(), floor / 2)) if errors[1] else 0.0,
        float(np.degrees(np.hypot(errors[6], SCALE_ERROR / 4))) if errors[6] else 0.0,
        tiles.band,
    )


def _with_higher_orders(
    tiles: "_Tiles", values: np.ndarray, errors: np.ndarray, free: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    sample = tiles.sample
    wide = not sample.aliased or tiles.probe >= SPHERICAL_STEPS * sample.steps.max()
    terms, higher = ([COMA, SPHERICAL], COMA + SPHERICAL) if wide else ([COMA], COMA)

    def supported(fit: tuple[np.ndarray, np.ndarray] | None) -> list[int]:
        return [
            place
            for term in terms
            if fit and np.linalg.norm(fit[0][term]) > max(SUPPORTED * fit[1][term].max(), MATTERS)
            for place in term
        ]

    # One step shows that they are absent, unless it starts too far from the top to have a step.
    trial = tiles.climb(values, free + higher, steps=1)
    if trial and np.abs(trial[0][higher]).max() < MATTERS / 2:
        return values, errors
    full = tiles.climb(values, free + higher)
    if full is None:
        return values, errors
    if not (kept := supported(full)):
        # Spherical aberration that is too small to be sure of would still shift the defocus.
        return values, np.append(np.hypot(errors[0], (full[0][0] - values[0]) / 2), errors[1:])
    start = np.where(np.isin(np.arange(values.size), higher), 0, full[0])
    start[kept] = full[0][kept]
    return tiles.climb(start, free + kept) or (values, errors)


class _Tiles:
    """The sample cut into tiles, each with its own spectra."""

    def __init__(self, sample: FocusSample, to_scan: np.ndarray, start: Aberrations) -> None:
        self.sample, self.to_scan = sample, to_scan
        sides = np.array(sample.images.shape[1:])
        self.probe = start.probe_radius(sample.wavelength, sample.aperture)
        probe = self.probe / sample.steps
        counts = np.maximum(sides // np.maximum(TILE_PROBES * probe, TILE_SIDE), 1).astype(int)
        rows, cols = sides // counts
        shape = tuple(even_length(side) for side in sides // counts + np.minimum(probe, sides))
        spectra = [
            scan_spectra(sample.images[:, i * rows :, j * cols :][:, :rows, :cols], shape)
            for i, j in np.ndindex(*counts)
        ]
        self.spectra, self.count = np.concatenate(spectra), len(spectra)
        radius = sample.radius / sample.pixels.binning
        self.band = reachable_band(start, sample.wavelength, radius, sample.aperture, sample.steps)
        one = Frequencies.within(self.band, shape, sample.steps)
        # The other half of this axis holds the same, conjugated.
        one = one[(one.cycles[:, 1] > 0) | (one.cycles[:, 0] > 0)]
        self.tile = np.repeat(np.arange(self.count), len(one))
        self.frequencies = one[np.tile(np.arange(len(one)), self.count)]
        self.frequencies.rows[:] += self.tile[:, None] * len(spectra[0])
        self.weights = np.ones(len(self.tile))
        self.sides = rows, cols
        # Padding repeats the same information at neighbouring frequencies.
        self.redundancy = np.prod(shape) / (rows * cols)

    def choose_frequencies(self, values: np.ndarray) -> bool:
        """Keep the rings that hold signal, weighted by its share. False if there are none."""
        everything, tile = self.frequencies, self.tile
        rings = np.minimum(everything.lengths / self.band * RINGS, RINGS - 1).astype(int)
        sizes = np.bincount(rings, minlength=RINGS)
        most = MOST_TERMS // len(self.sample.pixels)
        lots = np.random.default_rng(0).random(len(rings))
        tried = lots < 2 * most / RINGS / sizes[rings].clip(1)
        self.frequencies = everything[tried]
        sums = new_sums(len(self.frequencies))
        self._disk(values).project(self.spectra, self.frequencies, values[:6], sums)
        whole, noise = (
            np.bincount(rings[tried], (sums[:, n : n + 4] ** 2).sum(axis=1), RINGS) for n in (0, 4)
        )
        count = np.bincount(rings[tried], minlength=RINGS).clip(1)
        share = 1 - noise / (whole + 1e-30)
        clear = (whole > 0) & (share > 3 * np.sqrt(2 / count).clip(max=0.3))
        if not clear.any():
            return False
        self.band *= float(np.flatnonzero(clear)[-1] + 1) / RINGS
        # Waves that are long beside the shifts are drawn towards no shift by the tiles' edges.
        lowest = min(LEAST_TURNS / (self.probe + 1e-9), self.band / 2)
        weights = np.where(clear, share, 0)[rings] / (1 + (lowest / everything.lengths) ** 4)
        kept = (weights > 0) & (lots < most / np.count_nonzero(weights))
        self.frequencies, self.tile, self.weights = everything[kept], tile[kept], weights[kept]
        self.redundancy = max(self.redundancy * min(most / np.count_nonzero(weights), 1), 1)
        return True

    def _disk(self, values: np.ndarray) -> Disk:
        turned = rotation_matrix(np.degrees(values[6])) @ self.to_scan
        return Disk.of(self.sample.pixels, turned, self.sample.radius)

    def _slopes(self, values: np.ndarray) -> np.ndarray:
        """(7, 2, pixels): the change of ∇χ with each parameter."""
        x, y = self._disk(values).pixels[:2].astype(float)
        slopes, small = term_slopes(x, y), 1e-4
        turned = np.tensordot(values[:6], term_slopes(x - small * y, y + small * x) - slopes, 1)
        return np.concatenate([slopes, turned[None] / small])

    def _scores(self, values: np.ndarray, free: list[int]) -> np.ndarray:
        """(frequencies, 1 + free): the weighted score and its derivatives."""
        scores = self._disk(values).project(
            self.spectra,
            self.frequencies,
            values[:6],
            new_sums(len(self.frequencies)),
            self._slopes(values)[free],
            RIDGE,
        )
        return np.asarray(scores * self.weights[:, None])

    def _drift(self, values: np.ndarray) -> np.ndarray:
        """How fast the logarithm of `_overlap` changes with each parameter.

        The score gains from more overlap whether the images match or not. That draws a probe of two
        steps wider, and one as wide as a tile narrower, by a share of this that goes in the errors.
        """
        terms = values[:3] + np.array([AS_DEFOCUS * values[5], 0, 0])
        moves = 0.02 * max(float(np.abs(terms).max()), 1.0) * np.eye(3)
        ratios = [self._overlap(terms + move) / self._overlap(terms - move) for move in moves]
        rates = np.log(ratios) / (2 * moves[0, 0])
        return np.array([*rates, 0, 0, AS_DEFOCUS * rates[0], 0])

    def _overlap(self, terms: np.ndarray) -> float:
        """How much the probes of one half share with those of the other, over a probe's area."""
        rays = (terms[0] * np.eye(2) + np.tensordot(terms[1:], TWOFOLD, 1)) / np.pi
        spread = (rays @ rays + FOCUSED_RADIUS**2 * np.eye(2)) / self.sample.aperture**2
        rows, cols = self.sides
        lags = np.mgrid[1 - rows : rows, 1 - cols : cols].reshape(2, -1).T
        lags = lags[lags.sum(axis=1) % 2 == 1]
        places = lags * self.sample.steps
        apart = np.sqrt(np.sum(places @ np.linalg.inv(spread) * places, axis=1)).clip(max=2) / 2
        shared = np.arccos(apart) - apart * np.sqrt(1 - apart**2)
        pairs = (self.sides - np.abs(lags)).prod(axis=1)
        return float((shared @ pairs + 1e-9) / np.sqrt(np.linalg.det(spread)))

    def climb(
        self, values: np.ndarray, free: list[int], steps: int = MOST_STEPS
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The nearest maximum by Newton's method, and its errors. None if there is none."""
        scores = self._scores(values, free)
        typical = np.average(self.frequencies.lengths, weights=np.abs(scores[:, 0]) + 1e-30)
        # Each parameter's unit turns the signal by about a radian.
        reach = np.sqrt((self._slopes(values)[free] ** 2).mean(axis=(1, 2)))
        units = self.sample.aperture / (typical * reach + 1e-12)
        moves, curvature = np.eye(values.size)[free] * units[:, None], None
        for _ in range(steps):
            pull = scores[:, 1:].sum(axis=0) * units
            if curvature is None:
                nearby = [self._scores(values + move / 20, free)[:, 1:].sum(0) for move in moves]
                curvature = 20 * (pull - np.array(nearby) * units)
                sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
                inverse = (axes / (np.abs(sizes) + 1e-30)) @ axes.T
            step = inverse @ pull
            shifts = np.tensordot(step * units, self._slopes(values)[free], 1)
            length = float(np.sqrt(np.mean(shifts**2)) * typical / self.sample.aperture)
            values = values + step @ moves * min(1, 0.5 / (length + 1e-12))
            if length < SETTLED or steps == 1:
                break
            scores = self._scores(values, free)
            curvature = None if length > 0.2 else curvature
        if sizes[0] <= 0:
            return None
        errors = np.zeros(values.size)
        errors[free] = self._errors(scores[:, 1:] * units @ inverse) * units
        drawn = inverse @ (self._drift(values)[free] * units) * scores[:, 0].sum() * units
        bias = np.hypot(DRAWN * drawn, MODEL_ERROR * units * (np.array(free) < COMA[0]))
        errors[free] = np.hypot(errors[free], bias)
        return values, errors

    def _errors(self, influence: np.ndarray) -> np.ndarray:
        """From the scatter between frequencies, or between tiles if that is greater.

        The tiles also show what noise does not: an uneven height, and distortions of the scan.
        """
        variance = influence.var(axis=0) * len(influence) * self.redundancy
        if self.count > 1:
            by_tile = np.array([np.bincount(self.tile, part, self.count) for part in influence.T])
            variance = np.maximum(variance, by_tile.var(axis=1, ddof=1) * self.count)
        return np.asarray(np.sqrt(variance))
