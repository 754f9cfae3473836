"""One disk's position and counts, by a Poisson-weighted fit of template + background plane.

Values are in counts above the dark level. A disk is a row of `X, Y, HEIGHT, BACKGROUND`.
"""

import math
from typing import NamedTuple

import numpy as np

from stream4d.kernels.disks.vectors import (
    RUN,
    add_products,
    load,
    load_pixels,
    no_products,
    splat,
    store_totals,
    zero_where_positive,
)
from stream4d.kernels.lanes import helper, larger, prefetch, store

X, Y, HEIGHT, BACKGROUND = range(4)
TERMS = 7
"""Background, height, two shifts, two slopes, and the residual."""

_EVEN, _LOPSIDED, _BLURRED = range(3)  # Variants of the model.
_CACHE_LINE = 64  # Bytes.
_MAX_STEPS = 12
_TAILS = 0.015  # Share of a disk's height that is allowed for as unmodelled glow round it.
_NEIGHBOUR_ERROR = 0.1  # Of a subtracted neighbour's height; it falls as the root of the template.
_SLOPE_EVIDENCE = 7.0  # χ² below which the background is taken to be level.
_SPIKE = 8.0  # A pixel this many heights above the model holds an X-ray, and is left out.
_UNEVEN = 0.02  # Misfit, as a share of the disk's signal, above which its lighting is fitted.
_LEAST_CONTRAST = (
    0.03  # Of the background. Neither a flat field nor a plane holds better than this.
)
_LEAST_MARGIN = 0.4  # Radii from the frame's edge.
_LEAST_LIKENESS = 3.0  # Height over its error as judged by the misfit; a spike gives about 1.


class Model(NamedTuple):
    """The template and the window that it is fitted in, as runs of `RUN` pixels.

    Attributes
    ----------
    table
        (phases², 3, side, side + 2 RUN): the template, of unit height, and its derivatives
        by the disk's position. The middle pixel is at (half, half + RUN). A patterned probe
        has as many entries again, of a blurred plain disk.
    phases
        Shifts per pixel along each axis at which the template is tabulated.
    runs, window
        (n, 4) offsets of each run's first pixel: in x, in y, in a flat frame and in the flat
        table; (n, 3, RUN) weights and x and y offsets.
    good
        Flat frame, 1 on the pixels that count and 0 elsewhere.
    per_count, dark, read_variance
        Counts = pixel × per_count − dark, with a variance of counts + read_variance.
    support
        Pixels: the radius at which the template has died away.
    has_edge
        Whether the template is sharp enough for a shift to differ from a slope of its lighting.
    """

    table: np.ndarray
    phases: int
    half: int
    runs: np.ndarray
    window: np.ndarray
    good: np.ndarray
    any_bad: bool
    height: int
    width: int
    per_count: float
    dark: float
    read_variance: float
    radius: float
    support: float
    has_edge: bool
    patterned: bool


class Frame(NamedTuple):
    """The pixels from `start` on of the bytes `raw`, of type `PIXEL_TYPES[kind]`; and scratch.

    The following frame begins at `next_byte`.
    """

    raw: np.ndarray
    kind: int
    start: int
    next_byte: int
    patch: np.ndarray
    matrix: np.ndarray


@helper
def _locate(position: float, phases: int) -> tuple[int, int, float]:
    """The nearest pixel and tabulated phase, and the shift that is left over."""
    steps = math.floor(position * phases + 0.5)
    pixel = math.floor(steps * (1 / phases) + 0.5)
    return pixel, steps + phases // 2 - pixel * phases, position - steps * (1 / phases)


@helper
def _clearance(model: Model, x: float, y: float) -> float:
    """Pixels by which a disk lies further inside the frame than it must."""
    margin = min(x, y, model.height - 1 - x, model.width - 1 - y) + 0.5
    return margin - _LEAST_MARGIN * model.radius


@helper
def _read_patch(frame: Frame, model: Model, row: int, col: int) -> None:
    """Fill the patch (n, 3, RUN) with counts, weights and variance other than the disk's."""
    (raw, kind, start, _, patch, _), half = frame, model.half
    if half <= row < model.height - half and half <= col <= model.width - half - RUN:
        for run in range(model.runs.shape[0]):
            pixel, place = row * model.width + col + model.runs[run, 2], run * 3 * RUN
            counts = load_pixels(raw, start + pixel, kind) * model.per_count - model.dark
            store(patch, place, counts)
            weight = load(model.window, place)
            if model.any_bad:
                weight = weight * load_pixels(model.good, pixel, 0)
            store(patch, place + RUN, weight)
            store(patch, place + 2 * RUN, splat(model.read_variance))
        return
    for run in range(model.runs.shape[0]):
        x, y = row + model.runs[run, 0], col + model.runs[run, 1]
        inside_x, inside_y = min(max(x, 0), model.height - 1), min(max(y, 0), model.width - RUN)
        pixel, place = inside_x * model.width + inside_y, run * 3 * RUN
        counts = load_pixels(raw, start + pixel, kind) * model.per_count - model.dark
        good = load_pixels(model.good, pixel, 0)
        if x != inside_x or abs(y - inside_y) >= RUN:
            good = splat(0.0)
        elif y != inside_y:
            # The run crosses the frame's edge: slide the lanes along, with zeros behind them.
            spare = model.runs.shape[0] * 3 * RUN + RUN
            store(patch, spare, counts)
            counts = load(patch, spare + y - inside_y)
            store(patch, spare, good)
            good = load(patch, spare + y - inside_y)
        store(patch, place, counts)
        store(patch, place + RUN, good * load(model.window, place))
        store(patch, place + 2 * RUN, splat(model.read_variance))


