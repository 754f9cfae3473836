"""Blank rows and columns: a sensor's borders, and the gaps between its chips."""

import numpy as np
from scipy import ndimage

from stream4d.analysis.sampling import count_changes
from stream4d.analysis.survey.mask.view import DYNAMIC_RANGE, Shadow

LEAST_EVENTS = 16
"""A line that should have changed this often stays still by chance once in ten million."""
WIDEST_GAP = 0.06
"""Of the frame, or `DEPTH` pixels. The gaps of tiled detectors take up to 4%."""
DEPTH = 6
"""Lines looked at beside a blank one."""
ABRUPT = 0.6
"""The first line beside a gap is at least this busy beside the next ones. The line that grazes a
disk is less so."""
STREAKS = 10.0
"""A sunken line lies this many times deeper than lines usually differ."""
RISING = 0.9
"""A soft border ends at the first line that has this share of the next one's light."""
_FRAMES, _ALONG_LINE = 32, 1024


def find_blank_lines(frames: np.ndarray, mean: np.ndarray, bad: np.ndarray) -> Shadow:
    """Lines that hold one value, never change, or lie far below their busy neighbours.

    The second and third are what is left of the first once a dark is subtracted.
    """
    pixels, margin = np.zeros(mean.shape, bool), 0.0
    if min(mean.shape) <= 2 * DEPTH:
        return Shadow(pixels, margin)
    frames = frames[:: -(-len(frames) // _FRAMES)]
    changes = count_changes(frames) * ~bad
    for image, unknown, changed, found in (
        (mean, bad, changes, pixels),
        (mean.T, bad.T, changes.T, pixels.T),
    ):
        along = np.s_[:, :: -(-image.shape[1] // _ALONG_LINE)]
        some = np.ascontiguousarray(np.where(unknown[along], np.nan, image[along]))
        ordered, count = np.sort(some, axis=1), np.isfinite(some).sum(axis=1)
        low, middle, high = (
            ordered[np.arange(len(image)), (np.maximum(count - 1, 0) * share).astype(np.intp)]
            for share in (0.1, 0.5, 0.98)  # a blank line across this one takes less than a tenth
        )
        if not changes.any():
            changed = np.abs(image - middle[:, None]) > DYNAMIC_RANGE * np.fmax.reduce(high)
            # A line across a blank one differs there, however still it is itself.
            changed[unknown | (low == high)[:, None]] = False
        runs = _still_runs(changed, count > 0) + _sunken_runs(low, middle, high)
        front, back = _ramp(low, middle, high), _ramp(low[::-1], middle[::-1], high[::-1])
        runs += [(slice(front[0]), front[1]), (slice(len(image) - back[0], None), back[1])]
        for run, evidence in runs:
            found[run] |= evidence > 1
            margin = max(margin, evidence)
    return Shadow(pixels, margin)


def _still_runs(changed: np.ndarray, known: np.ndarray) -> list[tuple[slice, float]]:
    """Runs of lines in which nothing happens, each with its margin over being merely unlit."""
    events, size, runs = changed.sum(axis=1, dtype=np.int32), len(changed), []
    for (run,) in ndimage.find_objects(ndimage.label(events == 0)[0]):
        sides = [events[: run.start][::-1][:DEPTH], events[run.stop :][:DEPTH]]
        sides = [side for side in sides if side.size]
        # A patterned probe's spoke is no longer than its disk.
        busy = np.flatnonzero(changed[max(run.start - DEPTH, 0) : run.stop + DEPTH].any(axis=0))
        if not (known[run].any() and busy.size and np.ptp(busy) > changed.shape[1] / 2):
            continue
        if len(sides) == 2:
            plausible = run.stop - run.start <= max(WIDEST_GAP * size, DEPTH)
        else:
            # Inside a border the frame goes on, where a row of small spots would end.
            plausible = sides[0].min() >= (1 - ABRUPT) * sides[0].max()
        if plausible and all(side[0] >= ABRUPT * side.max() for side in sides):
            runs.append((run, float(min(side[0] for side in sides) / LEAST_EVENTS)))
    return runs


def _ramp(low: np.ndarray, middle: np.ndarray, high: np.ndarray) -> tuple[int, float]:
    """The lines of a soft border at the start, and its margin.

    Frames that were shifted and summed go from nothing, within a few lines, to lit from end to end.
    """
    first = int(np.argmax(high > low[0]))
    light = middle[first : first + 2 * DEPTH] - low[0]
    settled = np.flatnonzero((light[:-1] > 0) & (light[:-1] >= RISING * light[1:]))
    if not (first and settled.size):
        return 0, 0.0
    end = first + int(settled[0])
    return end, float((low[end] - low[0]) / ((1 - ABRUPT) * light[settled[0]]))


def _sunken_runs(
    low: np.ndarray, middle: np.ndarray, high: np.ndarray
) -> list[tuple[slice, float]]:
    """Narrow runs of lines whose every pixel is far below most of those on either side."""
    steps = np.abs(np.diff(middle))
    steps = steps[np.isfinite(steps)]
    usual = STREAKS * float(np.median(steps)) if steps.size else 0.0
    if not usual > 0:
        return []
    needed, size, runs = np.maximum(high - low, usual), len(middle), []
    falls = np.r_[np.inf, (middle[:-1] - high[1:]) / needed[1:]]
    rises = np.r_[(middle[1:] - high[:-1]) / needed[:-1], np.inf]
    for first in np.flatnonzero(falls > 1):
        ends = np.flatnonzero(rises[first : first + int(max(WIDEST_GAP * size, DEPTH))] > 1)
        if ends.size:
            run = slice(first, first + ends[0] + 1)
            if np.ptp(middle[run]) < needed[first]:
                runs.append((run, float(min(falls[first], rises[run.stop - 1]))))
    return runs
