"""The probe on a fine grid, and its edge as the diffracted disks themselves show it.

A fine probe is a square array with `PHASES` samples to a pixel, centred on its middle element
and about 1 inside the disk.
"""

import itertools

import numpy as np
from scipy import linalg, ndimage, special

from stream4d.kernels.lanes import LANES, aligned
from stream4d.kernels.strain.tables import PHASES, PLANE, DiskTables

MARGIN = 1.5
"""Pixels of background round a disk that are fitted with it."""
DEPTH = 8.0
"""Pixels. Further inside than this, a large disk says nothing of where its edge is."""
BLURS = (0.4, 0.9, 2.0)
"""Pixels. Mixing in these blurs, with either sign, softens or sharpens the edge."""
CONTOURS = np.linspace(0.1, 0.9, 9)
"""Levels of the probe blurred by `BLURS[1]`: a quarter of a pixel apart across a sharp edge."""
CONTOUR_CHANGE = 0.1
"""How much the probe is expected to be off along one contour."""


def fine_probes(template: np.ndarray, radius: float) -> list[np.ndarray]:
    """The template interpolated, and the plain ellipse most like it.

    The first keeps a patterned probe's detail. The second is free of the template's noise, uneven
    light and aliasing.
    """
    half = int(np.ceil(1.15 * radius + 7)) * PHASES
    x, y = np.mgrid[-half : half + 1, -half : half + 1] / PHASES
    spline = _spline_matrix(x[:, 0] + len(template) // 2, len(template))
    measured = spline @ template @ spline.T
    distance = np.hypot(x, y)
    measured /= np.percentile(measured[distance <= radius], 80)
    rings = (distance * PHASES).round().astype(int).ravel()
    profile = np.bincount(rings, measured.ravel())[:half] / np.bincount(rings)[:half]
    radii = np.arange(half) / PHASES
    widths = np.geomspace(0.35, max(radius, 1.0), 16)[:, None]
    edges = special.ndtr((radius - radii) / widths)
    likeness = (edges * radii) @ profile / np.sqrt(edges**2 @ radii)
    plain = np.interp(distance, radii, edges[likeness.argmax()])
    along_x, along_y = (_derivative(plain, axis) for axis in (0, 1))
    stretches = np.stack([x * along_x - y * along_y, x * along_y + y * along_x])
    amounts = np.tensordot(stretches, measured, 2) / np.sum(stretches**2, axis=(1, 2))
    return [measured, plain + np.tensordot(amounts, stretches, 1)]


def _spline_matrix(positions: np.ndarray, size: int) -> np.ndarray:
    """The cubic spline's weights that sample an axis at `positions`, with zeros past its ends."""
    return np.column_stack(
        [
            ndimage.map_coordinates(pixel, [positions], mode="grid-constant")
            for pixel in np.eye(size)
        ]
    )


def tabulate(probe: np.ndarray, degree: int, blurred: float) -> DiskTables:
    """The kernel's tables for a fine probe under a surface of up to this degree.

    `blurred` is the share of the edge's variance that arises after the specimen, in the camera,
    and so blurs the surface too: 1 for a sharp aperture.
    """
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

    weights = (table[:, 0] ** 2 * table[:, 3]).mean(axis=0)
    terms, term_slopes = _terms(pixels / outer, weights, degree)
    gradient = np.hypot(table[:, 1], table[:, 2]) * table[:, 3]
    edge_variance = (gradient.sum() / np.sum(gradient**2)) ** 2 / (4 * np.pi)
    design = _design(table, terms) * table[:, 3, None]
    gram = design @ design.transpose(0, 2, 1) + 1e-6 * np.eye(len(terms))
    return DiskTables(
        np.ascontiguousarray(pixels, np.int32),
        aligned(table.round(6)),
        aligned(terms),
        aligned(term_slopes * (edge_variance / outer)),
        aligned(np.linalg.inv(np.linalg.cholesky(gram))),
        extent,
        float(rim),
        blurred=float(blurred),
    )


def _design(probe: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """(disks, terms, pixels): the plane's terms, and the surface's times each disk's probe."""
    plane = np.broadcast_to(terms[:PLANE], (len(probe), *terms[:PLANE].shape))
    return np.concatenate([plane, terms[PLANE:] * probe[:, :1]], axis=1)


def sharpen(
    probe: np.ndarray, tables: DiskTables, frames: np.ndarray, disks: np.ndarray, *, finely: bool
) -> np.ndarray:
    """Correct a fine probe's size and sharpness to fit some disks.

    The disks' rims cross the pixels at all phases, so together they show the edge more finely
    than one image of the probe can, and as the specimen has blurred it.

    Parameters
    ----------
    disks
        Rows of (frame, x, y, ax, ay, bx, by): centres at least `tables.extent` from any bad pixel,
        and the lattice vectors that lead to their neighbours.
    finely
        Fit the edge's whole profile. One that is sharper than a pixel is aliased, and any misfit
        of it moves each disk by an amount that depends on where it lies on the pixels.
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
    design = _design(shape, tables.terms)
    smear = tables.blurred * tables.smear
    design -= shape[:, 1:2] * smear[::2] + shape[:, 2:3] * smear[1::2]
    design *= root[:, None]
    coefficients = _regress(design, (data * root)[:, None])[:, 0]
    surface = coefficients[:, PLANE:] @ tables.terms[PLANE:]
    height = np.sqrt(np.mean((surface * shape[:, 0]) ** 2, axis=1))[:, None] + 1e-30
    edge = (surface * root / height)[:, None]

    half = probe.shape[0] // 2
    at = half + PHASES * tables.pixels[:, None] - (phase.T[:, :, None] - PHASES // 2)
    x, y = np.ogrid[-half : half + 1, -half : half + 1]
    growth = -(x * _derivative(probe, 0) + y * _derivative(probe, 1)) / tables.rim
    blurs = [matrix @ probe @ matrix.T for matrix in _blur_matrices(len(probe))]
    options = np.stack([growth, *(np.array(blurs) - probe)])
    if finely and len(np.unique(phase, axis=0)) >= len(CONTOURS):  # or the edge is not fixed
        apart = (blurs[1] - CONTOURS[:, None, None]) / (CONTOURS[1] - CONTOURS[0])
        options = np.concatenate([options, CONTOUR_CHANGE * np.exp(-(apart**2))])
    changes = options[:, *at]

    # What each disk's own parameters can explain is projected out of the changes and the data.
    design = np.concatenate([design, edge * shape[:, 1:3]], axis=1)
    left = np.concatenate([changes.swapaxes(0, 1) * edge, (data * root / height)[:, None]], 1)
    left -= _regress(design, left) @ design
    products = left @ left.transpose(0, 2, 1) / left.shape[2]
    misfits = products[:, -1, -1]
    normal = np.tensordot(1 / (misfits + np.percentile(misfits, 25) + 1e-12), products, 1)
    stiffness = np.eye(len(options)) / left.shape[2]
    step = np.linalg.solve(normal[:-1, :-1] + stiffness, normal[:-1, -1])
    shrink = 1 / (1 + np.clip(step[0], -1, 1) / tables.rim)
    probe = probe + np.tensordot(step[1:], options[1:], 1)
    return np.asarray(ndimage.affine_transform(probe, [shrink] * 2, half * (1 - shrink), order=2))


def _blur_matrices(side: int) -> list[np.ndarray]:
    """Each of `BLURS` along one axis of a fine probe, whose side may be a large prime."""
    spectra = [ndimage.fourier_gaussian(np.ones(side), blur * PHASES) for blur in BLURS]
    return [linalg.circulant(np.fft.ifft(spectrum).real) for spectrum in spectra]


def _regress(design: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """(disks, targets, terms): least-squares coefficients, disk by disk."""
    gram = design @ design.transpose(0, 2, 1) + 1e-9 * np.eye(design.shape[1])
    return np.linalg.solve(gram, design @ targets.transpose(0, 2, 1)).transpose(0, 2, 1)


def _derivative(image: np.ndarray, axis: int) -> np.ndarray:
    return ndimage.correlate1d(image, np.array([1, -8, 0, 8, -1]) / 12, axis, mode="nearest")


def _terms(pixels: np.ndarray, weights: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The plane's terms, then polynomials orthonormal over the disk's light; and their slopes."""
    x, y = np.cumprod([np.ones_like(pixels), *[pixels] * degree], axis=0).swapaxes(0, 1)
    orders = [(n - k, k) for n in range(degree + 1) for k in range(n + 1)]
    powers = np.array([[x[i] * y[j], i * x[i - 1] * y[j], j * x[i] * y[j - 1]] for i, j in orders])
    gram = (powers[:, 0] * weights) @ powers[:, 0].T / weights.sum() + 1e-10 * np.eye(len(powers))
    surface = np.tensordot(np.linalg.inv(np.linalg.cholesky(gram)), powers, 1)
    slopes = np.vstack([np.zeros((2 * PLANE, pixels.shape[1])), *surface[:, 1:]])
    return np.vstack([x[0], pixels, surface[:, 0]]), slopes
