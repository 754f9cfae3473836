"""A compressed recording: a chunk for each frame that came, and no room for any other.

A live scan's bytes are appended to spool files as they came, or narrowed if they came plain.
Packing later turns them into the chunks of the future EMD, and deletes each spool file when it is
done, so it needs little room. One journal says where every frame is; of two rows for a slot, the
later counts.
"""

import contextlib
import math
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from stream4d.formats.codecs import decode, encode, is_bitshuffle_chunk
from stream4d.formats.disk import sync
from stream4d.formats.emd.frames import RecordedFrames
from stream4d.formats.recording.store import CorruptFrames, open_journal, open_renamed
from stream4d.model.encoded import CHUNK, Codec, Compression, Encoded

PACKED = 0
"""The number of the future EMD among the files. Spool files count from 1."""

_PLACE = np.dtype([("chunk", CHUNK), ("file", "<u4")])
_WHOLE_PLACE = np.dtype((np.void, _PLACE.itemsize))  # Copied many times faster than by fields.
_JOURNAL_ROW = np.dtype([("place", _PLACE), ("slot", "<u4")])
"""A chunk of size 0 withdraws the slot's frame."""
_ROWS_AT_ONCE = 2**18
# Reading over a gap of this size costs less than another call.
_GAP_BYTES = 2**14


class ChunkedStore:
    """Reads frames wherever they are, while another process may be adding or packing them.

    Parameters
    ----------
    paths
        The names that the future EMD goes by, in turn.
    first_offset
        Where its header ends.
    """

    def __init__(
        self,
        paths: tuple[Path, ...],
        journal: Path,
        first_offset: int,
        shape: tuple[int, ...],
        dtype: np.dtype,
        compression: Compression,
    ) -> None:
        self.paths, self.journal, self.first_offset = paths, journal, first_offset
        self.shape, self.dtype, self.compression = shape, dtype, compression
        self._frame_shape = shape[-2], shape[-1]
        self._places: np.ndarray | None = None
        self._rows_read = 0
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        where = self.paths, self.journal, self.first_offset
        return ChunkedStore, (*where, self.shape, self.dtype, self.compression)

    def spool_path(self, number: int) -> Path:
        return self.journal.with_name(f"{number}.spool")

    def filled(self) -> np.ndarray:
        with self._up_to_date() as places:
            return np.asarray(places["chunk"]["size"] > 0)

    def undecoded(self) -> np.ndarray:
        """Mask of the slots that are still as the camera compressed them, and may be corrupt."""
        with self._up_to_date() as places:
            own = np.isin(places["chunk"]["codec"], (Codec.PLAIN, Codec.NARROWED))
            return np.asarray((places["file"] != PACKED) & ~own)

    def spooled(self) -> dict[int, np.ndarray]:
        """The slots in each spool file."""
        with self._up_to_date() as places:
            slots = np.flatnonzero(places["file"])
            slots = slots[np.argsort(places["file"][slots], kind="stable")]
            numbers, starts = np.unique(places["file"][slots], return_index=True)
        return dict(zip(numbers.tolist(), np.split(slots, starts[1:]), strict=False))

    def packed(self) -> tuple[np.ndarray, np.ndarray]:
        """The slots that are in the future EMD, and their chunks."""
        with self._up_to_date() as places:
            slots = np.flatnonzero((places["chunk"]["size"] > 0) & (places["file"] == PACKED))
            return slots, places["chunk"][slots]

    def read(self, slots: np.ndarray) -> np.ndarray:
        try:
            return self._decoded(slots, self._fetch(slots))
        except FileNotFoundError:
            if self.paths[0].exists():
                raise
            return RecordedFrames(self.paths[-1]).take(slots)  # the scan has been finished

    def transcode(self, slots: np.ndarray) -> Encoded:
        """Spooled frames as the chunks of the finished file."""
        encoded = self._fetch(slots)
        if self.compression == "bslz4" and is_bitshuffle_chunk(encoded, self.dtype):
            return encoded
        return encode(self._decoded(slots, encoded), self.compression)

    def _decoded(self, slots: np.ndarray, encoded: Encoded) -> np.ndarray:
        frames, intact = decode(encoded, self._frame_shape, self.dtype)
        if not intact.all():
            raise CorruptFrames(slots[~intact])
        return frames

    def _fetch(self, slots: np.ndarray) -> Encoded:
        while True:
            with self._up_to_date() as places:
                wanted, rows_read = places.take(slots), self._rows_read
            try:
                if not wanted["chunk"]["size"].all():
                    raise FileNotFoundError(f"{self.journal} lists no such frame")
                return self._read_places(wanted)
            except FileNotFoundError:
                with self._up_to_date():  # a spool file may have been packed meanwhile
                    if self._rows_read == rows_read:
                        raise

    def _read_places(self, places: np.ndarray) -> Encoded:
        """Neighbouring chunks are read together."""
        chunks, files = places["chunk"].copy(), places["file"]
        starts = chunks["offset"].copy()
        stops = starts + chunks["size"]
        apart = (files[1:] != files[:-1]) | (starts[1:] < starts[:-1])
        apart |= starts[1:] > stops[:-1] + _GAP_BYTES
        firsts = np.flatnonzero(np.append(True, apart))
        lengths = np.maximum.reduceat(stops, firsts) - starts[firsts]
        ends = np.cumsum(lengths)
        buffer = np.empty(ends[-1], np.uint8)
        for number in np.unique(files[firsts]).tolist():
            paths = self.paths if number == PACKED else (self.spool_path(number),)
            with open_renamed(paths, "rb") as file:
                for run in np.flatnonzero(files[firsts] == number):
                    file.seek(starts[firsts[run]])
                    if file.readinto(buffer[ends[run] - lengths[run] : ends[run]]) < lengths[run]:  # type: ignore[attr-defined]
                        raise OSError(f"{file.name} has been cut short")
        shifts = ends - lengths - starts[firsts]
        chunks["offset"] += np.repeat(shifts, np.diff(firsts, append=len(chunks)))
        return Encoded(buffer, chunks)

    @contextlib.contextmanager
    def _up_to_date(self) -> Iterator[np.ndarray]:
        """The place of every slot, with the journal's new rows taken in."""
        with self._lock:
            if self._places is None:
                self._places = np.zeros(math.prod(self.shape[:-2]), _PLACE)
            with contextlib.suppress(FileNotFoundError):
                if self.journal.stat().st_size // _JOURNAL_ROW.itemsize > self._rows_read:
                    self._read_new_rows(self._places.view(_WHOLE_PLACE))
            yield self._places

    def _read_new_rows(self, places: np.ndarray) -> None:
        size = _JOURNAL_ROW.itemsize
        with self.journal.open("rb") as file:
            file.seek(self._rows_read * size)
            while count := len(content := file.read(_ROWS_AT_ONCE * size)) // size:
                rows = np.frombuffer(content, _JOURNAL_ROW, count)
                places[rows["slot"]] = rows["place"].view(_WHOLE_PLACE)
                self._rows_read += count
                file.seek(self._rows_read * size)

    def writer(self) -> "PackedWriter":
        return PackedWriter(self)

    def withdraw(self, slots: np.ndarray) -> None:
        """Take corrupt frames off the journal. Not while a writer is open."""
        with open_journal(self.journal, _JOURNAL_ROW.itemsize) as journal:
            journal.write(_rows(slots, np.zeros(len(slots), CHUNK), PACKED))


