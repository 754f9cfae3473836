"""Parallax (tilt-corrected bright field) on a finer grid than the scan's.

Each pixel's image is shifted back along its ray and the images are summed (Yu et al., Nature
Methods 22, 2025). Here that is done frequency by frequency with the full transfer of `sidebands`,
so the antisymmetric signal of the double overlaps fills the zeros of the symmetric one.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import fft, ndimage

from stream4d.analysis.ptychography.bright_field import BrightField, Pixels, subtract_means
from stream4d.analysis.ptychography.frc import RingCorrelation, ring_correlation, ring_width
from stream4d.analysis.ptychography.lens import Aberrations
from stream4d.analysis.ptychography.sidebands import (
    Disk,
    Frequencies,
    even_length,
    matched,
    new_sums,
    scan_spectra,
)

MEMORY_BYTES = 360 * 2**20
"""For the bright field's images. More pixels than fit are read in further passes."""
CHUNK_BYTES, LEAST_CHUNK = 2**24, 64
"""The images that are transformed together: few enough for the cache, but enough for a loop."""
MOST_UPSAMPLING, MOST_PIXELS = 8, 2**24
"""Of the image, unless its upsampling is given."""
LEAST_RADIUS = 10
"""Bins. A coarser disk blurs the edges of the overlaps."""
TURNS_PER_BIN = 0.5
"""How far the highest frequency may wind across a bin. It keeps 64% of its signal."""
ABSORPTIONS = np.linspace(-0.4, 0.4, 41)
"""The losses of amplitude per radian that are tried. The wrong half turn makes them negative."""
LEAST_COVERAGE = 0.25
"""Of the rays through a point, the share that must have been recorded for it to be measured."""


@dataclass(frozen=True, eq=False)
class Parallax:
    """The phase in radians, with pixel [n·i, n·j] at position (i, j), and how good it is.

    Attributes
    ----------
    halves
        The same from each half of the positions.
    absorption
        The loss of amplitude for each radian of phase that fits best.
    power
        The phase's power spectrum in each ring of `frc`, in rad² Å². Where none is seen, it is the
        most that could have been missed.
    """

    phase: np.ndarray
    halves: np.ndarray
    upsampling: int
    frc: RingCorrelation
    absorption: float
    power: np.ndarray
    binning: int


def reachable_band(
    aberrations: Aberrations, wavelength: float, radius: float, aperture: float, steps: np.ndarray
) -> float:
    """Å⁻¹: the most that the aperture passes, the pixels resolve, and the overlap can unfold."""
    probe = aberrations.probe_radius(wavelength, aperture)
    by_pixels = TURNS_PER_BIN * radius / max(probe, 1e-9)
    by_overlap = max(2 * probe / steps.max(), 1.0) * 0.5 / steps.min()
    return float(min(2 * aperture, by_pixels, by_overlap))


def upsampling_for(band: float, steps: np.ndarray, positions: int) -> int:
    """The fewest pixels to a step that hold this band, within the limits of size."""
    most = min(MOST_UPSAMPLING, int(np.sqrt(MOST_PIXELS / positions)))
    return max(min(int(np.ceil(2 * band * steps.max() - 1e-6)), most), 1)


def parallax(
    field: BrightField,
    to_scan: np.ndarray,
    *,
    steps: np.ndarray,
    wavelength: float,
    aberrations: Aberrations,
    upsampling: int,
    memory_bytes: int = MEMORY_BYTES,
    threads: int = 1,
    progress: Callable[[float], None] = lambda fraction: None,
) -> Parallax:
    """Reconstruct with known aberrations. `to_scan` takes pixel offsets to Å⁻¹ in scan axes."""
    aperture = field.radius * float(np.sqrt(abs(np.linalg.det(to_scan))))
    probe, sides = aberrations.probe_radius(wavelength, aperture), np.array(field.usable.shape)
    band = min(2 * aperture, 0.5 * upsampling / steps.min())
    by_defocus = TURNS_PER_BIN * field.radius / max(probe * band, 1e-9)
    pixels = field.pixels(max(int(min(field.radius / LEAST_RADIUS, by_defocus)), 1), soft=True)
    # Padding by the probe's width keeps each edge of the scan from wrapping round to the other.
    margins = np.minimum((probe + 0.6 / aperture) / steps + 1, 2 * sides)
    shape = tuple(even_length(side) for side in sides + margins)
    frequencies = Frequencies.within(band, shape, steps, upsampling)
    terms = aberrations.terms(wavelength, aperture)
    sums = sideband_sums(
        field, pixels, to_scan, terms, frequencies, shape, memory_bytes, threads, progress
    )
    # A bin sums images whose shifts differ, which blurs them.
    turns = wavelength * frequencies.vectors @ aberrations.matrix() @ to_scan * pixels.binning
    envelope = np.sinc(np.clip(turns, -1, 1)).prod(axis=1).astype(np.float32)
    sums[:, :8] *= envelope[:, None]
    sums[:, 8:] *= envelope[:, None] ** 2
    width = ring_width(sides * steps, band)
    rings = (frequencies.lengths / width).astype(int)
    absorption = _absorption(sums, rings)
    whole, difference, transfer = matched(sums, absorption)
    signal, noise, unseen = _ring_powers(whole, difference, transfer, rings)
    # Wiener's filter. Rings without signal stay faintly in, for the sake of their correlation.
    gain = 1 / (transfer + (noise / np.maximum(signal, 0.01 * unseen))[rings] + 1e-12)
    first, second = (whole + difference) * gain, (whole - difference) * gain
    halves = np.array([_image(half, frequencies, shape, upsampling) for half in (first, second)])
    lit = coverage(field.usable, probe / steps, upsampling)
    halves = halves[:, : len(lit), : lit.shape[1]] / lit
    halves -= np.nanmean(halves)
    seen = np.where(signal > 2 * unseen, signal, 0)
    power = np.maximum(seen, np.minimum.accumulate(unseen)) * np.prod(steps) / field.usable.sum()
    frc = ring_correlation(first, second, frequencies.lengths, width)
    return Parallax(halves.mean(axis=0), halves, upsampling, frc, absorption, power, pixels.binning)


