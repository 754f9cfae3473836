"""Samples of positions."""

import numpy as np
import pytest

from stream4d.analysis.sampling import spread, spread_mask


@pytest.mark.parametrize("total", [0, 1, 7, 8, 9, 1000])
@pytest.mark.parametrize("run", [1, 2])
def test_a_sample_is_in_order_and_takes_no_position_twice(total, run):
    sample = spread(3 * np.arange(total), 8, run=run)
    assert len(sample) == min(total, 8)
    assert (np.diff(sample) > 0).all()
    assert (np.diff(sample[: len(sample) // run * run].reshape(-1, run)) == 3).all()


def test_a_sample_does_not_keep_step_with_the_rows():
    chosen = spread_mask(np.ones((64, 64), bool), 64)
    assert (chosen.reshape(4, 16, 4, 16).sum(axis=(1, 3)) >= 3).all()
