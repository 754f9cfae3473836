"""New settings for a finished scan, or a stage that it lacks: worked out and saved at once.

The work may take minutes, so it has a process of low priority, and outlasts the page that asked.
"""

import contextlib
import tempfile
import threading
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from stream4d.finalize.amend import amend
from stream4d.finalize.catalog import has_index, update_index
from stream4d.finalize.helper_process import POLL_SECONDS, HelperProcess
from stream4d.model.errors import InputError
from stream4d_dashboard import write_index, write_report
from stream4d_dashboard.app.background import explain


@dataclass(eq=False)
class Amendment:
    """One piece of such work, as it stands.

    Attributes
    ----------
    stage
        The stage that was asked for; empty if only settings change.
    saved
        The file that has the outcome, once there is one. It may have a new name.
    """

    path: Path
    stage: str
    fraction: float = 0.0
    cancelled: bool = False
    running: bool = True
    saved: Path | None = None
    error: str = ""


class Amender:
    """Shared by all viewers, and does one amendment at a time."""

    def __init__(self) -> None:
        self.latest: Amendment | None = None
        self._helper, self._lock = HelperProcess(), threading.Lock()

    @property
    def running(self) -> Amendment | None:
        return self.latest if self.latest and self.latest.running else None

    def start(self, path: Path, changes: dict[str, Any], stage: str = "") -> Amendment:
        with self._lock:
            if busy := self.running:
                raise InputError(f"wait for the work on {busy.path.name}, or cancel it")
            self.latest = job = Amendment(path, stage)
        threading.Thread(target=self._run, args=(job, changes), daemon=True).start()
        return job

    def _run(self, job: Amendment, changes: dict[str, Any]) -> None:
        try:
            with tempfile.TemporaryDirectory(prefix="stream4d-") as folder:
                work = partial(_amend, job.path, changes, job.stage, Path(folder))
                job.saved = self._helper.call(work, partial(_exchange, job, Path(folder)))
        except Exception as error:
            job.error = explain(error)
        job.running = False


class _Cancelled(BaseException):
    """Not an Exception, which a stage's runner would take for the stage's failure."""


def _exchange(job: Amendment, folder: Path) -> None:
    """The helper's pipe is taken by its call, so progress and cancelling go by two small files."""
    with contextlib.suppress(OSError, ValueError):
        if job.cancelled:
            (folder / "cancel").touch()
        job.fraction = float((folder / "fraction").read_text())


def _amend(path: Path, changes: dict[str, Any], stage: str, folder: Path) -> Path | None:
    """Runs in the helper. None if it was cancelled, and the file is then as it was."""
    due = 0.0

    def progress(fraction: float) -> None:
        nonlocal due
        if (folder / "cancel").exists():
            raise _Cancelled
        if time.monotonic() >= due:
            due = time.monotonic() + POLL_SECONDS
            with contextlib.suppress(OSError):
                (folder / "fraction").write_text(f"{fraction:.4f}")

    try:
        saved = amend(path, changes, write_report, stage=stage or None, progress=progress)
    except _Cancelled:
        return None
    renew_index(saved.parent)
    return saved


def renew_index(folder: Path) -> None:
    """A folder that is only being viewed is not given one."""
    if has_index(folder):
        update_index(folder, write_index)
