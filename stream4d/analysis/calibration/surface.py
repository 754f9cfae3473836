"""Robust planes and parabolas through vectors measured over the scan."""

from dataclasses import dataclass

import numpy as np

from stream4d.model.errors import InputError

SHAPES = ("constant", "plane", "parabola")
MAX_POINTS = 4096
TILES = 6
_POWERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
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
    """

    values: np.ndarray
    degree: int
    scatter: float
    inliers: float


def fit_surface(measured: np.ndarray, *, degree: int | None = None, max_degree: int = 2) -> Surface:
    """Fit a polynomial to a map of vectors, up to half of which may be wrong.

    Parameters
    ----------
    measured
        (2, rows, columns), NaN where there is no measurement.
    degree, max_degree
        Without `degree`, a higher one is taken only if it explains most of the variation between
        regions of the scan. A specimen's own deflections do not pass for descan that way.
    """
    rows, cols = np.nonzero(np.isfinite(measured).all(axis=0))
    if rows.size == 0:
        raise InputError("there is no measured position to fit")
    if rows.size > MAX_POINTS:
        chosen = np.random.default_rng(0).choice(rows.size, MAX_POINTS, replace=False)
        rows, cols = rows[chosen], cols[chosen]
    points = measured[:, rows, cols].T.astype(np.float64)
    tiles = _tile_numbers(rows) * TILES + _tile_numbers(cols)
    best, best_misfit = None, np.inf
    for trial in range(max_degree + 1) if degree is None else [degree]:
        powers = _powers(trial, rows, cols)
        if best is not None and rows.size <= (len(powers) if trial == 1 else 3 * len(powers)):
            break
        design = _terms(powers, rows, cols, measured.shape[1:]).T
        coefficients = _robust_coefficients(design, points)
        residuals = points - design @ coefficients
        misfit, is_noise = _regional_misfit(residuals, tiles, len(powers))
        if misfit * (1.5 if is_noise else 3.0) < best_misfit:
            best, best_misfit = (trial, powers, coefficients, residuals), misfit
    assert best is not None
    trial, powers, coefficients, residuals = best
    distance = np.hypot(*residuals.T)
    scatter = float(np.median(distance)) / _RAYLEIGH_MEDIAN
    inliers = float(np.mean(distance <= max(4 * scatter, 0.05)))
    return Surface(_evaluate(powers, coefficients, measured.shape[1:]), trial, scatter, inliers)


def weighted_surface(measured: np.ndarray, weights: np.ndarray, *, degree: int) -> np.ndarray:
    """The weighted least-squares polynomial through a (2, rows, columns) map of vectors."""
    rows, cols = np.nonzero(np.isfinite(measured).all(axis=0))
    powers = _powers(degree, rows, cols)
    design = _terms(powers, rows, cols, measured.shape[1:]).T
    coefficients = _solve(design, measured[:, rows, cols].T, weights[rows, cols])
    return _evaluate(powers, coefficients, measured.shape[1:])


def _powers(degree: int, rows: np.ndarray, cols: np.ndarray) -> list[tuple[int, int]]:
    """The terms of the polynomial that these positions can determine."""
    row_count, col_count = np.unique(rows).size, np.unique(cols).size
    return [(i, j) for i, j in _POWERS if i + j <= degree and i < row_count and j < col_count]


def _terms(
    powers: list[tuple[int, int]], rows: np.ndarray, cols: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    x, y = (rows + 0.5) / shape[0] - 0.5, (cols + 0.5) / shape[1] - 0.5
    return np.array([x**i * y**j for i, j in powers])


def _evaluate(
    powers: list[tuple[int, int]], coefficients: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    rows, cols = np.indices(shape, sparse=True)
    values = np.zeros((2, *shape))
    for power, pair in zip(powers, coefficients, strict=True):
        values += pair[:, None, None] * _terms([power], rows, cols, shape)
    return values


def _solve(design: np.ndarray, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weighted = design.T * weights
    return np.linalg.lstsq(weighted @ design, weighted @ points, rcond=1e-10)[0]


def _robust_coefficients(design: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Least median of squares to start, then Tukey's biweight."""
    count, terms = design.shape
    if count <= 2 * terms:
        return _solve(design, points, np.ones(count))
    rng = np.random.default_rng(0)
    subsets = rng.integers(count, size=(16 + 24 * terms, terms + 1))
    trials = np.linalg.pinv(design[subsets]) @ points[subsets]
    judges = rng.permutation(count)[:256]
    misses = ((design[judges] @ trials - points[judges]) ** 2).sum(axis=2)
    rank = min((judges.size + terms) // 2, judges.size - 1)
    coefficients = trials[np.partition(misses, rank, axis=1)[:, rank].argmin()]
    for _ in range(12):
        distance = np.hypot(*(points - design @ coefficients).T)
        scale = np.median(distance) / _RAYLEIGH_MEDIAN * (1 + 5 / (count - terms))
        weights = np.clip(1 - (distance / max(5.1 * scale, 1e-3)) ** 2, 0, None) ** 2
        coefficients = _solve(design, points, weights)
    return coefficients


def _tile_numbers(indices: np.ndarray) -> np.ndarray:
    return (indices - indices.min()) * TILES // (np.ptp(indices) + 1)


def _regional_misfit(residuals: np.ndarray, tiles: np.ndarray, terms: int) -> tuple[float, bool]:
    """The mean square of the tiles' median residuals, and whether mere noise would give it."""
    medians = np.array([np.median(residuals[tiles == tile], axis=0) for tile in np.unique(tiles)])
    squares = np.sort((medians**2).sum(axis=1))
    count = squares.size
    kept = squares[: count - count // 4] if count > 2 * terms else squares
    misfit = float(kept.mean()) * count / max(count - terms, 1) + 1e-8
    noise = np.median((residuals**2).sum(axis=1)) * count / len(residuals)
    return misfit, count < len(residuals) and bool(misfit < 2.5 * noise)
