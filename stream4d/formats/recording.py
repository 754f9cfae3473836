"""Frames on disk, written so that killing the process cannot harm those already there.

The frames go straight to their final place: a contiguous dataset in the HDF5 file that will
become the EMD. HDF5 only decides where it lies, before the first frame. Plain writes then fill
the dataset, and a journal lists the slots that are filled. The end of a scan copies nothing.
"""

import contextlib
import math
import os
import shutil
import subprocess
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import h5py
import numpy as np

from stream4d.model.layout import runs

RESERVE_BYTES = 256 * 2**20
_SPACE_CHECK_BYTES = 64 * 2**20
_PAGE_BYTES = 4096


@dataclass(frozen=True)
class FrameFile:
    """Frames that lie one after another in a file. Several processes may fill it at once.

    Attributes
    ----------
    paths
        The names that the file goes by, in turn: it is renamed when it is finished.
    """

    paths: tuple[Path, ...]
    offset: int
    frame_shape: tuple[int, int]
    dtype: np.dtype

    @property
    def frame_bytes(self) -> int:
        return math.prod(self.frame_shape) * self.dtype.itemsize

    def read(self, slots: np.ndarray) -> np.ndarray:
        frames = np.empty((len(slots), *self.frame_shape), self.dtype)
        with self.open("rb") as file:
            for start, stop in runs(slots):
                file.seek(self.offset + int(slots[start]) * self.frame_bytes)
                if file.readinto(_bytes(frames[start:stop])) < frames[start:stop].nbytes:  # type: ignore[attr-defined]
                    raise OSError(f"{file.name} ends before frame {slots[stop - 1]}")
        return frames

    def write(self, slots: np.ndarray, frames: np.ndarray) -> None:
        with self.open("r+b") as file:
            self.write_to(file, slots, frames)

    def write_to(self, file: BinaryIO, slots: np.ndarray, frames: np.ndarray) -> None:
        for start, stop in runs(slots):
            file.seek(self.offset + int(slots[start]) * self.frame_bytes)
            file.write(_bytes(frames[start:stop]))
        file.flush()

    def open(self, mode: str) -> BinaryIO:
        path = next((path for path in self.paths[:-1] if path.exists()), self.paths[-1])
        try:
            return path.open(mode)  # type: ignore[return-value]
        except FileNotFoundError:
            return self.paths[-1].open(mode)  # type: ignore[return-value]


def _bytes(frames: np.ndarray) -> memoryview:
    return np.ascontiguousarray(frames).reshape(-1).view(np.uint8).data


@dataclass(frozen=True)
class Skeleton:
    """An HDF5 file whose datasets have their place but no content yet.

    Attributes
    ----------
    header
        All that HDF5 wrote, by offset. Putting it back undoes an interrupted finalisation.
    offsets
        Of each dataset in `/recording`.
    """

    header: tuple[tuple[int, bytes], ...]
    offsets: dict[str, int]
    size: int

    @classmethod
    def design(cls, datasets: dict[str, tuple[tuple[int, ...], np.dtype]]) -> "Skeleton":
        """Lay out datasets of the given shapes and types, touching no disk."""
        sink = _HeaderSink()
        creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        creation.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        with h5py.File(sink, "w", alignment_threshold=2048, alignment_interval=_PAGE_BYTES) as file:
            group = file.create_group("recording")
            offsets = {}
            for name, (shape, dtype) in datasets.items():
                kind, space = h5py.h5t.py_create(dtype), h5py.h5s.create_simple(shape)
                dataset = h5py.h5d.create(group.id, name.encode(), kind, space, creation)
                offsets[name] = dataset.get_offset()
                dataset.close()
        return cls(tuple(sink.pieces), offsets, sink.size)

    def create(self, path: Path) -> None:
        """Make the file, empty: it grows with its frames, and gets its header when it is closed."""
        path.touch()
        if os.name == "nt":  # or NTFS would write zeros for every frame that never came
            subprocess.run(["fsutil", "sparse", "setflag", str(path)], capture_output=True)

    def restore(self, path: Path) -> None:
        """Make the file a valid HDF5 file that holds the datasets and nothing else."""
        with path.open("r+b") as file:
            file.truncate(self.size)
            for offset, piece in self.header:
                file.seek(offset)
                file.write(piece)


