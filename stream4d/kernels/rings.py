"""Sorts the pixels of each frame into rings and sectors, and reduces the rings."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

SECTORS = 32
# What a cell adds up over its pixels. Radii are in ring widths, from the ring's inner edge.
TOTAL, PIXELS, RADIUS, SQUARES = range(4)
# What `reduce_rings` gives for each ring. CLEAR is the part that no Bragg disk covers.
MEAN, SEEN, CLEAR_MEAN, CLEAR_SEEN, MEDIAN, MEDIAN_SEEN, SCATTER, MEAN_RADIUS = range(8)

_TRUE, _UNSURE, _FALSE = 1, 0, -1
_FAST = {"contract", "reassoc", "arcp", "afn", "nsz"}


@intrinsic
def _add_four(typing: Any, array: Any, index: Any, values: Any) -> Any:
    """Add four float32 values to the elements from `index` on, as one vector."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        four = ir.VectorType(ir.FloatType(), 4)
        address = builder.bitcast(builder.gep(data, [arguments[1]]), four.as_pointer())
        added = ir.Constant(four, None)
        for lane in range(4):
            value = builder.extract_value(arguments[2], lane)
            added = builder.insert_element(added, value, ir.IntType(32)(lane))
        builder.store(builder.fadd(builder.load(address, align=4), added), address, align=4)

    return types.none(array, types.intp, types.UniTuple(types.float32, 4)), emit


@njit(nogil=True, cache=True, fastmath=_FAST, error_model="numpy")
def bin_cells(
    frames: np.ndarray, origins: np.ndarray, matrix: np.ndarray, good: np.ndarray, cells: np.ndarray
) -> None:
    """Add (n, rows, columns) float32 frames to zeroed (n, rings + 1, SECTORS, 4) cells.

    `matrix` turns pixel offsets into ring widths. The last ring takes what is left out.
    """
    count, rows, cols = frames.shape
    outside = np.float32(cells.shape[1] - 1)
    places, fractions = np.empty(cols, np.uint32), np.empty(cols, np.float32)
    for n in range(count):
        flat = cells[n].reshape(-1)
        for row in range(rows):
            x, y = np.float32(row) - origins[n, 0], -origins[n, 1]
            start = matrix[0, 0] * x + matrix[0, 1] * y, matrix[1, 0] * x + matrix[1, 1] * y
            _locate(start, (matrix[0, 1], matrix[1, 1]), good[row], outside, places, fractions)
            values = frames[n, row]
            for col in range(cols):
                value = values[col]
                sums = value, np.float32(1), fractions[col], value * value
                _add_four(flat, places[col], sums)


@njit(nogil=True, cache=True, fastmath=_FAST, error_model="numpy")
def _locate(
    start: tuple[float, float],
    step: tuple[float, float],
    good: np.ndarray,
    outside: np.float32,
    places: np.ndarray,
    fractions: np.ndarray,
) -> None:
    """The cell of each pixel of a row. It has no branches, so that it runs in SIMD."""
    real = np.float32
    for col in range(len(good)):
        x, y = start[0] + step[0] * real(np.int32(col)), start[1] + step[1] * real(np.int32(col))
        radius = np.sqrt(x * x + y * y)
        radius = radius if (radius < outside) & good[col] else outside
        # The arctangent of a slope up to 1, in sectors, within 0.1°.
        slope = min(abs(x), abs(y)) / (max(abs(x), abs(y)) + real(1e-20))
        curve = (real(1) - slope) * (real(0.03895) + real(0.01055) * slope) * real(SECTORS)
        angle = slope * (real(SECTORS / 8) + curve)
        angle = real(SECTORS / 4) - angle if abs(y) > abs(x) else angle
        angle = real(SECTORS / 2) - angle if x < 0 else angle
        angle = real(SECTORS) - angle if y < 0 else angle
        ring = np.int32(radius)
        fractions[col] = radius - real(ring)
        places[col] = (ring * SECTORS + (np.int32(angle) & (SECTORS - 1))) * 4


@njit(nogil=True, cache=True, error_model="numpy")
def _sort(values: np.ndarray, count: int, ordered: np.ndarray) -> None:
    """Order the first `count` values by counting ranks, which beats branching on so few."""
    for i in range(count, SECTORS):
        values[i] = np.inf
    for i in range(count):
        ordered[i] = -np.inf
    for i in range(count):
        rank, value = np.int32(0), values[i]
        for j in range(SECTORS):
            rank = np.int32(rank + (values[j] < value))
        ordered[rank] = value
    # Equal values share a rank, and leave gaps after it.
    for i in range(1, count):
        ordered[i] = max(ordered[i], ordered[i - 1])


