"""Maps over the scan: strain fields, grains and thickness."""

import math
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from stream4d.model.errors import InputError
from stream4d_sim.optics import turn

COMPONENTS = ("exx", "eyy", "exy", "theta")
POISSON_RATIO = 0.27

Strain = str | Mapping[str, ArrayLike] | None
"""A name in `FIELDS`, None, or some of `COMPONENTS` as numbers or arrays of the scan's shape."""


def unit_grid(scan_shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """x and y of each position's centre, each from 0 to 1 across the scan."""
    rows, cols = np.indices(scan_shape)
    return (rows + 0.5) / scan_shape[0], (cols + 0.5) / scan_shape[1]


def offsets_from(scan_shape: tuple[int, int], x: float, y: float) -> tuple[np.ndarray, np.ndarray]:
    """Offsets from a point of `unit_grid`, both in units of the scan's longer side."""
    grid_x, grid_y = unit_grid(scan_shape)
    longer = max(scan_shape)
    return (grid_x - x) * scan_shape[0] / longer, (grid_y - y) * scan_shape[1] / longer


def soft_step(distance: np.ndarray, width: float) -> np.ndarray:
    """0 well below zero, 1 well above."""
    return 0.5 + 0.5 * np.tanh(distance / width)


def _inclusion(
    scan_shape: tuple[int, int],
    centre: tuple[float, float] = (0.5, 0.5),
    radius: float = 0.15,
    misfit: float = 0.015,
) -> np.ndarray:
    """A misfitting cylinder: uniform dilation inside, pure shear falling as 1/r² outside."""
    x, y = offsets_from(scan_shape, *centre)
    distance, angle = np.hypot(x, y), np.arctan2(y, x)
    inside = soft_step(radius - distance, 0.08 * radius)
    shear = -(1 - inside) * (radius / np.maximum(distance, radius)) ** 2
    normal = shear * np.cos(2 * angle)
    return misfit * np.stack([inside + normal, inside - normal, shear * np.sin(2 * angle), 0 * x])


def _dislocation(
    scan_shape: tuple[int, int], centre: tuple[float, float] = (0.5, 0.5), burgers: float = 0.006
) -> np.ndarray:
    """An edge dislocation with its Burgers vector along y, and a softened core."""
    x, y = offsets_from(scan_shape, *centre)
    r2 = x**2 + y**2 + 0.02**2
    scale = burgers / (4 * np.pi * (1 - POISSON_RATIO) * r2)
    dilation, lobes = (1 - 2 * POISSON_RATIO) * x, 2 * x * y**2 / r2
    exx, eyy = scale * (lobes - dilation), -scale * (lobes + dilation)
    return np.stack([exx, eyy, scale * y * (y**2 - x**2) / r2, burgers * y / (2 * np.pi * r2)])


def well_profile(scan_shape: tuple[int, int], depth: float = 0.5) -> np.ndarray:
    """1 inside a layer that runs along y at `depth`, 0 outside."""
    return soft_step(0.045 - np.abs(unit_grid(scan_shape)[0] - depth), 0.008)


def _well(scan_shape: tuple[int, int], depth: float = 0.5) -> np.ndarray:
    """A coherent layer: matched along its plane, stretched along its normal."""
    return np.multiply.outer([0.014, 0, 0, 0], well_profile(scan_shape, depth))


DEVICE_WELL = 0.82
DEVICE_INCLUSIONS = (((0.40, 0.27), 0.095, 0.016), ((0.56, 0.56), 0.055, -0.014))


def _device(scan_shape: tuple[int, int]) -> np.ndarray:
    inclusions = sum(_inclusion(scan_shape, *inclusion) for inclusion in DEVICE_INCLUSIONS)
    dipole = _dislocation(scan_shape, (0.22, 0.56), 0.004)
    dipole += _dislocation(scan_shape, (0.55, 0.83), -0.004)
    return inclusions + dipole + _well(scan_shape, DEVICE_WELL)


FIELDS: dict[str, Callable[[tuple[int, int]], np.ndarray]] = {
    "device": _device,
    "inclusion": _inclusion,
    "dislocation": _dislocation,
    "well": _well,
}


def strain_maps(strain: Strain, scan_shape: tuple[int, int]) -> np.ndarray:
    """(4, rows, columns) maps of `COMPONENTS`."""
    if isinstance(strain, str):
        if strain not in FIELDS:
            raise InputError(f"unknown strain field {strain!r}: choose from {', '.join(FIELDS)}")
        return FIELDS[strain](scan_shape)
    maps = np.zeros((4, *scan_shape))
    for name, values in (strain or {}).items():
        if name not in COMPONENTS:
            raise InputError(f"unknown strain {name!r}: choose from {', '.join(COMPONENTS)}")
        try:
            maps[COMPONENTS.index(name)] = values
        except ValueError as error:
            raise InputError(f"strain {name} does not fit a scan of {scan_shape}") from error
    return maps


def deformation(maps: np.ndarray) -> np.ndarray:
    """(positions, 2, 2) real-space F = R U, with U − I the strain and R a turn by theta."""
    exx, eyy, exy, theta = maps.reshape(4, -1)
    return turn(theta) @ np.stack([1 + exx, exy, exy, 1 + eyy], axis=-1).reshape(-1, 2, 2)


def grain_map(scan_shape: tuple[int, int], count: int, rng: np.random.Generator) -> np.ndarray:
    """Labels from 0 of `count` Voronoi grains of like size, or of one grain per position."""
    from scipy.spatial import KDTree

    points = np.indices(scan_shape).reshape(2, -1).T
    count = min(count, len(points))
    # One seed in each of `count` equal stretches of a path that snakes through bands of rows.
    band_rows = max(1.0, math.sqrt(len(points) / count))
    band = (points[:, 0] // (scan_shape[0] / max(1, round(scan_shape[0] / band_rows)))).astype(int)
    path = np.lexsort((np.where(band % 2, -points[:, 1], points[:, 1]), band))
    bounds = np.arange(count + 1) * len(points) // count
    chosen = bounds[:-1] + (np.diff(bounds) * rng.uniform(0.3, 0.7, count)).astype(int)
    seeds = points[path[chosen]] + rng.uniform(-0.2, 0.2, (count, 2))
    return KDTree(seeds).query(points)[1].reshape(scan_shape)
