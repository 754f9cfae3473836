"""Decides where one scan ends and the next begins."""

import dataclasses
import logging
from collections import Counter
from collections.abc import Callable

from stream4d.live.acquisition import Acquisition, surplus_message
from stream4d.live.planner import Planned
from stream4d.live.preview.session import PreviewPass
from stream4d.model.errors import InputError
from stream4d.model.events import Connection, Event, Frames, Rejected, ScanEnd, ScanStart
from stream4d.model.plan import Plan

log = logging.getLogger("stream4d")

Running = Acquisition | PreviewPass

_LINGER_SECONDS = 0.3
"""How long a scan that seems over waits for late frames, surplus ones or its `end`."""


@dataclasses.dataclass
class _Span:
    """What is known of the latest scan's place in the stream."""

    start: ScanStart
    planned: Planned
    continued: bool = False
    end_seen: bool = False
    repeated_start: ScanStart | None = None
    link_dropped: bool = False
    timed_out: bool = False
    quiet_seconds: float = 0.0
    late_surplus: int = 0

    @property
    def plan(self) -> Plan:
        return self.planned.plan


class Sequencer:
    """Routes events to the running scan, and opens and closes scans.

    Parameters
    ----------
    plan
        Makes the plan of a new scan, or raises InputError.
    begin
        Opens a scan.
    finish
        Takes a scan that is over, and whether it counts as one of the camera's scans: the rest
        of a scan that had timed out does not.
    abandon
        Takes a scan that is over and had no frames.
    """

    def __init__(
        self,
        plan: Callable[[ScanStart], Planned],
        begin: Callable[[Planned], Running],
        finish: Callable[[Running, bool], None],
        abandon: Callable[[Running], None],
    ) -> None:
        self.running: Running | None = None
        self.connected = False
        self._plan, self._begin, self._finish, self._abandon = plan, begin, finish, abandon
        self._span: _Span | None = None
        self._echo = False
        self._refused_id: str | None = None
        self._skipped: dict[str, Rejected] = {}
        self._skipped_counts: Counter[tuple[str, str]] = Counter()

    def handle(self, event: Event) -> None:
        match event:
            case Frames():
                self._on_frames(event)
            case ScanStart():
                self._on_start(event)
            case ScanEnd():
                self._on_end(event)
            case Rejected():
                self._reject(event)
            case Connection(connected):
                log.info("camera %s", "connected" if connected else "disconnected")
                self.connected = connected
                if self._span:  # a drop may be noticed before the messages that preceded it
                    self._span.link_dropped = True

    def tick(self, seconds: float) -> None:
        """Let time pass in which the stream was listened to."""
        scan, span = self.running, self._span
        if not scan or not span or not scan.frame_counts.seen:
            return
        span.quiet_seconds += seconds
        frame_counts, timeout = scan.frame_counts, scan.plan.settings.scan.timeout
        frame_seconds = (frame_counts.last_time - frame_counts.first_time) / frame_counts.seen
        linger = min(timeout, max(_LINGER_SECONDS, 2 * frame_seconds))
        # Surplus frames that the camera has announced are waited for, as they may be the scan.
        promised = (span.start.frame_count or 0) > max(
            frame_counts.seen, span.plan.layout.stream_count
        )
        if (
            (frame_counts.complete and not promised) or span.end_seen
        ) and span.quiet_seconds > linger:
            self.close("end" if span.end_seen else "last frame")
        elif span.quiet_seconds > timeout:
            span.timed_out = True
            self.close("timeout")

    def close(self, reason: str) -> None:
        """End the running scan, if there is one."""
        scan, span, self.running = self.running, self._span, None
        if not scan or not span:
            return
        scan.ended_by = "last frame" if scan.frame_counts.complete and not span.end_seen else reason
        if scan.frame_counts.seen or (span.end_seen and not self._echo):
            self._finish(scan, not span.continued)
        else:
            self._abandon(scan)

    def continues(self, start: ScanStart) -> bool:
        """Whether a start repeats that of the latest scan, which has had no `end`."""
        span = self._span
        return span is not None and not span.end_seen and _same_scan(span.start, start)

    def _on_start(self, start: ScanStart) -> None:
        span, again = self._span, self.continues(start)
        if again and span and (self.running or span.timed_out):
            span.repeated_start = start
            return
        self._open(start)
        # A camera that repeats its start on a timer may do so between its last frame and its end.
        self._echo = again

    def _open(self, start: ScanStart) -> None:
        try:
            planned = self._plan(start)
        except InputError as error:
            self._refused_id = start.scan_id
            self._reject(Rejected("refused start", str(error)))
            return
        self._report_late_surplus()
        self.close("next scan")
        self._refused_id = None
        self._run(_Span(start, planned))

    def _run(self, span: _Span) -> None:
        self._span, self.running = span, self._begin(span.planned)
        for kind, first in self._skipped.items():
            counts = {
                name: self._skipped_counts[kind, name] for name in ("messages", "stray_frames")
            }
            self.running.reject(dataclasses.replace(first, **counts), logged=True)  # type: ignore[arg-type]
        self._skipped.clear()
        self._skipped_counts.clear()

    def _on_frames(self, frames: Frames) -> None:
        span = self._span
        if not span or frames.scan_id != span.start.scan_id or frames.scan_id == self._refused_id:
            self._reject_strays(frames)
            return
        if span.repeated_start and self._begins_again(span, frames):
            self._open(span.repeated_start)
        elif not self.running and span.timed_out and not span.end_seen:
            note = "this file holds the rest of a scan that had paused for longer than scan.timeout"
            plan = dataclasses.replace(span.plan, warnings=(*span.plan.warnings, note))
            rest = dataclasses.replace(span.planned, plan=plan, role=None)
            rest = span.planned if rest.previewed else rest
            self._run(_Span(span.start, rest, continued=True))
        if self.running and self._span:
            self._span.quiet_seconds = 0.0
            self.running.accept(frames)
            if self._span.end_seen and self.running.frame_counts.complete:
                self.close("end")
        elif (span.plan.layout.slots(frames.indices) >= 0).any():
            self._reject_strays(frames)
        else:
            surplus = int((frames.indices >= span.plan.layout.stream_count).sum())
            if surplus and not span.late_surplus:
                log.warning("frames are coming after the scan's last, and are NOT KEPT")
            span.late_surplus += surplus

    def _begins_again(self, span: _Span, frames: Frames) -> bool:
        """Whether a repeated start was in truth a new scan with the same id."""
        slots = span.plan.layout.slots(frames.indices)
        slots = slots[slots >= 0]
        if not self.running:
            return len(slots) > 0 and slots.min() == 0
        frame_counts = self.running.frame_counts
        taken = frame_counts.arrived[slots].any() or (
            frame_counts.seen > 0 and frames.indices.min() == 0
        )
        if len(slots) and not taken and not span.link_dropped:
            span.repeated_start = None
        return bool(taken and (frame_counts.complete or span.link_dropped))

    def _on_end(self, end: ScanEnd) -> None:
        span = self._span
        if not span or end.scan_id != span.start.scan_id:
            return
        span.end_seen, span.quiet_seconds, span.repeated_start = True, 0.0, None
        self._report_late_surplus()
        if self.running and (
            self.running.frame_counts.complete or not self.running.frame_counts.seen
        ):
            self.close("end")

    def _report_late_surplus(self) -> None:
        if (span := self._span) and span.late_surplus:
            log.warning("%s", surplus_message(span.plan, span.late_surplus))
            span.late_surplus = 0

    def _reject_strays(self, frames: Frames) -> None:
        count = len(frames.indices)
        detail = f"{count} with the id {frames.scan_id!r:.80}"
        self._reject(Rejected("frames of no running scan", detail, frames.messages, count))

    def _reject(self, rejected: Rejected) -> None:
        """Count skipped messages against the running scan, or else the next."""
        if self.running:
            self.running.reject(rejected)
            return
        if rejected.kind not in self._skipped:
            self._skipped[rejected.kind] = rejected
            log.warning("%s", rejected)
        self._skipped_counts[rejected.kind, "messages"] += rejected.messages
        self._skipped_counts[rejected.kind, "stray_frames"] += rejected.stray_frames


def _same_scan(first: ScanStart, second: ScanStart) -> bool:
    names = ("scan_id", "scan_shape", "frame_shape", "dtype")
    return all(getattr(first, name) == getattr(second, name) for name in names)
