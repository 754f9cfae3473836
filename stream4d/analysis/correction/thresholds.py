"""Thresholds for electron counting, from the histograms of pixels and of events."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from stream4d.analysis.correction.events import local_maxima
from stream4d.analysis.correction.noise import fit_noise, is_counted
from stream4d.analysis.correction.values import corrected_sample, thinned, working_frames
from stream4d.model.correction import Correction
from stream4d.model.data import Curve
from stream4d.model.errors import InputError
from stream4d.model.settings.detector import CountingSettings

SAMPLE_PIXELS = 2**22
NOISE_PIXELS = 2**20
LEAST_SIGMAS, MOST_SIGMAS = 4.0, 6.0
CERTAIN_SIGMAS = 5.5
"""Noise reaches this once in fifty million pixels."""
MOST_EVENTS_PER_PIXEL = 0.06
"""Per frame. Here a quarter of the electrons have merged with a neighbour."""


@dataclass(frozen=True, eq=False)
class CountingHistogram:
    """Pixels and events by dark-subtracted height, in the bins between `edges`.

    Events are the local maxima above the threshold, X-rays included.
    """

    edges: np.ndarray
    pixels: np.ndarray
    events: np.ndarray

    def as_results(self) -> dict[str, Curve]:
        """The curves for a scan's file."""
        return {
            "counting_levels": Curve((self.edges[:-1] + self.edges[1:]) / 2, "counts"),
            "counting_pixels": Curve(self.pixels, axis="counting_levels"),
            "counting_events": Curve(self.events, axis="counting_levels"),
        }


def counting_histogram(
    raw: np.ndarray, correction: Correction, *, bins: int = 512
) -> CountingHistogram:
    """The histogram of (n, rows, columns) raw frames. The last bin takes all that lies beyond."""
    raw = thinned(raw, NOISE_PIXELS)
    values = _heights(raw, correction)
    values = values[np.isfinite(values)]
    threshold = correction.threshold
    if threshold is None:
        events = values[:0]
    elif correction.already_counted:
        events = values[values > 0]
    else:
        events = _events(raw, correction, threshold)[:, 2]
    low = math.floor(max(float(values.min(initial=0)), -2 * (threshold or np.inf)))
    high = 1.25 * (correction.xray_threshold or max(float(values.max(initial=0)), threshold or 1))
    width = (high - low) / bins
    if raw.dtype.kind != "f":  # Bins of unequal numbers of integers would show as a comb.
        width = math.ceil(width)
    edges = low + width * np.arange(math.ceil((high - low) / width) + 2)
    edges = edges - (width / 2 if raw.dtype.kind == "f" else 0.5)
    pixels, maxima = (np.histogram(v.clip(low, high), edges)[0] for v in (values, events))
    return CountingHistogram(edges, pixels, maxima)


def plan_counting(
    sample: np.ndarray, correction: Correction, settings: CountingSettings
) -> Correction:
    """Add to a correction the thresholds that were given, and measure the others."""
    if len(sample) == 0:
        raise InputError("counting needs at least one frame to measure the noise in")
    raw = thinned(sample, SAMPLE_PIXELS, at_least=4)
    correction = replace(correction, gain=_relative(correction.gain), subpixel=settings.subpixel)
    few = thinned(raw, NOISE_PIXELS)
    if not (settings.threshold or settings.sigmas) and correction.dark is None:
        counts = _heights(few, replace(correction, gain=None))
        if is_counted(counts):
            return _already_counted(counts, correction)
    center, sigma = fit_noise(_heights(few, correction))
    if correction.dark is None and center > 3 * sigma and center >= (settings.threshold or 0):
        correction = _with_estimated_dark(sample, correction)
        center, sigma = fit_noise(_heights(few, correction))
    certain = max(center + CERTAIN_SIGMAS * sigma, settings.threshold or 0, 0)
    electrons = _events(raw, correction, certain)[:, 2]
    threshold = settings.threshold or _threshold(
        center, sigma, electrons, raw.size, settings.sigmas
    )
    xray = settings.xray_threshold or xray_threshold(electrons[electrons > threshold])
    if xray is not None and xray <= threshold:
        raise InputError(
            f"counting.xray_threshold={xray:g} is below the measured threshold of {threshold:.4g}"
        )
    correction = replace(correction, threshold=float(threshold), xray_threshold=xray)
    warnings = _dose_warnings(raw, correction, threshold)
    if sigma > 0 and electrons.size == 0 and settings.threshold is None:
        warnings += ("No single electrons stand out of the noise: the beam is off or too bright.",)
    return replace(correction, warnings=correction.warnings + warnings)


