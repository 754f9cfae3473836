"""A scan's finalisation, as the process that does it is told about it."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from stream4d.engine.executors import DaskWorkers, Executor, Threads, thread_count
from stream4d.formats.disk import overwrite
from stream4d.formats.workspace import Workspace
from stream4d.model import plugins
from stream4d.model.events import StoredScan
from stream4d.model.settings import Settings

_HEARTBEAT_SECONDS = 0.1


class GivenUp(BaseException):
    """The step was taken for hung, and must leave the workspace alone. No stage may catch this."""


@dataclass
class Job:
    """Small enough to send with every step: all else is in the workspace.

    Attributes
    ----------
    source
        The scan being analysed, or None for a live scan.
    on_progress
        Told the fraction done, when the step runs in the caller's own process.
    threads
        Fewer than the settings ask for, while a running scan needs the other cores.
    permit
        A file that exists for as long as the supervisor waits for this step. A Dask task cannot be
        killed, so a step that was given up may still wake.
    """

    workspace: Workspace
    source: StoredScan | None = None
    on_cluster: bool = False
    on_progress: Callable[[float], None] | None = None
    extensions: tuple[type, ...] = field(default_factory=lambda: tuple(plugins.registered))
    threads: int | None = None
    permit: Path | None = None
    _last_beat: float = 0.0

    def executor(self, settings: Settings) -> Executor:
        threads = thread_count(settings.workers)
        return DaskWorkers() if self.on_cluster else Threads(min(threads, self.threads or threads))

    def require_permit(self) -> None:
        if self.permit and not self.permit.exists():
            raise GivenUp

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """The sole right to change the workspace's products, frames and file."""
        self.require_permit()  # or the lock would bring back a folder that is gone
        with self.workspace.lock("writer"):
            self.require_permit()
            yield

    def heartbeat(self, fraction: float) -> None:
        """Show that the step is alive. A file carries this from a process or a cluster alike."""
        if self.on_progress:
            self.on_progress(fraction)
        elif (now := time.time()) - self._last_beat > _HEARTBEAT_SECONDS:
            self._last_beat = now
            self.require_permit()
            with contextlib.suppress(OSError):
                overwrite(self.workspace.folder / "progress", f"{fraction:<8.4f}".encode())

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
    with contextlib.suppress(GivenUp):  # nobody waits for the answer
        job.require_permit()
        job.heartbeat(0)
        return step(job, *arguments)
    return None
