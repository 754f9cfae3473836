"""The dashboard's copy of the camera's scan. All viewers share it; with none it is not kept up."""

import dataclasses
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from stream4d.live.monitor import Monitor
from stream4d.live.provisional.calibration import provisional_calibration
from stream4d.live.provisional.dpc import ProvisionalDpc
from stream4d.live.provisional.patterns import pixel_histogram
from stream4d.live.provisional.strain import LiveStrain
from stream4d.live.snapshots import Cursor, Snapshot, map_step
from stream4d.live.status import ScanStatus, Status
from stream4d.model.batch import Points
from stream4d.model.calibration import Calibration
from stream4d.model.data import RealSlice, Result
from stream4d.model.setup import Setup
from stream4d_dashboard.app.background import Background
from stream4d_dashboard.app.subject import Subject, dpc_note
from stream4d_dashboard.scene import Scene

_FRESH_SECONDS = 0.03
_PATTERN_SECONDS = 0.5
_PATTERN_BYTES_PER_SECOND = 1e7
_SETTINGS_SECONDS = 1.0
# The share of a core for each provisional result: as a rule, and when the pipeline is busy.
_SHARES = {False: 0.04, True: 0.005}


@dataclass(frozen=True, eq=False)
class LiveState:
    """The pipeline as it stands.

    Attributes
    ----------
    busy_seconds
        For how long the pipeline has needed all the cores.
    settings
        Those that the next scan will be given.
    """

    status: Status
    busy_seconds: float
    subject: Subject | None
    phase: ProvisionalDpc | None
    settings: Mapping[str, Any]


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


class Feed:
    def __init__(self, monitor: Monitor) -> None:
        self.monitor = monitor
        self._lock = threading.Lock()
        self._state: LiveState | None = None
        self._copy: _ScanCopy | None = None
        self._read_at = self._settings_at = -np.inf
        self._busy_since: float | None = None
        self._settings: Mapping[str, Any] = {}

    def state(self, *, afresh: bool = False) -> LiveState:
        """Safe from many threads. A snapshot that another viewer has just taken will do."""
        with self._lock:
            if afresh or not self._state or time.monotonic() - self._read_at > _FRESH_SECONDS:
                self._state = self._read(afresh)
            return self._state

    def _read(self, afresh: bool) -> LiveState:
        snapshot = self.monitor.snapshot(self._copy.cursor if self._copy else None)
        self._read_at = now = time.monotonic()
        scan, copy = snapshot.status.scan, self._copy
        # A viewer who has just acted wants to see what follows.
        still_busy = snapshot.busy and not afresh
        self._busy_since = (self._busy_since or now) if still_busy else None
        busy_seconds = now - (self._busy_since or now)
        if afresh or now - self._settings_at > _SETTINGS_SECONDS:
            self._settings, self._settings_at = self.monitor.settings(), now
        if copy and (not scan or scan.serial != copy.frames.serial):
            copy = None
        if scan and not copy and snapshot.setup:
            copy = _ScanCopy(LiveFrames(self.monitor, scan.serial), snapshot.setup)
        self._copy = copy
        if not scan or not copy:
            return LiveState(snapshot.status, busy_seconds, None, None, self._settings)
        subject = copy.update(snapshot, scan)
        return LiveState(snapshot.status, busy_seconds, subject, copy.phase.value, self._settings)


class _ScanCopy:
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

    def update(self, snapshot: Snapshot, scan: ScanStatus) -> Subject:
        if snapshot.cursor:
            self._take(snapshot)
        if self._patterns_version != self._version and time.monotonic() > self._patterns_due:
            self._patterns |= self.frames.monitor.patterns(scan.serial)
            size = sum(pattern.data.nbytes for pattern in self._patterns.values())
            rest = max(_PATTERN_SECONDS, size / _PATTERN_BYTES_PER_SECOND)
            self._patterns_version, self._patterns_due = self._version, time.monotonic() + rest
        jobs = self.phase, self._strain, self._histogram
        made_from = self._version, self._patterns_version, scan.path, [job.key for job in jobs]
        if self._subject is None or snapshot.latest or made_from != self._made_from:
            latest = snapshot.latest or (self._subject.latest if self._subject else None)
            path = scan.path or snapshot.status.out / f"unsaved-{scan.serial}"
            self._subject = Subject(path, self._scene(scan), self._setup, self.frames, None, latest)
            self._made_from = made_from
        if scan.path not in snapshot.status.finished:
            self._request_provisional(self._subject, busy=snapshot.busy)
        return self._subject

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
        results = {**self._maps, **self._patterns, **strain, **(self._histogram.value or {})}
        notes = dict.fromkeys(strain, "provisional")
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
            self._strain.request(
                version, partial(self._live_strain.update, calibration), share=share
            )
        if self._setup.correction.counting:
            self._histogram.request(version, self._histogram_of_sample, share=share / 2)

    def _histogram_of_sample(self) -> Mapping[str, Result]:
        raw = self.frames.monitor.raw_sample(self.frames.serial)
        return {} if raw is None else pixel_histogram(raw, self._setup)
