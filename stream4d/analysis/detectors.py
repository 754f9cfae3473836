"""Virtual detectors: the default ones, and the pixels that each covers."""

import math

import numpy as np

from stream4d.analysis.sampling import strips
from stream4d.kernels.apertures import Aperture, covers, sum_aperture
from stream4d.model.correction import Correction
from stream4d.model.errors import InputError
from stream4d.model.probe import Beam
from stream4d.model.settings.detector import (
    Annulus,
    Circle,
    MaskFile,
    Rectangle,
    Segment,
    VirtualDetector,
)
from stream4d.model.setup import Setup

Shape = Circle | Annulus | Segment | Rectangle


def default_detectors(beam: Beam, frame_shape: tuple[int, int]) -> dict[str, Shape]:
    """Bright field, annular bright field and annular dark field, about the origin.

    With no beam in sight, the radius is taken as an eighth of the frame's shorter side.
    """
    radius = max(beam.radius or min(frame_shape) / 8, 0.5)
    # The radius is where the disk's edge is half bright: the margin takes in the rest of it.
    edge = radius + max(1.0, 0.05 * radius)
    dark_field = max(1.2 * radius, radius + 2)
    reach = [max(at, size - 1 - at) for at, size in zip(beam.origin, frame_shape, strict=True)]
    return {
        "bf": Circle(radius=edge),
        "abf": Annulus(inner=radius / 2, outer=edge),
        "adf": Annulus(inner=dark_field, outer=max(math.hypot(*reach), dark_field) + 1),
    }


def centered_detectors(setup: Setup) -> dict[str, Shape]:
    """The detectors that sit on the origin, having no centre of their own."""
    return {
        name: detector
        for name, detector in _all_detectors(setup).items()
        if not isinstance(detector, MaskFile) and detector.center is None
    }


def virtual_detectors(setup: Setup) -> dict[str, VirtualDetector]:
    """`bf`, `abf`, `adf` and the user's detectors, with their centres filled in."""
    origin = {"center": (float(setup.beam.origin[0]), float(setup.beam.origin[1]))}
    placed = {name: d.model_copy(update=origin) for name, d in centered_detectors(setup).items()}
    return {**_all_detectors(setup), **placed}


def detector_masks(setup: Setup) -> dict[str, np.ndarray]:
    """An image of each detector: boolean, or float64 weights for a mask file that has several."""
    return {
        name: _file_mask(name, setup.detector_masks[name], setup.correction)
        if isinstance(detector, MaskFile)
        else shape_mask(detector, setup.frame_shape, origin=setup.beam.origin)
        for name, detector in _all_detectors(setup).items()
    }


def shape_mask(
    detector: Shape, frame_shape: tuple[int, int], *, origin: tuple[float, float] = (0.0, 0.0)
) -> np.ndarray:
    """True on the pixels whose centres are inside. `origin` serves if it has no `center`."""
    x, y = detector.center or origin
    rows, cols = np.arange(frame_shape[0])[:, None] - float(x), np.arange(frame_shape[1]) - float(y)
    aperture, mask = _aperture(detector), np.zeros(frame_shape, bool)
    for strip in strips(frame_shape):
        if np.abs(rows[strip]).min() <= aperture.half_rows:
            mask[strip] = covers(aperture, rows[strip], cols)
    return mask


def moving_image(frames: np.ndarray, detector: Shape, centers: np.ndarray) -> np.ndarray:
    """Sum each of (n, rows, columns) frames over the detector at its own (row, column) centre."""
    centers = np.ascontiguousarray(centers, np.float64)
    if centers.shape != (len(frames), 2) or not np.isfinite(centers).all():
        raise InputError("each frame needs one finite (row, column) centre")
    return sum_aperture(np.ascontiguousarray(frames), _aperture(detector), centers)


def _all_detectors(setup: Setup) -> dict[str, VirtualDetector]:
    return {**default_detectors(setup.beam, setup.frame_shape), **setup.settings.detectors}


def _aperture(detector: Shape) -> Aperture:
    if isinstance(detector, Rectangle):
        return Aperture(detector.size[0] / 2, detector.size[1] / 2)
    if isinstance(detector, Circle):
        return Aperture(detector.radius, detector.radius, 0.0, detector.radius)
    ring = Aperture(detector.outer, detector.outer, detector.inner, detector.outer)
    if (
        isinstance(detector, Annulus)
        or (span := (detector.end_deg - detector.start_deg) % 360) == 0
    ):
        return ring
    start_x, start_y = _direction(detector.start_deg)
    end_x, end_y = _direction(detector.end_deg)
    return ring._replace(
        start_x=start_x, start_y=start_y, end_x=end_x, end_y=end_y, reflex=span > 180
    )


def _direction(angle_deg: float) -> tuple[float, float]:
    # Turned back a little, so that rounding cannot decide where a pixel on an edge belongs.
    angle = math.radians(angle_deg % 360) - 1e-9
    return math.cos(angle), math.sin(angle)


def _file_mask(name: str, image: np.ndarray, correction: Correction) -> np.ndarray:
    """Bring a mask file's image, on the camera's grid or the results', to the latter."""
    weights = np.nan_to_num(np.asarray(image, np.float64), posinf=0, neginf=0)
    lit = weights[weights != 0]
    plain = lit.size == 0 or lit.min() == lit.max()
    if plain:
        weights = (weights != 0).astype(np.float64)
    if weights.shape == correction.raw_bad_pixels.shape:
        weights = correction.bins(weights).mean(axis=(1, 3))
    elif weights.shape != correction.frame_shape:
        raise InputError(
            f"the mask of detector {name} is {'×'.join(map(str, weights.shape))}, "
            f"but the frames are {'×'.join(map(str, correction.raw_bad_pixels.shape))}"
        )
    return weights > 0 if np.isin(weights, (0, 1)).all() else weights
