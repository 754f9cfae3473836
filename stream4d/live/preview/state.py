"""What a preview tells its viewers."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

Reason = Literal["chosen", "endless", "no shape"]


@dataclass(frozen=True)
class PreviewStatus:
    """The passes that are painting over each other.

    Attributes
    ----------
    reason
        Why they are not kept: `preview` is true; the first pass of an endless series is over; or
        an endless series has no scan shape.
    has_shape
        False where no scan shape is known. There are then no images, only traces.
    passes
        How many have ended.
    frames_dropped
        Frames that came and were not shown, so as not to lag.
    cannot_keep
        Why "Keep this pass" would be refused now; empty if it would work.
    sharpness
        Of the last pass. It peaks at focus.
    drift
        How far the image moved between the last two passes, in positions down and to the right.
    """

    reason: Reason
    has_shape: bool
    passes: int
    frames_dropped: int
    cannot_keep: str
    sharpness: float | None
    drift: tuple[float, float] | None


@dataclass(frozen=True, eq=False)
class Traces:
    """A preview's recent past, oldest first. NaN marks what could not be measured.

    Attributes
    ----------
    passes, sharpness, drift
        For each recent pass: its number from 1, its sharpness, and the two parts of its drift.
    detectors
        With no scan shape: each `image_NAME` signal for the latest frames. Else empty.
    """

    passes: np.ndarray
    sharpness: np.ndarray
    drift: np.ndarray
    detectors: dict[str, np.ndarray]
