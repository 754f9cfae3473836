"""The probe on a fine grid, and its edge as the diffracted disks themselves show it.

A fine probe is a square array with `PHASES` samples to a pixel, centred on its middle element
and about 1 inside the disk.
"""

import itertools

import numpy as np
from scipy import ndimage, special

from stream4d.kernels.disk_fit import PHASES, PLANE, DiskTables, aligned
from stream4d.kernels.lanes import LANES

MARGIN = 2.0
"""Pixels of background round a disk that are fitted with it."""
DEPTH = 8.0
"""Pixels. Further inside than this, a large disk says nothing of where its edge is."""
KNOT_SPACING = 0.5


def fine_probes(template: np.ndarray, radius: float) -> list[np.ndarray]:
    """The template interpolated, and the round disk most like it.

    The first keeps a patterned probe's detail. The second is free of the template's noise, uneven
    light and aliasing.
    """
    half = int(np.ceil(1.15 * radius + 7)) * PHASES
    x, y = np.mgrid[-half : half + 1, -half : half + 1] / PHASES
    centre = template.shape[0] // 2
    measured = ndimage.map_coordinates(
        template.astype(float), [x + centre, y + centre], order=3, mode="grid-constant"
    )
    distance = np.hypot(x, y)
    measured /= np.percentile(measured[distance <= radius], 80)
    rings = (distance * PHASES).round().astype(int).ravel()
    profile = np.bincount(rings, measured.ravel())[:half] / np.bincount(rings)[:half]
    radii = np.arange(half) / PHASES
    widths = np.geomspace(0.35, max(radius, 1.0), 16)[:, None]
    edges = special.ndtr((radius - radii) / widths)
    likeness = (edges * radii) @ profile / np.sqrt(edges**2 @ radii)
    return [measured, np.interp(distance, radii, edges[likeness.argmax()])]


def tabulate(probe: np.ndarray, degree: int) -> DiskTables:
    """The kernel's tables for a fine probe under a surface of up to this degree."""
    half = probe.shape[0] // 2
    x, y = np.ogrid[-half : half + 1, -half : half + 1]
    distance = np.hypot(x, y) / PHASES
    slopes = [-PHASES * _derivative(probe, axis) for axis in (0, 1)]
    rings = np.rint(distance * PHASES).astype(int).ravel()
    area = np.maximum(np.bincount(rings), 1)
    light = np.bincount(rings, probe.ravel()) / area
    steepness = np.bincount(rings, np.hypot(*slopes).ravel()) / area
    rim = min(np.flatnonzero(light > 0.03 * light.max())[-1] / PHASES, half / PHASES - 2 - MARGIN)
    first_edge = np.argmax(steepness > 0.3 * steepness.max()) / PHASES
    inner, outer = min(first_edge - 2, rim - DEPTH), rim + MARGIN
    window = (distance <= outer) & (distance >= (inner if inner > 3 else 0))

    extent = int(outer + 0.5)
    shifts = np.indices((PHASES, PHASES)).reshape(2, -1, 1) - PHASES // 2
    pixels = np.indices((2 * extent + 1,) * 2).reshape(2, -1) - extent
    pixels = pixels[:, window[*(half + PHASES * pixels[:, None] - shifts)].any(axis=0)]
    used = pixels.shape[1]
    pixels = np.pad(pixels, ((0, 0), (0, -used % LANES)), mode="edge")
    at = tuple(half + PHASES * pixels[:, None] - shifts)
    table = np.stack([image[at] for image in (probe, *slopes, window)], axis=1)
    table[:, 3, used:] = 0

    terms = _terms(pixels / outer, (table[:, 0] ** 2 * table[:, 3]).mean(axis=0), degree)
    design = design_matrices(table, terms) * table[:, 3, None]
    gram = design @ design.transpose(0, 2, 1) + 1e-6 * np.eye(len(terms))
    return DiskTables(
        np.ascontiguousarray(pixels, np.int32),
        aligned(table.round(6)),
        aligned(terms),
        aligned(np.linalg.inv(np.linalg.cholesky(gram))),
        extent,
        float(rim),
    )


