"""Finds hot and stuck pixels in a sample of frames.

A pixel that is wrongly left out may be the direct beam, so every rule errs towards keeping it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from stream4d.analysis.correction.values import corrected_sample, thinned
from stream4d.analysis.sampling import count_changes
from stream4d.kernels.maxima import narrow_maxima
from stream4d.model.correction import Correction

SAMPLE_PIXELS = 2**22
LEAST_FRAMES = 32
MOST_PEAKS = 8192
SIGMAS = 6.0
FULL_SCALES = [2**bits - 1 for bits in (8, 10, 12, 14, 15, 16, 20, 24, 31, 32)]

_LEVEL_PIXELS = 2**20  # More than these add nothing to a median.
_NEAR = np.array([(-1, -1), (-1, 0), (-1, 1), (0, 1), (1, 1), (1, 0), (1, -1), (0, -1)])
# The sixteen pixels two steps away, in order round the square.
_FAR = np.stack([2 * _NEAR, _NEAR + np.roll(_NEAR, -1, axis=0)], axis=1).reshape(-1, 2)


@dataclass(frozen=True)
class _Peaks:
    """Narrow maxima that stand out in most frames.

    Attributes
    ----------
    excess
        Height over the surroundings.
    spike
        One pixel wide. The others have shoulders, which optics give and a faulty pixel lacks.
    lit
        The pixels around it show noise.
    """

    rows: np.ndarray
    cols: np.ndarray
    excess: np.ndarray
    spike: np.ndarray
    lit: np.ndarray


def find_bad_pixels(
    sample: np.ndarray, correction: Correction, *, counting: bool = False
) -> np.ndarray:
    """True on the hot, stuck and gap pixels of (n, rows, columns) raw frames.

    Parameters
    ----------
    correction
        Gives the dark, the gain, the saturation and the pixels known to be bad.
    counting
        Single electrons are expected, and may be the brightest things in a frame.
    """
    if min(sample.shape[1:]) < 5:
        return np.zeros(sample.shape[1:], bool)
    raw = thinned(sample, SAMPLE_PIXELS, at_least=LEAST_FRAMES)
    if raw.dtype.kind == "u" and correction.dark is None and correction.gain is None:
        frames = raw.copy()  # in a type that is half the size
    else:
        frames = corrected_sample(raw, correction.dark, correction.gain, None)
    unknown = np.isnan(frames) if frames.dtype.kind == "f" else np.zeros_like(frames[:1], bool)
    bad = _never_counts(raw, unknown, correction.saturation)
    np.copyto(frames, 0, where=unknown | bad | correction.raw_bad_pixels)
    changes = count_changes(raw)
    if not changes.any():
        raw, frames = raw[:1], frames[:1]  # Copies of one frame are no further evidence.
    bad |= _hot_pixels(raw, frames, changes == 0, counting)
    return bad | _frozen_pixels(raw, changes)


def _never_counts(raw: np.ndarray, unknown: np.ndarray, saturation: float | None) -> np.ndarray:
    """Pixels that are always NaN or infinite, and whole lines that are always saturated."""
    never = np.asarray(unknown.all(axis=0)) & (len(raw) >= 3)
    if saturation is not None:
        saturated = raw.min(axis=0) > saturation
        never |= saturated.all(axis=0) | saturated.all(axis=1, keepdims=True)
    return never if never.mean() < 0.25 else np.zeros_like(never)


def _frozen_pixels(raw: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Pixels that never change while all their neighbours keep changing."""
    frozen = np.zeros(changes.shape, bool)
    steps = len(raw) - 1
    if steps < 7 or changes.all():
        return frozen
    rows, cols = np.nonzero(changes == 0)
    calmest = _around(changes, rows, cols, _NEAR, steps).min(axis=1)
    repeat_chance = (steps - calmest + 1) / (steps + 2)
    unlikely = (repeat_chance < 0.3) & (repeat_chance**steps < 1e-6)
    rows, cols = rows[unlikely], cols[unlikely]
    # The top of a saturated peak is frozen too. Pixels that high are judged by their shape.
    below_top = raw[0, rows, cols] < np.fmax.reduce(raw, axis=None)
    frozen[rows[below_top], cols[below_top]] = True
    return frozen


def _hot_pixels(
    raw: np.ndarray, frames: np.ndarray, constant: np.ndarray, counting: bool
) -> np.ndarray:
    mean = frames.mean(axis=0, dtype=np.float64)
    peaks = _find_peaks(frames, mean, whole_numbers=raw.dtype.kind != "f")
    hot = np.zeros(mean.shape, bool)
    if not peaks.spike.any():
        return hot
    constant = constant[peaks.rows, peaks.cols]
    few = len(frames) < 3
    # A single electron can fill an 8-bit pixel.
    full_scales = FULL_SCALES[1:] if few else FULL_SCALES
    full = constant & np.isin(raw[0, peaks.rows, peaks.cols].astype(np.float64), full_scales)
    stuck = constant & peaks.lit & (not few)
    broad = _broad_signal(mean)
    if few:
        suspect = (peaks.excess > max(5 * broad.max(), 8)) & broad.any() & (not counting)
    else:
        # A steady pixel on an otherwise empty detector is a test pattern.
        suspect = ~constant | stuck | broad.any()
    beam = _point_beam(peaks, broad, full=full, stuck=stuck)
    if beam.any() or np.count_nonzero(~peaks.spike) > 2:
        suspect = stuck  # Where real spots are this sharp, shape alone proves nothing.
    chosen = peaks.spike & ~beam & (full | suspect)
    hot[peaks.rows[chosen], peaks.cols[chosen]] = True
    return hot


