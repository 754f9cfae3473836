"""Settles a scan's correction from its settings, its references and a sample of its frames."""

from dataclasses import replace

import numpy as np

from stream4d.analysis.correction.bad_pixels import find_bad_pixels
from stream4d.analysis.correction.thresholds import plan_counting
from stream4d.analysis.correction.values import corrected_sample, thinned
from stream4d.model.correction import Correction
from stream4d.model.errors import InputError
from stream4d.model.settings import Settings
from stream4d.model.settings.detector import DetectorSettings

EDGE_SAMPLE_PIXELS = 2**24


def plan_correction(
    sample: np.ndarray,
    settings: Settings,
    *,
    dark: np.ndarray | None = None,
    gain: np.ndarray | None = None,
    mask: np.ndarray | None = None,
    saturation: float | None = None,
) -> Correction:
    """Settle what is done to every frame of a scan.

    Parameters
    ----------
    sample
        (n, rows, columns) raw frames, which are not changed.
    dark, gain
        An image, or a stack whose mean is used. Corrected = (raw − dark) × gain.
    mask
        True on bad pixels. Pixels with no finite dark or gain, or no gain at all, join them.
    saturation
        The largest raw value that is still a count.
    """
    detector = settings.detector
    shape = sample.shape[1], sample.shape[2]
    crop = _whole_bins(detector, shape)
    bad = np.zeros(shape, bool)
    if mask is not None:
        bad |= _reference("mask", np.asarray(mask) != 0, shape) != 0
    if dark is not None:
        dark = _reference("dark reference", dark, shape)
        bad |= ~np.isfinite(dark)
        dark[~np.isfinite(dark)] = 0
    if gain is not None:
        gain = _reference("gain reference", gain, shape)
        gain[~np.isfinite(gain)] = 0
        bad |= gain == 0
    if detector.dark_edge and len(sample):
        frames = corrected_sample(thinned(sample, EDGE_SAMPLE_PIXELS), dark, None, saturation)
        frames[:, bad] = np.nan
        streaks = edge_streaks(frames, detector.dark_edge, width=detector.dark_edge_width)
        dark = streaks if dark is None else dark + streaks
    correction = Correction(bad, bad, crop, detector.binning, dark, gain, saturation)
    if detector.find_bad_pixels and len(sample):
        bad = bad | find_bad_pixels(sample, correction, counting=settings.counting.enabled)
    correction = _leaving_out(correction, bad)
    if settings.counting.enabled:
        correction = plan_counting(sample, correction, settings.counting)
    return correction


def same_correction(first: Correction, second: Correction) -> bool:
    """Whether two plans for one scan differ by no more than their samples' noise explains."""
    if first.already_counted != second.already_counted:
        return False
    if not np.array_equal(first.raw_bad_pixels, second.raw_bad_pixels):
        return False
    if first.threshold is None or second.threshold is None:
        return first.threshold == second.threshold
    darks = [0.0 if plan.dark is None else float(plan.dark.mean()) for plan in (first, second)]
    moved = abs(first.threshold + darks[0] - second.threshold - darks[1])
    # An X-ray threshold lies in a gap of the histogram, where its exact place matters little.
    xrays = sorted(plan.xray_threshold or np.inf for plan in (first, second))
    return moved <= 0.15 * first.threshold and xrays[1] <= 2 * xrays[0]


def edge_streaks(frames: np.ndarray, edge: str, *, width: int = 8) -> np.ndarray:
    """A dark frame made of the streaks that cross a beam-free edge of (n, rows, columns) frames.

    Parameters
    ----------
    frames
        NaN where a value is not to be used.
    edge
        `top`, `bottom` or `top+bottom` for a level per column; `left`, `right` or `left+right`
        for one per row.
    """
    sides = edge.split("+")
    if sides[0] in ("left", "right"):
        turned = edge.replace("left", "top").replace("right", "bottom")
        return edge_streaks(frames.swapaxes(1, 2), turned, width=width).T.copy()
    rows, cols = frames.shape[1:]
    if width * len(sides) >= rows:
        raise InputError(f"detector.dark_edge_width={width} leaves nothing of {rows} pixels")
    strips = [frames[:, :width] if side == "top" else frames[:, -width:] for side in sides]
    values = np.ma.masked_invalid(np.concatenate(strips, axis=1).reshape(-1, cols))
    # Stray electrons, X-rays and hot pixels are left out of the mean.
    distance = np.abs(values - np.ma.median(values, axis=0))
    typical = np.ma.masked_where(distance > 3.5 * np.quantile(distance.filled(0), 0.75), values)
    levels = np.ma.where(typical.count(axis=0) > 0, typical.mean(axis=0), values.mean(axis=0))
    return np.tile(levels.filled(0).astype(np.float32), (rows, 1))


def _reference(name: str, image: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """A reference as a new float32 image."""
    image = np.asarray(image)
    if image.shape[-2:] != shape or image.size == 0:
        found = "×".join(map(str, image.shape)) or "a single number"
        raise InputError(f"the {name} is {found}, but the frames are {shape[0]}×{shape[1]}")
    if image.dtype.kind not in "buif":
        raise InputError(f"the {name} holds {image.dtype}, not real numbers")
    with np.errstate(over="ignore", invalid="ignore"):
        return image.reshape(-1, *shape).mean(axis=0, dtype=np.float64).astype(np.float32)


def _whole_bins(detector: DetectorSettings, shape: tuple[int, int]) -> tuple[int, int, int, int]:
    """The crop, less the rows and columns that do not fill a bin."""
    top, bottom, left, right = detector.crop or (0, shape[0], 0, shape[1])
    if bottom > shape[0] or right > shape[1]:
        raise InputError(
            f"detector.crop={[top, bottom, left, right]} reaches outside "
            f"the frame of {shape[0]}×{shape[1]} pixels"
        )
    rows, cols, binning = bottom - top, right - left, detector.binning
    if binning > min(rows, cols):
        raise InputError(f"detector.binning={binning} is too much for {rows}×{cols} pixels")
    return top, bottom - rows % binning, left, right - cols % binning


def _leaving_out(correction: Correction, bad: np.ndarray) -> Correction:
    """The correction with these bad pixels. A bin that holds one is left out whole."""
    binned = np.asarray(correction.bins(bad).any(axis=(1, 3)))
    if binned.all():
        raise InputError("every pixel is marked bad: a mask is true on the pixels to leave out")
    top, bottom, left, right = correction.crop
    raw = bad.copy()
    raw[top:bottom, left:right] = binned.repeat(correction.binning, 0).repeat(correction.binning, 1)
    return replace(correction, raw_bad_pixels=raw, bad_pixels=binned)
