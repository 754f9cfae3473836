"""Samples of positions."""

import numpy as np
import pytest

from stream4d.analysis.sampling import count_changes, positions_by_label, spread, spread_mask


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


@pytest.mark.parametrize("count", [1, 2, 300])
def test_changes_are_counted_past_what_a_byte_holds(count):
    frames = np.random.default_rng(0).integers(0, 100, (count, 3, 5))
    frames[:, 1, 2] = 7
    np.testing.assert_array_equal(count_changes(frames), (np.diff(frames, axis=0) != 0).sum(axis=0))


def test_positions_by_label_leave_out_the_unlabelled_and_keep_empty_labels():
    groups = positions_by_label(np.array([[2, -1, 0], [0, 2, -1]]), 4)
    assert [group.tolist() for group in groups] == [[2, 3], [], [0, 4], []]
