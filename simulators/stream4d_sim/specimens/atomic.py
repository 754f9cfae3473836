"""A thin phase object at atomic resolution, by wave optics."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import fft, ndimage

from stream4d_sim.kernels import transmit
from stream4d_sim.optics import Optics, turn, wavelength
from stream4d_sim.specimens.base import Defaults, Specimen

BOND = 1.45
# The sheet repeats after this many rectangular cells of four atoms.
CELLS = np.array([5, 8])
TILE_SIZE = CELLS * [3 * BOND, math.sqrt(3) * BOND]
TILE_SAMPLES = 512
SHEET_ANGLE = math.radians(11)
ATOM_SIGMA = 0.3
# Scan axes in Å to samples of the tile.
TO_TILE = (TILE_SAMPLES / TILE_SIZE)[:, None] * turn(-SHEET_ANGLE)


def defaults(options: Mapping[str, Any]) -> Defaults:
    return Defaults(
        scan_shape=(64, 80),
        frame_shape=(56, 64),
        dose=1e5,
        q_edge=1.3,
        aperture_q=0.65,
        step=0.3,
        voltage_kv=80.0,
    )


def build(
    optics: Optics,
    rng: np.random.Generator,
    *,
    defocus: float = 0.0,
    astigmatism: float = 0.0,
    astigmatism_angle_deg: float = 0.0,
    peak_phase: float = 0.2,
) -> Specimen:
    """A honeycomb sheet of two elements, with vacancies and heavy dopants.

    The probe is exp(−iχ), with χ = −πλk² (defocus + astigmatism × cos 2(φ − angle)).

    Parameters
    ----------
    defocus, astigmatism
        Å. Positive defocus is underfocus.
    astigmatism_angle_deg
        The direction, in scan axes, of the greatest underfocus.
    peak_phase
        Radians at the centre of an ordinary atom.
    """
    aberrations = {
        "defocus": defocus,
        "astigmatism": astigmatism,
        "astigmatism_angle_deg": astigmatism_angle_deg,
    }
    return PhaseObject(optics, peak_phase * _sheet_spectrum(rng), aberrations)


def _tile_frequencies() -> tuple[np.ndarray, np.ndarray]:
    """Å⁻¹ along the tile's rows and columns."""
    cycles = fft.fftfreq(TILE_SAMPLES, 1 / TILE_SAMPLES)
    return cycles / TILE_SIZE[0], cycles / TILE_SIZE[1]


