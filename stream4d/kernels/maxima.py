"""Narrow maxima of an image, among which hot pixels are sought."""

import numpy as np
from numba import njit


@njit(nogil=True, cache=True)
def narrow_maxima(image: np.ndarray, far: np.ndarray, outside: float) -> np.ndarray:
    """Rows of (row, column, margin): maxima that rise well clear of the relief round them.

    `far` holds the (n, 2) steps to that relief, which is taken as `outside` beyond the image.
    """
    rows, cols = image.shape
    ring, found = np.empty(len(far)), [(0.0, 0.0, 0.0)]
    high, low, tops = np.empty(cols + 2), np.empty(cols + 2), np.empty(cols, np.int64)
    for row in range(rows):
        above, here, below = image[max(row - 1, 0)], image[row], image[min(row + 1, rows - 1)]
        # Branch-free passes find the tops, which noise makes too many to predict.
        for col in range(cols):
            high[col + 1] = max(max(above[col], below[col]), here[col])
            low[col + 1] = min(min(above[col], below[col]), here[col])
        high[0], high[-1], low[0], low[-1], count = high[1], high[-2], low[1], low[-2], 0
        for col in range(cols):
            highest = here[col] >= max(max(high[col], high[col + 1]), high[col + 2])
            tops[count] = col
            count += highest & (here[col] > min(min(low[col], low[col + 1]), low[col + 2]))
        for col in tops[:count]:
            value, first, second = here[col], -np.inf, -np.inf
            for n in range(len(far)):
                i, j = row + far[n, 0], col + far[n, 1]
                ring[n] = level = image[i, j] if 0 <= i < rows and 0 <= j < cols else outside
                # The second highest counts, since another hot pixel may lie in the ring.
                first, second = max(first, level), max(second, min(first, level))
            middle = -np.inf
            for n in range(len(far) if value > second else 0):
                lower = 0
                for other in ring:
                    lower += other < ring[n]
                middle = max(middle, ring[n] if lower <= len(far) // 2 else -np.inf)
            margin = value - (second + 1.5 * (second - middle))
            if margin > 0:
                found.append((float(row), float(col), margin))
    table = np.empty((len(found) - 1, 3))
    for n in range(len(table)):
        table[n, 0], table[n, 1], table[n, 2] = found[n + 1]
    return table
