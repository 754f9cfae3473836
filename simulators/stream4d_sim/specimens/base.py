"""What every specimen provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from stream4d_sim.optics import Optics


@dataclass(frozen=True, kw_only=True)
class Defaults:
    """How a microscopist would set up for a specimen.

    Attributes
    ----------
    q_edge, aperture_q
        Å⁻¹: half the frame's shorter side, and the probe's radius.
    """

    scan_shape: tuple[int, int]
    frame_shape: tuple[int, int]
    dose: float
    q_edge: float
    aperture_q: float
    step: float = 20.0
    voltage_kv: float = 200.0


class Specimen(ABC):
    """A specimen in a microscope."""

    def __init__(
        self, optics: Optics, truth: dict[str, Any], suggested_settings: dict[str, Any]
    ) -> None:
        self.optics, self.truth, self.suggested_settings = optics, truth, suggested_settings

    @abstractmethod
    def patterns(self, positions: np.ndarray) -> np.ndarray:
        """(n, rows, columns) float32 chance that an electron lands on each pixel."""

    def peaks(self, position: int) -> np.ndarray:
        """(n, 3) x, y in pixels and share of the beam of each disk, the direct beam first."""
        return np.append(self.optics.origins(np.array([position])), [[1.0]], axis=1)