@helper
def _subtract(model: Model, x: float, y: float, height: float, patch: np.ndarray) -> None:
    """Take a neighbour at (x, y) from the patch's middle out of the patch."""
    row, phase_x, left_x = _locate(x, model.phases)
    col, phase_y, left_y = _locate(y, model.phases)
    side, stride = model.table.shape[2:]
    plane = side * stride
    for run in range(model.runs.shape[0]):
        i = model.runs[run, 0] - row + model.half
        j = model.runs[run, 1] - col + model.half + RUN
        if 0 <= i < side and 0 <= j <= stride - RUN:
            entry = (phase_x * model.phases + phase_y) * 3 * plane + i * stride + j
            shape = load(model.table, entry) + load(model.table, entry + plane) * left_x
            counts = (shape + load(model.table, entry + 2 * plane) * left_y) * height
            place = run * 3 * RUN
            store(patch, place, load(patch, place) - counts)
            variance = larger(counts, splat(0.0)) * (1.0 + height * _NEIGHBOUR_ERROR**2)
            store(patch, place + 2 * RUN, load(patch, place + 2 * RUN) + variance)


@helper
def _normal_equations(
    model: Model,
    phase: int,
    height: float,
    background: float,
    uneven: float,
    frame: Frame,
    ahead: int,
) -> None:
    """The upper triangle of the weighted products of the `TERMS`.

    The slopes are those of the background if `uneven` is 0, and of the disk's lighting if 1.
    The memory bus is idle meanwhile, so the bytes from `ahead` on are fetched.
    """
    side, stride = model.table.shape[2:]
    plane = side * stride
    middle = phase * 3 * plane + model.half * stride + model.half + RUN
    glow = max(background, 0.0) + _TAILS * height
    spike = _SPIKE * (height + math.sqrt(glow + model.read_variance + 1.0))
    one, patch = splat(1.0), frame.patch
    sums = no_products((one, one, one, one, one, one, one))
    for run in range(model.runs.shape[0]):
        entry, place = middle + model.runs[run, 3], run * 3 * RUN
        prefetch(frame.raw, ahead + run * _CACHE_LINE)
        shape = load(model.table, entry)
        variance = larger(shape, splat(0.0)) * height + (load(patch, place + 2 * RUN) + glow)
        lever = shape * uneven + (1.0 - uneven)
        terms = (
            one,
            shape,
            load(model.table, entry + plane),
            load(model.table, entry + 2 * plane),
            load(model.window, place + RUN) * lever,
            load(model.window, place + 2 * RUN) * lever,
            load(patch, place) - background - shape * height,
        )
        weight = zero_where_positive(load(patch, place + RUN), terms[-1] - spike)
        sums = add_products(sums, weight / variance, terms)
    store_totals(frame.matrix, sums)


@helper
def _solve(m: np.ndarray) -> tuple[float, float, float, float, float, float]:
    """Changes of background, height and height × position; the height's variance, and χ²."""
    level_misfit = 0.0
    for i in range(TERMS - 1):
        level_misfit = m[6, 6] if i == 4 else level_misfit
        inverse, pivot = np.float32(1.0) / m[i, i], load(m, i * RUN)
        for j in range(i + 1, TERMS):
            store(m, j * RUN, load(m, j * RUN) - pivot * (m[i, j] * inverse))
    misfit = m[6, 6]
    # A slope looks much like a shift, so fitting one that is not there costs precision.
    trust = 1.0 - (_SLOPE_EVIDENCE / max(level_misfit - misfit, _SLOPE_EVIDENCE)) ** 2
    slope_y = trust * m[5, 6] / m[5, 5]
    slope_x = (trust * m[4, 6] - m[4, 5] * slope_y) / m[4, 4]
    for i in range(4):
        m[i, 6] -= m[i, 4] * slope_x + m[i, 5] * slope_y
    y = m[3, 6] / m[3, 3]
    x = (m[2, 6] - m[2, 3] * y) / m[2, 2]
    height = (m[1, 6] - m[1, 2] * x - m[1, 3] * y) / m[1, 1]
    level = (m[0, 6] - m[0, 1] * height - m[0, 2] * x - m[0, 3] * y) / m[0, 0]
    return level, height, x, y, 1.0 / m[1, 1], misfit