def design_matrices(probe: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """(disks, terms, pixels): the plane's terms, and the surface's times each disk's probe."""
    plane = np.broadcast_to(terms[:PLANE], (len(probe), *terms[:PLANE].shape))
    return np.concatenate([plane, terms[PLANE:] * probe[:, :1]], axis=1)


def sharpen(
    probe: np.ndarray, tables: DiskTables, frames: np.ndarray, disks: np.ndarray
) -> np.ndarray:
    """Correct a fine probe's radial profile and ellipticity to fit some disks.

    The disks' rims cross the pixels at all phases, so together they show the edge more finely
    than one image of the probe can, and as the specimen has blurred it.

    Parameters
    ----------
    disks
        Rows of (frame, x, y, ax, ay, bx, by): centres at least `tables.extent` from any bad pixel,
        and the lattice vectors that lead to their neighbours.
    """
    fine = np.floor(disks[:, 1:3] * PHASES + 0.5).astype(int) + PHASES // 2
    pixel, phase = np.divmod(fine, PHASES)
    rows, cols = (pixel.T[:, :, None] + tables.pixels[:, None]).astype(int)
    data = frames[disks[:, :1].astype(int), rows, cols].astype(float)
    shape = tables.probe[phase[:, 0] * PHASES + phase[:, 1]].astype(float)
    root = shape[:, 3] / np.sqrt(0.2 + np.abs(shape[:, 0]))
    for h, k in itertools.product((-1, 0, 1), repeat=2):
        x, y = (disks[:, 1:3] + h * disks[:, 3:5] + k * disks[:, 5:7]).T[:, :, None]
        root *= ((rows - x) ** 2 + (cols - y) ** 2 > tables.rim**2) | (h == k == 0)
    design = design_matrices(shape, tables.terms) * root[:, None]
    coefficients = _regress(design, (data * root)[:, None])[:, 0]
    surface = coefficients[:, PLANE:] @ tables.terms[PLANE:]
    height = np.sqrt(np.mean((surface * shape[:, 0]) ** 2, axis=1))[:, None] + 1e-30
    edge = (surface * root / height)[:, None]

    half = probe.shape[0] // 2
    at = half + PHASES * tables.pixels[:, None] - (phase.T[:, :, None] - PHASES // 2)
    knots = np.arange(tables.rim + 1, max(tables.rim - DEPTH, 0), -KNOT_SPACING)
    radii = np.arange(2 * half) / PHASES
    bumps = np.exp(-0.5 * ((radii - knots[:, None]) / (0.75 * KNOT_SPACING)) ** 2)
    x, y = np.ogrid[-half : half + 1, -half : half + 1]
    distance = np.hypot(x, y) / PHASES
    along_x, along_y = (_derivative(probe, axis) for axis in (0, 1))
    stretches = np.stack([x * along_x - y * along_y, x * along_y + y * along_x]) / tables.rim
    changes = [np.interp(distance[*at], radii, bump) for bump in bumps] + list(stretches[:, *at])

    # What each disk's own parameters can explain is projected out of the changes and the data.
    design = np.concatenate([design, edge * shape[:, 1:3]], axis=1)
    left = np.concatenate([np.stack(changes, axis=1) * edge, (data * root / height)[:, None]], 1)
    left -= _regress(design, left) @ design
    products = left @ left.transpose(0, 2, 1) / left.shape[2]
    misfits = products[:, -1, -1]
    normal = np.tensordot(1 / (misfits + np.percentile(misfits, 25) + 1e-12), products, 1)
    stiffness = np.trace(normal[:-1, :-1]) * 1e-4 + 1 / (0.1**2 * left.shape[2])
    step = np.linalg.solve(normal[:-1, :-1] + stiffness * np.eye(len(changes)), normal[:-1, -1])
    probe = probe + np.interp(distance, radii, step[:-2] @ bumps)
    return probe + np.tensordot(step[-2:], stretches, 1)


def _regress(design: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """(disks, targets, terms): least-squares coefficients, disk by disk."""
    gram = design @ design.transpose(0, 2, 1) + 1e-9 * np.eye(design.shape[1])
    return np.linalg.solve(gram, design @ targets.transpose(0, 2, 1)).transpose(0, 2, 1)


def _derivative(image: np.ndarray, axis: int) -> np.ndarray:
    return ndimage.correlate1d(image, np.array([1, -8, 0, 8, -1]) / 12, axis, mode="nearest")


def _terms(pixels: np.ndarray, weights: np.ndarray, degree: int) -> np.ndarray:
    """The plane's terms, then polynomials that are orthonormal over the disk's light."""
    x, y = pixels
    powers = np.array([x ** (n - k) * y**k for n in range(degree + 1) for k in range(n + 1)])
    gram = (powers * weights) @ powers.T / weights.sum() + 1e-10 * np.eye(len(powers))
    return np.vstack([np.ones_like(x), x, y, np.linalg.solve(np.linalg.cholesky(gram), powers)])
