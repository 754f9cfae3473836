"""Takes one scan from its workspace to its finished file, a supervised step at a time."""

import contextlib
import logging
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from stream4d.finalize.cluster import Cluster, Unreachable
from stream4d.finalize.helper_process import Caller, Died
from stream4d.finalize.job import Job, run_step
from stream4d.finalize.steps.check import withdraw_corrupt_frames
from stream4d.finalize.steps.file import write_file
from stream4d.finalize.steps.pack import pack_slice
from stream4d.finalize.steps.products import complete_products, keep_frames_only
from stream4d.finalize.steps.report import ReportWriter, write_report
from stream4d.finalize.steps.stages import list_stages, run_one_stage
from stream4d.formats.disk import flush
from stream4d.formats.notes import StageOutcome, StageOutcomes
from stream4d.model.errors import describe
from stream4d.model.record import StageReport

log = logging.getLogger("stream4d")

_STEP_SECONDS = 600.0
_PERMIT_SUFFIX = ".permit"


@dataclass
class Progress:
    """How far a scan's finalisation has come.

    Attributes
    ----------
    step
        `products`, a stage's name, `pack`, `file`, `report` or `done`.
    stages
        Every stage in order, with its report once it has one.
    cancelled
        The stages that the user has given up.
    """

    path: Path
    step: str = "products"
    fraction: float = 0.0
    stages: dict[str, StageReport | None] = field(default_factory=dict)
    stats: dict[str, Any] = field(default_factory=dict)
    cancelled: set[str] = field(default_factory=set)

    def summary(self) -> str:
        """The file, its frame counts and the stages that gave results, in one line."""
        stats = self.stats
        done = [name for name, report in self.stages.items() if report and report.status == "done"]
        facts = (
            [f"{stats['frames_received']:,} frames, {stats['frames_lost']:,} lost"] if stats else []
        )
        if unrecorded := stats.get("frames_unrecorded"):
            facts[0] += f", {unrecorded:,} NOT RECORDED"
        if seconds := stats.get("acquisition_seconds"):
            facts[0] += f", {stats['frames_received'] / seconds:,.0f} frames/s"
        facts += [", ".join(done)] if done else []
        return f"{self.path} ({'; '.join(facts)})" if facts else str(self.path)


