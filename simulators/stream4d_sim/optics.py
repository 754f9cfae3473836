"""The microscope: wavelength, probe, and the way from scattering vectors to detector pixels."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from stream4d_sim.detector import Detector

# Radii, as fractions of the probe's, at which a bullseye aperture closes and opens in turn.
BULLSEYE_EDGES = (0.25, 0.45, 0.65, 0.8)


def wavelength(voltage_kv: float) -> float:
    """Relativistic electron wavelength in Å."""
    return 12.398420 / math.sqrt(voltage_kv * (2 * 510.99895 + voltage_kv))


def turn(angle: float | np.ndarray) -> np.ndarray:
    """(..., 2, 2) matrices that turn x towards y by `angle` radians."""
    cos, sin = np.cos(angle), np.sin(angle)
    return np.stack([np.stack([cos, -sin], -1), np.stack([sin, cos], -1)], -2)


def squared_length(matrix: np.ndarray) -> np.ndarray:
    """(a, b, c) such that |matrix · (x, y)|² = a x² + b x y + c y², for (..., 2, 2) matrices."""
    gram = matrix.swapaxes(-1, -2) @ matrix
    return np.stack([gram[..., 0, 0], 2 * gram[..., 0, 1], gram[..., 1, 1]], -1)


@dataclass(frozen=True)
class Optics:
    """Everything about a scan but its specimen.

    Attributes
    ----------
    q_pixel_size, step
        Å⁻¹ per pixel, and Å between positions.
    probe_radius, edge_width
        Pixels: the disk's radius at half height, and the standard deviation of its edge.
    """

    scan_shape: tuple[int, int]
    frame_shape: tuple[int, int]
    detector: Detector
    voltage_kv: float
    step: float
    q_pixel_size: float
    probe_radius: float
    edge_width: float
    bullseye: bool

    @property
    def aperture_q(self) -> float:
        """The probe's radius in Å⁻¹."""
        return self.probe_radius * self.q_pixel_size

    @property
    def semiangle_mrad(self) -> float:
        return 1000 * self.aperture_q * wavelength(self.voltage_kv)

    @property
    def q_limit(self) -> float:
        """Å⁻¹: no larger scattering vector touches the frame, even after a few % of strain."""
        rows, cols = self.scan_shape
        corners = np.array([0, cols - 1, (rows - 1) * cols, rows * cols - 1])
        origins = self.origins(corners)
        furthest = np.maximum(origins, np.subtract(self.frame_shape, origins)).max(axis=0)
        pixels = math.hypot(*furthest) * math.sqrt(self.detector.ellipse_ratio) + self.probe_radius
        return 1.06 * pixels * self.q_pixel_size

    @property
    def to_pixels(self) -> np.ndarray:
        """The matrix from Å⁻¹ in scan axes to pixels from the origin.

        The projector turns the pattern, may mirror it, and stretches it at constant area.
        """
        detector = self.detector
        matrix = turn(-math.radians(detector.rotation_deg)) / self.q_pixel_size
        if detector.flip:
            matrix = matrix[::-1]
        axes = turn(math.radians(detector.ellipse_angle_deg))
        stretch = math.sqrt(detector.ellipse_ratio)
        return axes @ np.diag([stretch, 1 / stretch]) @ axes.T @ matrix

    def origins(self, positions: np.ndarray) -> np.ndarray:
        """(n, 2) pixel coordinates of the direct beam at flat scan positions."""
        rows, cols = np.divmod(positions, self.scan_shape[1])
        per_row, per_col = np.array(self.detector.descan, float).T
        first = self.detector.first_origin(self.frame_shape)
        return first + rows[:, None] * per_row + cols[:, None] * per_col

    def aperture(self, radius: np.ndarray) -> np.ndarray:
        """Intensity, from 0 to 1, at `radius` undistorted pixels from a disk's centre."""
        edges = np.array((*BULLSEYE_EDGES, 1.0) if self.bullseye else (1.0,))
        inside = ndtr((edges * self.probe_radius - radius[..., None]) / self.edge_width)
        return (inside * (-1.0) ** np.arange(len(edges))).sum(axis=-1)
