"""Fitting a lattice to a frame, each disk modelled as probe × polynomial + background plane.

Every disk is linearised where the lattice puts it, so weak disks cannot wander off to noise, and
the rounds of disk and lattice fits are Gauss–Newton steps on the whole pattern.
"""

import math

import numpy as np
from numba import njit

from stream4d.kernels.disks import vectors
from stream4d.kernels.lanes import LANES, inlined, load, spread, store, total
from stream4d.kernels.strain.gather import Frames, gather, prefetch_disk
from stream4d.kernels.strain.lattice import CHI2, FREEDOM, REACH, RIVAL, RIVALS, VARIANCE
from stream4d.kernels.strain.tables import (
    DATA,
    KEPT,
    PHASES,
    PLANE,
    RESIDUAL,
    ROOT,
    SCRATCH,
    SURFACE,
    DiskTables,
    Workspace,
)

# Columns of the table of disks: where it was linearised, where it is, 1/covariance, its weight in
# the lattice, its height, and the variance of its light, less noise, over that height squared.
AT_X, AT_Y, X, Y, XX, XY, YY, WEIGHT, HEIGHT, UNEVEN = range(10)
# How far it moves under a surface of half the degree, for each unit by which `tables.blurred` is
# too large, and for each pixel that its radius exceeds the probe's.
PLAINER_X, PLAINER_Y, BLURRED_X, BLURRED_Y, GROWN_X, GROWN_Y = range(10, 16)
# How many of its pixels are saturated, and the log variance of what the model leaves unexplained.
SATURATED, MISFIT = 16, 17
DISK_COLUMNS = 18

MIN_SIGNIFICANCE = 4.0
SIGNAL_PER_TERM = 1.3
"""The signal-to-noise ratio that a disk needs for each term of its surface."""
MAX_HIDDEN = 0.3
SETTLED = 0.15
"""Pixels. A disk is measured again if the lattice moves it further than this."""
NOISY_MOVE, FAINT_PRECISION = 2.0, 8.0
"""A noisy disk may move further: by about its own error, and by 0.5 px if it was not seen."""
ROUNDS = 8
PILOT_TERMS, PILOT_FREEDOM, CLEAR_MOVE = PLANE + 6, 20, 30.0
POSITION_FLOOR, UNEVEN_FLOOR = 0.005, 0.02
"""Pixels. No disk is trusted to better than these: any disk, and one whose light varies by 100%."""
KEPT_CHI2 = 0.79
"""The share of the χ² of normal errors that is left once outliers are weighted down."""


@njit(nogil=True, cache=True, fastmath=True, inline="always")
def _dot(a: np.ndarray, row: int, b: np.ndarray, other: int, n: int) -> float:
    sums = spread(0.0, a)
    for i in range(0, n, LANES):
        sums += load(a, row * n + i) * load(b, other * n + i)
    return total(sums)


@njit(nogil=True, cache=True, fastmath=True, _nrt=False)
def _gram(columns: np.ndarray, count: int, gram: np.ndarray) -> None:
    """The upper triangle of the products of the first `count` rows, in blocks of 2 × 4."""
    n = columns.shape[1]
    for r in range(0, count, 2):
        for c in range(r, count, 4):
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = vectors.splat(0.0)
            for i in range(0, n, vectors.RUN):
                u, v = vectors.load(columns, r * n + i), vectors.load(columns, (r + 1) * n + i)
                p, q = vectors.load(columns, c * n + i), vectors.load(columns, (c + 1) * n + i)
                s0, t0, s1, t1 = s0 + u * p, t0 + v * p, s1 + u * q, t1 + v * q
                p = vectors.load(columns, (c + 2) * n + i)
                q = vectors.load(columns, (c + 3) * n + i)
                s2, t2, s3, t3 = s2 + u * p, t2 + v * p, s3 + u * q, t3 + v * q
            gram[r, c], gram[r + 1, c] = total(s0), total(t0)
            gram[r, c + 1], gram[r + 1, c + 1] = total(s1), total(t1)
            gram[r, c + 2], gram[r + 1, c + 2] = total(s2), total(t2)
            gram[r, c + 3], gram[r + 1, c + 3] = total(s3), total(t3)