class _HeaderSink:
    """A file for HDF5 to write to, which notes its length without growing to it."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []
        self.size = 0
        self._at = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = offset + (self.size if whence == os.SEEK_END else 0)
        return self._at

    def tell(self) -> int:
        return self._at

    def read(self, length: int) -> bytes:
        return bytes(length)  # a new file is never read back

    def write(self, data: bytes) -> int:
        self.pieces.append((self._at, bytes(data)))
        self._at += len(data)
        self.size = max(self.size, self._at)
        return len(data)

    def truncate(self, size: int) -> None:
        self.size = size

    def flush(self) -> None:
        """Nothing is buffered."""


class Journal:
    """The slots that are safely in a frame file, as (first, count) pairs of int64."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def add(self, slots: np.ndarray) -> None:
        with self.path.open("ab") as file:
            self.add_to(file, slots)

    @staticmethod
    def add_to(file: BinaryIO, slots: np.ndarray) -> None:
        pairs = [(slots[start], stop - start) for start, stop in runs(slots)]
        file.write(np.array(pairs, "<i8").tobytes())
        file.flush()

    def filled(self, slot_count: int) -> np.ndarray:
        filled = np.zeros(slot_count, bool)
        content = self.path.read_bytes() if self.path.exists() else b""
        whole_pairs = np.frombuffer(content, "<i8", len(content) // 16 * 2).reshape(-1, 2)
        for first, count in whole_pairs.tolist():
            filled[first : first + count] = True
        return filled


class ExtraFrames:
    """Frames that have no slot (junk, flyback, surplus, repeats), each with its stream index."""

    def __init__(self, path: Path, frame_shape: tuple[int, int], dtype: np.dtype) -> None:
        self.path = path
        self._record = np.dtype([("index", "<i8"), ("frame", dtype, frame_shape)])

    def add(self, indices: np.ndarray, frames: np.ndarray) -> None:
        records = np.empty(len(indices), self._record)
        records["index"], records["frame"] = indices, frames
        with self.path.open("ab") as file:
            file.write(records.view(np.uint8).data)

    def copy_to(self, group: h5py.Group) -> None:
        count = self.path.stat().st_size // self._record.itemsize if self.path.exists() else 0
        if not count:
            return
        frame = self._record["frame"]
        frames = group.create_dataset("extra_frames", (count, *frame.shape), frame.base)
        indices = group.create_dataset("extra_indices", (count,), "<i8")
        block = max(1, 2**24 // self._record.itemsize)
        with self.path.open("rb") as file:
            for first in range(0, count, block):
                records = np.fromfile(file, self._record, min(block, count - first))
                frames[first : first + len(records)] = records["frame"]
                indices[first : first + len(records)] = records["index"]


class Recorder:
    """Writes a live scan's frames from any thread, and stops short of filling the disk."""

    def __init__(
        self, frames: FrameFile, journal: Journal, extra: ExtraFrames, scan_bytes: int
    ) -> None:
        self._frames, self._journal, self._extra = frames, journal, extra
        self._lock = threading.Lock()
        self._frame_file, self._journal_file = frames.open("r+b"), journal.path.open("ab")
        self._allowance = 0
        # Room is kept for the results, but never at the cost of a scan that would fit without it.
        free = self.free_bytes()
        self._reserve = min(RESERVE_BYTES, (free - scan_bytes if free > scan_bytes else free) // 4)

    def free_bytes(self) -> int:
        return shutil.disk_usage(self._journal.path.parent).free

    def room_bytes(self) -> int:
        return self.free_bytes() - self._reserve

    def add(self, slots: np.ndarray, frames: np.ndarray) -> None:
        self._claim(frames.nbytes)
        # One at a time: the file system would make a second writer spin rather than sleep.
        with self._lock:
            if self._frame_file.closed:
                raise OSError("the recording is closed")
            self._frames.write_to(self._frame_file, slots, frames)
            self._journal.add_to(self._journal_file, slots)

    def close(self) -> None:
        with self._lock:
            for file in (self._frame_file, self._journal_file):
                with contextlib.suppress(OSError):  # all that could be written has been
                    file.close()

    def add_extra(self, indices: np.ndarray, frames: np.ndarray) -> None:
        self._claim(frames.nbytes)
        with self._lock:
            self._extra.add(indices, frames)

    def _claim(self, nbytes: int) -> None:
        with self._lock:
            if nbytes > self._allowance:
                self._allowance = min(max(nbytes, _SPACE_CHECK_BYTES), self.room_bytes())
                if nbytes > self._allowance:
                    raise OSError("the disk is full")
            self._allowance -= nbytes
