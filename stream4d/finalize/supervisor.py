"""Takes one scan from its workspace to its finished file, a supervised step at a time."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from stream4d.finalize.cluster import Unreachable
from stream4d.finalize.helper_process import Caller, Died
from stream4d.finalize.job import Job, ReportWriter, run_step
from stream4d.finalize.steps import file, products, stages
from stream4d.model.errors import describe
from stream4d.model.record import StageReport

log = logging.getLogger("stream4d")

_STEP_SECONDS = 600.0


@dataclass
class Progress:
    """How far a scan's finalisation has come.

    Attributes
    ----------
    step
        `products`, a stage's name, `file`, `report` or `done`.
    stages
        Every stage in order, with its report once it has one.
    """

    path: Path
    step: str = "products"
    fraction: float = 0.0
    stages: dict[str, StageReport | None] = field(default_factory=dict)
    stats: dict[str, Any] = field(default_factory=dict)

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
        """Write the file and remove the workspace. On an error the workspace is left as it is."""
        workspace, progress = self._job.workspace, self._progress
        if not file.is_written(workspace):
            if not has_products:
                self._complete_products()
            reasons = self._twice("products", stages.list_stages)
            progress.stages = dict.fromkeys(reasons)
            for name, reason in reasons.items():
                progress.stages[name] = self._stage(name, reason)
            progress.stats = self._twice("file", file.write_file)
        if report:
            try:
                self._step("report", file.write_report, report)
            except Exception as error:
                log.error("the report of %s failed: %s", workspace.target.name, describe(error))
        workspace.remove()
        progress.step = "done"

    def _complete_products(self) -> None:
        try:
            self._twice("products", products.complete_products)
        except Exception as error:
            job = self._job
            recorded = job.source is None and job.workspace.frames(job.workspace.plan())
            if not recorded or _is_passing(error):
                raise
            log.error("the scan could not be processed, so only its frames are saved: %s", error)
            self._step("products", products.keep_frames_only, describe(error))

    def _stage(self, name: str, reason_to_skip: str) -> StageReport:
        workspace, began = self._job.workspace, time.monotonic()
        if reason_to_skip:
            stages.save_outcome(workspace, name, report := StageReport("skipped", reason_to_skip))
            return report
        try:
            report = self._step(name, stages.run_one_stage, name)
        except Exception as error:
            if _is_passing(error):
                raise
            reason = str(error) if isinstance(error, Died) else describe(error)
            report = StageReport("failed", reason, seconds=time.monotonic() - began)
            stages.save_outcome(workspace, name, report)
        workspace.log(f"stage {name} {report.status} {report.reason}".rstrip())
        if report.status == "failed":
            log.warning("the stage %s failed: %s", name, report.reason)
        return report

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
        self._progress.step, self._progress.fraction = name, 0.0
        limit, last_change, heard = self._silence_allowed(name), None, 0.0

        def watch() -> None:
            nonlocal last_change, heard
            self._progress.fraction, change = self._job.signs_of_life()
            if change != last_change:
                last_change, heard = change, time.monotonic()
            elif time.monotonic() - heard > limit:
                raise Died(f"it hung: no progress for {limit:g} s (see stage_timeout)")

        return self._caller.call(partial(run_step, step, self._job, *arguments), watch)


def _is_passing(error: Exception) -> bool:
    """Whether the fault lies with the disk or the cluster, so that another attempt may succeed."""
    return isinstance(error, OSError | Unreachable)
