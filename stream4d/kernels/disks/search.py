"""The search for all the disks of each frame."""

import math
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numba import njit

from stream4d.kernels import lanes
from stream4d.kernels.disks.coarse import (
    MARGIN,
    REACH,
    Grid,
    bin_and_stabilise,
    brightest_beside,
    correlate,
    erase,
    erase_spike,
    highest_around,
    list_maxima,
    vertex,
)
from stream4d.kernels.disks.fit import BACKGROUND, HEIGHT, TERMS, Frame, Model, X, Y, fit_disk
from stream4d.kernels.disks.vectors import RUN
from stream4d.kernels.lanes import KERNEL_OPTIONS, aligned, helper

MAX_DISKS = 2048
"""Per frame. The most significant are kept."""

_ROUNDS = 6
_COARSE_SHARE = 0.8  # Of the threshold: binning loses some significance that the fit regains.
_HINT = 0.7  # About three standard deviations of the mean of four cells.
_GLOW, _TAIL = 0.25, 0.03  # Shares of a disk's height that may spill over, and well over, its edge.
_OUTSHONE = 0.1  # Of a neighbour's height.
_RIDGE = 0.6  # A response that stays above this share of its peak on one side is not a disk's.


class Scratch(NamedTuple):
    """The working memory of one thread."""

    line: np.ndarray
    image: np.ndarray
    response: np.ndarray
    stale: np.ndarray
    maxima: np.ndarray
    disks: np.ndarray
    patch: np.ndarray
    matrix: np.ndarray


def make_scratch(grid: Grid, model: Model) -> Scratch:
    """Working memory for one call of `find_disks`."""
    return Scratch(
        line=aligned(np.zeros((grid.binning + 2) * grid.stride)),
        image=aligned(np.zeros(grid.scale.size)),
        response=aligned(np.zeros(grid.scale.size)),
        stale=np.zeros(grid.rows, np.bool_),
        maxima=np.empty(MAX_DISKS + 1, np.intp),
        disks=np.empty((MAX_DISKS, 4)),
        patch=aligned(np.zeros((len(model.runs) + 1, 3, RUN))),
        matrix=aligned(np.zeros((TERMS, RUN))),
    )


@helper
def _is_near(disks: np.ndarray, index: int, first: int, count: int, distance: float) -> bool:
    """Whether another of `disks[first:count]` lies within `distance` of this one."""
    near = 0
    for other in range(first, count):
        down, right = disks[other, X] - disks[index, X], disks[other, Y] - disks[index, Y]
        near += down * down + right * right < distance * distance
    return near > (first <= index < count)


@helper
def _is_new(disks: np.ndarray, count: int, spacing: float, support: float) -> bool:
    """Whether `disks[count]` is neither one of those before it nor the glow at its edge."""
    for other in range(count):
        down, right = disks[other, X] - disks[count, X], disks[other, Y] - disks[count, Y]
        share = disks[count, HEIGHT] / disks[other, HEIGHT]
        least = 1.3 * spacing if share < _GLOW else spacing
        if down * down + right * right < max(least, support + 2 if share < _TAIL else 0.0) ** 2:
            return False
    return True


@helper
def _is_outshone(disks: np.ndarray, first: int, count: int, model: Model) -> bool:
    """Whether a far brighter disk, not yet erased, pushes the candidate `count` off its place."""
    for other in range(first, count):
        down, right = disks[other, X] - disks[count, X], disks[other, Y] - disks[count, Y]
        faint = disks[count, HEIGHT] < _OUTSHONE * disks[other, HEIGHT]
        if faint and down * down + right * right < (3.2 * model.radius) ** 2:
            return not model.patterned  # The fit of a pattern notices by itself.
    return False


@helper
def _propose(grid: Grid, work: Scratch, place: int, least: float, index: int) -> bool:
    """Make `disks[index]` from a coarse maximum, unless that is part of a halo or an edge."""
    row = place // grid.stride - MARGIN + vertex(work.response, place, grid.stride)
    col = place % grid.stride - MARGIN + vertex(work.response, place, 1)
    peak, around = work.response[place], highest_around(grid, work.response, row, col)
    if peak - around < least or around > _RIDGE * peak:
        return False
    down, right = (REACH - 1) * grid.stride, REACH - 1
    outside = 0.5 * (
        min(work.image[place - down - right], work.image[place + down + right])
        + min(work.image[place - down + right], work.image[place + down - right])
    )
    # The lesser of two cells misses a neighbour, but is low by this much.
    background, area = (outside + 0.25) ** 2, grid.binning**2
    work.disks[index, X] = (row + 0.5) * grid.binning - 0.5
    work.disks[index, Y] = (col + 0.5) * grid.binning - 0.5
    work.disks[index, HEIGHT] = max(work.image[place] ** 2 - background, peak) / area
    work.disks[index, BACKGROUND] = background / area - grid.floor
    return True


