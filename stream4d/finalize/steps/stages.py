"""A step of finalisation, taken once for each stage."""

import dataclasses
import uuid

from stream4d.engine.executors import thread_count
from stream4d.engine.frames import QuickerOf, frame_mapper
from stream4d.finalize.job import Job
from stream4d.finalize.steps.products import frame_source
from stream4d.formats.notes import StageOutcome
from stream4d.formats.packing import unpack_setup
from stream4d.formats.results_folder import StoredResults, save_results
from stream4d.formats.workspace import Workspace
from stream4d.model.calibration import Calibration
from stream4d.model.record import StageReport
from stream4d.stages.runner import given_calibration, known_stages, run_stage, wanted_stages
from stream4d.stages.scan import Scan


def list_stages(job: Job) -> dict[str, str]:
    """Each stage, in order, with any reason to skip it."""
    wanted = wanted_stages(job.workspace.plan().settings)
    reason = job.workspace.summary.load().reason
    return {
        name: reason or ("" if name in wanted else f"not asked for: add {name!r} to analyses")
        for name in known_stages()
    }


def run_one_stage(job: Job, name: str) -> StageOutcome:
    """Run a stage. Its results count only once the supervisor has noted their new folder."""
    report, output = run_stage(name, _open_scan(job))
    folder = uuid.uuid4().hex if output.results else ""
    if folder:
        job.require_permit()
        save_results(job.workspace.stages_folder / folder, output.results)
    return StageOutcome(report, folder, output.calibration)


@dataclasses.dataclass
class ResultsSoFar:
    """The products, and the outcomes of the stages that have run."""

    results: StoredResults
    stages: dict[str, StageReport]
    calibration: Calibration | None

    @classmethod
    def load(cls, workspace: Workspace) -> "ResultsSoFar":
        outcomes = workspace.outcomes.load().stages
        folders = [
            workspace.stages_folder / each.folder for each in outcomes.values() if each.folder
        ]
        calibrations = [each.calibration for each in outcomes.values() if each.calibration]
        return cls(
            StoredResults(workspace.products_folder, *folders),
            {name: each.report for name, each in outcomes.items()},
            calibrations[-1] if calibrations else None,
        )


def _open_scan(job: Job) -> Scan:
    plan, so_far = job.workspace.plan(), ResultsSoFar.load(job.workspace)
    setup = unpack_setup(job.workspace.summary.load().setup)
    source, present = frame_source(job, plan)
    if job.source is not None and source and (recording := job.workspace.frames(plan)):
        source = QuickerOf(source, recording)
    executor = job.executor(plan.settings)
    frames = frame_mapper(source, present, setup, so_far.results, executor, job.heartbeat)
    return Scan(
        setup,
        so_far.results,
        so_far.calibration or given_calibration(setup),
        frames,
        so_far.stages,
        threads=thread_count(plan.settings.workers),
        heartbeat=job.heartbeat,
    )
