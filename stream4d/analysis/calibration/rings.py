"""Measures rings: the ellipse that they share, and their radii once it is undone."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from stream4d.analysis.polar import polar_transform, radial_profile
from stream4d.analysis.survey.mask.view import row_quantiles
from stream4d.analysis.symmetry import smooth_unmasked
from stream4d.model.calibration import Calibration

MAX_POINTS = 30_000
MAX_STRETCH = 0.07
"""Half the logarithm of the largest ellipse ratio that is searched for."""
SECTORS = 60


@dataclass(frozen=True, eq=False)
class Rings:
    """Concentric rings.

    Attributes
    ----------
    ratio, angle_deg, ratio_error
        Long over short axis; the long axis' direction, in (−90, 90]; a standard error.
    radii, errors, strengths
        Of each ring, ascending: pixels with the ellipse undone and the area kept; standard
        errors; shares of the signal.
    offset
        (x, y) of the rings' centre from the origin that was given.
    directions
        How many grain orientations the inner rings show; `SECTORS` if they are unbroken. A
        single crystal has at most six.
    spread
        Radial scatter of the points about their ring, over its radius.
    """

    ratio: float
    angle_deg: float
    ratio_error: float
    radii: np.ndarray
    errors: np.ndarray
    strengths: np.ndarray
    offset: tuple[float, float]
    directions: int
    spread: float

    def correction(self) -> np.ndarray:
        """The 2×2 matrix that makes these rings round."""
        ellipse = Calibration(ellipse_ratio=self.ratio, ellipse_angle_deg=self.angle_deg)
        return ellipse.ellipse_correction()


def fit_rings(x: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> Rings | None:
    """Fit one ellipse to all the rings that points lie on. None if they form no ring.

    `x` and `y` are pixel offsets from the origin, such as those of a polycrystal's Bragg disks.
    """
    points = np.asarray(x, np.float64) + 1j * np.asarray(y, np.float64)
    weights = np.ones(points.size) if weights is None else np.asarray(weights, np.float64)
    (kept,) = np.nonzero((np.abs(points) > 2) & (weights > 0))
    if kept.size < 12:
        return None
    if kept.size > MAX_POINTS:
        kept = np.random.default_rng(0).choice(kept, MAX_POINTS, replace=False)
    points, weights = points[kept], weights[kept]
    stretch, offset = _sharpest_stretch(points, weights), 0j
    for _ in range(2):
        radii = _ring_radii(np.abs(_rounded(points - offset, stretch)), weights)
        if radii.size == 0:
            return None
        fit = _RingFit(points, weights, radii, stretch, offset)
        if not all(fit.step() for _ in range(4)):
            return None
        stretch, offset = fit.stretch, fit.offset
    return fit.rings()


def fit_pattern_rings(
    pattern: np.ndarray,
    origin: tuple[float, float],
    *,
    mask: np.ndarray | None = None,
    inner: float = 0.0,
    ring_width: float = 1.5,
) -> Rings | None:
    """Fit the rings or the halo of an image, through the crest of each along many directions.

    `inner` is the radius, in pixels, within which the direct beam lies. `ring_width` is about the
    standard deviation of a ring's cross-section.
    """
    seen = np.isfinite(pattern) if mask is None else np.isfinite(pattern) & ~mask
    if not seen.any():
        return None
    smooth = smooth_unmasked(pattern, seen, 0.7)
    # On the square root, noise is the same for weak and strong rings.
    levels = np.sqrt(np.clip(smooth - min(smooth[seen].min(), 0), 0, None))
    polar = polar_transform(levels, origin, mask=~seen, step=0.5)
    blurred = ndimage.gaussian_filter1d(polar.values, 2 * ring_width, axis=0, truncate=3)
    # Differences over a whole pixel do not see the kinks of the bilinear interpolation.
    crest = np.full_like(blurred, np.nan)
    crest[2:-2] = 2 * blurred[2:-2] - blurred[4:] - blurred[:-4]
    crest[polar.radii < _first_valley(row_quantiles(polar.values), polar.radii, inner)] = np.nan
    roughness = np.abs(crest - np.roll(crest, 3, axis=1))
    if not np.isfinite(roughness).any():
        return None
    floor = max(4 * float(np.nanmedian(roughness)), 0.02 * float(np.nanmax(crest)), 1e-6)
    before, here, after = crest[:-2], crest[1:-1], crest[2:]
    ring, ray = np.nonzero((here > before) & (here >= after) & (here > floor))
    before, here, after = before[ring, ray], here[ring, ray], after[ring, ray]
    radius = (ring + 1 + (after - before) / (2 * (2 * here - before - after))) * 0.5
    return fit_rings(radius * np.cos(polar.angles[ray]), radius * np.sin(polar.angles[ray]), here)


def strongest_ring(
    pattern: np.ndarray,
    origin: tuple[float, float],
    *,
    matrix: np.ndarray | None = None,
    mask: np.ndarray | None = None,
    inner: float = 0.0,
) -> tuple[float, float] | None:
    """Radius and full width at half prominence, in pixels, of the profile's highest ring."""
    profile = radial_profile(pattern, origin, matrix=matrix, mask=mask, step=0.5)
    known = profile.pixels > 0.1 * np.pi * profile.radii + 1e-9
    if known.sum() < 8:
        return None
    radii = profile.radii[known]
    mean = ndimage.gaussian_filter1d(profile.mean[known], 1.0)
    beyond = radii >= _first_valley(mean, radii, inner)
    radii, mean = radii[beyond], mean[beyond]
    if radii.size < 5:
        return None
    base = np.maximum(np.minimum.accumulate(mean), np.minimum.accumulate(mean[::-1])[::-1])
    top = int((mean - base).argmax())
    if not mean[top] - base[top] > 0.02 * abs(mean[top]):
        return None
    spans, _ = ndimage.label(mean > (mean[top] + base[top]) / 2)
    return float(radii[top]), float(np.ptp(radii[spans == spans[top]])) + 0.5


