"""The folder that holds a scan until its EMD file is complete."""

import contextlib
import json
import shutil
import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path

import numpy as np
from filelock import FileLock

from stream4d.formats.notes import (
    Note,
    ProductsSummary,
    StageOutcomes,
    StreamStats,
    VersionedPlan,
    WrittenFile,
)
from stream4d.formats.packing import pack_plan, unpack_plan
from stream4d.formats.recording.chunked import ChunkedStore
from stream4d.formats.recording.contiguous import ContiguousStore
from stream4d.formats.recording.recorder import ExtraFrames, Recorder
from stream4d.formats.recording.skeleton import Datasets, Skeleton
from stream4d.formats.recording.store import FrameStore
from stream4d.model.errors import InputError
from stream4d.model.plan import Plan

VERSION = 2
LIVE_SUFFIX = ".partial"
ANALYSIS_SUFFIX = ".working"
_ABANDONED_SECONDS = 60
_REMOVAL_PAUSES = (0.0, 0.05, 0.25)


@dataclass(frozen=True)
class LogEntry:
    time: str
    text: str
    warning: bool

    def __str__(self) -> str:
        return f"{self.time} {'warning: ' if self.warning else ''}{self.text}"

    @classmethod
    def now(cls, text: str, *, warning: bool = False) -> "LogEntry":
        return cls(f"{datetime.now().astimezone():%Y-%m-%dT%H:%M:%S%z}", text, warning)


