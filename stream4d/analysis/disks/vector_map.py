"""The Bragg vector map: every disk of a scan, as a point on the detector."""

import numpy as np


def add_to_vector_map(
    image: np.ndarray, qx: np.ndarray, qy: np.ndarray, intensity: np.ndarray
) -> None:
    """Share each intensity between the four pixels about its position, in place.

    Positions that are NaN or off the detector are left out.
    """
    rows, cols = image.shape
    keep = (qx >= -0.5) & (qx <= rows - 0.5) & (qy >= -0.5) & (qy <= cols - 0.5)
    x = np.clip(qx[keep].astype(np.float64), 0, rows - 1)
    y = np.clip(qy[keep].astype(np.float64), 0, cols - 1)
    top, left, weight = x.astype(np.intp), y.astype(np.intp), intensity[keep]
    down, right = x - top, y - left
    flat = image.reshape(-1) if image.flags.c_contiguous else np.zeros(image.size)
    for row, row_share in ((top, 1 - down), (np.minimum(top + 1, rows - 1), down)):
        for col, col_share in ((left, 1 - right), (np.minimum(left + 1, cols - 1), right)):
            np.add.at(flat, row * cols + col, weight * row_share * col_share)
    if not image.flags.c_contiguous:
        image += flat.reshape(rows, cols)


def bragg_vector_map(
    qx: np.ndarray, qy: np.ndarray, intensity: np.ndarray, frame_shape: tuple[int, int]
) -> np.ndarray:
    """The summed intensities of disks at (qx, qy), in pixels, as a float64 image."""
    image = np.zeros(frame_shape)
    add_to_vector_map(image, np.asarray(qx), np.asarray(qy), np.asarray(intensity))
    return image
