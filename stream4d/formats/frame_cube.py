"""4-D arrays whose frames are made when they are indexed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from stream4d.model.data import PointListArray


@dataclass(frozen=True, eq=False)
class FrameCube:
    """Indexed as a NumPy array. `frame` gives the frame at a row and column of the scan."""

    shape: tuple[int, ...]
    dtype: np.dtype
    frame: Callable[[int, int], np.ndarray]

    def __getitem__(self, index: Any) -> np.ndarray:
        parts = list(index) if isinstance(index, tuple) else [index]
        gap = next((at for at, part in enumerate(parts) if part is Ellipsis), len(parts))
        given = parts[:gap], parts[gap + 1 :]
        parts = [*given[0], *[slice(None)] * (4 - len(given[0]) - len(given[1])), *given[1]]
        grid = np.indices(self.shape[:2], sparse=True)
        rows, cols = (np.broadcast_to(axis, self.shape[:2])[tuple(parts[:2])] for axis in grid)
        window = tuple(parts[2:])
        shape = np.broadcast_to(0, self.shape[2:])[window].shape
        frames = np.empty((*rows.shape, *shape), self.dtype)
        for at in np.ndindex(rows.shape):
            frames[at] = self.frame(int(rows[at]), int(cols[at]))[window]
        return frames


def counted_frame(events: np.ndarray, frame_shape: tuple[int, int]) -> np.ndarray:
    """How many of the events (`qx`, `qy`) fell on each pixel."""
    rows, cols = frame_shape
    x = np.clip(np.floor(events["qx"] + 0.5), 0, rows - 1).astype(np.int64)
    y = np.clip(np.floor(events["qy"] + 0.5), 0, cols - 1).astype(np.int64)
    return np.bincount(x * cols + y, minlength=rows * cols).reshape(frame_shape)


def counted_cube(electrons: PointListArray, frame_shape: tuple[int, int]) -> FrameCube:
    """Frames built from lists of counted electrons."""
    return FrameCube(
        (*electrons.scan_shape, *frame_shape),
        np.dtype(np.uint32),
        lambda row, col: counted_frame(electrons[row, col], frame_shape),
    )
