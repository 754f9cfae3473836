"""The asyncio pipeline: a camera's events in, finished files out."""

import asyncio
import contextlib
import logging
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from stream4d.engine.executors import thread_count
from stream4d.engine.warm_up import CAMERA_DTYPES, announcing_compilation, warm_up
from stream4d.finalize.cluster import require_dask
from stream4d.finalize.queue import FinalizationQueue
from stream4d.finalize.steps.report import ReportWriter
from stream4d.formats.disk import require_writable
from stream4d.formats.workspace import Workspace
from stream4d.live.acquisition import Acquisition
from stream4d.live.allocator import keep_freed_buffers, release_freed_buffers
from stream4d.live.load import CoreLoad
from stream4d.live.log_queue import logging_in_background
from stream4d.live.memory import SettingsMemory
from stream4d.live.planner import Planned, Planner
from stream4d.live.presets import flattened
from stream4d.live.preview.keeping import plan_to_keep, record_pass
from stream4d.live.preview.notice import Notice, not_kept
from stream4d.live.preview.passes import PassFrames
from stream4d.live.preview.session import Preview, PreviewPass
from stream4d.live.roles import Role
from stream4d.live.sequencer import Running, Sequencer
from stream4d.live.series import Passes
from stream4d.live.settings import LiveSettings
from stream4d.live.workers import Workers
from stream4d.model.errors import InputError
from stream4d.model.events import Event, ScanStart
from stream4d.model.settings.layers import Layer, merge, validate
from stream4d.sources import open_source
from stream4d.stages.runner import check_settings

log = logging.getLogger("stream4d")

INTAKE_BYTES = 64 * 2**20
"""Frames waiting to be recorded, per four threads, past which the source is no longer read."""
_TICK_SECONDS = 0.05
_STATS_SECONDS = 0.5
_MOST_CLOSING = 2
_OPERATOR_SECTIONS = {"images": "detectors", "disks": "disks"}