def sideband_sums(
    field: BrightField,
    pixels: Pixels,
    to_scan: np.ndarray,
    terms: np.ndarray,
    frequencies: Frequencies,
    shape: tuple[int, ...],
    memory_bytes: int,
    threads: int,
    progress: Callable[[float], None],
) -> np.ndarray:
    """The sums of `Disk.project` over the whole bright field, as a share of its brightness."""
    per_pass = max(memory_bytes // (4 * field.usable.size), 1)
    chunk = max(CHUNK_BYTES // (4 * int(np.prod(shape))), LEAST_CHUNK)
    sums, brightness = new_sums(len(frequencies)), 0.0
    bounds = np.linspace(0, len(frequencies), threads + 1).astype(int)
    spans = [slice(*pair) for pair in pairwise(bounds)]
    with ThreadPoolExecutor(threads) as pool:
        for start in range(0, len(pixels), per_pass):
            part = pixels[start : start + per_pass]
            images = field.images(part)
            brightness += float(subtract_means(images, field.usable, images).sum())
            for first in range(0, len(part), chunk):
                disk = Disk.of(part[first : first + chunk], to_scan, field.radius)
                spectra = scan_spectra(images[first : first + chunk], shape, threads)
                for job in [
                    pool.submit(disk.project, spectra, frequencies[span], terms, sums[span])
                    for span in spans
                ]:
                    job.result()
                progress((start + first) / len(pixels))
    sums[:, :8] *= pixels.inside.sum() / (brightness or 1.0)
    return sums


def _ring_powers(
    whole: np.ndarray, difference: np.ndarray, transfer: np.ndarray, rings: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In each ring: the phase's power, a pixel's noise, and the error of the former."""
    transfer = transfer.astype(np.float64)
    # Where the transfer is weakest, other things than the phase would be mistaken for much of it.
    total, squared = np.bincount(rings, transfer) + 1e-12, np.bincount(rings, transfer**2) + 1e-12
    noise = np.bincount(rings, np.abs(difference) ** 2) / total + 1e-20
    signal = (np.bincount(rings, np.abs(whole) ** 2) - noise * total) / squared
    return signal, noise, np.where(total > 1e-9, 2 * noise / np.sqrt(squared), 1e20)


def _absorption(sums: np.ndarray, rings: np.ndarray) -> float:
    """The loss of amplitude per radian with which the phase explains the most."""
    # It shows at low frequencies, so the inner rings are enough.
    sums = sums[rings <= rings.max() // 2]

    def explained(absorption: float) -> float:
        whole, difference, transfer = matched(sums, absorption)
        floor = 1e-3 * transfer.max() + 1e-12
        return float(np.sum((np.abs(whole) ** 2 - np.abs(difference) ** 2) / (transfer + floor)))

    return round(float(max(sorted(ABSORPTIONS, key=abs), key=explained)), 3)


def _image(
    values: np.ndarray, frequencies: Frequencies, shape: tuple[int, ...], upsampling: int
) -> np.ndarray:
    rows, cols = (upsampling * side for side in shape)
    spectrum = np.zeros((rows, cols // 2 + 1), np.complex64)
    spectrum[tuple(frequencies.cycles.T)] = values * upsampling**2
    return np.asarray(fft.irfft2(spectrum, (rows, cols)))


def coverage(usable: np.ndarray, probe: np.ndarray, upsampling: int) -> np.ndarray:
    """The share of the probes over each pixel that were recorded. NaN where it is too small.

    `probe` is the probe's radius in steps along each axis.
    """
    widths = np.minimum(probe, usable.shape) / 2
    lit, full = (
        ndimage.gaussian_filter(mask.astype(np.float32), widths, mode="constant")
        for mask in (usable, np.ones_like(usable))
    )
    fine = np.indices([upsampling * side for side in usable.shape], np.float32) / upsampling
    smooth = ndimage.map_coordinates(np.maximum(lit, LEAST_COVERAGE), fine, order=1, mode="nearest")
    measured = ndimage.map_coordinates(lit > LEAST_COVERAGE * full, fine, order=0, mode="nearest")
    return np.where(measured, smooth, np.float32(np.nan))
