"""What the orientation kernels are given.

An orientation is the matrix that takes a vector from the crystal's Cartesian axes to scan axes.
The beam runs along +z. Lengths are in Å⁻¹, and "level" is the logarithm of an intensity.
"""

from typing import NamedTuple

import numpy as np

EXCITATION_STEP = 0.001
EXCITATIONS = 160
"""Rocking curves are sampled at this many excitation errors, from zero."""
RESIDUAL_STEP = 0.05
RESIDUAL_REACH = 16.0
"""Likelihoods are sampled at differences of level from minus this to plus this."""


class Reflections(NamedTuple):
    """The reflections of all phases. Phase p owns rows `first[p]:first[p + 1]`, shortest first.

    Attributes
    ----------
    family
        Reflections that symmetry makes equal share a number.
    distinct
        True for one of each set that the crystal's rotations turn into each other.
    cells, reach, rows, first_row
        `cells[p] @ g` is hkl. The row of hkl, or −1, is in the flattened block of `rows` that
        starts at `first_row[p]` and spans ±`reach[p]`.
    rotations, orders
        The first `orders[p]` of `rotations[p]` are the phase's symmetry.
    """

    vectors: np.ndarray
    lengths: np.ndarray
    family: np.ndarray
    distinct: np.ndarray
    first: np.ndarray
    cells: np.ndarray
    reach: np.ndarray
    rows: np.ndarray
    first_row: np.ndarray
    rotations: np.ndarray
    orders: np.ndarray
    wavelength: float


class Likelihood(NamedTuple):
    """How disks come about.

    Attributes
    ----------
    rocking
        (families, EXCITATIONS): the level expected of a reflection, less `brightness`.
    seen, unseen
        Log density of a level's residual; log chance that the residual is below a value.
    threshold
        The level below which disks are not found.
    scatter, relative_scatter
        The standard deviation of a disk's place: Å⁻¹, and a fraction of its distance out.
    excitation
        The excitation error beyond which reflections are dark.
    """

    rocking: np.ndarray
    seen: np.ndarray
    unseen: np.ndarray
    brightness: float
    threshold: float
    scatter: float
    relative_scatter: float
    excitation: float


class View(NamedTuple):
    """Where disks can be seen: up to `limit` from the origin, on the pixels that are `visible`."""

    visible: np.ndarray
    to_pixels: np.ndarray
    limit: float
