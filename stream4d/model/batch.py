"""Corrected frames, as operators and stages receive them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Points:
    """Rows of a table for each frame of a batch: `counts[i]` rows of `data` belong to frame i."""

    data: np.ndarray
    counts: np.ndarray

    @staticmethod
    def row_numbers(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The ranges `starts[i] : starts[i] + counts[i]`, one after another."""
        ends = np.cumsum(counts, dtype=np.int64)
        return np.repeat(starts - (ends - counts), counts) + np.arange(ends[-1] if len(ends) else 0)


@dataclass(frozen=True, eq=False)
class Sums:
    """What a `reducer` summed of a batch's frames as they were decoded. Only it can read them."""

    reducer: object
    per_frame: np.ndarray
    pattern_sum: np.ndarray
    pattern_max: np.ndarray


@dataclass(frozen=True, eq=False)
class Batch:
    """Corrected frames of some scan positions.

    Attributes
    ----------
    positions
        Flat scan position (row × columns + column) of each frame.
    electrons
        The counted events, when counting is on.
    excluded_pixels, excluded_per_frame
        How many saturated, NaN or infinite values were set to zero: in all, and where there are
        any, in each frame.
    ceiling
        No value of the frames is higher.
    """

    positions: np.ndarray
    make_frames: Callable[[], np.ndarray]
    electrons: Points | None = None
    excluded_pixels: int = 0
    excluded_per_frame: np.ndarray | None = None
    ceiling: float = math.inf
    sums: Sums | None = None
    _made: list[np.ndarray] = field(default_factory=list, init=False, repr=False)

    @property
    def frames(self) -> np.ndarray:
        """(n, rows, columns), C-ordered, zero on bad pixels; not to be changed.

        The type is uint8, uint16, uint32, float32 or float64. Counted frames are built from
        their events on first use, and frames that left only their `sums` are decoded again.
        """
        # Not cached_property: before Python 3.12 its one lock would serialise the workers.
        if not self._made:
            self._made.append(self.make_frames())
        return self._made[0]

    def select(self, keep: np.ndarray) -> "Batch":
        """The part of the batch where the mask `keep` is true."""
        if keep.all():
            return self
        electrons = self.electrons and Points(
            self.electrons.data[np.repeat(keep, self.electrons.counts)], self.electrons.counts[keep]
        )
        per_frame = None if self.excluded_per_frame is None else self.excluded_per_frame[keep]
        excluded = self.excluded_pixels if per_frame is None else int(per_frame.sum())
        kept = self.positions[keep], lambda: self.frames[keep], electrons
        return Batch(*kept, excluded, per_frame, self.ceiling)
