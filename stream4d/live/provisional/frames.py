"""Where provisional results get a scan's frames and disks from."""

from typing import Protocol

import numpy as np

from stream4d.model.batch import Points


class FrameAccess(Protocol):
    """A scan's frames and disks, live or in a file, by flat position. See `Monitor`."""

    def ready(self, region: tuple[slice, slice]) -> tuple[np.ndarray, np.ndarray]: ...

    def frame_sum(self, positions: np.ndarray) -> tuple[np.ndarray, int]: ...

    def peaks(self, positions: np.ndarray) -> Points: ...


class CropAccess(FrameAccess, Protocol):
    """The camera's scan, which also serves a binned part of each frame."""

    def frame_crops(
        self, positions: np.ndarray, box: tuple[int, int, int, int], binning: int
    ) -> tuple[np.ndarray, np.ndarray]: ...
