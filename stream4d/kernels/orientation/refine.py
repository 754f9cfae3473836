"""Refines a candidate orientation, and weighs the evidence for it.

The places of disks fix the angle about the beam. Tilt hardly moves them, but decides how bright
each is and which are missing: the likelihood of that is summed over tilts.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from stream4d.kernels.orientation.candidates import MATCH_SIGMAS, turned, variance
from stream4d.kernels.orientation.tables import (
    EXCITATION_STEP,
    EXCITATIONS,
    RESIDUAL_REACH,
    RESIDUAL_STEP,
    Likelihood,
    Reflections,
    View,
)

TEMPERATURE = 1.5
"""Log likelihoods are divided by this, since the errors of neighbouring disks go together."""
_STEPS = 12
_MOST_TILTS = 300
_MOST_SPOTS = 1024
# Radians: reflections are listed if so much tilt would light them.
_TILT_REACH = 0.125
# The scan's brightness counts for as much as this many disks of the pattern.
_PRIOR_DISKS = 1.0
# Disks of no listed lattice: how many are expected, and how fast they thin out with level.
_STRAYS, _STRAY_SHARE, _STRAY_DECAY = 1.0, 0.1, 0.4

# The columns of `Spots.values`.
_X, _Y, _EXCITATION, _LEVEL, _GAIN, _MISS = range(6)


class Spots(NamedTuple):
    """Room for the reflections near the sphere, and for the tilts that are tried.

    Reflections with a disk fill it from the front, and visible ones without from the back.
    """

    values: np.ndarray
    family: np.ndarray
    disk: np.ndarray
    expected: np.ndarray
    tilts: np.ndarray
    tried: np.ndarray


@njit(nogil=True, cache=True)
def make_spots() -> Spots:
    return Spots(
        np.empty((_MOST_SPOTS, 6)),
        np.empty(_MOST_SPOTS, np.int64),
        np.empty(_MOST_SPOTS, np.int64),
        np.empty(_MOST_SPOTS),
        np.empty((_MOST_TILTS + 4, 4)),
        np.empty((2 * _STEPS + 1, 2 * _STEPS + 1), np.bool_),
    )


@njit(nogil=True, cache=True)
def list_spots(
    table: Reflections,
    model: Likelihood,
    view: View,
    origin: np.ndarray,
    phase: int,
    turn: np.ndarray,
    disks: np.ndarray,
    free: int,
    spots: Spots,
) -> tuple[int, int, float]:
    """Match reflections to the first `free` disks; the rest belong to another grain.

    Returns how many have a disk, how many have none, and the angle about the beam that fits best.
    """
    values, vectors, to_pixels, visible = spots.values, table.vectors, view.to_pixels, view.visible
    stray = (_STRAYS + _STRAY_SHARE * free) * _STRAY_DECAY / (math.pi * view.limit**2)
    found = missing = 0
    torque = inertia = 0.0
    for row in range(table.first[phase], table.first[phase + 1]):
        length = table.lengths[row]
        if length > 1.05 * view.limit or found + missing == _MOST_SPOTS:
            break
        sphere = -0.5 * table.wavelength * length**2
        z = turned(turn, vectors, row, 2)
        if abs(z - sphere) > min(model.excitation + _TILT_REACH * length, 0.7 * length):
            continue
        x, y = turned(turn, vectors, row, 0), turned(turn, vectors, row, 1)
        # Where it will be once it is tilted close enough to the sphere to be lit.
        lit = sphere + min(max(z - sphere, -0.5 * model.excitation), 0.5 * model.excitation)
        stretch = math.sqrt((length**2 - lit**2) / (x * x + y * y))
        px, py, spread = x * stretch, y * stretch, variance(model, length**2)
        nearest, least = -1, MATCH_SIGMAS**2 * spread
        for n in range(len(disks)):
            squared = (disks[n, 0] - px) ** 2 + (disks[n, 1] - py) ** 2
            if squared < least:
                nearest, least = n, squared
        if nearest >= free:
            continue
        if nearest >= 0:
            # Kept in order of disk, as two reflections may compete for one.
            place = found
            while place and spots.disk[place - 1] > nearest:
                values[place], spots.family[place] = values[place - 1], spots.family[place - 1]
                spots.disk[place] = spots.disk[place - 1]
                place -= 1
            found += 1
            level, miss = disks[nearest, 2], least / spread
            # Student's t with six degrees of freedom, over the density of strays.
            gain = -4 * math.log1p(miss / 6) - math.log(2 * math.pi * spread * stray)
            values[place, _GAIN] = gain + _STRAY_DECAY * max(level - model.threshold, 0.0)
            values[place, _LEVEL], values[place, _MISS] = level - model.brightness, miss
            spots.disk[place] = nearest
            if abs(z - sphere) < model.excitation + 0.04 * length:
                weight = 1 / (spread * (1 + miss / 6))
                torque += weight * (px * disks[nearest, 1] - py * disks[nearest, 0])
                inertia += weight * length**2
        else:
            i = math.floor(origin[0] + to_pixels[0, 0] * px + to_pixels[0, 1] * py + 0.5)
            j = math.floor(origin[1] + to_pixels[1, 0] * px + to_pixels[1, 1] * py + 0.5)
            inside = 0 <= i < visible.shape[0] and 0 <= j < visible.shape[1]
            if length > view.limit or not inside or not visible[i, j]:
                continue
            missing += 1
            place = _MOST_SPOTS - missing
        values[place, _X], values[place, _Y], values[place, _EXCITATION] = x, y, z - sphere
        spots.family[place] = table.family[row]
    return found, missing, torque / inertia if inertia else 0.0


@njit(nogil=True, cache=True, inline="always")
def _look_up(curve: np.ndarray, residual: float) -> float:
    return curve[
        min(max(int((residual + RESIDUAL_REACH) * (1 / RESIDUAL_STEP)), 0), len(curve) - 1)
    ]


@njit(nogil=True, cache=True, inline="always")
def _excitation_index(values: np.ndarray, n: int, tilt_x: float, tilt_y: float) -> int:
    error = values[n, _EXCITATION] + tilt_x * values[n, _Y] - tilt_y * values[n, _X]
    return min(int(abs(error) * (1 / EXCITATION_STEP) + 0.5), EXCITATIONS - 1)


@njit(nogil=True, cache=True, inline="always", fastmath=True)
def log_likelihood(
    model: Likelihood,
    spots: Spots,
    found: int,
    missing: int,
    threshold: float,
    tilt_x: float,
    tilt_y: float,
) -> tuple[float, float, float]:
    """Against all disks being strays: in all; the part from missing disks; and the brightness.

    Leaves in `spots.expected` the level of each reflection that takes a disk, else −inf.
    """
    values, family, disk, expected = spots.values, spots.family, spots.disk, spots.expected
    rocking, seen, unseen = model.rocking, model.seen, model.unseen
    for n in range(found):
        expected[n] = rocking[family[n], _excitation_index(values, n, tilt_x, tilt_y)]
        if n and disk[n] == disk[n - 1]:
            expected[n], expected[n - 1] = max(expected[n], expected[n - 1]), -1e9
    offset, weights = 0.0, _PRIOR_DISKS
    for n in range(found):
        residual = values[n, _LEVEL] - expected[n]
        weight = 1 / (1 + (residual * residual / 9) ** 2)
        offset += weight * residual
        weights += weight
    offset /= weights
    floor = threshold - model.brightness - offset
    total, absent = -0.5 * _PRIOR_DISKS * offset**2, 0.0
    for n in range(found):
        as_match = values[n, _GAIN] + _look_up(seen, values[n, _LEVEL] - offset - expected[n])
        as_stray = _look_up(unseen, floor - expected[n])
        total += max(as_match, as_stray)
        if as_stray > as_match:
            expected[n] = -1e9
    for n in range(_MOST_SPOTS - missing, _MOST_SPOTS):
        level = rocking[family[n], _excitation_index(values, n, tilt_x, tilt_y)]
        absent += _look_up(unseen, floor - level)
    return total + absent, absent, offset


@njit(nogil=True, cache=True)
def sum_over_tilts(
    model: Likelihood,
    spots: Spots,
    found: int,
    missing: int,
    threshold: float,
    step: float,
    depth: float,
) -> tuple[float, float, float, float]:
    """Flood a grid of tilts, best first, until the log likelihood is `depth` below its peak.

    Returns the log evidence, the mean tilt about x and y, and the rms distance from that.
    """
    tilts, tried = spots.tilts, spots.tried
    tried[:] = False
    count, best, i, j = 0, -np.inf, 0, 0
    while count < _MOST_TILTS - 1:
        for u, v in ((i, j), (i + 1, j), (i - 1, j), (i, j + 1), (i, j - 1)):
            far = max(abs(u), abs(v)) > _STEPS or (u * u + v * v) * step**2 > _TILT_REACH**2
            if far or tried[u + _STEPS, v + _STEPS]:
                continue
            tried[u + _STEPS, v + _STEPS] = True
            value = log_likelihood(model, spots, found, missing, threshold, u * step, v * step)[0]
            value /= TEMPERATURE
            tilts[count, 0], tilts[count, 1], tilts[count, 2], tilts[count, 3] = u, v, value, value
            count, best = count + 1, max(best, value)
        chosen, highest = -1, best - depth
        for n in range(count):
            if tilts[n, 3] > highest:
                chosen, highest = n, tilts[n, 3]
        if chosen < 0:
            break
        i, j, tilts[chosen, 3] = int(tilts[chosen, 0]), int(tilts[chosen, 1]), -np.inf
    total = x = y = squares = 0.0
    for n in range(count):
        weight = math.exp(tilts[n, 2] - best)
        total, x, y = total + weight, x + weight * tilts[n, 0], y + weight * tilts[n, 1]
        squares += weight * (tilts[n, 0] ** 2 + tilts[n, 1] ** 2)
    x, y = x / total, y / total
    spread = math.sqrt(max(squares / total - x * x - y * y, 0.0))
    return best + math.log(total * step**2), x * step, y * step, spread * step


@njit(nogil=True, cache=True)
def describe_fit(
    model: Likelihood, spots: Spots, found: int, missing: int, threshold: float, taken: np.ndarray
) -> tuple[float, float, float, float]:
    """Mark the disks that are explained at no further tilt.

    Returns the log likelihood of the missing disks, the brightness over the scan's, and
    the sums of the squared errors of place (in standard deviations) and of level.
    """
    _, absent, offset = log_likelihood(model, spots, found, missing, threshold, 0.0, 0.0)
    places = levels = 0.0
    for n in range(found):
        if spots.expected[n] > -1e8:
            taken[spots.disk[n]] = True
            places += spots.values[n, _MISS]
            levels += min((spots.values[n, _LEVEL] - offset - spots.expected[n]) ** 2, 16.0)
    return absent, offset, places, levels
