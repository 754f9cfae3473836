"""The probe's aberrations."""

from dataclasses import dataclass, replace

import numpy as np

TWOFOLD = np.array([[[1.0, 0.0], [0.0, -1.0]], [[0.0, 1.0], [1.0, 0.0]]])
"""The matrices of astigmatism at 0° and at 45°."""


@dataclass(frozen=True)
class Aberrations:
    """The probe is exp(−iχ), with χ = −πλk² (defocus + astigmatism × cos 2(φ − angle)).

    Coma adds ⅔πλ²k³ coma × cos(φ − angle), and spherical aberration ½πλ³k⁴ spherical. Lengths are
    in Å, defocus is positive for underfocus, and the angles are in scan axes.
    """

    defocus: float = 0.0
    astigmatism: float = 0.0
    astigmatism_angle_deg: float = 0.0
    coma: float = 0.0
    coma_angle_deg: float = 0.0
    spherical: float = 0.0

    @classmethod
    def from_matrix(cls, matrix: np.ndarray) -> "Aberrations":
        """The inverse of `matrix`."""
        twofold = complex(matrix[0, 0] - matrix[1, 1], matrix[0, 1] + matrix[1, 0]) / 2
        angle = float(np.degrees(np.angle(twofold))) / 2
        return cls(float(np.trace(matrix)) / 2, abs(twofold), angle)

    def matrix(self) -> np.ndarray:
        """The 2×2 matrix D, in Å, for which χ = −πλ kᵀDk to second order."""
        twice = np.radians(2 * self.astigmatism_angle_deg)
        twofold = np.tensordot([np.cos(twice), np.sin(twice)], TWOFOLD, 1)
        return self.defocus * np.eye(2) + self.astigmatism * twofold

    @property
    def largest(self) -> float:
        """The defocus along the worst direction, in Å."""
        return abs(self.defocus) + self.astigmatism

    def probe_radius(self, wavelength: float, aperture: float) -> float:
        """Å from the axis to the furthest ray, for an aperture's radius in Å⁻¹."""
        angles = wavelength * aperture * np.linspace(0, 1, 9)
        even = np.abs(self.spherical * angles**3 - self.defocus * angles)
        return float(np.max(even + self.astigmatism * angles + self.coma * angles**2))

    def terms(self, wavelength: float, aperture: float) -> np.ndarray:
        """Radians at the aperture's edge: defocus, astigmatism (2), coma (2) and spherical."""
        twofold = self.astigmatism * np.exp(2j * np.radians(self.astigmatism_angle_deg))
        coma = self.coma * np.exp(1j * np.radians(self.coma_angle_deg))
        lengths = [self.defocus, twofold.real, twofold.imag, coma.real, coma.imag, self.spherical]
        return np.array(lengths) * radians_per_length(wavelength, aperture)

    @classmethod
    def from_terms(cls, terms: np.ndarray, wavelength: float, aperture: float) -> "Aberrations":
        """The inverse of `terms`."""
        lengths = terms / radians_per_length(wavelength, aperture) + 0.0
        coma = complex(*lengths[3:5])
        return replace(
            cls.from_matrix(lengths[0] * np.eye(2) + np.tensordot(lengths[1:3], TWOFOLD, 1)),
            coma=abs(coma),
            coma_angle_deg=float(np.degrees(np.angle(coma))),
            spherical=float(lengths[5]),
        )


def radians_per_length(wavelength: float, aperture: float) -> np.ndarray:
    """What one Å of each of `Aberrations.terms` adds to χ at the aperture's edge."""
    angle = wavelength * aperture
    paths = [-(angle**2) / 2] * 3 + [angle**3 / 3] * 2 + [angle**4 / 4]
    return 2 * np.pi * np.array(paths) / wavelength


def term_shapes(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(6, ...): χ for one radian of each term. x and y are in radii of the aperture."""
    squared = x * x + y * y
    return np.array([squared, x * x - y * y, 2 * x * y, squared * x, squared * y, squared**2])


def term_slopes(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(6, 2, ...): the gradients of `term_shapes`."""
    squared = x * x + y * y
    return np.array(
        [
            [2 * x, 2 * y],
            [2 * x, -2 * y],
            [2 * y, 2 * x],
            [squared + 2 * x * x, 2 * x * y],
            [2 * x * y, squared + 2 * y * y],
            [4 * squared * x, 4 * squared * y],
        ]
    )
