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

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(self.settings.scan)

    @cached_property
    def frame_bytes(self) -> int:
        return math.prod(self.frame_shape) * self.dtype.itemsize

    @property
    def position_bytes(self) -> int:
        return self.frame_bytes * self.layout.slots_per_position
