"""A live scan's presence on disk. A failing disk is reported, and never stops the live view."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from stream4d.engine.planning import frame_datasets
from stream4d.formats.recording.recorder import Recorder
from stream4d.formats.recording.store import FrameStore
from stream4d.formats.workspace import Workspace
from stream4d.model.encoded import Encoded
from stream4d.model.errors import describe
from stream4d.model.plan import Plan

log = logging.getLogger("stream4d")


class Storage:
    """Holds a scan's workspace, records its frames and keeps its log.

    Attributes
    ----------
    recorded
        True for each slot whose frame is on disk.
    warnings
        By kind: each kind is said once per scan.
    """

    def __init__(self, plan: Plan, out: Path) -> None:
        self.workspace: Workspace | None = None
        self.target: Path | None = None
        self.frames: FrameStore | None = None
        self.recorded = np.zeros(plan.layout.slot_count, bool)
        self.warnings: dict[str, str] = {}
        self._out = out
        # Of compressed frames, the first batch shows how much room the scan will take.
        self._size_known = not (
            plan.arrives_compressed and plan.settings.record.compression != "none"
        )
        self._recorder: Recorder | None = None
        self._warning_lock = threading.Lock()
        with self.guard("the scan cannot be recorded"):
            self.open(plan, record=plan.settings.record.raw)
            if self._size_known:
                self._check_space(plan.scan_bytes)

    def open(self, plan: Plan, *, record: bool) -> None:
        workspace = Workspace.reserve(self._out, plan.settings.record.name)
        self._lock = workspace.lock()
        self._lock.acquire()
        try:
            workspace.begin(plan, frame_datasets(plan) if record else {})
        except OSError:
            self._lock.release()
            workspace.remove()
            raise
        self.workspace, self.frames = workspace, workspace.frames(plan)
        self.target, self._recorder = workspace.target, workspace.recorder(plan)
        rows, cols = plan.layout.raw_shape
        workspace.log(f"scan {plan.scan_id!r:.80} began: {rows}×{cols} positions")
        for warning in self.warnings.values():
            workspace.log(warning, warning=True)

    def _check_space(self, needed: int) -> None:
        if self._recorder and needed > (room := self._recorder.room_bytes()):
            self.warn(
                "space",
                f"NOT ENOUGH DISK SPACE: the scan may need {needed / 1e9:,.3f} GB and {self._out} "
                f"has room for {max(room, 0) / 1e9:,.3f} GB. Frames are recorded until it is full",
                logging.ERROR,
            )

    @property
    def recording(self) -> bool:
        return self._recorder is not None

    @property
    def takes_compressed(self) -> bool:
        """Whether frames are recorded as the camera sent them."""
        recorder = self._recorder
        return recorder is not None and recorder.takes_compressed

    def record(self, slots: np.ndarray, encoded: Encoded) -> bool:
        """Write frames to their slots, and say whether they are now on disk."""
        if recorder := self._recorder:
            with self._stopping_on_failure():
                if not self._size_known:
                    self._size_known = True
                    self._check_space(encoded.nbytes * len(self.recorded) // len(slots))
                recorder.add(slots, encoded)
                self.recorded[slots] = True
                return True
        return False

    def withdraw(self, slots: np.ndarray) -> None:
        """Take back recorded frames that turned out to be corrupt."""
        self.recorded[slots] = False
        if recorder := self._recorder:
            with self._stopping_on_failure():
                recorder.withdraw(slots)

    def record_extra(self, indices: np.ndarray, frames: np.ndarray) -> None:
        if recorder := self._recorder:
            with self._stopping_on_failure():
                recorder.add_extra(indices, frames)

    @contextmanager
    def _stopping_on_failure(self) -> Iterator[None]:
        with self.guard("recording has stopped; the frames written so far are kept"):
            try:
                yield
            except OSError:
                self._stop_recording()
                raise

    def _stop_recording(self) -> None:
        recorder, self._recorder = self._recorder, None
        if recorder:
            recorder.close()

    @contextmanager
    def guard(self, consequence: str) -> Iterator[None]:
        """Turn a disk error into a loud warning."""
        try:
            yield
        except OSError as error:
            cause = error.strerror or error
            message = f"DISK FAILURE in {self._out} ({cause}): {consequence}"
            self.warn(consequence, message, logging.ERROR)

    def warn(self, kind: str, message: str, level: int = logging.WARNING) -> None:
        with self._warning_lock:
            if kind in self.warnings:
                return
            self.warnings[kind] = message
        log.log(level, "%s", message)
        if self.workspace:
            self.workspace.log(message, warning=True)

    def warn_of_batch(self, work: str, error: Exception) -> None:
        log.debug("a batch failed", exc_info=error)
        self.warn(work, f"a batch of frames could not be {work}: {describe(error)}", logging.ERROR)

    def release(self) -> Workspace | None:
        """Give up the workspace, so that a waiting scan holds no open file."""
        self._stop_recording()
        workspace, self.workspace = self.workspace, None
        if workspace:
            self._lock.release()
        return workspace
