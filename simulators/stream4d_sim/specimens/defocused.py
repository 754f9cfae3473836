"""Particles in ice under a defocused probe, with steps far coarser than the detail."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import fft, ndimage

from stream4d_sim.kernels import transmit
from stream4d_sim.optics import Optics, wavelength
from stream4d_sim.specimens.base import Defaults, Specimen

TILE_SAMPLES, SAMPLE = 1024, 2.0
"""The specimen repeats after so many samples of so many Å."""
PARTICLE_RADIUS, LATTICE_SPACING, BEAD_RADIUS = 170.0, 42.0, 18.0
SUBPIXELS = 2
"""Samples across each detector pixel, which sums the fine fringes that fall on it."""
UPSAMPLING = 4
"""Pixels of `phase_fine` to a step."""


def defaults(options: Mapping[str, Any]) -> Defaults:
    return Defaults(
        scan_shape=(48, 56),
        frame_shape=(64, 72),
        dose=3e4,
        q_edge=0.08,
        aperture_q=0.05,
        step=25.0,
        voltage_kv=300.0,
    )


def build(
    optics: Optics,
    rng: np.random.Generator,
    *,
    defocus: float = 1e5,
    astigmatism: float = 0.0,
    astigmatism_angle_deg: float = 0.0,
    coma: float = 0.0,
    coma_angle_deg: float = 0.0,
    spherical: float = 0.0,
    peak_phase: float = 0.6,
    absorption: float = 0.05,
    jitter: float = 0.0,
) -> Specimen:
    """Hollow particles with a lattice on their surface, and small dense beads, in ice.

    The probe is exp(−iχ), with χ = −πλk² (defocus + astigmatism × cos 2(φ − angle))
    + ⅔πλ²k³ coma × cos(φ − angle) + ½πλ³k⁴ spherical.

    Parameters
    ----------
    defocus, astigmatism, coma, spherical
        Å. Positive defocus is underfocus. Angles are in scan axes.
    peak_phase
        Radians through a bead. The wall of a particle has about as much.
    absorption
        The loss of amplitude for each radian.
    jitter
        Å: the standard deviation of each position about its place on the grid.
    """
    lens = {
        "defocus": defocus,
        "astigmatism": astigmatism,
        "astigmatism_angle_deg": astigmatism_angle_deg,
        "coma": coma,
        "coma_angle_deg": coma_angle_deg,
        "spherical": spherical,
    }
    phase = peak_phase * _particles(rng)
    errors = rng.normal(0, jitter, (math.prod(optics.scan_shape), 2))
    return DefocusedScan(optics, phase, absorption, lens, errors)


def _particles(rng: np.random.Generator) -> np.ndarray:
    """The projected density over the tile, about 1 through a bead."""
    size = TILE_SAMPLES * SAMPLE
    density = np.zeros((TILE_SAMPLES, TILE_SAMPLES))

    def add(center: np.ndarray, radius: float, wall: float, lattice: float) -> None:
        """A hollow sphere: `wall` is a share of its radius, and `lattice` a contrast."""
        reach = np.arange(-math.ceil(radius / SAMPLE), math.ceil(radius / SAMPLE) + 1)
        x, y = np.meshgrid(reach * SAMPLE, reach * SAMPLE, indexing="ij")
        squared = (x**2 + y**2) / radius**2
        outer, inner = (np.sqrt(np.maximum(r**2 - squared, 0)) for r in (1, 1 - wall))
        angles = rng.uniform(0, np.pi) + np.arange(3) * np.pi / 3
        waves = sum(
            np.cos(2 * np.pi * (x * np.cos(a) + y * np.sin(a)) / LATTICE_SPACING) for a in angles
        )
        rows, cols = ((reach + round(at / SAMPLE)) % TILE_SAMPLES for at in center)
        density[np.ix_(rows, cols)] += (outer - inner) * (1 + lattice * waves)

    for cell in np.ndindex(4, 4):
        add((np.add(cell, 0.4) + rng.uniform(-0.15, 0.15, 2)) * size / 4, PARTICLE_RADIUS, 0.3, 0.2)
    for center in rng.uniform(0, size, (60, 2)):
        add(center, BEAD_RADIUS, 1.0, 0.0)
    ice = ndimage.gaussian_filter(rng.normal(size=density.shape), 4 / SAMPLE, mode="wrap")
    return ndimage.gaussian_filter(density, 3 / SAMPLE, mode="wrap") + 0.08 * ice / ice.std()


class DefocusedScan(Specimen):
    """|FT(probe × object)|² at each position, on the grid that is conjugate to the subpixels."""

    def __init__(
        self,
        optics: Optics,
        phase: np.ndarray,
        absorption: float,
        lens: dict[str, float],
        errors: np.ndarray,
    ) -> None:
        fine = np.indices([UPSAMPLING * side for side in optics.scan_shape]) / UPSAMPLING
        seen = ndimage.map_coordinates(
            phase, fine * optics.step / SAMPLE, order=1, mode="grid-wrap"
        )
        maps = {"phase_fine": seen, "phase": seen[::UPSAMPLING, ::UPSAMPLING]}
        maps["shift_x"], maps["shift_y"] = errors.T.reshape(2, *optics.scan_shape)
        super().__init__(optics, {**lens, **maps, "upsampling": UPSAMPLING}, {})
        self._lens, self._errors = lens, errors
        least = math.ceil(4.5 * optics.probe_radius)
        self._grid = tuple(
            fft.next_fast_len(SUBPIXELS * max(side, least)) for side in optics.frame_shape
        )
        cycles = np.meshgrid(*map(fft.fftfreq, self._grid), indexing="ij")
        to_pixels = SUBPIXELS * optics.to_pixels
        self._offsets = np.stack(cycles, axis=-1).reshape(-1, 2) @ to_pixels / SAMPLE
        self._tile = np.exp((1j - absorption) * phase).astype(np.complex64)
        self._first_probe = self._probes(optics.origins(np.array([0])))

    def patterns(self, positions: np.ndarray) -> np.ndarray:
        if np.any(self.optics.detector.descan):
            waves = self._probes(self.optics.origins(positions))
        else:
            waves = np.repeat(self._first_probe, len(positions), axis=0)
        places = np.transpose(np.divmod(positions, self.optics.scan_shape[1])) * self.optics.step
        places = (places + self._errors[positions]) / SAMPLE
        transmit(waves.reshape(len(positions), -1), places, self._offsets, self._tile)
        rows, cols = (SUBPIXELS * side for side in self.optics.frame_shape)
        far = fft.fft2(waves, norm="ortho", overwrite_x=True)[:, :rows, :cols]
        light = far.real**2 + far.imag**2
        parts = (light[:, i::SUBPIXELS, j::SUBPIXELS] for i, j in np.ndindex(SUBPIXELS, SUBPIXELS))
        return np.asarray(sum(parts))

    def _probes(self, origins: np.ndarray) -> np.ndarray:
        """Real-space probes of unit intensity whose patterns are centred on `origins`."""
        optics, lens, period = self.optics, self._lens, np.array(self._grid) / SUBPIXELS
        middles = (np.moveaxis(np.indices(self._grid), 0, -1) + 0.5) / SUBPIXELS - 0.5
        pixels = (middles - origins[:, None, None] + period / 2) % period - period / 2
        k = pixels @ np.linalg.inv(optics.to_pixels).T
        length, azimuth = np.hypot(k[..., 0], k[..., 1]), np.arctan2(k[..., 1], k[..., 0])
        angle = wavelength(optics.voltage_kv) * length
        twofold = np.cos(2 * (azimuth - math.radians(lens["astigmatism_angle_deg"])))
        path = (
            -(lens["defocus"] + lens["astigmatism"] * twofold) * angle**2 / 2
            + lens["coma"] * np.cos(azimuth - math.radians(lens["coma_angle_deg"])) * angle**3 / 3
            + lens["spherical"] * angle**4 / 4
        )
        chi = 2 * np.pi * path / wavelength(optics.voltage_kv)
        intensity = np.maximum(optics.aperture(length / optics.q_pixel_size), 0.0)
        intensity /= intensity.sum(axis=(1, 2), keepdims=True)
        return fft.ifft2(
            (np.sqrt(intensity) * np.exp(-1j * chi)).astype(np.complex64), norm="ortho"
        )
