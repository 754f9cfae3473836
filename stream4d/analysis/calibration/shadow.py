"""Rotation and mirror from a defocused probe's shadow image and a STEM image of the same area.

Overfocus casts the shadow upright; underfocus turns it by 180°.
"""

import itertools

import numpy as np
from scipy import fft, ndimage

from stream4d.analysis.calibration.rotation import Rotation, wrapped_angle
from stream4d.analysis.symmetry import smooth_unmasked
from stream4d.model.calibration import rotation_matrix
from stream4d.model.errors import InputError

COARSE_SIDE = 24
FINE_SIDE = 56
MIN_CORRELATION = 0.5


def rotation_from_points(
    shadow_points: np.ndarray,
    scan_points: np.ndarray,
    *,
    flip: bool | None = None,
    overfocus: bool = True,
) -> Rotation:
    """The orientation that maps features of the shadow image on to the same ones in the scan.

    Both are (n, 2) arrays of (row, column). Two points give the angle; it takes three, not in a
    line, to find a mirror.
    """
    shadow, scan = np.asarray(shadow_points, float), np.asarray(scan_points, float)
    if shadow.shape != scan.shape or shadow.ndim != 2 or shadow.shape[1] != 2 or len(shadow) < 2:
        raise InputError("give the same two or more (row, column) points in both images")
    source, target = ((points - points.mean(axis=0)) @ [1, 1j] for points in (shadow, scan))
    size = np.linalg.norm(source) * np.linalg.norm(target)
    if not size > 0:
        raise InputError("the matched points must be finite and must not all coincide")
    fits = {False: np.vdot(source, target) / size, True: np.vdot(1j * source.conj(), target) / size}
    lead = abs(fits[True]) - abs(fits[False])
    doubt = ""
    if flip is None:
        flip = bool(lead > 0.02)
        doubt = "" if abs(lead) > 0.02 else "points in a line cannot show a mirror"
    angle = np.degrees(np.angle(fits[flip])) + (0 if overfocus else 180)
    return Rotation(wrapped_angle(angle), flip, float(abs(fits[flip])), doubt)


def rotation_from_shadow(
    shadow: np.ndarray, image: np.ndarray, *, flip: bool | None = None, overfocus: bool = True
) -> Rotation:
    """Register a shadow image with a bright-field STEM image over angle, mirror, scale and shift.

    The lit disk may cover from half to three times the scan's width. The confidence is the
    correlation of the two images where they overlap. NaN pixels are left out.
    """
    from scipy.optimize import minimize

    if shadow.ndim != 2 or image.ndim != 2:
        raise InputError("the shadow image and the STEM image must both be 2-D")
    lit, known = _lit_area(shadow), np.isfinite(image)
    if lit.sum() < 100 or known.sum() < 100 or min(image.shape) < 8:
        return Rotation(0.0, bool(flip), 0.0, "the images are too small to compare", False)
    coarse = _Matcher(shadow, lit, image, COARSE_SIDE)
    flips = (False, True) if flip is None else (flip,)
    trials = itertools.product(flips, range(0, 360, 10), np.arange(-0.7, 1.15, 0.15))
    ranked = sorted(trials, key=lambda trial: -coarse.match(*trial)[0])
    fine, refined = _Matcher(shadow, lit, image, FINE_SIDE), []
    for mirrored, angle, zoom in _distinct(ranked, 4):
        simplex = np.array([[0, 0], [0.4, 0], [0, 0.5]]) + np.array([angle / 10, zoom * 10])
        found = minimize(
            lambda p, mirrored=mirrored: -fine.match(mirrored, p[0] * 10, p[1] / 10)[0],
            simplex[0],
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "xatol": 0.01, "fatol": 1e-3, "maxfev": 60},
        ).x
        refined.append(
            (*fine.match(mirrored, found[0] * 10, found[1] / 10), mirrored, found[0] * 10)
        )
    (score, correlation, mirrored, best), *rest = sorted(refined, reverse=True)
    rivals = [s for s, _, m, a in rest if m != mirrored or abs(wrapped_angle(a - best)) > 10]
    doubt = ""
    if correlation < MIN_CORRELATION:
        doubt = "the shadow image does not match the bright-field image"
    elif max(rivals, default=0.0) > 0.9 * score:
        doubt = "it is ambiguous: the shadow image matches in several orientations"
    angle_deg = wrapped_angle(best + (0 if overfocus else 180))
    return Rotation(angle_deg, mirrored, max(correlation, 0.0), doubt)


