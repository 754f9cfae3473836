"""Lists of Bragg disks with known grains, made without frames."""

import numpy as np
from scipy.spatial import cKDTree

from stream4d.model.data import PEAK_DTYPE, PointListArray

ZONES = [(24, 24j), (27, 27 * np.exp(1j * np.pi / 3)), (22, 22 * np.exp(1.231j)), (19, 33j)]


def lattice(first, second, turn_deg=0.0, reach=75.0):
    """The reflections of a lattice as x + iy, the direct beam first."""
    h, k = np.mgrid[-9:10, -9:10].reshape(2, -1)
    vectors = (h * first + k * second) * np.exp(1j * np.radians(turn_deg))
    vectors = vectors[np.abs(vectors) < reach]
    return vectors[np.argsort(np.abs(vectors))]


def voronoi_grains(shape, count, seed=0):
    centres = np.random.default_rng(seed).uniform((0, 0), shape, (count, 2))
    return cKDTree(centres).query(np.indices(shape).reshape(2, -1).T)[1].reshape(shape)


def distinct_lattices(count):
    """Lattices of four zone axes, those of one zone evenly turned."""
    per_zone = -(-count // len(ZONES))
    spans = (90, 60, 180, 180)
    return [
        lattice(*ZONES[n % 4], spans[n % 4] * (n // 4) / per_zone + n % 4) for n in range(count)
    ]


def peak_lists(grains, patterns, *, found=0.95, jitter=0.15, strays=0.3, deform=None, seed=0):
    """Disks for a map of grains (−1: only the strays), each found with probability `found`.

    `deform` is a pair of complex maps (a, b) that move each vector q to a q + b conj(q).
    """
    rng = np.random.default_rng(seed)
    width = max(map(len, patterns))
    table = np.full((len(patterns) + 1, width + 2), np.nan, np.complex64)
    for row, pattern in zip(table, patterns, strict=False):
        row[: len(pattern)] = pattern
    table[-1, 0] = 0
    vectors = table[grains.ravel()]
    if deform is not None:
        vectors = deform[0].reshape(-1, 1) * vectors + deform[1].reshape(-1, 1) * vectors.conj()
    vectors[:, width:] = rng.uniform(-75, 75, (grains.size, 2, 2)) @ [1, 1j]
    chances = np.concatenate([[1], np.full(width - 1, found), [strays / 2] * 2])
    keep = np.isfinite(vectors) & (rng.random(vectors.shape, np.float32) < chances)
    vectors = vectors[keep]
    data = np.empty(len(vectors), PEAK_DTYPE)
    data["qx"] = vectors.real + rng.normal(0, jitter, len(data))
    data["qy"] = vectors.imag + rng.normal(0, jitter, len(data))
    data["intensity"] = 1e3 * np.exp(-np.abs(vectors) / 25) * rng.lognormal(0, 0.4, len(data))
    return PointListArray.from_counts(data, keep.sum(axis=1), grains.shape)


def fraction_right(labels, truth):
    """The fraction of positions in the right class, with classes and grains paired one to one."""
    from scipy.optimize import linear_sum_assignment

    table = np.zeros((truth.max() + 2, labels.max() + 2))
    np.add.at(table, (truth + 1, labels + 1), 1)
    paired = table[1:, 1:][linear_sum_assignment(-table[1:, 1:])]
    return (paired.sum() + table[0, 0]) / truth.size
