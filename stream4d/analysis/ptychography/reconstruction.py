"""Phase and amplitude from the bright field, in one step.

For a weak object exp(a + iφ), a bright-field pixel k varies with the scan frequency K as
G = exp(2i kᵀMK) [(a + iφ) l exp(−iχ(K)) + (a − iφ) u exp(iχ(K))], where l and u are its shares in
the disks at +K and −K. Each frequency is solved by least squares over the pixels.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import fft

from stream4d.analysis.ptychography.aberrations import Aberrations
from stream4d.analysis.ptychography.bright_field import BrightField, Pixels, subtract_means
from stream4d.kernels.ptychography import add_overlaps

Method = Literal["weighted", "sideband"]

MEMORY_BYTES = 360 * 2**20
"""For the bright field's images. More pixels than fit are read in further passes."""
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
    step: float,
    wavelength: float,
    aberrations: Aberrations,
    method: Method = "weighted",
    regularization: float | None = None,
    memory_bytes: int = MEMORY_BYTES,
    threads: int = 1,
    progress: Callable[[float], None] = lambda fraction: None,
) -> Reconstruction:
    """Reconstruct with known aberrations. `to_scan` takes pixel offsets to Å⁻¹ in scan axes."""
    pixel_size = float(np.sqrt(abs(np.linalg.det(to_scan))))
    per_pass = max(memory_bytes // (4 * field.usable.size), 1)
    # Å by which the images of neighbouring pixels are shifted against each other.
    parallax = wavelength * aberrations.largest * pixel_size
    highest = min(2 * field.radius * pixel_size, 0.5 / step)
    pixels = field.pixels(_binning(field.radius, per_pass, parallax * highest))
    # Padding by the probe's width keeps each edge of the scan from wrapping round to the other.
    margin = int((parallax * field.radius + 0.6 / (field.radius * pixel_size)) / step) + 1
    sums = _OverlapSums(
        [fft.next_fast_len(n + min(margin, n), real=True) for n in field.usable.shape],
        method,
        step=step,
        aperture=field.radius * pixel_size,
        width=pixels.binning * pixel_size,
        curvature=-np.pi * wavelength * aberrations.matrix(),
    )
    passes = -(-len(pixels) // per_pass)
    for number in range(passes):

        def report(fraction: float, done: int = number) -> None:
            progress((done + fraction) / passes)

        part = pixels[number * len(pixels) // passes : (number + 1) * len(pixels) // passes]
        sums.add_pass(field, part, to_scan, threads, report)
    rows, cols = field.usable.shape
    phase, absorption = (
        np.where(field.usable, image[:rows, :cols], np.nan).astype(np.float64)
        for image in sums.solve(regularization)
    )
    return Reconstruction(phase, 1 + absorption, aberrations, pixels.binning, passes)


def _binning(radius: float, per_pass: int, turns_per_pixel: float) -> int:
    """As coarse as costs nothing; coarser to save passes; never so that defocus blurs a bin."""
    to_fit = int(np.ceil(np.sqrt(np.pi * (radius + 1) ** 2 / per_pass)))
    wanted = max(int(radius / 16), min(to_fit, int(radius / 10)))
    return max(min(wanted, int(0.25 / max(turns_per_pixel, 1e-9))), 1)


class _OverlapSums:
    """Sums over the pixels seen so far, at every scan frequency. χ(k) = kᵀ `curvature` k."""

    def __init__(
        self,
        shape: list[int],
        method: Method,
        *,
        step: float,
        aperture: float,
        width: float,
        curvature: np.ndarray,
    ) -> None:
        self.shape, self.aperture, self.width, self.curvature = shape, aperture, width, curvature
        self.x, self.y = fft.fftfreq(shape[0], step), fft.rfftfreq(shape[1], step)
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

    def solve(self, regularization: float | None) -> tuple[np.ndarray, np.ndarray]:
        """Σ Γ* G / Σ |Γ|² for the phase, then the same for the amplitude in what is left."""
        (xx, xy), (_, yy) = self.curvature
        x, y = self.x[:, None], self.y
        turn = np.exp(1j * (xx * x * x + 2 * xy * x * y + yy * y * y)).astype(np.complex64)
        rows = self.sums.transpose(1, 0, 2)
        lower, upper = (rows[0] + 1j * rows[1]) * turn, (rows[2] + 1j * rows[3]) * turn.conj()
        shared = 2 * rows[5] * turn**2
        phase_power, amplitude_power = rows[4] - shared.real, rows[4] + shared.real
        if regularization is None:
            regularization = self._noise_to_signal(lower - upper, phase_power)
        floor = regularization * float(phase_power.max()) + 1e-12
        phase = -1j * (lower - upper) / (phase_power + floor)
        absorption = (lower + upper - shared.imag * phase) / (amplitude_power + floor)
        level = self.brightness / self.area or 1.0
        return fft.irfft2(phase / level, self.shape), fft.irfft2(absorption / level, self.shape)

    def _noise_to_signal(self, matched: np.ndarray, power: np.ndarray) -> float:
        """Wiener's constant for a white phase, as a share of the best transferred power."""
        explained = np.abs(matched).astype(np.float64) ** 2 / (power + 1e-3 * power.max() + 1e-12)
        # By Parseval's theorem, what the phase does not explain is spread over the pixels.
        noise = max(self.energy - float(explained.mean()), 0.0) / self.area
        signal = (explained - noise)[power > 0].sum() / (power.sum(dtype=np.float64) + 1e-12)
        if not signal > 0:
            return REGULARIZATION_RANGE[1]
        return float(np.clip(noise / signal / power.max(), *REGULARIZATION_RANGE))
