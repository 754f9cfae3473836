"""What a reader finds in a file, before it is checked and offered as a scan."""

import importlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, Protocol

import numpy as np

from stream4d.formats.readers.clues import Axis, Clues
from stream4d.model.errors import InputError
from stream4d.model.settings import Settings


class FrameReader(Protocol):
    """Frames in stream order. Picklable, and safe to read from several threads."""

    @property
    def count(self) -> int: ...

    @property
    def frame_shape(self) -> tuple[int, int]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def read(self, first: int, count: int) -> np.ndarray:
        """A new (count, rows, columns) array, in either byte order."""


@dataclass(frozen=True)
class Request:
    """What is wanted of a file.

    Attributes
    ----------
    role
        Such as `dark` or `probe`, when the file is a reference. An array of that name is preferred.
    """

    settings: Settings
    role: str = ""


@dataclass(frozen=True)
class Stored:
    """An array that takes slices, from which frames can be cut along any two of its `axes`."""

    array: Any
    axes: Sequence[int]
    chunks: Sequence[int] | None = None


@dataclass(eq=False)
class Contents:
    """A file's frames and what it says of them. See `ScanStart` for the first fields.

    Readers take the last two axes for the frames, and leave it to `axes.arrange` to know better.

    Attributes
    ----------
    shape
        Of the array as its own program shows it, without extra axes of length 1.
    steps, names
        What the file says of each of those axes. Names are as in `file.axes`.
    any_order
        Any program may have saved the array, so the format does not say which axis is which.
    reverses
        Writers of this format that put the detector first also swap x and y.
    """

    frames: FrameReader
    scan_shape: tuple[int, int] | None = None
    clues: Clues = field(default_factory=Clues)
    metadata: dict[str, Any] = field(default_factory=dict)
    references: dict[str, np.ndarray] = field(default_factory=dict)
    saturation: float | None = None
    missing: np.ndarray | None = None
    shape: tuple[int, ...] = ()
    stored: Stored | None = None
    steps: Sequence[Axis] = ()
    names: Sequence[str] = ()
    any_order: bool = False
    reverses: bool = False

    def set_steps(self, steps: Sequence[Axis], full_shape: Sequence[int]) -> None:
        """From the steps along every axis of the array, those of length 1 included."""
        if len(steps) == len(full_shape):
            self.steps = [steps[axis] for axis in used_axes(full_shape)]


def require(module: str, purpose: str) -> ModuleType:
    """Import a module that comes with the `formats` extra."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = "RosettaSciIO" if module.startswith("rsciio") else module
        raise InputError(
            f'{purpose} needs {package}: install the extra with pip install "stream4d[formats]"'
        ) from None


def size_text(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))


def used_axes(shape: Sequence[int]) -> list[int]:
    """The axes of an array that are the scan's and the frame's: all but extra ones of length 1."""
    if len(shape) < 2 or 0 in shape:
        raise InputError(f"an array of shape {tuple(shape)} holds no frames")
    axes = list(range(len(shape)))
    while len(axes) > 4 and (ones := [axis for axis in axes if shape[axis] == 1]):
        axes.remove(ones[-1] if ones[-1] in axes[-2:] else ones[0])
    if len(axes) > 2 and shape[axes[-1]] == 1 and min(shape[axes[-2]], shape[axes[-3]]) > 1:
        axes.pop()  # a channel axis
    if len(axes) > 5:
        raise InputError(
            f"an array of {size_text(shape)} has too many axes: a series has one, each of its "
            "scans two, and their frames two"
        )
    return axes


def used_shape(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(int(shape[axis]) for axis in used_axes(shape))


def split_shape(shape: Sequence[int]) -> tuple[tuple[int, int] | None, int, tuple[int, int]]:
    """An array's scan shape (None for a stack or series), frame count and frame shape."""
    *scan, rows, cols = used_shape(shape)
    count = math.prod(scan)
    scan_shape = (scan[0], scan[1]) if len(scan) == 2 else (1, 1) if count == 1 else None
    return scan_shape, count, (rows, cols)


def choose_array(shapes: Mapping[str, Sequence[int]], request: Request) -> str:
    """The array that the settings name, or else the only one with the most axes."""
    wanted = request.settings.file.dataset
    if wanted is not None:
        choices = _named(shapes, wanted)
        if not choices:
            raise InputError(f"file.dataset={wanted!r} is not there. {_listing(shapes)}")
    else:
        choices = (request.role and _named(shapes, request.role)) or _most_axes(shapes)
    if not choices:
        raise InputError("it holds no frames: no array of numbers with two or more axes")
    if len(choices) > 1:
        advice = f"name one {request.role!r}" if request.role else "choose one with file.dataset"
        listing = _listing({name: shapes[name] for name in choices})
        raise InputError(f"several arrays could be the frames: {advice}. {listing}")
    return choices[0]


def _named(names: Mapping[str, Any], wanted: str) -> list[str]:
    """Matches of a whole path, or else of its end. The group of an array called `data` will do."""
    wanted = wanted.strip("/")
    paths = (wanted, f"{wanted}/data", f"{wanted}/datacube")
    exact = [name for name in names if name in paths]
    return exact or [n for n in names if n.endswith(tuple(f"/{path}" for path in paths))]


def _most_axes(shapes: Mapping[str, Sequence[int]]) -> list[str]:
    # A long table of positions, such as (n, 2), or (rows, columns, 2), is no rival to frames.
    ranks = {name: (min(len(shape), 4), min(shape[-2:]) > 3) for name, shape in shapes.items()}
    return [name for name, rank in ranks.items() if rank == max(ranks.values())]


def _listing(shapes: Mapping[str, Sequence[int]]) -> str:
    entries = [f"{name} ({size_text(shape)})" for name, shape in list(shapes.items())[:12]]
    more = f" and {len(shapes) - 12} more" if len(shapes) > 12 else ""
    return f"It holds {', '.join(entries) or 'no frames'}{more}"
