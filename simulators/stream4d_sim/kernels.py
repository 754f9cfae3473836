"""The per-pixel work of the simulators: drawing patterns and counting electrons."""

import math

import numpy as np
from numba import njit

# Below this mean, Poisson counts are drawn by inversion; above it, by rejection.
_INVERSION_LIMIT = np.float32(48)
_NEGLIGIBLE = np.float32(1e-7)
_RUN = 64
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@njit(nogil=True, cache=True, fastmath=True)
def draw_halos(
    frames: np.ndarray, origins: np.ndarray, metrics: np.ndarray, profiles: np.ndarray
) -> None:
    """Fill each frame with its radial profile.

    `metrics[n]` is (a, b, c): an offset (x, y) from `origins[n]` reads `profiles[n]` at the
    index √(a x² + b x y + c y²).
    """
    count, rows, cols = frames.shape
    last = np.float32(profiles.shape[1] - 2)
    radii = np.empty(cols, np.float32)
    for n in range(count):
        profile = profiles[n]
        origin_y, c = np.float32(origins[n, 1]), np.float32(metrics[n, 2])
        for row in range(rows):
            x = row - origins[n, 0]
            a, b = np.float32(metrics[n, 0] * x * x), np.float32(metrics[n, 1] * x)
            for col in range(cols):
                y = np.float32(col) - origin_y
                radii[col] = min(np.sqrt(abs(a + y * (b + c * y))), last)
            line = frames[n, row]
            for col in range(cols):
                index = np.uint32(radii[col])
                low = profile[index]
                rise = profile[index + np.uint32(1)] - low
                line[col] = low + (radii[col] - np.float32(index)) * rise


@njit(nogil=True, cache=True, fastmath=True)
def draw_disks(
    frames: np.ndarray, disks: np.ndarray, metric: np.ndarray, profile: np.ndarray, reach: float
) -> None:
    """Add disks to frames.

    `disks[n, m]` is (x, y, weight, slope x, slope y, curvature). An offset (x, y) from a disk's
    centre reads `profile` at the index a x² + b x y + c y², with (a, b, c) = `metric`, and is lit
    by 1 + slope · offset + curvature × offset². Nothing lies beyond `reach` pixels.
    """
    count, rows, cols = frames.shape
    last = profile.size - 2.0
    for n in range(count):
        for m in range(disks.shape[1]):
            disk = disks[n, m]
            weight = disk[2]
            if weight <= 0.0:
                continue
            col0, col1 = max(int(disk[1] - reach), 0), min(int(disk[1] + reach) + 1, cols)
            for row in range(max(int(disk[0] - reach), 0), min(int(disk[0] + reach) + 1, rows)):
                x = row - disk[0]
                line = frames[n, row]
                for col in range(col0, col1):
                    y = col - disk[1]
                    place = metric[0] * x * x + y * (metric[1] * x + metric[2] * y)
                    if place >= last:
                        continue
                    index = np.uint32(place)
                    low = profile[index]
                    value = low + (place - index) * (profile[index + np.uint32(1)] - low)
                    light = 1.0 + disk[3] * x + disk[4] * y + disk[5] * (x * x + y * y)
                    line[np.uint32(col)] += weight * value * max(light, 0.0)


@njit(nogil=True, cache=True, fastmath=True)
def transmit(
    waves: np.ndarray, positions: np.ndarray, offsets: np.ndarray, tile: np.ndarray
) -> None:
    """Multiply (n, pixels) waves by a periodic square `tile` whose side is a power of two.

    Pixel p of wave n lies at `positions[n] + offsets[p]`, in samples of the tile.
    """
    wrap = tile.shape[0] - 1
    for n in range(waves.shape[0]):
        for p in range(waves.shape[1]):
            x, y = positions[n, 0] + offsets[p, 0], positions[n, 1] + offsets[p, 1]
            row, col = math.floor(x), math.floor(y)
            down, right = np.float32(x - row), np.float32(y - col)
            row0, row1, col0, col1 = row & wrap, (row + 1) & wrap, col & wrap, (col + 1) & wrap
            upper = tile[row0, col0] + right * (tile[row0, col1] - tile[row0, col0])
            lower = tile[row1, col0] + right * (tile[row1, col1] - tile[row1, col0])
            waves[n, p] *= upper + down * (lower - upper)


