"""Gathers the frames of each position when there are several."""

import threading

import numpy as np

from stream4d.model.plan import Plan

_PENDING_BYTES = 2**28


class Grouper:
    """Turns frames by slot, in any order, into whole positions."""

    def __init__(self, plan: Plan) -> None:
        self._layout = plan.layout
        self._pending: dict[int, dict[int, np.ndarray]] = {}
        self._most_pending = max(_PENDING_BYTES // plan.position_bytes, 2 * plan.layout.shape[1])
        self._lock = threading.Lock()

    def add(self, slots: np.ndarray, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions that these frames complete, and their (n, slots, rows, columns) frames."""
        if self._layout.one_to_one:
            return slots, frames[:, None]
        positions, size = self._layout.positions(slots), self._layout.slots_per_position
        whole: dict[int, dict[int, np.ndarray]] = {}
        with self._lock:
            for position, slot, frame in zip(
                positions.tolist(), slots.tolist(), frames, strict=True
            ):
                if position >= 0:
                    group = self._pending.setdefault(position, {})
                    group[slot] = frame.copy()  # a view would keep its whole batch alive
                    if len(group) == size:
                        whole[position] = self._pending.pop(position)
            # Positions that lost a frame never complete. One that does so late is in the recording.
            while len(self._pending) > self._most_pending:
                del self._pending[next(iter(self._pending))]
        raw = np.array([[group[slot] for slot in sorted(group)] for group in whole.values()])
        return np.array(list(whole), np.int64), raw
