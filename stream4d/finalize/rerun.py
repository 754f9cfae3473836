"""Runs one stage or operator again on a finished file, leaving the rest as it is."""

import dataclasses
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

from stream4d.engine.executors import Threads, thread_count
from stream4d.engine.frames import BlockMapper, StoredSlots, frame_mapper
from stream4d.engine.planning import read_references
from stream4d.engine.products import Products, known_operators
from stream4d.finalize.job import ReportWriter
from stream4d.finalize.steps.file import report_path
from stream4d.formats.emd import replace_record
from stream4d.formats.packing import pack_setup, unpack_setup
from stream4d.formats.results import Results
from stream4d.formats.scans import open_scan
from stream4d.formats.workspace import replace
from stream4d.model.errors import InputError
from stream4d.model.layout import Layout
from stream4d.model.record import ScanRecord
from stream4d.model.settings import Settings
from stream4d.model.settings.layers import Layer, merge, suggestion, validate
from stream4d.model.setup import Setup
from stream4d.stages.runner import given_calibration, known_stages, run_stage
from stream4d.stages.scan import Scan

_FIXED_SECTIONS = {"detector", "counting", "probe", "record"}


def revised_record(path: Path, name: str, changes: Sequence[Layer]) -> ScanRecord:
    """The file's record with one stage or operator run again. The file is not changed."""
    known = [*known_stages(), *known_operators()]
    if name not in known:
        raise InputError(f"there is no stage {name!r}{suggestion(name, known)}")
    with Results(path) as results:
        record, has_frames = results.record(), results.raw_frames is not None
        record = dataclasses.replace(record, results=dict(record.results))
    if not record.setup:
        raise InputError(f"{path} holds frames only: run `stream4d analyze` on it")
    setup = _changed(unpack_setup(record.setup), changes)
    frames = _frames(path, record, setup, has_frames)
    redo = _rerun_stage if name in known_stages() else _rerun_operator
    entry = f"{datetime.now().astimezone():%Y-%m-%dT%H:%M:%S%z} {name} was run again"
    return dataclasses.replace(
        redo(name, record, setup, frames),
        settings=setup.settings.as_dict(),
        setup=pack_setup(setup),
        log=(*record.log, f"{entry} with {merge(*changes)}"),
    )


def save_revision(path: Path, record: ScanRecord, report: ReportWriter | None) -> None:
    replace_record(path, record)
    if report:
        draft = path.with_name(f"{path.name}.report.draft")
        report(path, draft)
        replace(draft, report_path(path))


def revise_file(
    path: Path, name: str, changes: Sequence[Layer], report: ReportWriter | None
) -> None:
    save_revision(path, revised_record(path, name, changes), report)


def _changed(setup: Setup, changes: Sequence[Layer]) -> Setup:
    settings = validate(setup.settings.as_dict(), *changes)
    before, after = (
        {section: getattr(s, section) for section in _FIXED_SECTIONS}
        | {"scan": s.scan.model_dump(exclude={"step"})}
        for s in (setup.settings, settings)
    )
    for section, value in before.items():
        if after[section] != value:
            raise InputError(f"`{section}` changes the frames themselves: analyze the file afresh")
    new = {n: d for n, d in settings.detectors.items() if setup.settings.detectors.get(n) != d}
    masks = setup.detector_masks | read_references(Settings(detectors=new))[1]
    return dataclasses.replace(setup, settings=settings, detector_masks=masks)


def _frames(path: Path, record: ScanRecord, setup: Setup, has_frames: bool) -> BlockMapper | None:
    source, present = None, np.zeros(0, bool)
    if has_frames:
        # The file holds the scan's own frames only, with no offset or flyback.
        plain = setup.settings.scan.model_copy(update={"offset": 0, "flyback": 0})
        source = StoredSlots(open_scan(path, Settings()), Layout.of(plain))
        present = source.present()
    threads = Threads(thread_count(setup.settings.workers))
    return frame_mapper(source, present, setup, record.results, threads)


def _rerun_stage(
    name: str, record: ScanRecord, setup: Setup, frames: BlockMapper | None
) -> ScanRecord:
    outdated = set(record.stages[name].results) if name in record.stages else set()
    calibration = given_calibration(setup, None if name == "calibration" else record.calibration)
    threads = thread_count(setup.settings.workers)
    scan = Scan(setup, record.results, calibration, frames, record.stages, True, threads)
    report, output = run_stage(name, scan)
    if report.status != "done":
        raise InputError(f"{name} {report.status}, so nothing was changed: {report.reason}")
    kept = {key: result for key, result in record.results.items() if key not in outdated}
    return dataclasses.replace(
        record,
        results=kept | dict(output.results),
        calibration=output.calibration or calibration,
        stages={**record.stages, name: report},
    )


def _rerun_operator(
    name: str, record: ScanRecord, setup: Setup, frames: BlockMapper | None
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
    followed = record.stages.get("followed_images")
    if name == "images" and followed and followed.status == "done":
        stages = {**record.stages, "followed_images": dataclasses.replace(followed, results=())}
        record = dataclasses.replace(record, stages=stages)
        return _rerun_stage("followed_images", record, setup, frames)
    return record
