"""Small datacubes for tests of the pipeline rather than of the science."""

import numpy as np

from stream4d_sim import simulate


def numbered(count, frame_shape=(4, 6), dtype="<u2"):
    """Frames that are each filled with their own number."""
    return np.broadcast_to(np.arange(count)[:, None, None], (count, *frame_shape)).astype(dtype)


def crystal(scan_shape=(6, 7), **options):
    options = {"frame_shape": (64, 72), "vacuum": False} | options
    return simulate("crystal", scan_shape=scan_shape, **options).datacube()


def assert_same_results(first, second):
    """Two files hold the same results, floating-point rounding aside."""
    assert sorted(first) == sorted(second)
    for name in first:
        one, other = first[name], second[name]
        for column in one.dtype.names or [...]:
            values, expected = one[column].astype(float), other[column].astype(float)
            scale = np.abs(expected[np.isfinite(expected)]).max(initial=0)
            np.testing.assert_allclose(values, expected, rtol=0, atol=1e-6 * scale, err_msg=name)
