"""Settings for reading recorded scans."""

import re
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt, field_validator

from stream4d.model.settings.base import Section

_OTHER_NAMES = {"rx": "x", "ry": "y", "kx": "qx", "ky": "qy", "series": "t"}
_LEADING_AXES = ("", "n", "x", "y", "xy", "nt", "tx", "ty", "txy")


class FileSettings(Section):
    dataset: str | None = None
    """Name or path of the array inside a file that holds several."""
    axes: str | None = None
    """The array's axes in order, such as `qx,qy,x,y`. `x` and `qx` count the rows of the scan and
    of a frame, `n` the frames of a stack and `t` the scans of a series. Default: worked out."""
    index: NonNegativeInt | Literal["all"] | None = None
    """Which scan of a series, from 0. With `all`, the `analyze` command makes a file of each."""
    fft_order: bool | Literal["auto"] = "auto"
    """The patterns have zero frequency in their corners, and are centred as they are read."""
    shape: Annotated[tuple[PositiveInt, ...], Field(min_length=2, max_length=5)] | None = None
    """Raw binary files: a frame's [rows, columns], after the scan's if you like."""
    dtype: str | None = None
    """Raw binary files: the pixel type, such as `uint16`, or `>u2` for big-endian."""
    header_bytes: NonNegativeInt = 0
    """Raw binary files: bytes before the first frame's pixels."""
    gap_bytes: NonNegativeInt = 0
    """Raw binary files: bytes between one frame's pixels and the next's."""
    allow_short: bool = False
    """Take the whole frames of a file that was cut short, instead of refusing it."""
    join_halves: bool = False
    """Join the Top and Bottom .seq files of a Celeritas into whole frames."""

    @field_validator("axes", mode="before")
    @classmethod
    def _names_axes(cls, given: Any) -> str | None:
        if given is None:
            return None
        names = [_OTHER_NAMES.get(name, name) for name in re.findall(r"\w+", str(given).lower())]
        leading = sorted(name for name in names if name not in ("qx", "qy"))
        known = leading in map(list, _LEADING_AXES)
        if not known or names.count("qx") != 1 or names.count("qy") != 1:
            raise ValueError("name each axis once: qx and qy; x and y, or n; and t for a series")
        return ",".join(names)

    @field_validator("dtype")
    @classmethod
    def _is_number_type(cls, name: str | None) -> str | None:
        try:
            if name is None or np.dtype(name).kind in "uif":
                return name
        except (TypeError, ValueError, SyntaxError):
            pass
        raise ValueError("expected an integer or float type, such as uint16, >u2 or float32")
