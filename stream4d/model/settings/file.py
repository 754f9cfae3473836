"""Settings for reading recorded scans."""

from typing import Annotated

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt, field_validator

from stream4d.model.settings.base import Section


class FileSettings(Section):
    dataset: str | None = None
    """Name or path of the array inside a file that holds several."""
    shape: Annotated[tuple[PositiveInt, ...], Field(min_length=2, max_length=4)] | None = None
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

    @field_validator("dtype")
    @classmethod
    def _is_number_type(cls, name: str | None) -> str | None:
        try:
            if name is None or np.dtype(name).kind in "uif":
                return name
        except (TypeError, ValueError, SyntaxError):
            pass
        raise ValueError("expected an integer or float type, such as uint16, >u2 or float32")
