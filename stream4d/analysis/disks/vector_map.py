"""The Bragg vector map: every disk of a scan, as a point on the detector."""

import numpy as np

from stream4d.kernels.points import add_points


def add_to_vector_map(
    image: np.ndarray, qx: np.ndarray, qy: np.ndarray, intensity: np.ndarray
) -> None:
    """Share each intensity between the four pixels about its position, in place.

    Positions that are NaN or off the detector are left out.
    """
    add_points(image, *(np.array(values, np.float64).ravel() for values in (qx, qy, intensity)))


def bragg_vector_map(
    qx: np.ndarray, qy: np.ndarray, intensity: np.ndarray, frame_shape: tuple[int, int]
) -> np.ndarray:
    """The summed intensities of disks at (qx, qy), in pixels, as a float64 image."""
    image = np.zeros(frame_shape)
    add_to_vector_map(image, qx, qy, intensity)
    return image
