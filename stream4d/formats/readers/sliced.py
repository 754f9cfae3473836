"""Frames from anything that is indexed like an array, whatever its chunks and axis order."""

import math
import threading
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stream4d.formats.emd.blocks import release_pages
from stream4d.formats.readers.contents import Contents, Stored, split_shape, used_axes, used_shape

CACHE_BYTES = 2**28
_MAPPED_BYTES = 2**24


class Sliced:
    """The frames of `array`. `axes` lists up to two of the scan's axes, then the frame's two.

    Where one of the array's `chunks` spans several positions, the frames that it holds are kept,
    so that a pass in raster order does not decompress it again for each of them. Any other
    axis has length 1, or is held at the index that `picked` gives it.
    """

    def __init__(
        self,
        array: Any,
        axes: Sequence[int],
        chunks: Sequence[int] | None,
        picked: Mapping[int, int] | None = None,
    ) -> None:
        if chunks is None and min(axes[-2:]) < max(axes[:-2], default=-1):
            chunks = array.shape  # a frame is spread over the whole array
        self._array, self._axes, self._chunks = array, list(axes), chunks
        self._picked = dict(picked or {})
        self._rows, self._cols, *frame_shape = self._as_4d(array.shape)
        self.frame_shape = (frame_shape[0], frame_shape[1])
        self.count = self._rows * self._cols
        self.dtype = np.dtype(array.dtype)
        self._frame_bytes = math.prod(frame_shape) * self.dtype.itemsize
        self._tile = self._tile_shape(chunks) if chunks else (1, 1)
        self._tiles: OrderedDict[tuple[int, int], np.ndarray] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Sliced, (self._array, self._axes, self._chunks, self._picked)

    def read(self, first: int, count: int) -> np.ndarray:
        frames = np.empty((count, *self.frame_shape), self.dtype)
        done = 0
        while done < count:
            row, col = divmod(first + done, self._cols)
            piece = self._from(row, col, count - done)
            frames[done : done + len(piece)] = piece
            done += len(piece)
        release_pages(self._array)
        return frames

    def _as_4d(self, sizes: Sequence[int]) -> list[int]:
        return [1] * (4 - len(self._axes)) + [int(sizes[axis]) for axis in self._axes]

    def _tile_shape(self, chunks: Sequence[int]) -> tuple[int, int]:
        """A chunk's positions, cut down until a whole band of the scan fits in the cache."""
        rows, cols = self._as_4d(chunks)[:2]
        room = max(1, CACHE_BYTES // 2 // self._frame_bytes)
        return max(1, min(rows, room // self._cols)), min(cols, room)

    def _from(self, row: int, col: int, most: int) -> np.ndarray:
        """Some frames from a position on, and at least one."""
        if self._tile == (1, 1):
            return self._block(slice(row, row + 1), slice(col, col + most))[0]
        (top, row), (left, col) = divmod(row, self._tile[0]), divmod(col, self._tile[1])
        return self._cached(top, left)[row, col : col + most]

    def _cached(self, top: int, left: int) -> np.ndarray:
        rows, cols = self._tile
        # A live band is enough. A stack needs only the tiles that its threads are in.
        capacity = CACHE_BYTES // (rows * cols * self._frame_bytes)
        capacity = min(capacity, 2 * math.ceil(self._cols / cols) + 16 if rows > 1 else 16)
        with self._lock:
            if (top, left) not in self._tiles:
                while len(self._tiles) >= max(capacity, 1):
                    self._tiles.popitem(last=False)
                window = slice(top * rows, (top + 1) * rows), slice(left * cols, (left + 1) * cols)
                self._tiles[top, left] = self._block(*window)
            self._tiles.move_to_end((top, left))
            return self._tiles[top, left]

    def _block(self, rows: slice, cols: slice) -> np.ndarray:
        index = [slice(None)] * len(self._array.shape)
        for axis, at in self._picked.items():
            index[axis] = slice(at, at + 1)
        for axis, window in zip(reversed(self._axes[:-2]), (cols, rows), strict=False):
            index[axis] = window
        block = np.asarray(self._array[tuple(index)])
        extra = [axis for axis in range(block.ndim) if axis not in self._axes]
        return block.transpose(*extra, *self._axes).reshape(self._as_4d(block.shape))


def sliced_array(
    array: Any, *, chunks: Sequence[int] | None = None, order: Sequence[int] | None = None
) -> Contents:
    """An array's frames. `order` lists its axes as they should be, if it stores them otherwise."""
    order = order or range(len(array.shape))
    shape = [array.shape[axis] for axis in order]
    axes = [order[axis] for axis in used_axes(shape)]
    frames = Sliced(array, axes[-4:], chunks, dict.fromkeys(axes[:-4], 0))
    stored = Stored(array, axes, chunks)
    return Contents(frames, split_shape(shape)[0], shape=used_shape(shape), stored=stored)


def column_major(array: Any, chunks: Sequence[int] | None = None) -> Contents:
    """An array that MATLAB or Fortran shows with its axes in the opposite order."""
    return sliced_array(array, chunks=chunks, order=range(len(array.shape))[::-1])


@dataclass(frozen=True)
class ScatteredArray:
    """A C-ordered array in a file, for frames whose pixels do not lie together.

    It is mapped a few slabs at a time, so that few of its pages count as the process's memory.
    """

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        block = np.empty(np.broadcast_to(0, self.shape)[index].shape, self.dtype)
        slab_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        slabs = range(self.shape[0])[index[0]]
        together = max(1, _MAPPED_BYTES // slab_bytes)
        with self.path.open("rb") as file:
            for at in range(0, len(slabs), together):
                offset = self.offset + slabs[at] * slab_bytes
                shape = (min(together, len(slabs) - at), *self.shape[1:])
                mapped = np.memmap(file, self.dtype, "r", offset, shape)
                block[at : at + together] = mapped[:, *index[1:]]
        return block
