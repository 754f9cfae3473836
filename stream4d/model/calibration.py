"""How detector pixels relate to the specimen."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Calibration:
    """What is known of a scan's geometry. Unknown values are None.

    Attributes
    ----------
    q_pixel_size
        Å⁻¹ per pixel (q = 1/d), once the ellipse is undone.
    scan_step
        Å between positions.
    rotation_deg, flip
        Detector to scan axes: swap x and y if `flip`, then turn x towards y.
    ellipse_ratio, ellipse_angle_deg
        Long over short axis of a ring, and the long axis' direction on the detector.
    probe_radius
        Pixels.
    """

    q_pixel_size: float | None = None
    scan_step: float | None = None
    rotation_deg: float | None = None
    flip: bool | None = None
    ellipse_ratio: float | None = None
    ellipse_angle_deg: float | None = None
    probe_radius: float | None = None

    def ellipse_correction(self) -> np.ndarray:
        """The 2×2 matrix that makes rings round. It keeps their area, and so the pixel size."""
        axes = rotation_matrix(self.ellipse_angle_deg or 0.0)
        stretch = np.sqrt(self.ellipse_ratio or 1.0)
        return axes @ np.diag([1 / stretch, stretch]) @ axes.T

    def detector_to_scan(self) -> np.ndarray:
        """The 2×2 matrix from (x, y) pixel offsets about the origin to scan axes.

        The result is in Å⁻¹, or in pixels when the pixel size is unknown.
        """
        matrix = self.ellipse_correction() * (self.q_pixel_size or 1.0)
        if self.flip:
            matrix = matrix[::-1]
        return rotation_matrix(self.rotation_deg or 0.0) @ matrix


def rotation_matrix(angle_deg: float) -> np.ndarray:
    """Turns x (rows) towards y (columns)."""
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    return np.array([[cos, -sin], [sin, cos]])


def wavelength(voltage_kv: float) -> float:
    """The electron's relativistic wavelength in Å."""
    volts = voltage_kv * 1e3
    return float(12.264259 / np.sqrt(volts * (1 + 0.978476e-6 * volts)))
