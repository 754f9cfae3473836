"""Headers and pixels of Quantum Detectors' Merlin, which are the same in files and streams.

An acquisition is a text header (the `.hdr` file) and one record per frame (the `.mib` file).
A record is a line of comma-separated fields, padded, and then the pixels.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from stream4d.model.errors import InputError
from stream4d.model.limits import check_frame
from stream4d.model.settings import Settings

MAX_HEADER_BYTES = 4096
"""Enough of a record to hold its whole header."""
CHIP = 256
GAP = 2
PLAIN_BITS = {"U08": 8, "U16": 16, "U32": 32, "U64": 64}
RAW_BITS = {1: 1, 6: 8, 12: 16}
"""Bits that a raw value takes, by counter depth."""


@dataclass(frozen=True)
class FrameLayout:
    """How one frame is stored.

    Attributes
    ----------
    stored_shape
        (height, width) as the header gives them. A raw quad lies as four chips in a row.
    bits
        Taken by each stored value.
    raw_depth
        The counter depth of a raw frame, and None for an assembled one.
    chips
        The arrangement, such as `1x1`, `2x2`, or `2x2G` with a gap between the chips.
    """

    header_bytes: int
    stored_shape: tuple[int, int]
    bits: int
    raw_depth: int | None
    chips: str

    @property
    def record_bytes(self) -> int:
        return self.header_bytes + self.stored_shape[0] * self.stored_shape[1] * self.bits // 8

    @property
    def dtype(self) -> np.dtype:
        """Of decoded frames."""
        return np.dtype(f"u{max(self.bits // 8, 1)}")

    @property
    def is_raw_quad(self) -> bool:
        return self.raw_depth is not None and self.chips.startswith("2x2")

    @property
    def gap(self) -> int:
        """Width of the cross that decoding puts between the chips."""
        return GAP if self.is_raw_quad and self.chips.endswith("G") else 0

    @property
    def frame_shape(self) -> tuple[int, int]:
        """Of decoded frames."""
        height, width = self.stored_shape
        if self.is_raw_quad:
            return 2 * height + self.gap, 2 * CHIP + self.gap
        return height, width

    @property
    def references(self) -> dict[str, np.ndarray]:
        """A `mask` of the cross that decoding adds, if it adds one."""
        if not self.gap:
            return {}
        mask = np.zeros(self.frame_shape, bool)
        mask[self.stored_shape[0] : self.stored_shape[0] + GAP] = mask[:, CHIP : CHIP + GAP] = True
        return {"mask": mask}


def parse_frame_header(record: bytes, acquisition: Mapping[str, str] | None = None) -> FrameLayout:
    """The layout of a record, from its first `MAX_HEADER_BYTES`.

    Old software leaves the counter depth out of a raw frame's header. It is then taken from
    `acquisition`, the fields of the acquisition header.
    """
    fields = record[:MAX_HEADER_BYTES].decode("latin-1").split(",")
    if len(fields) < 9 or fields[0] != "MQ1" or None in map(_number, fields[1:6]):
        raise InputError("not a Merlin frame: it should start with MQ1 and five numbers")
    header_bytes, _, width, height = (int(field) for field in fields[2:6])
    if not len(",".join(fields[:9])) <= header_bytes <= MAX_HEADER_BYTES:
        raise InputError(f"a Merlin frame's header cannot be {header_bytes:,} bytes long")
    kind, chips = fields[6], fields[7].strip()
    if kind in PLAIN_BITS:
        layout = FrameLayout(header_bytes, (height, width), PLAIN_BITS[kind], None, chips)
    elif kind == "R64":
        depth = _counter_depth(record[:header_bytes], acquisition or {})
        layout = FrameLayout(header_bytes, (height, width), RAW_BITS[depth], depth, chips)
        _check_raw(layout)
    else:
        raise InputError(f"Merlin pixels of type {kind[:8]!r} are not supported")
    check_frame(layout.frame_shape, layout.dtype)
    return layout


def _number(text: str | None) -> int | None:
    text = (text or "").strip(" ")
    return int(text) if text.isascii() and text.isdigit() and len(text) < 19 else None


def _counter_depth(header: bytes, acquisition: Mapping[str, str]) -> int:
    extension = header.decode("latin-1").partition(",MQ1A,")[2].split(",")
    text = extension[2] if len(extension) > 2 else acquisition.get("Counter Depth (number)")
    depth = _number(text)
    if depth == 24:  # no recording is known against which its layout could be checked
        raise InputError("raw 24-bit Merlin frames are not supported: turn raw mode off")
    if depth is None or depth not in RAW_BITS:
        raise InputError("a raw Merlin frame needs a counter depth of 1, 6 or 12 in its header")
    return depth


def _check_raw(layout: FrameLayout) -> None:
    widths = {"1x1": CHIP, "2x2": 4 * CHIP, "2x2G": 4 * CHIP}
    if widths.get(layout.chips) != layout.stored_shape[1]:
        raise InputError(
            f"raw {layout.raw_depth}-bit Merlin frames {layout.stored_shape[1]} wide from "
            f"{layout.chips[:8]!r} chips are not supported: turn raw mode off on the camera"
        )


def decode_frames(records: np.ndarray, layout: FrameLayout, *, flip_rows: bool) -> np.ndarray:
    """Decode records into a new C-ordered (n, rows, columns) array in this machine's byte order.

    Parameters
    ----------
    records
        (n, `layout.record_bytes`) uint8, headers included. Rows may be spaced further apart.
    flip_rows
        Put the last stored row at the top, as the vendor's display does.
    """
    count = len(records)
    frames = (np.zeros if layout.gap else np.empty)((count, *layout.frame_shape), layout.dtype)
    target = frames[:, ::-1] if flip_rows else frames
    stored = records[:, layout.header_bytes :]
    if layout.raw_depth is None:
        target[...] = stored.view(layout.dtype.newbyteorder(">")).reshape(frames.shape)
        return frames
    words = stored.view(">u8").astype("<u8")
    values = words.view("<u2" if layout.bits == 16 else "u1")
    if layout.bits == 1:
        values = np.unpackbits(values, axis=1, bitorder="little")
    if layout.is_raw_quad:
        _assemble_quad(values.reshape(count, layout.stored_shape[0], 4, CHIP), target)
    else:
        target[...] = values.reshape(frames.shape)
    return frames


def _assemble_quad(strips: np.ndarray, frames: np.ndarray) -> None:
    """The lower two chips are mounted upside down."""
    height = strips.shape[1]
    frames[:, :height, :CHIP] = strips[:, :, 3]
    frames[:, :height, -CHIP:] = strips[:, :, 2]
    frames[:, -height:, :CHIP] = strips[:, ::-1, 1, ::-1]
    frames[:, -height:, -CHIP:] = strips[:, ::-1, 0, ::-1]


def parse_acquisition_header(text: bytes) -> dict[str, str]:
    """The `key: value` lines of a `.hdr` file or an `HDR` message."""
    lines = text.decode("latin-1").replace("\0", "").splitlines()
    pairs = (line.partition(":\t" if ":\t" in line else ":") for line in lines)
    return {key.strip(): value.strip() for key, colon, value in pairs if colon}


@dataclass(frozen=True)
class ScanGeometry:
    """What an acquisition header says of the scan, in the terms of `ScanStart`."""

    frame_count: int | None
    scan_shape: tuple[int, int] | None
    settings: dict[str, dict[str, int]]
    warnings: tuple[str, ...] = ()


def scan_geometry(acquisition: Mapping[str, str], settings: Settings) -> ScanGeometry:
    """The scan's shape from `ScanY` and `ScanX`, or else from the frames per trigger.

    Flyback frames are not counted in `ScanX`, so they are what the frame count has to spare.
    """
    total = _number(acquisition.get("Frames in Acquisition (Number)")) or None
    rows, cols = _number(acquisition.get("ScanY")), _number(acquisition.get("ScanX"))
    given = settings.scan
    if given.shape is not None and given.shape != (rows, cols):
        return ScanGeometry(total, None, {})
    if not (rows and cols):
        return _from_triggers(total, _number(acquisition.get("Frames per Trigger (Number)")))
    if total is None or given.offset or given.flyback or given.frames_per_position > 1:
        return ScanGeometry(total, (rows, cols), {})
    flyback, left_over = divmod(total - rows * cols, rows)
    if flyback < 0 or flyback > cols:
        warning = f"ScanY × ScanX = {rows}×{cols} does not fit {total:,} frames: ignored"
        return ScanGeometry(total, None, {}, (warning,))
    if left_over or not flyback:
        return ScanGeometry(total, (rows, cols), {})
    # Flyback before each line is the same as junk before the first and flyback after each.
    offset = {"offset": flyback} if settings.merlin.flyback_at == "start" else {}
    return ScanGeometry(total, (rows, cols), {"scan": {"flyback": flyback, **offset}})


def _from_triggers(total: int | None, per_trigger: int | None) -> ScanGeometry:
    if not (total and per_trigger and 1 < per_trigger < total and total % per_trigger == 0):
        return ScanGeometry(total, None, {})
    warning = (
        f"each trigger of {per_trigger:,} frames was taken as one line of the scan: "
        "if that is wrong, or includes flyback, set scan.shape and scan.flyback"
    )
    return ScanGeometry(total, (total // per_trigger, per_trigger), {}, (warning,))
