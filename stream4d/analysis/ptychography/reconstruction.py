"""Phase and amplitude from the bright field, in one step.

For a weak object exp(a + iφ), a bright-field pixel k varies with the scan frequency K as
G = exp(2i kᵀMK) [(a + iφ) l exp(−iχ(K)) + (a − iφ) u exp(iχ(K))], where l and u are its shares in
the disks at +K and −K. Each frequency is solved by least squares over the pixels.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import fft

from stream4d.analysis.ptychography.bright_field import BrightField, Pixels, subtract_means
from stream4d.analysis.ptychography.lens import Aberrations
from stream4d.analysis.ptychography.parallax import MEMORY_BYTES, sideband_sums
from stream4d.analysis.ptychography.sidebands import Frequencies, even_length
from stream4d.kernels.ptychography import add_overlaps
from stream4d.model.calibration import Step, both_steps

Method = Literal["weighted", "sideband"]

CHUNK_BYTES = 2**21
REGULARIZATION_RANGE = (0.003, 0.2)


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """Phase in radians and amplitude about 1, NaN at missing positions, and how they were made."""

    phase: np.ndarray
    amplitude: np.ndarray
    aberrations: Aberrations
    binning: int
    passes: int


def reconstruct(
    field: BrightField,
    to_scan: np.ndarray,
    *,
    step: Step,
    wavelength: float,
    aberrations: Aberrations,
    method: Method = "weighted",
    regularization: float | None = None,
    memory_bytes: int = MEMORY_BYTES,
    threads: int = 1,
    progress: Callable[[float], None] = lambda fraction: None,
) -> Reconstruction:
    """Reconstruct with known aberrations. `to_scan` takes pixel offsets to Å⁻¹ in scan axes."""
    pixel_size, steps = float(np.sqrt(abs(np.linalg.det(to_scan)))), np.array(both_steps(step))
    aperture, sides = field.radius * pixel_size, np.array(field.usable.shape)
    per_pass = max(memory_bytes // (4 * field.usable.size), 1)
    # Å by which the images of neighbouring pixels are shifted against each other.
    parallax = wavelength * aberrations.largest * pixel_size
    highest = min(2 * aperture, 0.5 / steps.min())
    pixels = field.pixels(_binning(field.radius, per_pass, parallax * highest))
    # Padding by the probe's width keeps each edge of the scan from wrapping round to the other.
    margins = ((aberrations.probe_radius(wavelength, aperture) + 0.6 / aperture) / steps).astype(
        int
    )
    shape = tuple(even_length(side) for side in sides + np.minimum(margins + 1, sides))
    passes = -(-len(pixels) // per_pass)
    if (aberrations.coma or aberrations.spherical) and method == "weighted":
        # A pixel's shift then depends on the frequency, which takes the slower, general kernel.
        frequencies = Frequencies.within(2 * aperture, shape, steps, 1)
        terms = aberrations.terms(wavelength, aperture)
        general = sideband_sums(
            field, pixels, to_scan, terms, frequencies, shape, memory_bytes, threads, progress
        )
        overlaps = _Overlaps.of_sidebands(general, frequencies, shape)
    else:
        sums = _OverlapSums(
            shape,
            method,
            steps=steps,
            aperture=aperture,
            width=pixels.binning * pixel_size,
            curvature=-np.pi * wavelength * aberrations.matrix(),
        )
        for number in range(passes):

            def report(fraction: float, done: int = number) -> None:
                progress((done + fraction) / passes)

            part = pixels[number * len(pixels) // passes : (number + 1) * len(pixels) // passes]
            sums.add_pass(field, part, to_scan, threads, report)
        overlaps = sums.overlaps()
    rows, cols = field.usable.shape
    phase, absorption = (
        np.where(field.usable, image[:rows, :cols], np.nan).astype(np.float64)
        for image in fft.irfft2(overlaps.solve(regularization), shape)
    )
    return Reconstruction(phase, 1 + absorption, aberrations, pixels.binning, passes)


def _binning(radius: float, per_pass: int, turns_per_pixel: float) -> int:
    """As coarse as costs nothing; coarser to save passes; never so that defocus blurs a bin."""
    to_fit = int(np.ceil(np.sqrt(np.pi * (radius + 1) ** 2 / per_pass)))
    wanted = max(int(radius / 16), min(to_fit, int(radius / 10)))
    return max(min(wanted, int(0.25 / max(turns_per_pixel, 1e-9))), 1)


@dataclass(frozen=True, eq=False)
class _Overlaps:
    """At each scan frequency Σ L*G, Σ U*G, Σ l² + u² and 2 Σ L*U; and the variance of one G."""

    lower: np.ndarray
    upper: np.ndarray
    total: np.ndarray
    shared: np.ndarray
    noise: float

    @classmethod
    def of_sidebands(
        cls, sums: np.ndarray, frequencies: Frequencies, shape: tuple[int, ...]
    ) -> "_Overlaps":
        grid = np.zeros((shape[0], shape[1] // 2 + 1, sums.shape[1]), np.float32)
        grid[tuple(frequencies.cycles.T)] = sums
        parts, total = grid.view(np.complex64), grid[..., 10] + grid[..., 11]
        noise = np.median((sums[:, 4:8] ** 2).sum(axis=1) / (sums[:, 10:].sum(axis=1) + 1e-6))
        return cls(parts[..., 0], parts[..., 1], total, 2 * parts[..., 4], float(noise))

    def explained(self) -> np.ndarray:
        """The power of the data that a phase accounts for."""
        power = self.total - self.shared.real
        matched = np.abs(self.lower - self.upper).astype(np.float64) ** 2
        return np.asarray(matched / (power + 1e-3 * power.max() + 1e-12))

    def solve(self, regularization: float | None) -> np.ndarray:
        """Σ Γ* G / Σ |Γ|² for the phase, then the same for the amplitude in what is left."""
        power = self.total - self.shared.real
        floor = (regularization or self._noise_to_signal(power)) * float(power.max()) + 1e-12
        phase = -1j * (self.lower - self.upper) / (power + floor)
        left = self.lower + self.upper - self.shared.imag * phase
        return np.array([phase, left / (self.total + self.shared.real + floor)])

    def _noise_to_signal(self, power: np.ndarray) -> float:
        """Wiener's constant for a white phase, as a share of the best transferred power."""
        excess = (self.explained() - self.noise)[power > 0].sum()
        signal = excess / (power.sum(dtype=np.float64) + 1e-12)
        if not signal > 0:
            return REGULARIZATION_RANGE[1]
        return float(np.clip(self.noise / signal / power.max(), *REGULARIZATION_RANGE))


