"""Finding, indexing and fitting a lattice in one pattern's peaks.

A lattice is the tuple (ox, oy, ax, ay, bx, by): site (h, k) lies at o + h a + k b. `points` are
rows of (x, y, weight, root of the weight), with weights up to 1. Lengths are in any one unit.
"""

import math

import numpy as np
from numba import njit

Lattice = tuple[float, float, float, float, float, float]

# Columns of a row of fits, after the six of the lattice.
VARIANCE, CHI2, FREEDOM, EVIDENCE, REACH = 6, 7, 8, 9, 10
RIVAL, RIVALS = 11, 2
"""Four columns each: how the basis changes under other models of the disks. Zero for peaks."""
FIT_COLUMNS = RIVAL + 4 * RIVALS

MIN_PEAKS = 4
MIN_SHARE = 0.55
"""Of the diffracted intensity. A twin has up to about 0.45 in common with its parent."""
CLEAR_SHARE = 0.8
"""No other lattice could do much better than one that explains this much."""
MIN_EVIDENCE_KNOWN, MIN_EVIDENCE_NEW = 5.0, 8.0
MAX_VECTORS = 14


@njit(nogil=True, cache=True, error_model="numpy", _nrt=False)
def _index(lattice: Lattice, x: float, y: float) -> tuple[float, float, float, float]:
    """The nearest site's indices, and the way from it to the point."""
    ox, oy, ax, ay, bx, by = lattice
    x, y, inverse = x - ox, y - oy, 1.0 / (ax * by - ay * bx)
    h, k = np.rint((x * by - y * bx) * inverse), np.rint((y * ax - x * ay) * inverse)
    return h, k, x - h * ax - k * bx, y - h * ay - k * by


@njit(nogil=True, cache=True, error_model="numpy", _nrt=False)
def _reduced(lattice: Lattice) -> Lattice:
    """The same lattice on its two shortest vectors, right-handed (Lagrange's reduction)."""
    ox, oy, ax, ay, bx, by = lattice
    for _ in range(16):
        if ax * ax + ay * ay > bx * bx + by * by:
            ax, ay, bx, by = bx, by, ax, ay
        steps = np.rint((ax * bx + ay * by) / (ax * ax + ay * ay))
        if not abs(steps) > 0:
            break
        bx, by = bx - steps * ax, by - steps * ay
    sign = math.copysign(1.0, ax * by - ay * bx)
    return ox, oy, ax, ay, sign * bx, sign * by


@njit(nogil=True, cache=True, error_model="numpy", _nrt=False)
def _length(x: float, y: float) -> float:
    return math.sqrt(x * x + y * y)


@njit(nogil=True, cache=True, error_model="numpy", _nrt=False)
def _fit_step(
    points: np.ndarray, lattice: Lattice, reach: float, tolerance: float, spread: float
) -> tuple[Lattice, float, float, float, float]:
    """One least-squares step on the points within `reach` of o and `tolerance` of a site.

    `spread` is the weighted squared residual at which a point counts half. Returns the lattice,
    the variance of a normal strain per unit of χ², χ², the count, and the furthest distance.
    """
    ox, oy, ax, ay, bx, by = lattice
    s = shh = skk = 1e-6  # Keeps what the points leave open where it is.
    sh = sk = shk = x0 = xh = xk = y0 = yh = yk = chi2 = count = furthest = 0.0
    for i in range(len(points)):
        h, k, dx, dy = _index(lattice, points[i, 0], points[i, 1])
        miss, far = dx * dx + dy * dy, (points[i, 0] - ox) ** 2 + (points[i, 1] - oy) ** 2
        if miss < tolerance**2 and far < reach**2:
            w = points[i, 2] * spread / (spread + points[i, 2] * miss)
            s, sh, sk = s + w, sh + w * h, sk + w * k
            shh, shk, skk = shh + w * h * h, shk + w * h * k, skk + w * k * k
            x0, xh, xk = x0 + w * dx, xh + w * h * dx, xk + w * k * dx
            y0, yh, yk = y0 + w * dy, yh + w * h * dy, yk + w * k * dy
            chi2, count, furthest = chi2 + w * miss, count + 1, max(furthest, far)
    h, k = sh / s, sk / s
    shh, shk, skk = shh - h * sh, shk - h * sk, skk - k * sk
    xh, xk, yh, yk = xh - h * x0, xk - k * x0, yh - h * y0, yk - k * y0
    det = shh * skk - shk * shk
    dax, dbx = (skk * xh - shk * xk) / det, (shh * xk - shk * xh) / det
    day, dby = (skk * yh - shk * yk) / det, (shh * yk - shk * yh) / det
    ox, oy = ox + x0 / s - h * dax - k * dbx, oy + y0 / s - h * day - k * dby
    moment = shh * (ax * ax + ay * ay) + 2 * shk * (ax * bx + ay * by) + skk * (bx * bx + by * by)
    variance = 0.5 * moment / (det * (ax * by - ay * bx) ** 2)
    moved = (ox, oy, ax + dax, ay + day, bx + dbx, by + dby)
    return moved, variance, chi2, count, math.sqrt(furthest)


