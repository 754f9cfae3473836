"""Runs one stage or operator again on a finished file, or all that new settings touch."""

import dataclasses
import logging
from collections.abc import Sequence
from operator import attrgetter
from pathlib import Path

import numpy as np

from stream4d.engine.executors import Threads, thread_count
from stream4d.engine.frames import (
    BlockMapper,
    StoredSlots,
    frame_mapper,
    has_raw_frames,
    raw_frames_of,
)
from stream4d.engine.planning import read_references
from stream4d.engine.products import Products, known_operators
from stream4d.engine.survey import SURVEY_KEYS
from stream4d.finalize.resurvey import Heartbeat, replaced_products, restaged, resurveyed
from stream4d.finalize.steps.report import ReportWriter, report_path
from stream4d.formats.disk import publish
from stream4d.formats.emd import replace_record, revision_id, sole_writer
from stream4d.formats.packing import pack_setup, unpack_setup
from stream4d.formats.plain import plain
from stream4d.formats.results import Results
from stream4d.formats.workspace import LogEntry
from stream4d.model.errors import InputError
from stream4d.model.record import ScanRecord, StageReport
from stream4d.model.settings import Settings
from stream4d.model.settings.changes import UseOfSettings, changed_keys, with_values_of
from stream4d.model.settings.layers import Layer, merge, suggestion, validate
from stream4d.model.settings.record import labelled
from stream4d.model.setup import Setup
from stream4d.stages.runner import given_calibration, known_stages, run_stage
from stream4d.stages.scan import Scan

log = logging.getLogger("stream4d")

ALL = "all"
"""In place of a stage's name: whatever the changed settings may touch."""

_FIXED_SECTIONS = {"detector", "counting"}
_LABELS = {"record.sample", "record.note"}
_SECTIONS_OF_OPERATORS = {"detectors", "disks", "probe", "survey", "plugins"}
# The semiangle describes the microscope, and a stage that is given it must still run alone.
_OVERRIDES_OF_SURVEY = set(SURVEY_KEYS) - {"beam.semiangle_mrad"}
_UNUSED = "not applied, and not stored: "


@dataclasses.dataclass(frozen=True, eq=False)
class Revision:
    """A file's record after a rerun, not yet saved. `basis` tells which content it started from."""

    path: Path
    name: str
    changes: tuple[Layer, ...]
    basis: str
    record: ScanRecord
    with_needs: bool = False


def rerun_file(
    path: Path, name: str, changes: Sequence[Layer], report: ReportWriter | None
) -> None:
    """Run a stage or operator again and save it, with no other change coming in between."""
    with sole_writer(path):
        save_revision(prepare_rerun(path, name, changes), report)


def prepare_rerun(
    path: Path,
    name: str,
    changes: Sequence[Layer],
    progress: Heartbeat = lambda fraction: None,
    *,
    with_needs: bool = False,
) -> Revision:
    """Run a stage, an operator or `ALL` again, and leave the file as it is.

    `with_needs` runs all stages, with this one, where it needs one that the file lacks or the
    calibration has changed.
    """
    known = [*known_stages(), *known_operators(), "survey", ALL]
    if name not in known:
        raise InputError(f"there is no stage {name!r}{suggestion(name, known)}")
    basis = revision_id(path)  # first: a change after this shows when the revision is saved
    with Results(path) as results:
        record = results.record()
        if not record.setup:
            raise InputError(f"{path} holds frames only: run `stream4d analyze` on it")
        before = unpack_setup(record.setup)
        asked = _changed(before, changes)
        source = raw_frames_of(results, asked.settings.scan) if has_raw_frames(results) else None
    changed = set(changed_keys(before.settings, asked.settings))
    every = name == ALL or (with_needs and _needs_others(name, changed, record))
    use = UseOfSettings(asked.settings, set() if every else changed - _LABELS)
    watched = asked if every else dataclasses.replace(asked, settings=use.settings)
    earlier = record.stages
    if name == ALL and changed and changed <= _LABELS:
        pass
    elif name == "survey" or _needs_survey(every, changed, record, has_frames=source is not None):
        if source is None:
            raise InputError("the survey cannot run again: the frames were not kept")
        record, surveyed = resurveyed(record, source, before, watched, name, progress)
        asked = dataclasses.replace(surveyed, settings=asked.settings)
    elif every:
        record = restaged(record, asked, _frames(source, record, asked), name, progress)
    else:
        redo = _rerun_stage if name in known_stages() else _rerun_operator
        record = redo(name, record, watched, _frames(source, record, asked), progress)
    if name in record.stages:
        _require_done(name, record.stages[name])
    for stage, report in record.stages.items() if every else ():
        # No result is lost to a failure, nor for want of the frames that it was made from.
        was_done = stage in earlier and earlier[stage].status == "done"
        if was_done and (report.status == "failed" or source is None):
            _require_done(stage, report)
    record = _with_settings(record, name, before, asked, use.unread)
    return Revision(path, name, tuple(changes), basis, record, with_needs)


def _needs_others(name: str, changed: set[str], record: ScanRecord) -> bool:
    """Whether a stage that ran alone would fail, or leave the others' results out of date."""
    if name not in known_stages():
        return False
    done = {stage for stage, report in record.stages.items() if report.status == "done"}
    shared = {key.partition(".")[0] for key in changed} & {"scan", "beam", "calibration"}
    return bool(shared) or not set(known_stages()[name].needs) <= done


def _needs_survey(every: bool, changed: set[str], record: ScanRecord, *, has_frames: bool) -> bool:
    """Whether every result must be made again from the frames."""
    if not every:
        return has_frames and bool(changed & _OVERRIDES_OF_SURVEY)
    if (
        changed & _OVERRIDES_OF_SURVEY
        or {k.split(".")[0] for k in changed} & _SECTIONS_OF_OPERATORS
    ):
        return True
    return has_frames and bool(changed & set(SURVEY_KEYS) or replaced_products(record))


