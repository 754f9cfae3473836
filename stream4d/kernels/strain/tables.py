"""The arrays that the disk fit reads and works in."""

from typing import NamedTuple

import numpy as np

from stream4d.kernels.lanes import LANES, aligned

PHASES = 8
"""The probe is tabulated at shifts of 1/8 px."""
PLANE = 3
"""Terms of the background."""
DATA, SURFACE, KEPT, RESIDUAL, SCRATCH, ROOT = range(6)
"""Rows of the workspace's images."""


class DiskTables(NamedTuple):
    """The model of a disk on the n pixels round it; n is a multiple of `LANES`.

    Attributes
    ----------
    pixels
        (2, n) int32: rows and columns from the pixel nearest to the disk's centre.
    probe
        (PHASES², 4, n) float32: the probe (about 1 inside), its change with a shift along x and
        along y, and the window that selects the pixels to fit.
    terms
        (PLANE + k, n) float32: the background's terms, then the surface's, by rising degree.
    smear
        (2 (PLANE + k), n) float32: each term's slope along x and y, times the variance of the edge.
        Blurring probe × surface adds variance × ∇probe · ∇surface.
    whitening
        (PHASES², PLANE + k, PLANE + k): the inverse Cholesky factor of the unweighted fit.
    extent, rim
        Pixels from the centre: the furthest offset in `pixels`, and the end of the disk's light.
    saturation
        Pixels at or above this value are left out.
    growth
        Pixels by which the disks' radius exceeds the probe's.
    blurred
        The share of the edge's variance that arises after the specimen, and so blurs the surface.
    """

    pixels: np.ndarray
    probe: np.ndarray
    terms: np.ndarray
    smear: np.ndarray
    whitening: np.ndarray
    extent: int
    rim: float
    saturation: float = np.inf
    growth: float = 0.0
    blurred: float = 0.0


class Workspace(NamedTuple):
    """Scratch arrays for one thread.

    Attributes
    ----------
    runs
        The disk's pixels as stretches of a row, each of at most `LANES`: where it starts among
        them, and in the flat frame from the disk's centre.
    queue
        The sites that are due to be measured.
    """

    images: np.ndarray
    columns: np.ndarray
    gram: np.ndarray
    sums: np.ndarray
    runs: np.ndarray
    neighbours: np.ndarray
    lattice: np.ndarray
    normal: np.ndarray
    queue: np.ndarray


def make_workspace(tables: DiskTables, frame_width: int, sites: int) -> Workspace:
    """What `refine_frames` needs for these tables."""
    count, n = tables.terms.shape
    size = -(-(count + 8) // LANES) * LANES
    offsets = tables.pixels[0].astype(np.int64) * frame_width + tables.pixels[1]
    follows = (np.diff(tables.pixels, prepend=tables.pixels[:, :1]) == [[0], [1]]).all(axis=0)
    starts = np.maximum.accumulate(np.arange(n) * ~follows)
    firsts = np.flatnonzero((np.arange(n) - starts) % LANES == 0)
    return Workspace(
        aligned(np.zeros((6, n))),
        aligned(np.zeros((size, n))),
        aligned(np.zeros((size, size)), np.float64),
        np.zeros((2, count), np.float32),
        np.column_stack([firsts, offsets[firsts]]),
        np.zeros((8, 2)),
        np.zeros(6),
        np.zeros((7, 7)),
        np.zeros(sites, np.int64),
    )
