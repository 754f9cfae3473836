"""Sizes past which a scan or a message is refused before anything is allocated."""

import math

import numpy as np

from stream4d.model.errors import InputError

MAX_POSITIONS = 2**25
MAX_STREAM_FRAMES = 2**28
MAX_FRAME_PIXELS = 2**27
MAX_SCAN_BYTES = 2**43
MAX_MESSAGE_BYTES = 2**31


def datacube_bytes(shape: tuple[int, ...], dtype: np.dtype) -> int:
    """Size of an array, in Python integers so that 32-bit dimensions cannot overflow."""
    return math.prod(int(length) for length in shape) * np.dtype(dtype).itemsize


def check_frame(frame_shape: tuple[int, int], dtype: np.dtype) -> None:
    """Refuse a frame that is empty, too large, or not made of plain numbers."""
    rows, cols = (int(length) for length in frame_shape)
    if dtype.kind not in "uif" or dtype.itemsize > 8:
        raise InputError(f"frames of type {dtype} are not supported: use integers or floats")
    if min(rows, cols) < 1:
        raise InputError(f"a frame of {rows}×{cols} pixels is empty")
    if rows * cols > MAX_FRAME_PIXELS:
        raise InputError(
            f"a frame of {rows}×{cols} pixels is past the limit of {MAX_FRAME_PIXELS:,}"
        )


def check_scan(
    scan_shape: tuple[int, int], frame_count: int, frame_shape: tuple[int, int], dtype: np.dtype
) -> None:
    """Refuse a scan that is empty or too large."""
    check_frame(frame_shape, dtype)
    rows, cols = (int(length) for length in scan_shape)
    if min(rows, cols) < 1:
        raise InputError(f"a scan of {rows}×{cols} positions is empty")
    if rows * cols > MAX_POSITIONS:
        raise InputError(
            f"a scan of {rows}×{cols} positions is past the limit of {MAX_POSITIONS:,}"
        )
    if frame_count > MAX_STREAM_FRAMES:
        raise InputError(f"{frame_count:,} frames are past the limit of {MAX_STREAM_FRAMES:,}")
    size = datacube_bytes((frame_count, *frame_shape), dtype)
    if size > MAX_SCAN_BYTES:
        raise InputError(f"a scan of {size:,} bytes is past the limit of {MAX_SCAN_BYTES:,}")
