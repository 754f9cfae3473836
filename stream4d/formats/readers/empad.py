"""EMPAD acquisitions: frames of 128×128 floats, most often with two more rows after each."""

import math
import re
from pathlib import Path

import numpy as np

from stream4d.formats.readers.clues import lookup
from stream4d.formats.readers.contents import Contents, Request
from stream4d.formats.readers.neighbours import neighbour, neighbours
from stream4d.formats.readers.records import FileBytes, flat_array
from stream4d.formats.readers.rosetta import signal_axes, signals_of
from stream4d.model.errors import InputError
from stream4d.model.layout import Layout

_SIDE = 128
_FRAME_BYTES = _SIDE * _SIDE * 4
_FOOTER_BYTES = 2 * _SIDE * 4


def raw_name(path: Path) -> str | None:
    """The name of the frame file, if `path` is the XML of an EMPAD acquisition."""
    with path.open("rb") as file:
        text = file.read(2**20).decode("utf-8", "replace")
    match = re.search(r'<raw_file\s+filename="([^"]+)"', text)
    return match and match[1]


def xml_of(raw: Path) -> Path | None:
    """The XML beside an EMPAD's frame file that names it."""
    described = (xml for xml in neighbours(raw, r".*\.xml") if xml.is_file())
    return next((x for x in described if (raw_name(x) or "").lower() == raw.name.lower()), None)


def read_xml(path: Path, request: Request) -> Contents:
    name = raw_name(path)
    if name is None:
        raise InputError("it is not an EMPAD's XML: it names no raw_file")
    raw = neighbour(path, Path(name).name)
    if raw is None:
        raise InputError(f"its frames are in {name}, which is missing")
    (signal,) = signals_of("empad", path)
    # Axes of length 1 are left out, so they are found by name.
    axes = {axis["name"]: axis for axis in signal["axes"]}
    scan = ["series_count"] if "series_count" in axes else ["scan_y", "scan_x"]
    contents = _frames(raw, tuple(lookup(axes, name, "size") or 1 for name in scan), request)
    measured = lookup(signal, "original_metadata", "root", "iom_measurements")
    contents.clues.voltage(lookup(measured, "high_voltage"))
    contents.clues.voltage(lookup(measured, "source", "get_voltage"))
    if len(scan) == 2:
        contents.clues.step(signal_axes(signal)[:-2])
    contents.clues.pixel_size(signal_axes(signal)[-2:])
    contents.metadata["original"] = signal["original_metadata"]
    return contents


def recognise(raw: Path, request: Request) -> Contents | None:
    """A file without a header, if its XML, its name, or its size and values show it an EMPAD's."""
    if xml := xml_of(raw):
        return read_xml(xml, request)
    if match := re.search(r"_x(\d+)_y(\d+)\.raw$", raw.name, re.IGNORECASE):
        return _frames(raw, (int(match[2]), int(match[1])), request)
    count = _frame_count(raw.stat().st_size, request)
    if not count or request.settings.file.dtype is not None:
        return None
    contents = _frames(raw, (count,), request)
    # Integers that are read as floats are vanishingly small, or huge.
    sizes = np.abs(contents.frames.read(count // 2, 1)).ravel()
    if ((sizes > 1e-12) & (sizes < 1e12)).sum() <= 0.9 * np.count_nonzero(sizes):
        return None
    contents.clues.warn(
        f"by its size, the file is taken as {count:,} EMPAD frames of {_SIDE}×{_SIDE} float32: "
        "if it is not, set file.shape and file.dtype"
    )
    return contents


def _frame_count(size: int, request: Request) -> int:
    """0 unless the size leaves no doubt. Without the extra rows, many other files would fit."""
    count, rest = divmod(size, _FRAME_BYTES + _FOOTER_BYTES)
    bare, bare_rest = divmod(size, _FRAME_BYTES)
    scan = request.settings.scan
    if scan.shape:
        needed = Layout.of(scan).stream_count
        if not bare_rest and bare in (needed, needed - scan.flyback):
            return bare
        if not rest and not count % needed:
            return count
    return count if not rest and (bare_rest or math.isqrt(count) ** 2 == count) else 0


def _frames(raw: Path, scan_shape: tuple[int, ...], request: Request) -> Contents:
    source = FileBytes(raw)
    gap = 0 if source.size == math.prod(scan_shape) * _FRAME_BYTES else _FOOTER_BYTES
    return flat_array(source, 0, (*scan_shape, _SIDE, _SIDE), np.dtype("<f4"), request, gap=gap)
