"""Differential phase contrast: from the centre of mass to the specimen's phase."""

import numpy as np
from scipy import fft

from stream4d.analysis.calibration.half_turn import skewness
from stream4d.analysis.calibration.surface import (
    MAJORITY,
    fit_surface,
    floor_surface,
    weighted_surface,
)
from stream4d.model.calibration import Step, both_steps
from stream4d.model.errors import InputError

MAX_PADDING = 128


def remove_descan(
    com_x: np.ndarray,
    com_y: np.ndarray,
    *,
    matrix: np.ndarray | None = None,
    max_degree: int = 1,
    step: Step = 1.0,
) -> np.ndarray:
    """The centre of mass less its smooth baseline, in scan axes, as (2, rows, columns).

    The baseline is a constant unless a plane (or, with `max_degree` 2, a parabola) explains most
    of the variation between regions. Its level is that of the vacuum where that fills most of the
    scan; else the one that leaves the ground between atoms flat. `matrix` and `step` are as in
    `integrate_dpc`.
    """
    measured = np.stack([com_x, com_y]).astype(np.float64)
    fit = fit_surface(measured, max_degree=max_degree)
    deflection = measured - fit.values
    power = float(np.nanmean(deflection**2))
    # The fit is the vacuum's level only if as many positions have it as the fit needs.
    flat = np.nanquantile(np.mean(deflection**2, axis=0), MAJORITY)
    mostly_vacuum = fit.stepped or flat <= 0.1 * power
    periods = _periods(deflection, power)
    if not mostly_vacuum and periods > 2.5:
        # Fine detail everywhere: atoms cut by the scan's edge would tilt a plain fit, so taper it.
        taper = np.outer(*(np.hanning(n + 2)[1:-1] for n in com_x.shape))
        deflection = measured - weighted_surface(measured, taper, degree=fit.degree)
    if matrix is not None:
        deflection = np.tensordot(matrix, deflection, 1)
    if mostly_vacuum or periods < 1.25 or min(com_x.shape) < 6:
        return deflection
    return deflection - _ground_slope(deflection, min(max_degree + 1, 2), step)


def _ground_slope(deflection: np.ndarray, degree: int, step: Step) -> np.ndarray | float:
    """The deflection that belongs to the phase's floor, if it has one: if its peaks are sparse."""
    phase = integrate_dpc(*deflection, step=step)
    if not np.nanstd(phase) > 0:
        return 0.0
    # A wrong tilt hides the skew, and the median surface can follow a broad peak's flank.
    levelled = phase - floor_surface(phase, degree=degree, below=0.5)
    skew = max(skewness(levelled), skewness(phase), key=abs)
    if abs(skew) < 0.5:
        return 0.0
    floor = floor_surface(phase, degree=degree, below=0.05 if skew > 0 else 0.95)
    return np.array(np.gradient(floor, *both_steps(step), edge_order=2)) / (2 * np.pi)


def _periods(deflection: np.ndarray, power: float) -> float:
    """How many times the deflections' typical wavelength fits across the scan."""
    steps = [np.diff(deflection, axis=axis) for axis in (1, 2)]
    roughness = sum(np.nansum(step**2) / max(np.isfinite(step).sum(), 1) for step in steps)
    return float(np.sqrt(roughness / (power + 1e-300)) * min(deflection.shape[1:]) / (2 * np.pi))


