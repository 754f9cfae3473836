"""Finalises ended scans one after another, while the next ones stream in."""

import logging
import queue
import threading
from collections import deque
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from stream4d.engine.planning import revise_plan
from stream4d.finalize.catalog import update_index
from stream4d.finalize.helper_process import HelperProcess
from stream4d.finalize.job import Job
from stream4d.finalize.rerun import rerun_file
from stream4d.finalize.steps.report import ReportWriter
from stream4d.finalize.supervisor import Progress, Supervisor, finalize_on_cluster
from stream4d.formats.workspace import Workspace
from stream4d.model.settings.layers import Layer, named_files
from stream4d.stages.runner import known_stages
from stream4d.stages.warm_up import warm_up_stages

log = logging.getLogger("stream4d")


_MOST_UNPACKED = 64
"""Each analysed scan holds a lock, and so an open file. Past this many, packing comes first."""
_RETRY_SECONDS = 0.25


@dataclass(frozen=True, eq=False)
class _Taken:
    """A scan that this process has locked, and is finalising."""

    workspace: Workspace
    progress: Progress
    lock: ExitStack
    supervisor: Supervisor


class FinalizationQueue:
    """A queue of workspaces. A waiting scan costs a path in memory; all else is on disk.

    Results come first: the frames of a scan are packed only while no other waits for its stages.

    Attributes
    ----------
    finished
        The latest scans that have their file.
    failures
        Why the latest scans that could not be finalised were left for `stream4d recover`.
    spare_cores
        How many cores a running scan leaves for packing; None where there is no such scan.
    """

    def __init__(
        self,
        report: ReportWriter | None,
        scheduler: str | None = None,
        *,
        expect_stages: bool = False,
        index: ReportWriter | None = None,
    ) -> None:
        self._working_on: Progress | None = None
        self.finished: deque[Progress] = deque(maxlen=100)
        self.failures: deque[str] = deque(maxlen=100)
        self.waiting = 0
        self.on_finished: Callable[[Progress], object] = lambda progress: None
        self.spare_cores: Callable[[], int | None] = lambda: None
        self._analyzed: list[_Taken] = []
        self._report, self._scheduler = report, scheduler
        self._index = index
        self._unlisted: Path | None = None
        self.helper = HelperProcess(warm_up_stages if expect_stages else known_stages)
        self._tasks: queue.Queue[Callable[[], None] | None] = queue.Queue()
        self._revisions: dict[tuple[Path, str], list[Layer]] = {}
        self._lock = threading.Lock()
        self._thread = threading.Thread(target=self._work, name="finisher", daemon=True)
        self._thread.start()

    @property
    def current(self) -> Progress | None:
        """The scan being finalised, or the next to be packed."""
        return self._working_on or next((scan.progress for scan in self._analyzed.copy()), None)

    @property
    def analyzed(self) -> tuple[Path, ...]:
        """The future files of the scans that have their results, and are still being packed."""
        return tuple(scan.workspace.target for scan in self._analyzed.copy())

    def warm_up(self) -> None:
        if not self._scheduler:
            self.helper.start()

    def submit(self, workspace: Workspace) -> None:
        with self._lock:
            self.waiting += 1
        self._tasks.put(partial(self._analyze, workspace))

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
        while task := self._next_task():
            task()
        self._pack_first(self.analyzed)
        self._update_index()
        self.helper.close()

    def _next_task(self) -> Callable[[], None] | None:
        """Packs while there is no other task."""
        while self._analyzed:
            spare, urgent = self.spare_cores(), len(self._analyzed) > _MOST_UNPACKED
            if not urgent:
                with suppress(queue.Empty):
                    return self._tasks.get(timeout=_RETRY_SECONDS if spare == 0 else 0)
            if urgent or spare != 0:
                self._pack(self._analyzed[0], spare)
        if self._tasks.empty():
            self._update_index()
        return self._tasks.get()

    def _update_index(self) -> None:
        """List the folder's scans again if they have changed. No scan waits for this."""
        folder, self._unlisted = self._unlisted, None
        if folder and self._index:
            try:
                self.helper.call(partial(update_index, folder, self._index), lambda: None)
            except Exception as error:
                log.warning("the list of scans in %s was not written: %s", folder, error)

    def _analyze(self, workspace: Workspace) -> None:
        with self._lock:
            self.waiting -= 1
        progress, lock = Progress(workspace.target), ExitStack()
        with self._guard(workspace, progress, lock):
            # Another process on this folder may have taken the scan while it waited.
            if workspace.holds_scan():
                lock.enter_context(workspace.lock())
            if workspace.holds_scan():
                self._pack_first(named_files(workspace.plan().settings).values())
                self._working_on = progress
            if not workspace.holds_scan() or self._finalize_on_cluster(workspace, progress):
                self._conclude(workspace, progress, lock)
                return
            supervisor = Supervisor(Job(workspace), self.helper, progress)
            supervisor.analyze()
            self._analyzed.append(_Taken(workspace, progress, lock, supervisor))
        # A small scan takes one slice, and should not wait behind a row of others.
        if self.analyzed == (workspace.target,) and (spare := self.spare_cores()) != 0:
            self._pack(self._analyzed[0], spare)

    def _finalize_on_cluster(self, workspace: Workspace, progress: Progress) -> bool:
        if not self._scheduler:
            return False
        try:
            finalize_on_cluster(Job(workspace), self._scheduler, self._report, progress)
        except Exception as error:  # whatever ails the cluster, this machine may be spared
            log.warning("%s. Finalising locally", error)
            workspace.log(f"{error}. The scan was finalised locally", warning=True)
            return False
        return True

    def _pack_first(self, needed: Collection[Path]) -> None:
        """Finish these files if they are still to come: a standard's, say, for the next scan."""
        while set(needed) & set(self.analyzed):
            self._pack(self._analyzed[0], None)

    def _pack(self, scan: _Taken, threads: int | None) -> None:
        """Pack a slice, and after the last write the file."""
        with self._guard(scan.workspace, scan.progress, scan.lock):
            if not scan.supervisor.pack(threads):
                return
            scan.supervisor.publish(self._report)
            self._conclude(scan.workspace, scan.progress, scan.lock)
        self._analyzed.remove(scan)

    def _conclude(self, workspace: Workspace, progress: Progress, lock: ExitStack) -> None:
        with lock:
            workspace.forget_scan()
        workspace.remove()
        if not workspace.target.exists():
            raise FileNotFoundError("there is no file")
        self._unlisted = workspace.target.parent
        self.finished.append(progress)
        self.on_finished(progress)
        log.info("saved %s", progress.summary())

    @contextmanager
    def _guard(self, workspace: Workspace, progress: Progress, lock: ExitStack) -> Iterator[None]:
        """Turn an error into a failure, and give the scan up for `recover`."""
        self._working_on = progress
        try:
            yield
        except Exception as error:
            log.debug("finalisation failed", exc_info=True)
            with lock:
                if isinstance(error, OSError):
                    workspace.drop_results()  # they may be what fills the disk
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
        finally:
            self._working_on = None

    def _revise(self, path: Path, name: str) -> None:
        if (settings := self._revisions.pop((path, name), None)) is None:
            return
        self._pack_first([path])
        try:
            self.helper.call(partial(rerun_file, path, name, settings, self._report), lambda: None)
            self._unlisted = path.parent
        except Exception as error:
            log.warning("the change was not saved in %s: %s", path.name, error)
