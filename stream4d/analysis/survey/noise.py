"""The camera's offset, gain and noise, with the noise's correlation, from a sample of frames.

The method is photon transfer (Janesick, "Photon Transfer", SPIE, 2007), at several scales so that
it also shows how far the camera spreads an electron. What the specimen adds to the scatter grows
as the square of the level, and never lowers it.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize

from stream4d.analysis.survey.noise_table import SCALES, Table, transfer_table
from stream4d.model.noise import Noise
from stream4d.model.survey import Decision

_DYNAMIC_RANGE = 1e7  # Noise-free frames count as having this many electrons in their peak.
_MODEL_ERROR = np.array([0.03, 0.04, 0.08, 0.16])
"""Of a variance, by scale. No camera follows the model exactly, and wide checkers see structure."""
_SPECKLE_ERROR = 0.4  # Of the speckle's variance: its contrast differs from ring to ring.
_FLOOR = 1e-16  # Over the square of the peak: the variance of rounding to float32.
_RULING = 0.25  # The share of a group's variance from which its speckle is believed.
_COUNTER = 0.06  # How near to 1 the gain of a counter comes out, but for its statistical error.
_COUNTER_CREDIT = 25.0  # χ². Whole numbers whose variance equals their mean are seldom chance.
_NEGLIGIBLE = 0.03  # Of the mean signal: two offsets closer than this give the same results.
_ROUNDS = 7
_RANGE_PIXELS = 2**21
_SMALLEST = 1e-30  # A range that float32 can still divide by.
_SKEW_ERROR = 0.3  # Of a third cumulant, which electrons of unequal size raise.
_BLURS = np.geomspace(0.3, 3.0, 33).round(3).tolist()
_TEMPER = 6.0  # χ² per factor of e in likelihood: 2, were the scales not made of the same pixels.
_TAILS = (0.0, 0.1, 0.2, 0.3)
_EXCESS, _DEFICIT = np.array([16.0, 14.0, 6.0, 2.0]), 40.0
"""The most χ² that a group can cost above the model, by scale, and below it. Nothing but a flaw
lowers the scatter, while the wider a checker, the likelier it is to hold structure."""
_USUAL_BLUR, _BLUR_WEIGHT = 1.3, 50.0  # Pixels that few cameras exceed; as `_PRIOR_WEIGHT`.
_USUAL_TAIL = 0.12  # One standard deviation, as a prior.
_USUAL_DARK_NOISE, _PRIOR_WEIGHT = 1.0, 4.0
"""Electrons rms, which few cameras exceed; and the χ² of the first factor of e beyond."""
_USUAL_BACKGROUND = 10.0  # Electrons in the darkest pixels. A factor of e more costs a χ² of 1.
_BLUR_COST, _OFFSET_COST = 9.0, 16.0
"""χ² that each has to save. A false offset would spoil every centre of mass, so it costs most."""


@dataclass(frozen=True)
class NoiseFit:
    """The noise, and how well its offset is known.

    Attributes
    ----------
    offset_error
        One standard deviation of the offset, in the frames' units, were there one.
    offset_margin
        The χ² that an offset saves over none, less `_OFFSET_COST`. Unless it is positive,
        `noise.dark_level` is exactly zero.
    """

    noise: Noise
    offset_error: float = 0.0
    offset_margin: float = -_OFFSET_COST
    decision: Decision = Decision("no noise could be measured", setting="survey.offset")  # noqa: RUF009


class _Fit(NamedTuple):
    cost: float
    noise: Noise
    gain_error: float
    offset_error: float


def measure_noise(frames: np.ndarray, mask: np.ndarray, *, offset: float | None = None) -> NoiseFit:
    """Fit offset, gain, read noise and blur.

    Parameters
    ----------
    frames
        (n, rows, columns) corrected frames. Frames 0 and 1, 2 and 3 and so on should be
        neighbours in the scan. One frame will do, but its structure may pass for blur.
    mask
        True on bad pixels and blank borders. Shadows are best left in: they show the offset.
    offset
        The offset, if it is known.
    """
    every = max(math.isqrt(frames.size // _RANGE_PIXELS), 1)
    values = frames[:, ::every, ::every].reshape(len(frames), -1)
    if mask.any():
        values = values.compress(~mask[::every, ::every].ravel(), axis=1)
    whole = values.dtype.kind in "iu"
    values = values if whole else values[np.isfinite(values)].astype(float)
    peak = float(values.max()) - float(values.min()) if values.size else 0.0
    if not _SMALLEST < peak < 1 / _SMALLEST:
        return NoiseFit(Noise())
    whole = whole or bool(np.mean(values == np.rint(values)) > 0.98)  # but for mended cosmic rays
    table = transfer_table(frames, mask, peak)
    if not table.variance.any() or _is_drawn(frames, mask, peak):
        gain = 1.0 if whole else peak / _DYNAMIC_RANGE
        return NoiseFit(Noise(gain, min(float(values.min()), 0.0)))
    if offset is not None:
        table = table._replace(level=np.maximum(table.level - offset / peak, 0))
        fits = _fit(table, 0.0, 0.0, False), _best_blur(table, offset=False)
        noise = _in_units(min(fits, key=lambda fit: fit.cost).noise, peak)
        return NoiseFit(replace(noise, dark_level=offset))
    without, with_offset = _fit(table, 0.0, 0.0, False), _fit(table, 0.0, 0.0, True)
    tolerance = _COUNTER + min(3 * without.gain_error * peak, 2 * _COUNTER)
    if whole and abs(without.noise.gain * peak - 1) < tolerance:
        without = without._replace(cost=without.cost - _COUNTER_CREDIT)
    # A fit that is right but for chance leaves blur nothing to gain.
    if without.cost > min(len(table.level) / 2, with_offset.cost + _OFFSET_COST):
        without = min(without, _best_blur(table, offset=False), key=lambda fit: fit.cost)
        with_offset = min(with_offset, _best_blur(table, offset=True), key=lambda fit: fit.cost)
    # Where even the better fit is poor, as on a camera that is not linear, χ² counts for less.
    misfit = max(min(without.cost, with_offset.cost) / len(table.level), 1.0)
    # A camera with read noise and blur needs an offset, so that one is no surprise.
    analogue = without.noise.blur > 0 and without.noise.read_variance > table.variance.min() / 4
    margin = (without.cost - with_offset.cost) / misfit - (0.0 if analogue else _OFFSET_COST)
    if whole and abs(with_offset.noise.dark_level) * peak < 0.5:
        margin = -_OFFSET_COST  # It would have been rounded away.
    best, rival = (with_offset, without) if margin > 0 else (without, with_offset)
    error = with_offset.offset_error * peak * math.sqrt(misfit)
    noise = _in_units(best.noise, peak)
    if not noise.blur and abs(noise.gain - 1) < tolerance * whole:
        noise = replace(noise, gain=1.0)
    rival_offset = rival.noise.dark_level * peak
    decision = _decision(noise, rival_offset, error, margin)
    if abs(rival_offset - noise.dark_level) < _NEGLIGIBLE * (values.mean() - noise.dark_level):
        decision = replace(decision, confidence=1.0, runner_up="", alternative="")
    return NoiseFit(noise, error, margin, decision)


def _is_drawn(frames: np.ndarray, mask: np.ndarray, peak: float) -> bool:
    """No camera gives the same frame twice, with not one stray electron in its darkest part."""
    if len(frames) < 2 or not (frames[0].any() and np.array_equal(frames[0], frames[1])):
        return False
    table = transfer_table(frames[:1], mask, peak)
    return not (len(table.level) and table.variance[table.level.argmin()])


def _in_units(noise: Noise, peak: float) -> Noise:
    read_variance = noise.read_variance * peak**2
    # Where read noise is all that shows, the gain is only known to be far smaller.
    gain = max(noise.gain * peak, peak / _DYNAMIC_RANGE, math.sqrt(read_variance) / 100)
    return replace(
        noise, gain=gain, dark_level=noise.dark_level * peak, read_variance=read_variance
    )


def _decision(noise: Noise, rival: float, error: float, margin: float) -> Decision:
    def named(offset: float) -> str:
        return f"an offset of {offset:.4g}" if offset else "no offset"

    evidence = {
        "gain": noise.gain,
        "offset": noise.dark_level,
        "offset_error": error,
        "offset_margin_chi2": margin,
        "read_noise": math.sqrt(noise.read_variance),
        "blur_px": noise.blur,
        "blur_tail": noise.blur_tail,
    }
    answer = f"a gain of {noise.gain:.3g} and {named(noise.dark_level)}"
    confidence = math.tanh(abs(margin) / _TEMPER / 2)
    choice = f"survey.offset={rival:.4g}"
    return Decision(answer, confidence, named(rival), "survey.offset", choice, evidence=evidence)


def _best_blur(table: Table, *, offset: bool) -> _Fit:
    """The best fit near the median of the likely blurs.

    More blur trades against more gain, so the least χ² may lie anywhere along a flat valley.
    """
    costs = np.array([_fit(table, blur, 0.0, offset).cost for blur in _BLURS[::2]])
    chances = np.cumsum(np.exp((costs.min() - costs) / _TEMPER))
    middle = 2 * int(np.searchsorted(chances, chances[-1] / 2))
    near = [(blur, tail) for blur in _BLURS[max(middle - 1, 0) : middle + 2] for tail in _TAILS]
    fits = [_fit(table, blur, tail, offset) for blur, tail in near]
    return min(fits, key=lambda fit: fit.cost)


@cache
def _shares(blur: float, tail: float) -> tuple[np.ndarray, float]:
    """What blur leaves of the variance of each checker, and of the finest's third cumulant."""
    noise, signs = Noise(blur=blur, blur_tail=tail), np.array([[1.0, -1.0], [-1.0, 1.0]])
    shares = np.array([noise.share(np.kron(signs, np.ones((side, side)))) for side in SCALES])
    # The electrons that make the contrast put only part of their counts into the checker.
    inside = math.sqrt(noise.share(np.ones((2, 2))))
    return shares, float(shares[0] * inside)


