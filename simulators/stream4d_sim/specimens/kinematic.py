"""Nanobeam patterns: Bragg disks over a radial background, added as intensities."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from stream4d_sim.kernels import draw_disks, draw_halos
from stream4d_sim.optics import Optics, squared_length
from stream4d_sim.specimens.base import Specimen

PROFILE_SAMPLES = 1024
DISK_SAMPLES = 8192
# Standard deviations of the edge beyond which a disk is not drawn.
EDGE_REACH = 4.5


class Crystals(Protocol):
    """Whatever gives Bragg disks."""

    def reflections(self, positions: np.ndarray) -> np.ndarray:
        """(n, m, 3) qx, qy in Å⁻¹ and scan axes, and share of the beam (0 for none)."""


@dataclass(frozen=True)
class Halo:
    """Scattering that depends only on |q|.

    Attributes
    ----------
    profile
        Intensity at `profile_q(optics)`, integrating to 1 over the plane.
    share
        Of the beam, at each position of the scan.
    """

    profile: np.ndarray
    share: np.ndarray


def profile_q(optics: Optics) -> np.ndarray:
    """Å⁻¹ at which a `Halo` is sampled."""
    return np.linspace(0, optics.q_limit, PROFILE_SAMPLES)


def diffuse_halo(optics: Optics, share: np.ndarray, width: float = 0.35) -> Halo:
    """Thermal and inelastic background: a squared Lorentzian, `width` Å⁻¹ wide."""
    return Halo(1 / (np.pi * width**2 * (1 + (profile_q(optics) / width) ** 2) ** 2), share)


class _Stamp:
    """The probe's disk as `draw_disks` wants it, of unit sum."""

    def __init__(self, optics: Optics) -> None:
        outer = optics.probe_radius + EDGE_REACH * optics.edge_width
        profile = optics.aperture(outer * np.sqrt(np.linspace(0, 1, DISK_SAMPLES)))
        # The samples are evenly spaced in area.
        area = np.pi * outer**2 * (profile[1:] + profile[:-1]).mean() / 2
        undistort = np.linalg.inv(optics.to_pixels) / optics.q_pixel_size
        self._profile = profile / area
        self._metric = squared_length(undistort) * (DISK_SAMPLES - 1) / outer**2
        self._reach = outer * math.sqrt(optics.detector.ellipse_ratio)

    def draw(self, frames: np.ndarray, disks: np.ndarray) -> None:
        draw_disks(frames, disks, self._metric, self._profile, self._reach)


def draw_probe(optics: Optics) -> np.ndarray:
    """The noiseless vacuum pattern at the first position, of unit sum."""
    frames = np.zeros((1, *optics.frame_shape), np.float32)
    _Stamp(optics).draw(frames, np.array([[[*optics.origins(np.array([0]))[0], 1, 0, 0, 0]]]))
    return frames[0]


class Nanobeam(Specimen):
    """Crystals and halos. The direct beam keeps what they do not scatter.

    Parameters
    ----------
    halo_deformation
        (positions, 2, 2) real-space deformation gradient of what makes the halos.
    uneven
        From 0 to 1: how far the intensity varies inside each disk.
    """

    def __init__(
        self,
        optics: Optics,
        *,
        crystals: Sequence[Crystals] = (),
        halos: Sequence[Halo] = (),
        halo_deformation: np.ndarray | None = None,
        uneven: float = 0.0,
        truth: dict[str, Any],
        suggested_settings: dict[str, Any],
    ) -> None:
        super().__init__(optics, truth, suggested_settings)
        self._crystals, self._halos, self._uneven = crystals, halos, uneven
        self._halo_deformation = halo_deformation
        self._stamp = _Stamp(optics)
        self._to_pixels = optics.to_pixels
        self._to_samples = np.linalg.inv(optics.to_pixels) / profile_q(optics)[1]

    def patterns(self, positions: np.ndarray) -> np.ndarray:
        frames = np.zeros((len(positions), *self.optics.frame_shape), np.float32)
        if self._halos:
            self._draw_halos(frames, positions)
        self._stamp.draw(frames, self._disks(positions))
        return frames

    def peaks(self, position: int) -> np.ndarray:
        return self._disks(np.array([position]))[0, :, :3]

    def _draw_halos(self, frames: np.ndarray, positions: np.ndarray) -> None:
        profiles = np.zeros((len(positions), PROFILE_SAMPLES), np.float32)
        for halo in self._halos:
            per_pixel = halo.share.reshape(-1)[positions] * self.optics.q_pixel_size**2
            profiles += per_pixel[:, None] * halo.profile
        to_samples = np.broadcast_to(self._to_samples, (len(positions), 2, 2))
        if self._halo_deformation is not None:
            # q = F⁻ᵀ q₀, so a pixel shows the unstrained halo at Fᵀ q.
            to_samples = self._halo_deformation[positions].swapaxes(1, 2) @ to_samples
        draw_halos(frames, self.optics.origins(positions), squared_length(to_samples), profiles)

    def _disks(self, positions: np.ndarray) -> np.ndarray:
        direct = np.zeros((len(positions), 1, 3))
        found = [crystals.reflections(positions) for crystals in self._crystals]
        reflections = np.concatenate([direct, *found], axis=1)
        scattered = reflections[..., 2].sum(axis=1)
        for halo in self._halos:
            scattered += halo.share.reshape(-1)[positions]
        reflections[:, 0, 2] = np.maximum(1 - scattered, 0.0)
        disks = np.zeros((*reflections.shape[:2], 6))
        disks[..., :2] = reflections[..., :2] @ self._to_pixels.T
        disks[..., :2] += self.optics.origins(positions)[:, None]
        disks[..., 2] = reflections[..., 2]
        if self._uneven:
            disks[..., 3:] = self._lighting(positions, disks.shape[1])
            disks[scattered == 0, :, 3:] = 0
        return disks

    def _lighting(self, positions: np.ndarray, count: int) -> np.ndarray:
        """Slopes and curvature of each disk's own, drifting over the scan as if the foil bent."""
        rows, cols = np.divmod(positions, self.optics.scan_shape[1])
        drift = 3.0 * rows / self.optics.scan_shape[0] + 4.0 * cols / self.optics.scan_shape[1]
        number = np.arange(count)
        direction = 2.4 * number**2 + drift[:, None] * np.cos(1.7 * number)
        radius = self.optics.probe_radius
        curvature = 0.4 * np.sin(0.9 * number + drift[:, None]) / radius**2
        slopes = [np.cos(direction) / radius, np.sin(direction) / radius]
        return self._uneven * np.stack([*slopes, curvature], axis=-1)
