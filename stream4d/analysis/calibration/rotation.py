"""Rotation and mirror between detector and scan, from the deflections of a phase object.

The deflection is the gradient of the phase, so in the right axes it has no curl and integrates to
the image of most contrast. Vectors are handled as complex numbers, x + iy.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import fft, ndimage

from stream4d.analysis.calibration.half_turn import HalfTurn, absorption_odds, skewness_odds

MIN_SIGNIFICANCE = 4.5
"""Standard deviations by which an answer must beat chance, or its rival."""
MIN_COHERENCE = 0.3
"""The share of the signal that must be free of curl. Diffraction contrast gives less."""
SMOOTHING = (0.0, 1.0, 2.0, 4.0)
"""Positions. The width at which the signal stands out most from the noise is used."""
MAX_SIDE = 512
"""Positions along each axis that are looked at: more would add time, not accuracy."""


@dataclass(frozen=True)
class Rotation:
    """A measured orientation.

    Attributes
    ----------
    angle_deg, flip
        As in `Calibration`, the angle in (−180, 180]. The best guess, even when in doubt.
    confidence
        0 to 1: how much of the signal this orientation explains.
    doubt
        Why the guess cannot be relied on. Empty when it can.
    has_contrast
        Whether there was any signal to measure.
    half_turn
        The evidence for this angle against the opposite one, if it comes from phase contrast.
    """

    angle_deg: float
    flip: bool
    confidence: float
    doubt: str = ""
    has_contrast: bool = True
    half_turn: HalfTurn = field(default_factory=HalfTurn)


MIRROR_DOUBT = "it is ambiguous: a mirrored detector fits the phase contrast as well"
HALF_TURN_DOUBT = "it is ambiguous by 180°: the data do not show the sign of the phase"
NO_CONTRAST = Rotation(0.0, False, 0.0, "the centre of mass shows no phase contrast", False)


def wrapped_angle(angle_deg: float) -> float:
    """The same direction in (−180, 180]."""
    return float(180 - (180 - angle_deg) % 360)


def rotation_from_curl(
    com_x: np.ndarray,
    com_y: np.ndarray,
    *,
    flip: bool | None = None,
    angle_deg: float | None = None,
    dark_field: np.ndarray | None = None,
    bright_field: np.ndarray | None = None,
) -> Rotation:
    """The orientation in which the centre of mass has least curl.

    Parameters
    ----------
    com_x, com_y
        Deflections over the scan in detector axes, descan and ellipse undone. NaN where missing.
    flip, angle_deg
        Whichever is already known.
    dark_field, bright_field
        Images of the scan. Curl cannot tell θ from θ + 180°; the tie is broken by atoms being
        sparse and positive (skewness), and by dense matter being bright in the first of these
        images and dark in the second.
    """
    return _measure(com_x, com_y, flip, angle_deg, (bright_field, dark_field), integrate=False)


def rotation_from_contrast(
    com_x: np.ndarray,
    com_y: np.ndarray,
    *,
    flip: bool | None = None,
    angle_deg: float | None = None,
    dark_field: np.ndarray | None = None,
    bright_field: np.ndarray | None = None,
) -> Rotation:
    """The orientation in which the integrated phase varies most. See `rotation_from_curl`."""
    return _measure(com_x, com_y, flip, angle_deg, (bright_field, dark_field), integrate=True)


@dataclass(frozen=True, eq=False)
class _Candidate:
    """One handedness at one smoothing. `source` is divergence + i curl, before any rotation."""

    flip: bool
    source: np.ndarray
    angle: float
    coherence: float


def _measure(
    com_x: np.ndarray,
    com_y: np.ndarray,
    flip: bool | None,
    angle_deg: float | None,
    images: tuple[np.ndarray | None, np.ndarray | None],
    *,
    integrate: bool,
) -> Rotation:
    region = _best_known_region(np.isfinite(com_x) & np.isfinite(com_y))
    x, y = com_x[region], com_y[region]
    if min(x.shape) < 5:
        return Rotation(0.0, bool(flip), 0.0, "the scan is too small", False)
    sources = {False: _source(x + 1j * y), True: _source(y + 1j * x)}
    known = np.isfinite(sources[False])
    if known.sum() < 9 or np.abs(sources[False][known]).max() < 1e-9:
        return NO_CONTRAST
    widths = [width for width in SMOOTHING if width <= min(x.shape) / 10]
    significance, samples, pair = max(
        (_compare(sources, known, sigma, flip, angle_deg) for sigma in widths),
        key=lambda trial: trial[0],
    )
    best, rival = pair
    if significance < MIN_SIGNIFICANCE or best.coherence < MIN_COHERENCE:
        return NO_CONTRAST
    lead = _lead(best.coherence, rival.coherence, samples)
    mirror_known = flip is not None or lead > MIN_SIGNIFICANCE
    if not mirror_known and best.flip:
        best = rival
    angle, confidence = best.angle, best.coherence
    if integrate:
        potential = _potential(np.where(known, sources[best.flip], 0))
        angle, confidence = _alignment(potential, angle_deg)
    density = np.where(known, -(best.source * np.exp(1j * angle)).real, np.nan)
    deflection = (y + 1j * x if best.flip else x + 1j * y) * np.exp(1j * angle)
    bright, dark = (None if image is None else image[region] for image in images)
    evidence = HalfTurn(skewness_odds(density, samples), absorption_odds(deflection, bright, dark))
    if angle_deg is None and evidence.log_odds < 0:
        angle, evidence = angle + np.pi, evidence.reversed()
    doubt = "" if angle_deg is not None or not evidence.is_open else HALF_TURN_DOUBT
    return Rotation(
        wrapped_angle(np.degrees(angle)),
        best.flip,
        float(np.clip(confidence, 0, 1)),
        doubt if mirror_known else MIRROR_DOUBT,
        half_turn=evidence,
    )


def _best_known_region(known: np.ndarray) -> tuple[slice, ...]:
    spans = []
    for counts in (known.sum(axis=1), known.sum(axis=0)):
        middle = int(np.arange(counts.size) @ counts / max(counts.sum(), 1))
        first = max(min(middle - MAX_SIDE // 2, counts.size - MAX_SIDE), 0)
        spans.append(slice(first, first + MAX_SIDE))
    return tuple(spans)


def _source(vectors: np.ndarray) -> np.ndarray:
    """Divergence + i curl. Simpson's weights across each difference make the stencil isotropic."""
    down, right = vectors[2:] - vectors[:-2], vectors[:, 2:] - vectors[:, :-2]
    along_x = down[:, :-2] + 4 * down[:, 1:-1] + down[:, 2:]
    along_y = right[:-2] + 4 * right[1:-1] + right[2:]
    return (along_x - 1j * along_y) / 12


