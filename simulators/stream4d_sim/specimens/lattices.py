"""Sources of Bragg disks: a strained lattice, and crystallites seen along random zone axes."""

import itertools
import math

import gemmi
import numpy as np

from stream4d_sim.optics import Optics, turn

LATTICE_CONSTANTS = {"Si": 5.4310, "Au": 4.0782}
DEBYE_WALLER_B = 0.6
ZONE_AXES = ((0, 1, 1), (0, 0, 1), (1, 1, 2), (1, 1, 1), (0, 1, 3), (1, 2, 3), (1, 1, 4))
# Most random orientations are nearest a zone that holds the strong {111} reflections.
ZONE_ODDS = (0.28, 0.14, 0.2, 0.08, 0.12, 0.12, 0.06)

SILICON_110 = np.array([[1, math.sqrt(2)], [-1, math.sqrt(2)]]) / LATTICE_CONSTANTS["Si"]
"""Rows are the two {111} reciprocal vectors of silicon seen along [110], in Å⁻¹."""


def scattering_factor(element: str, q: np.ndarray) -> np.ndarray:
    """Electron scattering factor in Å at q = 1/d in Å⁻¹."""
    table = gemmi.Element(element).c4322
    return np.exp(-np.multiply.outer(q**2 / 4, table.b)) @ np.array(table.a)


class Lattice:
    """A crystal on a zone axis, thick enough that every lattice point is lit.

    Parameters
    ----------
    basis
        Rows are two reciprocal vectors in Å⁻¹.
    deformation
        (positions, 2, 2) real-space deformation gradient.
    share
        Of the beam that is diffracted, at each position.
    """

    def __init__(
        self, optics: Optics, basis: np.ndarray, deformation: np.ndarray, share: np.ndarray
    ) -> None:
        # Further out the envelope leaves less than a millionth of the beam in a disk.
        limit = min(optics.q_limit, 3.0)
        order = math.ceil(limit * np.linalg.norm(np.linalg.inv(basis), axis=0).max())
        indices = np.indices((2 * order + 1,) * 2).reshape(2, -1).T - order
        lengths = np.linalg.norm(indices @ basis, axis=1)
        # In the diamond structure, 002 and its like are lit only by double diffraction.
        weights = np.where(indices.sum(axis=1) % 4 == 2, 0.55, 1.0) * (lengths > 0)
        weights *= np.exp(-lengths / 0.45 - (lengths / 1.6) ** 2)
        kept = (lengths > 0) & (lengths < limit)
        self._vectors = indices[kept] @ basis
        self._weights = weights[kept] / weights.sum()
        self._inverse = np.linalg.inv(deformation)
        self._share = share.reshape(-1)

    def reflections(self, positions: np.ndarray) -> np.ndarray:
        # g = F⁻ᵀ g₀, written for row vectors.
        vectors = self._vectors @ self._inverse[positions]
        weights = self._share[positions, None] * self._weights
        return np.concatenate([vectors, weights[..., None]], axis=-1)


def cubic_reflections(element: str, q_limit: float) -> tuple[np.ndarray, np.ndarray]:
    """(n, 3) vectors in Å⁻¹ and kinematic intensities of fcc gold or diamond-cubic silicon."""
    constant = LATTICE_CONSTANTS[element]
    order = math.ceil(q_limit * constant)
    hkl = np.array(list(itertools.product(range(-order, order + 1), repeat=3)))
    q = np.linalg.norm(hkl, axis=1) / constant
    intensity = scattering_factor(element, q) ** 2 * np.exp(-DEBYE_WALLER_B * q**2 / 2)
    if element == "Si":
        intensity *= np.cos(np.pi * hkl.sum(axis=1) / 4) ** 2
    kept = (np.ptp(hkl % 2, axis=1) == 0) & (q > 0) & (q <= q_limit) & (intensity > 1e-9)
    return hkl[kept] / constant, intensity[kept]


def _zone_patterns(element: str, q_limit: float) -> np.ndarray:
    """(zones, m, 3) qx, qy and intensity of each of `ZONE_AXES`, padded with zeros."""
    vectors, intensity = cubic_reflections(element, q_limit)
    in_zone = np.abs(np.array(ZONE_AXES) @ vectors.T) < 1e-9
    patterns = np.zeros((len(ZONE_AXES), in_zone.sum(axis=1).max(), 3))
    for pattern, axis, kept in zip(patterns, ZONE_AXES, in_zone, strict=True):
        plane = np.linalg.svd(np.array([axis], float))[2][1:]
        pattern[: kept.sum()] = np.column_stack([vectors[kept] @ plane.T, intensity[kept]])
    return patterns


class Crystallites:
    """Grains of a cubic element, each turned at random and tilted a little off a zone axis.

    Parameters
    ----------
    labels
        The grain at each position, −1 for none.
    share
        Of the beam that the strongest kind of grain diffracts.
    """

    def __init__(
        self,
        optics: Optics,
        element: str,
        labels: np.ndarray,
        share: float,
        rng: np.random.Generator,
    ) -> None:
        self._patterns = _zone_patterns(element, float(np.clip(optics.q_limit, 1.0, 2.5)))
        self._patterns[..., 2] *= share / self._patterns[..., 2].sum(axis=1).max()
        self._labels = labels.reshape(-1)
        count = max(labels.max() + 1, 1)
        self._zones = rng.choice(len(ZONE_AXES), count, p=ZONE_ODDS)
        self._angles = rng.uniform(0, 2 * np.pi, count)
        self._tilts = rng.normal(0, 0.5, (count, 2))

    def reflections(self, positions: np.ndarray) -> np.ndarray:
        labels = self._labels[positions]
        found = self._patterns[self._zones[labels]]
        excitation = (found[..., :2] * self._tilts[labels, None]).sum(axis=-1)
        found[..., 2] *= np.exp(-(excitation**2)) * (labels >= 0)[:, None]
        found[..., :2] = found[..., :2] @ turn(-self._angles[labels])
        return found
