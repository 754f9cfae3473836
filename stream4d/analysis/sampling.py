"""Samples of a scan: the one way to choose their positions, and the frames' repeats."""

import itertools
from collections.abc import Iterable

import numpy as np

_GOLDEN_RATIO = (5**0.5 - 1) / 2

_STRIP_PIXELS = 2**16


def spread(positions: np.ndarray, count: int, *, run: int = 1) -> np.ndarray:
    """At most `count` of the positions, in order: `run` in a row from each of equal stretches.

    The place within each stretch steps by the golden ratio, so that the sample keeps step with
    neither the scan's rows nor a lattice in the specimen.
    """
    if len(positions) <= count:
        return positions
    run = max(min(run, count), 1)
    stretches = count // run
    edges = np.arange(stretches + 1) * len(positions) // max(stretches, 1)
    shares = np.arange(stretches) * _GOLDEN_RATIO % 1
    starts = edges[:-1] + (shares * (np.diff(edges) - run + 1)).astype(int)
    return np.asarray(positions[(starts[:, None] + np.arange(run)).ravel()])


def spread_mask(where: np.ndarray, count: int) -> np.ndarray:
    """Like `spread`, for a mask over the scan."""
    chosen = np.zeros(where.shape, bool)
    chosen.flat[spread(np.flatnonzero(where), count)] = True
    return chosen


def without_copies(frames: np.ndarray) -> np.ndarray:
    """Of frames in pairs, the pairs that hold two exposures; failing those, each exposure once.

    Resampled scans, and cameras that fill in for a lost frame, repeat frames. A frame's
    difference from its copy would pass for a lack of noise.
    """
    copies = [np.array_equal(*pair) and pair[0].any() for pair in itertools.pairwise(frames)]
    if not any(copies[::2]):
        return frames
    firsts = 2 * np.flatnonzero(np.logical_not(copies[::2]))
    if len(firsts):
        return frames[np.column_stack([firsts, firsts + 1]).ravel()]
    return frames[np.logical_not([False, *copies])]


def count_changes(frames: np.ndarray) -> np.ndarray:
    """For each pixel, how often it differs from one frame to the next."""
    changes = np.zeros(frames.shape[1:], np.min_scalar_type(len(frames)))
    for earlier, later in itertools.pairwise(frames):
        changes += (earlier != later).view(np.uint8)
    return changes


def positions_by_label(labels: np.ndarray, count: int) -> list[np.ndarray]:
    """The flat positions that have each label from 0 to `count` − 1, in order."""
    order = np.argsort(labels, axis=None, kind="stable")
    return np.split(order, np.searchsorted(labels.flat[order], np.arange(count + 1)))[1:-1]


def means_by_label(labels: np.ndarray, maps: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The labels that occur, in order, and the (labels, maps) mean of each flat map over each."""
    counts = np.bincount(labels)
    (filled,) = np.nonzero(counts)
    means = [np.bincount(labels, each)[filled] / counts[filled] for each in maps]
    return filled, np.transpose(means)


def strips(shape: tuple[int, ...]) -> list[slice]:
    """The rows of an image, a few at a time, so that what is worked out for them stays in cache."""
    step = max(_STRIP_PIXELS // shape[1], 1)
    return [slice(top, top + step) for top in range(0, shape[0], step)]
