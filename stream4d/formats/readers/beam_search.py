"""Which axes of an array hold the beam, judged from a few of its frames.

A pattern has one bright patch that stays clear of its edge, and its sum changes little over the
scan. An image of the specimen at one detector pixel may have such a patch too, but its sum changes
greatly from pixel to pixel.
"""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from stream4d.formats.readers.contents import FrameReader

MIN_SIDE = 12
"""Pixels. Shorter axes are not taken for a detector's."""
_GLANCE_FRAMES, _GLANCE_BYTES = 8, 2**24
_GLANCE_SIDE = 512
_SEARCH_FRAMES, _SEARCH_BYTES = 4096, 2**28
_BINNED_SIDE = 64
_SIGMAS = 8.0
"""A beam stands this far above the scatter of the edge, which noise never does."""
_CLEAR_RATIO = 3.0
"""The pattern's contrast over the scan's, past which no doubt is left."""
_MAX_SCAN_CONTRAST = 0.5
"""Specimens take away less of the beam than this, in r.m.s. over the mean."""

Verdict = Literal["last", "first", "perhaps first", "unknown"]


def glance(frames: FrameReader) -> tuple[np.ndarray, np.ndarray]:
    """The sums of a few frames at the start, and of a few in the middle of a scan.

    Of very large frames they are binned, as whatever is judged from them bins them further.
    """
    size = math.prod(frames.frame_shape) * frames.dtype.itemsize
    count = max(1, min(_GLANCE_FRAMES, _GLANCE_BYTES // size, frames.count // 2))
    middle = min((frames.count + math.isqrt(frames.count)) // 2, frames.count - count)
    by = max(min(frames.frame_shape) // _GLANCE_SIDE, 1)
    rows, cols = (length // by for length in frames.frame_shape)
    first, second = np.zeros((2, rows, cols))
    for total, start in ((first, 0), (second, middle)):
        for number in range(start, start + count):
            frame = _frame(frames, number)[: rows * by, : cols * by]
            total += frame.reshape(rows, by, -1).sum(1, float).reshape(rows, cols, by).sum(2)
    return first, second


def in_fft_order(image: np.ndarray) -> bool:
    """Whether a beam is split among the four corners."""
    if min(image.shape) < MIN_SIDE:
        return False
    reach = max(2, min(image.shape) // _BINNED_SIDE)
    ends = slice(None, reach), slice(-reach, None)
    corners = [image[rows, cols].mean() for rows in ends for cols in ends]
    centred = np.fft.fftshift(image)
    floor = np.median(_edge(centred))
    lit = min(corners) - floor > 0.1 * (_binned(centred).max() - floor)
    return bool(lit) and _holds_beam(centred) and not _holds_beam(image)


def find_beam(frames: FrameReader, leading: Sequence[int]) -> Verdict:
    """Whether the last two or the first two axes are the detector's, in an array of 3 or 4."""
    first, middle = glance(frames)
    steady = 0.5 * first.sum() < middle.sum() < 2 * first.sum()
    both = first + middle
    if steady and min(both.shape) >= MIN_SIDE and (_holds_beam(both) or in_fft_order(both)):
        return "last"
    if min((*leading, frames.frame_shape[0])[:2]) < MIN_SIDE:
        return "unknown"
    if steady and min(both.shape) >= MIN_SIDE and _alike(first, middle):
        return "last"
    pattern, scan = _marginals(frames, leading)
    if not _holds_beam(pattern) or pattern.std() <= scan.std():
        domed = pattern.mean() - _edge(pattern).mean() > 0.3 * pattern.std() > scan.std()
        tiny = min(frames.frame_shape) < MIN_SIDE and min(pattern.shape) >= _BINNED_SIDE
        return "perhaps first" if domed or tiny else "unknown"
    floor = np.median(_edge(pattern))
    broad = (pattern - floor > 0.1 * (pattern.max() - floor)).sum() > 2  # or it is one bad frame
    even = scan.std() < min(pattern.std() / _CLEAR_RATIO, _MAX_SCAN_CONTRAST * abs(scan.mean()))
    return "first" if broad and even else "perhaps first"


def _marginals(frames: FrameReader, leading: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The array's mean along its first two axes, and along the rest, from a grid of frames."""
    size = math.prod(frames.frame_shape) * frames.dtype.itemsize
    budget = min(_SEARCH_FRAMES, max(_SEARCH_BYTES // size, MIN_SIDE ** len(leading)))
    side = min(round(budget ** (1 / len(leading))), _BINNED_SIDE)
    grid = [np.linspace(0, n - 1, min(n, side)).round().astype(int) for n in leading]
    numbers = np.ravel_multi_index(np.ix_(*grid), leading)
    means, total = [], np.zeros(frames.frame_shape)
    for number in numbers.ravel():
        frame = _frame(frames, int(number))
        means.append(frame.mean() if len(leading) == 2 else frame.mean(axis=1))
        total += frame / numbers.size
    rest = total if len(leading) == 2 else total.mean(axis=0)
    return np.reshape(means, (len(numbers), -1)), rest


def _frame(frames: FrameReader, number: int) -> np.ndarray:
    frame = frames.read(number, 1)[0]
    if frame.dtype.kind in "biu":
        return frame
    return np.nan_to_num(frame, posinf=0, neginf=0).astype(float)


def _binned(image: np.ndarray) -> np.ndarray:
    by = [math.ceil(length / _BINNED_SIDE) for length in image.shape]
    rows, cols = (length // factor for length, factor in zip(image.shape, by, strict=True))
    return image[: rows * by[0], : cols * by[1]].reshape(rows, by[0], cols, by[1]).mean((1, 3))


def _edge(image: np.ndarray) -> np.ndarray:
    return np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]])


def _holds_beam(image: np.ndarray) -> bool:
    image = _binned(image)
    edge = _edge(image)
    height = image.max() - np.median(edge)
    return bool(height > max(_SIGMAS * edge.std(), 2 * (edge.max() - np.median(edge))))


def _alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two images share most of their structure, which noise and blank ones do not."""
    first, second = _binned(first), _binned(second)
    return bool(5 * (first - second).var() < first.var() + second.var())
