"""The camera's scan as the dashboard keeps it: products, traces and provisional results."""

import dataclasses
import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from stream4d.live.monitor import Monitor
from stream4d.live.preview.state import PreviewStatus
from stream4d.live.provisional.calibration import provisional_calibration
from stream4d.live.provisional.dpc import ProvisionalDpc
from stream4d.live.provisional.patterns import pixel_histogram
from stream4d.live.provisional.strain import LiveStrain
from stream4d.live.snapshots import Cursor, Snapshot, map_step
from stream4d.live.status import ScanStatus
from stream4d.model.batch import Points
from stream4d.model.calibration import Calibration
from stream4d.model.data import RealSlice, Result
from stream4d.model.setup import Setup
from stream4d_dashboard.app.background import Background
from stream4d_dashboard.app.subject import Subject, dpc_note
from stream4d_dashboard.app.traces import trace_results
from stream4d_dashboard.scene import Scene

_PATTERN_SECONDS = 0.5
_PATTERN_BYTES_PER_SECOND = 1e7
_TRACE_SECONDS = 0.25
# The share of a core for each provisional result: as a rule, and when the pipeline is busy.
_SHARES = {False: 0.04, True: 0.005}


@dataclass(frozen=True)
class LiveFrames:
    monitor: Monitor
    serial: int

    def ready(self, region: tuple[slice, slice]) -> tuple[np.ndarray, np.ndarray]:
        return self.monitor.ready(self.serial, region)

    def frame_sum(self, positions: np.ndarray) -> tuple[np.ndarray, int]:
        return self.monitor.frame_sum(self.serial, positions)

    def peaks(self, positions: np.ndarray) -> Points:
        return self.monitor.peaks(self.serial, positions)

    def frame_crops(
        self, positions: np.ndarray, box: tuple[int, int, int, int], binning: int
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.monitor.frame_crops(self.serial, positions, box, binning)


class ScanCopy:
    """One scan's products, kept up row by row, and its provisional results."""

    def __init__(self, frames: LiveFrames, setup: Setup) -> None:
        self.frames, self._setup = frames, setup
        self._calibration = Calibration()
        self.cursor: Cursor | None = None
        self.phase: Background[ProvisionalDpc | None] = Background()
        self._strain: Background[dict[str, Result]] = Background()
        self._histogram: Background[Mapping[str, Result]] = Background()
        self._live_strain = LiveStrain(setup, frames)
        self._maps: dict[str, RealSlice] = {}
        self._patterns: dict[str, Result] = {}
        self._version, self._patterns_version, self._patterns_due = 0, 0, -np.inf
        self._subject: Subject | None = None
        self._made_from: object = None
        self._traces: tuple[dict[str, Result], dict[str, str]] = {}, {}
        self._traced: object = None
        self._traces_due, self._strained_pass = -np.inf, 0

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
        jobs = self.phase, self._strain, self._histogram
        versions = self._version, self._patterns_version, self._traced
        made_from = versions, scan.path, [job.key for job in jobs]
        if self._subject is None or snapshot.latest or made_from != self._made_from:
            latest = snapshot.latest or (self._subject.latest if self._subject else None)
            path = scan.path or snapshot.status.out / f"unsaved-{scan.serial}"
            self._subject = Subject(
                path, self._scene(scan), self._setup, self.frames, None, latest, scan.preview
            )
            self._made_from = made_from
        if scan.path not in snapshot.status.finished and self._subject.has_shape:
            self._request_provisional(self._subject, busy=snapshot.busy)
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
            if setup.settings.disks != self._setup.settings.disks:
                self._live_strain = LiveStrain(setup, self.frames)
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
        setup, phase, strain = self._setup, self.phase.value, self._strain.value or {}
        maps = {} if scan.preview and not scan.preview.has_shape else self._maps
        results = {**maps, **self._patterns, **strain, **(self._histogram.value or {})}
        results |= self._traces[0]
        notes = dict.fromkeys(strain, "provisional") | self._traces[1]
        if phase:
            results |= phase.as_results()
            notes["dpc_phase"] = dpc_note(phase)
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
            settings={"strain": {"direction_deg": setup.settings.strain.direction_deg}},
            notes=notes,
        )

    def _request_provisional(self, subject: Subject, *, busy: bool) -> None:
        scene, version, share = subject.scene, self._version, _SHARES[busy]
        self.phase.request(version, subject.dpc, share=share)
        # Strain is by far the slowest, and a busy pipeline is late with its disks anyway.
        if subject.finds_disks and not busy:
            calibration = scene.calibration
            if (phase := self.phase.value) and calibration.rotation_deg is None:
                calibration = phase.orientation.applied_to(calibration)
            passes = subject.preview.passes if subject.preview else 0
            if passes != self._strained_pass:
                self._live_strain = LiveStrain(self._setup, self.frames)
                self._strained_pass = passes
            self._strain.request(
                version, partial(self._live_strain.update, calibration), share=share
            )
        if self._setup.correction.counting:
            self._histogram.request(version, self._histogram_of_sample, share=share / 2)

    def _histogram_of_sample(self) -> Mapping[str, Result]:
        raw = self.frames.monitor.raw_sample(self.frames.serial)
        return {} if raw is None else pixel_histogram(raw, self._setup)
