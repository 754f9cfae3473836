"""Points at fractions of a pixel, added to an image or to a radial profile."""

import numpy as np
from numba import njit


@njit(nogil=True, cache=True)
def add_points(image: np.ndarray, xs: np.ndarray, ys: np.ndarray, weights: np.ndarray) -> None:
    """Share each weight between the four pixels about its point, if that is on the image."""
    rows, cols = image.shape
    for i in range(len(weights)):
        if -0.5 <= xs[i] <= rows - 0.5 and -0.5 <= ys[i] <= cols - 0.5:
            x, y = min(max(xs[i], 0.0), rows - 1.0), min(max(ys[i], 0.0), cols - 1.0)
            top, left = int(x), int(y)
            down, right = x - top, y - left
            for row, row_share in ((top, 1 - down), (min(top + 1, rows - 1), down)):
                for col, col_share in ((left, 1 - right), (min(left + 1, cols - 1), right)):
                    image[row, col] += weights[i] * row_share * col_share


@njit(nogil=True, cache=True)
def add_to_rings(
    sums: np.ndarray, image: np.ndarray, seen: np.ndarray, x: float, y: float, matrix: np.ndarray
) -> None:
    """Share each pixel that is seen between its two nearest rings about (x, y).

    `sums` is (2, rings): the pixels and their light. `matrix` turns offsets into rings.
    """
    rings = sums.shape[1]
    for row in range(image.shape[0]):
        for col in range(image.shape[1]):
            down = matrix[0, 0] * (row - x) + matrix[0, 1] * (col - y)
            right = matrix[1, 0] * (row - x) + matrix[1, 1] * (col - y)
            place = np.sqrt(down * down + right * right)
            if seen[row, col] and place < rings:
                inner = int(place)
                outer_share = place - inner
                sums[0, inner] += 1 - outer_share
                sums[1, inner] += image[row, col] * (1 - outer_share)
                if inner + 1 < rings:
                    sums[0, inner + 1] += outer_share
                    sums[1, inner + 1] += image[row, col] * outer_share
