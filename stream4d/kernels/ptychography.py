"""The two loops of direct ptychography: gathering the bright field, and summing its overlaps."""

import numpy as np
from numba import njit

FRAME_GROUP = 16
"""Frames gathered together, so that each write fills a cache line."""


@njit(nogil=True, cache=True)
def gather_bins(
    frames: np.ndarray,
    width: int,
    corners: np.ndarray,
    binning: int,
    shifts: np.ndarray,
    out: np.ndarray,
) -> None:
    """`out[p, n]` = the sum over a square of flat frame n, from `corners[p]` + `shifts[n]`.

    Pixels that a shifted square covers in part count in part.
    """
    group = np.empty((FRAME_GROUP, corners.size), np.float32)
    for first in range(0, frames.shape[0], FRAME_GROUP):
        count = min(FRAME_GROUP, frames.shape[0] - first)
        for n in range(count):
            frame, sums = frames[first + n], group[n]
            top, left = np.floor(shifts[first + n, 0]), np.floor(shifts[first + n, 1])
            down, right = shifts[first + n, 0] - top, shifts[first + n, 1] - left
            for p in range(corners.size):
                sums[p] = 0.0
            for i in range(binning + (down > 0)):
                row_share = 1 - down if i == 0 else down if i == binning else 1.0
                for j in range(binning + (right > 0)):
                    col_share = 1 - right if j == 0 else right if j == binning else 1.0
                    share = np.float32(row_share * col_share)
                    offset = (int(top) + i) * width + int(left) + j
                    for p in range(corners.size):
                        sums[p] += share * np.float32(frame[np.uint64(corners[p] + offset)])
        for p in range(corners.size):
            target = out[p, first : first + count]
            for n in range(count):
                target[n] = group[n, p]


@njit(nogil=True, cache=True, fastmath=True)
def add_overlaps(
    spectra: np.ndarray,
    k: np.ndarray,
    inside: np.ndarray,
    freq_x: np.ndarray,
    freq_y: np.ndarray,
    ramp_x: np.ndarray,
    ramp_y: np.ndarray,
    radius: float,
    triple: float,
    sums: np.ndarray,
) -> None:
    """Add some pixels' scan spectra to the sums over the two overlaps at each frequency K.

    `spectra` is (pixels, Kx, Ky) and is multiplied by `ramp_x[p, Kx] * ramp_y[p, Ky]`. Lengths are
    in units of a pixel's width. `inside` is each pixel's share in the aperture; `triple` is 1 to
    leave out the triple overlap. With l and u a pixel's shares in the disks at +K and −K, the
    rows of `sums[Kx]` are Σ lG (real, imaginary), Σ uG (likewise), Σ l² + u², and Σ lu.
    """
    one, two, cut = np.float32(1), np.float32(2), np.float32(triple)
    slope, rim = np.float32(0.5 / radius), np.float32(radius * radius + radius)
    columns = freq_y.size
    real, imag = np.empty(columns, np.float32), np.empty(columns, np.float32)
    lower, upper = np.empty(columns, np.float32), np.empty(columns, np.float32)
    for row in range(freq_x.size):
        fx = freq_x[row]
        if abs(fx) > 2 * radius + 1:
            continue
        for p in range(k.shape[0]):
            values, ramps, turn = spectra[p, row], ramp_y[p], ramp_x[p, row]
            for c in range(columns):
                value = values[c] * (ramps[c] * turn)
                real[c], imag[c] = value.real, value.imag
            kx, ky, share = k[p, 0], k[p, 1], inside[p]
            room = rim - kx * kx - ky * ky - fx * fx
            for c in range(columns):
                even, odd = room - freq_y[c] * freq_y[c], two * (kx * fx + ky * freq_y[c])
                facing = min((fx * fx + freq_y[c] * freq_y[c]) * slope * slope, one)
                low = _shared((even + odd) * slope, share, facing)
                up = _shared((even - odd) * slope, share, facing)
                both = cut * min(low, up)
                lower[c], upper[c] = low - both, up - both
            _add_products(sums[row, 0], lower, real)
            _add_products(sums[row, 1], lower, imag)
            _add_products(sums[row, 2], upper, real)
            _add_products(sums[row, 3], upper, imag)
            _add_products(sums[row, 4], lower, lower)
            _add_products(sums[row, 4], upper, upper)
            _add_products(sums[row, 5], lower, upper)


@njit(nogil=True, cache=True, fastmath=True, inline="always")
def _shared(depth: np.float32, share: np.float32, facing: np.float32) -> np.float32:
    """The part of a pixel that two disks cover. `facing` is 0 for parallel edges, 1 for opposed."""
    zero, one = np.float32(0), np.float32(1)
    other = min(max(depth, zero), one)
    most = min(other, share)
    return most + facing * (max(other + share - one, zero) - most)


@njit(nogil=True, cache=True, fastmath=True, inline="always")
def _add_products(total: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    for c in range(total.size):
        total[c] += first[c] * second[c]
