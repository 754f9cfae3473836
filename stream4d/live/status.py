"""A pipeline's state in a few plain numbers, cheap enough to take many times a second."""

import contextlib
import copy
import shutil
import time
from collections import deque
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from stream4d.engine.health import health_warnings
from stream4d.finalize.supervisor import Progress
from stream4d.live.acquisition import Acquisition
from stream4d.live.pipeline import Pipeline
from stream4d.live.preview.session import Preview
from stream4d.live.preview.state import PreviewStatus

_RATE_SECONDS = 2.0
_HEALTH_SECONDS = 1.0


@dataclass(frozen=True)
class ScanStatus:
    """The running scan, or else the last one.

    Attributes
    ----------
    serial
        Counts the pipeline's scans. Ids may repeat; serials do not.
    path
        The EMD file that it will become.
    frames_lost
        Gaps so far; once the scan has ended, every frame that did not come.
    backlog
        Frames that have come and are not yet in every product.
    version
        Rises whenever the products change. None until the first frames have been surveyed.
    preview
        Given if the scan is not being kept. Its `path` is then None, its serial stays from pass
        to pass, and the frame counts are those of the current pass.
    """

    serial: int
    scan_id: str
    path: Path | None
    scan_shape: tuple[int, int]
    running: bool
    frames_expected: int
    frames_received: int
    frames_lost: int
    messages_rejected: int
    frames_per_second: float
    seconds_left: float | None
    backlog: int
    recording: bool
    version: int | None
    warnings: tuple[str, ...]
    preview: PreviewStatus | None = None


@dataclass(frozen=True)
class Status:
    """The pipeline.

    Attributes
    ----------
    state
        `starting` (compiling kernels), `listening`, `finishing` or `stopped`.
    finishing, waiting
        The scan being finalised, and how many are queued behind it.
    analyzed
        The future files of the scans that have their results, and are still being packed.
    finished, failures
        The files of the latest scans, and why others could not be finalised.
    next_role
        `dark`, `probe` or `standard` if the next scan is to serve as one; else empty.
    preview
        The setting.
    not_kept
        A sentence to show prominently while scans are not being kept; else empty.
    """

    source: str
    out: Path
    state: str
    connected: bool
    free_bytes: int | None
    scan: ScanStatus | None
    finishing: Progress | None
    waiting: int
    analyzed: tuple[Path, ...]
    finished: tuple[Path, ...]
    failures: tuple[str, ...]
    next_role: str
    preview: bool | Literal["auto"] = "auto"
    not_kept: str = ""


class StatusReader:
    """Takes a pipeline's status from any thread, without locks that its workers wait for."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._serial = -1
        self._history: deque[tuple[float, int]] = deque()
        self._health: tuple[float, list[str]] = (0.0, [])

    def read(self) -> Status:
        pipeline, finisher = self._pipeline, self._pipeline.finisher
        free_bytes = None
        with contextlib.suppress(OSError):
            free_bytes = shutil.disk_usage(pipeline.out).free
        serial, scan, role = pipeline.serial, pipeline.shown, pipeline.settings.next_scan.role
        return Status(
            source=pipeline.address,
            out=pipeline.out,
            state=pipeline.state,
            connected=pipeline.sequencer.connected,
            free_bytes=free_bytes,
            scan=self._scan_status(scan, serial) if scan else None,
            finishing=copy.copy(finisher.current),
            waiting=finisher.waiting,
            analyzed=finisher.analyzed,
            finished=tuple(progress.path for progress in finisher.finished.copy()),
            failures=tuple(finisher.failures),
            next_role=role.kind if role else "",
            preview=pipeline.settings.next_scan.preview,
            not_kept=pipeline.not_kept,
        )

    def _scan_status(self, scan: Acquisition | Preview, serial: int) -> ScanStatus:
        if serial != self._serial:
            self._serial, self._history, self._health = serial, deque(), (0.0, [])
        frame_counts, products = scan.frame_counts, scan.processing.products
        running = scan.running
        layout, received, rate = frame_counts.layout, frame_counts.received, self._rate(scan)
        accumulators = (
            [a for a in products.accumulators.values() if not a.failure] if products else []
        )
        done = min((accumulator.frame_count for accumulator in accumulators), default=0)
        analysed_share = layout.position_count * layout.slots_per_position / layout.slot_count
        if products and time.monotonic() - self._health[0] > _HEALTH_SECONDS:
            self._health = (time.monotonic(), health_warnings(products))
        warnings = scan.warnings.copy()
        if not scan.processing.behind:  # it has caught up; the file still keeps the warning
            warnings.pop("behind", None)
        backlog = max(0, int(received * analysed_share) - done * layout.slots_per_position)
        preview = scan if isinstance(scan, Preview) else None
        return ScanStatus(
            serial=serial,
            scan_id=scan.plan.scan_id,
            path=scan.target,
            scan_shape=layout.shape,
            running=running,
            frames_expected=layout.slot_count,
            frames_received=received,
            frames_lost=frame_counts.gaps if running or preview else layout.slot_count - received,
            messages_rejected=frame_counts.counts["messages_rejected"],
            frames_per_second=rate,
            seconds_left=(layout.slot_count - frame_counts.frontier) / rate
            if running and rate
            else None,
            backlog=preview.processing.backlog.frame_count if preview else backlog,
            recording=isinstance(scan, Acquisition) and scan.storage.recording,
            version=products.version if products else None,
            warnings=(*warnings.values(), *self._health[1]),
            preview=preview.status() if preview else None,
        )

    def _rate(self, scan: Acquisition | Preview) -> float:
        """Frames a second: lately while the scan runs, and over all of it afterwards."""
        frame_counts = scan if isinstance(scan, Preview) else scan.frame_counts
        now = time.monotonic()
        self._history.append((now, frame_counts.seen))
        while len(self._history) > 2 and now - self._history[1][0] > _RATE_SECONDS:
            self._history.popleft()
        then, seen = self._history[0]
        if not scan.running or then <= frame_counts.first_time or now - then < _RATE_SECONDS / 4:
            then, seen, now = frame_counts.first_time, 0, frame_counts.last_time
        return (frame_counts.seen - seen) / (now - then) if now > then else 0.0
