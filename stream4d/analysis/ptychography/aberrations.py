"""The first step of the aberration fit: defocus and astigmatism, with no start needed.

At scan frequency K they multiply the bright field by exp(2i kᵀMK), where χ(k) = kᵀMk. The fit
finds the M under which the disk overlaps add up most coherently.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from stream4d.analysis.ptychography.bright_field import BrightField, subtract_means
from stream4d.analysis.ptychography.lens import TWOFOLD, Aberrations
from stream4d.analysis.ptychography.shadow_shift import shadow_shifts
from stream4d.model.calibration import Step, both_steps

FIT_SIDE = 80
FIT_FREQUENCIES = 192
MIN_SIGNIFICANCE = 6.0
ALIASED_STEP = 0.75
"""Step times aperture radius (0.25 at full sampling) past which the spectrum misleads."""
_DEFOCUS = np.eye(2)[None]
_TWIST = np.array([[[0.0, -1.0], [1.0, 0.0]]])


@dataclass(frozen=True)
class AberrationFit:
    """Fitted values, and the standard deviations by which the signal they explain beats noise."""

    aberrations: Aberrations
    significance: float


class FocusSample:
    """The bright field at the strongest scan frequencies of part of a scan.

    Parameters
    ----------
    pixel_size, step, wavelength
        Å⁻¹ per detector pixel, Å between positions, and Å.
    region
        The positions to use.
    """

    def __init__(
        self,
        field: BrightField,
        region: tuple[slice, slice],
        *,
        pixel_size: float,
        step: Step,
        wavelength: float,
    ) -> None:
        self.pixels = field.pixels(max(int(field.radius / 12), 1))
        self.wavelength, self.aperture = wavelength, field.radius * pixel_size
        self.width = self.pixels.binning * pixel_size
        images = field.images(self.pixels, region)
        level = float(np.abs(subtract_means(images, field.usable[region], images)).max()) or 1.0
        self.steps, self.radius = np.array(both_steps(step)), field.radius
        self.images = images = images / np.float32(level)
        self.step = float(self.steps.max())
        self.cells = (self.pixels.corners - self.pixels.corners.min(axis=0)) // self.pixels.binning
        self.aliased = self.step * self.aperture > ALIASED_STEP
        self.shadow = shadow_shifts(images, self.cells) if self.aliased else None
        # The taper keeps a lattice's power at its own frequency.
        taper = np.outer(*(np.sqrt(np.hanning(n + 2)[1:-1]) for n in images.shape[1:]))
        spectra = fft.rfft2(images * taper.astype(np.float32)).reshape(len(images), -1)
        parts = spectra.view(np.float32)
        power = np.einsum("pk,pk->k", parts, parts).reshape(-1, 2).sum(axis=1)
        rows, cols = images.shape[1:]
        grid = np.meshgrid(fft.fftfreq(rows), fft.rfftfreq(cols), indexing="ij")
        frequencies = np.stack(grid, axis=-1).reshape(-1, 2) / self.steps
        length = np.hypot(*frequencies.T)
        (useful,) = np.nonzero(
            (length > 1.5 / np.max(self.steps * (rows, cols))) & (length < 1.9 * self.aperture)
        )
        ranked = useful[np.argsort(-power[useful])]
        chosen, quiet = ranked[:FIT_FREQUENCIES], np.argsort(power)[: power.size // 2][::-1][:128]
        # Noise is measured on sums over half the disk, since it may be shared between neighbours.
        halves = np.sign(self.pixels.offsets.T + 1e-9) * self.pixels.inside
        sums = halves @ spectra[:, quiet] / np.linalg.norm(self.pixels.inside)
        self.noise = float(np.mean(np.abs(sums) ** 2)) + 1e-12
        self.frequencies, self.spectra = frequencies[chosen], spectra[:, chosen].T.copy()
        self.excess = np.clip(power[chosen] - np.median(power), 0, None) + 1e-12

    def fit(
        self,
        to_scan: np.ndarray,
        *,
        defocus: float | None = None,
        astigmatism: tuple[float, float] | None = None,
    ) -> AberrationFit:
        """Fit whichever of the defocus and the (astigmatism, angle) is not given.

        `to_scan` is `Calibration.detector_to_scan()`. With no signal the free values stay zero.
        """
        given = Aberrations(defocus or 0.0, *(astigmatism or ()))
        if len(self.frequencies) == 0:
            return AberrationFit(given, 0.0)
        overlaps, fixed = _Overlaps(self, to_scan), given.matrix()
        free = np.concatenate([_DEFOCUS[: defocus is None], TWOFOLD[: 2 * (not astigmatism)]])
        best = fixed
        if len(free):
            measured = np.tensordot(free, self._direct_estimate(to_scan), 2) / 2
            best = fixed + np.tensordot(measured, free, 1)
        if len(free) and self.shadow is None:
            starts = (best, overlaps.search_defocus(fixed) if defocus is None else fixed)
            best = max((overlaps.climb(start, free) for start in starts), key=overlaps.score)
            blur = Aberrations.from_matrix(best - fixed).largest * self.wavelength * self.aperture
            if self.aliased and blur > self.step:
                # So wide a probe would have shown a moving shadow: this is an alias.
                return AberrationFit(given, 0.0)
        significance = overlaps.significance(best)
        found = Aberrations.from_matrix(best) if significance > MIN_SIGNIFICANCE else given
        return AberrationFit(found, significance)

    def parallax_axes(self, to_scan: np.ndarray) -> np.ndarray:
        """The turn or mirror that, applied after `to_scan`, leaves a plain defocus.

        Out of focus each pixel's image is shifted along that pixel's direction, which shows the
        detector's orientation up to a half turn. In focus the answer means nothing.
        """
        axes = _orthogonal_part(self._direct_estimate(to_scan)).T
        if self.shadow is not None:
            return axes
        start = self._direct_estimate(axes @ to_scan)
        every = np.concatenate([_DEFOCUS, TWOFOLD, _TWIST])
        return _orthogonal_part(_Overlaps(self, axes @ to_scan).climb(start, every)).T @ axes

    @property
    def depth_of_focus(self) -> float:
        """The defocus, in Å, that turns the signal at the disk's edge by a radian."""
        typical = np.average(np.hypot(*self.frequencies.T), weights=self.excess)
        return float(1 / (2 * np.pi * self.wavelength * self.aperture * typical))

    def _direct_estimate(self, to_scan: np.ndarray) -> np.ndarray:
        """D, with no start needed: from the shadow, or roughly from the phase between pixels."""
        if self.shadow is not None:
            # A ray crosses the specimen at R − λDk, so a feature moves by D⁻¹ δR / λ.
            moves = to_scan @ self.shadow * self.pixels.binning
            return np.linalg.inv(moves).T * self.steps / self.wavelength
        cells = self.cells
        grid = np.zeros((len(self.spectra), *(cells.max(axis=0) + 1)), np.complex64)
        grid[:, cells[:, 0], cells[:, 1]] = self.spectra
        links = (grid[:, 1:] * grid[:, :-1].conj(), grid[:, :, 1:] * grid[:, :, :-1].conj())
        slopes = []
        for link in links:
            total = link.sum(axis=(1, 2))
            weight = np.abs(total)
            slopes.append(
                np.linalg.lstsq(
                    self.frequencies * weight[:, None], np.angle(total) * weight, rcond=1e-3
                )[0]
            )
        per_bin = -2 * np.pi * self.wavelength * self.pixels.binning
        return np.linalg.solve(to_scan.T, np.array(slopes)) / per_bin


