"""The best orientation of each pattern, its rival, and any second grain."""

import math

import numpy as np
from numba import njit

from stream4d.kernels.orientation.candidates import (
    LEAST_SINE,
    MATCH_SIGMAS,
    about_row,
    candidates,
    nearest_reflection,
    turned,
    variance,
)
from stream4d.kernels.orientation.refine import (
    TEMPERATURE,
    Spots,
    describe_fit,
    list_spots,
    make_spots,
    sum_over_tilts,
)
from stream4d.kernels.orientation.rotations import apart, misorientation, rotate, towards
from stream4d.kernels.orientation.tables import Likelihood, Reflections, View

RIGHT_WITHIN = math.radians(5)
MOST_DISKS = 64
LEAST_DISKS = 2

FIT_DTYPE = np.dtype(
    [
        ("solution", "<f8", (2, 3, 3)),  # the best orientation, and its rival
        ("turn", "<f8", (2, 3, 3)),  # as stated: the same, or between them
        ("phase", "<i8", (2,)),  # −1 for none
        ("near", "<f8", (2,)),  # the share of the evidence within RIGHT_WITHIN, a half turn aside
        ("evidence", "<f8"),
        ("disks", "<f8"),  # that were to be explained
        ("matched", "<f8"),
        ("off_row", "<f8"),  # matched disks outside the fullest row through the origin
        ("amplitude", "<f8"),  # the share of the disks' amplitude that is matched
        ("absent", "<f8"),  # log chance that the missing disks are missing
        ("offset", "<f8"),  # of the pattern's brightness from the scan's
        ("place_error", "<f8"),  # mean square, in standard deviations
        ("level_error", "<f8"),  # mean square
    ]
)

_MOST_REFINED = 20
_COARSE, _FINE = math.radians(1.5), math.radians(0.6)
# Starts closer than this end in the same solution.
_SAME = math.radians(2.0)
# Log evidence below the best at which a candidate is dropped after its coarse search.
_HOPELESS = 12.0
# The error of tilt that remains however sharp the likelihood is, as intensities are dynamical.
_TILT_FLOOR = math.radians(0.6)
# One zone's disks are the same if the crystal is turned half round the zone's axis. Of two such
# solutions, the point between them is stated that is likeliest to be right, and to be close.
_CLOSE_WITHIN, _BRIDGE_STEPS, _WORTH_BRIDGING = math.radians(2), 8, 0.05
# Disks that are left over may hold a second grain if there are this many.
_SECOND_DISKS = 4
# A row of so many disks is worth a guess from the disks that are missing beside it.
_ROW_DISKS = 2


@njit(nogil=True, cache=True)
def _is_among(
    table: Reflections, phase: int, turn: np.ndarray, phases: np.ndarray, turns: np.ndarray
) -> bool:
    for n in range(len(phases)):
        if phases[n] == phase and misorientation(table, phase, turn, turns[n]) < _SAME:
            return True
    return False