@njit(nogil=True, cache=True, inline="always")
def _mix(state: np.uint64) -> np.uint64:
    """The SplitMix64 output function."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@njit(nogil=True, cache=True, inline="always")
def _uniform(state: np.uint64) -> float:
    return (np.int64(_mix(state) >> np.uint64(12)) + 0.5) * 2.0**-52


@njit(nogil=True, cache=True)
def _large_poisson(mean: float, state: np.uint64) -> float:
    """Transformed rejection with squeeze (Hörmann, Insur. Math. Econ. 12, 39, 1993)."""
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u = _uniform(state + _GOLDEN) - 0.5
        state += _GOLDEN + _GOLDEN
        v = _uniform(state)
        margin = 0.5 - abs(u)
        count = np.floor((2.0 * a / margin + b) * u + mean + 0.43)
        if margin >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2.0):
            return count
        if count < 0.0 or (margin < 0.013 and v > margin):
            continue
        hat = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (margin * margin) + b)
        if math.log(hat) <= count * math.log(mean) - mean - math.lgamma(count + 1.0):
            return count


@njit(nogil=True, cache=True, inline="always")
def _chance_of_none(mean: float) -> float:
    """exp(−mean) for means up to the inversion limit, in arithmetic that vectorises."""
    value = 1.0
    for order in range(8, 0, -1):
        value = 1.0 - value * mean * (1.0 / (256 * order))
    for _ in range(8):
        value *= value
    return value


@njit(nogil=True, cache=True, fastmath={"contract"})
def draw_poisson(frames: np.ndarray, key: np.uint64, indices: np.ndarray) -> None:
    """Replace (n, pixels) float32 means by Poisson counts.

    Each count depends only on its mean, `key`, its frame's index and its pixel. Runs of pixels
    climb their cumulative distributions side by side, without branches, until all have passed
    their random numbers.
    """
    zero, one = np.float32(0), np.float32(1)
    means, left = np.zeros(_RUN, np.float32), np.empty(_RUN, np.float32)
    terms, counts = np.empty(_RUN, np.float32), np.empty(_RUN, np.float32)
    for n in range(frames.shape[0]):
        frame_key = _mix(key + np.uint64(indices[n]) * _GOLDEN)
        for first in range(0, frames.shape[1], _RUN):
            run = frames[n, first : first + _RUN]
            state = frame_key + np.uint64(first) * _GOLDEN
            for p in range(run.size):
                means[p] = run[p] if run[p] < _INVERSION_LIMIT else zero
            for p in range(_RUN):
                terms[p] = _chance_of_none(np.float64(means[p]))
                bits = np.int32(_mix(state + np.uint64(p) * _GOLDEN) >> np.uint64(40))
                left[p] = np.float32(bits) * np.float32(2.0**-24) - terms[p]
                counts[p] = zero
            climbing, drawn = True, zero
            while climbing:
                climbing, drawn = False, drawn + one
                inverse = one / drawn
                for p in range(_RUN):
                    # Far out in the tail, rounding may leave the sum short of the number.
                    more = (left[p] >= zero) & ((terms[p] > _NEGLIGIBLE) | (drawn < means[p]))
                    counts[p] += one if more else zero
                    terms[p] *= means[p] * inverse if more else zero
                    left[p] = left[p] - terms[p] if more else -one
                    climbing |= more
            for p in range(run.size):
                if run[p] >= _INVERSION_LIMIT:
                    run[p] = _large_poisson(
                        np.float64(run[p]), _mix(state + np.uint64(p) * _GOLDEN)
                    )
                else:
                    run[p] = counts[p]


@njit(nogil=True, cache=True)
def draw_splashes(frame: np.ndarray, hits: np.ndarray, heights: np.ndarray, sigma: float) -> None:
    """Add a Gaussian of each height and of width `sigma` pixels at each (x, y) of `hits`."""
    rows, cols = frame.shape
    reach = int(3.0 * sigma + 1.0)
    for n in range(heights.size):
        x, y = hits[n, 0], hits[n, 1]
        for row in range(max(round(x) - reach, 0), min(round(x) + reach + 1, rows)):
            for col in range(max(round(y) - reach, 0), min(round(y) + reach + 1, cols)):
                distance2 = (row - x) ** 2 + (col - y) ** 2
                frame[row, col] += heights[n] * math.exp(-0.5 * distance2 / sigma**2)