@njit(nogil=True, cache=True, fastmath=True, error_model="numpy", _nrt=False)
def _fit_surface(
    probe: np.ndarray, phase: int, count: int, tables: DiskTables, work: Workspace
) -> int:
    """Unweighted fit of plane and surface, the disk held in place. Returns how many terms it took.

    A faint disk gets a lower degree: noise in its surface would pass for a sharp edge.
    """
    images, terms, sums, whitening = work.images, tables.terms, work.sums, tables.whitening
    n = terms.shape[1]
    for i in range(0, n, LANES):
        windowed = load(images, DATA * n + i) * load(probe, 3 * n + i)
        store(images, SCRATCH * n + i, windowed)
        store(images, ROOT * n + i, windowed * load(probe, i))
    unexplained = _dot(images, DATA, images, SCRATCH, n)
    for j in range(count):
        sums[0, j], sums[1, j] = _dot(terms, j, images, SCRATCH if j < PLANE else ROOT, n), 0.0
    for j in range(count - 1, -1, -1):
        white = np.float32(0)
        for k in range(j + 1):
            white += whitening[phase, j, k] * sums[0, k]
        sums[0, j], unexplained = white, unexplained - white * white
    noise = math.sqrt(max(unexplained, 1e-30) / (n - count))
    affordable = sums[0, PLANE] / noise / SIGNAL_PER_TERM
    surface_terms, step = 1, 2
    while surface_terms + step <= min(affordable, count - PLANE):
        surface_terms, step = surface_terms + step, step + 1
    count = PLANE + surface_terms
    for j in range(count):
        for k in range(j + 1):
            sums[1, k] += whitening[phase, j, k] * sums[0, j]
    minus = spread(-1.0, images)
    for i in range(0, n, LANES):
        plane = surface = spread(0.0, images)
        for j in range(PLANE):
            plane += spread(sums[1, j], images) * load(terms, j * n + i)
        for j in range(PLANE, count):
            surface += spread(sums[1, j], images) * load(terms, j * n + i)
        residual = load(images, DATA * n + i) + minus * (plane + surface * load(probe, i))
        store(images, SURFACE * n + i, surface)
        store(images, RESIDUAL * n + i, residual)
    return count


@inlined
def _fit_flat(probe: np.ndarray, images: np.ndarray) -> tuple[float, float, float, float, float]:
    """Fit probe × height + level. Also gives the significance, the pixels and those hidden."""
    n = images.shape[1]
    ones = ts = tts = ds = tds = dds = everything = whole = spread(0.0, images)
    offset = spread(-images[DATA, 0], images)  # A large pedestal would swamp single precision.
    for i in range(0, n, LANES):
        t, window = load(probe, i), load(probe, 3 * n + i)
        w, d = load(images, KEPT * n + i) * window, load(images, DATA * n + i) + offset
        store(images, KEPT * n + i, w)
        ones, ts, tts = ones + w, ts + w * t, tts + w * t * t
        ds, tds, dds = ds + w * d, tds + w * t * d, dds + w * d * d
        everything, whole = everything + window, whole + window * t
    count, t_sum, d_sum = np.float64(total(ones)), np.float64(total(ts)), np.float64(total(ds))
    if t_sum <= (1 - MAX_HIDDEN) * total(whole) or count - t_sum < 2:
        return 0.0, 0.0, 0.0, 0.0, 0.0
    contrast = total(tts) - t_sum * t_sum / count
    height = (total(tds) - t_sum * d_sum / count) / contrast
    explained = height * height * contrast
    scatter = max(total(dds) - d_sum * d_sum / count - explained, 1e-6 * explained) / count
    significance = height * math.sqrt(contrast / scatter) if scatter > 0 else 0.0
    level = (d_sum - height * t_sum) / count + images[DATA, 0]
    return height, level, significance, count, total(everything) - count


