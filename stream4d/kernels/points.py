"""Points at fractions of a pixel, added to an image."""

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
