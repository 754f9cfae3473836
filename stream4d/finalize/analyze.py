"""The whole pipeline on a stored scan, with no socket."""

import atexit
import dataclasses
import itertools
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from stream4d.engine.frames import StoredSlots
from stream4d.engine.planning import frame_datasets, make_plan
from stream4d.engine.warm_up import announcing_compilation
from stream4d.finalize.helper_process import HelperProcess
from stream4d.finalize.job import Job
from stream4d.finalize.steps.products import complete_products
from stream4d.finalize.steps.report import ReportWriter, report_path
from stream4d.finalize.supervisor import Progress, Supervisor, finalize_on_cluster
from stream4d.formats.codecs import encode
from stream4d.formats.disk import is_held_open, publish, require_writable
from stream4d.formats.linked import fingerprint
from stream4d.formats.notes import StreamStats
from stream4d.formats.recording.chunked import ChunkedStore
from stream4d.formats.workspace import ANALYSIS_SUFFIX, Workspace
from stream4d.model.errors import InputError
from stream4d.model.events import ScanStart, StoredScan
from stream4d.model.plan import Plan
from stream4d.model.settings.layers import Layer, merge
from stream4d.stages.runner import known_stages

log = logging.getLogger("stream4d")

_FRAMES_JUDGED = 16

_idle_helpers: list[HelperProcess] = []
_idle_lock = threading.Lock()


def analyze_scan(
    scan: StoredScan,
    overrides: Layer,
    progress: Progress,
    *,
    in_memory: bool = False,
    source: Path | None = None,
    scheduler: str | None = None,
    report: ReportWriter | None = None,
) -> None:
    """Analyse a scan into `progress.path`, which is replaced if it exists.

    A scan that is `in_memory` cannot be reopened by another process, so its frames reach the
    stages by way of the recording. `source` is the file that it was opened from.
    """
    plan = plan_stored_scan(scan.start, overrides)
    kept = plan.settings.record
    if kept.link and source is None:
        raise InputError("record.link leaves the frames in the input, which must be a file")
    with _workspace(progress.path, plan, record=kept.keeps_frames or in_memory) as workspace:
        workspace.require_room(_room_needed(scan, plan, workspace))
        workspace.stats.save(
            StreamStats(
                ended_by="end of file",
                source=fingerprint(source) if source else "",
                frames_in=str(source) if kept.link else None,
            )
        )
        job = Job(workspace, None if in_memory else scan)
        here = Job(workspace, scan, on_progress=partial(setattr, progress, "fraction"))
        if scheduler:
            if in_memory:
                complete_products(here)
            finalize_on_cluster(job, scheduler, report, progress, has_products=in_memory)
            return
        with _helper() as helper:
            with announcing_compilation():
                complete_products(here)
            Supervisor(job, helper, progress).run(report, has_products=True)


def _room_needed(scan: StoredScan, plan: Plan, workspace: Workspace) -> int:
    """Bytes for the recording. How well frames compress is judged from a few of them."""
    if not isinstance(store := workspace.frames(plan), ChunkedStore):
        return workspace.skeleton.size
    if 2 * plan.scan_bytes < workspace.free_bytes():
        return plan.scan_bytes
    source = StoredSlots(scan, plan.layout)
    slots = np.flatnonzero(source.present())
    sample = np.array_split(slots, min(len(slots), _FRAMES_JUDGED) or 1)
    return sum(
        len(part) * encode(source.read(part[[len(part) // 2]]), store.compression).nbytes
        for part in sample
        if len(part)
    )


def plan_stored_scan(start: ScanStart, overrides: Layer) -> Plan:
    """The plan of a scan whose number of frames is known, and should fit its shape."""
    plan = make_plan(start, overrides)
    layout, count = plan.layout, start.frame_count or 0
    if layout.stream_count - layout.scan.flyback <= count <= layout.stream_count:
        return plan
    rows, cols = layout.raw_shape
    problem = (
        f"{count} frames came where {layout.stream_count} were expected for {rows}×{cols} positions"
    )
    given = {"shape", "offset", "flyback", "frames_per_position"} & set(
        merge(overrides).get("scan", {})
    )
    short = count < layout.stream_count
    allowed = plan.settings.file.allow_short if short else layout.scan.allow_surplus
    if given and not allowed:
        scans, rest = divmod(count, layout.stream_count)
        series = (
            f". If it is a series of {scans} scans, set file.index" if scans and not rest else ""
        )
        raise InputError(
            f"{problem}: check scan.shape, scan.offset, scan.flyback and scan.frames_per_position, "
            f"or set {'file.allow_short' if short else 'scan.allow_surplus'}=true{series}"
        )
    return dataclasses.replace(plan, warnings=(*plan.warnings, problem))


def check_target(out: Path, *, overwrite: bool, inputs: tuple[Path, ...] = ()) -> None:
    """Refuse an output that cannot or must not be written, before any work is done."""
    if out.is_dir():
        raise InputError(f"{out} is a folder: name the file to write, such as {out / 'scan.emd'}")
    if out == report_path(out):
        raise InputError(f"{out} is the name that the report would take: end it in .emd")
    for path in (out, report_path(out)):
        if path.exists() and any(path.samefile(source) for source in inputs):
            raise InputError(f"{path} is the input, which is never changed: choose another name")
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists: pass --overwrite to replace it")
        if is_held_open(path):
            raise InputError(
                f"{path} is open, here or in another program, so it cannot be replaced: close it, "
                "or choose another name"
            )
    require_writable(out.absolute().parent)


@contextmanager
def _workspace(out: Path, plan: Plan, *, record: bool) -> Iterator[Workspace]:
    """A fresh workspace that is gone afterwards: the input still holds the frames."""
    workspace = Workspace(out.with_name(out.name + ANALYSIS_SUFFIX))
    workspace.folder.mkdir(exist_ok=True)
    try:
        held = workspace.lock().acquire(timeout=0)
    except TimeoutError:
        raise InputError(f"another process is writing {out}") from None
    try:
        with held:
            workspace.clear()
            datasets = frame_datasets(plan) if record else {}
            workspace.begin(plan, datasets)
            for warning in plan.warnings:
                log.warning("%s", warning)
                workspace.log(warning, warning=True)
            try:
                yield workspace
            except OSError as error:
                if not workspace.written.path.exists() or workspace.is_written():
                    raise
                raise InputError(
                    f"{out} could not be replaced ({error.strerror or error}), so the results are "
                    f"in {_keep_beside(workspace)}"
                ) from None
    finally:
        workspace.remove()


def _keep_beside(workspace: Workspace) -> Path:
    """Give a finished file that cannot take its own name the next free one."""
    out = workspace.target
    names = (out.with_stem(f"{out.stem}_{number}") for number in itertools.count(2))
    free = next(name for name in names if not name.exists())
    publish(workspace.folder / workspace.written.load().file, free)
    return free


@contextmanager
def _helper() -> Iterator[HelperProcess]:
    """A helper process, kept for the next analysis. It starts while the frames are read."""
    with _idle_lock:
        helper = _idle_helpers.pop() if _idle_helpers else HelperProcess(known_stages)
    helper.start()
    try:
        yield helper
    finally:
        _idle_helpers.append(helper)


@atexit.register
def _close_helpers() -> None:
    for helper in _idle_helpers:
        helper.close()
