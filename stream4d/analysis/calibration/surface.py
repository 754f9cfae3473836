"""Robust planes and parabolas through vectors measured over the scan."""

from dataclasses import dataclass

import numpy as np

from stream4d.analysis.calibration.detail import slopes_under_detail
from stream4d.analysis.calibration.domains import Domains, find_domains, is_flatter
from stream4d.analysis.calibration.polynomial import Powers, evaluate, powers_up_to, solve, terms_at
from stream4d.analysis.sampling import means_by_label, spread
from stream4d.model.errors import InputError

SHAPES = ("constant", "plane", "parabola")
MAX_POINTS = 8192
MAX_BINNED = 2**16
"""Positions that are fitted, and that are binned: more would add time, not accuracy."""
TILES = 6
"""Regions along each axis, between which a higher degree must explain the variation."""
MAJORITY = 0.62
"""A level that this share of the scan has is the baseline, so a third of the scan may be wrong.
Where none has it, as between domains, the baseline is the mean."""
CELLS = (32, 16, 8)
"""Along each axis, when domains are sought: enough for narrow stripes, then for a faint wall."""
OUTLIER = 7.0
"""Times the median distance from a fit: further off, a point is a wrong measurement."""
_RAYLEIGH_MEDIAN = 1.1774


@dataclass(frozen=True, eq=False)
class Surface:
    """A fit over the scan.

    Attributes
    ----------
    values
        (2, rows, columns), finite everywhere.
    degree
        0, 1 or 2: constant, plane or parabola.
    scatter
        Standard deviation of one component about the fit, outliers aside.
    inliers
        Share of the measured positions that agree with the fit.
    stepped
        Whether what the fit leaves is flat domains with walls between them.
    """

    values: np.ndarray
    degree: int
    scatter: float
    inliers: float
    stepped: bool = False


def fit_surface(measured: np.ndarray, *, degree: int | None = None, max_degree: int = 2) -> Surface:
    """Fit a polynomial to a map of vectors, a third of which may be wrong.

    Descan has the same slope on both sides of a domain wall, and takes no step at it. Where the map
    is made of flat domains, the slopes therefore come from within the domains alone.

    Parameters
    ----------
    measured
        (2, rows, columns), NaN where there is no measurement.
    degree, max_degree
        Without `degree`, a higher one is taken only if it explains most of the variation between
        regions of the scan. A specimen's own deflections do not pass for descan that way. A plane
        is also taken if all that it leaves is fine detail.
    """
    rows, cols = _some_positions(np.isfinite(measured).all(axis=0))
    points = measured[:, rows, cols].T.astype(np.float64)
    shape = measured.shape[1:]
    best = _Trial(degree or 0, rows, cols, points, shape)
    for higher in range(1, max_degree + 1) if degree is None else ():
        terms = len(_powers(higher, rows, cols))
        if rows.size > (terms if higher == 1 else 3 * terms):
            trial = _Trial(higher, rows, cols, points, shape)
            best = trial if trial.beats(best) else best
    plain = Surface(
        evaluate(best.powers, best.coefficients, shape), best.degree, *_scatter(best.distance)
    )
    if best.is_noise and plain.inliers > MAJORITY:
        return plain
    degrees = range(max_degree + 1) if degree is None else [degree]
    choices = [_powers(each, rows, cols)[1:] for each in degrees]
    domains = _clearest_domains(measured, choices)
    if domains is not None:
        slopes = evaluate(choices[domains.choice], domains.coefficients, shape)
        values, distance = _levelled(slopes, rows, cols, points)
        return Surface(values, degrees[domains.choice], *_scatter(distance), stepped=True)
    if best.degree == 0 and 1 in degrees:
        gradient = slopes_under_detail(np.transpose([rows, cols])[best.kept], points[best.kept])
        if gradient is not None:
            slopes = np.tensordot(gradient.T, np.indices(shape), 1)
            values, distance = _levelled(slopes, rows, cols, points)
            return Surface(values, 1, *_scatter(distance))
    return plain