class Workspace:
    """`NAME.emd.partial` beside the future `NAME.emd`. It is a scan once it holds a plan.

    A live scan's workspace is the only copy of its frames, and is kept until the file is
    finished. An analysis of a file uses `NAME.emd.working`, which may be thrown away.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        self.target = self.folder.with_suffix("")
        self.file = self.folder / "scan.h5"
        self.products_folder, self.stages_folder = self.folder / "products", self.folder / "stages"
        self.stats = Note(self.folder / "stats", StreamStats)
        self.summary = Note(self.folder / "summary", ProductsSummary)
        self.outcomes = Note(self.folder / "outcomes", StageOutcomes.from_plain)
        self.written = Note(self.folder / "written", WrittenFile)
        self._plan = Note(self.folder / "plan", VersionedPlan)
        self._skeleton = Note(self.folder / "skeleton", Skeleton)

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return Workspace, (self.folder,)

    @classmethod
    def of(cls, target: Path) -> "Workspace":
        """The folder of the live scan that is to become this file."""
        return cls(target.with_name(target.name + LIVE_SUFFIX))

    @classmethod
    def reserve(cls, out: Path, name: str = "scan") -> "Workspace":
        """A new folder in `out`, by name and time. A scan's id never goes into a path."""
        while True:
            stem = f"{name}_{datetime.now():%Y%m%d_%H%M%S_%f}"[:-3]
            if not any((out / f"{stem}{suffix}").exists() for suffix in (".emd", ".html")):
                with contextlib.suppress(FileExistsError):
                    (out / f"{stem}.emd{LIVE_SUFFIX}").mkdir(parents=True)
                    return cls(out / f"{stem}.emd{LIVE_SUFFIX}")
            time.sleep(0.001)

    @classmethod
    def unfinished(cls, out: Path) -> Iterator["Workspace"]:
        """The live scans in `out` that no process is working on, oldest first."""
        for workspace in map(cls, sorted(out.glob(f"*.emd{LIVE_SUFFIX}"))):
            with contextlib.suppress(TimeoutError, FileNotFoundError):
                if workspace.holds_scan():
                    with workspace.lock().acquire(timeout=0):
                        pass
                    yield workspace
                elif time.time() - workspace.folder.stat().st_mtime > _ABANDONED_SECONDS:
                    workspace.remove()

    def lock(self, name: str = "owner") -> FileLock:
        """A lock that the operating system frees when its holder dies."""
        return FileLock(self.folder / f"{name}.lock", thread_local=False)

    def begin(self, plan: Plan, datasets: Datasets) -> None:
        """Lay out the file for the given datasets, and save the plan."""
        record = plan.settings.record
        # Frames that are recorded only to reach the stages are not worth compressing.
        skeleton = Skeleton.design(datasets, record.compression if record.keeps_frames else "none")
        skeleton.create(self.file)
        self._skeleton.save(skeleton)
        self.save_plan(plan)

    def holds_scan(self) -> bool:
        return self._plan.path.exists()

    def save_plan(self, plan: Plan) -> None:
        self._plan.save(VersionedPlan(VERSION, pack_plan(plan)))

    def plan(self) -> Plan:
        stored = self._plan.load()
        if stored.version > VERSION:
            raise InputError(f"{self.folder} was left by a newer stream4d: upgrade to recover it")
        return unpack_plan(stored.plan)

    @cached_property
    def skeleton(self) -> Skeleton:
        return self._skeleton.load()

    def store(self, name: str, datasets: Datasets) -> FrameStore | None:
        """One of the datasets that the scan began with, if it is recorded."""
        skeleton, paths = self.skeleton, (self.file, self.target)
        if name not in skeleton.offsets:
            return None
        journal, (shape, dtype) = self._journal(name), datasets[name]
        if skeleton.compression == "none":
            return ContiguousStore(paths, journal, skeleton.offsets[name], shape, dtype)
        return ChunkedStore(paths, journal, skeleton.size, shape, dtype, skeleton.compression)

    def frames(self, plan: Plan) -> FrameStore | None:
        """The raw frames, if they are recorded."""
        return self.store("frames", {"frames": (plan.recorded_shape, plan.dtype)})

    def recorded(self, plan: Plan) -> np.ndarray:
        """Mask of the slots whose raw frames are recorded."""
        frames = self.frames(plan)
        return frames.filled() if frames else np.zeros(plan.layout.slot_count, bool)

    def forget_frames(self, name: str) -> None:
        """Have a dataset be made afresh."""
        self._journal(name).unlink(missing_ok=True)

    def _journal(self, name: str) -> Path:
        return self.folder / ("journal" if name == "frames" else f"{name}.journal")

    def extra_frames(self, plan: Plan) -> ExtraFrames:
        return ExtraFrames(self.folder / "extra", plan.frame_shape, plan.dtype)

    def recorder(self, plan: Plan) -> Recorder | None:
        frames = self.frames(plan)
        return Recorder(frames, self.extra_frames(plan), plan.scan_bytes) if frames else None

    def log(self, message: str, *, warning: bool = False) -> None:
        # A full disk must not turn a log line into a failure.
        with contextlib.suppress(OSError), (self.folder / "log").open("a") as file:
            file.write("\n" + json.dumps(vars(LogEntry.now(message, warning=warning))))

    def log_entries(self) -> list[LogEntry]:
        entries = []
        with contextlib.suppress(FileNotFoundError):
            for line in (self.folder / "log").read_text().splitlines():
                with contextlib.suppress(ValueError):  # cut short by a crash
                    entries.append(LogEntry(**json.loads(line)))
        return entries

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.folder).free

    def require_room(self, needed: int) -> None:
        """Refuse to begin what the disk cannot hold."""
        if needed > (free := self.free_bytes()):
            raise InputError(
                f"{self.target} needs {needed / 1e9:,.3f} GB and its disk has {free / 1e9:,.3f} GB "
                "free: make room, or set record.link=true"
            )

    def clear(self) -> None:
        """Delete what an earlier attempt left, except the locks."""
        for path in self.folder.iterdir():
            if path.is_dir():
                shutil.rmtree(path)
            elif path.suffix != ".lock":
                path.unlink()

    def drop_results(self) -> None:
        """Free the space of what finalisation can make again."""
        for folder in (self.products_folder, self.stages_folder):
            shutil.rmtree(folder, ignore_errors=True)

    def is_written(self) -> bool:
        """Whether the file has taken its name, and only the tidying up was interrupted."""
        return self.written.path.exists() and not (self.folder / self.written.load().file).exists()

    def forget_scan(self) -> None:
        """Mark the folder as holding no scan, so that no process takes it up again."""
        self._plan.path.unlink(missing_ok=True)

    def remove(self) -> None:
        """Delete the folder. Windows allows this only once its locks are released."""
        self.forget_scan()  # first, so that no half scan is left
        for pause in _REMOVAL_PAUSES:  # and while no reader has a file of it open
            time.sleep(pause)
            shutil.rmtree(self.folder, ignore_errors=True)
            if not self.folder.exists():
                return
