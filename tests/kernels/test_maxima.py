"""The narrow maxima of an image, against plain NumPy."""

import numpy as np
import pytest
from scipy import ndimage

from stream4d.kernels.maxima import narrow_maxima

FAR = np.array([(i, j) for i in range(-2, 3) for j in range(-2, 3) if 2 in (abs(i), abs(j))])


@pytest.mark.parametrize("level", [0.3, 5, 1e4])
def test_narrow_maxima(level):
    image = np.random.default_rng(0).poisson(level, (83, 61)).astype(float)
    image[[0, 40, 82], [7, 30, 60]] *= 9
    padded = np.pad(image, 2, constant_values=level)
    ring = np.sort([np.roll(padded, -step, (0, 1))[2:-2, 2:-2] for step in FAR], axis=0)
    margin = image - (ring[-2] + 1.5 * (ring[-2] - ring[8]))
    top = (image == ndimage.maximum_filter(image, 3)) & (image > ndimage.minimum_filter(image, 3))
    chosen = top & (margin > 0)
    expected = np.column_stack([np.argwhere(chosen), margin[chosen]])
    assert len(expected) > 10
    np.testing.assert_allclose(narrow_maxima(image, FAR, float(level)), expected)