def _distinct(ranked: list[tuple[bool, int, float]], count: int) -> list[tuple[bool, int, float]]:
    chosen: list[tuple[bool, int, float]] = []
    for trial in ranked:
        if all(trial[0] != c[0] or abs(wrapped_angle(trial[1] - c[1])) > 20 for c in chosen):
            chosen.append(trial)
    return chosen[:count]


def _lit_area(shadow: np.ndarray) -> np.ndarray:
    """The inside of the aperture, clear of its edge. Dark features within it count as lit."""
    known = np.isfinite(shadow)
    if not known.any():
        return known
    smooth = smooth_unmasked(shadow, known, 1.0)
    bright = smooth > 0.15 * np.quantile(smooth[known], 0.99)
    for axis in (0, 1):
        from_start = np.logical_or.accumulate(bright, axis)
        bright = from_start & np.flip(np.logical_or.accumulate(np.flip(bright, axis), axis), axis)
    margin = 3 + int(0.02 * np.sqrt(bright.sum()))
    return ndimage.binary_erosion(bright, iterations=margin, border_value=1) & known


class _Matcher:
    """Masked correlation of the two images on a grid of about `side`² samples."""

    def __init__(self, shadow: np.ndarray, lit: np.ndarray, image: np.ndarray, side: int) -> None:
        known = np.isfinite(image)
        spacing = np.sqrt(image.size) / side
        counts = np.maximum((np.array(image.shape) - 1) / spacing, 1).astype(int) + 1
        target, seen = _sampled(_detail(image, known, spacing), known, np.indices(counts) * spacing)
        # At zoom 0 the lit area is as large as the scan.
        self.spacing = np.sqrt(lit.sum()) / side
        self.detail, self.lit = _detail(shadow, lit, self.spacing), lit
        self.center = np.reshape(ndimage.center_of_mass(lit), (2, 1, 1))
        reach = int(0.8 * max(counts))
        self.grid = np.indices((2 * reach + 1,) * 2) - reach
        self.size = [fft.next_fast_len(int(n) + 2 * reach, real=True) for n in counts]
        self.target = fft.rfft2(np.array([seen, target, target**2], np.float32), self.size)
        self.area = float(seen.sum())

    def match(self, flip: bool, angle_deg: float, zoom: float) -> tuple[float, float]:
        """The score and the correlation at the best shift. The score favours large overlaps."""
        back = rotation_matrix(-angle_deg) * self.spacing * np.exp(-zoom)
        places = np.tensordot(back[::-1] if flip else back, self.grid, 1) + self.center
        values, seen = _sampled(self.detail, self.lit, places)
        ones, first, second = fft.rfft2(
            np.array([seen, values, values**2], np.float32), self.size
        ).conj()
        target_ones, target, target_squared = self.target
        count, product, own, other = fft.irfft2(
            np.array(
                [ones * target_ones, first * target, second * target_ones, ones * target_squared]
            ),
            self.size,
        )
        power = np.clip(own, 0, None) * np.clip(other, 0, None)
        correlation = product / np.sqrt(power + 1e-3 * power.max() + 1e-30)
        score = correlation * (np.clip(count, 0, None) / self.area) ** 0.25
        row, col = np.unravel_index(score.argmax(), score.shape)
        # Interpolating the peak's height makes the score smooth in angle and zoom.
        gain = sum(
            _peak_gain(np.take(line, [at - 1, at, at + 1], mode="wrap"))
            for line, at in ((score[:, col], row), (score[row], col))
        )
        return float(score[row, col] + gain), float(correlation[row, col])


def _peak_gain(three: np.ndarray) -> float:
    return float((three[2] - three[0]) ** 2 / (8 * (2 * three[1] - three[0] - three[2]) + 1e-12))


def _detail(image: np.ndarray, seen: np.ndarray, spacing: float) -> np.ndarray:
    """Features of unit variance, without noise finer than `spacing` or uneven illumination."""
    image = np.where(seen, image - image[seen].mean(), 0)
    broad = smooth_unmasked(image, seen, np.sqrt(seen.sum()) / 5)
    detail = smooth_unmasked(image, seen, max(0.6 * spacing, 0.6)) - broad
    return detail / (detail[seen].std() or 1.0)


def _sampled(image: np.ndarray, seen: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    weight = ndimage.map_coordinates(seen.view(np.uint8), at, output=np.float32, order=1)
    return ndimage.map_coordinates(image, at, order=1), weight
