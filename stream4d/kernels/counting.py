"""Electron events from frames, and counted frames from events."""

import numpy as np
from numba import njit

from stream4d.kernels.lanes import LANES, exceeding, load, load_some, lowest_bit, prefetch

WORD = 4 * LANES
AHEAD = 2048
LARGEST_SHIFT = 0.49
"""A subpixel position stays in the pixel of its maximum, so counted frames do not depend on it."""


@njit(nogil=True, cache=True)
def _list_hits(
    frames: np.ndarray, index: int, levels: np.ndarray, words: np.ndarray, hits: np.ndarray
) -> int:
    """List the pixels of one of (n, pixels) frames that exceed their level. Returns how many.

    Hits fall at random, so a branch on them would be mispredicted. Instead every entry is
    written, and kept by moving on.
    """
    pixels = levels.size
    first = index * pixels
    listed = 0
    for start in range(0, pixels, WORD):
        bits = 0
        if start + WORD <= pixels:
            for lane in range(0, WORD, LANES):
                at = start + lane
                prefetch(frames, first + at + AHEAD)
                bits |= exceeding(load(frames, first + at), load(levels, at)) << lane
        else:
            for at in range(start, pixels, LANES):
                some = (1 << (pixels - at if pixels - at < LANES else LANES)) - 1
                above = exceeding(load_some(frames, first + at, some), load_some(levels, at, some))
                bits |= above << (at - start)
        words[np.uint64(listed), 0], words[np.uint64(listed), 1] = start, bits
        listed += bits != 0
    found = 0
    for word in range(listed):
        start, bits = words[word, 0], words[word, 1]
        while True:
            for _ in range(3):
                hits[np.uint64(found)] = start + lowest_bit(bits)
                found += bits != 0
                bits &= bits - 1
            if not bits:
                break
    return found


@njit(nogil=True, cache=True)
def _claim_plateau(heights: np.ndarray, start: int, stride: int, queue: np.ndarray) -> int:
    """Collect the equal pixels joined to `start` in `queue`, and mark them with a minus sign.

    Returns their number, negated if a higher pixel touches them.
    """
    height = heights[start]
    heights[start] = -height
    queue[0] = start
    done, size, highest = 0, 1, True
    while done < size:
        for row in range(-1, 2):
            for col in range(-1, 2):
                neighbour = queue[done] + row * stride + col
                if heights[neighbour] == height:
                    heights[neighbour] = -height
                    queue[size] = neighbour
                    size += 1
                elif abs(heights[neighbour]) > height:
                    highest = False
        done += 1
    return size if highest else -size


@njit(nogil=True, cache=True)
def _centroid(heights: np.ndarray, at: int, stride: int) -> tuple[float, float]:
    """The offset of the centre of mass of the 3×3 pixels about `at`."""
    mass = down = right = 0.0
    for row in range(-1, 2):
        for col in range(-1, 2):
            height = abs(heights[at + row * stride + col])
            mass += height
            down += row * height
            right += col * height
    return (
        min(max(down / mass, -LARGEST_SHIFT), LARGEST_SHIFT),
        min(max(right / mass, -LARGEST_SHIFT), LARGEST_SHIFT),
    )


