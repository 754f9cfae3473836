"""Virtual images, moments, and the summed and maximum pattern, from one read of each frame."""

from typing import Any

import numpy as np
from numba import njit

from stream4d.kernels.lanes import (
    LANES,
    keep,
    larger,
    load,
    load_some,
    prefetch,
    spread,
    store,
    total,
    widen,
)

TOTAL, ROW_MOMENT, COLUMN_MOMENT, FIRST_DETECTOR = range(4)
"""Rows of the `sums` that the kernels add to. Each has one column per frame."""


@njit(nogil=True, inline="always")
def _accumulate(values: Any, band_sum: np.ndarray, band_max: np.ndarray, at: int) -> Any:
    wide = widen(values, band_sum)
    store(band_max, at, larger(values, load(band_max, at)))
    store(band_sum, at, wide + load(band_sum, at))
    return wide


@njit(nogil=True, inline="always")
def add_band(
    frames: np.ndarray,
    frame: int,
    top: int,
    bottom: int,
    chunk_ranges: np.ndarray,
    chunk_starts: np.ndarray,
    chunk_bits: np.ndarray,
    band_sum: np.ndarray,
    band_max: np.ndarray,
    at: int,
    wide: np.ndarray,
    lane_numbers: np.ndarray,
    sums: np.ndarray,
    column: int,
    fetch_next: bool,
) -> None:
    """Add some rows of a frame to a `column` of `sums`, and to the band's arrays from `at` on.

    The arguments are those of `reduce_frames`, but `chunk_ranges` is this band's row.
    """
    cols = frames.shape[2]
    pixels = frames.shape[1] * cols
    whole = cols // LANES * LANES
    padded = (cols + LANES - 1) // LANES * LANES
    tail_bits = (1 << (cols - whole)) - 1
    zero = spread(0, band_sum)
    # A sum of running sums weights each term by its distance from the end, which gives both
    # moments without a multiplication.
    running = from_bottom = from_right = spread(0, wide)
    for row in range(top, bottom):
        first = frame * pixels + row * cols
        along_row = in_row = zero
        for col in range(0, whole, LANES):
            if fetch_next:
                prefetch(frames, first + col + pixels)
            along_row += _accumulate(load(frames, first + col), band_sum, band_max, at)
            in_row += along_row
            at += LANES
        if tail_bits:
            values = load_some(frames, first + whole, tail_bits)
            along_row += _accumulate(values, band_sum, band_max, at)
            in_row += along_row
            at += LANES
        running += widen(along_row, wide)
        from_right += widen(in_row, wide)
        from_bottom += running
    by_lane = widen(running, sums)
    intensity = total(by_lane)
    sums[TOTAL, column] += intensity
    sums[ROW_MOMENT, column] += bottom * intensity - total(widen(from_bottom, sums))
    sums[COLUMN_MOMENT, column] += (
        padded * intensity
        - LANES * total(widen(from_right, sums))
        + total(by_lane * load(lane_numbers, 0))
    )
    for detector in range(len(chunk_ranges) - 1):
        inside = zero
        for chunk in range(chunk_ranges[detector], chunk_ranges[detector + 1]):
            values = load(frames, frame * pixels + chunk_starts[np.uint64(chunk)])
            inside += keep(widen(values, band_sum), chunk_bits[np.uint64(chunk)])
        sums[FIRST_DETECTOR + detector, column] += total(widen(inside, wide))