class _OverlapSums:
    """Sums over the pixels seen so far, at every scan frequency. χ(k) = kᵀ `curvature` k."""

    def __init__(
        self,
        shape: tuple[int, ...],
        method: Method,
        *,
        steps: np.ndarray,
        aperture: float,
        width: float,
        curvature: np.ndarray,
    ) -> None:
        self.shape, self.aperture, self.width, self.curvature = shape, aperture, width, curvature
        self.x, self.y = fft.fftfreq(shape[0], steps[0]), fft.rfftfreq(shape[1], steps[1])
        self.sums = np.zeros((self.x.size, 6, self.y.size), np.float32)
        self.method = method
        self.energy = self.area = self.brightness = 0.0

    def add_pass(
        self,
        field: BrightField,
        pixels: Pixels,
        to_scan: np.ndarray,
        threads: int,
        progress: Callable[[float], None],
    ) -> None:
        """Read these pixels over the whole scan, and transform them a cacheful at a time."""
        images = field.images(pixels, progress=lambda fraction: progress(fraction / 2))
        rows, cols = field.usable.shape
        chunk = int(np.clip(CHUNK_BYTES * threads // (4 * np.prod(self.shape)), 1, len(pixels)))
        padded = np.zeros((chunk, *self.shape), np.float32)
        for first in range(0, len(pixels), chunk):
            span, count = slice(first, first + chunk), min(chunk, len(pixels) - first)
            means = subtract_means(images[span], field.usable, padded[:count, :rows, :cols])
            self.brightness += float(means.sum(dtype=np.float64))
            self._add(padded[:count], pixels[span], to_scan, threads)
            progress(0.5 + first / len(pixels) / 2)

    def _add(self, images: np.ndarray, pixels: Pixels, to_scan: np.ndarray, threads: int) -> None:
        self.energy += float(np.vdot(images, images))
        self.area += float(pixels.inside.sum())
        k = pixels.offsets @ to_scan.T
        slopes = -2 * k @ self.curvature
        add_overlaps(
            fft.rfft2(images, workers=threads),
            (k / self.width).astype(np.float32),
            pixels.inside,
            (self.x / self.width).astype(np.float32),
            (self.y / self.width).astype(np.float32),
            np.exp(1j * slopes[:, :1] * self.x).astype(np.complex64),
            np.exp(1j * slopes[:, 1:] * self.y).astype(np.complex64),
            self.aperture / self.width,
            float(self.method == "sideband"),
            self.sums,
        )

    def overlaps(self) -> _Overlaps:
        (xx, xy), (_, yy) = self.curvature
        x, y = self.x[:, None], self.y
        turn = np.exp(1j * (xx * x * x + 2 * xy * x * y + yy * y * y)).astype(np.complex64)
        rows, level = self.sums.transpose(1, 0, 2), self.brightness / self.area or 1.0
        lower, upper = (rows[0] + 1j * rows[1]) * turn, (rows[2] + 1j * rows[3]) * turn.conj()
        found = _Overlaps(lower / level, upper / level, rows[4], 2 * rows[5] * turn**2, 0.0)
        # By Parseval's theorem, what the phase does not explain is spread over the pixels.
        left = self.energy / level**2 - float(found.explained().mean())
        return replace(found, noise=max(left, 0.0) / self.area)