def _sheet_spectrum(rng: np.random.Generator) -> np.ndarray:
    """Fourier coefficients of Gaussian atoms whose height is about 1."""
    cell = np.array([[0, 0], [1 / 3, 0], [1 / 2, 1 / 2], [5 / 6, 1 / 2]])
    corners = np.indices(tuple(CELLS)).reshape(2, -1).T
    atoms = (corners[:, None] + cell).reshape(-1, 2) * TILE_SIZE / CELLS
    heights = np.tile([0.85, 1.15], len(atoms) // 2)
    heights[rng.choice(len(atoms), 9, replace=False)] = [0.0] * 4 + [2.2] * 5
    along_x, along_y = (
        np.exp(-2j * np.pi * np.outer(q, where) - 2 * (np.pi * ATOM_SIGMA * q[:, None]) ** 2)
        for q, where in zip(_tile_frequencies(), atoms.T, strict=True)
    )
    return (along_x * heights) @ along_y.T * 2 * np.pi * ATOM_SIGMA**2 / TILE_SIZE.prod()


class PhaseObject(Specimen):
    """|FT(probe × exp(iφ))|² at each position.

    Waves live on the real-space grid that is conjugate to the detector's pixels, so rotation,
    mirror, ellipse and descan need no resampling of the patterns.
    """

    def __init__(self, optics: Optics, spectrum: np.ndarray, aberrations: dict[str, float]) -> None:
        super().__init__(optics, dict(aberrations), {})
        self._aberrations = aberrations
        # Wide enough that scattered electrons do not wrap round into the bright field.
        least = math.ceil(6 * optics.probe_radius)
        self._grid = tuple(fft.next_fast_len(max(side, least)) for side in optics.frame_shape)
        cycles = np.meshgrid(*map(fft.fftfreq, self._grid), indexing="ij")
        self._offsets = np.stack(cycles, axis=-1).reshape(-1, 2) @ optics.to_pixels
        self._tile = np.exp(1j * fft.ifft2(spectrum, norm="forward").real).astype(np.complex64)
        self._first_probe = self._probes(optics.origins(np.array([0])))
        self.truth |= self._true_phases(spectrum)

    def patterns(self, positions: np.ndarray) -> np.ndarray:
        if np.any(self.optics.detector.descan):
            waves = self._probes(self.optics.origins(positions))
        else:
            waves = np.repeat(self._first_probe, len(positions), axis=0)
        flat = waves.reshape(len(positions), -1)
        transmit(flat, self._on_tile(positions), self._offsets @ TO_TILE.T, self._tile)
        rows, cols = self.optics.frame_shape
        far = fft.fft2(waves, norm="ortho", overwrite_x=True)[:, :rows, :cols]
        return far.real**2 + far.imag**2

    def _on_tile(self, positions: np.ndarray) -> np.ndarray:
        rows, cols = np.divmod(positions, self.optics.scan_shape[1])
        return self.optics.step * (rows[:, None] * TO_TILE[:, 0] + cols[:, None] * TO_TILE[:, 1])

    def _probes(self, origins: np.ndarray) -> np.ndarray:
        """Real-space probes of unit intensity whose patterns are centred on `origins`."""
        optics, grid = self.optics, np.array(self._grid)
        pixels = np.moveaxis(np.indices(self._grid), 0, -1) - origins[:, None, None]
        k = ((pixels + grid / 2) % grid - grid / 2) @ np.linalg.inv(optics.to_pixels).T
        length, azimuth = np.hypot(k[..., 0], k[..., 1]), np.arctan2(k[..., 1], k[..., 0])
        azimuth -= math.radians(self._aberrations["astigmatism_angle_deg"])
        focus = self._aberrations["defocus"] + self._aberrations["astigmatism"] * np.cos(
            2 * azimuth
        )
        chi = -np.pi * wavelength(optics.voltage_kv) * focus * length**2
        intensity = np.maximum(optics.aperture(length / optics.q_pixel_size), 0.0)
        intensity /= intensity.sum(axis=(1, 2), keepdims=True)
        return fft.ifft2(
            (np.sqrt(intensity) * np.exp(-1j * chi)).astype(np.complex64), norm="ortho"
        )

    def _true_phases(self, spectrum: np.ndarray) -> dict[str, np.ndarray]:
        """The phase at each position: as it is, as DPC sees it, and within twice the aperture."""
        q_x, q_y = _tile_frequencies()
        band = 2 * self.optics.aperture_q
        # The probe's intensity holds no frequency past the band, so only those are transformed.
        near_x, near_y = np.abs(q_x) < 1.1 * band, np.abs(q_y) < 1.1 * band
        offsets = self._offsets @ turn(SHEET_ANGLE)
        intensity = np.abs(self._first_probe.reshape(-1)) ** 2
        along_x = np.exp(2j * np.pi * np.outer(q_x[near_x], offsets[:, 0]))
        along_y = np.exp(2j * np.pi * np.outer(offsets[:, 1], q_y[near_y]))
        blur = np.zeros_like(spectrum)
        blur[np.ix_(near_x, near_y)] = (along_x * intensity) @ along_y
        filters = {
            "phase": 1.0,
            "phase_blurred": blur,
            "phase_band_limited": np.hypot(q_x[:, None], q_y) < band,
        }
        shape = self.optics.scan_shape
        points = self._on_tile(np.arange(math.prod(shape))).T
        return {
            name: ndimage.map_coordinates(
                fft.ifft2(spectrum * passed, norm="forward").real, points, order=1, mode="grid-wrap"
            ).reshape(shape)
            for name, passed in filters.items()
        }
