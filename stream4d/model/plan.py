"""A scan as it was agreed at its start."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from stream4d.model.layout import Layout
from stream4d.model.settings import Settings


@dataclass(frozen=True, eq=False)
class Plan:
    """All that is needed, besides the frames, to process a scan from scratch.

    Attributes
    ----------
    settings
        With the stream's values merged in and `scan.shape` filled.
    references
        Any of `dark`, `gain`, `mask` and `probe`, from the stream or from files.
    shape_is_sure
        The source gave the scan's shape, or it is a line: there is no width to get wrong.
    """

    scan_id: str
    frame_shape: tuple[int, int]
    dtype: np.dtype
    settings: Settings
    saturation: float | None = None
    references: dict[str, np.ndarray] = field(default_factory=dict)
    detector_masks: dict[str, np.ndarray] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    arrives_compressed: bool = False
    shape_is_sure: bool = True

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(self.settings.scan)

    @cached_property
    def frame_bytes(self) -> int:
        return math.prod(self.frame_shape) * self.dtype.itemsize

    @property
    def recorded_shape(self) -> tuple[int, ...]:
        """Of the raw frames in the file. Several frames per position lie along a third axis."""
        repeats = self.settings.scan.frames_per_position
        return (*self.layout.raw_shape, *([repeats] if repeats > 1 else []), *self.frame_shape)

    @property
    def scan_bytes(self) -> int:
        """Of all frames, uncompressed."""
        return self.layout.slot_count * self.frame_bytes

    @property
    def position_bytes(self) -> int:
        return self.frame_bytes * self.layout.slots_per_position
