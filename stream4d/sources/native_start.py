"""The `start` message of the native protocol."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from stream4d.model.errors import InputError
from stream4d.model.events import ScanStart
from stream4d.model.limits import check_frame, check_scan
from stream4d.sources.counts import past_any_scan
from stream4d.sources.fields import brief, map_of, metadata_groups, shape_of, whole_number

VERSION = 1
REFERENCES = ("dark", "gain", "mask", "probe")
# np.dtype also reads records, sub-arrays and objects, so it only ever sees these spellings.
PLAIN_TYPE = re.compile(
    r"[<>=|]?([ui][1248]|f[248]|b1|[?bBhHiIqQefd])|u?int(8|16|32|64)|float(16|32|64)|bool"
)


def read_start(header: Mapping[Any, Any], *, shape_known: bool) -> tuple[ScanStart, np.dtype]:
    """The scan that a `start` describes, and the type of its frames on the wire.

    `shape_known` says that the settings give the scan's shape, so that the message need not.
    """
    version, scan_id = header.get("version"), header.get("scan_id")
    if type(version) is not int or version != VERSION:
        raise InputError(f"version {brief(version)} is not supported: send version {VERSION}")
    if not isinstance(scan_id, str):
        raise InputError(f"scan_id must be text, not {brief(scan_id)}")
    frame_shape = shape_of(header.get("frame_shape"), "frame_shape")
    wire_dtype = _dtype(header.get("dtype"), "dtype")
    check_frame(frame_shape, wire_dtype)
    scan_shape, count, endless = None, header.get("frame_count"), False
    if count is not None:
        count = whole_number(count, "frame_count")
        endless = not count or past_any_scan(count, frame_shape, wire_dtype)
    if header.get("scan_shape") is not None or (count is None and not shape_known):
        scan_shape = shape_of(header.get("scan_shape"), "scan_shape")
        check_scan(scan_shape, math.prod(scan_shape), frame_shape, wire_dtype)
    given = map_of(header.get("references"), "references")
    references = {
        name: _reference(given[name], name, frame_shape)
        for name in REFERENCES
        if given.get(name) is not None
    }
    metadata, warnings = metadata_groups(header.get("metadata"))
    start = ScanStart(
        scan_id,
        scan_shape,
        frame_shape,
        wire_dtype.newbyteorder("="),
        frame_count=None if endless else count,
        endless=endless,
        settings=map_of(header.get("settings"), "settings"),
        references=references,
        metadata=metadata,
        warnings=warnings,
    )
    return start, wire_dtype


def _dtype(value: object, name: str) -> np.dtype:
    if not isinstance(value, str) or not PLAIN_TYPE.fullmatch(value):
        raise InputError(f"{name} must name an integer or float type like <u2, not {brief(value)}")
    return np.dtype(value)


def _reference(value: object, name: str, frame_shape: tuple[int, int]) -> np.ndarray:
    """An image of the frame's shape. A dark or a probe may be a stack of them."""
    label = f"references.{name}"
    fields = map_of(value, label)
    dtype = _dtype(fields.get("dtype"), f"{label}.dtype")
    shape, data = fields.get("shape"), fields.get("data")
    dimensions = (2, 3) if name in ("dark", "probe") else (2,)
    if not isinstance(shape, list) or len(shape) not in dimensions:
        raise InputError(f"{label}.shape must be [rows, columns], not {brief(shape)}")
    shape = tuple(whole_number(length, f"{label}.shape", least=1) for length in shape)
    if shape[-2:] != frame_shape:
        raise InputError(f"{label} has the shape {shape}, but frames have {frame_shape}")
    size = math.prod(shape) * dtype.itemsize
    if not isinstance(data, bytes) or len(data) != size:
        raise InputError(f"{label}.data must be {size:,} bytes")
    image = np.frombuffer(data, dtype).reshape(shape)
    if name == "mask":
        return image != 0
    if name == "dark" and image.ndim == 3:
        with np.errstate(all="ignore"):
            return image.mean(axis=0, dtype=np.float64)
    return image.astype(dtype.newbyteorder("="))