def _first_valley(profile: np.ndarray, radii: np.ndarray, inner: float) -> float:
    """Where the direct beam's tail stops falling."""
    rising = (profile[2:] > profile[:-2]) & (radii[:-2] >= inner)
    return float(radii[rising.argmax()]) if rising.any() else np.inf


def _rounded(points: np.ndarray, stretch: complex) -> np.ndarray:
    """Undo an ellipse. `stretch` is half the log of its ratio, at twice its angle."""
    size = abs(stretch)
    return points * np.cosh(size) - np.conj(points) * stretch * np.sinh(size) / max(size, 1e-12)


def _sharpest_stretch(points: np.ndarray, weights: np.ndarray) -> complex:
    """The stretch that best lines up the histograms of log radius in each direction."""
    width, sectors = 0.004, 24
    logs = np.log(np.abs(points))
    bins = ((logs - logs.min()) / width).astype(np.intp)
    sector = (np.angle(points) % np.pi * (sectors / np.pi)).astype(np.intp) % sectors
    length = bins.max() + 128
    counts = np.bincount(sector * length + bins, weights, sectors * length).reshape(sectors, -1)
    spectra = np.fft.rfft(np.sqrt(ndimage.gaussian_filter1d(counts, 1.5, axis=1)), axis=1)
    first, second = np.triu_indices(sectors, 1)
    overlap = np.fft.irfft(spectra[first] * spectra[second].conj(), length, axis=1)
    axis = np.arange(-MAX_STRETCH, MAX_STRETCH + 1e-9, 0.0035)
    trials = (axis[:, None] + 1j * axis).ravel()
    trials = trials[np.abs(trials) <= MAX_STRETCH]
    turns = np.exp(-2j * np.pi * (np.arange(sectors) + 0.5) / sectors)
    lags = np.rint((trials[:, None] * (turns[first] - turns[second])).real / width).astype(np.intp)
    score = overlap[np.arange(first.size), lags].sum(axis=1)
    return complex(trials[(score * (1 - 0.1 * np.abs(trials))).argmax()])