@njit(nogil=True, cache=True, error_model="numpy", _nrt=False)
def _grow(points: np.ndarray, lattice: Lattice) -> Lattice:
    """Fit outwards from o, so that the inner peaks correct the indexing of the outer ones."""
    short, long = _length(lattice[2], lattice[3]), _length(lattice[4], lattice[5])
    # Inside the strongest reflection there may be nothing but false peaks.
    long = max(long, 0.7 * _length(points[0, 0] - lattice[0], points[0, 1] - lattice[1]))
    for reach, tolerance in ((1.6, 0.3), (3.0, 0.25), (5.5, 0.2), (1e9, 0.2)):
        spread = (0.25 * tolerance * short) ** 2
        lattice = _fit_step(points, lattice, reach * long, tolerance * short, spread)[0]
    return lattice


@njit(nogil=True, cache=True, error_model="numpy", _nrt=False)
def _judge(
    points: np.ndarray, lattice: Lattice, spacing: float, tally: np.ndarray
) -> tuple[float, float]:
    """The log-likelihood of the lattice against chance, and the share of intensity it explains.

    The peaks' precision is unknown, so a ladder of tolerances below `spacing` is tried. A finer
    lattice catches more by chance and scores less; a missing peak costs nothing. The first point
    is the strongest reflection: its row alone fixes no lattice, so the rest must agree as well.
    """
    ox, oy, ax, ay, bx, by = lattice
    row_h, row_k, _, _ = _index(lattice, points[0, 0], points[0, 1])
    if row_h == 0 and row_k == 0:  # Behind a beamstop, o can be that reflection.
        row_h, row_k, _, _ = _index(lattice, points[1, 0], points[1, 1])
    widest, area = 0.2 * spacing, abs(ax * by - ay * bx)
    tally[:] = 0.0
    roots = total = off_row = 0.0
    for i in range(len(points)):
        h, k, dx, dy = _index(lattice, points[i, 0], points[i, 1])
        if _length(points[i, 0] - ox, points[i, 1] - oy) < widest:
            continue
        aside = 1.0 if h * row_k != k * row_h else 0.0
        weight, miss = points[i, 2], _length(dx, dy)
        roots, total, off_row = roots + points[i, 3], total + weight, off_row + aside * weight
        for rung in range(len(tally)):
            if not miss < widest:
                break
            tally[rung, 0] += points[i, 3]
            tally[rung, 1] += weight
            tally[rung, 2] += aside * weight
            tally[rung, 3] += aside
            miss *= 2
    evidence = share = 0.0
    for rung in range(len(tally)):
        chance, found = math.pi * (widest / (1 << rung)) ** 2 / area, tally[rung, 0] / roots
        wider = max(rung - 1, 0) if chance < 0.05 else rung
        if chance < min(found, 0.25) and tally[rung, 3] > 1 and tally[wider, 2] > 0.4 * off_row:
            gain = found * math.log(found / chance)
            gain += (1 - found) * math.log(max(1 - found, 1e-9) / (1 - chance))
            gain *= roots * roots / total - 2  # Any two peaks make a lattice.
            if gain > evidence:
                evidence, share = gain, tally[wider, 1] / total
    return evidence, share


