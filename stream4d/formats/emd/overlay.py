"""Changes a file so that, until the last moment, everything that it held stays as it was."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO


class _Overlay(io.RawIOBase):
    """Writes past the file's old end go to the disk. Those before it wait in memory."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.old_size = file.seek(0, os.SEEK_END)
        self.patches: list[tuple[int, bytes]] = []
        self.error: OSError | None = None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self.file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        position = self.file.tell()
        data = self.file.read(len(view))
        view[:] = data.ljust(len(view), b"\0")
        for start, patch in self.patches if position < self.old_size else ():
            low, high = max(start, position), min(start + len(patch), position + len(view))
            if low < high:
                view[low - position : high - position] = patch[low - start : high - start]
        return len(view)

    def write(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        position = self.file.tell()
        held = min(max(self.old_size - position, 0), len(view))
        if held:
            self.patches.append((position, bytes(view[:held])))
        # HDF5 cannot close a file after a failed write, so the error waits until it has.
        try:
            self.file.seek(position + held)
            _write_all(self.file, view[held:])
        except OSError as error:
            self.error = self.error or error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            if size is not None and size > self.file.seek(0, os.SEEK_END):
                self.file.truncate(size)
        except OSError as error:
            self.error = self.error or error
        return size or 0


def _write_all(file: BinaryIO, view: memoryview) -> None:
    while view:
        view = view[file.write(view) :]


@contextmanager
def deferred_changes(path: Path) -> Iterator[io.RawIOBase]:
    """A file object for HDF5 whose changes to existing bytes are made in one burst at the end.

    An error or a crash before then leaves the old contents whole.
    """
    with path.open("r+b", buffering=0) as file:
        overlay = _Overlay(file)
        try:
            yield overlay
            if overlay.error:
                raise overlay.error
            os.fsync(file.fileno())
        except BaseException:
            file.truncate(overlay.old_size)
            if overlay.error:
                raise overlay.error from None
            raise
        for position, patch in overlay.patches:
            file.seek(position)
            _write_all(file, memoryview(patch))
        os.fsync(file.fileno())