@helper
def _erase(grid: Grid, model: Model, work: Scratch, index: int, crowded: bool) -> None:
    """Take a disk out of the coarse image, if there is a hint of something beside it."""
    row = (work.disks[index, X] + 0.5) / grid.binning - 0.5
    col = (work.disks[index, Y] + 0.5) / grid.binning - 0.5
    # In a crowd, what was fitted as background is largely the disks not yet found.
    background = max(work.disks[index, BACKGROUND], 0.0) * (0.1 if crowded else 1.0)
    level = grid.binning * math.sqrt(background + grid.floor)
    if brightest_beside(grid, work.image, row, col) > level + _HINT:
        erase(grid, work.image, work.stale, row, col, model.support / grid.binning + 0.4, level)


@helper
def _write_sorted(disks: np.ndarray, count: int, scale: float, out: np.ndarray, first: int) -> None:
    for index in range(count):
        intensity, slot = disks[index, HEIGHT] * scale, first + index
        while slot > first and out[slot - 1, 2] < intensity:
            for field in range(3):
                out[slot, field] = out[slot - 1, field]
            slot -= 1
        out[slot, 0], out[slot, 1], out[slot, 2] = disks[index, X], disks[index, Y], intensity


def _compiled(sources: int) -> Callable[..., None]:
    """numba's cache watches this file alone, but it also tells closures apart by their values."""

    @njit(cache=True, **KERNEL_OPTIONS)
    def find_disks(
        raw: np.ndarray,
        kind: int,
        grid: Grid,
        model: Model,
        threshold: float,
        spacing: float,
        intensity_scale: float,
        work: Scratch,
        out: np.ndarray,
        counts: np.ndarray,
    ) -> None:
        """Write each frame's disks to `out` as (x, y, intensity), brightest first.

        `raw` holds the bytes of `counts.size` frames of type `PIXEL_TYPES[kind]`. Bright disks
        hide faint neighbours, so those found are erased from the coarse image, and it is searched
        again.
        """
        written, least, disks = np.intp(0 * sources), _COARSE_SHARE * threshold, work.disks
        shape = model.height, model.width
        for index in range(counts.size):
            start, next_byte = index * shape[0] * shape[1], (index + 1) * (raw.size // counts.size)
            frame = Frame(raw, kind, start, next_byte, work.patch, work.matrix)
            bin_and_stabilise(raw, kind, start, shape, grid, work.line, work.image)
            for row in range(grid.rows):
                work.stale[row] = True
            count = np.intp(0)
            for rounds_left in range(_ROUNDS - 1, -1, -1):
                before, spikes = count, False
                correlate(grid, work.image, work.stale, work.line, work.response)
                for rank in range(list_maxima(grid, work.response, work.stale, least, work.maxima)):
                    place = work.maxima[rank]
                    fresh = count < MAX_DISKS and _propose(grid, work, place, least, count)
                    fresh = fresh and not _is_near(disks, count, np.intp(0), count, 0.7 * spacing)
                    if fresh and rounds_left and _is_outshone(disks, before, count, model):
                        work.stale[place // grid.stride - MARGIN] = True
                    elif fresh and fit_disk(frame, model, disks, count, count, threshold):
                        count += _is_new(disks, count, spacing, model.support)
                    elif erase_spike(grid, work.image, work.stale, place):
                        spikes = True
                if count == before and not spikes:
                    break
                for disk in range(count):
                    # It may have been fitted before its neighbours were known.
                    crowded = _is_near(disks, disk, before, count, model.half + model.radius)
                    if crowded:
                        fit_disk(frame, model, disks, disk, count, 0.0)
                    if crowded or disk >= before:
                        _erase(grid, model, work, disk, crowded)
            _write_sorted(disks, count, intensity_scale, out, written)
            counts[index] = count
            written += count

    return find_disks


_SOURCES = [*sorted(Path(__file__).parent.glob("*.py")), Path(lanes.__file__)]
find_disks = _compiled(zlib.crc32(b"".join(path.read_bytes() for path in _SOURCES)))
