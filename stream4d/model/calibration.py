"""How detector pixels relate to the specimen."""

from dataclasses import dataclass

import numpy as np

Step = float | tuple[float, float]
"""Å between positions: one number, or (along x, along y), where x counts rows."""


def both_steps(step: Step) -> tuple[float, float]:
    """(along x, along y), also for a square step."""
    x, y = np.broadcast_to(step, 2).tolist()
    return float(x), float(y)


def simplest_step(step: Step) -> Step:
    """One number if the step is square."""
    x, y = both_steps(step)
    return x if x == y else (x, y)


@dataclass(frozen=True)
class Calibration:
    """What is known of a scan's geometry. Unknown values are None.

    Attributes
    ----------
    q_pixel_size
        Å⁻¹ per pixel (q = 1/d), once the ellipse is undone.
    scan_step
        Å between positions: a number, or (along x, along y) if they differ. See `scan_steps`.
    rotation_deg, flip
        Detector to scan axes: swap x and y if `flip`, then turn x towards y.
    ellipse_ratio, ellipse_angle_deg
        Long over short axis of a ring, and the long axis' direction on the detector.
    probe_radius
        Pixels.
    """

    q_pixel_size: float | None = None
    scan_step: Step | None = None
    rotation_deg: float | None = None
    flip: bool | None = None
    ellipse_ratio: float | None = None
    ellipse_angle_deg: float | None = None
    probe_radius: float | None = None

    def __post_init__(self) -> None:
        if self.scan_step is not None:
            object.__setattr__(self, "scan_step", simplest_step(self.scan_step))

    @property
    def scan_steps(self) -> tuple[float, float] | None:
        """Å from row to row (along x) and from column to column (along y)."""
        return None if self.scan_step is None else both_steps(self.scan_step)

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
