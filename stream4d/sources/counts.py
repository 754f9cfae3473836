"""What the sources share about the number of frames that a camera announces."""

import math

import numpy as np

from stream4d.model import limits

_NO_LIMIT = 2**62


def past_any_scan(count: int, frame_shape: tuple[int, int], dtype: np.dtype) -> bool:
    """Whether a camera that announces this many frames can only mean "until I am stopped"."""
    size = count * math.prod(frame_shape) * dtype.itemsize
    return count > limits.MAX_STREAM_FRAMES or size > limits.MAX_SCAN_BYTES


def index_limit(*, endless: bool) -> int:
    """The first frame index that is refused. A live view passes that of a scan within the hour."""
    return _NO_LIMIT if endless else limits.MAX_STREAM_FRAMES
