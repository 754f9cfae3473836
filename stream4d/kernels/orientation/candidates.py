"""Candidate orientations, from pairs of strong disks.

Two reflections that both lie on the Ewald sphere fix an orientation, so no grid of directions or
of angles about the beam is searched. `disks` has rows of x, y and level, strongest first.
"""

import math

import numpy as np
from numba import njit

from stream4d.kernels.orientation.tables import Likelihood, Reflections

LEAST_SINE = 0.2
"""Two disks at a smaller angle (12°) count as one row."""
MATCH_SIGMAS = 4.0
_MOST_CANDIDATES = 48
_MOST_PAIRS = 10
_ANCHORS = 4
_SCORED_DISKS = 20
_ROW_FAMILIES, _ROW_ANGLES = 4, 48
# The share of a perfect score at which further pairs can find nothing better.
_EXPLAINED = 0.75
# A disk this much above the most that a reflection can give is not that reflection.
_TOO_BRIGHT = 4.0


@njit(nogil=True, cache=True, inline="always")
def variance(model: Likelihood, squared_length: float) -> float:
    return model.scatter**2 + model.relative_scatter**2 * squared_length


@njit(nogil=True, cache=True, inline="always")
def _frame(
    ax: float, ay: float, az: float, bx: float, by: float, bz: float, out: np.ndarray
) -> None:
    """Rows: the bisector of two vectors, the direction across it, and their plane's normal."""
    a, b = 1 / math.sqrt(ax * ax + ay * ay + az * az), 1 / math.sqrt(bx * bx + by * by + bz * bz)
    for row in range(2):
        sign = 1 - 2 * row
        x, y, z = a * ax + sign * b * bx, a * ay + sign * b * by, a * az + sign * b * bz
        norm = 1 / math.sqrt(x * x + y * y + z * z + 1e-30)
        out[row, 0], out[row, 1], out[row, 2] = x * norm, y * norm, z * norm
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        out[2, i] = out[0, j] * out[1, k] - out[0, k] * out[1, j]


@njit(nogil=True, cache=True, inline="always")
def _between(to: np.ndarray, start: np.ndarray, out: np.ndarray) -> None:
    """The rotation that takes one frame to another."""
    for r in range(3):
        for c in range(3):
            out[r, c] = to[0, r] * start[0, c] + to[1, r] * start[1, c] + to[2, r] * start[2, c]


@njit(nogil=True, cache=True, inline="always")
def nearest_reflection(
    table: Reflections, phase: int, turn: np.ndarray, x: float, y: float, z: float
) -> int:
    """The row of the reflection whose indices are nearest to a point in scan axes, or −1."""
    gx = turn[0, 0] * x + turn[1, 0] * y + turn[2, 0] * z
    gy = turn[0, 1] * x + turn[1, 1] * y + turn[2, 1] * z
    gz = turn[0, 2] * x + turn[1, 2] * y + turn[2, 2] * z
    cells, place, inside = table.cells, 0, True
    for axis in range(3):
        reach = table.reach[phase, axis]
        along = cells[phase, axis, 0] * gx + cells[phase, axis, 1] * gy + cells[phase, axis, 2] * gz
        index = math.floor(along + 0.5)
        inside &= abs(index) <= reach
        place = place * (2 * reach + 1) + index + reach
    return table.rows[table.first_row[phase] + place] if inside else -1


@njit(nogil=True, cache=True, inline="always")
def turned(turn: np.ndarray, vectors: np.ndarray, row: int, axis: int) -> float:
    """One component of a reflection in scan axes."""
    x, y, z = vectors[row, 0], vectors[row, 1], vectors[row, 2]
    return turn[axis, 0] * x + turn[axis, 1] * y + turn[axis, 2] * z


@njit(nogil=True, cache=True)
def _score(
    table: Reflections,
    model: Likelihood,
    phase: int,
    turn: np.ndarray,
    zone: np.ndarray,
    disks: np.ndarray,
) -> float:
    """Up to 1 for each disk that lies on a reflection: near the sphere, or in the pair's zone."""
    total, vectors, slopes = (
        0.0,
        table.vectors,
        (-zone[2, 0] / zone[2, 2], -zone[2, 1] / zone[2, 2]),
    )
    for n in range(len(disks)):
        x, y = disks[n, 0], disks[n, 1]
        squared = x * x + y * y
        sphere = -0.5 * table.wavelength * squared
        for z in (sphere, slopes[0] * x + slopes[1] * y):
            row = nearest_reflection(table, phase, turn, x, y, z)
            if row < 0:
                continue
            dx, dy = turned(turn, vectors, row, 0) - x, turned(turn, vectors, row, 1) - y
            miss = (dx * dx + dy * dy) / (2 * MATCH_SIGMAS**2 * variance(model, squared))
            if miss < 1:
                # A pair leaves the tilt uncertain by about 0.1 rad.
                off = (turned(turn, vectors, row, 2) - sphere) ** 2
                off /= model.excitation**2 + 0.01 * squared
                excess = disks[n, 2] - model.brightness - model.rocking[table.family[row], 0]
                total += (1 - miss) / ((1 + 0.15 * off) * (1 + 0.1 * max(excess - 1, 0.0)))
                break
    return total


@njit(nogil=True, cache=True)
def _shell(table: Reflections, model: Likelihood, phase: int, length: float) -> tuple[int, int]:
    """The rows of the reflections that a disk at this distance may be."""
    first, slack = table.first[phase], MATCH_SIGMAS * math.sqrt(variance(model, length**2))
    lengths = table.lengths[first : table.first[phase + 1]]
    low, high = np.searchsorted(lengths, length - slack), np.searchsorted(lengths, length + slack)
    return first + low, first + high


