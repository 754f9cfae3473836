"""Corrected frames, as operators and stages receive them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Points:
    """Rows of a table for each frame of a batch: `counts[i]` rows of `data` belong to frame i."""

    data: np.ndarray
    counts: np.ndarray


@dataclass(frozen=True, eq=False)
class Batch:
    """Corrected frames of some scan positions.

    Attributes
    ----------
    positions
        Flat scan position (row × columns + column) of each frame.
    electrons
        The counted events, when counting is on.
    excluded_pixels
        How many saturated, NaN or infinite values were set to zero.
    """

    positions: np.ndarray
    make_frames: Callable[[], np.ndarray]
    electrons: Points | None = None
    excluded_pixels: int = 0

    @cached_property
    def frames(self) -> np.ndarray:
        """(n, rows, columns), C-ordered, zero on bad pixels; not to be changed.

        The type is uint8, uint16, uint32, float32 or float64. Counted frames are built from
        their events on first use.
        """
        return self.make_frames()
