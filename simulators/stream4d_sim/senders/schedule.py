"""The order in which a scan's frames go out, and the damage done to them."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from stream4d_sim.senders.faults import Faults

# Frames are planned in blocks of a fixed size, so that the plan is the same for any batch size.
BLOCK = 4096
REORDER_REACH = 64
_ORDER, _PIXELS, _JUNK = range(3)


class Schedule:
    """One scan's faults, drawn from their seed. Tests can ask it what was sent."""

    def __init__(self, faults: Faults, frame_count: int, scan_number: int = 0) -> None:
        self.faults, self._frame_count = faults, frame_count
        self._seed = [faults.seed, scan_number]
        self.junk_rng = np.random.default_rng([*self._seed, _JUNK])

    def indices(self) -> np.ndarray:
        """Every stream index that is sent, in order of sending."""
        return np.concatenate([np.empty(0, np.int64), *self._stopped()])

    def runs(self, batch: int, missing: ArrayLike = ()) -> Iterator[tuple[int, int]]:
        """(first, count) of each message: consecutive frames, at most `batch` of them.

        The indices in `missing` are passed over.
        """
        for block in self._stopped():
            block = block[~np.isin(block, missing)]
            for run in np.split(block, np.flatnonzero(np.diff(block) != 1) + 1):
                for done in range(0, len(run), batch):
                    yield int(run[done]), min(batch, len(run) - done)

    def spoil(self, first: int, frames: np.ndarray) -> None:
        """Write NaN and infinite pixels into float frames."""
        for index, frame in enumerate(frames, first):
            rng = np.random.default_rng([*self._seed, _PIXELS, index])
            for chance, value in ((self.faults.nan, np.nan), (self.faults.inf, np.inf)):
                if rng.random() < chance:
                    frame.flat[rng.integers(frame.size)] = value

    def _stopped(self) -> Iterator[np.ndarray]:
        left = self.faults.stop_after
        for block in self._blocks():
            yield block[:left]
            if left is not None and (left := left - len(block)) <= 0:
                return

    def _blocks(self) -> Iterator[np.ndarray]:
        faults, rng = self.faults, np.random.default_rng([*self._seed, _ORDER])
        overdue = []
        for first in range(0, self._frame_count, BLOCK):
            indices = np.arange(first, min(first + BLOCK, self._frame_count), dtype=np.int64)
            drop, late, reorder, repeat, delay = rng.random((5, len(indices)))
            kept = drop >= faults.drop
            overdue.append(indices[kept & (late < faults.late)])
            prompt = kept & (late >= faults.late)
            again = kept & (repeat < faults.repeat)
            delayed = indices + 1 + delay * (REORDER_REACH - 1)
            due = np.where(reorder < faults.reorder, delayed, indices)
            order = np.argsort(np.concatenate([due[prompt], delayed[again]]), kind="stable")
            yield np.concatenate([indices[prompt], indices[again]])[order]
        yield from overdue
        for first in range(0, faults.surplus, BLOCK):
            yield self._frame_count + np.arange(first, min(first + BLOCK, faults.surplus))
