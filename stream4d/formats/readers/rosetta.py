"""Headers that RosettaSciIO parses, and ASTAR's block files.

Only descriptions come from it. Its lazy arrays neither notice a file that is cut short nor
read a few frames quickly, so the pixels are read here.
"""

from pathlib import Path
from typing import Any

import numpy as np

from stream4d.formats.readers.clues import Axis
from stream4d.formats.readers.contents import Contents, Request, require
from stream4d.formats.readers.records import FileBytes, flat_array
from stream4d.model.errors import InputError

_BLO_FRAME_HEADER_BYTES = 6


def signals_of(plugin: str, path: Path) -> list[dict[str, Any]]:
    reader = require(f"rsciio.{plugin}", f"reading {path.suffix} files").file_reader
    return list(reader(str(path), lazy=True))


def signal_axes(signal: dict[str, Any]) -> list[Axis]:
    return [(axis.get("scale"), axis.get("units")) for axis in signal["axes"]]


def read_blo(path: Path, request: Request) -> Contents:
    with path.open("rb") as file:
        if file.read(6) != b"IMGBLO":
            raise InputError("it is not a block file: it should start with IMGBLO")
    (signal,) = signals_of("blockfile", path)
    header = signal["original_metadata"]["blockfile_header"]
    shape = [int(header[key]) for key in ("NY", "NX", "DP_SZ", "DP_SZ")]
    offset, gap = int(header["Data_offset_2"]) + _BLO_FRAME_HEADER_BYTES, _BLO_FRAME_HEADER_BYTES
    contents = flat_array(FileBytes(path), offset, shape, np.dtype(np.uint8), request, gap=gap)
    contents.clues.voltage(header["Beam_energy"])
    # Its pixel size is a distance on the viewing screen, which is no calibration.
    contents.clues.step(signal_axes(signal)[:2])
    contents.metadata["original"] = signal["original_metadata"]
    return contents
