"""The frames of another reader, seen differently."""

from dataclasses import dataclass

import numpy as np

from stream4d.formats.readers.contents import FrameReader


class Window:
    """`count` frames from the frame `first` on: one scan of a series."""

    def __init__(self, frames: FrameReader, first: int, count: int) -> None:
        self._frames, self._first = frames, first
        self.count = max(0, min(count, frames.count - first))
        self.frame_shape, self.dtype = frames.frame_shape, frames.dtype

    def read(self, first: int, count: int) -> np.ndarray:
        return self._frames.read(self._first + first, count)


class Centred:
    """Patterns in FFT order, with zero frequency moved to their middle."""

    def __init__(self, frames: FrameReader) -> None:
        self._frames = frames
        self.count, self.frame_shape, self.dtype = frames.count, frames.frame_shape, frames.dtype

    def read(self, first: int, count: int) -> np.ndarray:
        return np.fft.fftshift(self._frames.read(first, count), axes=(1, 2))


@dataclass(frozen=True)
class FramesAsArray:
    """Frames as an array that takes slices, for files that can be read only frame by frame."""

    frames: FrameReader
    shape: tuple[int, ...]

    @property
    def dtype(self) -> np.dtype:
        return self.frames.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        block = np.empty(np.broadcast_to(0, self.shape)[index].shape, self.dtype)
        starts = [part.start or 0 for part in index[:-2]]
        for place in np.ndindex(block.shape[:-2]):
            number = np.ravel_multi_index(np.add(place, starts), self.shape[:-2]) if place else 0
            block[place] = self.frames.read(int(number), 1)[0][index[-2:]]
        return block
