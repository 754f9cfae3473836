"""Stacks behind a small binary header: MRC, TVIPS and StreamPix .seq.

RosettaSciIO has no .seq reader, trusts an MRC's section count, and visits every frame of a TVIPS
stream to open it, so these headers are read here.
"""

import re
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stream4d.formats.readers.clues import Clues, number
from stream4d.formats.readers.contents import Contents, FrameReader, Request, size_text
from stream4d.formats.readers.neighbours import neighbour, neighbours
from stream4d.formats.readers.records import FileBytes, Joined, Records, count_records, flat_array
from stream4d.model.errors import InputError
from stream4d.model.limits import check_frame

_MRC_TYPES = {0: "u1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}
_MRC_HEADER_BYTES = 1024
_IMOD_STAMP = 1146047817
_SEQ_MAGIC = 0xFEED
_SEQ_HALF = re.compile(r"(.+)_(Top|Bottom)(_[\d.-]+)?\.seq", re.IGNORECASE)


def _head(path: Path, length: int) -> bytes:
    with path.open("rb") as file:
        head = file.read(length)
    if len(head) < length:
        raise InputError("it is cut short: it ends inside its header")
    return head


def _fields(head: bytes, offset: int, layout: str, names: str) -> dict[str, Any]:
    return dict(zip(names.split(), struct.unpack_from(layout, head, offset), strict=True))


def read_mrc(path: Path, request: Request) -> Contents:
    head = _head(path, _MRC_HEADER_BYTES)
    # The machine stamp is often unset, but a width is small in only one byte order.
    order = "<" if 0 < int.from_bytes(head[:4], "little") < 2**16 else ">"
    header = _fields(head, 0, f"{order}4i", "nx ny nz mode")
    header |= _fields(head, 28, f"{order}3i3f", "mx my mz cell_x cell_y cell_z")
    header |= _fields(head, 92, f"{order}i", "extended_bytes")
    header["labels"] = head[224:].decode("latin-1").replace("\0", " ").strip()
    shape = (header["nz"], header["ny"], header["nx"])
    if header["mode"] not in _MRC_TYPES or min(*shape, header["extended_bytes"] + 1) < 1:
        raise InputError(f"it is not an MRC file of real numbers (its mode is {header['mode']})")
    dtype, source = np.dtype(order + _MRC_TYPES[header["mode"]]), FileBytes(path)
    if header["mode"] == 0 and _has_signed_bytes(head, order):
        dtype = np.dtype(np.int8)
    offset = _MRC_HEADER_BYTES + header["extended_bytes"]
    # Direct Electron's references leave a number near 32,766 where the section count belongs.
    if 32760 <= shape[0] < 2**15 and source.size == offset + shape[1] * shape[2] * dtype.itemsize:
        shape = (1, *shape[1:])
    contents = flat_array(source, offset, shape, dtype, request)
    contents.metadata["original"] = header
    stem, marker, _ = path.stem.rpartition("_movie")
    if marker and (info := neighbour(path, f"{stem}_info.txt")):
        header["info"] = _direct_electron_info(info, contents)
    elif header["mx"] > 0 and (size := header["cell_x"] / header["mx"]) not in (0, 1):
        contents.clues.pixel_size([(size, "Å")])
    return contents


def _has_signed_bytes(head: bytes, order: str) -> bool:
    """MRC2014 made bytes signed. IMOD has a flag for it, and older files mean unsigned."""
    (version,) = struct.unpack_from(f"{order}i", head, 108)
    stamp, flags = struct.unpack_from(f"{order}2i", head, 152)
    return bool(flags & 1) if stamp == _IMOD_STAMP else 20140 <= version < 21000


def _direct_electron_info(path: Path, contents: Contents) -> dict[str, str]:
    pairs = (line.partition("=") for line in path.read_text("latin-1").splitlines())
    info = {key.strip(): value.strip() for key, equals, value in pairs if equals}

    def steps(key: str, unit: str) -> list[tuple[Any, str]]:
        given = (info.get(key.format(axis)) for axis in "YX")
        return [(value, unit) for value in given if number(value) != -1]  # −1 means unknown

    clues = contents.clues
    clues.voltage(info.get("Instrument Accelerating Voltage (V)"))
    clues.pixel_size(steps("Diffraction Pixel Size {}", "1/nm"))
    if info.get("Scan - Enable") != "Enable":
        return info
    if (kind := info.get("Scan - Type", "Raster")) not in ("Raster", "Serpentine"):
        raise InputError(f"its scan is of the type {kind}; only rasters and serpentines are read")
    clues.take("scan.order", "serpentine" if kind == "Serpentine" else None)
    clues.step(steps("Specimen Pixel Size {} (nanometers)", "nm"))
    size = "Scan - ROI Size" if info.get("Scan - ROI Enable") == "Enable" else "Scan - Size"
    rows, cols = (number(info.get(f"{size} {axis}")) for axis in "YX")
    repeats = number(info.get("Scan - Camera Frames Per Point", 1))
    if rows > 0 and repeats > 0 and rows * cols * repeats == contents.frames.count:
        contents.scan_shape = int(rows), int(cols)
        clues.take("scan.frames_per_position", int(repeats) if repeats > 1 else None)
    return info


def is_later_tvips_part(path: Path) -> bool:
    return bool(re.search(r"_(?!000)\d{3}$", path.stem)) and bool(
        neighbour(path, f"{path.stem[:-3]}000.tvips")
    )


def read_tvips(path: Path, request: Request) -> Contents:
    if is_later_tvips_part(path):
        raise InputError(f"it continues a stream: open {path.stem[:-3]}000{path.suffix}")
    names = "size version cols rows bits offset_x offset_y bin_x bin_y pixel_nm voltage mag gap"
    header = _fields(_head(path, 256), 0, "<13I", names)
    if header["version"] not in (1, 2) or header["bits"] not in (8, 16):
        raise InputError("it is not the first file of a TVIPS stream")
    frame_shape, dtype = (header["rows"], header["cols"]), np.dtype(f"<u{header['bits'] // 8}")
    check_frame(frame_shape, dtype)
    gap = 12 if header["version"] == 1 else header["gap"]
    record_bytes = gap + frame_shape[0] * frame_shape[1] * dtype.itemsize
    clues, parts = Clues(), []
    for at, part in enumerate(_tvips_parts(path)):
        start = 0 if at else header["size"]
        count = count_records(part.stat().st_size - start, record_bytes, request, clues)
        parts.append(Records(FileBytes(part), start + gap, count, frame_shape, dtype, gap))
    clues.voltage(header["voltage"])
    return Contents(Joined(parts), clues=clues, metadata={"original": header})


def _tvips_parts(first: Path) -> list[Path]:
    if not first.stem.endswith("_000"):
        return [first]
    parts = neighbours(first, re.escape(first.stem[:-3]) + r"\d{3}\.tvips")
    for at, part in enumerate(parts):
        if int(part.stem[-3:]) != at:
            raise InputError(f"its part {first.stem[:-3]}{at:03}{first.suffix} is missing")
    return parts


def read_seq(path: Path, request: Request) -> Contents:
    contents = _read_sequence(path, request)
    half = _SEQ_HALF.fullmatch(path.name)
    if half and request.settings.file.join_halves:
        top, bottom = (_read_sequence(_half(path, half[1], n), request) for n in ("Top", "Bottom"))
        contents.frames = _Halves(top.frames, bottom.frames)
        contents.scan_shape, contents.shape, contents.stored = None, (), None
    elif half:
        contents.clues.warn("this is half of each Celeritas frame: set file.join_halves=true")
        return contents
    for role in ("dark", "gain"):
        found = neighbour(path, f"{half[1] if half else path.stem}.seq.{role}.mrc")
        image = read_mrc(found, request).frames.read(0, 1)[0] if found else None
        if image is not None and image.shape == contents.frames.frame_shape:
            contents.references[role] = image.astype(np.float32)
        elif image is not None:
            contents.clues.warn(f"the {role} reference is {size_text(image.shape)} and is ignored")
    return contents


def _read_sequence(path: Path, request: Request) -> Contents:
    head = _head(path, 1024)
    header = _fields(head, 0, "<I24xi", "magic version")
    names = "cols rows bits real_bits image_bytes format count origin record_bytes frame_rate"
    header |= _fields(head, 548, "<9Id", names) | _fields(head, 620, "<I", "compression")
    if header["magic"] != _SEQ_MAGIC:
        raise InputError("it is not a StreamPix sequence")
    if header["compression"] or header["bits"] not in (8, 16, 32):
        raise InputError("compressed and colour sequences are not supported")
    shape = (header["count"], header["rows"], header["cols"])
    dtype = np.dtype(f"<u{header['bits'] // 8}")
    gap = header["record_bytes"] - shape[1] * shape[2] * dtype.itemsize
    if gap < 0:
        raise InputError("its header gives frames more pixels than bytes")
    offset = 8192 if header["version"] >= 5 else 1024
    contents = flat_array(FileBytes(path), offset, shape, dtype, request, gap=gap)
    contents.metadata["original"] = header
    return contents


def _half(path: Path, name: str, side: str) -> Path:
    found = neighbours(path, rf"{re.escape(name)}_{side}(_[\d.-]+)?\.seq")
    if len(found) != 1:
        raise InputError(f"file.join_halves needs one {name}_{side} file, and found {len(found)}")
    return found[0]


@dataclass(frozen=True)
class _Halves:
    """A Celeritas reads its sensor from the middle outwards, so the top half is upside down."""

    top: FrameReader
    bottom: FrameReader

    @property
    def count(self) -> int:
        return min(self.top.count, self.bottom.count)

    @property
    def frame_shape(self) -> tuple[int, int]:
        return self.top.frame_shape[0] + self.bottom.frame_shape[0], self.top.frame_shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.top.dtype

    def read(self, first: int, count: int) -> np.ndarray:
        halves = self.top.read(first, count)[:, ::-1], self.bottom.read(first, count)
        return np.concatenate(halves, axis=1)