def liveliest_region(activity: np.ndarray) -> tuple[slice, slice]:
    """The window of at most `FIT_SIDE` positions a side with the largest sum. NaN counts as 0."""
    spans = [
        [np.s_[int(first) : int(first) + FIT_SIDE] for first in np.unique(firsts)]
        for firsts in (np.linspace(0, max(n - FIT_SIDE, 0), 7) for n in activity.shape)
    ]
    windows = [(rows, cols) for rows in spans[0] for cols in spans[1]]
    return max(windows, key=lambda window: np.nansum(activity[window]))


def _orthogonal_part(matrix: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrix)
    return left @ right


class _Overlaps:
    """The power that phase and amplitude together explain, as a function of the matrix D."""

    def __init__(self, sample: FocusSample, to_scan: np.ndarray) -> None:
        self.sample = sample
        self.k = (sample.pixels.offsets @ to_scan.T).astype(np.float32)
        even = (sample.frequencies**2).sum(axis=1)[:, None] + (self.k**2).sum(axis=1)
        odd, slope = 2 * sample.frequencies @ self.k.T, 0.5 / (sample.aperture * sample.width)
        lower, upper = (
            np.clip(0.5 + (sample.aperture**2 - even + side) * slope, 0, sample.pixels.inside)
            for side in (odd, -odd)
        )
        weights = np.array([lower + upper, lower - upper], np.float32)
        weights /= np.linalg.norm(weights, axis=2, keepdims=True) + 1e-6
        self.terms = weights * sample.spectra
        self.turns = 2 * np.pi * sample.wavelength * sample.frequencies

    def _turned(self, matrix: np.ndarray, count: int | None = None) -> np.ndarray:
        angles = (self.turns[:count] @ matrix.T).astype(np.float32) @ self.k.T
        phasors = np.empty(angles.shape, np.complex64)
        phasors.real, phasors.imag = np.cos(angles), np.sin(angles)
        return self.terms[:, :count] * phasors

    def score(self, matrix: np.ndarray, count: int | None = None) -> float:
        return float(np.sum(np.abs(self._turned(matrix, count).sum(axis=2)) ** 2))

    def significance(self, matrix: np.ndarray) -> float:
        terms = 2 * len(self.turns)
        return float((self.score(matrix) / self.sample.noise - 1.3 * terms) / np.sqrt(terms))

    def search_defocus(self, fixed: np.ndarray) -> np.ndarray:
        """The best of the defoci at which neighbouring pixels stay within half a turn."""
        reach = int(np.pi * self.sample.aperture / self.sample.width)
        steps = np.array(sorted(range(-reach, reach + 1), key=abs)) * self.sample.depth_of_focus
        return max((fixed + s * np.eye(2) for s in steps), key=lambda m: self.score(m, 48))

    def climb(self, start: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The nearest maximum of the score along the matrices in `free`."""
        from scipy.optimize import minimize

        free, scale = free * self.sample.depth_of_focus, self.score(start) + 1e-30

        def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
            turned = self._turned(start + np.tensordot(values, free, 1))
            sums = turned.sum(axis=2)
            pull = (sums.conj()[..., None] * (turned @ self.k.astype(np.complex64))).imag.sum(
                axis=0
            )
            slope = 2 * np.tensordot(free, pull.T @ self.turns, 2)
            return -float(np.sum(np.abs(sums) ** 2)) / scale, slope / scale

        options = {"gtol": 1e-3, "maxiter": 30}
        values = minimize(loss, np.zeros(len(free)), jac=True, method="BFGS", options=options).x
        return start + np.tensordot(values, free, 1)
