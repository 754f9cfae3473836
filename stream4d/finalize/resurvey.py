"""Repeats the survey of a finished file, and with it all that rests on its verdict."""

import dataclasses
from collections.abc import Callable

from stream4d.engine.executors import Threads, thread_count
from stream4d.engine.frames import BlockMapper, StoredSlots, frame_mapper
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


Heartbeat = Callable[[float], None]
"""Told the fraction done of the stage in hand. It may raise a BaseException to cancel."""


def resurveyed(
    record: ScanRecord,
    source: StoredSlots,
    before: Setup,
    asked: Setup,
    step: str,
    progress: Heartbeat,
) -> tuple[ScanRecord, Setup]:
    """The record and setup under the settings of `asked`, with every result made again."""
    plan, present = _plan(record, source, before, asked), source.present()
    setup = settle(plan, source, plan.layout.complete(present), None, strict=True)
    frames = frame_mapper(source, present, setup, {}, Threads(thread_count(setup.settings.workers)))
    products = Products(setup)
    if frames:
        products.catch_up(frames)
    for name, failure in products.failures.items():
        raise InputError(f"the operator {name} failed, so nothing was changed: {failure}")

    outdated = {"probe", *_results_of_stages(record)} | {
        name for old in Products(before).accumulators.values() for name in old.operator.outputs
    }
    results = {name: old for name, old in record.results.items() if name not in outdated}
    old_stats, old_warnings = setup_stats(before), setup_warnings(before)
    stats = {name: value for name, value in record.stats.items() if name not in old_stats}
    warnings = [warning for warning in record.warnings if warning not in old_warnings]
    record = dataclasses.replace(
        record,
        results=results | products.results(),
        stats=stats | setup_stats(setup),
        warnings=(*warnings, *setup_warnings(setup)),
    )
    return _with_stages(record, setup, frames, step, progress), setup


def restaged(
    record: ScanRecord, setup: Setup, frames: BlockMapper | None, step: str, progress: Heartbeat
) -> ScanRecord:
    """The record with its live products as they are, and its stages run again."""
    outdated = _results_of_stages(record) - replaced_products(record)
    results = {name: old for name, old in record.results.items() if name not in outdated}
    return _with_stages(dataclasses.replace(record, results=results), setup, frames, step, progress)


def replaced_products(record: ScanRecord) -> set[str]:
    """The results of the stages that put better ones in place of an operator's."""
    replacing = [name for name, stage in known_stages().items() if stage.replaces]
    return {name for stage in replacing for name in record.stages.get(stage, _UNRUN).results}


def _results_of_stages(record: ScanRecord) -> set[str]:
    return {name for stage in known_stages() for name in record.stages.get(stage, _UNRUN).results}


def _with_stages(
    record: ScanRecord, setup: Setup, frames: BlockMapper | None, step: str, progress: Heartbeat
) -> ScanRecord:
    """Run the stages of `analyses`, those that the file has, and `step`."""
    stages, results = known_stages(), dict(record.results)
    # A user's stage that is not loaded now cannot run again, and keeps what it has.
    reports = {name: report for name, report in record.stages.items() if name not in stages}
    done = [name for name, report in record.stages.items() if report.status == "done"]
    wanted = wanted_stages(setup.settings) | with_dependencies([*done, step])
    calibration, threads = given_calibration(setup), thread_count(setup.settings.workers)
    for name in stages:
        if name not in wanted:
            reports[name] = record.stages.get(name, _UNRUN)
            continue
        progress(0.0)
        scan = Scan(setup, results, calibration, frames, reports, name == step, threads, progress)
        reports[name], output = run_stage(name, scan)
        results |= output.results
        calibration = output.calibration or calibration
    return dataclasses.replace(record, results=results, calibration=calibration, stages=reports)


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
