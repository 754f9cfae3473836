"""An uncompressed recording: each frame goes straight to its final place, and is never copied."""

import contextlib
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stream4d.formats.recording.store import open_journal, open_renamed
from stream4d.model.encoded import Compression, Encoded
from stream4d.model.layout import runs

_JOURNAL_ROW = np.dtype([("first", "<i8"), ("count", "<i8")])


@dataclass(frozen=True)
class ContiguousStore:
    """Frames that lie one after another in a file, from `offset` on.

    Attributes
    ----------
    paths
        The names that the file goes by, in turn: it is renamed when it is finished.
    journal
        Lists the runs of slots that are filled.
    """

    paths: tuple[Path, ...]
    journal: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    compression: Compression = "none"

    @property
    def frame_bytes(self) -> int:
        return math.prod(self.shape[-2:]) * self.dtype.itemsize

    def filled(self) -> np.ndarray:
        filled = np.zeros(math.prod(self.shape[:-2]), bool)
        content = self.journal.read_bytes() if self.journal.exists() else b""
        whole_rows = np.frombuffer(content, _JOURNAL_ROW, len(content) // _JOURNAL_ROW.itemsize)
        for first, count in whole_rows.tolist():
            filled[first : first + count] = True
        return filled

    def read(self, slots: np.ndarray) -> np.ndarray:
        pixels = np.empty((len(slots), self.frame_bytes), np.uint8)
        with open_renamed(self.paths, "rb") as file:
            for start, stop in runs(slots):
                file.seek(self.offset + int(slots[start]) * self.frame_bytes)
                if file.readinto(pixels[start:stop]) < pixels[start:stop].size:  # type: ignore[attr-defined]
                    raise OSError(f"{file.name} ends before frame {slots[stop - 1]}")
        return pixels.view(self.dtype).reshape(len(slots), *self.shape[-2:])

    def writer(self) -> "_Writer":
        return _Writer(self)


class _Writer:
    def __init__(self, store: ContiguousStore) -> None:
        self._store = store
        self._file = store.paths[0].open("r+b")
        self._journal = open_journal(store.journal, _JOURNAL_ROW.itemsize)

    def add(self, slots: np.ndarray, encoded: Encoded) -> None:
        pixels, found = encoded.buffer.reshape(len(slots), -1), list(runs(slots))
        for start, stop in found:
            self._file.seek(self._store.offset + int(slots[start]) * self._store.frame_bytes)
            self._file.write(pixels[start:stop].data)
        self._file.flush()
        rows = [(slots[start], stop - start) for start, stop in found]
        self._journal.write(np.array(rows, _JOURNAL_ROW).tobytes())
        self._journal.flush()

    def close(self) -> None:
        for file in (self._file, self._journal):
            with contextlib.suppress(OSError):  # all that could be written has been
                file.close()