@njit(nogil=True, cache=True)
def _pick_maxima(
    hits: np.ndarray,
    heights: np.ndarray,
    stride: int,
    xray_threshold: float,
    subpixel: bool,
    queue: np.ndarray,
    events: np.ndarray,
    found: int,
) -> int:
    """Append (row, column, height) of the local maxima among `hits` to `events`."""
    for hit in hits:
        at = int(np.int64(hit))
        height = heights[hit]
        around = np.float32(0)
        for step in (1, stride - 1, stride, stride + 1):
            before, after = abs(heights[np.uint64(at - step)]), abs(heights[np.uint64(at + step)])
            around = before if before > around else around
            around = after if after > around else around
        if (height < around) | (height > xray_threshold) | (height <= 0):
            continue
        if height == around:
            size = _claim_plateau(heights, at, stride, queue)
            if size < 0:
                continue
            at = queue[(size - 1) // 2]
        row = np.uint32(at) // np.uint32(stride)
        down, right = _centroid(heights, at, stride) if subpixel else (0.0, 0.0)
        events[found, 0] = row - 1 + down
        events[found, 1] = at - row * stride - 1 + right
        events[found, 2] = height
        found += 1
    return found


@njit(nogil=True, cache=True)
def find_events(
    frames: np.ndarray,
    cols: int,
    levels: np.ndarray,
    references: np.ndarray,
    saturation: float,
    xray_threshold: float,
    subpixel: bool,
    hits: np.ndarray,
    words: np.ndarray,
    queue: np.ndarray,
    heights: np.ndarray,
    events: np.ndarray,
    counts: np.ndarray,
) -> np.ndarray:
    """Find the events of (n, pixels) frames. Returns the number of saturated values in each.

    Only pixels above their raw `levels` are corrected, with the (dark, gain) in their row of
    `references`. They are entered in `heights`, a flat image with a border of one pixel, which
    must hold zeros and does so again afterwards.
    """
    found, excluded = 0, np.zeros(frames.shape[0], np.int64)
    for index in range(frames.shape[0]):
        listed = _list_hits(frames, index, levels, words, hits)
        for hit in range(listed):
            pixel = hits[hit]
            value = frames[index, pixel]
            reference = pixel if references.shape[0] > 1 else np.uint32(0)
            height = (value - references[reference, 0]) * references[reference, 1]
            if value > saturation:
                # Higher than any threshold, so that its flanks are not taken for electrons.
                height = np.inf
                excluded[index] += 1
            hits[hit] = pixel + 2 * (pixel // np.uint32(cols)) + cols + 3
            heights[hits[hit]] = height
        before = found
        found = _pick_maxima(
            hits[:listed], heights, cols + 2, xray_threshold, subpixel, queue, events, found
        )
        counts[index] = found - before
        for hit in range(listed):
            heights[hits[hit]] = 0
    return excluded


@njit(nogil=True, cache=True)
def place_events(
    events: np.ndarray,
    counts: np.ndarray,
    crop: tuple[int, int, int, int],
    binning: int,
    subpixel: bool,
    out: np.ndarray,
) -> int:
    """Move events to the cropped and binned grid as flat pairs, updating `counts`.

    Returns how many are left.
    """
    top, bottom, left, right = crop
    first = kept = 0
    for index in range(counts.size):
        before = kept
        for event in range(first, first + counts[index]):
            row, col = events[event, 0] + 0.5, events[event, 1] + 0.5
            if top < row < bottom and left < col < right:
                row, col = (row - top) / binning, (col - left) / binning
                out[2 * kept] = row - 0.5 if subpixel else np.floor(row)
                out[2 * kept + 1] = col - 0.5 if subpixel else np.floor(col)
                kept += 1
        first += counts[index]
        counts[index] = kept - before
    return kept


@njit(nogil=True, cache=True)
def list_counts(frames: np.ndarray, out: np.ndarray) -> None:
    """Write a flat (row, column) pair for every count in (n, rows, columns) frames."""
    found = 0
    for index in range(frames.shape[0]):
        for row in range(frames.shape[1]):
            for col in range(frames.shape[2]):
                for _ in range(frames[index, row, col]):
                    out[found], out[found + 1] = row, col
                    found += 2


@njit(nogil=True, cache=True)
def draw_events(pairs: np.ndarray, counts: np.ndarray, out: np.ndarray) -> None:
    """Add one to the nearest pixel of (n, rows, columns) frames for each flat pair."""
    first = 0
    for index in range(counts.size):
        for event in range(first, first + counts[index]):
            row = np.uint32(pairs[2 * event] + np.float32(0.5))
            col = np.uint32(pairs[2 * event + 1] + np.float32(0.5))
            out[index, row, col] += 1
        first += counts[index]
