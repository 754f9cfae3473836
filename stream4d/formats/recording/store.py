"""What compressed and contiguous recordings have in common."""

from pathlib import Path
from typing import BinaryIO, Protocol

import numpy as np

from stream4d.model.encoded import Compression, Encoded


class CorruptFrames(OSError):
    """Frames that were recorded as they came cannot be decoded."""

    def __init__(self, slots: np.ndarray) -> None:
        super().__init__(slots)
        self.slots = slots

    def __str__(self) -> str:
        return f"the recorded frame {self.slots[0]} is corrupt"


class FrameWriter(Protocol):
    """Adds frames to a store, from one thread at a time."""

    def add(self, slots: np.ndarray, encoded: Encoded) -> None: ...

    def close(self) -> None: ...


class FrameStore(Protocol):
    """One dataset of a workspace. It pickles without its frames."""

    @property
    def compression(self) -> Compression: ...

    def filled(self) -> np.ndarray:
        """Mask of the slots whose frames are there."""

    def read(self, slots: np.ndarray) -> np.ndarray:
        """The frames of those slots, as a new array."""

    def writer(self) -> FrameWriter:
        """Takes frames that `encode` has given the store's compression."""


def open_renamed(paths: tuple[Path, ...], mode: str) -> BinaryIO:
    """Open a file that goes by these names in turn, and may be renamed at any moment."""
    for path in paths[:-1]:
        try:
            return path.open(mode)  # type: ignore[return-value]
        except FileNotFoundError:
            continue
    return paths[-1].open(mode)  # type: ignore[return-value]


def open_journal(path: Path, row_bytes: int) -> BinaryIO:
    """Open a journal for appending, without the part of a row that a crash may have left."""
    file = path.open("ab")
    if excess := file.tell() % row_bytes:
        file.truncate(file.tell() - excess)
    return file