def _compare(
    sources: dict[bool, np.ndarray],
    known: np.ndarray,
    sigma: float,
    flip: bool | None,
    angle_deg: float | None,
) -> tuple[float, float, list[_Candidate]]:
    """Significance, independent samples, and both handednesses, the better first."""
    pair = []
    for mirrored, source in sources.items():
        source = np.where(known, source - source[known].mean(), 0)
        if sigma:
            source = ndimage.gaussian_filter(source, sigma, mode="constant", truncate=3)
        pair.append(_Candidate(mirrored, source, *_alignment(source, angle_deg)))
    pair.sort(key=lambda c: -c.coherence if flip is None else c.flip != flip)
    samples = independent_samples(pair[0].source, int(known.sum()))
    return _lead(pair[0].coherence, 0.0, samples), samples, pair


def _lead(coherence: float, rival: float, samples: float) -> float:
    """The likelihood ratio of two coherences, in standard deviations."""
    unexplained, other = (1.01 - max(value, 0.0) ** 2 for value in (coherence, rival))
    return float(np.sqrt(max(samples - 3, 0) * max(np.log(other / unexplained), 0)))


def _alignment(source: np.ndarray, angle_deg: float | None) -> tuple[float, float]:
    """The angle in radians that makes `source` most nearly real, and how nearly it then is."""
    total = np.sum(source**2) / (np.sum(np.abs(source) ** 2) + 1e-300)
    angle = -np.angle(total) / 2 if angle_deg is None else np.radians(angle_deg)
    return float(angle), float((total * np.exp(2j * angle)).real)


def independent_samples(source: np.ndarray, known: int) -> float:
    """Positions over the correlation area. Only nearby lags count: a lattice repeats for ever."""
    lags = fft.ifft2(np.abs(fft.fft2(source)) ** 2)
    lags = (lags / (lags[0, 0] + 1e-300)).ravel()
    rows, cols = (np.abs(fft.fftfreq(n, 1 / n)) for n in source.shape)
    distance = np.rint(np.hypot(rows[:, None], cols)).astype(np.intp).ravel()
    ring_sums = np.bincount(distance, np.abs(lags) ** 2)
    faded = np.bincount(distance, lags.real) < 0.2 * np.bincount(distance)
    reach = int(faded.argmax()) if faded.any() else faded.size
    return known / max(float(ring_sums[: reach + 1].sum()), 1.0)


def _potential(source: np.ndarray) -> np.ndarray:
    """The phase of the unrotated deflections + i that of the deflections turned by −90°."""
    taper = np.outer(*(np.hanning(n + 2)[1:-1] for n in source.shape))
    rows, cols = (fft.fftfreq(n) for n in source.shape)
    # The floor leaves out the longest waves, which belong to the taper.
    squared = rows[:, None] ** 2 + cols**2
    floor = (2 / min(source.shape)) ** 2
    return fft.ifft2(fft.fft2(source * taper) * squared / (squared**2 + floor**2))
