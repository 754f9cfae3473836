"""A finished scan's file, read as it is asked for."""

import difflib
import os
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from stream4d.formats.emd import layout
from stream4d.formats.emd.stored import EmdFile, read_json
from stream4d.formats.frame_cube import counted_cube
from stream4d.formats.packing import unpack_setup
from stream4d.model.calibration import Calibration
from stream4d.model.data import DataCube, PointListArray, Result
from stream4d.model.errors import InputError
from stream4d.model.record import ScanRecord, StageReport
from stream4d.model.survey import Survey


class MissingResult(InputError, KeyError, AttributeError):
    """The file does not hold what was asked for. The message says why, where that is known."""

    __str__ = ValueError.__str__


class Results:
    """The results in a stream4d file: `results[name]` is a NumPy array.

    Attributes
    ----------
    scan_shape, frame_shape
        Of the results, after cropping and binning.
    stages
        Each stage's `status`, `reason`, `warnings` and `values`.
    stats
        Counts of frames and messages, such as `frames_lost`.
    settings
        The settings used, as nested plain values.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._stored = EmdFile(self.path.absolute())
        self._points: dict[str, PointListArray] = {}
        index = self._stored.index
        self.scan_id: str = index["scan_id"]
        self.scan_shape: tuple[int, int] = tuple(index["scan_shape"])
        self.frame_shape: tuple[int, int] = tuple(index["frame_shape"])
        self.calibration = Calibration(**index["calibration"])
        self.stages = {name: _report(name, fields) for name, fields in index["stages"].items()}
        self.stats: dict[str, Any] = index["stats"]
        self.settings: dict[str, Any] = index["settings"]
        self.warnings: tuple[str, ...] = tuple(index["warnings"])

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return type(self), (self._stored.path,)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the file. Arrays that were read stay usable."""
        self._stored.close()

    def __repr__(self) -> str:
        shape = "×".join(map(str, (*self.scan_shape, *self.frame_shape)))
        return f"<Results of a {shape} scan in {self.path}: {', '.join(self)}>"

    def __iter__(self) -> Iterator[str]:
        return iter(self._stored.index["results"])

    def __len__(self) -> int:
        return len(self._stored.index["results"])

    def __contains__(self, name: object) -> bool:
        return name in self._stored.index["results"]

    def keys(self) -> list[str]:
        """The names of the results."""
        return list(self)

    def __getitem__(self, name: str) -> np.ndarray:
        self._require(name)
        return self._stored.array(name)

    def result(self, name: str) -> Result:
        """A result with its type, units and labels. Data past 16 MB is mapped, not read."""
        self._require(name)
        return self._stored.result(name)

    def peaks(self, row: int, col: int) -> np.ndarray:
        """The Bragg disks at a position: a table of `qx`, `qy` (pixels) and `intensity`."""
        return self._point_lists("peaks")[row, col]

    def electrons(self, row: int, col: int) -> np.ndarray:
        """The electrons counted at a position, as (n, 2) pixel coordinates."""
        events = self._point_lists("electrons")[row, col]
        return np.stack([events["qx"], events["qy"]], axis=1)

    @cached_property
    def datacube(self) -> DataCube:
        """The frames, read when indexed. If only electrons were kept, frames built from them."""
        frames = self._stored.frames(layout.DATACUBE)
        if frames is not None:
            return DataCube(_Frames(self._stored, frames))
        if "electrons" in self:
            return DataCube(counted_cube(self._point_lists("electrons"), self.frame_shape))
        raise MissingResult(f"{self.path} holds no frames: record.raw=true keeps them")

    @cached_property
    def raw_frames(self) -> DataCube | None:
        """The recording before any summing, cropping or binning, or None if it was not kept.

        With several frames per position, these lie along a third axis.
        """
        frames = self._stored.frames(layout.FRAMES)
        return None if frames is None else DataCube(_Frames(self._stored, frames))

    @cached_property
    def metadata(self) -> dict[str, Any]:
        """Any of `microscope`, `sample`, `user`, `comments` and `original`."""
        return dict(read_json(self._stored.get("/"), layout.METADATA))

    @cached_property
    def log(self) -> tuple[str, ...]:
        """What happened during the scan and its analysis."""
        return tuple(self._stored.get(layout.LOG).asstr()[()])

    @cached_property
    def survey(self) -> Survey:
        """The survey's verdict: its `mask`, its `specimen`, and its `decisions` by question."""
        packed = self.packed_setup
        return unpack_setup(packed).survey if packed else Survey()

    @property
    def packed_setup(self) -> bytes:
        """What a stage needs to run again. Empty for a file that holds frames only."""
        return bytes(self._stored.get(layout.SETUP)[()].tobytes())

    def record(self) -> ScanRecord:
        """All that the file holds besides its frames."""
        return ScanRecord(
            scan_id=self.scan_id,
            scan_shape=self.scan_shape,
            frame_shape=self.frame_shape,
            results={name: self.result(name) for name in self},
            calibration=self.calibration,
            stages=self.stages,
            stats=self.stats,
            settings=self.settings,
            metadata=self.metadata,
            warnings=self.warnings,
            log=self.log,
            setup=self.packed_setup,
        )

    def _point_lists(self, name: str) -> PointListArray:
        if name not in self._points:
            self._require(name)
            group = self._stored.group(name)
            self._points[name] = PointListArray(
                group["data"], group["offsets"][()], self.scan_shape
            )
        return self._points[name]

    def _require(self, name: str) -> None:
        if name not in self:
            raise MissingResult(f"{self.path} has no result {name!r}: {self._why_missing(name)}")

    def _why_missing(self, name: str) -> str:
        if name == "peaks":
            return "disks were not searched for, which disks.enabled=true changes"
        if name == "electrons":
            return "they were not counted, which counting.enabled=true changes"
        prefix = str(name).split("_")[0]
        for stage, report in self.stages.items():
            if report.status != "done" and stage.startswith(prefix):
                return f"the stage {stage} is marked {report.status} ({report.reason})"
        close = difflib.get_close_matches(str(name), list(self), n=1)
        return f"did you mean {close[0]!r}?" if close else f"it holds {', '.join(self)}"


class _Frames:
    """A dataset that keeps its file open for as long as it is in use."""

    def __init__(self, stored: EmdFile, dataset: Any) -> None:
        self._stored = stored
        self._dataset = dataset
        self.shape = dataset.shape
        self.dtype = dataset.dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        if not self._stored.close.alive:
            raise ValueError(f"{self._stored.path} has been closed")
        return self._dataset[index]


def _report(stage: str, fields: dict[str, Any]) -> StageReport:
    results = tuple(fields["results"])
    if stage == "ssb" and "findings" not in fields:
        # In format 1, ssb also lists those of dpc's results that it rewrote. They are dpc's.
        results = tuple(name for name in results if not name.startswith("dpc_"))
    return StageReport(**{**fields, "warnings": tuple(fields["warnings"]), "results": results})
