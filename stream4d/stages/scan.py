"""A finished scan, as stages see it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np

from stream4d.model.batch import Batch
from stream4d.model.calibration import Calibration
from stream4d.model.data import PointListArray, Result
from stream4d.model.findings import Findings
from stream4d.model.record import StageReport
from stream4d.model.settings import Settings
from stream4d.model.setup import Setup

T = TypeVar("T")
F = TypeVar("F", bound=Findings)


class Skip(Exception):
    """The stage does not apply. The message says why, and which setting would enable it."""


class FrameMapper(Protocol):
    """Runs a function over a scan's corrected frames, block by block."""

    def map(self, function: Callable[[Batch], T], positions: np.ndarray) -> Iterator[T]: ...


@dataclass(eq=False)
class Scan:
    """Live products, earlier stages' results, and access to the frames.

    Attributes
    ----------
    calibration
        On the grid of the results: binning is already allowed for.
    stages
        Reports of the stages that ran before this one.
    requested
        Whether `analyses` names this stage, so that it should run on weaker evidence.
    threads
        How many cores the stage may use.
    heartbeat
        Call it with the fraction done during long work, lest the stage be taken for hung.
    """

    setup: Setup
    results: Mapping[str, Result]
    calibration: Calibration
    frames: FrameMapper | None
    stages: Mapping[str, StageReport] = field(default_factory=dict)
    requested: bool = False
    threads: int = 1
    heartbeat: Callable[[float], None] = lambda fraction: None
    warnings: list[str] = field(default_factory=list)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.results[name].data

    def __contains__(self, name: str) -> bool:
        return name in self.results

    @property
    def settings(self) -> Settings:
        return self.setup.settings

    @cached_property
    def usable(self) -> np.ndarray:
        """The scan mask: true where a frame arrived and was not blank."""
        return self["valid"] & np.isfinite(self["com_x"])

    @property
    def peaks(self) -> PointListArray | None:
        """The Bragg disks in detector pixels, or None if they were not searched for."""
        peaks = self.results.get("peaks")
        return peaks if isinstance(peaks, PointListArray) else None

    def findings(self, kind: type[F]) -> F:
        """What an earlier stage found; the defaults if it did not succeed."""
        return kind.of(self.stages)

    def warn(self, message: str) -> None:
        """Add a warning to the stage's report."""
        self.warnings.append(message)

    def map_frames(
        self, function: Callable[[Batch], T], where: np.ndarray | None = None
    ) -> Iterator[T]:
        """Apply `function` to blocks of corrected frames, and yield its results in raster order.

        Blocks run side by side on threads or Dask workers, so `function` must be picklable
        (closures are), must not change shared state, and should release the GIL. It is sent to
        each worker once. `where` is a mask over the scan; the default is `usable`.
        """
        if self.frames is None:
            raise Skip("the frames were not kept: set record.raw=true")
        mask = self.usable if where is None else where & self["valid"]
        return self.frames.map(function, np.flatnonzero(mask))