def _around(
    images: np.ndarray, rows: np.ndarray, cols: np.ndarray, steps: np.ndarray, outside: float
) -> np.ndarray:
    """The values at (..., pixel, step), with `outside` for those beyond the frame."""
    rows, cols = rows[:, None] + steps[:, 0], cols[:, None] + steps[:, 1]
    inside = rows.clip(0, images.shape[-2] - 1), cols.clip(0, images.shape[-1] - 1)
    return np.where((rows == inside[0]) & (cols == inside[1]), images[..., *inside], outside)


def _background(image: np.ndarray) -> float:
    return float(np.median(thinned(image, _LEVEL_PIXELS)))


def _pixel_noise(image: np.ndarray) -> float:
    """The standard deviation of an image's pixels about its smooth parts."""
    return 1.05 * float(np.median(np.abs(np.diff(thinned(image, _LEVEL_PIXELS), axis=1))))


def _find_peaks(frames: np.ndarray, mean: np.ndarray, *, whole_numbers: bool) -> _Peaks:
    count = len(frames)
    background = _background(mean)
    maxima = narrow_maxima(mean, _FAR, background)
    rows, cols = maxima[np.argsort(-maxima[:, 2])[:MOST_PEAKS], :2].T.astype(np.intp)
    if rows.size == 0:
        return _Peaks(rows, cols, np.zeros(0), np.zeros(0, bool), np.zeros(0, bool))
    near = _around(mean, rows, cols, _NEAR, background).max(axis=1)
    ring = _around(frames, rows, cols, _FAR, background).astype(np.float32, copy=False)
    far = np.sort(ring.mean(axis=0, dtype=np.float64), axis=1)
    # The second highest, since another hot pixel may lie in the ring.
    far_high, far_middle = far[:, -2], far[:, len(_FAR) // 2]
    # Differences between adjacent pixels give the noise even on a disk's edge.
    noise = 1.05 * np.median(np.abs(ring - np.roll(ring, 1, axis=2)), axis=(0, 2))
    pattern_noise = _pixel_noise(mean)
    noise = np.maximum(noise, pattern_noise)
    if whole_numbers:
        noise = np.maximum(noise, np.sqrt(far_middle.clip(0, 1)))
    least = np.maximum(SIGMAS * noise, 0.5 * (far_high - background))
    least = np.maximum(least, (0.5 if count >= 16 else 1.5) * whole_numbers)
    if 1 < count < 8:
        # In so few frames, electrons can land on one pixel each time by chance.
        some = np.s_[:: max(mean.size // _LEVEL_PIXELS, 1)]
        least = np.maximum(
            least, 2.0 * np.quantile(np.ptp(frames[:, some], axis=0), 0.999, method="lower")
        )
    level = np.quantile(frames[:, rows, cols], 0.25 if count >= 8 else 0, axis=0, method="lower")
    excess = level - far_high
    scatter = np.maximum(noise, np.median(ring.std(axis=0, dtype=np.float64), axis=1))
    flat = np.maximum(4 * np.maximum(scatter / np.sqrt(count), pattern_noise), 1e-3 * excess)
    shoulder = near - far_high > np.maximum(flat, 0.4 * (near - far_middle))
    spike = ~shoulder & (level - near > least)
    keep = (excess > least) & (spike | shoulder)
    lit = np.count_nonzero(np.ptp(ring, axis=0), axis=1) > len(_FAR) // 4
    return _Peaks(rows[keep], cols[keep], excess[keep], spike[keep], lit[keep])


def _broad_signal(mean: np.ndarray) -> np.ndarray:
    """Height over the background of disks and halos, and zero elsewhere."""
    broad = ndimage.median_filter(mean, 3, mode="mirror")
    broad -= _background(broad)
    smooth = ndimage.uniform_filter(broad, 3)
    floor = max(2.5 * _pixel_noise(mean), 0.05 * smooth.max())
    broad[(smooth <= floor) | (broad < 0)] = 0
    return broad if np.count_nonzero(broad) >= 9 else np.zeros_like(broad)


def _point_beam(
    peaks: _Peaks, broad: np.ndarray, *, full: np.ndarray, stuck: np.ndarray
) -> np.ndarray:
    """Marks the peak, if any, that is best explained as a direct beam a pixel or two wide."""
    places = np.stack([peaks.rows, peaks.cols], axis=1)
    off_center = np.abs((places + 0.5) / broad.shape - 0.5).max(axis=1)
    plausible = off_center <= np.where(stuck | full, 0.08, 0.25)
    if broad.any():
        # Beside disks it is no beam, but amid a halo it is.
        amid = np.hypot(*(places - ndimage.center_of_mass(broad)).T) <= 2
        on_disk = np.count_nonzero(broad > 0.75 * broad.max()) > 0.3 * np.count_nonzero(broad)
        outshines = peaks.excess > 50 * broad.sum()
        plausible = (amid & (not on_disk) & ~stuck) | (plausible & outshines & ~stuck)
    plausible &= ~(full & peaks.spike & broad.any())
    return plausible & (peaks.excess == peaks.excess[plausible].max(initial=0))
