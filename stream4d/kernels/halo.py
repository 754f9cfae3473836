"""Fits the ellipse of an amorphous halo in each frame."""

import numpy as np
from numba import njit

from stream4d.kernels.rings import PIXELS, RADIUS, SECTORS, TOTAL

# Columns of the table that describes the mean pattern along the radius.
HALO, SLOPE, BACKGROUND, WEIGHT = range(4)
TABLE_STEPS = 8
# The fitted terms: the ellipse (3), its centre (2), the halo's height (3), the background's
# height (3), an offset and a steeper background. Each group of three is a mean and the terms in
# cos 2φ and sin 2φ.
_TERMS = 13
_HEIGHT = 5
_FAST = {"contract", "reassoc", "arcp", "afn", "nsz"}


@njit(nogil=True, cache=True, fastmath=_FAST, error_model="numpy")
def fit_ellipses(
    cells: np.ndarray,
    clear: np.ndarray,
    band: tuple[int, int],
    table: np.ndarray,
    harmonics: np.ndarray,
    largest_step: float,
    out: np.ndarray,
) -> None:
    """Gauss–Newton fits over the rings `band[0]` to `band[1]`, starting from the mean pattern.

    The halo is `table[:, HALO]` at ρ = r √(m₀ + m₁ cos 2φ + m₂ sin 2φ) − x₀ cos φ − y₀ sin φ.
    `harmonics` holds cos 2φ, sin 2φ, cos φ and sin φ for each sector. A row of `out` receives
    m₀, m₁, m₂, the variance of one of them, the halo's height and that height's variance. It is
    left as it is where the fit fails.
    """
    most = (band[1] - band[0]) * SECTORS
    points = np.empty((most, 8), np.float32)
    design = np.empty((_TERMS + 1, most), np.float32)
    normal, terms, step = np.empty((_TERMS + 1, _TERMS + 1)), np.empty(_TERMS), np.empty(_TERMS)
    for n in range(len(cells)):
        count, measured, expected = 0, 0.0, 0.0
        for ring in range(band[0], band[1]):
            for sector in range(SECTORS):
                cell = cells[n, ring, sector]
                if clear[n, ring, sector] and cell[PIXELS]:
                    radius = ring + cell[RADIUS] / cell[PIXELS]
                    entry = table[int(radius * TABLE_STEPS + 0.5)]
                    points[count, 0], points[count, 1] = radius, cell[TOTAL] / cell[PIXELS]
                    points[count, 2] = np.sqrt(cell[PIXELS] * entry[WEIGHT])
                    points[count, 3] = _read(table, radius, BACKGROUND)
                    for k in range(4):
                        points[count, 4 + k] = harmonics[sector, k]
                    measured += cell[TOTAL]
                    expected += cell[PIXELS] * _read(table, radius, HALO)
                    count += 1
        if count < 3 * _TERMS or not measured > 0:
            continue
        for k in range(_TERMS):
            terms[k] = 0.0
        terms[0], terms[_HEIGHT] = 1.0, measured / expected
        for iteration in range(20):
            _linearise(points, count, table, terms, design)
            if not _solve(design, count, normal, step) or not terms[_HEIGHT] > 0:
                break
            reach = abs(step[0]) + abs(step[1]) + abs(step[2])
            for k in range(_TERMS):
                terms[k] += step[k] * (min(1.0, largest_step / (reach + 1e-30)) if k < 5 else 1.0)
            noise = normal[_TERMS, _TERMS] / (count - _TERMS)
            variance = noise * max(_inverse(normal, 1, step), _inverse(normal, 2, step))
            if iteration and reach < max(1e-4, 0.3 * np.sqrt(variance)):
                out[n, 0], out[n, 1], out[n, 2], out[n, 3] = terms[0], terms[1], terms[2], variance
                out[n, 4], out[n, 5] = terms[_HEIGHT], noise * _inverse(normal, _HEIGHT, step)
                break


@njit(nogil=True, cache=True, fastmath=_FAST, error_model="numpy")
def _read(table: np.ndarray, radius: float, column: int) -> float:
    place = radius * TABLE_STEPS
    place = min(place, len(table) - 1.001) if place > 0 else 0.0
    row = int(place)
    return table[row, column] + (place - row) * (table[row + 1, column] - table[row, column])


@njit(nogil=True, cache=True, fastmath=_FAST, error_model="numpy")
def _linearise(
    points: np.ndarray, count: int, table: np.ndarray, terms: np.ndarray, design: np.ndarray
) -> None:
    """The weighted derivatives of the model, and in the last row the residual."""
    for i in range(count):
        radius, weight, background = points[i, 0], points[i, 2], points[i, 3]
        cos2, sin2, cos, sin = points[i, 4], points[i, 5], points[i, 6], points[i, 7]
        stretch = np.sqrt(max(terms[0] + terms[1] * cos2 + terms[2] * sin2, 0.1))
        rho = radius * stretch - terms[3] * cos - terms[4] * sin
        halo, height = _read(table, rho, HALO), terms[5] + terms[6] * cos2 + terms[7] * sin2
        slope = _read(table, rho, SLOPE) * terms[_HEIGHT] * weight
        model = height * halo + (terms[8] + terms[9] * cos2 + terms[10] * sin2) * background
        model += terms[11] + terms[12] * background**2
        for first, value in (
            (0, slope * radius / (2 * stretch)),
            (5, np.float64(halo * weight)),
            (8, np.float64(background * weight)),
        ):
            design[first, i] = value
            design[first + 1, i], design[first + 2, i] = value * cos2, value * sin2
        design[3, i], design[4, i], design[11, i] = -slope * cos, -slope * sin, weight
        design[12, i] = background**2 * weight
        design[_TERMS, i] = (points[i, 1] - model) * weight


@njit(nogil=True, cache=True, fastmath=_FAST, error_model="numpy")
def _solve(design: np.ndarray, count: int, lower: np.ndarray, step: np.ndarray) -> bool:
    """Least squares by Cholesky. `lower` keeps the factor, and in its corner the misfit left."""
    for i in range(_TERMS + 1):
        for j in range(i + 1):
            dot = np.float32(0)
            for k in range(count):
                dot += design[i, k] * design[j, k]
            total = dot * (1 + 1e-5 * (i == j))
            for k in range(j):
                total -= lower[i, k] * lower[j, k]
            if j < i:
                lower[i, j] = total / lower[j, j]
            elif i == _TERMS:
                lower[i, i] = max(total, 0.0)
            elif total > 0:
                lower[i, i] = np.sqrt(total)
            else:
                return False
    for i in range(_TERMS - 1, -1, -1):
        total = lower[_TERMS, i]
        for k in range(i + 1, _TERMS):
            total -= lower[k, i] * step[k]
        step[i] = total / lower[i, i]
    return True


@njit(nogil=True, cache=True, fastmath=_FAST, error_model="numpy")
def _inverse(lower: np.ndarray, term: int, scratch: np.ndarray) -> float:
    """One diagonal element of the inverse of the matrix whose Cholesky factor is `lower`."""
    result = 0.0
    for i in range(term, _TERMS):
        total = 1.0 if i == term else 0.0
        for k in range(term, i):
            total -= lower[i, k] * scratch[k]
        scratch[i] = total / lower[i, i]
        result += scratch[i] ** 2
    return result
