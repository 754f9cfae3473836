"""The scan that a viewer is looking at, be it live or in a file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from stream4d.live.snapshots import Pattern
from stream4d.model.batch import Points
from stream4d.model.setup import Setup
from stream4d_dashboard.scene import Scene


class Frames(Protocol):
    """A scan's frames and disks, by flat position. See `Monitor` for each method."""

    def ready(self, region: tuple[slice, slice]) -> tuple[np.ndarray, np.ndarray]: ...

    def frame_sum(self, positions: np.ndarray) -> tuple[np.ndarray, int]: ...

    def peaks(self, positions: np.ndarray) -> Points: ...


@dataclass(frozen=True, eq=False)
class Subject:
    """Replaced whenever any part of it changes.

    Attributes
    ----------
    path
        The scan's file, or the name that it will have.
    setup
        None for a file that holds frames only.
    stamp
        Tells one version of the file from another. None until there is a file.
    latest
        The pattern that came last, for the camera's own scan.
    """

    path: Path
    scene: Scene
    setup: Setup | None
    frames: Frames
    stamp: tuple[int, ...] | None = None
    latest: Pattern | None = None

    @property
    def finished(self) -> bool:
        return self.stamp is not None

    @property
    def finds_disks(self) -> bool:
        return self.setup is not None and not self.setup.beam.no_disks_reason
