"""Reads datasets that hold one compressed frame in each chunk, on many threads at once."""

import math
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from stream4d.formats.codecs import decode, joined
from stream4d.formats.emd import layout
from stream4d.formats.emd.stored import EmdFile
from stream4d.model.encoded import Codec

_BITSHUFFLE_FILTER, _BITSHUFFLE_LZ4 = 32008, 2


def frame_codec(dataset: h5py.Dataset) -> Codec | None:
    """The codec of a dataset that `read_chunks` can read; else None."""
    by_frame = dataset.ndim > 2 and dataset.chunks == (
        *[1] * (dataset.ndim - 2),
        *dataset.shape[-2:],
    )
    if not by_frame or dataset.dtype != dataset.dtype.newbyteorder("<"):
        return None
    creation = dataset.id.get_create_plist()
    filters = [creation.get_filter(number) for number in range(creation.get_nfilters())]
    codes = [code for code, *_ in filters]
    if codes == [h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE]:
        return Codec.DEFLATE
    is_lz4 = codes == [_BITSHUFFLE_FILTER] and filters[0][2][4:5] == (_BITSHUFFLE_LZ4,)
    return Codec.BSLZ4 if is_lz4 else None


def read_chunks(dataset: h5py.Dataset, codec: Codec, numbers: np.ndarray) -> np.ndarray:
    """Frames by flat number. Only the fetching is under HDF5's lock, not the decoding."""
    places = np.transpose(np.unravel_index(numbers, dataset.shape[:-2])).tolist()
    chunks = [_chunk(dataset, place) for place in places]
    encoded = joined([chunk for _, chunk in chunks], codec, dataset.dtype.itemsize)
    skipped = np.array([mask for mask, _ in chunks])
    every_filter = 0b11 if codec == Codec.DEFLATE else 0b1
    plain = (skipped & every_filter) == every_filter
    encoded.chunks["codec"][plain] = Codec.PLAIN
    frames, intact = decode(encoded, dataset.shape[-2:], dataset.dtype)
    # HDF5 knows what stands for a chunk that was never written, and what is wrong with any other.
    for number in np.flatnonzero(~intact | ((skipped != 0) & ~plain)):
        frames[number] = dataset[tuple(places[number])]
    return frames


def _chunk(dataset: h5py.Dataset, place: list[int]) -> tuple[int, bytes]:
    """The mask of the filters that were skipped, and the bytes: none if it was never written."""
    try:
        return dataset.id.read_direct_chunk((*place, 0, 0))
    except (OSError, RuntimeError, MemoryError):  # with no chunk at all, HDF5 gives any size
        return 0, b""


class RecordedFrames:
    """The compressed raw frames of a finished file. Each process opens it for itself, unlocked."""

    def __init__(self, path: Path) -> None:
        self._path = path.absolute()
        _, dataset = self._open
        self.frame_shape: tuple[int, int] = dataset.shape[-2:]
        self.count, self.dtype = math.prod(dataset.shape[:-2]), dataset.dtype
        self._codec = frame_codec(dataset)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_open"}

    @cached_property
    def _open(self) -> tuple[EmdFile, h5py.Dataset]:
        file = EmdFile(self._path)
        return file, file.frames(layout.FRAMES)

    def take(self, slots: np.ndarray) -> np.ndarray:
        _, dataset = self._open
        if self._codec:
            return read_chunks(dataset, self._codec, slots)
        # Another program has repacked the file.
        places = zip(*np.unravel_index(slots, dataset.shape[:-2]), strict=True)
        return np.array([dataset[place] for place in places])

    def read(self, first: int, count: int) -> np.ndarray:
        return self.take(np.arange(first, first + count))