@inlined
def _weigh(probe: np.ndarray, height: float, floor: float, images: np.ndarray) -> None:
    """Root weights for noise that grows linearly with the signal, measured in the disk itself.

    The scatter inside and outside fixes the line, so the camera's gain and read noise need not
    be known.
    """
    n = images.shape[1]
    inner = outer = inner_count = outer_count = spread(0.0, images)
    one, minus = spread(1.0, images), spread(-1.0, images)
    for i in range(0, n, LANES):
        t, kept, miss = load(probe, i), load(images, KEPT * n + i), load(images, RESIDUAL * n + i)
        dark = (one + minus * t) * (one + minus * t)
        lit, dark = kept * t * t, kept * dark * dark * dark
        inner, inner_count = inner + lit * miss * miss, inner_count + lit
        outer, outer_count = outer + dark * miss * miss, outer_count + dark
    inside = max(total(inner) / total(inner_count) / height / height, 1e-10)
    outside = total(outer) / total(outer_count) / height / height
    base = np.float32(min(max(outside / inside, floor), 1.0))
    slope, scale = np.float32(1 - base), np.float32(1 / height)
    for i in range(n):
        signal = np.float32(0.7) * max(images[SURFACE, i] * scale, np.float32(0)) + np.float32(0.3)
        variance = base + slope * signal * abs(probe[0, i])
        images[ROOT, i] = images[KEPT, i] / np.sqrt(variance)


@inlined
def _fill_columns(
    probe: np.ndarray, count: int, height: float, tables: DiskTables, work: Workspace
) -> None:
    """The weighted design: `count` terms, the shifts in x and y, the residual, growth and blur."""
    images, columns, terms, smear = work.images, work.columns, tables.terms, tables.smear
    n, scale = terms.shape[1], spread(1 / height, images)
    share, minus_share = spread(tables.blurred, images), spread(-tables.blurred, images)
    for i in range(0, n, LANES):
        root, surface = load(images, ROOT * n + i), scale * load(images, SURFACE * n + i)
        lit, residual = root * load(probe, i), root * load(images, RESIDUAL * n + i)
        along_x, along_y = root * load(probe, n + i), root * load(probe, 2 * n + i)
        smeared = spread(0.0, images)
        for j in range(PLANE):
            store(columns, j * n + i, root * load(terms, j * n + i))
        for j in range(PLANE, count):
            lost = along_x * load(smear, 2 * j * n + i) + along_y * load(smear, (2 * j + 1) * n + i)
            store(columns, j * n + i, lit * load(terms, j * n + i) + minus_share * lost)
            smeared += spread(work.sums[1, j], images) * lost
        store(columns, count * n + i, surface * along_x)
        store(columns, (count + 1) * n + i, surface * along_y)
        store(columns, (count + 2) * n + i, scale * (residual + share * smeared))
        store(columns, (count + 4) * n + i, scale * smeared)
    in_x, in_y, growth, light = (
        columns[count],
        columns[count + 1],
        columns[count + 3],
        images[SURFACE],
    )
    for i in range(n):
        slope = np.sqrt(in_x[i] * in_x[i] + in_y[i] * in_y[i])
        growth[i] = slope if light[i] >= 0 else -slope