@helper
def _converge(
    frame: Frame,
    model: Model,
    disks: np.ndarray,
    index: int,
    count: int,
    threshold: float,
    start: tuple[float, ...],
    variant: int,
) -> tuple[float, float, float, float, float, float]:
    """X, Y, HEIGHT, BACKGROUND, the height in standard deviations (0 on failure), and χ²."""
    x, y, height, background = start[:4]
    uneven, first_phase = 1.0 * (variant == _LOPSIDED), model.phases**2 * (variant == _BLURRED)
    patch_row = patch_col = 0
    ahead = frame.next_byte + index * model.runs.shape[0] * _CACHE_LINE
    significance = misfit = 0.0
    for step in range(_MAX_STEPS):
        row, phase_x, left_x = _locate(x, model.phases)
        col, phase_y, left_y = _locate(y, model.phases)
        if step == 0 or row != patch_row or col != patch_col:
            patch_row, patch_col = row, col
            _read_patch(frame, model, row, col)
            for other in range(count):
                down, right = disks[other, X] - row, disks[other, Y] - col
                if down**2 + right**2 < (model.half + model.support) ** 2 and other != index:
                    _subtract(model, down, right, disks[other, HEIGHT], frame.patch)
        phase = first_phase + phase_x * model.phases + phase_y
        _normal_equations(model, phase, height, background, uneven, frame, ahead)
        more_background, more_height, move_x, move_y, variance, misfit = _solve(frame.matrix)
        # A clear disk needs no second pass for the sake of its weights, if they were about right.
        glow = max(background, 0.0) + model.read_variance + _TAILS * height
        weighted = abs(more_background) < 0.7 * glow and abs(more_height) < 0.3 * height
        background += more_background
        height += more_height
        significance = height / math.sqrt(variance)
        move_x, move_y = move_x / height, move_y / height
        length = math.sqrt(move_x**2 + move_y**2)
        # Late steps are shortened, which ends any hopping between two places.
        share = min(1.0, (0.5 + 0.2 * model.radius) / length) * (1.0 if step < 6 else 0.5)
        clearance = _clearance(model, x, y)
        x, y = x + share * (move_x - left_x), y + share * (move_y - left_y)
        # A disk that the frame's edge cuts off would be followed out of the frame, step by step.
        leaving = _clearance(model, x, y) < clearance < -0.5
        near = (x - disks[index, X]) ** 2 + (y - disks[index, Y]) ** 2 < (model.radius + 1) ** 2
        if leaving or not (near and significance > (0.5 * threshold if step else 0.0)):
            return x, y, height, background, 0.0, misfit
        # A step errs by about its length cubed, which has to be small beside the noise.
        settled = length * model.phases < 0.8 or length**3 * (significance + 25) < 1.2
        if settled and (step or (weighted and significance > 2 * threshold)):
            break
    return x, y, height, background, significance, misfit


@helper
def fit_disk(
    frame: Frame, model: Model, disks: np.ndarray, index: int, count: int, threshold: float
) -> bool:
    """Refine `disks[index]` in the presence of the others of the first `count` disks.

    Returns whether it is a disk. If not, its row is left as it was.
    """
    pixels = 3.0 * model.half**2
    start = (
        disks[index, X],
        disks[index, Y],
        disks[index, HEIGHT],
        disks[index, BACKGROUND],
        0.0,
        0.0,
    )
    if model.patterned:
        # From a rough start, a bullseye's rings would lock on to the wrong ones.
        start = _converge(
            frame, model, disks, index, count, 0.5 * threshold, start, np.intp(_BLURRED)
        )
        if start[4] == 0:
            return False
    x, y, height, background, significance, misfit = _converge(
        frame, model, disks, index, count, threshold, start, np.intp(_EVEN)
    )
    # An evenly lit template leans to the bright side of a disk that is not.
    if model.has_edge and misfit > 1.5 * pixels + _UNEVEN * significance**2 and significance > 0:
        second = _converge(frame, model, disks, index, count, threshold, start, np.intp(_LOPSIDED))
        if second[5] * significance**2 < 0.8 * misfit * second[4] ** 2:
            x, y, height, background, significance, misfit = second
    if model.patterned and misfit > 1.5 * pixels + 2 * significance**2:
        return False
    likeness = significance / math.sqrt(max(misfit / pixels, 1.0))
    # The weights hold the disk's own shot noise. With half of it, this is the likelihood ratio.
    floor = max(background, 0.0) + model.read_variance
    significance *= math.sqrt((floor + 0.5 * height) / (floor + 0.25 * height))
    if not (significance > threshold and likeness > min(_LEAST_LIKENESS, threshold)):
        return False
    if _clearance(model, x, y) < 0 or height < _LEAST_CONTRAST * background:
        return False
    disks[index, X], disks[index, Y] = x, y
    disks[index, HEIGHT], disks[index, BACKGROUND] = height, background
    return True