@njit(nogil=True, cache=True)
def _try_pair(
    table: Reflections,
    model: Likelihood,
    disks: np.ndarray,
    a: int,
    b: int,
    turns: np.ndarray,
    phases: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Score each way to index two disks. Better ones replace the worst that are kept."""
    ax, ay, bx, by = disks[a, 0], disks[a, 1], disks[b, 0], disks[b, 1]
    a2, b2 = ax * ax + ay * ay, bx * bx + by * by
    az, bz = -0.5 * table.wavelength * a2, -0.5 * table.wavelength * b2
    cosine = (ax * bx + ay * by + az * bz) / math.sqrt((a2 + az * az) * (b2 + bz * bz))
    slack = MATCH_SIGMAS * math.sqrt(variance(model, a2) / a2 + variance(model, b2) / b2)
    angle = math.acos(cosine)
    least, most = math.cos(min(angle + slack, 3.1)), math.cos(max(angle - slack, 0.04))
    seen, own, turn = np.empty((3, 3)), np.empty((3, 3)), np.empty((3, 3))
    _frame(ax, ay, az, bx, by, bz, seen)
    g, lengths, scored, worst = table.vectors, table.lengths, disks[:_SCORED_DISKS], scores.argmin()
    dimmest = model.brightness + _TOO_BRIGHT
    for phase in range(len(table.orders)):
        a_low, a_high = _shell(table, model, phase, math.sqrt(a2))
        b_low, b_high = _shell(table, model, phase, math.sqrt(b2))
        for i in range(a_low, a_high):
            if not table.distinct[i] or disks[a, 2] > dimmest + model.rocking[table.family[i], 0]:
                continue
            for j in range(b_low, b_high):
                dot = g[i, 0] * g[j, 0] + g[i, 1] * g[j, 1] + g[i, 2] * g[j, 2]
                if not least <= dot / (lengths[i] * lengths[j]) <= most:
                    continue
                if disks[b, 2] > dimmest + model.rocking[table.family[j], 0]:
                    continue
                _frame(g[i, 0], g[i, 1], g[i, 2], g[j, 0], g[j, 1], g[j, 2], own)
                _between(seen, own, turn)
                score = _score(table, model, phase, turn, seen, scored)
                if score > scores[worst]:
                    turns[worst], phases[worst], scores[worst] = turn, phase, score
                    worst = scores.argmin()


@njit(nogil=True, cache=True)
def candidates(
    table: Reflections, model: Likelihood, disks: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Orientations, their phases and their scores, in no order. Unused places score zero."""
    turns = np.empty((_MOST_CANDIDATES, 3, 3))
    phases, scores = np.zeros(_MOST_CANDIDATES, np.int64), np.zeros(_MOST_CANDIDATES)
    pairs, perfect = 0, min(len(disks), _SCORED_DISKS)
    for b in range(1, len(disks)):
        for a in range(min(b, _ANCHORS)):
            ax, ay, bx, by = disks[a, 0], disks[a, 1], disks[b, 0], disks[b, 1]
            if abs(ax * by - ay * bx) < LEAST_SINE * math.hypot(ax, ay) * math.hypot(bx, by):
                continue
            _try_pair(table, model, disks, a, b, turns, phases, scores)
            pairs += 1
            if pairs == _MOST_PAIRS or (pairs > 1 and scores.max() > _EXPLAINED * perfect):
                return turns, phases, scores
    return turns, phases, scores


@njit(nogil=True, cache=True)
def about_row(
    table: Reflections, model: Likelihood, x: float, y: float
) -> tuple[np.ndarray, np.ndarray]:
    """Orientations and phases that put a reflection on one disk, at each angle about its row."""
    turns = np.empty((_ROW_FAMILIES * _ROW_ANGLES, 3, 3))
    phases, count = np.empty(len(turns), np.int64), 0
    seen, own, plane, g = np.empty((3, 3)), np.empty((3, 3)), np.empty((3, 3)), table.vectors
    _frame(x, y, -0.5 * table.wavelength * (x * x + y * y), -y, x, 0.0, seen)
    for phase in range(len(table.orders)):
        low, high = _shell(table, model, phase, math.hypot(x, y))
        for i in range(low, high):
            if not table.distinct[i]:
                continue
            if count == len(turns):
                return turns[:0], phases[:0]  # too many rows are alike for any to be likely
            # Any direction that no short reflection takes gives a plane to start from.
            _frame(g[i, 0], g[i, 1], g[i, 2], 0.9, 0.37, 0.141, plane)
            nx, ny, nz = plane[2, 0], plane[2, 1], plane[2, 2]
            ux, uy, uz = g[i, 0], g[i, 1], g[i, 2]
            for n in range(_ROW_ANGLES):
                angle = 2 * math.pi * n / _ROW_ANGLES
                cos, sin = math.cos(angle) * table.lengths[i], math.sin(angle)
                bx, by = cos * nx + sin * (uy * nz - uz * ny), cos * ny + sin * (uz * nx - ux * nz)
                _frame(ux, uy, uz, bx, by, cos * nz + sin * (ux * ny - uy * nx), own)
                _between(seen, own, turns[count])
                phases[count] = phase
                count += 1
    return turns[:count], phases[:count]