class Supervisor:
    """One scan's finalisation. Each step may crash or hang without costing the others."""

    def __init__(self, job: Job, caller: Caller, progress: Progress) -> None:
        self._job, self._caller, self._progress = job, caller, progress
        self._timeout = job.workspace.plan().settings.stage_timeout

    def run(self, report: ReportWriter | None, *, has_products: bool = False) -> None:
        """Take every step. The workspace is left for its owner to remove."""
        self.analyze(has_products=has_products)
        while not self.pack():
            pass
        self.publish(report)

    def analyze(self, *, has_products: bool = False) -> None:
        """Complete the live products and run the stages."""
        workspace = self._job.workspace
        for permit in workspace.folder.glob(f"*{_PERMIT_SUFFIX}"):  # of a supervisor that crashed
            permit.unlink()
        if not workspace.is_written():
            if not has_products:
                self._twice("products", withdraw_corrupt_frames)
                self._complete_products()
            with _flushing(workspace.file):
                self._run_stages()
        self._progress.step, self._progress.fraction = "pack", 0.0

    def pack(self, threads: int | None = None) -> bool:
        """Compress a slice of the frames, and say whether that was the last."""
        if self._job.workspace.is_written():
            return True
        self._job = replace(self._job, threads=threads)
        self._progress.fraction = packed = self._twice("pack", pack_slice)
        return bool(packed == 1)

    def publish(self, report: ReportWriter | None) -> None:
        """Write the file and its report."""
        workspace, progress = self._job.workspace, self._progress
        if not workspace.is_written():
            progress.stats = self._twice("file", write_file)
        if report:
            try:
                self._step("report", write_report, report)
            except Exception as error:
                log.error("the report of %s failed: %s", workspace.target.name, describe(error))
        progress.step = "done"

    def _complete_products(self) -> None:
        try:
            self._twice("products", complete_products)
        except Exception as error:
            job = self._job
            recorded = job.source is None and job.workspace.frames(job.workspace.plan())
            if not recorded or _is_passing(error):
                raise
            log.error("the scan could not be processed, so only its frames are saved: %s", error)
            self._step("products", keep_frames_only, describe(error))

    def _run_stages(self) -> None:
        workspace = self._job.workspace
        shutil.rmtree(workspace.stages_folder, ignore_errors=True)  # of an interrupted attempt
        workspace.stages_folder.mkdir(exist_ok=True)
        outcomes: dict[str, StageOutcome] = {}
        workspace.outcomes.save(StageOutcomes(outcomes))
        reasons = self._twice("products", list_stages)
        self._progress.stages = dict.fromkeys(reasons)
        for name, reason in reasons.items():
            skipped = StageOutcome(StageReport("skipped", reason))
            outcomes[name] = skipped if reason else self._stage(name)
            workspace.outcomes.save(StageOutcomes(outcomes))
            self._progress.stages[name] = outcomes[name].report

    def _stage(self, name: str) -> StageOutcome:
        began = time.monotonic()
        try:
            outcome: StageOutcome = self._step(name, run_one_stage, name)
        except Exception as error:
            if _is_passing(error):
                raise
            reason = str(error) if isinstance(error, Died) else describe(error)
            report = StageReport("failed", reason, seconds=time.monotonic() - began)
            if name in self._progress.cancelled:
                report = replace(report, status="skipped", reason="it was cancelled")
            outcome = StageOutcome(report)
        report = outcome.report
        self._job.workspace.log(f"stage {name} {report.status} {report.reason}".rstrip())
        if report.status == "failed":
            log.warning("the stage %s failed: %s", name, report.reason)
        return outcome

    def _twice(self, name: str, step: Callable[..., Any]) -> Any:
        """A step that the file cannot do without gets a second process if its first dies."""
        try:
            return self._step(name, step)
        except Died:
            return self._step(name, step)

    def _silence_allowed(self, name: str) -> float:
        """In seconds. A short limit is meant for stages alone."""
        return self._timeout if name in self._progress.stages else max(self._timeout, _STEP_SECONDS)

    def _step(self, name: str, step: Callable[..., Any], *arguments: Any) -> Any:
        if name != self._progress.step:
            self._progress.step, self._progress.fraction = name, 0.0
        limit, last_change, heard = self._silence_allowed(name), None, 0.0

        def watch() -> None:
            nonlocal last_change, heard
            if name in self._progress.cancelled:
                raise Died("it was cancelled")
            fraction, change = self._job.signs_of_life()
            self._progress.fraction = fraction or self._progress.fraction
            if change != last_change:
                last_change, heard = change, time.monotonic()
            elif time.monotonic() - heard > limit:
                raise Died(f"it hung: no progress for {limit:g} s (see stage_timeout)")

        permit = self._job.workspace.folder / f"{uuid.uuid4().hex}{_PERMIT_SUFFIX}"
        permit.touch()
        try:
            job = replace(self._job, permit=permit)
            return self._caller.call(partial(run_step, step, job, *arguments), watch)
        finally:
            permit.unlink(missing_ok=True)


def finalize_on_cluster(
    job: Job,
    scheduler: str,
    report: ReportWriter | None,
    progress: Progress,
    *,
    has_products: bool = False,
) -> None:
    """Supervise a scan's steps on the workers of a Dask scheduler."""
    with contextlib.closing(Cluster(scheduler)) as cluster:
        cluster.require_shared(job.workspace.folder)
        supervisor = Supervisor(replace(job, on_cluster=True), cluster, progress)
        supervisor.run(report, has_products=has_products)


@contextlib.contextmanager
def _flushing(path: Path) -> Iterator[None]:
    """Flush the frames meanwhile, so that naming the file does not have to wait for them."""
    with ThreadPoolExecutor(1, thread_name_prefix="flush") as thread:
        flushed = thread.submit(flush, path)
        yield
        flushed.result()


def _is_passing(error: Exception) -> bool:
    """Whether the fault lies with the disk or the cluster, so that another attempt may succeed."""
    return isinstance(error, OSError | Unreachable)
