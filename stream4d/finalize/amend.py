"""Applies settings to a finished scan, those that rename it or move its frames included."""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from stream4d.engine.frames import StoredSlots, raw_frames_of
from stream4d.engine.planning import REFERENCE_KEYS
from stream4d.finalize.analyze import analyze_scan, check_target
from stream4d.finalize.rerun import ALL, prepare_rerun, rewrite_report, save_revision
from stream4d.finalize.resurvey import Heartbeat
from stream4d.finalize.steps.report import ReportWriter, report_path
from stream4d.finalize.supervisor import Progress
from stream4d.formats.disk import replace
from stream4d.formats.emd import sole_writer
from stream4d.formats.emd.stored import EmdFile
from stream4d.formats.results import Results
from stream4d.model.errors import InputError
from stream4d.model.events import ScanStart
from stream4d.model.layout import Layout
from stream4d.model.settings import Settings
from stream4d.model.settings.changes import changed_keys
from stream4d.model.settings.layers import Layer, merge, validate
from stream4d.model.settings.record import plain_name

TIME_IN_NAME = re.compile(r"_(\d{8}_\d{6}_\d{3})(_\d+x\d+)*$")
"""How a live scan's file name ends. A scan that was given another shape has that too."""

_LAYOUT_KEYS = {
    "scan.shape",
    "scan.offset",
    "scan.flyback",
    "scan.frames_per_position",
    "scan.order",
}
_REGIONS = ("scan.crop", "probe.region", "strain.reference")
"""These name positions, which another shape moves."""


def amend(
    path: Path,
    changes: Layer,
    report: ReportWriter | None,
    stage: str | None = None,
    progress: Heartbeat = lambda fraction: None,
) -> Path:
    """Run `stage`, or all that the changes touch, and give the path of the resulting file.

    The stages that `stage` needs and the file lacks are run too.
    `record.name` renames the file. A new shape or flyback gives a new file beside the old one.
    """
    with Results(path) as results:
        before = validate(results.settings)
    changes = with_crystals_in(path.parent, changes)
    after = validate(before.as_dict(), changes)
    renames = "name" in merge(changes).get("record", {})
    target = _renamed(path, after.record.name) if renames else path
    if set(changed_keys(before, after)) & _LAYOUT_KEYS:
        return _lay_out_afresh(path, before, changes, target, report)
    if target != path:
        _require_free(target, path)
    rest = {"record.name": before.record.name}
    others = validate(after.as_dict(), rest) != before
    if others or stage or not renames:
        with sole_writer(path):
            revision = prepare_rerun(path, stage or ALL, [changes, rest], progress, with_needs=True)
            save_revision(revision, report)
    if target != path:
        _rename(path, target, report)
    return target


def is_bare_cif(value: object) -> bool:
    """Whether this is the name of a CIF file, with no folder."""
    try:
        return isinstance(value, str) and plain_name(value).lower().endswith(".cif")
    except ValueError:
        return False


def with_crystals_in(folder: Path, changes: Layer) -> Layer:
    """The changes, with each CIF file that is given by its name alone taken from the folder."""
    crystals, found = merge(changes).get("crystals"), {}
    for name, value in crystals.items() if isinstance(crystals, dict) else ():
        if is_bare_cif(value):
            if not (file := folder.absolute() / value).is_file() or file.is_symlink():
                raise InputError(f"crystals.{name}: there is no file {value} in {folder}")
            found[name] = str(file)
    if isinstance(nested := changes.get("crystals"), Mapping):
        changes = {**changes, "crystals": {**nested, **found}}
    return {**changes, **{f"crystals.{name}": file for name, file in found.items()}}


def _renamed(path: Path, name: str) -> Path:
    time = TIME_IN_NAME.search(path.stem)
    return path.with_name(f"{name}{time[0] if time else ''}{path.suffix}")


def _require_free(target: Path, own: Path | None = None) -> None:
    # Where case is ignored, a name that differs only by case is the file's own.
    if own and target.exists() and target.samefile(own):
        return
    for taken in (target, report_path(target)):
        if taken.exists():
            raise InputError(f"{taken.name} exists: give another record.name")


def _rename(path: Path, target: Path, report: ReportWriter | None) -> None:
    _require_free(target, path)
    try:
        replace(path, target)
    except PermissionError:
        raise InputError(f"{path.name} is open in another program: close it there") from None
    if report_path(path).exists():
        replace(report_path(path), report_path(target))
    if report:
        rewrite_report(target, report)


def _lay_out_afresh(
    path: Path, before: Settings, changes: Layer, target: Path, report: ReportWriter | None
) -> Path:
    stream = _Stream.of(path, before)
    # The file's own copies of the references stand in for files that may have gone.
    stale = dict.fromkeys([*_REGIONS, *REFERENCE_KEYS])
    asked = merge(changes).get("scan", {})
    if "step" not in asked and ("field_of_view" in asked or before.scan.field_of_view):
        stale["scan.step"] = None
    lenient = {"scan.allow_surplus": True, "file": {"allow_short": True}}
    settings = merge(before.as_dict(), stale, {"file": None}, lenient, changes)
    rows, cols = Layout.of(validate(settings).scan).raw_shape
    target = target.with_stem(f"{target.stem}_{rows}x{cols}")
    _require_free(target)
    check_target(target, overwrite=False)
    analyze_scan(stream, settings, Progress(target), in_memory=True, report=report)
    return target


@dataclass(frozen=True, eq=False)
class _Stream:
    """A finished scan's frames as the camera sent them, junk, flyback and surplus included."""

    start: ScanStart
    missing: np.ndarray
    layout: Layout
    own: StoredSlots
    file: EmdFile
    extra_rows: dict[int, int]

    @classmethod
    def of(cls, path: Path, settings: Settings) -> "_Stream":
        with Results(path) as results:
            if results.raw_frames is None:
                source = results.stats.get("frames_in")
                advice = f"analyze {source} afresh" if source else "they were not kept"
                raise InputError(f"another shape needs the frames: {advice}")
            own, scan_id = raw_frames_of(results, settings.scan), results.scan_id
        layout, file = Layout.of(settings.scan), EmdFile(path)
        indices: Any = file.get("recording/extra_indices")
        extra = np.zeros(0, np.int64) if indices is None else indices[()]
        rows = {int(extra[row]): int(row) for row in np.flatnonzero(layout.slots(extra) < 0)}
        held = np.union1d(layout.stream_indices(np.flatnonzero(own.present())), extra)
        count = int(held.max(initial=-1)) + 1
        start = dataclasses.replace(
            own.scan.start, scan_id=scan_id, scan_shape=None, frame_count=count, settings={}
        )
        return cls(start, np.setdiff1d(np.arange(count), held), layout, own, file, rows)

    def read(self, first: int, count: int) -> np.ndarray:
        slots = self.layout.slots(np.arange(first, first + count))
        frames = np.zeros((count, *self.start.frame_shape), self.start.dtype)
        if (slots >= 0).any():
            frames[slots >= 0] = self.own.read(slots[slots >= 0])
        extra: h5py.Dataset = self.file.frames("recording/extra_frames")
        for place in np.flatnonzero(slots < 0).tolist():
            if (row := self.extra_rows.get(first + place)) is not None:
                frames[place] = extra[row]
        return frames
