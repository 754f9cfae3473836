"""Writes a live scan's frames, and stops short of filling the disk."""

import shutil
import threading
from pathlib import Path

import h5py
import numpy as np

from stream4d.formats.codecs import filter_options
from stream4d.formats.recording.chunked import ChunkedStore, SpoolWriter
from stream4d.formats.recording.store import FrameStore, FrameWriter
from stream4d.model.encoded import Compression, Encoded

RESERVE_BYTES = 256 * 2**20
_SPACE_CHECK_BYTES = 64 * 2**20
# Packing a spool file must fit in the reserve, even if that makes it larger.
_SPOOL_FILES_IN_RESERVE = 8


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

    def copy_to(self, group: h5py.Group, compression: Compression) -> None:
        count = self.path.stat().st_size // self._record.itemsize if self.path.exists() else 0
        if not count:
            return
        frame = self._record["frame"]
        options = {"chunks": (1, *frame.shape), **filter_options(compression)}
        frames = group.create_dataset(
            "extra_frames",
            (count, *frame.shape),
            frame.base,
            **({} if compression == "none" else options),
        )
        indices = group.create_dataset("extra_indices", (count,), "<i8")
        block = max(1, 2**24 // self._record.itemsize)
        with self.path.open("rb") as file:
            for first in range(0, count, block):
                records = np.fromfile(file, self._record, min(block, count - first))
                frames[first : first + len(records)] = records["frame"]
                indices[first : first + len(records)] = records["index"]


class Recorder:
    """Takes frames from any thread.

    Attributes
    ----------
    takes_compressed
        Whether frames may be added as the camera sent them. If not, they must be plain.
    """

    def __init__(self, store: FrameStore, extra: ExtraFrames, scan_bytes: int) -> None:
        self._extra, self._lock = extra, threading.Lock()
        self._allowance, self._closed = 0, False
        # Room is kept for the results, but never at the cost of a scan that would fit without it.
        free = self.free_bytes()
        self._reserve = min(RESERVE_BYTES, (free - scan_bytes if free > scan_bytes else free) // 4)
        self._spool: SpoolWriter | None = None
        if isinstance(store, ChunkedStore):
            self._spool = SpoolWriter(store, self._reserve // _SPOOL_FILES_IN_RESERVE)
        self._writer: FrameWriter = self._spool or store.writer()
        self.takes_compressed = self._spool is not None

    def free_bytes(self) -> int:
        return shutil.disk_usage(self._extra.path.parent).free

    def room_bytes(self) -> int:
        return self.free_bytes() - self._reserve

    def add(self, slots: np.ndarray, encoded: Encoded) -> None:
        # One at a time: the file system would make a second writer spin rather than sleep.
        with self._lock:
            self._claim(encoded.nbytes)
            self._writer.add(slots, encoded)

    def withdraw(self, slots: np.ndarray) -> None:
        """Take back frames that turned out to be corrupt."""
        with self._lock:
            if self._spool and not self._closed:
                self._spool.withdraw(slots)

    def add_extra(self, indices: np.ndarray, frames: np.ndarray) -> None:
        with self._lock:
            self._claim(frames.nbytes)
            self._extra.add(indices, frames)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._writer.close()

    def _claim(self, nbytes: int) -> None:
        if self._closed:
            raise OSError("the recording is closed")
        if nbytes > self._allowance:
            self._allowance = min(max(nbytes, _SPACE_CHECK_BYTES), self.room_bytes())
            if nbytes > self._allowance:
                raise OSError("the disk is full")
        self._allowance -= nbytes
