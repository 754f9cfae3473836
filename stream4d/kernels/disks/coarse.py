"""Candidates for disks, from a binned frame whose noise has been evened out.

Coarse images are flat, with `MARGIN` cells round them and rows padded to whole vectors.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from stream4d.kernels.disks.vectors import RUN, STRIP, load, pair_sums, root, splat, sum_strip
from stream4d.kernels.lanes import exceeding, helper, larger, store

REACH = 4
"""Cells from the middle of the correlation kernel to its edge."""
MARGIN = 8
ANSCOMBE = 0.375
"""Added to counts so that twice their square root has unit variance."""
_BESIDE = 2.1  # Radii of `Grid.ring`.


class Grid(NamedTuple):
    """The coarse grid of a detector.

    Attributes
    ----------
    scale, offset
        A cell's summed pixels × scale + offset is its variance in counts, plus `ANSCOMBE`.
        The scale makes up for bad pixels, and is zero in holes and in the margin.
    floor
        That variance per pixel, where no counts fall.
    holes, donors
        Cells without data, and the nearest cells with data.
    taps
        (4, REACH + 1): the kernel is `taps[0] ⊗ taps[1] + taps[2] ⊗ taps[3]`, mirrored.
    ring
        (n, 2) offsets in cells at which a disk's response has died away but a ridge's has not.
    """

    binning: int
    rows: int
    cols: int
    stride: int
    scale: np.ndarray
    offset: float
    floor: float
    holes: np.ndarray
    donors: np.ndarray
    taps: np.ndarray
    ring: np.ndarray


@helper
def cell(grid: Grid, row: int, col: int) -> int:
    return (row + MARGIN) * grid.stride + col + MARGIN


@helper
def _sum_columns(line: np.ndarray, binning: int, cols: int) -> None:
    while binning % 2 == 0:
        binning //= 2
        for col in range(0, cols * binning, RUN):
            store(line, col, pair_sums(load(line, 2 * col), load(line, 2 * col + RUN)))
    if binning > 1:
        for col in range(0, cols * binning, RUN):
            total = load(line, col)
            for shift in range(1, binning):
                total = total + load(line, col + shift)
            store(line, col, total)
        for col in range(cols):
            line[np.uintp(col)] = line[np.uintp(col * binning)]


@helper
def bin_and_stabilise(
    raw: np.ndarray,
    kind: int,
    start: int,
    shape: tuple[int, int],
    grid: Grid,
    line: np.ndarray,
    image: np.ndarray,
) -> None:
    """Bin the frame that begins at pixel `start`, and take the root of its counts."""
    height, width = shape
    for row in range(grid.rows):
        top = row * grid.binning
        for step in range(0, width, STRIP):
            col, count = min(step, width - STRIP), min(grid.binning, height - top)
            store(line, col, sum_strip(raw, start + top * width + col, kind, width, count))
        for col in range(width, grid.cols * grid.binning, RUN):
            store(line, col, splat(0.0))
        _sum_columns(line, grid.binning, grid.cols)
        first = cell(grid, row, 0)
        for col in range(0, grid.cols, RUN):
            counts = load(line, col) * load(grid.scale, first + col) + grid.offset
            store(image, first + col, root(larger(counts, splat(0.0))))


@helper
def _taps(row: np.ndarray) -> tuple[float, ...]:
    """As a tuple, which stays in registers."""
    return row[0], row[1], row[2], row[3], row[4]


@helper
def _filter(values: np.ndarray, place: int, step: int, taps: tuple[float, ...]) -> Any:
    total = load(values, place) * taps[0]
    for k in range(1, REACH + 1):
        total = total + (load(values, place - k * step) + load(values, place + k * step)) * taps[k]
    return total


@helper
def correlate(
    grid: Grid, image: np.ndarray, stale: np.ndarray, line: np.ndarray, response: np.ndarray
) -> None:
    """Bring the response up to date in the `stale` rows, in standard deviations of the noise."""
    for hole in range(grid.holes.size):
        image[grid.holes[hole]] = image[grid.donors[hole]]
    down, across = _taps(grid.taps[0]), _taps(grid.taps[1])
    down_too, across_too = _taps(grid.taps[2]), _taps(grid.taps[3])
    stride = grid.stride
    for row in range(grid.rows):
        if not stale[row]:
            continue
        first = cell(grid, row, -MARGIN)
        for col in range(0, stride, RUN):
            one = _filter(image, first + col, stride, down)
            two = _filter(image, first + col, stride, down_too)
            store(line, col, one)
            store(line, stride + col, two)
        for col in range(MARGIN, MARGIN + grid.cols, RUN):
            total = _filter(line, col, 1, across) + _filter(line, stride + col, 1, across_too)
            store(response, first + col, total)
        store(response, first + MARGIN + grid.cols, splat(0.0))


@helper
def list_maxima(
    grid: Grid, response: np.ndarray, stale: np.ndarray, least: float, maxima: np.ndarray
) -> int:
    """List the cells of the local maxima in the `stale` rows, highest first. Returns how many."""
    count = 0
    for row in range(grid.rows):
        if not stale[row]:
            continue
        stale[row] = False
        for first in range(cell(grid, row, 0), cell(grid, row, grid.cols), RUN):
            values = load(response, first)
            rival = splat(least)
            if not exceeding(values, rival):
                continue
            for above in range(first - grid.stride, first + grid.stride + 1, grid.stride):
                sides = larger(load(response, above - 1), load(response, above + 1))
                rival = larger(rival, larger(sides, load(response, above)))
            winners, place = ~exceeding(rival, values) & (2**RUN - 1), first
            while winners:
                if winners & 1:
                    slot = count
                    while slot and response[maxima[slot - 1]] < response[place]:
                        maxima[slot] = maxima[slot - 1]
                        slot -= 1
                    maxima[slot] = place
                    count = min(count + 1, maxima.size - 1)
                winners >>= 1
                place += 1
    return count


@helper
def vertex(response: np.ndarray, place: int, step: int) -> float:
    """Offset of the top of a maximum, from its neighbours `step` away."""
    before, after = response[place - step], response[place + step]
    top = 0.5 * (after - before) / max(2.0 * response[place] - before - after, 1e-20)
    # A disk's response is more pointed than a parabola, whose top leans to the nearest cell.
    return top * (1.2 - 0.8 * top * top)


@helper
def highest_around(grid: Grid, response: np.ndarray, row: float, col: float) -> float:
    """The highest response on the ring about a point, where the detector has data."""
    highest = -np.inf
    for k in range(grid.ring.shape[0]):
        x, y = row + grid.ring[k, 0] + MARGIN, col + grid.ring[k, 1] + MARGIN
        if grid.scale[np.uintp(int(x + 0.5) * grid.stride + int(y + 0.5))] == 0:
            continue
        down, right = x - int(x), y - int(y)
        upper = int(x) * grid.stride + int(y)
        lower = upper + grid.stride
        top = response[np.uintp(upper)] * (1 - right) + response[np.uintp(upper + 1)] * right
        bottom = response[np.uintp(lower)] * (1 - right) + response[np.uintp(lower + 1)] * right
        highest = max(highest, top + down * (bottom - top))
    return highest


@helper
def brightest_beside(grid: Grid, image: np.ndarray, row: float, col: float) -> np.floating:
    """The highest mean of four cells on a circle that a close neighbour would cover."""
    highest = np.float32(0.0)
    for k in range(grid.ring.shape[0]):
        x = int(row + _BESIDE * grid.ring[k, 0] + MARGIN)
        upper = x * grid.stride + int(col + _BESIDE * grid.ring[k, 1] + MARGIN)
        lower = upper + grid.stride
        top = image[np.uintp(upper)] + image[np.uintp(upper + 1)]
        highest = max(highest, top + image[np.uintp(lower)] + image[np.uintp(lower + 1)])
    return 0.25 * highest


@helper
def erase(
    grid: Grid,
    image: np.ndarray,
    stale: np.ndarray,
    row: float,
    col: float,
    radius: float,
    level: float,
) -> None:
    """Cut a disk down to its background `level`, so that it no longer hides its neighbours."""
    top, bottom = math.ceil(row - radius), math.floor(row + radius)
    for x in range(max(top, 0), min(bottom + 1, grid.rows)):
        half = math.sqrt(max(radius * radius - (x - row) ** 2, 0.0))
        first = cell(grid, x, max(math.ceil(col - half), 0))
        for place in range(first, cell(grid, x, min(math.floor(col + half) + 1, grid.cols))):
            image[np.uintp(place)] = min(image[np.uintp(place)], np.float32(level))
    for x in range(max(top - REACH, 0), min(bottom + REACH + 1, grid.rows)):
        stale[x] = True


@helper
def erase_spike(grid: Grid, image: np.ndarray, stale: np.ndarray, near: int) -> bool:
    """Level the brightest cell about a place if it towers over its neighbours, as an X-ray does."""
    place = near
    for middle in range(near - 3 * grid.stride, near + 4 * grid.stride, grid.stride):
        for other in range(middle - 3, middle + 4):
            if image[np.uintp(other)] > image[np.uintp(place)]:
                place = other
    vertical = max(image[place - grid.stride], image[place + grid.stride])
    level = np.float64(max(vertical, image[place - 1], image[place + 1]))
    if image[place] < 1.5 * level + 3:
        return False
    row, col = place // grid.stride - MARGIN, place % grid.stride - MARGIN
    erase(grid, image, stale, 1.0 * row, 1.0 * col, 0.5, level)
    return True
