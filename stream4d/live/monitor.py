"""What the dashboard may see of a pipeline, and the few things that it may ask of it."""

import dataclasses
import time
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from stream4d.analysis.correction.events import counted_frames
from stream4d.engine.executors import thread_count
from stream4d.engine.frames import read_raw
from stream4d.engine.products import Products
from stream4d.finalize.amend import with_crystals_in
from stream4d.formats.plain import plain
from stream4d.live import presets, snapshots
from stream4d.live.acquisition import Acquisition
from stream4d.live.first_look import FirstLook
from stream4d.live.load import CoreLoad
from stream4d.live.pipeline import Pipeline
from stream4d.live.preview.painter import Painter
from stream4d.live.preview.session import Preview
from stream4d.live.preview.state import Traces
from stream4d.live.processing import Processing
from stream4d.live.roles import Role
from stream4d.live.settings import check_remote
from stream4d.live.snapshots import Cursor, Pattern, Snapshot
from stream4d.live.status import StatusReader
from stream4d.model.batch import Batch, Points
from stream4d.model.data import DiffractionSlice
from stream4d.model.settings.layers import Layer, validate
from stream4d.model.setup import Setup
from stream4d.model.standards import standard_name

_Source = Processing | Painter | FirstLook

_BUSY_BYTES = 32 * 2**20
_BUSY_LOAD = 0.8
_PIXELS_AT_ONCE = 2**22
_PATTERN_BYTES_PER_SECOND = 2e7
_DESCRIBED_OF_SCAN = (
    *("serial", "scan_id", "scan_shape", "running", "frames_expected", "frames_received"),
    *("frames_lost", "frames_per_second", "seconds_left", "warnings"),
)


