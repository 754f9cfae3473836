"""Polar and polar-elliptical transforms, and radial integrals.

Every function takes the `origin` as (row, column) in pixels and two options. `matrix` is a 2×2
matrix applied to offsets from the origin: `Calibration.ellipse_correction()` makes the transform
polar-elliptical, and `Calibration.detector_to_scan()` also gives Å⁻¹ and scan axes. `mask` is
true on pixels to leave out; NaN pixels are left out too.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from stream4d.analysis.sampling import strips
from stream4d.kernels.points import add_to_rings
from stream4d.model.errors import InputError

Origin = tuple[float, float]


@dataclass(frozen=True, eq=False)
class PolarImage:
    """An image as [radius, angle], NaN where masked or off the frame. Angles are in radians."""

    values: np.ndarray
    radii: np.ndarray
    angles: np.ndarray


@dataclass(frozen=True, eq=False)
class RadialProfile:
    """The mean round each ring (NaN if none of it is seen), and the pixels that went into it."""

    radii: np.ndarray
    mean: np.ndarray
    pixels: np.ndarray

    @property
    def integral(self) -> np.ndarray:
        """The sum over the part of each ring that is seen."""
        return np.nan_to_num(self.mean) * self.pixels


def polar_coordinates(
    frame_shape: tuple[int, ...], origin: Origin, *, matrix: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Radius and angle of every pixel. The angle runs from x (rows) towards y, in (−π, π]."""
    x, y = _offsets(frame_shape, origin, matrix)
    return np.sqrt(x * x + y * y), np.arctan2(y, x)


def pixel_radii(
    frame_shape: tuple[int, ...], origin: Origin, *, matrix: np.ndarray | None = None
) -> np.ndarray:
    """Distance of every pixel from the origin."""
    x, y = _offsets(frame_shape, origin, matrix)
    return np.sqrt(x * x + y * y)


def polar_transform(
    image: np.ndarray,
    origin: Origin,
    *,
    matrix: np.ndarray | None = None,
    mask: np.ndarray | None = None,
    step: float | None = None,
    max_radius: float | None = None,
    angles: int = 180,
) -> PolarImage:
    """Resample an image on rings, by bilinear interpolation between the unmasked pixels.

    Parameters
    ----------
    step, max_radius
        Spacing and extent of the rings, in the units of `matrix`. Default: one pixel, and out to
        the farthest corner.
    angles
        Samples round each ring, from 0.
    """
    seen = _seen(image, mask)
    radii = _ring_radii(image.shape, origin, matrix, step, max_radius)
    theta = np.arange(angles) * (2 * np.pi / angles)
    directions = np.stack([np.cos(theta), np.sin(theta)])
    if matrix is not None:
        directions = np.linalg.solve(matrix, directions)
    points = np.reshape(origin, (2, 1, 1)) + directions[:, None] * radii[:, None]
    total, weight = (
        ndimage.map_coordinates(layer, points, output=np.float64, order=1, mode="grid-constant")
        for layer in (np.where(seen, image, 0.0).astype(np.float64), seen.astype(np.float64))
    )
    return PolarImage(_ratio(total, weight, weight > 0.5), radii, theta)


def radial_profile(
    image: np.ndarray,
    origin: Origin,
    *,
    matrix: np.ndarray | None = None,
    mask: np.ndarray | None = None,
    step: float | None = None,
    max_radius: float | None = None,
) -> RadialProfile:
    """Average an image round rings. Each pixel is shared between the two nearest rings.

    `step` and `max_radius` are as in `polar_transform`.
    """
    seen = _seen(image, mask)
    radii = _ring_radii(image.shape, origin, matrix, step, max_radius)
    pixels, light = sums = np.zeros((2, radii.size))
    to_rings = np.array(np.eye(2) if matrix is None else matrix, float, order="C") / radii[1]
    for rows in strips(image.shape):
        values, x = np.array(image[rows], float, order="C"), float(origin[0] - rows.start)
        add_to_rings(sums, values, np.array(seen[rows], order="C"), x, float(origin[1]), to_rings)
    return RadialProfile(radii, _ratio(light, pixels, pixels > 1e-9), pixels)


def _offsets(
    frame_shape: tuple[int, ...], origin: Origin, matrix: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    x = np.arange(frame_shape[0])[:, None] - float(origin[0])
    y = np.arange(frame_shape[1])[None, :] - float(origin[1])
    (xx, xy), (yx, yy) = np.eye(2) if matrix is None else matrix
    return xx * x + xy * y, yx * x + yy * y


def _seen(image: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    if image.ndim != 2:
        raise InputError(f"a polar transform needs a 2-D image, not one of shape {image.shape}")
    if mask is None:
        return np.isfinite(image)
    if mask.shape != image.shape:
        raise InputError(f"the mask has shape {mask.shape} but the image {image.shape}")
    return np.isfinite(image) & ~mask.astype(bool)


def _ring_radii(
    frame_shape: tuple[int, ...],
    origin: Origin,
    matrix: np.ndarray | None,
    step: float | None,
    max_radius: float | None,
) -> np.ndarray:
    matrix = np.eye(2) if matrix is None else matrix
    if step is None:
        step = round(float(np.sqrt(abs(np.linalg.det(matrix)))), 14)
    if not step > 0:
        raise InputError(f"the radial step must be positive, not {step}")
    if max_radius is None:
        corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * (np.array(frame_shape) - 1)
        max_radius = float(np.linalg.norm((corners - origin) @ matrix.T, axis=1).max()) + step
    return np.arange(max(int(max_radius / step) + 1, 2)) * step


def _ratio(total: np.ndarray, weight: np.ndarray, where: np.ndarray) -> np.ndarray:
    return np.divide(total, weight, out=np.full(total.shape, np.nan), where=where)
