"""Frames that lie at equal distances in a file, fetched by plain reads.

Memory maps are avoided because every page that has been touched counts as the process's memory.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from stream4d.formats.readers.clues import Clues
from stream4d.formats.readers.contents import (
    Contents,
    FrameReader,
    Request,
    Stored,
    split_shape,
    used_axes,
    used_shape,
)
from stream4d.formats.readers.sliced import ScatteredArray
from stream4d.model.errors import InputError
from stream4d.model.limits import check_frame


class ByteSource(Protocol):
    @property
    def size(self) -> int: ...

    def read_into(self, offset: int, target: np.ndarray) -> None:
        """Fill a flat uint8 array."""


@dataclass(frozen=True)
class FileBytes:
    """A file, opened for each read, so that threads share nothing."""

    path: Path

    @property
    def size(self) -> int:
        return self.path.stat().st_size

    def read_into(self, offset: int, target: np.ndarray) -> None:
        with self.path.open("rb") as file:
            file.seek(offset)
            if file.readinto(target.data) < target.size:
                raise InputError("it is cut short")


@dataclass(frozen=True)
class Records:
    """`count` frames, the first at byte `offset`, with `gap` bytes between them."""

    source: ByteSource
    offset: int
    count: int
    frame_shape: tuple[int, int]
    dtype: np.dtype
    gap: int = 0

    def read(self, first: int, count: int) -> np.ndarray:
        size = math.prod(self.frame_shape) * self.dtype.itemsize
        records = np.empty((count, size + self.gap), np.uint8)
        self.source.read_into(
            self.offset + first * (size + self.gap), records.ravel()[: records.size - self.gap]
        )
        pixels = np.ascontiguousarray(records[:, :size])
        return pixels.view(self.dtype).reshape(count, *self.frame_shape)


class Joined:
    """The frames of several files, one after another."""

    def __init__(self, parts: Sequence[FrameReader]) -> None:
        self._parts = list(parts)
        self._starts = np.cumsum([0, *(part.count for part in parts)]).tolist()
        self.count: int = self._starts[-1]
        self.frame_shape = parts[0].frame_shape
        self.dtype = parts[0].dtype
        if len({(part.frame_shape, part.dtype) for part in parts}) > 1:
            raise InputError("its parts differ in frame shape or pixel type")

    def read(self, first: int, count: int) -> np.ndarray:
        pieces = []
        for start, part in zip(self._starts, self._parts, strict=False):
            low, high = max(first, start), min(first + count, start + part.count)
            if low < high:
                pieces.append(part.read(low - start, high - low))
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def report_short(found: str, request: Request, clues: Clues, *, held: int) -> None:
    """Refuse a file that lacks frames, unless the settings allow it."""
    if not (held and request.settings.file.allow_short):
        advice = ". To use the frames that are there, set file.allow_short=true" if held else ""
        raise InputError(f"it is cut short: {found}{advice}")
    clues.warn(f"the file is cut short: {found}")


def count_records(
    space: int, record_bytes: int, request: Request, clues: Clues, *, expected: int | None = None
) -> int:
    """How many frames to read from `space` bytes: those `expected`, or else all that it holds."""
    held, rest = divmod(max(space, 0), record_bytes)
    if expected is not None and held < expected:
        report_short(f"it holds {held:,} of {expected:,} frames", request, clues, held=held)
    elif expected is None and (rest or not held):
        report_short(f"it ends before frame {held + 1:,} is complete", request, clues, held=held)
    return held if expected is None else min(held, expected)


def flat_array(
    source: ByteSource,
    offset: int,
    shape: Sequence[int],
    dtype: np.dtype,
    request: Request,
    *,
    gap: int = 0,
) -> Contents:
    """A C-ordered array of a known shape, with `gap` bytes between its frames."""
    scan_shape, count, frame_shape = split_shape(shape)
    check_frame(frame_shape, np.dtype(np.uint8) if dtype.kind == "b" else dtype)
    clues = Clues()
    record_bytes = math.prod(frame_shape) * dtype.itemsize + gap
    held = count_records(source.size - offset + gap, record_bytes, request, clues, expected=count)
    frames = Records(source, offset, held, frame_shape, dtype, gap)
    contents = Contents(frames, scan_shape, clues, shape=used_shape(shape))
    if isinstance(source, FileBytes) and not gap and held == count:
        array = ScatteredArray(source.path, offset, tuple(shape), dtype)
        contents.stored = Stored(array, used_axes(shape))
    return contents