def integrate_dpc(
    com_x: np.ndarray,
    com_y: np.ndarray,
    *,
    matrix: np.ndarray | None = None,
    step: Step = 1.0,
    iterations: int = 10,
    low_pass: float | None = None,
    high_pass: float | None = None,
) -> np.ndarray:
    """The phase whose gradient is 2π times the beam's deflection.

    Fourier integration on a padded grid, repeated on what is left of the measured gradient, so
    that opposite edges of the scan need not match (Savitzky et al., 2021). The corrections are
    combined by conjugate gradients. Missing positions are treated like the padding.

    Parameters
    ----------
    com_x, com_y
        Centre of mass about the origin, over the scan. NaN where missing.
    matrix
        Takes them to Å⁻¹ in scan axes: `Calibration.detector_to_scan()`. Default: they are so.
    step
        Å between positions: one number, or one for x and one for y.
    iterations
        Most rounds of boundary correction.
    low_pass, high_pass
        Frequencies, per unit of `step`, at which Butterworth filters halve the phase.

    Returns
    -------
    numpy.ndarray
        Radians, with zero mean. NaN where the centre of mass is.
    """
    if com_x.ndim != 2 or com_x.shape != com_y.shape:
        raise InputError(f"DPC needs two maps of one shape, not {com_x.shape} and {com_y.shape}")
    known = np.isfinite(com_x) & np.isfinite(com_y)
    along_x, along_y = both_steps(step)
    gradient = np.where(known, [com_x, com_y], 0.0) * (2 * np.pi * along_x)
    if matrix is not None:
        gradient = np.tensordot(matrix, gradient, 1)
    scale = np.abs(gradient).max(initial=0.0)
    if scale == 0:
        return np.where(known, 0.0, np.nan)
    grid = _PaddedGrid(known, along_y / along_x)
    spectrum = grid.solve((gradient / scale).astype(np.float32), iterations)
    frequency = np.hypot(*grid.frequencies) / along_x
    if low_pass is not None:
        spectrum /= 1 + (frequency / low_pass) ** 4
    if high_pass is not None:
        spectrum *= 1 - 1 / (1 + (frequency / high_pass) ** 4)
    phase = grid.image(spectrum).astype(np.float64) * scale
    return np.where(known, phase - phase[known].mean(), np.nan)


class _PaddedGrid:
    """Fourier derivatives on a grid larger than the scan, compared only where it is known.

    Lengths are in steps along x. `aspect` is the step along y.
    """

    def __init__(self, known: np.ndarray, aspect: float) -> None:
        self.known = known
        self.shape = [
            fft.next_fast_len(n + min(max(n, 8), MAX_PADDING), real=True) for n in known.shape
        ]
        cycles = fft.fftfreq(self.shape[0])[:, None], fft.rfftfreq(self.shape[1])[None]
        self.frequencies = cycles[0], cycles[1] / aspect
        # A real image has no derivative at the Nyquist frequency.
        self.derivatives = [
            (2j * np.pi * np.where(np.abs(turns) < 0.5, f, 0)).astype(np.complex64)
            for turns, f in zip(cycles, self.frequencies, strict=True)
        ]
        squared = (2 * np.pi * np.hypot(*self.frequencies)) ** 2
        squared[0, 0] = np.inf
        self.inverse_laplacian = (1 / squared).astype(np.float32)

    def image(self, spectrum: np.ndarray) -> np.ndarray:
        return fft.irfft2(spectrum, self.shape)[: self.known.shape[0], : self.known.shape[1]]

    def gradient(self, spectrum: np.ndarray) -> np.ndarray:
        return np.stack([self.image(spectrum * d) * self.known for d in self.derivatives])

    def integrate(self, gradient: np.ndarray) -> np.ndarray:
        along_x, along_y = (
            fft.rfft2(part, self.shape) * d
            for part, d in zip(gradient, self.derivatives, strict=True)
        )
        return -(along_x + along_y) * self.inverse_laplacian

    def solve(self, residual: np.ndarray, iterations: int) -> np.ndarray:
        """The spectrum of the phase. `residual` starts as the gradient and is used up."""
        spectrum = np.zeros(self.inverse_laplacian.shape, np.complex64)
        direction, slope = np.zeros_like(spectrum), np.zeros_like(residual)
        first = previous = np.inf
        for _ in range(iterations):
            correction = self.integrate(residual)
            correction_slope = self.gradient(correction)
            gain = float(np.sum(correction_slope * residual, dtype=np.float64))
            first = gain if np.isinf(first) else first
            if gain <= 1e-9 * first:
                break
            direction = correction + gain / previous * direction
            slope = correction_slope + gain / previous * slope
            length = gain / float(np.sum(slope * slope, dtype=np.float64))
            spectrum += length * direction
            residual -= length * slope
            previous = gain
        return spectrum
