"""The weak-object model of the bright field, at frequencies past the scan's Nyquist too.

For an object exp(a + iφ), pixel k varies with the frequency K as (a + iφ) L + (a − iφ) U. A coarse
scan folds many K onto each of its own frequencies. But out of focus L and U wind across the disk at
a rate that is proportional to K, so projecting on them tells the folded frequencies apart.

Everything is done twice: for the scan, and for the difference between the black and the white
squares of a chessboard of its positions. The difference holds the same noise and no signal.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from stream4d.analysis.ptychography.bright_field import Pixels
from stream4d.kernels import sidebands

_CACHED_BYTES, _LEAST_IMAGES = 2**20, 8
"""The images that are transformed together stay in the cache, but fill a cache line of spectra."""


@dataclass(frozen=True, eq=False)
class Frequencies:
    """Frequencies of the object, and where each falls in the spectra of the scan.

    Attributes
    ----------
    cycles, vectors
        (n, 2): periods across the padded scan, and Å⁻¹.
    rows, signs
        As `kernels.sidebands.project` takes them.
    """

    cycles: np.ndarray
    vectors: np.ndarray
    rows: np.ndarray
    signs: np.ndarray

    @classmethod
    def within(
        cls, band: float, shape: tuple[int, ...], steps: np.ndarray, upsampling: int | None = None
    ) -> "Frequencies":
        """Half of the plane below `band` Å⁻¹, as far as a grid `upsampling` times finer holds it.

        The sides of `shape` must be even.
        """
        sides = np.array(shape)
        reach = (band * sides * steps).astype(int)
        if upsampling is not None:
            reach = np.minimum(reach, upsampling * sides // 2 - 1)
        cycles = np.mgrid[-reach[0] : reach[0] + 1, : reach[1] + 1].reshape(2, -1).T
        vectors = cycles / (sides * steps)
        keep = (np.hypot(*vectors.T) <= band) & cycles.any(axis=1)
        cycles, vectors = cycles[keep], vectors[keep]
        # The chessboard moves the spectrum by half of each side.
        folded = np.stack([cycles, cycles + sides // 2], axis=1) % sides
        mirrored = folded[..., 1] > sides[1] // 2
        folded = np.where(mirrored[..., None], -folded % sides, folded)
        rows = folded[..., 0] * (sides[1] // 2 + 1) + folded[..., 1]
        # Aliases come together, so that their data are read from memory once.
        order = np.argsort(rows.min(axis=1), kind="stable")
        return cls(cycles, vectors, rows, np.where(mirrored, -1, 1).astype(np.float32))[order]

    def __len__(self) -> int:
        return len(self.cycles)

    def __getitem__(self, part: np.ndarray | slice) -> "Frequencies":
        return Frequencies(self.cycles[part], self.vectors[part], self.rows[part], self.signs[part])

    @property
    def lengths(self) -> np.ndarray:
        return np.asarray(np.hypot(*self.vectors.T))


def even_length(least: float) -> int:
    """The shortest even length that transforms fast."""
    return 2 * int(fft.next_fast_len(int(np.ceil(least / 2)), real=True))


def scan_spectra(images: np.ndarray, shape: tuple[int, ...], threads: int = 1) -> np.ndarray:
    """Images (pixels, rows, columns), padded to `shape` and transformed for `project`."""
    rows, cols = shape
    spectra = np.empty((rows, cols // 2 + 1, len(images)), np.complex64)
    count = max(_CACHED_BYTES // (4 * rows * cols), _LEAST_IMAGES) * threads
    for first in range(0, len(images), count):
        part = fft.rfft(images[first : first + count], cols, workers=threads)
        part = fft.fft(part, rows, axis=1, overwrite_x=True, workers=threads)
        spectra[..., first : first + count] = np.moveaxis(part, 0, -1)
    return spectra.reshape(-1, len(images)).view(np.float32)


@dataclass(frozen=True, eq=False)
class Disk:
    """Bright-field pixels in scan axes, with lengths in radii of the aperture.

    Attributes
    ----------
    aperture
        Å⁻¹.
    pixels, width
        As `kernels.sidebands.project` takes them.
    """

    aperture: float
    pixels: np.ndarray
    width: float

    @classmethod
    def of(cls, pixels: Pixels, to_scan: np.ndarray, radius: float) -> "Disk":
        aperture = radius * float(np.sqrt(abs(np.linalg.det(to_scan))))
        x, y = to_scan @ pixels.offsets.T / aperture
        return cls(aperture, np.array([x, y, pixels.inside], np.float32), pixels.edge / radius)

    def project(
        self,
        spectra: np.ndarray,
        frequencies: Frequencies,
        terms: np.ndarray,
        sums: np.ndarray,
        slopes: np.ndarray | None = None,
        ridge: float = 0.0,
    ) -> np.ndarray:
        """Add to `sums`, and give the scores if there are `slopes`. See the kernel."""
        if slopes is None:
            slopes = np.empty((0, 2, 0))
        defocus, straight, oblique, *higher = terms / (2 * np.pi)
        scores = np.zeros((len(frequencies) if len(slopes) else 0, len(slopes) + 1))
        sidebands.project(
            spectra,
            frequencies.rows,
            frequencies.signs,
            (frequencies.vectors / self.aperture).astype(np.float32),
            self.pixels,
            self.width,
            np.array([defocus + straight, oblique, defocus - straight, *higher], np.float32),
            sums,
            np.ascontiguousarray(slopes, np.float32),
            ridge,
            scores,
        )
        return scores


def new_sums(count: int) -> np.ndarray:
    return np.zeros((count, sidebands.SUMS), np.float32)


def matched(sums: np.ndarray, absorption: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Σ Γ* G of the scan and of the difference of its halves, and Σ |Γ|².

    Γ is the transfer of a phase φ that brings the amplitude exp(−`absorption` φ) with it.
    """
    parts, on_lower = sums.view(np.complex64), np.complex64(-1j - absorption)
    whole, difference = (on_lower * parts[:, n] + on_lower.conj() * parts[:, n + 1] for n in (0, 2))
    power = (1 + absorption**2) * (sums[:, 10] + sums[:, 11]) + 2 * (on_lower**2 * parts[:, 4]).real
    return whole, difference, np.maximum(power, 0)
