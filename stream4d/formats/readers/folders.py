"""A folder with one numbered file for each position."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stream4d.formats.readers.contents import Contents, Request, size_text
from stream4d.model.errors import InputError

Reader = Callable[[Path, Request], Contents]


def _numbers(path: Path) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", path.stem)]


def numbered_sets(files: Iterable[Path], needed: int) -> list[list[Path]]:
    """Files whose names differ only in their numbers, each set in natural order.

    Sets of the size `needed` come first, and then the largest.
    """
    sets = defaultdict(list)
    for path in sorted(files, key=lambda path: (_numbers(path), path.name)):
        sets[re.sub(r"\d+", "#", path.stem).lower(), path.suffix.lower()].append(path)
    several = (paths for paths in sets.values() if len(paths) > 1)
    return sorted(several, key=lambda paths: (len(paths) != needed, -len(paths)))


@dataclass(frozen=True, eq=False)
class _Frames:
    folder: Path
    names: list[str]
    reader: Reader
    request: Request
    count: int
    frame_shape: tuple[int, int]
    dtype: np.dtype

    def read(self, first: int, count: int) -> np.ndarray:
        return np.concatenate([self._frame(name) for name in self.names[first : first + count]])

    def _frame(self, name: str) -> np.ndarray:
        try:
            frames = self.reader(self.folder / name, self.request).frames
            frame = frames.read(0, 1)
        except Exception as error:  # whatever a parser raises, the file at fault must be named
            raise InputError(f"{name} cannot be read: {error}") from None
        if (frames.count, frames.frame_shape, frames.dtype) != (1, self.frame_shape, self.dtype):
            wanted = f"one frame of {size_text(self.frame_shape)} {self.dtype}"
            raise InputError(f"{name} is not {wanted}, as {self.names[0]} is")
        return frame


def join_files(files: list[Path], reader: Reader, request: Request) -> Contents:
    """Files of one frame each as a stack. The first speaks for all."""
    contents = reader(files[0], request)
    frame, clues = contents.frames, contents.clues
    clues.pixel_size(contents.steps[-2:])
    numbers = np.array([_numbers(path) for path in files], object)
    counters = [column for column in numbers.T if len(set(column)) > 1]
    grid, shape = tuple(len(set(column)) for column in counters), request.settings.scan.shape
    if len(counters) == 1 and len(set(strides := np.diff(counters[0]))) > 1:
        clues.warn(f"the numbers jump after {files[strides.argmax()].name}: is a frame missing?")
    if shape and len(grid) == 2 and math.prod(grid) == len(files):
        if grid != shape and grid[::-1] == shape:
            files = [path for col in range(grid[1]) for path in files[col :: grid[1]]]
            clues.warn(
                "the second number in the files' names is taken as the row, to fit scan.shape"
            )
        elif grid == shape and grid[0] == grid[1]:
            clues.warn(
                "the first number in the files' names is taken as the row: if it is the column, "
                "set file.axes=y,x,qx,qy"
            )
    names = [path.name for path in files]
    frames = _Frames(
        files[0].parent, names, reader, request, len(names), frame.frame_shape, frame.dtype
    )
    scan_shape = shape if shape and math.prod(shape) == len(names) else None
    return Contents(frames, scan_shape, clues, contents.metadata, any_order=contents.any_order)
