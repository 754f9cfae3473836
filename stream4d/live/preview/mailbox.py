"""The frames that wait to be shown. It chooses which to drop, so that a preview never lags."""

import threading
import time
from collections import deque
from dataclasses import dataclass

import numpy as np

from stream4d.live.preview.passes import PassFrames
from stream4d.model.events import Frames

LATE_SECONDS = 0.25
"""Frames that have waited this long give way to newer ones."""
_FINISH_SECONDS = 0.5
"""A pass that was begun is finished this late, as only a whole image gives sharpness and drift."""
_MOST_BYTES = 128 * 2**20
_LEAST_CHARGE = 2**13


@dataclass(frozen=True, eq=False)
class Delivery:
    source: PassFrames
    frames: Frames
    slots: np.ndarray
    time: float

    @property
    def nbytes(self) -> int:
        return max(self.frames.nbytes, _LEAST_CHARGE)

    @property
    def age(self) -> float:
        return time.monotonic() - self.time


class Mailbox:
    """`put` never waits.

    Attributes
    ----------
    dropped, dropped_at
        How many frames will never be shown, and when the last was given up.
    """

    def __init__(self) -> None:
        self.bytes = self.dropped = 0
        self.dropped_at = -np.inf
        self._waiting: deque[Delivery] = deque()
        self._lock = threading.Lock()

    def waiting(self) -> list[Delivery]:
        with self._lock:
            return list(self._waiting)

    @property
    def frame_count(self) -> int:
        return sum(len(delivery.slots) for delivery in self.waiting())

    def put(self, delivery: Delivery) -> None:
        with self._lock:
            self._waiting.append(delivery)
            self.bytes += delivery.nbytes
            while self.bytes > _MOST_BYTES and len(self._waiting) > 1:
                self._drop()

    def oldest(self) -> Delivery | None:
        with self._lock:
            return self._waiting[0] if self._waiting else None

    def take(self, painting: PassFrames | None, most_bytes: float) -> list[Delivery]:
        """The batches to show next, all of one pass.

        They come in order while they are fresh. Else the newest go first, and the others fill in
        behind them until a later pass takes over.
        """
        with self._lock:
            waiting = self._waiting
            while waiting and waiting[0].source is not waiting[-1].source:
                oldest = waiting[0]
                if oldest.age < (_FINISH_SECONDS if oldest.source is painting else LATE_SECONDS):
                    break
                while waiting[0].source is oldest.source:
                    self._drop()
            if not waiting:
                return []
            source = waiting[0].source
            newest_first = waiting[0].age > LATE_SECONDS and source is waiting[-1].source
            taken: list[Delivery] = []
            while waiting and waiting[0].source is source and (most_bytes > 0 or not taken):
                taken.append(waiting.pop() if newest_first else waiting.popleft())
                self.bytes -= taken[-1].nbytes
                most_bytes -= taken[-1].nbytes
            return taken[::-1] if newest_first else taken

    def _drop(self) -> None:
        delivery = self._waiting.popleft()
        self.bytes -= delivery.nbytes
        self.dropped += int(np.count_nonzero(delivery.slots >= 0))
        self.dropped_at = time.monotonic()
