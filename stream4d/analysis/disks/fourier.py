"""Disk finding by Fourier correlation with a zero-sum kernel.

The method of Savitzky et al., "py4DSTEM: a software package for four-dimensional scanning
transmission electron microscopy data analysis".
"""

import numpy as np
from scipy import fft, ndimage

from stream4d.analysis.probe.shapes import distances, nearest_good
from stream4d.kernels.disks.search import MAX_DISKS
from stream4d.model.batch import Points
from stream4d.model.data import PEAK_DTYPE
from stream4d.model.probe import Beam
from stream4d.model.settings.disks import DiskSettings

POWERS = {"cross": 1.0, "hybrid": 0.5, "phase": 0.0}
"""The power of its own magnitude that each Fourier coefficient of the correlation keeps."""
_GAUSSIAN_IN_RADII = 1.2
_SMOOTHING = 1.0  # Pixels. Whitening lifts the noise at frequencies where a disk has no signal.


def probe_kernel(template: np.ndarray, radius: float, shape: tuple[int, int]) -> np.ndarray:
    """The template less a wider Gaussian, with zero sum, centred on pixel (0, 0) of `shape`."""
    middle = (shape[0] // 2, shape[1] // 2)
    gaussian = np.exp(-0.5 * (distances(shape, middle) / (_GAUSSIAN_IN_RADII * radius)) ** 2)
    return _wrapped(template / template.sum(), shape) - fft.ifftshift(gaussian / gaussian.sum())


def _wrapped(template: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    steps = np.arange(len(template)) - len(template) // 2
    image = np.zeros(shape)
    np.add.at(image, np.ix_(steps % shape[0], steps % shape[1]), template)
    return image


def upsampled_maximum(spectrum: np.ndarray, near: np.ndarray, upsampling: int) -> np.ndarray:
    """The maximum within 0.75 px of `near` of the image whose Fourier transform is `spectrum`."""
    reach = int(np.ceil(0.75 * upsampling))
    steps = np.arange(-reach, reach + 1) / upsampling
    rows, cols = (
        np.exp(2j * np.pi * np.outer(centre + steps, fft.fftfreq(size)))
        for centre, size in zip(near, spectrum.shape, strict=True)
    )
    patch = (rows @ spectrum @ cols.T).real
    top = np.array(np.unravel_index(patch[1:-1, 1:-1].argmax(), (2 * reach - 1,) * 2)) + 1
    return near + (_parabola_top(patch, top) - reach) / upsampling


def _parabola_top(image: np.ndarray, pixel: np.ndarray) -> np.ndarray:
    row, col = pixel
    before = np.array([image[row - 1, col], image[row, col - 1]])
    after = np.array([image[row + 1, col], image[row, col + 1]])
    curvature = np.maximum(2 * image[row, col] - before - after, np.finfo(float).tiny)
    return pixel + np.clip(0.5 * (after - before), -curvature, curvature) / curvature


class FourierFinder:
    """See `make_finder`.

    Disks are detected and weighed by the cross correlation, which alone is linear in the frame,
    and placed at the nearby maximum of the correlation asked for.
    """

    def __init__(
        self,
        beam: Beam,
        template: np.ndarray,
        radius: float,
        bad_pixels: np.ndarray,
        shadow: np.ndarray,
        *,
        settings: DiskSettings,
        spacing: float,
    ) -> None:
        self._camera, self._settings, self._spacing = (
            beam.disk_noise(radius),
            settings,
            spacing,
        )
        self._holes, self._donors = nearest_good(bad_pixels | shadow)
        # A margin keeps one edge of the frame from correlating with the other.
        self._margin = margin = int(3 * radius) + 3
        rows, cols = (fft.next_fast_len(size + 2 * margin) for size in bad_pixels.shape)
        self._leeway = max(int(radius / 3), 1)
        self._padding = [
            (margin, padded - size - margin)
            for padded, size in zip((rows, cols), bad_pixels.shape, strict=True)
        ]
        kernel = probe_kernel(template, radius, (rows, cols))
        self._kernel = fft.fft2(kernel).conj()
        self._kernel_squared = fft.rfft2(kernel**2).conj()
        self._unit_response = float((kernel * _wrapped(template, (rows, cols))).sum())
        frequency_squared = fft.fftfreq(rows)[:, None] ** 2 + fft.fftfreq(cols) ** 2
        self._smoothing = np.exp(-2 * (np.pi * _SMOOTHING) ** 2 * frequency_squared)
        angles = np.arange(12) * np.pi / 6
        self._ring = max(1.15 * radius, 2.0) * np.stack([np.cos(angles), np.sin(angles)])

    def find(self, frames: np.ndarray) -> Points:
        """The disks of (n, rows, columns) frames."""
        found = [self._find_in(frame) for frame in frames]
        counts = np.array([len(peaks) for peaks in found], np.int64)
        return Points(np.concatenate([np.empty(0, PEAK_DTYPE), *found]), counts)

    def _find_in(self, frame: np.ndarray) -> np.ndarray:
        image = frame.astype(np.float64, order="C")
        image.flat[self._holes] = image.flat[self._donors]
        image = np.pad(image, self._padding, mode="edge")
        spectrum = fft.fft2(image) * self._kernel
        cross = correlation = fft.ifft2(spectrum).real
        power = POWERS[self._settings.method]
        if power < 1:
            magnitude = np.maximum(np.abs(spectrum), np.finfo(float).tiny)
            spectrum *= magnitude ** (power - 1) * self._smoothing
            correlation = fft.ifft2(spectrum).real
        pixels = self._maxima(cross, self._noise(image), frame.shape)
        peaks = np.empty(len(pixels), PEAK_DTYPE)
        for index, pixel in enumerate(pixels):
            corner = pixel - self._leeway
            near = correlation[corner[0] :, corner[1] :][
                : 2 * self._leeway + 1, : 2 * self._leeway + 1
            ]
            position = _parabola_top(
                correlation, corner + np.unravel_index(near.argmax(), near.shape)
            )
            if self._settings.upsampling > 1:
                position = upsampled_maximum(spectrum, position, self._settings.upsampling)
            height = ndimage.map_coordinates(cross, position[:, None], order=3, prefilter=False)[0]
            height = max(height, cross[tuple(pixel)])
            peaks[index] = (*(position - self._margin), height / self._unit_response)
        return peaks[np.argsort(-peaks["intensity"], kind="stable")]

    def _noise(self, image: np.ndarray) -> np.ndarray:
        """The standard deviation of the cross correlation at each pixel."""
        noise = self._camera
        counts = np.maximum(image - noise.dark_level, 0) + 0.01 * noise.gain
        variance = fft.rfft2(noise.gain * counts + noise.read_variance) * self._kernel_squared
        return np.sqrt(np.abs(fft.irfft2(variance, image.shape)))

    def _maxima(
        self, cross: np.ndarray, noise: np.ndarray, shape: tuple[int, ...]
    ) -> list[np.ndarray]:
        """Pixels of the significant maxima that are neither ridges nor beside a higher one."""
        least = self._settings.threshold * noise
        is_peak = (cross == ndimage.maximum_filter(cross, 3)) & (cross > least)
        inside = is_peak[self._margin :, self._margin :][: shape[0], : shape[1]]
        pixels = np.argwhere(inside) + self._margin
        at = tuple(pixels.T)
        around = ndimage.map_coordinates(cross, pixels.T[..., None] + self._ring[:, None], order=1)
        # Opposite sides are averaged: one of them may hold a brighter neighbour.
        flanks = (0.5 * (around[:, :6] + around[:, 6:])).max(axis=1)
        compact = cross[at] - flanks > np.maximum(0.8 * least[at], 0.4 * cross[at])
        kept: list[np.ndarray] = []
        for pixel in pixels[compact][np.argsort(-cross[at][compact])][:MAX_DISKS]:
            if not kept or np.hypot(*(np.array(kept) - pixel).T).min() >= self._spacing:
                kept.append(pixel)
        return kept
