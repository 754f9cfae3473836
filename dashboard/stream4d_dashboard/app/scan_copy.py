"""The camera's scan as the dashboard keeps it: products, traces and provisional results."""

import dataclasses
import time

import numpy as np

from stream4d.live.preview.state import PreviewStatus
from stream4d.live.provisional.calibration import provisional_calibration
from stream4d.live.snapshots import Cursor, Snapshot, map_step
from stream4d.live.status import ScanStatus
from stream4d.model.calibration import Calibration
from stream4d.model.data import RealSlice, Result
from stream4d.model.setup import Setup
from stream4d_dashboard.app.provisional import LiveFrames, Provisional
from stream4d_dashboard.app.subject import Subject
from stream4d_dashboard.app.traces import trace_results
from stream4d_dashboard.scene import Scene

_PATTERN_SECONDS = 0.5
_PATTERN_BYTES_PER_SECOND = 1e7
_TRACE_SECONDS = 0.25


class ScanCopy:
    """One scan's products, kept up row by row, and its provisional results."""

    def __init__(self, frames: LiveFrames, setup: Setup) -> None:
        self.frames, self._setup = frames, setup
        self._calibration = Calibration()
        self.cursor: Cursor | None = None
        self.provisional = Provisional(frames, setup)
        self._maps: dict[str, RealSlice] = {}
        self._patterns: dict[str, Result] = {}
        self._version, self._patterns_version, self._patterns_due = 0, 0, -np.inf
        self._subject: Subject | None = None
        self._made_from: object = None
        self._traces: tuple[dict[str, Result], dict[str, str]] = {}, {}
        self._traced: object = None
        self._traces_due = -np.inf

    @property
    def first_look(self) -> bool:
        return bool(self.cursor and self.cursor.first_look)

    def update(self, snapshot: Snapshot, scan: ScanStatus) -> Subject:
        if snapshot.cursor:
            self._take(snapshot)
        if self._patterns_version != self._version and time.monotonic() > self._patterns_due:
            self._patterns |= self.frames.monitor.patterns(scan.serial)
            size = sum(pattern.data.nbytes for pattern in self._patterns.values())
            rest = max(_PATTERN_SECONDS, size / _PATTERN_BYTES_PER_SECOND)
            self._patterns_version, self._patterns_due = self._version, time.monotonic() + rest
        if scan.preview:
            self._take_traces(scan.preview)
        versions = self._version, self._patterns_version, self._traced
        made_from = versions, scan.path, self.provisional.version
        if self._subject is None or snapshot.latest or made_from != self._made_from:
            latest = snapshot.latest or (self._subject.latest if self._subject else None)
            path = scan.path or snapshot.status.out / f"unsaved-{scan.serial}"
            scene = self._scene(scan)
            indexed = self.provisional.indexed if "orientation_phase" in scene.results else None
            self._subject = Subject(
                path,
                scene,
                self._setup,
                self.frames,
                None,
                latest,
                scan.preview,
                indexed,
                self.provisional.phase.value,
            )
            self._made_from = made_from
        ongoing = scan.path not in snapshot.status.finished and not self.first_look
        if ongoing and self._subject.has_shape:
            self.provisional.request(self._subject, self._version, busy=snapshot.busy)
        return self._subject

    def _take_traces(self, preview: PreviewStatus) -> None:
        measured = preview.passes, preview.sharpness, preview.drift, self._calibration
        state = measured if preview.has_shape else self._version
        if state != self._traced and time.monotonic() > self._traces_due:
            traces = self.frames.monitor.traces(self.frames.serial)
            self._traces = trace_results(traces, preview, self._calibration)
            self._traced, self._traces_due = state, time.monotonic() + _TRACE_SECONDS

    def _take(self, snapshot: Snapshot) -> None:
        self.cursor = snapshot.cursor
        if setup := snapshot.setup:
            self.provisional.follow(setup)
            self._setup, self._calibration = setup, provisional_calibration(setup)
        elif not len(snapshot.rows) and snapshot.maps.keys() == self._maps.keys():
            return
        step = map_step(self._setup.scan_shape)
        shape = [-(-size // step) for size in self._setup.scan_shape]
        maps = {}
        for name, rows in snapshot.maps.items():
            known = self._maps.get(name)
            # A new view of the same memory, by which figures know that it has changed.
            values = known.data.view() if known else np.full(shape, np.nan, np.float32)
            values[snapshot.rows] = rows.data
            maps[name] = dataclasses.replace(rows, data=values)
        self._maps, self._version = maps, self._version + 1

    def _scene(self, scan: ScanStatus) -> Scene:
        setup, (results, notes) = self._setup, self.provisional.results()
        maps = {} if scan.preview and not scan.preview.has_shape else self._maps
        results = {**maps, **self._patterns, **results, **self._traces[0]}
        if self.first_look:
            notes = dict.fromkeys(maps, "first look")
        thresholds = {
            "counting_threshold": setup.correction.threshold,
            "counting_xray_threshold": setup.correction.xray_threshold,
        }
        return Scene(
            scan.scan_id,
            setup.scan_shape,
            setup.frame_shape,
            results,
            self._calibration,
            stats={name: value for name, value in thresholds.items() if value != np.inf},
            settings={
                "strain": {"direction_deg": setup.settings.strain.direction_deg},
                "crystals": setup.settings.crystals,
            },
            notes=notes | self._traces[1],
        )