@njit(nogil=True, cache=True, error_model="numpy", _nrt=False)
def _load(
    peaks: np.ndarray, x: float, y: float, radius: float, points: np.ndarray
) -> tuple[float, float, float]:
    """Fill `points`, strongest reflection first and direct beam last.

    Returns the strong peak nearest to the origin (x, y), and the distance between strong peaks.
    """
    count, direct, nearest = len(peaks), -1, 2 * radius
    for i in range(count):
        if _length(peaks[i, 0] - x, peaks[i, 1] - y) < nearest:
            direct, nearest = i, _length(peaks[i, 0] - x, peaks[i, 1] - y)
    for i in range(count):
        weight = peaks[i, 2] if peaks[i, 2] > 0 else 0.0
        weight, slot = -1.0 if i == direct else weight, i
        while slot > 0 and points[slot - 1, 2] < weight:
            for column in range(3):
                points[slot, column] = points[slot - 1, column]
            slot -= 1
        points[slot, 0], points[slot, 1], points[slot, 2] = peaks[i, 0], peaks[i, 1], weight
    cap = max(points[2, 2], 1e-30)  # So that no one or two peaks outvote the others.
    anchor, nearest, spacing = 0, np.inf, np.inf
    for i in range(count):
        points[i, 2] = 1.0 if points[i, 2] < 0 else min(points[i, 2] / cap, 1.0)
        points[i, 3] = math.sqrt(points[i, 2])
        if points[i, 2] > 0.1 and _length(points[i, 0] - x, points[i, 1] - y) < nearest:
            anchor, nearest = i, _length(points[i, 0] - x, points[i, 1] - y)
    x, y = points[anchor, 0], points[anchor, 1]
    for i in range(count):
        distance = _length(points[i, 0] - x, points[i, 1] - y)
        if points[i, 2] > 0.1 and distance > 1.5 * radius:
            spacing = min(spacing, distance)
    return x, y, spacing


@njit(nogil=True, cache=True, error_model="numpy", _nrt=False)
def _add_vector(vectors: np.ndarray, count: int, x: float, y: float, least: float) -> int:
    if count == len(vectors) or not _length(x, y) > least:
        return count
    for i in range(count):
        u, v = vectors[i, 0], vectors[i, 1]
        if min(_length(x - u, y - v), _length(x + u, y + v)) < 0.5 * least:
            return count
    vectors[count, 0], vectors[count, 1] = x, y
    return count + 1


@njit(nogil=True, cache=True, error_model="numpy", _nrt=False)
def _shortest(
    points: np.ndarray, x: float, y: float, row_x: float, row_y: float, least: float
) -> tuple[float, float]:
    """From (x, y) to the nearest strong point off a row, which may be (0, 0). Zero if none."""
    best_x = best_y = 0.0
    nearest, row = np.inf, _length(row_x, row_y)
    for i in range(len(points)):
        dx, dy = points[i, 0] - x, points[i, 1] - y
        aside = abs(dx * row_y - dy * row_x) >= 0.5 * row * row
        if points[i, 2] > 0.5 and aside and least < _length(dx, dy) < nearest:
            best_x, best_y, nearest = dx, dy, _length(dx, dy)
    return best_x, best_y


@njit(nogil=True, cache=True, error_model="numpy", _nrt=False)
def _search(
    points: np.ndarray, start: tuple[float, float, float], radius: float, work: np.ndarray
) -> tuple[Lattice, float, float]:
    """The best lattice through (x, y) that two vectors between strong peaks span."""
    x, y, spacing = start
    tally, vectors, count = work[:5], work[5:], np.int64(0)
    for i in range(min(len(points), 10)):
        count = _add_vector(vectors, count, points[i, 0] - x, points[i, 1] - y, 1.2 * radius)
    # Among many peaks of one height, the strongest few need not span the lattice.
    dx = dy = 0.0
    for _ in range(2):
        dx, dy = _shortest(points, x, y, dx, dy, 1.2 * radius)
        count = _add_vector(vectors, count, dx, dy, 1.2 * radius)
    for i in range(1, min(len(points), 5)):
        for j in range(i):
            dx, dy = points[i, 0] - points[j, 0], points[i, 1] - points[j, 1]
            if _length(dx, dy) < 1.5 * spacing:
                count = _add_vector(vectors, count, dx, dy, 1.2 * radius)
    best, best_evidence, best_share = (x, y, 1.0, 0.0, 0.0, 1.0), 0.0, 0.0
    for i in range(1, count):
        for j in range(i):
            trial = _reduced((x, y, vectors[j, 0], vectors[j, 1], vectors[i, 0], vectors[i, 1]))
            short, long = _length(trial[2], trial[3]), _length(trial[4], trial[5])
            if not short > max(1.2 * radius, 0.1 * long):
                continue
            _, distance, cells = _align(best, trial, 0.03, 0.03)
            if best_share > CLEAR_SHARE and distance < 1 and cells == 1:
                continue
            trial = _grow(points, trial)
            evidence, share = _judge(points, trial, spacing, tally)
            if evidence > best_evidence:
                best, best_evidence, best_share = _reduced(trial), evidence, share
    return best, best_evidence, best_share