def save_revision(revision: Revision, report: ReportWriter | None) -> None:
    """Save a revision. If the file has changed since, the rerun is repeated on its new content."""
    path = revision.path
    with sole_writer(path):
        if revision_id(path) != revision.basis:
            revision = prepare_rerun(
                path, revision.name, revision.changes, with_needs=revision.with_needs
            )
        replace_record(path, revision.record)
        if report:
            rewrite_report(path, report)


def rewrite_report(path: Path, report: ReportWriter) -> None:
    draft = path.with_name(f"{path.name}.report.draft")
    report(path, draft)
    publish(draft, report_path(path))


def _with_settings(
    record: ScanRecord, name: str, before: Setup, asked: Setup, unused: set[str]
) -> ScanRecord:
    """The record with the settings that were applied, and a warning of those that were not."""
    settings = with_values_of(asked.settings, before.settings, unused)
    try:
        validate(settings.as_dict())
    except InputError:  # the value that was read is valid only beside one that was not
        settings, unused = asked.settings, set()
    masks = (before if "detectors" in unused else asked).detector_masks
    applied = {key: attrgetter(key)(settings) for key in changed_keys(before.settings, settings)}
    entries = [LogEntry.now(f"{name} was run again with {plain(applied)}")]
    if unused:
        text = f"{_UNUSED}{', '.join(sorted(unused))}, which {name} does not use"
        log.warning("%s", text)
        entries.append(LogEntry.now(text, warning=True))
    standing = [warning for warning in record.warnings if not warning.startswith(_UNUSED)]
    return dataclasses.replace(
        record,
        settings=settings.as_dict(),
        metadata=labelled(record.metadata, settings.record, before.settings.record),
        setup=pack_setup(dataclasses.replace(asked, settings=settings, detector_masks=masks)),
        warnings=(*standing, *(entry.text for entry in entries if entry.warning)),
        log=(*record.log, *map(str, entries)),
    )


def _changed(setup: Setup, changes: Sequence[Layer]) -> Setup:
    settings = validate(setup.settings.as_dict(), *changes)
    scan = merge(*changes).get("scan", {})
    if "step" in scan:
        settings = validate(settings.as_dict(), {"scan.field_of_view": None})
    elif "field_of_view" in scan and settings.scan.field_of_view and settings.scan.shape:
        step = settings.scan.field_of_view / settings.scan.shape[1]
        settings = validate(settings.as_dict(), {"scan.step": step})
    if settings.record.name != setup.settings.record.name:
        raise InputError("record.name names the file: `stream4d rerun` renames it")
    before, after = (
        {section: getattr(s, section) for section in _FIXED_SECTIONS}
        | {"scan": s.scan.model_dump(exclude={"step", "field_of_view"})}
        | {"record": s.record.model_dump(exclude={"sample", "note"})}
        for s in (setup.settings, settings)
    )
    for section, value in before.items():
        if after[section] != value:
            raise InputError(f"`{section}` changes the frames themselves: analyze the file afresh")
    new = {n: d for n, d in settings.detectors.items() if setup.settings.detectors.get(n) != d}
    masks = setup.detector_masks | read_references(Settings(detectors=new))[1]
    return dataclasses.replace(setup, settings=settings, detector_masks=masks)


def _frames(source: StoredSlots | None, record: ScanRecord, setup: Setup) -> BlockMapper | None:
    present = source.present() if source else np.zeros(0, bool)
    threads = Threads(thread_count(setup.settings.workers))
    return frame_mapper(source, present, setup, record.results, threads)


def _require_done(name: str, report: StageReport) -> None:
    if report.status != "done":
        raise InputError(f"{name} {report.status}, so nothing was changed: {report.reason}")


def _rerun_stage(
    name: str, record: ScanRecord, setup: Setup, frames: BlockMapper | None, progress: Heartbeat
) -> ScanRecord:
    outdated = set(record.stages[name].results) if name in record.stages else set()
    calibration = given_calibration(setup, None if name == "calibration" else record.calibration)
    threads = thread_count(setup.settings.workers)
    scan = Scan(setup, record.results, calibration, frames, record.stages, True, threads, progress)
    report, output = run_stage(name, scan)
    _require_done(name, report)
    kept = {key: result for key, result in record.results.items() if key not in outdated}
    return dataclasses.replace(
        record,
        results=kept | dict(output.results),
        calibration=output.calibration or calibration,
        stages={**record.stages, name: report},
    )


def _rerun_operator(
    name: str, record: ScanRecord, setup: Setup, frames: BlockMapper | None, progress: Heartbeat
) -> ScanRecord:
    if frames is None:
        raise InputError(f"{name} cannot run again: the frames were not kept")
    products = Products(setup, only=name)
    products.catch_up(frames)
    if name not in products.accumulators or products.failures:
        raise InputError(
            f"{name} could not run again: {products.failures.get(name, 'it does not apply')}"
        )
    removed = set(unpack_setup(record.setup).settings.detectors) - set(setup.settings.detectors)
    outdated = {f"image_{detector}" for detector in removed}
    kept = {key: result for key, result in record.results.items() if key not in outdated}
    record = dataclasses.replace(record, results=kept | products.accumulators[name].results())
    for stage in known_stages().values():
        report = record.stages.get(stage.name)
        if name in stage.replaces and report and report.status == "done":
            # The operator's new results are not the stage's to remove.
            stages = {**record.stages, stage.name: dataclasses.replace(report, results=())}
            record = dataclasses.replace(record, stages=stages)
            record = _rerun_stage(stage.name, record, setup, frames, progress)
    return record
