"""What the SIMD helpers take from numba, beyond its documented interface."""

import numba
import numpy as np
import pytest

from stream4d.kernels import lanes


def test_numba_still_obeys_its_private_options():
    advice = f"numba {numba.__version__} differs: adapt kernels/lanes.py before raising its bound"
    try:

        @lanes.helper
        def first_total(values):
            return lanes.total(lanes.load(values, 0))

        kernel = numba.njit(**lanes.KERNEL_OPTIONS)(lambda values: first_total(values))
        total = kernel(np.arange(20, dtype=np.float32))
    except Exception as error:
        pytest.fail(f"{advice} ({error!r})")
    assert total == 120, advice
    (code,) = first_total.inspect_llvm().values()
    assert "cpython" not in code and "cfunc" not in code and "NRT_incref" not in code, advice
    with pytest.raises(Exception, match="NRT"):
        numba.njit(**lanes.KERNEL_OPTIONS)(lambda: np.empty(3))()


@pytest.mark.parametrize("dtype", [np.uint8, np.float32, np.float64])
def test_an_aligned_copy_starts_on_a_cache_line(dtype):
    for size in range(1, 20):
        values = np.arange(3 * size).reshape(3, size)
        copy = lanes.aligned(values, dtype)
        assert copy.ctypes.data % 64 == 0 and copy.dtype == dtype
        np.testing.assert_array_equal(copy, values)
