"""The folder that holds a scan until its EMD file is complete."""

import contextlib
import json
import os
import shutil
import time
from collections.abc import Iterator, Mapping
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from stream4d.formats.packing import attributes, pack, pack_plan, unpack, unpack_plan
from stream4d.formats.recording import ExtraFrames, FrameFile, Journal, Recorder, Skeleton
from stream4d.model.errors import InputError
from stream4d.model.plan import Plan

VERSION = 1
LIVE_SUFFIX = ".partial"
ANALYSIS_SUFFIX = ".working"
_ABANDONED_SECONDS = 60


class Workspace:
    """`NAME.emd.partial` beside the future `NAME.emd`. It is a scan once it holds a plan.

    A live scan's workspace is the only copy of its frames, and is kept until the file is
    finished. An analysis of a file uses `NAME.emd.working`, which may be thrown away.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        self.target = self.folder.with_suffix("")
        self.file = self.folder / "scan.h5"
        self.journal = Journal(self.folder / "journal")

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return Workspace, (self.folder,)

    @classmethod
    def reserve(cls, out: Path) -> "Workspace":
        """A new folder in `out`, named after the time. A scan's id never goes into a path."""
        while True:
            stem = f"scan_{datetime.now():%Y%m%d_%H%M%S_%f}"[:-3]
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

    def begin(self, plan: Plan, datasets: dict[str, tuple[tuple[int, ...], np.dtype]]) -> None:
        """Lay out the file for the given datasets, and save the plan."""
        skeleton = Skeleton.design(datasets)
        skeleton.create(self.file)
        self.save("skeleton", attributes(skeleton))
        self.save_plan(plan)

    def holds_scan(self) -> bool:
        return (self.folder / "plan").exists()

    def save_plan(self, plan: Plan) -> None:
        self.save("plan", {"version": VERSION, "plan": pack_plan(plan)})

    def plan(self) -> Plan:
        stored = self.load("plan")
        if stored["version"] > VERSION:
            raise InputError(f"{self.folder} was left by a newer stream4d: upgrade to recover it")
        return unpack_plan(stored["plan"])

    @cached_property
    def skeleton(self) -> Skeleton:
        return Skeleton(**self.load("skeleton"))

    def frame_file(self, name: str, frame_shape: tuple[int, int], dtype: np.dtype) -> FrameFile:
        return FrameFile((self.file, self.target), self.skeleton.offsets[name], frame_shape, dtype)

    def frames(self, plan: Plan) -> FrameFile | None:
        """The raw frames, if they are recorded."""
        recorded = "frames" in self.skeleton.offsets
        return self.frame_file("frames", plan.frame_shape, plan.dtype) if recorded else None

    def extra_frames(self, plan: Plan) -> ExtraFrames:
        return ExtraFrames(self.folder / "extra", plan.frame_shape, plan.dtype)

    def recorder(self, plan: Plan) -> Recorder | None:
        frames = self.frames(plan)
        extra, scan_bytes = self.extra_frames(plan), plan.layout.slot_count * plan.frame_bytes
        return Recorder(frames, self.journal, extra, scan_bytes) if frames else None

    def save(self, name: str, value: Mapping[str, Any]) -> None:
        """Store a note, whole or not at all."""
        draft = self.folder / f"{name}.{os.getpid()}.draft"
        draft.write_bytes(pack(value))
        replace(draft, self.folder / name)

    def load(self, name: str) -> dict[str, Any]:
        """A stored note; empty if there is none."""
        try:
            return unpack((self.folder / name).read_bytes())
        except FileNotFoundError:
            return {}

    def log(self, message: str, *, warning: bool = False) -> None:
        entry = {"time": f"{datetime.now().astimezone():%Y-%m-%dT%H:%M:%S%z}", "text": message}
        # A full disk must not turn a log line into a failure.
        with contextlib.suppress(OSError), (self.folder / "log").open("a") as file:
            file.write("\n" + json.dumps(entry | {"warning": warning}))

    def log_entries(self) -> list[dict[str, Any]]:
        entries = []
        with contextlib.suppress(FileNotFoundError):
            for line in (self.folder / "log").read_text().splitlines():
                with contextlib.suppress(ValueError):  # cut short by a crash
                    entries.append(json.loads(line))
        return entries

    def require_room(self) -> None:
        """Refuse to begin what the disk cannot hold."""
        needed, free = self.skeleton.size, shutil.disk_usage(self.folder).free
        if needed > free:
            raise InputError(
                f"{self.target} needs {needed / 1e9:,.3f} GB and its disk has {free / 1e9:,.3f} GB "
                "free: make room, or set record.raw=false"
            )

    def clear(self) -> None:
        """Delete what an earlier attempt left, except the locks."""
        for path in self.folder.iterdir():
            if path.is_dir():
                shutil.rmtree(path)
            elif path.suffix != ".lock":
                path.unlink()

    def drop_findings(self) -> None:
        """Free the space of what finalisation can make again."""
        for name in ("products", "stages"):
            shutil.rmtree(self.folder / name, ignore_errors=True)

    def remove(self) -> None:
        (self.folder / "plan").unlink(missing_ok=True)  # first, so that no half scan is left
        shutil.rmtree(self.folder, ignore_errors=True)


def replace(source: Path, target: Path) -> None:
    """Rename, waiting for readers: Windows refuses while either file is open."""
    for _ in range(100):
        with contextlib.suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(0.05)
    source.replace(target)


def require_writable(folder: Path) -> None:
    """Create an output folder, and prove that files can be made in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe = folder / f".stream4d-{os.getpid()}-{time.monotonic_ns()}"
        probe.touch()
        probe.unlink()
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise InputError(f"cannot write to the folder {folder}: {cause}") from None