def _rows(slots: np.ndarray, chunks: np.ndarray, file: int) -> bytes:
    rows = np.empty(len(slots), _JOURNAL_ROW)
    rows["slot"], rows["place"]["chunk"], rows["place"]["file"] = slots, chunks, file
    return rows.tobytes()


def _append(file: BinaryIO, encoded: Encoded) -> np.ndarray:
    """Write frames at the file's position, and give their chunks there."""
    encoded = encoded.compact()
    encoded.chunks["offset"] += file.tell()
    file.write(encoded.buffer.data)
    file.flush()
    return encoded.chunks


class SpoolWriter:
    """Appends a live scan's frames as they came, to files of about `file_bytes`."""

    def __init__(self, store: ChunkedStore, file_bytes: int) -> None:
        self._store, self._file_bytes, self._number = store, file_bytes, PACKED + 1
        self._journal = open_journal(store.journal, _JOURNAL_ROW.itemsize)
        self._file = store.spool_path(self._number).open("wb")

    def add(self, slots: np.ndarray, encoded: Encoded) -> None:
        if self._file.tell() > self._file_bytes:
            self._file.close()
            self._number += 1
            self._file = self._store.spool_path(self._number).open("wb")
        self._note(_rows(slots, _append(self._file, encoded), self._number))

    def withdraw(self, slots: np.ndarray) -> None:
        self._note(_rows(slots, np.zeros(len(slots), CHUNK), PACKED))

    def _note(self, rows: bytes) -> None:
        self._journal.write(rows)
        self._journal.flush()

    def close(self) -> None:
        for file in (self._file, self._journal):
            with contextlib.suppress(OSError):  # all that could be written has been
                file.close()


class PackedWriter:
    """Appends finished chunks to the future EMD. They count once it is closed."""

    def __init__(self, store: ChunkedStore) -> None:
        self._store, self._file = store, store.paths[0].open("r+b")
        self._file.seek(max(store.first_offset, self._file.seek(0, os.SEEK_END)))
        self._rows: list[bytes] = []

    def add(self, slots: np.ndarray, encoded: Encoded) -> None:
        self._rows.append(_rows(slots, _append(self._file, encoded), PACKED))

    def close(self) -> None:
        """The chunks reach the disk before their rows do, as their spool files are deleted next."""
        with self._file, open_journal(self._store.journal, _JOURNAL_ROW.itemsize) as journal:
            sync(self._file.fileno())
            journal.writelines(self._rows)
            journal.flush()
            sync(journal.fileno())
