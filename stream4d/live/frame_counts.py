"""Which frames of a live scan have come, and what went wrong."""

import threading
import time
from collections import Counter

import numpy as np

from stream4d.formats.notes import StreamStats
from stream4d.model.layout import Layout


class FrameCounts:
    """Admits each slot once, and counts everything else."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.arrived = np.zeros(layout.slot_count, bool)
        self.received = 0
        self.seen = 0
        self.frontier = 0
        self.counts: Counter[str] = Counter()
        self.first_time = self.last_time = 0.0
        self._lock = threading.Lock()

    @property
    def complete(self) -> bool:
        return self.received == self.layout.slot_count

    @property
    def gaps(self) -> int:
        """Frames missing before the furthest one that has come."""
        return self.frontier - self.received

    def admit(self, indices: np.ndarray) -> np.ndarray:
        """The slot of each frame, or −1 for one that has none or whose slot is taken."""
        slots = self.layout.slots(indices)
        self.last_time = time.monotonic()
        self.first_time = self.first_time or self.last_time
        self.seen += len(slots)
        with self._lock:
            in_order = slots[0] >= 0 and (slots[1:] > slots[:-1]).all()
            if in_order and not self.arrived[slots].any():
                new = slots
            else:
                slots = self._sort_out(indices, slots)
                new = np.sort(slots[slots >= 0])
            if len(new):
                self.arrived[new] = True
                self.received += len(new)
                self.frontier = max(self.frontier, int(self.layout.arrival_order(new).max()) + 1)
        return slots

    def _sort_out(self, indices: np.ndarray, slots: np.ndarray) -> np.ndarray:
        first_copy = np.zeros(len(slots), bool)
        first_copy[np.unique(slots, return_index=True)[1]] = True
        repeated = (slots >= 0) & (self.arrived[slots] | ~first_copy)
        self.counts["frames_repeated"] += int(repeated.sum())
        self.counts["frames_surplus"] += int((indices >= self.layout.stream_count).sum())
        return np.where(repeated, -1, slots)

    def withdraw(self, slots: np.ndarray) -> None:
        """Take back frames that turned out to be corrupt."""
        with self._lock:
            self.counts["messages_rejected"] += len(slots)
            slots = slots[slots >= 0]
            self.arrived[slots] = False
            self.received -= len(slots)

    def count(self, name: str, number: int) -> None:
        with self._lock:
            self.counts[name] += number

    def stats(self) -> StreamStats:
        with self._lock:
            return StreamStats(
                messages_rejected=self.counts["messages_rejected"],
                frames_repeated=self.counts["frames_repeated"],
                frames_stray=self.counts["frames_stray"],
                frames_surplus=self.counts["frames_surplus"],
                acquisition_seconds=self.last_time - self.first_time,
            )
