"""Joins positions into grains, and measures the boundaries between them."""

import numpy as np
from numba import njit

from stream4d.kernels.orientation.rotations import apart, closest, misorientation
from stream4d.kernels.orientation.tables import Reflections


@njit(nogil=True, cache=True)
def grow_grains(
    table: Reflections,
    turns: np.ndarray,
    phases: np.ndarray,
    seeds: np.ndarray,
    columns: int,
    limit: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Flood from each seed in turn across steps of less than `limit` radians.

    `turns` and `phases` hold two solutions a position, with phase −1 for one that is not to be
    taken. A position takes its second if only that continues the grain. Returns each position's
    grain (−1 for none), and which solution it took.
    """
    labels, ranks = np.full(len(phases), -1, np.int32), np.zeros(len(phases), np.int8)
    queue, grains = np.empty(len(phases), np.int64), 0
    for seed in seeds:
        if labels[seed] >= 0 or phases[seed, 0] < 0:
            continue
        labels[seed], queue[0], head, tail = grains, seed, 0, 1
        while head < tail:
            p = queue[head]
            head += 1
            phase, turn = phases[p, ranks[p]], turns[p, ranks[p]]
            for q in (p - columns, p + columns, p - 1, p + 1):
                beside = q // columns == p // columns or q % columns == p % columns
                if not (0 <= q < len(phases) and beside) or labels[q] >= 0:
                    continue
                for attempt in range(4):
                    rank = attempt % 2
                    if phases[q, rank] != phase:
                        continue
                    if attempt < 2:
                        angle = misorientation(table, phase, turn, turns[q, rank])
                    else:
                        angle = apart(table, phase, turn, turns[q, rank])
                    if angle < limit:
                        labels[q], ranks[q], queue[tail] = grains, rank, q
                        tail += 1
                        break
        grains += 1
    return labels, ranks


@njit(nogil=True, cache=True)
def angles_between(
    table: Reflections, phase: int, ones: np.ndarray, others: np.ndarray
) -> np.ndarray:
    """(pairs, 2) radians: the misorientation, and the same after a half turn about the beam."""
    angles = np.empty((len(ones), 2))
    for n in range(len(ones)):
        angles[n, 0] = misorientation(table, phase, ones[n], others[n])
        angles[n, 1] = closest(table, phase, ones[n], others[n], True)[0]
    return angles
