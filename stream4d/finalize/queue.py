"""Finalises ended scans one after another, while the next ones stream in."""

import logging
import queue
import threading
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path

from stream4d.engine.planning import revise_plan
from stream4d.finalize.helper_process import HelperProcess
from stream4d.finalize.job import Job
from stream4d.finalize.rerun import rerun_file
from stream4d.finalize.steps.report import ReportWriter
from stream4d.finalize.supervisor import Progress, Supervisor, finalize_on_cluster
from stream4d.formats.workspace import Workspace
from stream4d.model.settings.layers import Layer
from stream4d.stages.runner import known_stages
from stream4d.stages.warm_up import warm_up_stages

log = logging.getLogger("stream4d")


class FinalizationQueue:
    """A queue of workspaces. A waiting scan costs a path in memory; all else is on disk.

    Attributes
    ----------
    current
        The scan being finalised.
    finished
        The latest scans that have their file.
    failures
        Why the latest scans that could not be finalised were left for `stream4d recover`.
    """

    def __init__(
        self,
        report: ReportWriter | None,
        scheduler: str | None = None,
        *,
        expect_stages: bool = False,
    ) -> None:
        self.current: Progress | None = None
        self.finished: deque[Progress] = deque(maxlen=100)
        self.failures: deque[str] = deque(maxlen=100)
        self.waiting = 0
        self.on_finished: Callable[[Progress], object] = lambda progress: None
        self._report, self._scheduler = report, scheduler
        self.helper = HelperProcess(warm_up_stages if expect_stages else known_stages)
        self._tasks: queue.Queue[Callable[[], None] | None] = queue.Queue()
        self._revisions: dict[tuple[Path, str], list[Layer]] = {}
        self._lock = threading.Lock()
        self._thread = threading.Thread(target=self._work, name="finisher", daemon=True)
        self._thread.start()

    def warm_up(self) -> None:
        if not self._scheduler:
            self.helper.start()

    def submit(self, workspace: Workspace) -> None:
        with self._lock:
            self.waiting += 1
        self._tasks.put(partial(self._finish, workspace))

    def recover(self, out: Path, changes: Layer | None = None) -> int:
        """Queue the interrupted scans in a folder, with any changed settings, and count them."""
        interrupted = list(Workspace.unfinished(out))
        for workspace in interrupted:
            if changes:
                workspace.save_plan(revise_plan(workspace.plan(), changes))
            log.info("recovering %s", workspace.target.name)
            self.submit(workspace)
        return len(interrupted)

    def revise(self, path: Path, name: str, settings: list[Layer]) -> None:
        """Run an operator again on a finished scan. Of several waiting requests the last counts."""
        self._revisions[path, name] = settings
        self._tasks.put(partial(self._revise, path, name))

    def close(self) -> None:
        """Finish every queued scan, then stop."""
        self._tasks.put(None)
        while self._thread.is_alive():
            self._thread.join(0.2)  # an endless wait cannot be interrupted on Windows

    def _work(self) -> None:
        while task := self._tasks.get():
            task()
        self.helper.close()

    def _finish(self, workspace: Workspace) -> None:
        self.current = progress = Progress(workspace.target)
        with self._lock:
            self.waiting -= 1
        try:
            self._finalize(workspace, progress)
            self.finished.append(progress)
            self.on_finished(progress)
            log.info("saved %s", progress.summary())
        except Exception as error:
            log.debug("finalisation failed", exc_info=True)
            remains = (
                f"What was recorded is kept in {workspace.folder}: run `stream4d recover` on its "
                "folder"
                if workspace.holds_scan()
                else f"{workspace.folder} was moved or removed before it was finished"
            )
            self.failures.append(
                f"{workspace.target.name} COULD NOT BE FINALISED ({error}). {remains}"
            )
            log.error("%s", self.failures[-1])
        self.current = None

    def _finalize(self, workspace: Workspace, progress: Progress) -> None:
        # Another process on this folder may have taken the scan while it waited.
        if workspace.holds_scan():
            with workspace.lock():
                if workspace.holds_scan():
                    try:
                        self._run(workspace, progress)
                    except OSError:
                        workspace.drop_results()  # they may be what fills the disk
                        raise
                    workspace.forget_scan()
        workspace.remove()
        if not workspace.target.exists():
            raise FileNotFoundError("there is no file")

    def _run(self, workspace: Workspace, progress: Progress) -> None:
        if self._scheduler:
            try:
                finalize_on_cluster(Job(workspace), self._scheduler, self._report, progress)
                return
            except Exception as error:  # whatever ails the cluster, this machine may be spared
                log.warning("%s. Finalising locally", error)
                workspace.log(f"{error}. The scan was finalised locally", warning=True)
        Supervisor(Job(workspace), self.helper, progress).run(self._report)

    def _revise(self, path: Path, name: str) -> None:
        if (settings := self._revisions.pop((path, name), None)) is None:
            return
        try:
            self.helper.call(partial(rerun_file, path, name, settings, self._report), lambda: None)
        except Exception as error:
            log.warning("the change was not saved in %s: %s", path.name, error)