@inlined
def _eliminate(gram: np.ndarray, first: int, last: int, size: int) -> None:
    """Free some terms: the normal equations of the later ones then allow for them."""
    for j in range(first, last):
        inverse = 1 / (max(gram[j, j], 0.0) + 1e-5)
        for r in range(j + 1, size):
            factor = spread(-gram[j, r] * inverse, gram)
            for c in range(r // LANES * LANES, size, LANES):
                at = r * gram.shape[1] + c
                store(gram, at, load(gram, at) + factor * load(gram, j * gram.shape[1] + c))


@inlined
def _shift(gram: np.ndarray, count: int, column: int) -> tuple[float, float]:
    """The shift that best explains a column, given the terms that have been eliminated."""
    xx, xy, yy = gram[count, count], gram[count, count + 1], gram[count + 1, count + 1]
    along_x, along_y, det = gram[count, column], gram[count + 1, column], xx * yy - xy * xy
    return (yy * along_x - xy * along_y) / det, (xx * along_y - xy * along_x) / det


@inlined
def _measure(
    frame: Frames,
    hidden: np.ndarray,
    count: int,
    tables: DiskTables,
    work: Workspace,
    disk: np.ndarray,
) -> None:
    """One Gauss–Newton step on the position of the disk at (AT_X, AT_Y). XX stays 0 on failure."""
    images, gram, n = work.images, work.gram, tables.terms.shape[1]
    fine_x = math.floor(disk[AT_X] * PHASES + 0.5) + PHASES // 2
    fine_y = math.floor(disk[AT_Y] * PHASES + 0.5) + PHASES // 2
    phase = fine_x % PHASES * PHASES + fine_y % PHASES
    x, y = fine_x / PHASES - 0.5, fine_y / PHASES - 0.5
    row, col, probe = fine_x // PHASES, fine_y // PHASES, tables.probe[phase]
    if not (0 < row < hidden.shape[0] - 1 and 0 < col < hidden.shape[1] - 1):
        return
    gather(frame, hidden, row, col, tables, work)
    for j in range(len(work.neighbours)):
        dx, dy = work.neighbours[j, 0], work.neighbours[j, 1]
        if dx * dx + dy * dy < (tables.extent + tables.rim) ** 2:
            u, v = np.float32(dx + x - row), np.float32(dy + y - col)
            limit = np.float32(tables.rim**2)
            for i in range(n):
                p, q = np.float32(tables.pixels[0, i]) - u, np.float32(tables.pixels[1, i]) - v
                images[KEPT, i] *= np.float32(p * p + q * q > limit)
    saturated, saturation = np.float32(0), np.float32(tables.saturation)
    if tables.saturation < 1e38:
        for i in range(n):
            clipped = images[KEPT, i] * np.float32(images[DATA, i] >= saturation)
            images[KEPT, i], saturated = images[KEPT, i] - clipped, saturated + clipped
    height, level, significance, pixels, missing = _fit_flat(probe, images)
    if significance < MIN_SIGNIFICANCE or pixels < 2 * count:
        return
    for i in range(0, n, LANES):
        store(images, DATA * n + i, load(images, DATA * n + i) + spread(-level, images))
    if missing > 0.5:  # The tabulated fit needs every pixel: fill the gaps from simpler fits.
        for i in range(n):
            if images[KEPT, i] == 0:
                images[DATA, i] = np.float32(height) * probe[0, i]
        _fit_surface(probe, phase, count, tables, work)
        for i in range(n):
            images[DATA, i] -= (np.float32(1) - images[KEPT, i]) * images[RESIDUAL, i]
    count = _fit_surface(probe, phase, count, tables, work)
    _weigh(probe, height, 0.03 + 2 / significance, images)

    _fill_columns(probe, count, height, tables, work)
    flat = count == PLANE + 1  # Blur does nothing to flat light, so its column is left out.
    size = count + 5 - flat
    _gram(work.columns, size, gram)
    # The terms come by rising degree, so the fit with a plainer surface lies on the way.
    half = int(math.sqrt(2 * (count - PLANE)) - 1) // 2
    plainer = PLANE + (half + 1) * (half + 2) // 2
    _eliminate(gram, 0, plainer, size)
    plainer_x, plainer_y = _shift(gram, count, count + 2)
    _eliminate(gram, plainer, count, size)
    xx, xy, yy = gram[count, count], gram[count, count + 1], gram[count + 1, count + 1]
    det = xx * yy - xy * xy
    if xx > 0 and det > 1e-6 * xx * yy:
        dx, dy = _shift(gram, count, count + 2)
        misfit = gram[count + 2, count + 2]
        misfit -= dx * gram[count, count + 2] + dy * gram[count + 1, count + 2]
        disk[PLAINER_X], disk[PLAINER_Y] = plainer_x - dx, plainer_y - dy
        disk[GROWN_X], disk[GROWN_Y] = _shift(gram, count, count + 3)
        dx, dy = dx - tables.growth * disk[GROWN_X], dy - tables.growth * disk[GROWN_Y]
        disk[BLURRED_X], disk[BLURRED_Y] = (0.0, 0.0) if flat else _shift(gram, count, count + 4)
        disk[MISFIT] = math.log(max(misfit, 1e-9) * height**2 / _dot(images, ROOT, images, ROOT, n))
        noise = max(misfit, 1e-9) / (pixels - count - 2)
        uneven = 0.0
        for j in range(PLANE + 1, count):
            uneven += (work.sums[0, j] / work.sums[0, PLANE]) ** 2
        # Added to the covariance, which is then inverted again.
        floor = POSITION_FLOOR**2 + UNEVEN_FLOOR**2 * uneven
        xx, xy, yy = noise * yy / det + floor, -noise * xy / det, noise * xx / det + floor
        det = xx * yy - xy * xy
        disk[X], disk[Y], disk[HEIGHT], disk[SATURATED] = x + dx, y + dy, height, saturated
        by_chance = (count - PLANE - 1) * noise * (height / work.sums[0, PLANE]) ** 2
        disk[UNEVEN] = uneven - by_chance
        disk[XX], disk[XY], disk[YY] = yy / det, -xy / det, xx / det


@njit(nogil=True, cache=True, error_model="numpy", _nrt=False)
def _fit_lattice(
    sites: np.ndarray, disks: np.ndarray, lattice: np.ndarray, normal: np.ndarray, fit: np.ndarray
) -> float:
    """Move `lattice` to the disks by least squares, with outliers weighted down.

    Returns how far it moved, as χ² per unit of scatter, or −1 if the disks fix no lattice.
    """
    scatter, gained = np.inf, 0.0
    for _ in range(3):
        normal[:] = 0.0
        count = 0
        for i in range(len(sites)):
            if disks[i, XX] > 0:
                h, k = sites[i, 0], sites[i, 1]
                dx = disks[i, X] - sites[i, 2] - lattice[0] - h * lattice[2] - k * lattice[4]
                dy = disks[i, Y] - sites[i, 3] - lattice[1] - h * lattice[3] - k * lattice[5]
                xx, xy, yy = disks[i, XX], disks[i, XY], disks[i, YY]
                pull_x, pull_y = xx * dx + xy * dy, xy * dx + yy * dy
                miss, index = dx * pull_x + dy * pull_y, (1.0, h, k)
                weight = disks[i, WEIGHT] = 1 / (1 + (miss / (10 * scatter)) ** 2)
                for p in range(3):
                    for q in range(p, 3):
                        both = weight * index[p] * index[q]
                        normal[2 * p, 2 * q] += both * xx
                        normal[2 * p, 2 * q + 1] += both * xy
                        normal[2 * p + 1, 2 * q] += both * xy
                        normal[2 * p + 1, 2 * q + 1] += both * yy
                    normal[2 * p, 6] += weight * index[p] * pull_x
                    normal[2 * p + 1, 6] += weight * index[p] * pull_y
                normal[6, 6] += weight * miss
                count += 1
        if count < 4:
            return -1.0
        for p in range(6):
            for c in range(p + 1, 7):
                normal[c, p] = normal[p, c]
        gained += normal[6, 6]
        # Sweeping leaves the covariance, the step in the last column and χ² in the corner.
        for p in range(6):
            pivot = normal[p, p]
            if not pivot > 1e-6:
                return -1.0
            normal[p, p] = 1.0
            for c in range(7):
                normal[p, c] /= pivot
            for r in range(7):
                if r != p:
                    factor, normal[r, p] = normal[r, p], 0.0
                    for c in range(7):
                        normal[r, c] -= factor * normal[p, c]
        for p in range(6):
            lattice[p] += normal[p, 6]
        scatter, gained = max(normal[6, 6] / (2 * count - 6), 0.5), gained - normal[6, 6]
    ax, ay, bx, by = lattice[2], lattice[3], lattice[4], lattice[5]
    variance = by * by * normal[2, 2] - 2 * by * ay * normal[2, 4] + ay * ay * normal[4, 4]
    variance += bx * bx * normal[3, 3] - 2 * bx * ax * normal[3, 5] + ax * ax * normal[5, 5]
    fit[VARIANCE] = 0.5 * variance / (ax * by - ay * bx) ** 2
    fit[CHI2], fit[FREEDOM] = max(normal[6, 6], 0.0) / KEPT_CHI2, 2 * count - 6
    return max(gained, 0.0) / scatter


@njit(nogil=True, cache=True, error_model="numpy", _nrt=False)
def _store_rivals(
    sites: np.ndarray, disks: np.ndarray, covariance: np.ndarray, fit: np.ndarray
) -> None:
    """The change of the basis if each disk lay where each other model puts it."""
    fit[RIVAL:] = 0.0
    for i in range(len(sites)):
        for rival in range(RIVALS if disks[i, XX] > 0 else 0):
            dx, dy = disks[i, PLAINER_X + 2 * rival], disks[i, PLAINER_Y + 2 * rival]
            pull = disks[i, XX] * dx + disks[i, XY] * dy, disks[i, XY] * dx + disks[i, YY] * dy
            index = 1.0, sites[i, 0], sites[i, 1]
            for p in range(4):
                for q in range(6):
                    change = covariance[2 + p, q] * index[q // 2] * pull[q % 2]
                    fit[RIVAL + 4 * rival + p] += disks[i, WEIGHT] * change


@njit(nogil=True, cache=True, error_model="numpy", _nrt=False)
def refine_frames(
    frames: Frames,
    hidden: np.ndarray,
    tables: DiskTables,
    work: Workspace,
    sites: np.ndarray,
    spans: np.ndarray,
    fits: np.ndarray,
    disks: np.ndarray,
) -> None:
    """Refine each row of `fits` against its frame. FREEDOM becomes 0 where that fails.

    Parameters
    ----------
    hidden
        uint8: 2 on pixels to leave out, 1 within `tables.extent` of one or of the frame's edge.
    sites
        Rows of (h, k, x, y): the indices, and how far that disk lies from its lattice site. Frame
        i uses rows `spans[i, 0]` to `spans[i, 1]`.
    disks
        (1 or frames, most sites, DISK_COLUMNS): receives the measurements.
    """
    lattice, neighbours, size = work.lattice, work.neighbours, hidden.size
    terms, queue, width = len(tables.terms), work.queue, hidden.shape[1]
    for f in range(len(fits)):
        frame = frames[0][f * size : (f + 1) * size], frames[1][f * size : (f + 1) * size]
        own, table, fit = sites[spans[f, 0] : spans[f, 1]], disks[f % len(disks)], fits[f]
        for i in range(8):
            h, k = (i + i // 4) // 3 - 1, (i + i // 4) % 3 - 1
            neighbours[i, 0], neighbours[i, 1] = h * fit[2] + k * fit[4], h * fit[3] + k * fit[5]
        reach, moved = 1.2 * fit[REACH] + math.hypot(fit[4], fit[5]), -1.0
        for i in range(6):
            lattice[i] = fit[i]
        # A few disks go first, and with a plain surface: a rich one would absorb a poor start.
        stride, count = max(int(fit[FREEDOM]) // PILOT_FREEDOM, 1), min(terms, PILOT_TERMS)
        for pilot in (True, False):
            if pilot or terms > PILOT_TERMS:
                for i in range(len(table)):
                    table[i, AT_X], table[i, XX] = np.inf, 0.0
            for turn in range(ROUNDS):
                due = 0
                for i in range(0, len(own), stride):
                    x = own[i, 0] * lattice[2] + own[i, 1] * lattice[4]
                    y = own[i, 0] * lattice[3] + own[i, 1] * lattice[5]
                    inside = x * x + y * y < reach * reach
                    x, y = x + lattice[0] + own[i, 2], y + lattice[1] + own[i, 3]
                    move = (x - table[i, AT_X]) ** 2 + (y - table[i, AT_Y]) ** 2
                    # The step's own error grows with the move, but matters only beside the noise.
                    precision = table[i, XX] + table[i, YY] if table[i, XX] > 0 else 0.0
                    if inside and move > SETTLED**2 + NOISY_MOVE / (precision + FAINT_PRECISION):
                        table[i, AT_X], table[i, AT_Y], table[i, XX] = x, y, 0.0
                        queue[due], due = i, due + 1
                for j in range(due):
                    if j + 1 < due:
                        x, y = table[queue[j + 1], AT_X], table[queue[j + 1], AT_Y]
                        prefetch_disk(frame, int(x + 0.5) * width + int(y + 0.5), work.runs)
                    _measure(frame, hidden, count, tables, work, table[queue[j]])
                if turn > 0 and not due:
                    break
                moved = _fit_lattice(own, table, lattice, work.normal, fit)
                unconvincing = turn == 0 and (moved < CLEAR_MOVE or fit[FREEDOM] < 4)
                if moved < 0 or (pilot and unconvincing and stride > 1):
                    for i in range(6):
                        lattice[i] = fit[i]
                    break
            stride, count = 1, terms
        for i in range(6):
            fit[i] = lattice[i]
        if moved >= 0:
            _store_rivals(own, table, work.normal, fit)
        else:
            fit[FREEDOM] = 0.0
