"""Frames built from lists of counted electrons."""

from typing import Any

import numpy as np

from stream4d.model.data import PointListArray


def counted_frame(events: np.ndarray, frame_shape: tuple[int, int]) -> np.ndarray:
    """How many of the events (`qx`, `qy`) fell on each pixel."""
    rows, cols = frame_shape
    x = np.clip(np.floor(events["qx"] + 0.5), 0, rows - 1).astype(np.int64)
    y = np.clip(np.floor(events["qy"] + 0.5), 0, cols - 1).astype(np.int64)
    return np.bincount(x * cols + y, minlength=rows * cols).reshape(frame_shape)


class CountedCube:
    """A 4-D array whose frames are built from their electrons when indexed."""

    dtype = np.dtype(np.uint32)

    def __init__(self, electrons: PointListArray, frame_shape: tuple[int, int]) -> None:
        self._electrons = electrons
        self.shape = (*electrons.scan_shape, *frame_shape)

    def __getitem__(self, index: Any) -> np.ndarray:
        parts = list(index) if isinstance(index, tuple) else [index]
        gap = next((at for at, part in enumerate(parts) if part is Ellipsis), len(parts))
        given = parts[:gap], parts[gap + 1 :]
        parts = [*given[0], *[slice(None)] * (4 - len(given[0]) - len(given[1])), *given[1]]
        rows, cols = (np.broadcast_to(axis, self.shape[:2]) for axis in self._grid())
        rows, cols = rows[tuple(parts[:2])], cols[tuple(parts[:2])]
        window = tuple(parts[2:])
        shape = np.broadcast_to(0, self.shape[2:])[window].shape
        frames = np.empty((*rows.shape, *shape), self.dtype)
        for at in np.ndindex(rows.shape):
            events = self._electrons[rows[at], cols[at]]
            frames[at] = counted_frame(events, self.shape[2:])[window]
        return frames

    def _grid(self) -> tuple[np.ndarray, ...]:
        return np.indices(self.shape[:2], sparse=True)
