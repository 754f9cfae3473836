"""Follows the bright-field disk by its edge, sector by sector."""

import numpy as np
from numba import njit

PHASES = 4
"""Sub-pixel places along each axis that have their own filters: the fit is linear over ±1/8 px."""
MAX_STEPS = 16
LONGEST_STEP = 2.0
"""Pixels. Further off than this, a sector's response has saturated and gives only a direction."""
SETTLED = 0.2
"""Pixels. A little over half the spacing of the filters, so that two cannot take turns."""
CAUCHY_WIDTH = 2.385
"""Standard deviations at which a sector has half weight: 95% efficient on normal noise."""
DIMMEST = 0.1
"""A sector is taken to have at least this share of the mean height, and so of the variance."""
FEWEST_SECTORS = 4
"""Two for the shift, and two for its error."""
ROBUST_ROUNDS = 3


@njit(nogil=True, cache=True)
def _find_clear(
    hidden: np.ndarray, row: int, col: int, pixels: np.ndarray, ends: np.ndarray, clear: np.ndarray
) -> None:
    """Mark the sectors that lie wholly on good pixels when the disk is at (row, col)."""
    for s in range(clear.size):
        clear[s] = True
        for p in range(ends[s], ends[s + 1]):
            i, j = row + pixels[p, 0], col + pixels[p, 1]
            if not (0 <= i < hidden.shape[0] and 0 <= j < hidden.shape[1]) or hidden[i, j]:
                clear[s] = False
                break


@njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _filter_sectors(
    frame: np.ndarray,
    middle: int,
    offsets: np.ndarray,
    ends: np.ndarray,
    clear: np.ndarray,
    filters: np.ndarray,
    sectors: np.ndarray,
) -> None:
    """Fill the rows of `sectors`: height, height × displacement, and a weight of 1 or 0."""
    for s in range(clear.size):
        height = moment = np.float32(0)
        if clear[s]:
            for p in range(np.uint64(ends[s]), np.uint64(ends[s + 1])):
                value = np.float32(frame[np.uint64(middle + offsets[p])])
                height += value * filters[0, p]
                moment += value * filters[1, p]
        sectors[0, s], sectors[1, s], sectors[2, s] = height, moment, clear[s]


@njit(nogil=True, cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def _solve(sectors: np.ndarray, normals: np.ndarray) -> tuple[float, float, float]:
    """The shift that explains the sectors' displacements, and its error. Reweights `sectors`."""
    count, total = 0, 0.0
    for s in range(len(normals)):
        count, total = count + (sectors[2, s] > 0), total + sectors[0, s]
    if count < FEWEST_SECTORS or not total > 0:
        return np.nan, np.nan, np.nan
    floor, dx, dy, error = DIMMEST * total / count, 0.0, 0.0, 0.0
    for _ in range(ROBUST_ROUNDS):
        xx = xy = yy = pull_x = pull_y = kept = squares = plain = 0.0
        for s in range(len(normals)):
            nx, ny, weight = normals[s, 0], normals[s, 1], sectors[2, s]
            height, moment = weight * sectors[0, s], weight * sectors[1, s]
            xx, xy, yy = xx + height * nx * nx, xy + height * nx * ny, yy + height * ny * ny
            pull_x, pull_y, kept = pull_x + moment * nx, pull_y + moment * ny, kept + weight
        determinant = xx * yy - xy * xy
        if not (determinant > 0 and xx > 0):
            return np.nan, np.nan, np.nan
        dx = (yy * pull_x - xy * pull_y) / determinant
        dy = (xx * pull_y - xy * pull_x) / determinant
        for s in range(len(normals)):
            miss = sectors[1, s] - sectors[0, s] * (normals[s, 0] * dx + normals[s, 1] * dy)
            sectors[3, s] = square = miss * miss / max(sectors[0, s], floor)
            squares, plain = squares + sectors[2, s] * square, plain + square
        width = CAUCHY_WIDTH**2 * squares / kept * count / (count - 2) + 1e-12 * floor
        for s in range(len(normals)):
            sectors[2, s] = (sectors[2, s] > 0) * width / (width + sectors[3, s])
        error = np.sqrt(plain / (count - 2) * kept / count * (xx + yy) / (2 * determinant))
    return dx, dy, error


@njit(nogil=True, cache=True)
def follow_edges(
    frames: np.ndarray,
    hidden: np.ndarray,
    pixels: np.ndarray,
    ends: np.ndarray,
    normals: np.ndarray,
    filters: np.ndarray,
    found: np.ndarray,
) -> None:
    """Move each row of `found` from a guess of (x, y) to (x, y, error), or to NaN.

    `frames` is (n, flat pixels). Sector s has the `pixels` (rows and columns from the whole pixel
    before the disk's centre) from `ends[s]` to `ends[s + 1]`. `filters[i, j]` holds their weights
    for the edge's height, and for its height times its displacement along `normals[s]`, when the
    centre is (i, j) / `PHASES` past that pixel.
    """
    width = hidden.shape[1]
    offsets = (pixels[:, 0] * width + pixels[:, 1]).astype(np.int32)
    clear, sectors = np.empty(len(normals), np.bool_), np.empty((4, len(normals)))
    checked = (-1, -1)
    for n in range(len(frames)):
        x, y = found[n, 0], found[n, 1]
        found[n] = np.nan
        for _ in range(MAX_STEPS):
            if not (0 <= x < hidden.shape[0] and 0 <= y < width):
                break
            row, i = divmod(round(x * PHASES), PHASES)
            col, j = divmod(round(y * PHASES), PHASES)
            if (row, col) != checked:
                _find_clear(hidden, row, col, pixels, ends, clear)
                checked = (row, col)
            middle = row * width + col
            _filter_sectors(frames[n], middle, offsets, ends, clear, filters[i, j], sectors)
            dx, dy, error = _solve(sectors, normals)
            length = np.hypot(dx, dy)
            share = LONGEST_STEP / max(length, LONGEST_STEP)
            x, y = row + i / PHASES + share * dx, col + j / PHASES + share * dy
            if length < SETTLED:
                found[n, 0], found[n, 1], found[n, 2] = x, y, error
                break
