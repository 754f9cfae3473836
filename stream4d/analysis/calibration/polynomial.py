"""Polynomials in the row and column of a scan, each scaled to run from −½ to ½."""

import numpy as np

Powers = list[tuple[int, int]]
"""Of the row and of the column, for each term."""


def powers_up_to(degree: int) -> Powers:
    """The lowest first, so a constant and then a plane's two slopes."""
    return [(total - j, j) for total in range(degree + 1) for j in range(total + 1)]


def terms_at(
    powers: Powers, rows: np.ndarray, cols: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    x, y = (rows + 0.5) / shape[0] - 0.5, (cols + 0.5) / shape[1] - 0.5
    return np.array([x**i * y**j for i, j in powers])


def evaluate(powers: Powers, coefficients: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    rows, cols = np.indices(shape, sparse=True)
    values = np.zeros((coefficients.shape[1], *shape))
    for power, pair in zip(powers, coefficients, strict=True):
        values += pair[:, None, None] * terms_at([power], rows, cols, shape)
    return values


def solve(design: np.ndarray, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weighted = design.T * weights
    return np.linalg.lstsq(weighted @ design, weighted @ points, rcond=1e-10)[0]
