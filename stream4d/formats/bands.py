"""Large detector images that are mostly zeros, such as a Bragg vector map, as bands of rows.

Only the bands that hold something are stored, and the others cost no memory when they are read.
"""

import math

import numpy as np

_LEAST_BYTES = 2**24
_BAND_BYTES = 2**18

Band = tuple[int | slice, ...]


def band_shape(images: np.ndarray) -> tuple[int, ...]:
    rows = min(max(_BAND_BYTES // (images.shape[-1] * images.itemsize), 1), images.shape[-2])
    return (*[1] * (images.ndim - 2), rows, images.shape[-1])


def filled_bands(images: np.ndarray) -> list[Band] | None:
    """The bands of (..., rows, columns) images that are not all zeros, if they are under half."""
    if images.ndim < 2 or images.nbytes < _LEAST_BYTES or not images.flags.c_contiguous:
        return None
    rows = band_shape(images)[-2]
    grid = *images.shape[:-2], math.ceil(images.shape[-2] / rows)
    filled: list[Band] = []
    for *layer, number in np.ndindex(grid):
        if images[band := (*layer, slice(number * rows, (number + 1) * rows))].view(np.uint8).max():
            filled.append(band)
            if 2 * len(filled) > math.prod(grid):
                return None
    return filled