@njit(nogil=True, cache=True, error_model="numpy")
def _ceiling(
    ordered: np.ndarray, count: int, pixel_noise: tuple[float, float], pixels: float
) -> float:
    """The most that a sector of a diffuse ring shows, by the ring's scatter and by shot noise."""
    median = ordered[count // 2]
    scatter = (median - ordered[count // 6]) / 0.97
    shot = np.sqrt(max(pixel_noise[0] * max(median, 0.0) + pixel_noise[1], 0.0) / pixels)
    # Speckle is exponential: the stronger it is, the longer its bright tail.
    tail = 1 + 3 * min(max(scatter - shot, 0.0) / (abs(median) + 1e-30), 1.0)
    return median + max(5.0 * max(scatter * tail, shot), 0.03 * median)


@njit(nogil=True, cache=True, error_model="numpy")
def mask_disks(
    cells: np.ndarray,
    starts: np.ndarray,
    disks: np.ndarray,
    radii: tuple[float, float],
    pixel_noise: tuple[float, float],
    clear: np.ndarray,
) -> None:
    """Set `clear` false on the cells under each disk that stands out from its ring.

    Frame n has `disks[starts[n]:starts[n + 1]]`: rows of radius and angle, in rings and sectors.
    `radii` are those of a disk's core and of its mask, in rings. A false disk on a halo is no
    brighter than the rest of the ring, and is left alone, unless most of the frame's are true.
    """
    scratch, verdicts = np.empty((3, SECTORS), np.float32), np.empty(len(disks), np.int64)
    for n in range(len(cells)):
        first, last, votes = starts[n], starts[n + 1], 0
        for d in range(first, last):
            _cover(clear[n], disks[d, 0], disks[d, 1], radii[1], False)
        for d in range(first, last):
            verdicts[d] = _stands_out(cells[n], clear[n], disks[d], radii[0], pixel_noise, scratch)
            votes += verdicts[d]
        if 4 * votes > last - first:
            continue
        for d in range(first, last):
            _cover(clear[n], disks[d, 0], disks[d, 1], radii[1], True)
        for d in range(first, last):
            if verdicts[d] == _TRUE:
                _cover(clear[n], disks[d, 0], disks[d, 1], radii[1], False)


@njit(nogil=True, cache=True, error_model="numpy")
def _cover(clear: np.ndarray, radius: float, angle: float, reach: float, value: bool) -> None:
    """Set the cells that a disk touches."""
    for ring in range(max(int(radius - reach), 0), min(int(radius + reach) + 1, len(clear))):
        gap = max(abs(ring + 0.5 - radius) - 0.5, 0.0)
        chord = np.sqrt(max(reach * reach - gap * gap, 0.0) / (radius * (ring + 0.5)))
        half = min(chord, 2.0) * 1.05 * SECTORS / (2 * np.pi)
        for sector in range(int(angle - half + SECTORS), int(angle + half + SECTORS) + 1):
            clear[ring, sector % SECTORS] = value


@njit(nogil=True, cache=True, error_model="numpy")
def _stands_out(
    cells: np.ndarray,
    clear: np.ndarray,
    disk: np.ndarray,
    core: float,
    pixel_noise: tuple[float, float],
    scratch: np.ndarray,
) -> int:
    """Whether a disk's core is brighter than the sectors of its ring that hold no disk."""
    every, free, ordered = scratch[0], scratch[1], scratch[2]
    count, free_count, brightest, seen = 0, 0, -np.inf, 0.0
    for sector in range(SECTORS):
        total, pixels, is_free = 0.0, 0.0, True
        for ring in range(max(int(disk[0] - core), 0), min(int(disk[0] + core) + 1, len(clear))):
            total += cells[ring, sector, TOTAL]
            pixels += cells[ring, sector, PIXELS]
            is_free &= clear[ring, sector]
        if pixels:
            every[count] = free[free_count] = total / pixels
            count, free_count, seen = count + 1, free_count + is_free, seen + pixels
            if abs((sector + 0.5 - disk[1] + SECTORS / 2) % SECTORS - SECTORS / 2) < 1:
                brightest = max(brightest, total / pixels)
    if count < SECTORS // 2:
        return _UNSURE
    if free_count >= 8:
        _sort(free, free_count, ordered)
        true = brightest > _ceiling(ordered, free_count, pixel_noise, seen / count)
        return _TRUE if true else _FALSE
    # Disks fill the ring. If there is a smooth floor between them, it is the diffuse level.
    _sort(every, count, ordered)
    floor = 1.1 * _ceiling(ordered[1:], 1, pixel_noise, seen / count)
    if brightest <= floor:
        return _FALSE
    return _TRUE if ordered[6] <= floor or brightest > 12 * ordered[count // 2] else _UNSURE


@njit(nogil=True, cache=True, error_model="numpy")
def mask_outliers(cells: np.ndarray, pixel_noise: tuple[float, float], clear: np.ndarray) -> None:
    """Set `clear` false on and next to the cells that stand out from their ring."""
    values, ordered = np.empty(SECTORS, np.float32), np.empty(SECTORS, np.float32)
    rings = clear.shape[1]
    for n in range(len(cells)):
        for ring in range(rings):
            count, seen, here = 0, 0.0, cells[n, ring]
            for sector in range(SECTORS):
                if here[sector, PIXELS]:
                    values[count] = here[sector, TOTAL] / here[sector, PIXELS]
                    count += 1
                    seen += here[sector, PIXELS]
            if count < 8:
                continue
            _sort(values, count, ordered)
            limit = max(
                _ceiling(ordered, count, pixel_noise, seen / count), 1.5 * ordered[count // 2]
            )
            for sector in range(SECTORS):
                # A few electrons on a dark ring are no disk.
                if here[sector, TOTAL] > limit * here[sector, PIXELS] + 5 * pixel_noise[0]:
                    for near in range(max(ring - 1, 0), min(ring + 2, rings)):
                        for side in range(sector - 1, sector + 2):
                            clear[n, near, side % SECTORS] = False


@njit(nogil=True, cache=True, error_model="numpy")
def reduce_rings(
    cells: np.ndarray, clear: np.ndarray, joined: np.ndarray, electron: float, out: np.ndarray
) -> None:
    """Fill (8, n, rings) `out`; NaN where a ring has no pixels.

    The median is over arcs of `joined[ring]` sectors. MEDIAN_SEEN is the number of pixels whose
    mean would be as noisy. `electron` is the value of one electron.
    """
    values, ordered = np.empty(SECTORS, np.float32), np.empty(SECTORS, np.float32)
    for n in range(len(cells)):
        for ring in range(clear.shape[1]):
            here = cells[n, ring]
            total = pixels = radius = squares = clear_total = clear_pixels = 0.0
            arcs, arc_total, arc_pixels, inverses = 0, 0.0, 0.0, 0.0
            for sector in range(SECTORS):
                total += here[sector, TOTAL]
                pixels += here[sector, PIXELS]
                radius += here[sector, RADIUS]
                squares += here[sector, SQUARES]
                if clear[n, ring, sector]:
                    arc_total += here[sector, TOTAL]
                    arc_pixels += here[sector, PIXELS]
                if (sector + 1) & (joined[ring] - 1) == 0 and arc_pixels:
                    values[arcs] = arc_total / arc_pixels
                    arcs += 1
                    inverses += 1 / arc_pixels
                    clear_total += arc_total
                    clear_pixels += arc_pixels
                    arc_total = arc_pixels = 0.0
            out[MEAN, n, ring], out[SEEN, n, ring] = total / pixels, pixels
            out[CLEAR_MEAN, n, ring] = clear_total / clear_pixels
            out[CLEAR_SEEN, n, ring] = clear_pixels
            out[SCATTER, n, ring] = (squares - total * total / pixels) / (pixels - 1)
            out[MEAN_RADIUS, n, ring] = ring + radius / pixels
            median, seen = clear_total / clear_pixels, clear_pixels
            if arcs > 2:
                _sort(values, arcs, ordered)
                # A Poisson median lies a sixth of an electron below the mean.
                shortfall = electron * inverses / (6 * arcs) * (1 - 2 / arcs)
                median = (ordered[(arcs - 1) // 2] + ordered[arcs // 2]) / 2
                median += min(shortfall, max(median, 0.0))
                seen *= (arcs + 1.27) / (arcs * np.pi / 2)
            out[MEDIAN, n, ring], out[MEDIAN_SEEN, n, ring] = median, seen
