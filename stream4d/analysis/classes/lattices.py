"""Tells whether sets of reflections are lattices, and how far two lattices differ.

Vectors are complex numbers, x + iy. A basis is a pair of them, NaN where there is no lattice.
"""

import numpy as np

from stream4d.analysis.classes.features import as_points

_LEAST_INDEXED = 0.85


def lattice_basis(pattern: np.ndarray, tolerance: float) -> np.ndarray:
    """The coarsest basis that indexes nearly all of `pattern`."""
    none = np.full(2, np.nan, complex)
    steps = _short_steps(pattern, tolerance) if len(pattern) >= 4 else np.zeros(0, complex)
    bases = np.column_stack([steps[side] for side in np.triu_indices(len(steps), 1)])
    bases = bases[np.abs(_cell_area(bases)) > 0.5 * np.abs(bases.prod(axis=1))]
    if not len(bases):
        return none
    # Inner reflections first: a rough basis gives the outer ones wrong indices.
    for reach in (np.median(np.abs(pattern)), np.inf):
        indices, misses = _indexed(pattern, bases)
        used = (misses < 0.2 * np.abs(bases).min(axis=1)[:, None]) & (np.abs(pattern) <= reach)
        design = indices * used[..., None]
        normal = design.transpose(0, 2, 1) @ design + 0.01 * np.eye(2)
        bases = np.linalg.solve(normal, (pattern @ design + 0.01 * bases)[..., None])[..., 0]
    indexed = on_lattice(pattern, bases, tolerance).mean(axis=1)
    areas = np.abs(_cell_area(bases))
    # Any few vectors fit a lattice that is fine enough.
    filled = np.pi * np.median(np.abs(pattern)) ** 2 < 4 * len(pattern) * areas
    good = filled & (indexed >= _LEAST_INDEXED)
    return _reduced(bases[np.argmax(good * areas)]) if good.any() else none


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


def _short_steps(pattern: np.ndarray, tolerance: float) -> np.ndarray:
    """The shortest distinct differences. They bring back reflections too weak to be seen."""
    inner = np.append(pattern[np.argsort(np.abs(pattern))[:14]], 0)
    steps = (inner[:, None] - inner).ravel()
    steps = steps[np.abs(steps) > 4 * tolerance]
    steps = steps[np.argsort(np.abs(steps))]
    distinct: list[complex] = []
    while steps.size and len(distinct) < 10:
        close = np.abs(steps - steps[0]) < 3 * tolerance
        distinct.append(steps[close].mean())
        steps = steps[~close & (np.abs(steps + steps[0]) >= 3 * tolerance)]
    return np.array(distinct, complex)


def _cell_area(bases: np.ndarray) -> np.ndarray:
    return (bases[:, 0].conj() * bases[:, 1]).imag


def _indexed(vectors: np.ndarray, bases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each basis and vector: the nearest lattice point's indices, and its distance."""
    indices = np.rint(as_points(vectors) @ np.linalg.inv(np.stack([bases.real, bases.imag], -1)))
    return indices, np.abs((indices @ bases[..., None])[..., 0] - vectors)


def _reduced(basis: np.ndarray) -> np.ndarray:
    """The shortest basis of the same lattice."""
    short, long = sorted(basis, key=abs)
    while abs(long := long - round((long / short).real) * short) < abs(short):
        short, long = long, short
    return np.array([short, long])
