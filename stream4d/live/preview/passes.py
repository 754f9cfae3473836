"""One pass of a preview, and its frames in memory."""

import numpy as np

from stream4d.live.frame_counts import FrameCounts
from stream4d.model.events import Frames
from stream4d.model.plan import Plan


class PassFrames:
    """Which frames of a pass have come, and, where they fit the budget, the frames themselves.

    They are held as the camera sent them, so even those that were dropped from view can be kept.

    Attributes
    ----------
    too_large
        Why the frames are not held; empty if they are.
    """

    def __init__(self, plan: Plan, number: int) -> None:
        self.plan, self.number = plan, number
        self.counts = FrameCounts(plan.layout)
        self.batches: list[Frames] = []
        self.ended = self.kept = False
        self._room = 1e6 * plan.settings.record.preview_mb / 2
        self._needed = plan.layout.stream_count * plan.frame_bytes
        self.too_large = self._refusal() if self._needed > self._room else ""
        self._places = np.full((0 if self.too_large else plan.layout.slot_count, 2), -1, np.int32)

    def _refusal(self) -> str:
        return (
            f"a pass takes {self._needed / 1e6:,.1f} MB, and two must fit in record.preview_mb = "
            f"{self.plan.settings.record.preview_mb:,g}"
        )

    def add(self, frames: Frames) -> np.ndarray:
        """The slot of each frame, or −1."""
        slots = self.counts.admit(frames.indices)
        own = np.flatnonzero(slots >= 0)
        # Flyback frames are held too, but a camera that repeats itself must not fill the memory.
        if not self.too_large and (len(own) or self.counts.seen <= self.plan.layout.stream_count):
            self.batches.append(frames)
            self._places[slots[own], 1] = own
            self._places[slots[own], 0] = len(self.batches) - 1
        return slots

    @property
    def held(self) -> np.ndarray:
        """Mask of the slots that can be read."""
        return np.zeros_like(self.counts.arrived) if self.too_large else self._places[:, 0] >= 0

    def read(self, slots: np.ndarray) -> np.ndarray:
        """The raw frames of slots that are held."""
        frames = np.zeros((len(slots), *self.plan.frame_shape), self.plan.dtype)
        batches, rows = self._places[slots].T
        for batch in np.unique(batches[batches >= 0]):
            frames[batches == batch] = self.batches[batch].decode()[0][rows[batches == batch]]
        return frames


class HeldFrames:
    """The frames that are on screen: this pass's, and beyond them the last one's."""

    def __init__(self, current: PassFrames, last: PassFrames | None) -> None:
        self._current, self._last = current, last or current

    @property
    def held(self) -> np.ndarray:
        return self._current.held | self._last.held

    def read(self, slots: np.ndarray) -> np.ndarray:
        plan, new = self._current.plan, self._current.held[slots]
        frames = np.zeros((len(slots), *plan.frame_shape), plan.dtype)
        for source, own in ((self._current, new), (self._last, ~new)):
            if own.any() and not source.too_large:
                frames[own] = source.read(slots[own])
        return frames
