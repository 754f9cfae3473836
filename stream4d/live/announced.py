"""Weighs the number of frames that a camera announces against the scan's shape."""

import dataclasses
import math

from stream4d.model.events import ScanStart
from stream4d.model.layout import Layout, find_scan_shape
from stream4d.model.limits import MAX_POSITIONS
from stream4d.model.settings.scan import ScanSettings

_SURELY_ENDLESS_PASSES = 64
"""A scan eight times as wide as `scan.shape` may be a forgotten setting. Beyond, it is a series."""
_LEAST_HUGE_COUNT = 1000
_ROUND_COUNT = 10**5
"""From here on, a count such as 500,000 or 999,999 was typed to mean "many", not worked out."""
_LARGEST_SIDE = 2048
"""Of the scans that are taken in practice."""


def is_endless(start: ScanStart, scan: ScanSettings) -> bool:
    """Whether the camera says so, or is armed for far more frames than a scan would need.

    In doubt it is a scan, which is kept whole.
    """
    count, shape = start.frame_count, scan.shape or start.scan_shape
    if start.endless or not count:
        return start.endless
    if shape is None:
        return count > MAX_POSITIONS or (count > _LARGEST_SIDE**2 and _is_round(count))
    passes = count / _stream_count(shape, scan)
    if passes <= 2 or count < _LEAST_HUGE_COUNT or _fits(start.scan_shape, count):
        return False
    return _is_round(count) or (passes > _SURELY_ENDLESS_PASSES and not _is_usual(count, scan))


def announced_count(start: ScanStart) -> int:
    """The frames that the camera has said will come, by their number or its own shape; else 0."""
    return start.frame_count or math.prod(start.scan_shape or (0,))


def heeded(start: ScanStart, scan: ScanSettings) -> tuple[dict[str, object], str]:
    """Settings for a scan whose announced count does not fit its shape, and a warning.

    Too few frames get a smaller shape. Too many keep it, and are kept as surplus.
    """
    count, shape = start.frame_count, scan.shape or start.scan_shape
    if not count or not shape:
        return {}, ""
    shape = find_scan_shape(start, scan)[0]
    needed = _stream_count(shape, scan)
    if needed - scan.flyback <= count <= needed:
        return {}, ""
    if count == 1:
        plain = {"offset": 0, "flyback": 0, "frames_per_position": 1, "binning": 1, "crop": None}
        return {"scan": {"shape": (1, 1), "field_of_view": None, **plain}}, ""
    problem = f"the camera announced {count:,} frames where {_named(shape)} needs {needed:,}"
    if count > needed:
        return {}, f"{problem}: check scan.shape and scan.flyback. The rest are kept as surplus"
    smaller = _smaller_shape(start, scan, shape[1], count)
    return {"scan.shape": smaller}, f"{problem}, so the scan is taken as {_named(smaller)}"


def _smaller_shape(start: ScanStart, scan: ScanSettings, cols: int, count: int) -> tuple[int, int]:
    own = start.scan_shape
    if own and count <= _stream_count(own, scan) <= count + scan.flyback:
        return own
    if count > scan.offset and (side := _square_side(start, scan)):
        return side, side
    frames = max(1, count - scan.offset)
    rows = math.ceil(frames / (cols * scan.frames_per_position + scan.flyback))
    return rows, min(cols, math.ceil(frames / scan.frames_per_position))


def _square_side(start: ScanStart, scan: ScanSettings) -> int:
    unknown = dataclasses.replace(start, scan_shape=None), scan.model_copy(update={"shape": None})
    rows, cols = find_scan_shape(*unknown)[0]
    return rows if rows == cols else 0


def _stream_count(shape: tuple[int, int], scan: ScanSettings) -> int:
    return Layout(shape, scan.model_copy(update={"crop": None, "binning": 1})).stream_count


def _fits(shape: tuple[int, int] | None, count: int) -> bool:
    """With up to as many flyback frames as positions."""
    return shape is not None and math.prod(shape) <= count <= 2 * math.prod(shape)


def _is_round(count: int) -> bool:
    return any(n >= _ROUND_COUNT and len(str(n).rstrip("0")) == 1 for n in (count, count + 1))


def _is_usual(count: int, scan: ScanSettings) -> bool:
    """Whether these are the frames of a square scan, or of one whose sides are powers of two."""
    positions = (count - scan.offset) // scan.frames_per_position
    side = math.isqrt(max(positions, 0))
    frames = scan.offset + side * (side * scan.frames_per_position + scan.flyback)
    square = frames == count and (side % 8 == 0 and side <= _LARGEST_SIDE)
    return square or (count.bit_count() == 1 and count <= _LARGEST_SIDE**2)


def _named(shape: tuple[int, int]) -> str:
    return f"{shape[0]}×{shape[1]}"