@njit(nogil=True, cache=True, error_model="numpy", _nrt=False)
def _distance(grain: Lattice, lattice: Lattice, max_strain: float, max_turn: float) -> float:
    """The largest strain or the rotation between two bases, as a fraction of what is allowed."""
    _, _, ax, ay, bx, by = lattice
    _, _, px, py, qx, qy = grain
    det = ax * by - ay * bx
    xx, xy = (px * by - qx * ay) / det, (qx * ax - px * bx) / det
    yx, yy = (py * by - qy * ay) / det, (qy * ax - py * bx) / det
    strain = abs(_length(xx + yy, yx - xy) / 2 - 1) + _length(xx - yy, xy + yx) / 2
    distance = max(strain / max_strain, abs(math.atan2(yx - xy, xx + yy)) / max_turn)
    return distance if distance >= 0 else np.inf


@njit(nogil=True, cache=True, error_model="numpy", _nrt=False)
def _align(
    grain: Lattice, lattice: Lattice, max_strain: float, max_turn: float
) -> tuple[Lattice, float, float]:
    """The vectors of `lattice` nearest to the grain's, their distance, and the cells they span."""
    ox, oy, _, _, _, _ = lattice
    _, _, px, py, qx, qy = grain
    h, k, dx, dy = _index(lattice, ox + px, oy + py)
    ax, ay = px - dx, py - dy
    # The long vector is sought where the short one's rotation takes it.
    norm = _length(px, py) * _length(ax, ay)
    cos, sin = (px * ax + py * ay) / norm, (px * ay - py * ax) / norm
    bx, by = cos * qx - sin * qy, sin * qx + cos * qy
    m, n, dx, dy = _index(lattice, ox + bx, oy + by)
    aligned = (ox, oy, ax, ay, bx - dx, by - dy)
    return aligned, _distance(grain, aligned, max_strain, max_turn), abs(h * n - k * m)


@njit(nogil=True, cache=True, error_model="numpy", _nrt=False)
def _deformed_like(grain: Lattice, own: Lattice) -> Lattice:
    """The grain's basis as it is in a pattern whose own lattice may be finer or coarser."""
    _, _, ax, ay, bx, by = grain
    ox, oy, ux, uy, vx, vy = own
    if ux * vy - uy * vx < 1.5 * (ax * by - ay * bx):
        return _align(grain, own, 1.0, 1.0)[0]
    _, _, px, py, qx, qy = _align(own, grain, 1.0, 1.0)[0]
    det = px * qy - py * qx
    h, k = (ax * qy - ay * qx) / det, (ay * px - ax * py) / det
    m, n = (bx * qy - by * qx) / det, (by * px - bx * py) / det
    return ox, oy, h * ux + k * vx, h * uy + k * vy, m * ux + n * vx, m * uy + n * vy


@njit(nogil=True, cache=True, error_model="numpy", _nrt=False)
def _lattice_at(x: float, y: float, basis: np.ndarray) -> Lattice:
    return x, y, basis[0, 0], basis[0, 1], basis[1, 0], basis[1, 1]


@njit(nogil=True, cache=True, error_model="numpy", _nrt=False)
def _store(points: np.ndarray, lattice: Lattice, x: float, y: float, fit: np.ndarray) -> None:
    """Fit with outliers weighted down, and store the lattice with o on the site nearest (x, y)."""
    _, _, dx, dy = _index(lattice, x, y)
    lattice = (x - dx, y - dy, lattice[2], lattice[3], lattice[4], lattice[5])
    short = _length(lattice[2], lattice[3])
    spread = (0.05 * short) ** 2
    for _ in range(5):
        lattice, variance, chi2, count, reach = _fit_step(points, lattice, 1e30, short / 5, spread)
        spread = 6 * chi2 / max(count - 3, 1.0) + (1e-5 * short) ** 2
    for i in range(6):
        fit[i] = lattice[i]
    fit[VARIANCE], fit[CHI2], fit[FREEDOM], fit[REACH] = variance, chi2, 2 * count - 6, reach
    fit[RIVAL:] = 0.0


