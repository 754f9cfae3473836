"""The asyncio pipeline: a camera's events in, finished files out."""

import asyncio
import contextlib
import dataclasses
import logging
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from stream4d.engine.executors import thread_count
from stream4d.engine.planning import make_live_plan
from stream4d.engine.warm_up import CAMERA_DTYPES, announcing_compilation, warm_up
from stream4d.finalize.cluster import require_dask
from stream4d.finalize.queue import FinalizationQueue
from stream4d.finalize.steps.report import ReportWriter
from stream4d.formats.disk import require_writable
from stream4d.formats.workspace import Workspace
from stream4d.live.acquisition import Acquisition
from stream4d.live.allocator import keep_freed_buffers
from stream4d.live.load import CoreLoad
from stream4d.live.log_queue import logging_in_background
from stream4d.live.roles import Role
from stream4d.live.sequencer import Sequencer
from stream4d.live.settings import LiveSettings
from stream4d.live.workers import Workers
from stream4d.model.errors import InputError
from stream4d.model.events import ScanStart
from stream4d.model.plan import Plan
from stream4d.model.settings.layers import Layer, validate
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

    Attributes
    ----------
    settings
        Those of the scans to come.
    shown
        The running scan, or else the last one.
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
    ) -> None:
        self.address, self.out = address, out.absolute()
        settings = check_settings(overrides)
        self.settings = LiveSettings(overrides)
        self._source = open_source(address, settings)
        if scheduler:
            require_dask()
        require_writable(self.out)
        self.shown: Acquisition | None = None
        self.serial = 0
        self.state = "starting"
        self.sequencer = Sequencer(self._plan, self._begin, self._finish, self._abandon)
        self.finisher = FinalizationQueue(report, scheduler, expect_stages=bool(settings.analyses))
        self._load, self.finisher.spare_cores = CoreLoad(), self._spare_cores
        self._scans_left = scans
        self._stopping = False
        self._listening = True
        self._planned: tuple[Plan | None, Role | None] = None, None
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
        return 0 if scan.processing.behind else max(0, int(thread_count(None) - used))

    def _warm_up(self, dtypes: Sequence[str]) -> None:
        keep_freed_buffers()
        with announcing_compilation():
            self._source.warm_up()
            warm_up(validate(self.settings.overrides), dtypes)

    async def _listen(self) -> None:
        receiving = asyncio.create_task(self._receive())
        self.state = "listening"
        log.info("ready: listening to %s", self.address)
        try:
            saved, saving = time.monotonic(), None
            while not self._stopping and not receiving.done():
                # Ticks are counted, not the clock, so that a stalled loop times no scan out.
                await asyncio.wait([receiving], timeout=_TICK_SECONDS)
                if self._listening:
                    self.sequencer.tick(_TICK_SECONDS)
                due = time.monotonic() - saved > _STATS_SECONDS and (not saving or saving.done())
                if due and (scan := self.sequencer.running):
                    # A rename can be slow. The closer's order keeps this before the final counts.
                    saved, saving = time.monotonic(), self._closer.submit(scan.save_stats)
        finally:
            receiving.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await receiving

    async def _receive(self) -> None:
        async with contextlib.aclosing(self._source.events()) as events:
            async for event in events:
                if self._stopping:
                    return
                if isinstance(event, ScanStart):
                    await self._wait_for_earlier_scans(event)
                # A change must not fall between a scan's plan and its becoming the shown one.
                with self.settings.lock:
                    self.sequencer.handle(event)
                if (scan := self.sequencer.running) and scan.intake.bytes > self._intake_bytes:
                    self._listening = False
                    await asyncio.to_thread(scan.intake.wait, self._intake_bytes // 2)
                    self._listening = True

    async def _wait_for_earlier_scans(self, start: ScanStart) -> None:
        """Before a new scan, wait until few are still closing, and none that it depends on."""
        if self._running_role and self.sequencer.running and not self.sequencer.continues(start):
            self.sequencer.close("next scan")
        for later, (future, has_role) in enumerate(reversed(self._closing)):
            if has_role or later >= _MOST_CLOSING:
                await asyncio.shield(asyncio.wrap_future(future))

    def _plan(self, start: ScanStart) -> Plan:
        next_scan = self.settings.next_scan
        if next_scan.role and next_scan.role.kind == "dark":
            start = dataclasses.replace(start, references={})
        plan = make_live_plan(start, next_scan.settings())
        self._planned = plan, next_scan.role
        return plan

    def _begin(self, plan: Plan) -> Acquisition:
        scan = Acquisition(plan, self.out, self._workers)
        if self.shown:
            self.shown.processing.retire()
        # The rest of a scan that timed out keeps its old plan, which was made for no new role.
        planned, role = self._planned
        self._running_role = role if plan is planned else None
        self.settings.take_role(self._running_role)
        is_dark = self._running_role and self._running_role.kind == "dark"
        self._pending_dark = scan if is_dark else None
        self.shown, self.serial = scan, self.serial + 1
        rows, cols = plan.layout.raw_shape
        log.info("scan %r: %d×%d positions", plan.scan_id[:80], rows, cols)
        return scan

    def _finish(self, scan: Acquisition, counts: bool) -> None:
        role, self._running_role = self._running_role, None
        self._closing = [entry for entry in self._closing if not entry[0].done()]
        self._closing.append((self._closer.submit(self._close, scan, role), role is not None))
        if counts and self._scans_left is not None:
            self._scans_left -= 1
            self._stopping |= self._scans_left <= 0

    def _abandon(self, scan: Acquisition) -> None:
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
            if not scan or not settings:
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
        if self.shown:
            self.shown.processing.retire()
        self._workers.shut_down()
