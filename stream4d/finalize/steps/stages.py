"""The middle steps of finalisation: one stage each, with its outcome left in the workspace."""

import dataclasses
import shutil

from stream4d.engine.executors import thread_count
from stream4d.engine.frames import frame_mapper
from stream4d.finalize.job import Job
from stream4d.finalize.steps.products import frame_source
from stream4d.formats.packing import attributes, unpack_setup
from stream4d.formats.results_folder import load_results, save_results
from stream4d.formats.workspace import Workspace
from stream4d.model.calibration import Calibration
from stream4d.model.data import Result
from stream4d.model.record import StageReport
from stream4d.stages.runner import given_calibration, known_stages, run_stage, wanted_stages
from stream4d.stages.scan import Scan
from stream4d.stages.stage import StageOutput


def list_stages(job: Job) -> dict[str, str]:
    """Clear an interrupted attempt. Gives each stage, in order, with any reason to skip it."""
    workspace = job.workspace
    shutil.rmtree(workspace.folder / "stages", ignore_errors=True)
    workspace.save("outcomes", {})
    wanted, reason = (
        wanted_stages(workspace.plan().settings),
        workspace.load("summary").get("reason"),
    )
    return {
        name: reason or ("" if name in wanted else f"not asked for: add {name!r} to analyses")
        for name in known_stages()
    }


def run_one_stage(job: Job, name: str) -> StageReport:
    report, output = run_stage(name, _open_scan(job))
    save_outcome(job.workspace, name, report, output)
    return report


def save_outcome(
    workspace: Workspace, name: str, report: StageReport, output: StageOutput | None = None
) -> None:
    outcomes = workspace.load("outcomes")
    outcome = {"report": attributes(report)}
    if output and output.results:
        outcome["shelf"] = folder = str(len(outcomes))  # type: ignore[assignment]
        save_results(workspace.folder / "stages" / folder, output.results)
    if output and output.calibration:
        outcome["calibration"] = attributes(output.calibration)
    workspace.save("outcomes", outcomes | {name: outcome})


@dataclasses.dataclass
class Findings:
    """The products and the stages' outcomes so far."""

    results: dict[str, Result]
    stages: dict[str, StageReport]
    calibration: Calibration | None

    @classmethod
    def load(cls, workspace: Workspace) -> "Findings":
        findings = cls(load_results(workspace.folder / "products"), {}, None)
        for name, outcome in workspace.load("outcomes").items():
            findings.stages[name] = StageReport(**outcome["report"])
            if "shelf" in outcome:
                findings.results |= load_results(workspace.folder / "stages" / outcome["shelf"])
            if "calibration" in outcome:
                findings.calibration = Calibration(**outcome["calibration"])
        return findings


def _open_scan(job: Job) -> Scan:
    plan, findings = job.workspace.plan(), Findings.load(job.workspace)
    setup = unpack_setup(job.workspace.load("summary")["setup"])
    # The recording is plain and local, so it reads faster than the file that it was copied from.
    recorded = job.workspace.frames(plan) is not None
    source, present = frame_source(dataclasses.replace(job, source=None) if recorded else job, plan)
    executor = job.executor(plan.settings)
    frames = frame_mapper(source, present, setup, findings.results, executor, job.heartbeat)
    return Scan(
        setup,
        findings.results,
        findings.calibration or given_calibration(setup),
        frames,
        findings.stages,
        threads=thread_count(plan.settings.workers),
        heartbeat=job.heartbeat,
    )
