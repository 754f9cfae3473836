"""A scan's finalisation, as the process that does it is told about it."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from stream4d.engine.executors import DaskWorkers, Executor, Threads, thread_count
from stream4d.formats.workspace import Workspace
from stream4d.model import plugins
from stream4d.model.events import StoredScan
from stream4d.model.settings import Settings

ReportWriter = Callable[[Path, Path], object]
"""Writes the HTML report (second path) of an EMD file (first path)."""

_HEARTBEAT_SECONDS = 0.1


@dataclass
class Job:
    """Small enough to send with every step: all else is in the workspace.

    Attributes
    ----------
    source
        The scan being analysed, or None for a live scan.
    on_progress
        Told the fraction done, when the step runs in the caller's own process.
    """

    workspace: Workspace
    source: StoredScan | None = None
    on_cluster: bool = False
    on_progress: Callable[[float], None] | None = None
    extensions: tuple[type, ...] = field(default_factory=lambda: tuple(plugins.registered))
    _last_beat: float = 0.0

    def executor(self, settings: Settings) -> Executor:
        return DaskWorkers() if self.on_cluster else Threads(thread_count(settings.workers))

    def heartbeat(self, fraction: float) -> None:
        """Show that the step is alive. A file carries this from a process or a cluster alike."""
        if self.on_progress:
            self.on_progress(fraction)
        elif (now := time.time()) - self._last_beat > _HEARTBEAT_SECONDS:
            self._last_beat = now
            with contextlib.suppress(OSError):
                (self.workspace.folder / "progress").write_text(f"{fraction:.4f}")

    def signs_of_life(self) -> tuple[float, int]:
        """The fraction last reported, and when any file of the workspace last changed."""
        fraction, changed_ns = 0.0, 0
        with contextlib.suppress(OSError, ValueError):
            changed_ns = max(path.stat().st_mtime_ns for path in self.workspace.folder.iterdir())
            fraction = float((self.workspace.folder / "progress").read_text())
        return fraction, changed_ns


def run_step(step: Callable[..., Any], job: Job, *arguments: Any) -> Any:
    """Run a step where it has been sent, with the sender's operators and stages."""
    plugins.registered[:] = job.extensions
    job.heartbeat(0)
    return step(job, *arguments)
