"""Changes an HDF5 file all at once or not at all, which HDF5 itself cannot do.

New data is appended. Changes to existing bytes are collected, appended as a journal, and only then
made. A crash before the journal is whole leaves the old file, and a later one can be made good.
"""

import io
import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import msgpack

from stream4d.formats.emd.locks import sole_writer

Patches = list[tuple[int, bytes]]

_MARK = b"stream4d journal"
_TRAILER = struct.Struct("<QI16s")


class _Overlay(io.RawIOBase):
    """Writes past the file's old end go to the disk. Those before it wait in memory."""

    def __init__(self, file: BinaryIO, patches: Patches) -> None:
        self.file = file
        self.old_size = file.seek(0, os.SEEK_END)
        self.patches = patches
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


def _journal(patches: Patches) -> bytes:
    body = msgpack.packb(patches)
    return bytes(body + _TRAILER.pack(len(body), zlib.crc32(body), _MARK))


def _unapplied(file: BinaryIO) -> tuple[Patches, int]:
    """The changes in a complete journal at the file's end, and the file's size without it."""
    size = file.seek(0, os.SEEK_END)
    file.seek(max(0, size - _TRAILER.size))
    length, checksum, mark = _TRAILER.unpack(file.read(_TRAILER.size).rjust(_TRAILER.size))
    start = size - _TRAILER.size - length
    if mark != _MARK or start < 0:
        return [], size
    file.seek(start)
    body = file.read(length)
    return (msgpack.unpackb(body), start) if zlib.crc32(body) == checksum else ([], size)


def _apply_journal(file: BinaryIO) -> None:
    patches, size = _unapplied(file)
    if patches:
        for position, patch in patches:
            file.seek(position)
            _write_all(file, memoryview(patch))
        os.fsync(file.fileno())
        _cut(file, size)


def _cut(file: BinaryIO, size: int) -> None:
    """Drop what lies past `size`, and with it any journal."""
    try:
        file.truncate(size)
    except PermissionError:
        # Windows cannot shorten a file that is mapped. HDF5 ignores what lies past its own end.
        end = file.seek(0, os.SEEK_END)
        start = file.seek(max(size, end - _TRAILER.size))
        _write_all(file, memoryview(bytes(end - start)))


def current_view(file: BinaryIO) -> BinaryIO | io.RawIOBase:
    """The file to read from, as it will be once any interrupted changes are completed."""
    patches, _ = _unapplied(file)
    return _Overlay(file, patches) if patches else file


@contextmanager
def deferred_changes(path: Path) -> Iterator[io.RawIOBase]:
    """A file object for HDF5, whose changes take effect together when the block ends."""
    with sole_writer(path), path.open("r+b", buffering=0) as file:
        _apply_journal(file)
        overlay = _Overlay(file, [])
        try:
            yield overlay
            if overlay.error:
                raise overlay.error
            os.fsync(file.fileno())
            file.seek(0, os.SEEK_END)
            _write_all(file, memoryview(_journal(overlay.patches)))
            os.fsync(file.fileno())
        except BaseException:
            _cut(file, overlay.old_size)
            if overlay.error:
                raise overlay.error from None
            raise
        _apply_journal(file)