def _ring_radii(distances: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Maxima of the radial histogram that stand well above their surroundings."""
    width = max(0.1, float(np.median(distances)) / 800)
    counts = np.bincount((distances / width).astype(np.intp), weights)
    density = ndimage.gaussian_filter1d(np.pad(counts, (0, 20)), 4.0)
    surroundings = ndimage.percentile_filter(density[::4], 25, 31).repeat(4)[: density.size]
    tops = (density == ndimage.maximum_filter1d(density, 17)) & (density > 0.02 * density.max())
    return (np.flatnonzero(tops & (density > 3 * surroundings)) + 0.5) * width


class _RingFit:
    """Robust Gauss–Newton steps on the ellipse, the centre and every ring's radius."""

    def __init__(
        self,
        points: np.ndarray,
        weights: np.ndarray,
        radii: np.ndarray,
        stretch: complex,
        offset: complex,
    ) -> None:
        self.points, self.weights, self.radii = points, weights, radii
        self.stretch, self.offset = stretch, offset

    def step(self) -> bool:
        """Improve the fit. False if too few points lie on the rings."""
        rounded = _rounded(self.points - self.offset, self.stretch)
        distance = np.abs(rounded)
        self.ring = np.searchsorted((self.radii[1:] + self.radii[:-1]) / 2, distance)
        misses = distance - self.radii[self.ring]
        close = np.abs(misses) < np.maximum(1.5, 0.04 * distance)
        if close.sum() < 12:
            return False
        self.scatter = max(1.48 * float(np.median(np.abs(misses[close]))), 0.01)
        agreement = np.clip(1 - (misses / (4.7 * self.scatter)) ** 2, 0, None) ** 2
        self.used = self.weights * agreement * close
        self.turn = rounded / distance
        twice = self.turn**2 * distance
        design = np.array([twice.real, twice.imag, self.turn.real, self.turn.imag, misses])
        # Taking out each ring's mean solves for the radii without a column for each.
        self.totals = np.bincount(self.ring, self.used, self.radii.size) + 1e-300
        means = np.array([self._ring_sums(row) / self.totals for row in design])
        design -= means[:, self.ring]
        normal = (design * self.used) @ design.T
        self.covariance = np.linalg.pinv(normal[:4, :4], rcond=1e-9)
        change = self.covariance @ normal[:4, 4]
        self.stretch += complex(*change[:2])
        self.offset += complex(*change[2:])
        self.radii = np.sort(self.radii + means[4] - change @ means[:4])
        return abs(self.stretch) < 2 * MAX_STRETCH

    def rings(self) -> Rings | None:
        counts = self.totals**2 / (self._ring_sums(self.used) + 1e-300)
        real = counts >= 4
        if not real.any():
            return None
        strengths = self.totals / self.weights.sum()
        inner = np.flatnonzero(real & (strengths >= 0.15 * strengths[real].max()))[:2]
        mean_weight = np.sum(self.used**2) / self.used.sum()
        stretch_error = self.scatter * np.sqrt(mean_weight * np.trace(self.covariance[:2, :2]) / 2)
        return Rings(
            ratio=float(np.exp(2 * abs(self.stretch))),
            angle_deg=float(np.degrees(np.angle(self.stretch)) / 2),
            ratio_error=float(2 * stretch_error),
            radii=self.radii[real],
            errors=self.scatter / np.sqrt(counts[real]),
            strengths=strengths[real],
            offset=(self.offset.real, self.offset.imag),
            directions=max(self._directions(ring) for ring in inner),
            spread=self.scatter / float(np.average(self.radii, weights=self.totals)),
        )

    def _ring_sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.ring, self.used * values, self.radii.size)

    def _directions(self, ring: int) -> int:
        on_ring = self.ring == ring
        sector = np.rint(np.angle(self.turn[on_ring]) * SECTORS / np.pi - 0.01).astype(np.intp)
        signal = np.bincount(sector % SECTORS, self.used[on_ring], SECTORS)
        lit = signal > 0.05 * np.sort(signal)[-3:].mean()
        if lit.mean() >= 0.75:
            return SECTORS
        return int(np.sum(lit & ~np.roll(lit, 1)))
