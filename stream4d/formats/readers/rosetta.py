"""Formats whose headers RosettaSciIO parses: Digital Micrograph, ASTAR block files and EMPAD.

Only their descriptions come from it. Its lazy arrays neither notice a file that is cut short nor
read a few frames quickly, so the pixels are read here.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from stream4d.formats.readers.clues import Axis, frames_come_first, lookup, number
from stream4d.formats.readers.contents import Contents, Request, choose_array, require, used_axes
from stream4d.formats.readers.neighbours import neighbour, neighbours
from stream4d.formats.readers.records import FileBytes, flat_array
from stream4d.formats.readers.sliced import ScatteredArray, sliced_array
from stream4d.model.errors import InputError

_EMPAD_SIDE = 128
_EMPAD_FOOTER_BYTES = 2 * _EMPAD_SIDE * 4
_BLO_FRAME_HEADER_BYTES = 6


def _signals(plugin: str, path: Path) -> list[dict[str, Any]]:
    reader = require(f"rsciio.{plugin}", f"reading {path.suffix} files").file_reader
    return list(reader(str(path), lazy=True))


def _axes(signal: dict[str, Any]) -> list[Axis]:
    return [(axis.get("scale"), axis.get("units")) for axis in signal["axes"]]


def read_dm(path: Path, request: Request) -> Contents:
    signals = {str(at): signal for at, signal in enumerate(_signals("digitalmicrograph", path))}
    shapes = {name: signal["data"].shape for name, signal in signals.items()}
    signal = signals[choose_array({n: s for n, s in shapes.items() if len(s) > 1}, request)]
    image = signal["original_metadata"]["ImageList"]["TagGroup0"]
    shape, dtype, axes = signal["data"].shape, signal["data"].dtype, _axes(signal)
    offset = image["ImageData"]["Data"]["offset"]
    contents = flat_array(FileBytes(path), offset, shape, dtype, request)
    order = used_axes(shape)
    if frames_come_first(axes):
        order = [2, 3, 0, 1]
        contents = sliced_array(
            ScatteredArray(path, offset, shape, dtype), chunks=shape, order=order
        )
    tags = image.get("ImageTags")
    contents.clues.voltage(lookup(tags, "Microscope Info", "Voltage"))
    contents.clues.axes([axes[axis] for axis in order], [shape[axis] for axis in order])
    # NCEM's scripts store a scan as a stack, and note its shape.
    rows, cols = (number(lookup(tags, "4D STEM Tags", f"Scan shape {axis}")) for axis in "YX")
    if contents.scan_shape is None and rows > 0 and rows * cols == contents.frames.count:
        contents.scan_shape = int(rows), int(cols)
    contents.metadata["original"] = signal["original_metadata"]
    return contents


def read_blo(path: Path, request: Request) -> Contents:
    with path.open("rb") as file:
        if file.read(6) != b"IMGBLO":
            raise InputError("it is not a block file: it should start with IMGBLO")
    (signal,) = _signals("blockfile", path)
    header = signal["original_metadata"]["blockfile_header"]
    shape = [int(header[key]) for key in ("NY", "NX", "DP_SZ", "DP_SZ")]
    offset, gap = int(header["Data_offset_2"]) + _BLO_FRAME_HEADER_BYTES, _BLO_FRAME_HEADER_BYTES
    contents = flat_array(FileBytes(path), offset, shape, np.dtype(np.uint8), request, gap=gap)
    contents.clues.voltage(header["Beam_energy"])
    # Its pixel size is a distance on the viewing screen, which is no calibration.
    contents.clues.step(_axes(signal)[:2])
    contents.metadata["original"] = signal["original_metadata"]
    return contents


def empad_raw_name(path: Path) -> str | None:
    """The name of the frame file, if `path` is the XML of an EMPAD acquisition."""
    with path.open("rb") as file:
        text = file.read(2**20).decode("utf-8", "replace")
    match = re.search(r'<raw_file\s+filename="([^"]+)"', text)
    return match and match[1]


def empad_xml_of(raw: Path) -> Path | None:
    """The XML beside an EMPAD's frame file that names it."""
    described = (xml for xml in neighbours(raw, r".*\.xml") if xml.is_file())
    return next(
        (x for x in described if (empad_raw_name(x) or "").lower() == raw.name.lower()), None
    )


def empad_shape(raw: Path) -> tuple[int, int] | None:
    """The scan shape in a name such as `scan_x64_y32.raw`."""
    match = re.search(r"_x(\d+)_y(\d+)\.raw$", raw.name, re.IGNORECASE)
    return (int(match[2]), int(match[1])) if match else None


def read_empad_raw(raw: Path, scan_shape: tuple[int, ...], request: Request) -> Contents:
    shape = (*scan_shape, _EMPAD_SIDE, _EMPAD_SIDE)
    return flat_array(FileBytes(raw), 0, shape, np.dtype("<f4"), request, gap=_EMPAD_FOOTER_BYTES)


def read_empad(path: Path, request: Request) -> Contents:
    name = empad_raw_name(path)
    if name is None:
        raise InputError("it is not an EMPAD's XML: it names no raw_file")
    raw = neighbour(path, Path(name).name)
    if raw is None:
        raise InputError(f"its frames are in {name}, which is missing")
    (signal,) = _signals("empad", path)
    # Axes of length 1 are left out, so they are found by name.
    axes = {axis["name"]: axis for axis in signal["axes"]}
    scan = ["series_count"] if "series_count" in axes else ["scan_y", "scan_x"]
    shape = tuple(lookup(axes, name, "size") or 1 for name in scan)
    contents = read_empad_raw(raw, shape, request)
    measured = lookup(signal, "original_metadata", "root", "iom_measurements")
    contents.clues.voltage(lookup(measured, "high_voltage"))
    contents.clues.voltage(lookup(measured, "source", "get_voltage"))
    if len(scan) == 2:
        contents.clues.step(_axes(signal)[:-2])
    contents.clues.pixel_size(_axes(signal)[-2:])
    contents.metadata["original"] = signal["original_metadata"]
    return contents