def xray_threshold(heights: np.ndarray) -> float | None:
    """The height at which the electrons' tail has died out, or None with too few events.

    That is a multiple of their 95th percentile which grows with the tail's width, or the valley
    before a second population if that comes first.
    """
    if heights.size < 3:
        return None
    median = float(np.median(heights))
    if heights.size < 50:
        return 8 * median
    high = float(np.quantile(heights[heights < 6 * median], 0.95))
    limit = high * min(max((high / median) ** 1.5, 2.5), 4.0)
    edges = 1.5 * high * np.sqrt(2) ** np.arange(8)
    events = np.histogram(heights, edges)[0]
    for index in range(events.size - 1):
        if events[index + 1 :].max() >= 3 * events[index] + 10:
            return min(limit, float(edges[index] * 2**0.25))
    return limit


def _threshold(
    center: float, sigma: float, electrons: np.ndarray, pixels: int, sigmas: float | None
) -> float:
    """The height at which an event is as likely noise as an electron, within 4 to 6 deviations."""
    if sigma == 0:
        typical = float(np.median(electrons)) - center if electrons.size else 0.0
        return max(center, 0) + (0.1 * typical or 0.5)
    if sigmas is None and electrons.size >= 10:
        faint = np.count_nonzero(electrons < center + (CERTAIN_SIGMAS + 3) * sigma)
        per_sigma = (faint + 1) / 3
        balance = 2 * math.log(pixels / (per_sigma * math.sqrt(2 * math.pi)))
        sigmas = math.sqrt(min(max(balance, LEAST_SIGMAS**2), MOST_SIGMAS**2))
    return max(center + (sigmas or LEAST_SIGMAS) * sigma, sigma)


def _relative(gain: np.ndarray | None) -> np.ndarray | None:
    """The gain with a median of one, so that thresholds stay in the camera's units."""
    if gain is None or not (gain > 0).any():
        return gain
    return np.asarray(gain / np.median(gain[gain > 0]), np.float32)


def _heights(raw: np.ndarray, correction: Correction) -> np.ndarray:
    heights = corrected_sample(raw, correction.dark, correction.gain, correction.saturation)
    heights[:, correction.raw_bad_pixels] = np.nan
    return heights


def _events(raw: np.ndarray, correction: Correction, threshold: float) -> np.ndarray:
    """(row, column, height) of all local maxima above a threshold."""
    trial = replace(correction, threshold=threshold, xray_threshold=None, subpixel=False)
    return local_maxima(working_frames(raw.copy()), trial)[0]


def _with_estimated_dark(sample: np.ndarray, correction: Correction) -> Correction:
    """Take the camera's offset from the frames, in which most pixels are dark most of the time."""
    raw = thinned(sample, SAMPLE_PIXELS, at_least=48)
    frames = _heights(raw, replace(correction, gain=None))
    center, sigma = fit_noise(thinned(frames, NOISE_PIXELS))
    dark = np.full(frames.shape[1:], center, np.float32)
    if len(frames) >= 8 and sigma > 0:
        frames[np.isnan(frames)] = center
        changing = 1.05 * np.median(np.abs(frames[1] - frames[0]))
        median = np.median(frames, axis=0)
        # Each pixel gets its own offset only if they differ by more than the median's error.
        if fit_noise(median)[1] > 2 * changing / np.sqrt(len(frames)):
            dark = median.clip(center - 5 * sigma, center + 5 * sigma)
    note = f"No dark reference was given: an offset of about {center:.4g} was found and removed."
    return replace(correction, dark=dark, warnings=(*correction.warnings, note))


def _already_counted(counts: np.ndarray, correction: Correction) -> Correction:
    warnings: tuple[str, ...] = ("The camera has counted already: each count is an electron.",)
    counts = np.nan_to_num(counts)
    density = _densest(counts.mean(axis=0), len(counts))
    if counts.max() <= 1 and density > 0.25:
        warnings += (_too_high(f"pixels are hit in up to {density:.0%} of the frames"),)
    return replace(
        correction,
        gain=None,
        threshold=0.5,
        subpixel=False,
        already_counted=True,
        warnings=correction.warnings + warnings,
    )


def _dose_warnings(raw: np.ndarray, correction: Correction, threshold: float) -> tuple[str, ...]:
    covered = _densest((_heights(raw, correction) > threshold).mean(axis=0), len(raw))
    if covered > 0.7:
        return (_too_high(f"in places {covered:.0%} of the pixels are above the threshold"),)
    events = np.zeros(raw.shape[1:])
    np.add.at(events, tuple(_events(raw, correction, threshold)[:, :2].astype(int).T), 1)
    density = _densest(events / len(raw), len(raw))
    if density > MOST_EVENTS_PER_PIXEL:
        return (_too_high(f"in places a pixel sees {density:.2f} electrons per frame"),)
    return ()


def _densest(per_frame: np.ndarray, frames: int) -> float:
    """The highest local mean, over squares large enough that chance does not decide it."""
    side = max(5, round(math.sqrt(1500 / frames)))
    return float(ndimage.uniform_filter(per_frame, side, mode="constant").max())


def _too_high(evidence: str) -> str:
    return (
        f"The dose is too high for counting: {evidence}, so electrons merge and are lost. "
        "Lower the dose per frame, or set counting.enabled=false."
    )
