"""What the steps of a scan tell each other through its workspace. Field names are stored."""

import os
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

import numpy as np

from stream4d.formats.disk import replace_promptly
from stream4d.formats.packing import attributes, pack, unpack
from stream4d.model.calibration import Calibration
from stream4d.model.record import StageReport

T = TypeVar("T")


@dataclass(frozen=True)
class Note(Generic[T]):
    """A small file that holds one dataclass, whole or not at all."""

    path: Path
    build: Callable[..., T]

    def save(self, value: T) -> None:
        draft = self.path.with_suffix(f".{os.getpid()}.{threading.get_ident()}.draft")
        draft.write_bytes(pack(attributes(value)))
        replace_promptly(draft, self.path)

    def load(self) -> T:
        return self.build(**unpack(self.path.read_bytes()))

    def load_or(self, default: T) -> T:
        return self.load() if self.path.exists() else default


@dataclass(frozen=True)
class VersionedPlan:
    """The packed plan, and the version of the workspace's layout."""

    version: int
    plan: bytes


@dataclass(frozen=True, eq=False)
class StreamStats:
    """How a scan's frames came. A crash leaves the last figures saved, and `ended_by` as it is.

    Attributes
    ----------
    source
        The fingerprint of the file that was analysed.
    frames_in
        Where that file is, if the frames are left in it.
    arrived, decoded
        Packed bits: the slots whose frames came, recorded or not; and those seen to be intact.
    """

    messages_rejected: int = 0
    frames_repeated: int = 0
    frames_stray: int = 0
    frames_surplus: int = 0
    ended_by: str = "crash"
    acquisition_seconds: float | None = None
    source: str | None = None
    frames_in: str | None = None
    arrived: np.ndarray | None = None
    decoded: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class ProductsSummary:
    """What the live products were made from.

    Attributes
    ----------
    arrived
        Packed bits: the slots that are in the recording or in the products.
    setup
        Packed. Empty if there are no products, and `reason` says why.
    """

    arrived: np.ndarray
    setup: bytes = b""
    pixels_excluded: int = 0
    reason: str = ""


@dataclass(frozen=True)
class StageOutcome:
    """A stage's report, the folder under `stages` with its results, and any new calibration."""

    report: StageReport
    folder: str = ""
    calibration: Calibration | None = None


@dataclass(frozen=True)
class StageOutcomes:
    """The stages that have run, in order. Finalisation always begins them afresh."""

    stages: Mapping[str, StageOutcome] = field(default_factory=dict)

    @classmethod
    def from_plain(cls, stages: Mapping[str, Mapping[str, Any]]) -> Self:
        return cls(
            {
                name: StageOutcome(
                    StageReport(**outcome["report"]),
                    outcome["folder"],
                    outcome["calibration"] and Calibration(**outcome["calibration"]),
                )
                for name, outcome in stages.items()
            }
        )


@dataclass(frozen=True)
class WrittenFile:
    """The file in the workspace that is complete. Once it is gone, it has taken its name."""

    file: str