class Monitor:
    """Reads snapshots, for one thread that is not the pipeline's. Each call's work is bounded.

    Every argument and answer can be pickled. Calls that take a `serial` raise LookupError once
    that scan is no longer the one shown.
    """

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._status = StatusReader(pipeline)
        self._setup: Setup | None = None
        self._setup_number, self._pattern_due = 0, 0.0
        self._batch: weakref.ref[Batch] | None = None
        self._pattern_number = 0
        self._load = CoreLoad()
        self._first_look: tuple[int, FirstLook | None] = -1, None

    def snapshot(self, cursor: Cursor | None = None) -> Snapshot:
        """The status, and what has changed since the cursor of an earlier snapshot."""
        scan, status = self._pipeline.shown, self._status.read()
        if not scan or not status.scan or scan is not self._pipeline.shown:
            return Snapshot(status)
        look = self._look_first(scan, status.scan.serial)
        source = look or scan.processing
        if not (products := source.products):
            return Snapshot(status)
        if products.setup is not self._setup:
            self._setup, self._setup_number = products.setup, self._setup_number + 1
        if cursor and (cursor.serial, cursor.first_look) != (status.scan.serial, bool(look)):
            cursor = None
        rows, seen = snapshots.changed_rows(products, cursor.row_versions if cursor else None)
        known = cursor if cursor and cursor.setup_number == self._setup_number else None
        pattern_number = known.pattern_number if known else None
        if latest := self._latest(products, source.latest, pattern_number):
            pattern_number = self._pattern_number
        return Snapshot(
            status,
            # A preview is there to be watched, and gives up frames instead.
            isinstance(scan, Acquisition) and self._is_busy(scan),
            Cursor(
                status.scan.serial,
                self._setup_number,
                seen,
                pattern_number,
                bool(look),
            ),
            None if known else self._setup,
            rows,
            snapshots.map_rows(products, rows),
            latest,
        )

    def _look_first(self, scan: Acquisition | Preview, serial: int) -> FirstLook | None:
        """The scan's first look, until its own products have caught up with that."""
        if not isinstance(scan, Acquisition):
            return None
        look = self._first_look[1] if self._first_look[0] == serial else FirstLook(scan.plan)
        if look and (held := scan.processing.held()) is not None:
            look.update(held)
        elif look and not (
            scan.processing.backlog.bytes and look.is_ahead_of(scan.processing.products)
        ):
            look = None
        self._first_look = serial, look
        return look

    def _is_busy(self, scan: Acquisition) -> bool:
        processing, load = scan.processing, self._load.cores() / thread_count(None)
        # Catching up after the survey fills the cores at any frame rate.
        full = load > _BUSY_LOAD and not processing.starting
        return full or processing.behind or processing.arrears + scan.intake.bytes > _BUSY_BYTES

    def _latest(self, products: Products, batch: Batch | None, known: int | None) -> Pattern | None:
        """The last pattern if it is new. The larger it is, the longer until the next."""
        # Not by its position, to which each pass of a preview comes again.
        if batch and not (self._batch and self._batch() is batch):
            self._batch, self._pattern_number = weakref.ref(batch), self._pattern_number + 1
        if not batch or self._pattern_number == known or time.monotonic() < self._pattern_due:
            return None
        pattern = snapshots.last_pattern(products, batch)
        self._pattern_due = time.monotonic() + pattern.frame.nbytes / _PATTERN_BYTES_PER_SECOND
        return pattern

    def patterns(self, serial: int) -> dict[str, DiffractionSlice]:
        """The mean and maximum patterns, the Bragg vector map and the like."""
        return snapshots.patterns(self._shown(serial)[1])

    def ready(self, serial: int, region: tuple[slice, slice]) -> tuple[np.ndarray, np.ndarray]:
        """Masks over a region: the positions whose frame can be had, and whose disks."""
        processing, products = self._shown(serial)
        frames, disks = processing.readable(), snapshots.table_owner(products, "peaks")
        if not processing.reader() and (counter := snapshots.table_owner(products, "electrons")):
            frames = counter.done
        shape, peaks = products.setup.scan_shape, disks.done if disks else np.zeros_like(frames)
        return frames.reshape(shape)[region].copy(), peaks.reshape(shape)[region].copy()

    def frame_sum(self, serial: int, positions: np.ndarray) -> tuple[np.ndarray, int]:
        """The sum of the corrected frames of the first few positions, and how many those were."""
        processing, products = self._shown(serial)
        read = self._reader(processing, products)
        return snapshots.sum_frames(read, positions, products.setup, pixels=_PIXELS_AT_ONCE)

    def frame_crops(
        self, serial: int, positions: np.ndarray, box: tuple[int, int, int, int], binning: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The first few of those positions whose frames can be had, and the frames cut and binned.

        `box` is (row0, row1, col0, col1), and its sides are multiples of `binning`.
        """
        processing, products = self._shown(serial)
        row0, row1, col0, col1 = box
        rows, cols = (row1 - row0) // binning, (col1 - col0) // binning
        ready = self.ready(serial, np.s_[:, :])[0].ravel()
        chosen = snapshots.affordable(positions[ready[positions]], products.setup, _PIXELS_AT_ONCE)
        if not len(chosen):
            return chosen, np.zeros((0, rows, cols), np.float32)
        crops = self._reader(processing, products)(chosen).frames[:, row0:row1, col0:col1]
        return chosen, crops.reshape(-1, rows, binning, cols, binning).sum((2, 4), np.float32)

    @staticmethod
    def _reader(processing: _Source, products: Products) -> Callable[[np.ndarray], Batch]:
        def from_events(chosen: np.ndarray) -> Batch:
            events = products.accumulators["electrons"].tables["electrons"].take(chosen)
            return Batch(chosen, lambda: counted_frames(events, products.setup.frame_shape))

        return processing.reader() or from_events

    def peaks(self, serial: int, positions: np.ndarray) -> Points:
        return self._shown(serial)[1].accumulators["disks"].tables["peaks"].take(positions)

    def raw_sample(self, serial: int) -> np.ndarray | None:
        """The last few frames as the camera sent them; None if they are not recorded."""
        processing, _ = self._shown(serial)
        reader, positions = processing.reader(), np.flatnonzero(processing.readable())
        if not reader or not len(positions):
            return None
        count = max(1, min(64, _PIXELS_AT_ONCE // processing.plan.position_bytes))
        raw = read_raw(reader.source, reader.layout, positions[-count:])
        return raw.reshape(-1, *raw.shape[2:])

    def _shown(self, serial: int) -> tuple[_Source, Products]:
        scan, (looked_at, look) = self._pipeline.shown, self._first_look
        source = look if look and looked_at == serial else scan and scan.processing
        if not source or not source.products or serial != self._pipeline.serial:
            raise LookupError("that scan is no longer shown")
        return source, source.products

    def set_detector(self, name: str, detector: dict[str, Any] | None) -> None:
        """Add, change or (with None) remove a virtual detector, for this scan and later ones."""
        self._pipeline.reconfigure(detector_change(name, detector), "images", [f"image_{name}"])

    def set_disk_threshold(self, threshold: float) -> None:
        self._pipeline.reconfigure({"disks": {"threshold": threshold}}, "disks", [])

    def set_orientation(self, rotation_deg: float | None, flip: bool | None) -> None:
        """Fix the rotation and mirror of the running scan and later ones. None measures them."""
        pipeline = self._pipeline
        change = {"calibration": {"rotation_deg": rotation_deg, "flip": flip}}
        if pipeline.shown and pipeline.shown.running:
            pipeline.reconfigure(change, "images", [])
        else:
            pipeline.settings.change(change)

    def take_next_scan_as(self, role: Role | None) -> None:
        self._pipeline.settings.set_role(role and Role(role.kind, standard_name(role.material)))

    def settings(self) -> dict[str, Any]:
        """The settings that the next scan will be given, as nested plain values."""
        return self._pipeline.settings.overrides

    def settings_toml(self) -> str:
        """Those settings, fit for `--config`."""
        return presets.as_toml(self.settings())

    def set_values(self, changes: Layer) -> None:
        """Change any settings that name no file, for the next scan. None resets a value."""
        check_remote(changes)
        self._pipeline.change(with_crystals_in(self._pipeline.out, changes))

    def set_preview(self, on: bool) -> None:
        self._pipeline.set_preview(on)

    def keep_pass(self) -> Path:
        """Save and analyse the preview's last whole pass, and give the file that it will become."""
        return self._pipeline.keep_pass()

    def traces(self, serial: int) -> Traces:
        preview = self._pipeline.shown
        if not isinstance(preview, Preview) or serial != self._pipeline.serial:
            raise LookupError("that preview is no longer shown")
        return preview.traces()

    def cancel_stage(self, path: Path, name: str) -> None:
        """Give up a stage of the scan being finalised. The other stages and the file go on."""
        progress = self._pipeline.finisher.current
        if progress and progress.path == path and progress.stages.get(name, "unknown") is None:
            progress.cancelled.add(name)

    def presets(self) -> list[str]:
        return presets.preset_names()

    def save_preset(self, name: str) -> None:
        presets.save_preset(name, self.settings())

    def use_preset(self, name: str) -> None:
        self._pipeline.change(*presets.load_preset(name))

    def delete_preset(self, name: str) -> None:
        presets.delete_preset(name, self.settings())

    def offered_settings(self) -> dict[str, Any]:
        """The last session's values that this one was not given, by dotted key."""
        return memory.offered if (memory := self._pipeline.memory) else {}

    def answer_offer(self, accept: bool) -> None:
        if memory := self._pipeline.memory:
            (memory.accept if accept else memory.decline)()

    def describe(self) -> dict[str, Any]:
        """The status and settings as JSON values, for a microscope's script. See its manual."""
        status, scan = self._status.read(), None
        if shown := status.scan:
            scan = {name: getattr(shown, name) for name in _DESCRIBED_OF_SCAN}
            scan["file"] = shown.path and shown.path.name
            scan["preview"] = shown.preview and dataclasses.asdict(shown.preview)
        description: dict[str, Any] = plain(
            {
                "state": status.state,
                "connected": status.connected,
                "keeping": not status.not_kept,
                "free_bytes": status.free_bytes,
                "scan": scan,
                "finishing": status.finishing and status.finishing.path.name,
                "waiting": status.waiting,
                "finished": [path.name for path in status.finished],
                "failures": status.failures,
                "settings": presets.flattened(self.settings()),
            },
            finite=True,
        )
        return description


def detector_change(name: str, detector: dict[str, Any] | None) -> dict[str, Any]:
    """Settings that replace a detector whole, whichever of its spellings it had."""
    validate(change := {"detectors": {name: detector}})
    return {f"detectors.{name}": None} | change