def _fit(table: Table, blur: float, tail: float, offset: bool) -> _Fit:
    """Non-negative least squares, reweighted so that groups with structure drop out.

    The terms are the gain, the read variance, the shot noise of the darkest group if there may be
    an offset (which so cannot lie above that group's level), and the speckle at each scale.
    """
    scale, (shares, skew_share) = table.scale.astype(int), _shares(blur, tail)
    darkest = int(np.argmin(table.level + 2 * table.level_error))
    base = table.level[darkest] if offset else 0.0
    signal, share = np.maximum(table.level - base, 0), shares[scale]
    shot = np.column_stack([share * signal, np.ones_like(share), share * offset])
    observed, relative = table.variance + _FLOOR, np.hypot(table.error, _MODEL_ERROR[scale])
    skew, cumulant = _skew_equation(table, signal, offset)
    weights, gain, electrons = 1 / (relative * observed), 0.0, 0.0
    prior, usual_gain = np.zeros(len(skew)), 0.0
    speckled = np.zeros(len(SCALES), bool)
    for step in range(_ROUNDS):
        speckle = (scale[:, None] == np.arange(len(SCALES))) * (signal[:, None] + electrons) ** 2
        design = np.hstack([shot, speckle * speckled])
        matrix = np.vstack([design * weights[:, None], prior, skew * gain * skew_share])
        norms = np.linalg.norm(matrix, axis=0)
        norms[norms == 0] = 1
        target = np.append(observed * weights, [prior[0] * usual_gain, cumulant])
        terms = optimize.nnls(matrix / norms, target, maxiter=200)[0] / norms
        gain, model = terms[0], design @ terms + _FLOOR
        electrons = min(terms[2] / gain, 1.0) if gain > 0 else 0.0
        usual_gain = math.sqrt(terms[1] + terms[2] * shares[0]) / _USUAL_DARK_NOISE
        prior[0] = _prior_weight(gain, usual_gain)
        # A level's own error matters where the variance is far less than one electron's.
        plain = np.hypot(relative * model, gain * share * table.level_error)
        error = np.hypot(plain, _SPECKLE_ERROR * speckle @ terms[3:])
        # Lest speckle explain what shot noise can, it joins late, and stays only where it rules.
        ruling = scale[speckle @ terms[3:] > _RULING * model]
        speckled = (np.bincount(ruling, minlength=len(SCALES)) > 0) | (step in (1, 2))
        ratio = observed / model
        squares = 2 * (ratio - 1 - np.log(ratio)) * (model / error) ** 2  # A variance's deviance.
        damping = 1 / (1 + squares / np.where(observed > model, _EXCESS[scale], _DEFICIT))
        weights = damping / error
    cost = np.sum(squares * damping + np.log(error / plain) * _EXCESS[scale] / _EXCESS[0])
    # Speckle is structure too, and costs each scale what half a stray group would.
    cost += _EXCESS[speckled].sum() / 2
    cost += min((matrix[-1] @ terms - cumulant) ** 2, _DEFICIT)
    cost += (
        _BLUR_COST * (blur > 0)
        + _beyond(blur, _USUAL_BLUR, _BLUR_WEIGHT)
        + (tail / _USUAL_TAIL) ** 2
    )
    cost += _beyond(usual_gain, gain, _PRIOR_WEIGHT)
    if not offset:
        cost += _beyond(signal[darkest], _USUAL_BACKGROUND * gain, 1.0)
        # No count of electrons is negative.
        cost += (min(table.level[darkest], 0.0) / (table.level_error[darkest] + _FLOOR)) ** 2
    free = (terms > 0) | (np.arange(len(terms)) < 3)
    scaled = (matrix / norms)[:, free]
    covariance = np.linalg.pinv(scaled.T @ scaled)[:3, :3] / np.outer(norms[:3], norms[:3])
    slope = np.array([-electrons, 0, 1]) / (gain or math.inf)
    variance = abs(slope @ covariance @ slope) + table.level_error[darkest] ** 2
    noise = Noise(float(gain), float(base - electrons), float(terms[1]), blur, tail)
    return _Fit(float(cost), noise, math.sqrt(abs(covariance[0, 0])), math.sqrt(variance))


