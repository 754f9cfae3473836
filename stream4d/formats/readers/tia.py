"""TIA's .ser series, after C. Boothroyd's description of the format.

RosettaSciIO loads every frame to open one, even lazily, so the header is read here.
"""

import re
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from stream4d.formats.readers.clues import Axis, Clues
from stream4d.formats.readers.contents import Contents, Request, split_shape, used_shape
from stream4d.formats.readers.neighbours import neighbour, neighbours
from stream4d.formats.readers.records import FileBytes, report_short
from stream4d.model.errors import InputError
from stream4d.model.limits import check_frame

_MAGIC, _LONG_OFFSETS_VERSION, _IMAGES = (0x4949, 0x0197), 0x0220, 0x4122
_TYPES = dict(enumerate(["u1", "u2", "u4", "i1", "i2", "i4", "f4", "f8"], 1))
_FRAME_HEADER = "<ddiddiHii"
_VOLTAGE = re.compile(rb"<Label>High tension</Label>\s*<Value>([\d.]+)</Value>")


@dataclass(frozen=True, eq=False)
class _Frames:
    """Each frame lies where the file's table says, with its last row first."""

    source: FileBytes
    offsets: np.ndarray
    count: int
    frame_shape: tuple[int, int]
    dtype: np.dtype

    def read(self, first: int, count: int) -> np.ndarray:
        frames = np.empty((count, *self.frame_shape), self.dtype)
        for frame, offset in zip(frames, self.offsets[first : first + count], strict=True):
            self.source.read_into(int(offset), frame.reshape(-1).view(np.uint8))
        return frames[:, ::-1]


def _unpack(file: BinaryIO, layout: str) -> tuple[Any, ...]:
    content = file.read(struct.calcsize(layout))
    if len(content) < struct.calcsize(layout):
        raise InputError("it is cut short")
    return struct.unpack(layout, content)


def _text(file: BinaryIO) -> str:
    return file.read(min(_unpack(file, "<I")[0], 1024)).decode("latin-1")


def read_emi(path: Path, request: Request) -> Contents:
    """TIA's document keeps each of its images in a .ser file. The patterns' is the largest."""
    series = neighbours(path, rf"{re.escape(path.stem)}_\d+\.ser")
    if not series:
        raise InputError(f"its frames are in {path.stem}_1.ser, which is missing")
    return read_ser(max(series, key=lambda file: file.stat().st_size), request)


def read_ser(path: Path, request: Request) -> Contents:
    with path.open("rb") as file:
        *magic, version, data_type, _, total, valid = _unpack(file, "<3H4I")
        if tuple(magic) != _MAGIC or data_type != _IMAGES or not valid:
            raise InputError("it is not a TIA series that holds images")
        pointer = "<Q" if version >= _LONG_OFFSETS_VERSION else "<I"
        (table,), (rank,) = _unpack(file, pointer), _unpack(file, "<I")
        sizes, steps = _dimensions(file, min(rank, 3))
        if table + valid * struct.calcsize(pointer) > path.stat().st_size:
            raise InputError("it is cut short")
        file.seek(table)
        offsets = np.fromfile(file, pointer, valid).astype(np.int64)
        file.seek(offsets[0])
        _, step_x, _, _, step_y, _, kind, cols, rows = _unpack(file, _FRAME_HEADER)
    if kind not in _TYPES:
        raise InputError("its pixels are complex")
    dtype, clues = np.dtype(f"<{_TYPES[kind]}"), Clues()
    check_frame((rows, cols), dtype)
    offsets += struct.calcsize(_FRAME_HEADER)
    whole = offsets + rows * cols * dtype.itemsize <= path.stat().st_size
    held = valid if whole.all() else int(whole.argmin())
    if len(sizes) < 2 and not any(unit == "meters" for _, unit in steps):
        total, sizes, steps = valid, [valid], [(None, "")]  # a movie ends when it is stopped
    if held < total:
        report_short(f"it holds {held:,} of {total:,} frames", request, clues, held=held)
    shape = (*sizes, rows, cols)
    frames = _Frames(FileBytes(path), offsets, held, (rows, cols), dtype)
    contents = Contents(frames, split_shape(shape)[0], clues, shape=used_shape(shape))
    # No unit is stored. It is m or 1/m, which are twenty powers of ten apart.
    pixel = [(step, "1/m" if step > 1 else "m" if step < 1 else "") for step in (step_y, step_x)]
    contents.set_steps([*steps, *pixel], shape)
    contents.metadata["original"] = {"version": version, "sizes": sizes, "steps": steps + pixel}
    if emi := neighbour(path, re.sub(r"_\d+$", "", path.stem) + ".emi"):
        stated = _VOLTAGE.search(emi.read_bytes())
        clues.voltage(stated and float(stated[1]))
    return contents


def _dimensions(file: BinaryIO, rank: int) -> tuple[list[int], list[Axis]]:
    """The series' sizes and steps, slowest first. The file lists them fastest first."""
    sizes: list[int] = []
    steps: list[Axis] = []
    for _ in range(rank):
        size, _, step, _ = _unpack(file, "<Iddi")
        _description, unit = _text(file), _text(file)
        sizes.insert(0, size)
        steps.insert(0, (abs(step), unit))  # TIA's y points up
    return sizes, steps