class Pipeline:
    """Serves scan after scan from one source into one folder.

    Parameters
    ----------
    index
        Writes the page that lists the folder's scans.
    remember
        Save the settings for the next session, and offer the last one's.
    sender_waits
        Hold the sender back rather than put analysis off. A real camera cannot wait.

    Attributes
    ----------
    settings
        Those of the scans to come.
    shown
        The running scan, or else the last one. The passes of a preview count as one.
    serial
        Counts the scans that have been shown.
    """

    def __init__(
        self,
        address: str,
        out: Path,
        overrides: Layer,
        *,
        scans: int | None = None,
        scheduler: str | None = None,
        report: ReportWriter | None = None,
        index: ReportWriter | None = None,
        remember: bool = False,
        sender_waits: bool = False,
    ) -> None:
        self.address, self.out = address, out.absolute()
        settings = check_settings(overrides)
        self.settings = LiveSettings(overrides)
        self._source = open_source(address, settings)
        self.settings.listeners.append(self._tell_source)
        if scheduler:
            require_dask()
        require_writable(self.out)
        keep_freed_buffers()  # before any thread is started
        self.shown: Acquisition | Preview | None = None
        self.serial = 0
        self.state = "starting"
        self.memory = SettingsMemory(self.settings) if remember else None
        self._planner = Planner(self.settings)
        self._passes = Passes(self._planner)
        self.sequencer = Sequencer(self._passes.plan, self._begin, self._finish, self._abandon)
        self.finisher = FinalizationQueue(
            report, scheduler, expect_stages=bool(settings.analyses), index=index
        )
        self._load, self.finisher.spare_cores = CoreLoad(), self._spare_cores
        self._scans_left = scans
        self._stopping = False
        self._listening = True
        self._sender_waits = sender_waits
        self._recording_mode: bool | str = False if settings.preview is False else "auto"
        self._notice = Notice()
        self._running_role: Role | None = None
        self._pending_dark: Acquisition | None = None
        self._reconfiguring = threading.Lock()
        self._workers = Workers.start(thread_count(settings.workers))
        self._intake_bytes = INTAKE_BYTES * max(1, self._workers.threads // 4)
        self._closer = ThreadPoolExecutor(1, thread_name_prefix="closer")
        self._closing: list[tuple[Future[None], bool]] = []

    def stop(self) -> None:
        """Stop listening, and finish what has come. Safe from any thread or a signal handler."""
        self._stopping = True

    @property
    def not_kept(self) -> str:
        """A sentence for the user while scans are not being kept; else empty."""
        return not_kept(self.sequencer.running, self.shown, self.settings.next_scan)

    def set_preview(self, on: bool) -> None:
        """Switch between previewing and recording, from the next scan or pass."""
        self.change({"preview": True if on else self._recording_mode})

    def change(self, *changes: Layer) -> None:
        """Change the settings of the scans to come, or raise InputError and change none."""
        checked = check_settings(self.settings.with_changes(*changes))
        # As they were understood: "2 nm" is kept as 20.0.
        values = flattened(checked.as_dict())
        given = {key: values[key] for key in flattened(merge(*changes)) if key in values}
        with self.settings.lock:
            self.settings.change(*changes, given)
            if any("preview" in layer for layer in changes) and checked.preview is not True:
                self._recording_mode = checked.preview
                self._planner.keep_a_pass()

    def _tell_source(self) -> None:
        scan = validate(self.settings.overrides).scan
        self._source.settings = self._source.settings.model_copy(update={"scan": scan})

    def keep_pass(self) -> Path:
        """Save and analyse the preview's last whole pass. Safe from any thread but the loop's."""
        with self.settings.lock:
            preview, now = self.shown, validate(self.settings.overrides)
            if not isinstance(preview, Preview) or self.state != "listening":
                raise InputError("there is no preview whose pass could be kept")
            frames = preview.take_whole_pass()
        scan = Acquisition(plan_to_keep(frames, preview.plan, now), self.out, self._workers)
        if scan.target is None:
            scan.discard()
            frames.kept = False
            raise InputError(f"this pass cannot be kept: {self.out} cannot be written to")
        log.info("keeping pass %d of the preview", frames.number)
        self._closer.submit(self._keep, scan, frames)
        return scan.target

    def _keep(self, scan: Acquisition, frames: PassFrames) -> None:
        record_pass(scan, frames)
        self._close(scan, None)
        scan.processing.retire()
        self._count_scan()

    async def run(self, dtypes: Sequence[str] = CAMERA_DTYPES) -> None:
        """Run until stopped or cancelled, then finalise every scan. `dtypes` are compiled first."""
        with contextlib.ExitStack() as logs:
            logs.enter_context(logging_in_background())
            try:
                self.finisher.recover(self.out)
                self.finisher.warm_up()
                await asyncio.to_thread(self._warm_up, dtypes)
                await self._listen()
            finally:
                self.state = "finishing"
                self.sequencer.close("interrupt")
                await asyncio.to_thread(self._shut_down)
                await asyncio.to_thread(logs.close)
                self.state = "stopped"

    def _spare_cores(self) -> int | None:
        """The whole cores that a running scan leaves unused; None between scans."""
        used, scan = self._load.cores(), self.sequencer.running
        if scan is None or not scan.frame_counts.seen:
            return None
        behind = self.shown and self.shown.processing.behind
        return 0 if behind else max(0, int(thread_count(None) - used))

    def _warm_up(self, dtypes: Sequence[str]) -> None:
        with announcing_compilation():
            self._source.warm_up()
            warm_up(validate(self.settings.overrides), dtypes, bslz4=self._source.sends_bslz4)

    async def _listen(self) -> None:
        receiving = asyncio.create_task(self._receive())
        self.state = "listening"
        self._notice.tell(self.not_kept, self.sequencer.running)
        log.info("ready: listening to %s", self.address)
        try:
            saved, saving = time.monotonic(), None
            while not self._stopping and not receiving.done():
                # Ticks are counted, not the clock, so that a stalled loop times no scan out.
                await asyncio.wait([receiving], timeout=_TICK_SECONDS)
                if self._listening:
                    self.sequencer.tick(_TICK_SECONDS)
                due = time.monotonic() - saved > _STATS_SECONDS and (not saving or saving.done())
                self._notice.tell(self.not_kept, self.sequencer.running)
                if due and isinstance(scan := self.sequencer.running, Acquisition):
                    # A rename can be slow. The closer's order keeps this before the final counts.
                    saved, saving = time.monotonic(), self._closer.submit(scan.save_stats)
        finally:
            receiving.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await receiving

    async def _receive(self) -> None:
        async with contextlib.aclosing(self._source.events()) as arrivals:
            async for arrival in arrivals:
                for event in self._passes.split(arrival):
                    if self._stopping:
                        return
                    await self._handle(event)

    async def _handle(self, event: Event) -> None:
        if isinstance(event, ScanStart):
            await self._wait_for_earlier_scans(event)
        # A change must not fall between a scan's plan and its becoming the shown one.
        with self.settings.lock:
            self.sequencer.handle(event)
        if not isinstance(scan := self.sequencer.running, Acquisition):
            return
        self._listening = False
        if self._sender_waits and (
            scan.intake.bytes > INTAKE_BYTES // 4 or scan.processing.crowded
        ):
            await asyncio.to_thread(scan.intake.wait)
            await asyncio.to_thread(scan.processing.wait_for_room)
        elif scan.intake.bytes > self._intake_bytes:
            await asyncio.to_thread(scan.intake.wait, self._intake_bytes // 2)
        self._listening = True

    async def _wait_for_earlier_scans(self, start: ScanStart) -> None:
        """Before a new scan, wait until few are still closing, and none that it depends on."""
        if self._running_role and self.sequencer.running and not self.sequencer.continues(start):
            self.sequencer.close("next scan")
        for later, (future, has_role) in enumerate(reversed(self._closing)):
            if has_role or later >= _MOST_CLOSING:
                await asyncio.shield(asyncio.wrap_future(future))

    def _begin(self, planned: Planned) -> Running:
        plan, shown = planned.plan, self.shown
        self._running_role = planned.role
        if reason := planned.previewed:
            if not (isinstance(shown, Preview) and shown.suits(plan, reason)):
                self._show(shown := Preview(plan, reason, self._workers))
            return shown.begin_pass(plan, reason)
        scan = Acquisition(plan, self.out, self._workers, planned.announced)
        self.settings.take_role(planned.role)
        self._pending_dark = scan if planned.role and planned.role.kind == "dark" else None
        self._show(scan)
        if self.memory:
            self.memory.save()
        rows, cols = plan.layout.raw_shape
        log.info("scan %r: %d×%d positions", plan.scan_id[:80], rows, cols)
        return scan

    def _show(self, scan: Acquisition | Preview) -> None:
        if self.shown:
            self.shown.processing.retire()
        self.shown, self.serial = scan, self.serial + 1

    def _finish(self, scan: Running, counts: bool) -> None:
        if isinstance(scan, PreviewPass):
            scan.end()
            return
        role, self._running_role = self._running_role, None
        self._closing = [entry for entry in self._closing if not entry[0].done()]
        self._closing.append((self._closer.submit(self._close, scan, role), role is not None))
        if counts:
            self._count_scan()

    def _count_scan(self) -> None:
        with self.settings.lock:
            if self._scans_left is not None:
                self._scans_left -= 1
                self._stopping |= self._scans_left <= 0

    def _abandon(self, scan: Running) -> None:
        if isinstance(scan, PreviewPass):
            scan.end()
            return
        self.settings.return_role(self._running_role)
        self._running_role = None
        scan.discard()

    def _close(self, scan: Acquisition, role: Role | None) -> None:
        try:
            workspace = scan.close()
            # Before finalisation, which takes the recorded frames away.
            if role:
                self._adopt(scan, role, workspace)
            if workspace:
                self.finisher.submit(workspace)
            else:
                self.finisher.failures.append("a scan could not be saved: the disk refused it")
        except Exception as error:
            log.exception("a scan could not be closed")
            self.finisher.failures.append(f"a scan could not be closed: {error}")
        release_freed_buffers()

    def _adopt(self, scan: Acquisition, role: Role, workspace: Workspace | None) -> None:
        """Make a scan the dark, probe or standard of later ones, or warn that it cannot be."""
        try:
            self.settings.change(role.outcome(scan))
            log.info("this scan is now the %s", role.kind)
        except Exception as error:
            log.debug("a scan could not be adopted", exc_info=True)
            expected = isinstance(error, InputError | OSError)
            cause = str(error) if expected else f"{type(error).__name__}: {error}"
            warning = f"the scan cannot serve as the {role.kind}: {cause}"
            scan.storage.warn("role", warning)
            if workspace:  # the storage has given it up
                workspace.log(warning, warning=True)
        self._pending_dark = None

    def reconfigure(self, changes: Layer, operator: str, stale: list[str]) -> None:
        """Change an operator's settings for the shown scan, its file, and all later scans.

        `stale` names the results that must be made again. Safe from any thread but the loop's.
        """
        with self._reconfiguring:
            with self.settings.lock:
                # A change restarts the mean pattern, which a dark needs until it is adopted.
                scan = None if self.shown is self._pending_dark else self.shown
                settings = validate(scan.plan.settings.as_dict(), changes) if scan else None
                self.settings.change(changes)
                if isinstance(scan, Preview) and settings:
                    scan.reconfigure(settings)
            if not isinstance(scan, Acquisition) or not settings:
                return
            scan.reconfigure(settings, operator, stale)
            if scan.ended_by and scan.target and scan.storage.frames and self.state == "listening":
                section = _OPERATOR_SECTIONS[operator]
                layers: list[Layer] = [{section: None}, {section: settings.as_dict()[section]}]
                # By way of the closer, so that it joins the queue after the scan itself.
                self._closer.submit(self.finisher.revise, scan.target, operator, layers)

    def _shut_down(self) -> None:
        self._closer.shutdown()
        self.finisher.close()
        if isinstance(self.shown, Preview):
            self.shown.processing.retire(wait=True)
        elif self.shown:
            self.shown.processing.retire()
        self._workers.shut_down()
        if self.memory:
            self.memory.close()