def _levelled(
    slopes: np.ndarray, rows: np.ndarray, cols: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A surface raised to the level of the points, and how far each is from it."""
    left = points - slopes[:, rows, cols].T
    level = _robust_coefficients(np.ones((len(left), 1)), left)[0]
    return slopes + level[:, None, None], np.hypot(*(left - level).T)


def _scatter(distance: np.ndarray) -> tuple[float, float]:
    """The standard deviation, and the share of the points within four of it or 0.05 px."""
    scatter = float(np.median(distance)) / _RAYLEIGH_MEDIAN
    return scatter, float(np.mean(distance <= max(4 * scatter, 0.05)))


def _clearest_domains(measured: np.ndarray, choices: list[Powers]) -> Domains | None:
    """The domains in whichever binning of the map shows their walls best."""
    shape, known = measured.shape[1:], np.flatnonzero(np.isfinite(measured).all(axis=0))
    rows, cols = np.divmod(spread(known, MAX_BINNED), shape[1])
    side, every = np.sqrt((np.ptp(rows) + 1) * (np.ptp(cols) + 1)), choices[-1]
    maps, grids = [*measured[:, rows, cols], *terms_at(every, rows, cols, shape)], []
    for size in np.unique(np.ceil(side / np.array(CELLS)).astype(int)):
        filled, means = means_by_label(rows // size * shape[1] + cols // size, maps)
        designs = [means[:, [2 + every.index(power) for power in powers]] for powers in choices]
        grids.append((np.transpose(np.divmod(filled, shape[1])), means[:, :2], designs))
    places, vectors, designs = grids[0]
    plain = designs[min(1, len(designs) - 1)]
    tilted = vectors - plain @ np.linalg.lstsq(plain - plain.mean(axis=0), vectors, rcond=None)[0]
    # Coarse bins can alias stripes into a staircase, which the finest ones give away.
    found = [
        domains
        for domains in (find_domains(*grid) for grid in grids)
        if domains
        and is_flatter(places, vectors - designs[domains.choice] @ domains.coefficients, tilted)
    ]
    return max(found, key=lambda domains: domains.clarity, default=None)


def rough_surface(measured: np.ndarray) -> np.ndarray:
    """A robust parabola through a (2, rows, columns) map of vectors: quick, and fit for a guess."""
    rows, cols = _some_positions(np.isfinite(measured).all(axis=0))
    powers = _powers(2 if rows.size > 3 * len(powers_up_to(2)) else 1, rows, cols)
    design = terms_at(powers, rows, cols, measured.shape[1:]).T
    coefficients = _robust_coefficients(design, measured[:, rows, cols].T.astype(np.float64))
    return evaluate(powers, coefficients, measured.shape[1:])


def weighted_surface(measured: np.ndarray, weights: np.ndarray, *, degree: int) -> np.ndarray:
    """The weighted least-squares polynomial through a (2, rows, columns) map of vectors."""
    rows, cols = np.nonzero(np.isfinite(measured).all(axis=0))
    powers = _powers(degree, rows, cols)
    design = terms_at(powers, rows, cols, measured.shape[1:]).T
    coefficients = solve(design, measured[:, rows, cols].T, weights[rows, cols])
    return evaluate(powers, coefficients, measured.shape[1:])


def floor_surface(image: np.ndarray, *, degree: int, below: float = 0.05) -> np.ndarray:
    """The polynomial that has a share `below` of an image's values under it."""
    rows, cols = _some_positions(np.isfinite(image))
    powers, values = _powers(degree, rows, cols), image[rows, cols, None]
    design, weights = terms_at(powers, rows, cols, image.shape).T, np.ones(rows.size)
    for _ in range(25):
        coefficients = solve(design, values, weights)
        heights = (values - design @ coefficients).ravel()
        weights = np.where(heights > 0, below, 1 - below)
        weights /= np.maximum(np.abs(heights), 0.02 * values.std())
    return np.asarray(evaluate(powers, coefficients, image.shape)[0])


def _some_positions(known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not known.any():
        raise InputError("there is no measured position to fit")
    return np.divmod(spread(np.flatnonzero(known), MAX_POINTS), known.shape[1])


def _powers(degree: int, rows: np.ndarray, cols: np.ndarray) -> Powers:
    """The terms of the polynomial that these positions can determine."""
    row_count, col_count = np.unique(rows).size, np.unique(cols).size
    return [(i, j) for i, j in powers_up_to(degree) if i < row_count and j < col_count]


def _robust_coefficients(design: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Least median of squares to start, then Tukey's biweight, scaled to keep the `MAJORITY`."""
    count, terms = design.shape
    if count <= 2 * terms:
        return solve(design, points, np.ones(count))
    rng = np.random.default_rng(0)
    subsets = rng.integers(count, size=(16 + 24 * terms, terms + 1))
    trials = np.linalg.pinv(design[subsets]) @ points[subsets]
    judges = rng.permutation(count)[:256]
    misses = ((design[judges] @ trials - points[judges]) ** 2).sum(axis=2)
    rank = min((judges.size + terms) // 2, judges.size - 1)
    coefficients = trials[np.partition(misses, rank, axis=1)[:, rank].argmin()]
    for _ in range(12):
        distance = np.hypot(*(points - design @ coefficients).T)
        scale = np.quantile(distance, MAJORITY) / _RAYLEIGH_MEDIAN * (1 + 5 / (count - terms))
        weights = np.clip(1 - (distance / max(5.1 * scale, 1e-3)) ** 2, 0, None) ** 2
        coefficients = solve(design, points, weights)
    return coefficients


def _tile_numbers(indices: np.ndarray) -> np.ndarray:
    return (indices - indices.min()) * TILES // (np.ptp(indices) + 1)


def _tile_medians(residuals: np.ndarray, tiles: np.ndarray) -> np.ndarray:
    return np.array([np.median(residuals[tiles == t], axis=0) for t in np.unique(tiles)])


class _Trial:
    """A fit of one degree, and how far the median of each tile of the scan is from it."""

    def __init__(
        self,
        degree: int,
        rows: np.ndarray,
        cols: np.ndarray,
        points: np.ndarray,
        shape: tuple[int, ...],
    ) -> None:
        self.degree, self.powers = degree, _powers(degree, rows, cols)
        design = terms_at(self.powers, rows, cols, shape).T
        self.coefficients = _robust_coefficients(design, points)
        residuals = points - design @ self.coefficients
        self.distance = np.hypot(*residuals.T)
        tiles = _tile_numbers(rows) * TILES + _tile_numbers(cols)
        self.whole_misfit = float(np.mean(_tile_medians(residuals, tiles) ** 2))
        self.kept = self.distance <= OUTLIER * np.median(self.distance)
        if len(points) > 2 * len(self.powers):
            residuals, tiles = residuals[self.kept], tiles[self.kept]
        medians = _tile_medians(residuals, tiles)
        self.freedom = max(len(medians) - len(self.powers), 1)
        self.misfit = float(np.sum(medians**2)) / self.freedom + 1e-8
        per_tile, power = len(residuals) / len(medians), np.sum(residuals**2)
        if per_tile >= 3:
            self.is_noise = self.misfit < 3.5 * np.median(self.distance) ** 2 / per_tile
        else:
            self.is_noise = np.sum(residuals[1:] * residuals[:-1]) < 0.25 * power

    def beats(self, simpler: "_Trial") -> bool:
        """By an F test if only noise is left; by a wide margin if the specimen's signal is."""
        added = len(self.powers) - len(simpler.powers)
        needed = 1 + 4 * added / (self.freedom + added) if self.is_noise else 3.0
        # A fit can hug the half of the scan that the specimen leaves flat, and drop the rest.
        closer = self.degree == 1 and 2 * np.median(self.distance) < np.median(simpler.distance)
        if not (self.is_noise or closer or self.whole_misfit * needed < simpler.whole_misfit):
            return False
        return added > 0 and self.misfit * needed < simpler.misfit
