"""The dashboard's copy of the camera's scan. All viewers share it; with none it is not kept up."""

import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stream4d.live.monitor import Monitor
from stream4d.live.provisional.dpc import ProvisionalDpc
from stream4d.live.status import Status
from stream4d_dashboard.app.provisional import LiveFrames
from stream4d_dashboard.app.scan_copy import ScanCopy
from stream4d_dashboard.app.subject import Subject

_FRESH_SECONDS = 0.03
_SETTINGS_SECONDS = 1.0


@dataclass(frozen=True, eq=False)
class LiveState:
    """The pipeline as it stands.

    Attributes
    ----------
    busy_seconds
        For how long the pipeline has needed all the cores.
    settings, presets, offered
        Those that the next scan will be given, the presets' names, and the last session's settings.
    """

    status: Status
    busy_seconds: float
    subject: Subject | None
    phase: ProvisionalDpc | None
    settings: Mapping[str, Any]
    presets: tuple[str, ...]
    offered: Mapping[str, Any]


class Feed:
    def __init__(self, monitor: Monitor) -> None:
        self.monitor = monitor
        self._lock = threading.Lock()
        self._state: LiveState | None = None
        self._copy: ScanCopy | None = None
        self._read_at = self._settings_at = -np.inf
        self._busy_since: float | None = None
        self._settings: tuple[Mapping[str, Any], tuple[str, ...], Mapping[str, Any]] = {}, (), {}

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
            monitor, self._settings_at = self.monitor, now
            offered = monitor.offered_settings()
            self._settings = monitor.settings(), tuple(monitor.presets()), offered
        if copy and (not scan or scan.serial != copy.frames.serial):
            copy = None
        if copy and copy.first_look and not (snapshot.cursor and snapshot.cursor.first_look):
            copy = None
        if scan and not copy and snapshot.setup:
            copy = ScanCopy(LiveFrames(self.monitor, scan.serial), snapshot.setup)
        self._copy = copy
        if not scan or not copy:
            return LiveState(snapshot.status, busy_seconds, None, None, *self._settings)
        subject = copy.update(snapshot, scan)
        dpc = copy.provisional.dpc.value
        return LiveState(snapshot.status, busy_seconds, subject, dpc, *self._settings)
