"""Turning orientations, and the angles between them."""

import math

import numpy as np
from numba import njit

from stream4d.kernels.orientation.tables import Reflections


@njit(nogil=True, cache=True)
def rotate(turn: np.ndarray, x: float, y: float, z: float) -> None:
    """Turn an orientation in place by a rotation vector in scan axes (Rodrigues' formula)."""
    angle = math.sqrt(x * x + y * y + z * z) + 1e-30
    x, y, z, cos, sin = x / angle, y / angle, z / angle, math.cos(angle), math.sin(angle)
    for c in range(3):
        u, v, w = turn[0, c], turn[1, c], turn[2, c]
        along = (x * u + y * v + z * w) * (1 - cos)
        turn[0, c] = u * cos + (y * w - z * v) * sin + x * along
        turn[1, c] = v * cos + (z * u - x * w) * sin + y * along
        turn[2, c] = w * cos + (x * v - y * u) * sin + z * along


@njit(nogil=True, cache=True)
def closest(
    table: Reflections, phase: int, one: np.ndarray, other: np.ndarray, half_turn: bool
) -> tuple[float, int]:
    """The least angle in radians, and the rotation of the crystal that gives it."""
    sign, rotations, most, best = -1.0 if half_turn else 1.0, table.rotations, -2.0, 0
    between = np.empty((3, 3))
    for r in range(3):
        for c in range(3):
            across = one[0, r] * other[0, c] + one[1, r] * other[1, c]
            between[c, r] = sign * across + one[2, r] * other[2, c]
    for n in range(table.orders[phase]):
        trace = 0.0
        for r in range(3):
            for c in range(3):
                trace += rotations[phase, n, r, c] * between[r, c]
        if trace > most:
            most, best = trace, n
    return math.acos(min(max((most - 1) / 2, -1.0), 1.0)), best


@njit(nogil=True, cache=True)
def misorientation(table: Reflections, phase: int, one: np.ndarray, other: np.ndarray) -> float:
    """Radians between two orientations of a phase."""
    return closest(table, phase, one, other, False)[0]


@njit(nogil=True, cache=True)
def apart(table: Reflections, phase: int, one: np.ndarray, other: np.ndarray) -> float:
    """The misorientation, a half turn about the beam aside."""
    direct = closest(table, phase, one, other, False)[0]
    return min(direct, closest(table, phase, one, other, True)[0])


@njit(nogil=True, cache=True)
def towards(
    table: Reflections, phase: int, one: np.ndarray, other: np.ndarray, share: float
) -> np.ndarray:
    """That share of the way from `one` to a nearby `other`, a half turn about the beam aside."""
    direct, n = closest(table, phase, one, other, False)
    turned, m = closest(table, phase, one, other, True)
    symmetry, step = table.rotations[phase, n if direct <= turned else m], np.zeros((3, 3))
    for r in range(3):
        sign = -1.0 if turned < direct and r < 2 else 1.0
        for c in range(3):
            for i in range(3):
                for j in range(3):
                    step[r, c] += sign * other[r, i] * symmetry[i, j] * one[c, j]
    # The antisymmetric part of a small rotation is twice its rotation vector.
    x, y, z = step[2, 1] - step[1, 2], step[0, 2] - step[2, 0], step[1, 0] - step[0, 1]
    between = one.copy()
    rotate(between, x * share / 2, y * share / 2, z * share / 2)
    return between