def _beyond(value: float, limit: float, weight: float) -> float:
    """The χ² of a prior that is flat up to a limit, and log-normal beyond it."""
    return min(weight * math.log(max(value / (limit + _FLOOR), 1.0)) ** 2, _DEFICIT)


def _prior_weight(gain: float, usual: float) -> float:
    """Of the equation gain = usual, so that it pulls as the prior on a lower gain's log does."""
    gain = max(gain, usual / 10)
    if gain >= usual:
        return 0.0
    return math.sqrt(_PRIOR_WEIGHT * math.log(usual / gain) / (gain * (usual - gain)))


def _skew_equation(table: Table, signal: np.ndarray, offset: bool) -> tuple[np.ndarray, float]:
    """The dark groups' shot variance by the terms of `_fit`, and their cumulant, over its error.

    Shot noise is skewed and read noise is not. With no blur, nothing else tells them apart.
    """
    finest = table.scale == 0
    levels = np.sort(table.level[finest])
    dark = finest & (table.level <= levels[int(0.3 * (len(levels) - 1))])
    cumulant = table.cumulant[dark].mean()
    error = np.linalg.norm(table.cumulant_error[dark]) / dark.sum()
    error = math.hypot(error, _SKEW_ERROR * cumulant) or math.inf
    return np.array([signal[dark].mean(), 0, offset] + [0] * len(SCALES)) / error, cumulant / error
