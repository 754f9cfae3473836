"""The scatter of pixels against their level, at several scales: a photon transfer table.

The scatter is that of a checker, two by two squares of alternating sign. It is blind to slopes
and to the streaks of rows and columns, and all its weights are of one size, so that its variance
is the plain sum of its electrons however few they are. Within a pair of neighbouring frames it is
taken of their difference, which cancels what the specimen shows in both.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from stream4d.analysis.probe.shapes import bin_image
from stream4d.analysis.sampling import without_copies

SCALES = (1, 2, 4, 8)
"""Pixels: the sides of a checker's squares."""

_PIXELS = 2**21  # Enough for a gain to 1%.
_BAND = 128  # Rows. Larger frames are sampled in bands, which cross all the levels of a pattern.
_CELL = 4  # Pixels. The ring of eight cells about a checker says which group it joins.
_QUANTILES = (0.02, 0.08, 0.2, 0.35, 0.5, 0.65, 0.77, 0.86, 0.92, 0.955, 0.975, 0.987, 0.994, 0.998)
"""Between groups. The darkest show the offset and the brightest the gain, so both are small."""
_LEAST_GROUP = 24
_OUTLIER = 16.0  # Variances. Four standard deviations cut a thousandth of a normal variance.
_GROWTH = (1.0, 20.0, 6.0, 2.0)
"""The most that blur lets shot noise grow from one scale to the next. More would let in disks."""
_SPILL = 0.05  # Of brighter surroundings: blur brings in their light with little of its noise.
_CHI2_MEDIAN = 0.455


class Table(NamedTuple):
    """A row for each group of checkers of one scale and like surroundings. All is per pixel.

    Attributes
    ----------
    scale
        Index into `SCALES`.
    error
        The standard error of the variance, as a share of it.
    cumulant, cumulant_error
        The third cumulant: how the variance rises where a checker is brighter by chance.
    """

    scale: np.ndarray
    level: np.ndarray
    level_error: np.ndarray
    variance: np.ndarray
    error: np.ndarray
    cumulant: np.ndarray
    cumulant_error: np.ndarray


def transfer_table(frames: np.ndarray, mask: np.ndarray, unit: float) -> Table:
    """Of (n, rows, columns) frames in neighbouring pairs, over `unit`, but for the `mask`."""
    stacks, unusable = _thinned(frames, mask)
    # Clipped tops have no noise.
    top = stacks == np.max(stacks, where=~unusable[:, None], initial=-np.inf)
    clipped = top[..., 1:, 1:] & top[..., :-1, 1:] & top[..., 1:, :-1] & top[..., :-1, :-1]
    if clipped.any():
        unusable = unusable | top.any(axis=1)
    stacks = np.where(unusable[:, None], np.float32(0), stacks / np.float32(unit))
    total = stacks.sum(axis=1)
    change = stacks[:, 0] - stacks[:, 1] if stacks.shape[1] == 2 else total
    rows, slope = [], np.inf
    for index, scale in enumerate(SCALES):
        if min(total.shape[1:]) < 2:
            break
        # Each scale's checkers are the next one's squares.
        squares, change, total = change, bin_image(change, 2), bin_image(total, 2)
        unusable = bin_image(unusable.view(np.uint8), 2) > 0
        pixels = 4 * scale**2 * stacks.shape[1]
        checkers = _checkers(total, squares, ~unusable, scale)
        level, around, square = checkers.take(np.argsort(checkers[1]), axis=1) / pixels
        groups = _groups(len(level))
        if not groups:
            break
        # A lone electron or a spot stands out from its group, but not from its own shot noise.
        signal = np.maximum(level - np.quantile(level, 0.1), 0)
        slopes = [square[m].sum() / signal[m].sum() for m in groups if signal[m].any()]
        slope = min(np.quantile(slopes or 0.0, 0.25), _GROWTH[index] * slope)
        own = slope * signal
        rows += [(index, *_row(level[m], around[m], square[m], own[m], pixels)) for m in groups]
    return Table(*np.array(rows, float).reshape(-1, len(Table._fields)).T)


def _thinned(frames: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n, 1 or 2, rows, columns) float32 pairs or single frames, and (n, …) unusable pixels."""
    frames, (height, width) = without_copies(frames), mask.shape
    band = height if 8 * mask.size <= _PIXELS else min(_BAND, height)
    for depth in (2, 1):
        places = [
            (first, top)
            for top in range(0, height - band + 1, band)
            for first in range(0, len(frames) - depth + 1, depth)
        ]
        count = min(len(places), max(_PIXELS // (depth * band * width), 1))
        places = [places[int((k + 0.5) * len(places) / count)] for k in range(count)]
        with np.errstate(over="ignore"):
            stacks = np.array([frames[i : i + depth, top : top + band] for i, top in places], "f4")
        if depth == 1 or (len(stacks) and (stacks[:, 0] != stacks[:, 1]).any()):
            break
    masks = np.array([mask[top : top + band] for _, top in places])
    return stacks, masks | ~np.isfinite(stacks).all(axis=1)


def _checkers(total: np.ndarray, squares: np.ndarray, usable: np.ndarray, scale: int) -> np.ndarray:
    """Of each usable checker: its sum, the mean sum of those round it, and its squared contrast.

    `total` and `usable` have a value for each checker, and `squares` for each of its four squares.
    """
    part = squares[:, : 2 * total.shape[1], : 2 * total.shape[2]]
    contrast = part[:, ::2, ::2] - part[:, 1::2, ::2] - part[:, ::2, 1::2] + part[:, 1::2, 1::2]
    sums = total.astype(float) * usable
    # Grouping by the surroundings alone keeps a checker's own noise out of its group's mean.
    inner = 3 if 2 * scale < _CELL else 1
    around, weight = (
        _box_sums(image, inner + 2 + 2 * (inner > 1)) - _box_sums(image, inner)
        for image in (sums, usable.astype(float))
    )
    usable = usable & (weight > 0.5)
    return np.array([sums[usable], around[usable] / weight[usable], contrast[usable] ** 2.0])


def _box_sums(images: np.ndarray, side: int) -> np.ndarray:
    return np.asarray(ndimage.uniform_filter(images, (1, side, side), mode="constant") * side**2)


def _groups(count: int) -> list[slice]:
    """Of that many checkers, in order from the darkest surroundings to the brightest."""
    edges = [0]
    for edge in (np.array(_QUANTILES) * count).astype(int):
        if edges[-1] + _LEAST_GROUP <= edge <= count - _LEAST_GROUP:
            edges.append(edge)
    return list(map(slice, edges, [*edges[1:], count])) if count >= _LEAST_GROUP else []


def _row(
    level: np.ndarray, around: np.ndarray, square: np.ndarray, own: np.ndarray, pixels: int
) -> tuple[float, ...]:
    """A row of the table but for its scale, without cosmic rays and the edges of disks."""
    variance = np.median(square[square > 0]) / _CHI2_MEDIAN if square.any() else 0.0
    for _ in range(3):
        keep = square <= _OUTLIER * np.maximum(variance, own)
        variance = square[keep].mean()
    level, excess, square = level[keep], (level - around)[keep], square[keep]
    count = len(square)
    error = max(square.std() / (variance or 1.0), 2**0.5) / count**0.5
    products = pixels * (square - variance) * (excess - excess.mean())
    errors = np.array([level.std(), products.std()]) / count**0.5
    errors[0] = np.hypot(errors[0], _SPILL * excess.mean())
    return level.mean(), errors[0], variance, error, products.mean(), errors[1]
