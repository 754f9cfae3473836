"""Tells whether sets of reflections are lattices, and how far two lattices differ.

Vectors are complex numbers, x + iy. A basis is a pair of them, NaN where there is no lattice.
"""

import numpy as np

from stream4d.analysis.classes.features import as_points
from stream4d.analysis.strain.lattice import find_lattice
from stream4d.model.data import PEAK_DTYPE

_LEAST_INDEXED = 0.85
_RADIUS_IN_TOLERANCES = 3.0  # An unevenly lit disk is found up to a third of its radius off.


def lattice_basis(pattern: np.ndarray, tolerance: float) -> np.ndarray:
    """The basis that the strain's lattice finder gives, if it indexes nearly all of `pattern`."""
    peaks = np.ones(len(pattern) + 1, PEAK_DTYPE)
    peaks["qx"], peaks["qy"] = as_points(np.append(0, pattern)).T
    found = find_lattice(peaks, (0.0, 0.0), _RADIUS_IN_TOLERANCES * tolerance)
    if found is not None:
        basis = found[1] @ [1, 1j]
        if on_lattice(pattern, basis[None], tolerance).mean() >= _LEAST_INDEXED:
            return np.asarray(basis)
    return np.full(2, np.nan, complex)


def on_lattice(vectors: np.ndarray, bases: np.ndarray, tolerance: float) -> np.ndarray:
    """(bases, vectors): whether the vector is a point of the lattice."""
    limit = np.minimum(1.5 * tolerance, 0.12 * np.abs(bases).min(axis=1))
    return _indexed(vectors, bases)[1] < limit[:, None]


def lattice_differences(bases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest principal strain, and the rotation in radians, between each two lattices.

    Both are infinite where no small deformation relates the two.
    """
    strain, rotation = np.full((2, len(bases), len(bases)), np.inf)
    known = np.flatnonzero(np.isfinite(bases[:, 0]))
    matrices = np.stack([bases[known].real, bases[known].imag], axis=1)
    for row, matrix in zip(known, matrices, strict=True):
        indices = np.rint(np.linalg.inv(matrix) @ matrices)
        alike = np.abs(np.abs(np.linalg.det(indices)) - 1) < 0.5
        deformation = matrices[alike] @ np.linalg.inv(matrix @ indices[alike])
        xx, xy, yx, yy = deformation.reshape(-1, 4).T
        swelling, shear = np.hypot(xx + yy, yx - xy) / 2 - 1, np.hypot(xx - yy, xy + yx) / 2
        strain[row, known[alike]] = np.abs(swelling) + shear
        rotation[row, known[alike]] = np.abs(np.arctan2(yx - xy, xx + yy))
    return strain, rotation


def _indexed(vectors: np.ndarray, bases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each basis and vector: the nearest lattice point's indices, and its distance."""
    indices = np.rint(as_points(vectors) @ np.linalg.inv(np.stack([bases.real, bases.imag], -1)))
    return indices, np.abs((indices @ bases[..., None])[..., 0] - vectors)
