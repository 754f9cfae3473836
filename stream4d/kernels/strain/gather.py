"""Copying the pixels of one disk out of a frame, a stretch of a row at a time."""

from typing import Any

import numpy as np

from stream4d.kernels.lanes import (
    LANES,
    exceeding,
    inlined,
    keep,
    load,
    load_some,
    prefetch,
    spread,
    store,
    widen,
)
from stream4d.kernels.strain.tables import DATA, KEPT, DiskTables, Workspace

Frames = tuple[np.ndarray, np.ndarray]
"""Flat frames as uint16 and as float32, one of them empty: both types share one compilation."""


@inlined
def prefetch_disk(frame: Frames, center: int, runs: np.ndarray) -> None:
    """The processor does not foresee reads that hop from row to row."""
    for run in range(len(runs)):
        for pixel in (center + runs[run, 1], center + runs[run, 1] + LANES):
            if len(frame[0]):
                prefetch(frame[0], pixel)
            else:
                prefetch(frame[1], pixel)


@inlined
def _run_of(pixels: np.ndarray, first: int, wanted: int) -> Any:
    """The lanes from `first` on, with zero in those that are not `wanted` and may not exist."""
    if 0 <= first <= pixels.size - LANES:
        return keep(load(pixels, first), wanted)
    return load_some(pixels, first, wanted)


@inlined
def gather(
    frame: Frames, hidden: np.ndarray, row: int, col: int, tables: DiskTables, work: Workspace
) -> None:
    """Copy the pixels round (row, col), and mark those that are good.

    What a run copies too much is overwritten by the next, or falls on an image not yet in use.
    """
    images, runs, (height, width), (counts, floats) = work.images, work.runs, hidden.shape, frame
    n, center, ones = images.shape[1], row * width + col, spread(1.0, images)
    clear = hidden[row, col] == 0 and center + runs[-1, 1] + LANES <= hidden.size
    for run in range(len(runs)):
        place, pixel = runs[run, 0], center + runs[run, 1]
        if clear:
            values = widen(load(counts, pixel), images) if len(counts) else load(floats, pixel)
            kept = ones
        else:
            r, c = row + tables.pixels[0, place], col + tables.pixels[1, place]
            good = (1 << min(max(width - c, 0), LANES)) - (1 << min(max(-c, 0), LANES))
            good *= 0 <= r < height
            good &= ~exceeding(_run_of(hidden, pixel, good), spread(1, hidden))
            if len(counts):
                values = widen(_run_of(counts, pixel, good), images)
            else:
                values = _run_of(floats, pixel, good)
            kept = keep(ones, good)
        store(images, DATA * n + place, values)
        store(images, KEPT * n + place, kept)
