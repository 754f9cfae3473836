"""Stages read an analysed file or its compressed copy, whichever is quicker."""

import time

import numpy as np
import pytest

from stream4d.engine.frames import QuickerOf

FRAMES = np.arange(6 * 4 * 5).reshape(6, 4, 5)


class Source:
    def __init__(self, clock, seconds):
        self.clock, self.seconds, self.reads = clock, seconds, 0

    def read(self, slots):
        if self.seconds is None:
            raise FileNotFoundError("moved")
        self.clock[0] += self.seconds
        self.reads += 1
        return FRAMES[slots]


@pytest.mark.parametrize(
    ("seconds", "reads"), [(0, (6, 0)), (1, (5, 1)), (3, (1, 5)), (None, (0, 6))]
)
def test_the_quicker_is_read_and_the_copy_if_the_file_has_gone(monkeypatch, seconds, reads):
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    original, copy = Source(clock, seconds), Source(clock, 2)
    source = QuickerOf(original, copy)
    assert np.array_equal([source.read(np.array([n]))[0] for n in range(6)], FRAMES)
    assert (original.reads, copy.reads) == reads