@njit(nogil=True, cache=True)
def reduce_frames(
    frames: np.ndarray,
    band_rows: int,
    chunk_ranges: np.ndarray,
    chunk_starts: np.ndarray,
    chunk_bits: np.ndarray,
    band_sum: np.ndarray,
    band_max: np.ndarray,
    wide: np.ndarray,
    floor: float,
    lane_numbers: np.ndarray,
    sums: np.ndarray,
    pattern_sum: np.ndarray,
    pattern_max: np.ndarray,
) -> None:
    """Add (n, rows, columns) frames to `sums` and to the two flat patterns.

    One band of rows is taken through all frames before the next, so that its running sum and
    maximum (`band_sum`, whose type serves along a row and in a detector too, and `band_max`; both
    with rows padded to whole lanes) stay in the cache. Sums over rows take the type of `wide`.
    Detector d in band b is the chunks from
    `chunk_ranges[b, d]` to `chunk_ranges[b, d + 1]`: each a flat pixel and a bit per lane.
    `floor` is the lowest value of the frames' type, and `lane_numbers` counts from zero.
    """
    count, rows, cols = frames.shape
    whole = cols // LANES * LANES
    padded = (cols + LANES - 1) // LANES * LANES
    zero, lowest = spread(0, band_sum), spread(floor, band_max)
    for band in range(chunk_ranges.shape[0]):
        top, ranges = band * band_rows, chunk_ranges[band]
        bottom = top + band_rows if top + band_rows < rows else rows
        for at in range(0, (bottom - top) * padded, LANES):
            store(band_sum, at, zero)
            store(band_max, at, lowest)
        for frame in range(count):
            add_band(
                frames, frame, top, bottom, ranges, chunk_starts, chunk_bits,
                band_sum, band_max, 0, wide, lane_numbers, sums, frame,
                band_sum.itemsize > 2,  # narrow sums would be slowed more than helped
            )  # fmt: skip
        for row in range(top, bottom):
            first, at = row * cols, (row - top) * padded
            for col in range(0, whole, LANES):
                added = widen(load(band_sum, at + col), sums)
                store(pattern_sum, first + col, added + load(pattern_sum, first + col))
                highest = widen(load(band_max, at + col), sums)
                store(pattern_max, first + col, larger(highest, load(pattern_max, first + col)))
            for col in range(whole, cols):
                pattern_sum[first + col] += band_sum[at + col]
                if band_max[at + col] > pattern_max[first + col]:
                    pattern_max[first + col] = band_max[at + col]


@njit(nogil=True, cache=True)
def reduce_events(
    events: np.ndarray,
    counts: np.ndarray,
    cols: int,
    membership: np.ndarray,
    sums: np.ndarray,
    pattern_sum: np.ndarray,
    pattern_max: np.ndarray,
) -> None:
    """Do what `reduce_frames` would on counted frames, from flat (row, column) pairs.

    Bit d % 8 of `membership[d // 8, pixel]` says whether the pixel is in detector d. The two
    patterns must have been built together, and `pattern_max` must not be negative.
    """
    most = 0
    for count in counts:
        most = count if count > most else most
    pixels = np.empty(most, np.uint32)
    found_in = np.empty(most, np.uint8)
    tally = np.empty(pattern_sum.size, np.uint32)
    first = 0
    for frame in range(counts.size):
        count = counts[frame]
        pairs = events[2 * first : 2 * (first + count)]
        first += count
        row_moment = column_moment = unordered = 0
        for event in range(count):
            row = np.int32(pairs[2 * event] + np.float32(0.5))
            col = np.int32(pairs[2 * event + 1] + np.float32(0.5))
            row_moment += int(row)
            column_moment += int(col)
            pixels[event] = row * cols + col
        sums[TOTAL, frame] = count
        sums[ROW_MOMENT, frame] = row_moment
        sums[COLUMN_MOMENT, frame] = column_moment
        for event in range(count):
            pixel = pixels[event]
            before = pattern_sum[pixel]
            pattern_sum[pixel] = before + 1
            found_in[event] = membership[0, pixel]
            if before == 0:
                pattern_max[pixel] = 1
        for detector in range(sums.shape[0] - FIRST_DETECTOR):
            if detector and detector % 8 == 0:
                for event in range(count):
                    found_in[event] = membership[detector // 8, pixels[event]]
            bit, inside = np.uint8(1 << detector % 8), np.uint32(0)
            for event in range(count):
                inside = np.uint32(inside + ((found_in[event] & bit) != 0))
            sums[FIRST_DETECTOR + detector, frame] = inside
        # Events in strict raster order cannot share a pixel, and need no tally.
        for event in range(count - 1):
            unordered |= pixels[event] >= pixels[event + 1]
        if unordered:
            for event in range(count):
                tally[pixels[event]] = 0
            for event in range(count):
                pixel = pixels[event]
                tally[pixel] += 1
                if tally[pixel] > pattern_max[pixel]:
                    pattern_max[pixel] = tally[pixel]