@njit(nogil=True, cache=True, error_model="numpy", _nrt=False)
def _match(
    points: np.ndarray,
    start: tuple[float, float, float],
    grains: np.ndarray,
    first: int,
    limits: tuple[float, float, float],
    work: np.ndarray,
) -> tuple[int, Lattice, float]:
    """The grain that explains the points best (−1 if none does), its lattice and the evidence.

    With no grains, the pattern's own lattice is returned as grain 0.
    """
    x, y, spacing = start
    radius, max_strain, max_turn = limits
    label, best, best_evidence, best_share = -1, (x, y, 1.0, 0.0, 0.0, 1.0), 0.0, 0.0
    own, own_evidence = best, 0.0
    for searched in range(2):
        if searched:
            own, own_evidence, share = _search(points, start, radius, work)
            if own_evidence < MIN_EVIDENCE_NEW or share < MIN_SHARE:
                break
            if len(grains) == 0:
                return 0, own, own_evidence
        for turn in range(len(grains)):
            candidate = (first + turn) % len(grains)
            trial = grain = _lattice_at(x, y, grains[candidate])
            if searched:
                trial = _deformed_like(grain, own)
                if _distance(grain, trial, max_strain, max_turn) > 1:
                    if candidate == label and own_evidence > 1.5 * best_evidence:
                        label, best_evidence = -1, 0.0  # It only shares some peaks with this grain.
                    continue
            trial = _grow(points, trial)
            distance = _distance(grain, trial, max_strain, max_turn)
            if distance <= 1:
                evidence, share = _judge(points, trial, spacing, work[:5])
                evidence *= 1 - 0.05 * distance  # Of two grains that fit alike, take the nearer.
                if share >= MIN_SHARE and evidence > max(best_evidence, MIN_EVIDENCE_KNOWN):
                    label, best, best_evidence, best_share = candidate, trial, evidence, share
                    if share > 0.95 and distance < 0.25:
                        break
        if best_share >= CLEAR_SHARE:
            break
    return label, best, best_evidence


@njit(nogil=True, cache=True, error_model="numpy")
def fit_patterns(
    peaks: np.ndarray,
    spans: np.ndarray,
    origins: np.ndarray,
    grains: np.ndarray,
    limits: tuple[float, float, float],
    labels: np.ndarray,
    fits: np.ndarray,
) -> None:
    """Fit each pattern with the best of `grains` (n, 2, 2) or, if there are none, on its own.

    Pattern i is rows `spans[i, 0]` to `spans[i, 1]` of `peaks` (x, y, intensity). `limits` are
    the disk radius, and the largest strain and rotation within a grain. `labels` and `fits` are
    written only where a lattice fits.
    """
    most = 0
    for i in range(len(spans)):
        most = max(most, spans[i, 1] - spans[i, 0])
    buffer, work, previous = np.empty((most, 4)), np.empty((5 + MAX_VECTORS, 4)), np.int64(0)
    for i in range(len(spans)):
        points, x, y = buffer[: spans[i, 1] - spans[i, 0]], origins[i, 0], origins[i, 1]
        if len(points) < MIN_PEAKS:
            continue
        # Any true peak can anchor the lattice, but one that is not the direct beam may be false.
        start = _load(peaks[spans[i, 0] : spans[i, 1]], x, y, limits[0], points)
        best = 0.0
        for _ in range(2 if _length(start[0] - x, start[1] - y) > 0.5 * limits[0] else 1):
            label, lattice, evidence = _match(points, start, grains, previous, limits, work)
            if label >= 0 and evidence > best:
                _store(points, lattice, x, y, fits[i])
                labels[i], fits[i, EVIDENCE], previous, best = label, evidence, label, evidence
            start = (x, y, start[2])


@njit(nogil=True, cache=True, error_model="numpy")
def align_bases(
    grain: np.ndarray, bases: np.ndarray, max_strain: float, max_turn: float
) -> np.ndarray:
    """For each basis (n, 2, 2): its vectors nearest the grain's (4 values), distance and cells."""
    table, target = np.empty((len(bases), 6)), _lattice_at(0.0, 0.0, grain)
    for i in range(len(bases)):
        lattice = _lattice_at(0.0, 0.0, bases[i])
        aligned, table[i, 4], table[i, 5] = _align(target, lattice, max_strain, max_turn)
        for column in range(4):
            table[i, column] = aligned[2 + column]
    return table
