"""The search for all the disks of each frame."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from stream4d.kernels.disks.coarse import (
    MARGIN,
    REACH,
    Grid,
    bin_and_stabilise,
    correlate,
    erase,
    highest_around,
    list_maxima,
    vertex,
)
from stream4d.kernels.disks.fit import BACKGROUND, HEIGHT, Model, X, Y, fit_disk
from stream4d.kernels.disks.lanes import KERNEL_OPTIONS, LANES, helper

MAX_DISKS = 2048
"""Per frame. The most significant are kept."""

_ROUNDS = 4
_COARSE_SHARE = 0.8  # Of the threshold: binning loses some significance that the fit regains.
_RIDGE = 0.6  # A response that stays above this share of its peak on one side is not a disk's.


class Scratch(NamedTuple):
    """The working memory of one thread."""

    line: np.ndarray
    image: np.ndarray
    response: np.ndarray
    tried: np.ndarray
    stale: np.ndarray
    maxima: np.ndarray
    disks: np.ndarray
    patch: np.ndarray
    matrix: np.ndarray


def make_scratch(grid: Grid, model: Model) -> Scratch:
    """Working memory for one call of `find_disks`."""
    return Scratch(
        line=np.zeros((grid.binning + 2) * grid.stride, np.float32),
        image=np.zeros(grid.scale.size, np.float32),
        response=np.zeros(grid.scale.size, np.float32),
        tried=np.zeros(grid.scale.size, np.int32),
        stale=np.zeros(grid.rows, np.bool_),
        maxima=np.empty(MAX_DISKS + 1, np.intp),
        disks=np.empty((MAX_DISKS, 4)),
        patch=np.zeros((len(model.runs) + 1, 3, LANES), np.float32),
        matrix=np.empty(4 * LANES, np.float32),
    )


@helper
def _is_near(disks: np.ndarray, index: int, count: int, distance: float) -> bool:
    """Whether another of the first `count` disks lies within `distance` of this one."""
    near = 0
    for other in range(count):
        down, right = disks[other, X] - disks[index, X], disks[other, Y] - disks[index, Y]
        near += down * down + right * right < distance * distance
    return near > (index < count)


@helper
def _propose(grid: Grid, work: Scratch, place: int, least: float, index: int) -> bool:
    """Make `disks[index]` from a coarse maximum, unless that is part of a halo or an edge."""
    row = place // grid.stride - MARGIN + vertex(work.response, place, grid.stride)
    col = place % grid.stride - MARGIN + vertex(work.response, place, 1)
    peak, around = work.response[place], highest_around(grid, work.response, row, col)
    if peak - around < least or around > _RIDGE * peak:
        return False
    down, right = (REACH - 1) * grid.stride, REACH - 1
    outside = min(
        work.image[place - down - right] + work.image[place + down + right],
        work.image[place - down + right] + work.image[place + down - right],
    )
    background, area = 0.25 * outside**2, grid.binning**2
    work.disks[index, X] = (row + 0.5) * grid.binning - 0.5
    work.disks[index, Y] = (col + 0.5) * grid.binning - 0.5
    work.disks[index, HEIGHT] = max(work.image[place] ** 2 - background, peak) / area
    work.disks[index, BACKGROUND] = background / area - grid.floor
    return True


@helper
def _erase(grid: Grid, model: Model, work: Scratch, index: int) -> None:
    row = (work.disks[index, X] + 0.5) / grid.binning - 0.5
    col = (work.disks[index, Y] + 0.5) / grid.binning - 0.5
    level = grid.binning * math.sqrt(max(work.disks[index, BACKGROUND], 0.0) + grid.floor)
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

    `raw` holds the bytes of `counts.size` frames of type `PIXEL_TYPES[kind]`. Bright disks hide
    faint neighbours, so those found are erased from the coarse image and it is searched again.
    """
    written, least = 0, _COARSE_SHARE * threshold
    disks, patch, matrix = work.disks, work.patch, work.matrix
    for frame in range(counts.size):
        start, count = frame * model.height * model.width, np.intp(0)
        bin_and_stabilise(
            raw, kind, start, (model.height, model.width), grid, work.line, work.image
        )
        for row in range(grid.rows):
            work.stale[row] = True
        for _ in range(_ROUNDS):
            before = count
            correlate(grid, work.image, work.stale, work.line, work.response)
            for rank in range(list_maxima(grid, work.response, work.stale, least, work.maxima)):
                place = work.maxima[rank]
                if count == MAX_DISKS or work.tried[place] > frame:
                    continue
                if not _propose(grid, work, place, least, count):
                    continue
                work.tried[place] = frame + 1
                if _is_near(disks, count, count, 0.7 * spacing):
                    continue
                if fit_disk(raw, kind, start, model, disks, count, count, threshold, patch, matrix):
                    count += not _is_near(disks, count, count, spacing)
            if count == before:
                break
            for index in range(before, count):
                _erase(grid, model, work, index)
        for index in range(count):
            # It may have been fitted before its neighbours were known.
            if _is_near(disks, index, count, model.half + model.radius):
                fit_disk(raw, kind, start, model, disks, index, count, 0.0, patch, matrix)
        _write_sorted(disks, count, intensity_scale, out, written)
        counts[frame] = count
        written += count
