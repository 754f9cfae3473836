"""Repeats the survey of a finished file, and with it all that rests on its verdict."""

import dataclasses

from stream4d.engine.executors import Threads, thread_count
from stream4d.engine.frames import StoredSlots, frame_mapper
from stream4d.engine.health import setup_warnings
from stream4d.engine.planning import read_references
from stream4d.engine.products import Products
from stream4d.engine.survey import settle
from stream4d.finalize.steps.file import setup_stats
from stream4d.model.errors import InputError
from stream4d.model.plan import Plan
from stream4d.model.record import ScanRecord, StageReport
from stream4d.model.settings import Settings
from stream4d.model.setup import Setup
from stream4d.stages.runner import (
    given_calibration,
    known_stages,
    run_stage,
    wanted_stages,
    with_dependencies,
)
from stream4d.stages.scan import Scan

_UNRUN = StageReport("skipped", "not asked for")


def resurveyed(
    record: ScanRecord, source: StoredSlots, before: Setup, asked: Setup, step: str
) -> tuple[ScanRecord, Setup]:
    """The record and setup under the settings of `asked`.

    The stages that run are those of `analyses`, those that the file has, and `step`.
    """
    plan, present = _plan(record, source, before, asked), source.present()
    setup = settle(plan, source, plan.layout.complete(present), None, strict=True)
    threads = thread_count(setup.settings.workers)
    frames = frame_mapper(source, present, setup, {}, Threads(threads))
    products = Products(setup)
    if frames:
        products.catch_up(frames)
    for name, failure in products.failures.items():
        raise InputError(f"the operator {name} failed, so nothing was changed: {failure}")

    stages = known_stages()
    # A user's stage that is not loaded now cannot run again, and keeps what it has.
    reports = {name: report for name, report in record.stages.items() if name not in stages}
    outdated = {"probe"} | {
        name for old in Products(before).accumulators.values() for name in old.operator.outputs
    }
    outdated |= {name for stage in stages for name in record.stages.get(stage, _UNRUN).results}
    results = {name: old for name, old in record.results.items() if name not in outdated}
    results |= products.results()
    done = [name for name, report in record.stages.items() if report.status == "done"]
    wanted = wanted_stages(setup.settings) | with_dependencies([*done, step])
    calibration = given_calibration(setup)
    for name in stages:
        if name not in wanted:
            reports[name] = record.stages.get(name, _UNRUN)
            continue
        scan = Scan(setup, results, calibration, frames, reports, name == step, threads)
        reports[name], output = run_stage(name, scan)
        results |= output.results
        calibration = output.calibration or calibration

    old_stats, old_warnings = setup_stats(before), setup_warnings(before)
    stats = {name: value for name, value in record.stats.items() if name not in old_stats}
    warnings = [warning for warning in record.warnings if warning not in old_warnings]
    return dataclasses.replace(
        record,
        results=results,
        calibration=calibration,
        stages=reports,
        stats=stats | setup_stats(setup),
        warnings=(*warnings, *setup_warnings(setup)),
    ), setup


def _plan(record: ScanRecord, source: StoredSlots, before: Setup, asked: Setup) -> Plan:
    """The references are those that the file keeps. Only a new probe file is read."""
    start, settings = source.scan.start, asked.settings
    references = dict(start.references)
    if "frames_in" in record.stats:
        references |= read_references(settings)[0]
    elif settings.probe.file != before.settings.probe.file:
        references.pop("probe", None)
        only_probe = Settings(probe=settings.probe, file=settings.file, merlin=settings.merlin)
        references |= read_references(only_probe)[0]
    return Plan(
        record.scan_id,
        start.frame_shape,
        start.dtype,
        settings,
        start.saturation,
        references,
        asked.detector_masks,
    )