@njit(nogil=True, cache=True)
def _solutions(
    table: Reflections,
    model: Likelihood,
    view: View,
    origin: np.ndarray,
    disks: np.ndarray,
    free: int,
    threshold: float,
    spots: Spots,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Distinct refined orientations, their phases, log evidence and spread in radians."""
    starts, start_phases, scores = candidates(table, model, disks[:free])
    if free >= _ROW_DISKS and _outside_row(disks[:free], 0, np.ones(free, np.bool_)) <= 1:
        # One disk beside a row may be a stray, so the row alone has to be weighed too.
        about, about_phases = about_row(table, model, disks[0, 0], disks[0, 1])
        values = np.full(len(about) + 1, -np.inf)
        for n in range(len(about)):
            found, missing, _ = list_spots(
                table, model, view, origin, about_phases[n], about[n], disks, free, spots
            )
            values[n], x, y, _ = sum_over_tilts(
                model, spots, found, missing, threshold, _COARSE, 0.1
            )
            rotate(about[n], x, y, 0.0)
        # They are refined after the best of the pairs' candidates, in order of their evidence.
        behind = values.max() - values[:-1]
        ranks = (max(0.9 * scores.max(), 2.0) - 1e-3 * behind) * (behind < _HOPELESS / 2)
        scores, starts = np.concatenate((scores, ranks)), np.concatenate((starts, about))
        start_phases = np.concatenate((start_phases, about_phases))
    tried, tried_phases = np.empty((_MOST_REFINED, 3, 3)), np.empty(_MOST_REFINED, np.int64)
    turns, phases = np.empty_like(tried), np.empty_like(tried_phases)
    evidence, spreads = np.empty(_MOST_REFINED), np.empty(_MOST_REFINED)
    attempts, count, best, least = 0, 0, -np.inf, max(0.6 * scores.max(), 1.5)
    while attempts < _MOST_REFINED and scores.max() > least:
        n = scores.argmax()
        turn, phase, scores[n] = starts[n], start_phases[n], 0.0
        if _is_among(table, phase, turn, tried_phases[:attempts], tried):
            continue
        tried[attempts], tried_phases[attempts] = turn, phase
        attempts += 1
        value = spread = 0.0
        for step, depth in ((_COARSE, 3.0), (_FINE, 4.0)):
            if step == _COARSE:
                spin = list_spots(table, model, view, origin, phase, turn, disks, free, spots)[2]
                rotate(turn, 0.0, 0.0, spin)
            found, missing, spin = list_spots(
                table, model, view, origin, phase, turn, disks, free, spots
            )
            value, x, y, spread = sum_over_tilts(
                model, spots, found, missing, threshold, step, depth
            )
            rotate(turn, x, y, spin)
            if value < best - _HOPELESS or _is_among(table, phase, turn, phases[:count], turns):
                value = -np.inf
                break
        if value > -np.inf:
            turns[count], phases[count], evidence[count], spreads[count] = (
                turn,
                phase,
                value,
                spread,
            )
            count, best = count + 1, max(best, value)
    return turns[:count], phases[:count], evidence[:count], spreads[:count]


@njit(nogil=True, cache=True)
def _share_near(
    table: Reflections,
    phase: int,
    turn: np.ndarray,
    turns: np.ndarray,
    phases: np.ndarray,
    shares: np.ndarray,
    spreads: np.ndarray,
) -> float:
    """The share of the evidence that counts an orientation as right."""
    total = 0.0
    for m in range(len(phases)):
        if phases[m] == phase:
            angle = apart(table, phase, turn, turns[m])
            total += shares[m] * _chance_within(RIGHT_WITHIN, angle, spreads[m])
    return total


@njit(nogil=True, cache=True)
def _chance_within(limit: float, angle: float, spread: float) -> float:
    """That the truth is within `limit` of a point at this angle from a solution."""
    width = math.sqrt(spread**2 + 2 * _TILT_FLOOR**2)
    return (math.erf((limit - angle) / width) + math.erf((limit + angle) / width)) / 2


@njit(nogil=True, cache=True)
def _best_between(angle: float, shares: tuple[float, float], spreads: tuple[float, float]) -> float:
    """The share of the way, up to half, from one solution to another that is best to state."""
    best, most = 0.0, 0.0
    for step in range(_BRIDGE_STEPS + 1):
        way, worth = step / (2 * _BRIDGE_STEPS), 0.0 if step else _WORTH_BRIDGING
        for limit in (RIGHT_WITHIN, _CLOSE_WITHIN):
            worth += shares[0] * _chance_within(limit, way * angle, spreads[0])
            worth += shares[1] * _chance_within(limit, (1 - way) * angle, spreads[1])
        if worth > most:
            best, most = way, worth
    return best


@njit(nogil=True, cache=True)
def _outside_row(disks: np.ndarray, a: int, taken: np.ndarray) -> int:
    """How many taken disks lie outside the row through the origin and disk `a`."""
    ax, ay, outside = disks[a, 0], disks[a, 1], 0
    for b in range(len(disks)):
        bx, by = disks[b, 0], disks[b, 1]
        limit = (LEAST_SINE / 2) ** 2 * (ax * ax + ay * ay) * (bx * bx + by * by)
        outside += taken[b] and (ax * by - ay * bx) ** 2 > limit
    return outside


@njit(nogil=True, cache=True)
def _fit_grain(
    table: Reflections,
    model: Likelihood,
    view: View,
    origin: np.ndarray,
    disks: np.ndarray,
    free: int,
    threshold: float,
    spots: Spots,
    fits: np.ndarray,
) -> np.ndarray:
    """Fit a grain to the first `free` disks, into `fits[0]`. Returns which disks it explains."""
    taken, fit = np.zeros(len(disks), np.bool_), fits[0]
    turns, phases, evidence, spreads = _solutions(
        table, model, view, origin, disks, free, threshold, spots
    )
    if not len(phases):
        return taken
    best = evidence.argmax()
    found, missing, _ = list_spots(
        table, model, view, origin, phases[best], turns[best], disks, free, spots
    )
    absent, offset, places, levels = describe_fit(model, spots, found, missing, threshold, taken)
    matched = off_row = taken.sum()
    for a in range(min(free, 8)):
        off_row = min(off_row, _outside_row(disks[:free], a, taken))
    if matched < (LEAST_DISKS if off_row else _ROW_DISKS):
        taken[:] = False
        return taken
    shares = np.exp(evidence - evidence[best])
    fit.evidence = TEMPERATURE * (evidence[best] + math.log(shares.sum()))
    shares /= shares.sum()
    evidence[best] = -np.inf
    ranked = (best, evidence.argmax())
    for rank in range(min(len(phases), 2)):
        n, rival = ranked[rank], ranked[1 - rank]
        phase, turn = phases[n], turns[n]
        fit.solution[rank], fit.turn[rank], fit.phase[rank] = turn, turn, phase
        angle = apart(table, phase, turn, turns[rival]) if phases[rival] == phase else math.pi
        if rival != n and angle < 2 * RIGHT_WITHIN:
            way = _best_between(angle, (shares[n], shares[rival]), (spreads[n], spreads[rival]))
            if way:
                fit.turn[rank] = turn = towards(table, phase, turn, turns[rival], way)
        fit.near[rank] = _share_near(table, phase, turn, turns, phases, shares, spreads)
    explained = whole = 0.0
    for n in range(free):
        amplitude = math.exp(disks[n, 2] / 2)
        explained, whole = explained + amplitude * taken[n], whole + amplitude
    fit.matched, fit.off_row = matched, off_row
    fit.amplitude, fit.absent, fit.offset = explained / whole, absent, offset
    fit.place_error, fit.level_error = places / matched, levels / matched
    return taken


@njit(nogil=True, cache=True)
def match_patterns(
    table: Reflections,
    model: Likelihood,
    view: View,
    origins: np.ndarray,
    disks: np.ndarray,
    offsets: np.ndarray,
    fits: np.ndarray,
) -> None:
    """Fill `fits` (patterns, 1 or 2 grains). Pattern p has `disks[offsets[p]:offsets[p + 1]]`."""
    spots = make_spots()
    for p in range(len(origins)):
        own = disks[offsets[p] : min(offsets[p + 1], offsets[p] + MOST_DISKS)].copy()
        free, threshold = len(own), model.threshold
        if free == MOST_DISKS:
            threshold = max(threshold, own[-1, 2])
        for grain in range(fits.shape[1]):
            fits[p, grain].disks = free
            if free < (_SECOND_DISKS if grain else LEAST_DISKS):
                break
            taken = _fit_grain(
                table, model, view, origins[p], own, free, threshold, spots, fits[p, grain:]
            )
            if not taken.any():
                break
            given, free = own.copy(), 0
            for n in range(len(own)):
                place = len(own) - 1 - (n - free) if taken[n] else free
                own[place] = given[n]
                free += not taken[n]


@njit(nogil=True, cache=True)
def index_disks(
    table: Reflections,
    model: Likelihood,
    turns: np.ndarray,
    phases: np.ndarray,
    disks: np.ndarray,
    offsets: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each disk's row among the reflections (−1 for none), and where that reflection falls."""
    rows, places = np.full(len(disks), -1), np.zeros((len(disks), 2))
    for p in range(len(phases)):
        turn = turns[p]
        for n in range(offsets[p], offsets[p + 1] if phases[p] >= 0 else 0):
            x, y = disks[n, 0], disks[n, 1]
            least = MATCH_SIGMAS**2 * variance(model, x * x + y * y)
            sphere = -0.5 * table.wavelength * (x * x + y * y)
            for side in (0.0, -0.7, 0.7):
                z = sphere + side * model.excitation
                row = nearest_reflection(table, phases[p], turn, x, y, z)
                if row < 0:
                    continue
                px, py = turned(turn, table.vectors, row, 0), turned(turn, table.vectors, row, 1)
                error = abs(turned(turn, table.vectors, row, 2) - sphere)
                lit = error < 1.5 * model.excitation + 0.02 * table.lengths[row]
                if lit and (px - x) ** 2 + (py - y) ** 2 < least:
                    rows[n], places[n, 0], places[n, 1] = row, px, py
                    break
    return rows, places
