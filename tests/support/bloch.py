"""Nanobeam patterns of thick cubic crystals by Bloch waves, sharing no code with the analysis.

Each direction in the probe's aperture is an independent plane wave, so a disk is the rocking
curve of its reflection. Pixels are integrated on a finer grid and blurred by the camera.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

FCC = np.array([(0, 0, 0), (0, 0.5, 0.5), (0.5, 0, 0.5), (0.5, 0.5, 0)])
# Lattice constant in Å, and (atomic number, fractional positions) of each element.
CRYSTALS = {
    "GaAs": (5.653, [(31, FCC), (33, FCC + 0.25)]),
    "Al": (4.05, [(13, FCC)]),
    "Fe": (2.866, [(26, [(0, 0, 0), (0.5, 0.5, 0.5)])]),
    "SrTiO3": (3.905, [(38, FCC[:1]), (22, FCC[:1] + 0.5), (8, FCC[1:])]),
}
FINE = 4


@dataclass(frozen=True)
class Experiment:
    """`radius` and `blur` are in pixels, `thickness` in Å, `tilt_mrad` the rms mistilt."""

    crystal: str
    zone: tuple[int, int, int]
    voltage_kv: float
    semiangle_mrad: float
    radius: float
    thickness: float
    frame_shape: tuple[int, int] = (150, 164)
    orientation_deg: float = 17.0
    blur: float = 0.4
    tilt_mrad: float = 1.0

    @property
    def wavelength(self):
        volts = 1e3 * self.voltage_kv
        return 12.2643 / np.sqrt(volts * (1 + 0.97848e-6 * volts))

    @property
    def pixel(self):
        return 1e-3 * self.semiangle_mrad / self.wavelength / self.radius

    def reflections(self):
        """In-plane vectors (Å⁻¹) of the zero-order zone, and the matrix that couples them."""
        constant, elements = CRYSTALS[self.crystal]
        zone = np.array(self.zone) / np.linalg.norm(self.zone)
        hkl = np.array(list(itertools.product(range(-9, 10), repeat=3)))
        hkl = hkl[(hkl @ self.zone == 0) & (np.linalg.norm(hkl, axis=1) < 1.7 * constant)]

        def potential(indices):
            # Screened Coulomb scattering, damped by thermal motion.
            q2 = (indices**2).sum(axis=-1) / constant**2
            factor = sum(
                0.0957 * z / (q2 + 0.035 * z ** (2 / 3))
                * np.exp(-2j * np.pi * indices @ np.transpose(sites)).sum(axis=-1)
                for z, sites in elements
            )  # fmt: skip
            return (1 + self.voltage_kv / 511) * factor * np.exp(-0.15 * q2) / (np.pi * constant**3)

        lattice = [np.abs(np.exp(2j * np.pi * hkl @ np.transpose(s)).sum(1)) for _, s in elements]
        hkl = hkl[np.max(lattice, axis=0) > 1e-6]
        first = np.cross(zone, (0.3, 0.5, 0.1))
        first /= np.linalg.norm(first)
        second = np.cross(zone, first)
        turn = np.radians(self.orientation_deg)
        axes = [np.cos(t) * first + np.sin(t) * second for t in (turn, turn + np.pi / 2)]
        return hkl @ np.transpose(axes) / constant, potential(hkl[:, None] - hkl)

    def render(self, centres, rocking):
        """A frame of unit sum from disk centres (pixels) and their curves on a square grid."""
        fine = np.zeros(np.multiply(self.frame_shape, FINE))
        origin = np.array(self.frame_shape) / 2 + (1.3, -2.4)
        for centre, curve in zip((centres + origin + 0.5) * FINE - 0.5, rocking, strict=True):
            low = np.maximum(centre - FINE * (self.radius + 1), 0).astype(int)
            high = np.minimum(centre + FINE * (self.radius + 1), fine.shape).astype(int)
            if (high > low).all():
                offsets = np.mgrid[low[0] : high[0], low[1] : high[1]] - centre[:, None, None]
                inside = np.clip(FINE * self.radius - np.hypot(*offsets) + 0.5, 0, 1)
                at = (offsets / (1.3 * FINE * self.radius) + 1) * (len(curve) - 1) / 2
                wave = ndimage.map_coordinates(curve, at, order=3, mode="nearest")
                fine[low[0] : high[0], low[1] : high[1]] += inside * np.abs(wave) ** 2
        fine = ndimage.gaussian_filter(fine, FINE * self.blur)
        frame = fine.reshape(self.frame_shape[0], FINE, -1, FINE).sum(axis=(1, 3))
        return frame / frame.sum()

    def probe(self):
        return self.render(np.zeros((1, 2)), np.ones((1, 3, 3)))

    def patterns(self, count, seed=0, samples=9):
        """Noise-free patterns, and their true exx, eyy and exy. The first is unstrained."""
        rng = np.random.default_rng(seed)
        unstrained, coupling = self.reflections()
        strains = rng.uniform(-0.02, 0.02, (count, 3)) * (np.arange(count) > 0)[:, None]
        span = np.linspace(-1.3, 1.3, samples) * self.radius * self.pixel
        aperture = np.stack(np.meshgrid(span, span, indexing="ij"), axis=-1).reshape(-1, 2)
        direct = np.argmin(np.hypot(*unstrained.T))
        x, y = np.indices(self.frame_shape) - np.array(self.frame_shape)[:, None, None] / 2
        diffuse = 1 / (1 + (x**2 + y**2) * (self.pixel / 0.4) ** 2)
        frames = []
        for exx, eyy, exy in strains:
            g = unstrained @ np.linalg.inv([[1 + exx, exy], [exy, 1 + eyy]])
            incident = aperture + rng.normal(0, 1e-3 * self.tilt_mrad / self.wavelength, 2)
            excitation = -(g**2).sum(axis=1) - 2 * incident @ g.T
            values, waves = np.linalg.eigh(coupling + excitation[:, None] * np.eye(len(g)))
            depth = self.thickness * rng.uniform(0.93, 1.07)
            phases = np.exp(1j * np.pi * self.wavelength * depth * values)
            exit_wave = np.einsum("kgj,kj->gk", waves, phases * waves[:, direct].conj())
            # Half the free propagation is taken out, so that the wave interpolates smoothly.
            exit_wave *= np.exp(-0.5j * np.pi * self.wavelength * depth * excitation.T)
            frame = self.render(g / self.pixel, exit_wave.reshape(-1, samples, samples))
            frames.append(0.9 * frame + 0.1 * diffuse / diffuse.sum())
        return np.array(frames), strains.T
