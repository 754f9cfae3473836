"""Runs the live pipeline, or recovery alone, from a terminal."""

import asyncio
import contextlib
import os
import signal
import warnings
import webbrowser
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import typer

from stream4d.cli.terminal import Bar, finalisation_bar, progress_bars, show_log
from stream4d.engine.warm_up import CAMERA_DTYPES
from stream4d.finalize.queue import FinalizationQueue
from stream4d.formats.disk import require_writable
from stream4d.live.monitor import Monitor
from stream4d.live.pipeline import Pipeline
from stream4d.live.status import StatusReader
from stream4d.model.errors import InputError
from stream4d.model.settings.layers import Layer
from stream4d.stages.runner import check_settings
from stream4d_dashboard import write_index, write_report


@dataclass(frozen=True)
class Served:
    """Where the dashboard is served."""

    host: str
    port: int
    open_browser: bool = False


def serve(
    source: str,
    out: Path,
    settings: Layer,
    *,
    scans: int | None,
    dashboard: Served | None,
    scheduler: str | None = None,
    dtypes: Sequence[str] = CAMERA_DTYPES,
    simulated: bool = False,
    resume: bool = False,
    alongside: Callable[[Pipeline], None] = lambda pipeline: None,
) -> None:
    """Serve until the scans are done or the user stops it. `alongside` may start other work.

    A `simulated` camera is made to wait for the analysis, and its settings are not remembered.
    `resume` takes those of the last session.
    """
    log = show_log()
    pipeline = Pipeline(
        source,
        out,
        settings,
        scans=scans,
        scheduler=scheduler,
        report=write_report,
        index=write_index,
        remember=not simulated,
        sender_waits=simulated,
    )
    if (memory := pipeline.memory) and (offered := memory.offered):
        values = ", ".join(f"{key}={value}" for key, value in offered.items())
        if resume:
            log.info("going on with the last session's settings: %s", values)
            memory.accept()
        else:
            log.info("--resume would take the last session's settings: %.300s", values)
    _stop_on_signals(pipeline.stop)
    # Python would print a worker's warning itself, and wait there for a paused terminal.
    warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)
    with contextlib.ExitStack() as stack:
        if dashboard:
            from stream4d_dashboard.server import Dashboard

            server = Dashboard(
                pipeline.out, Monitor(pipeline), host=dashboard.host, port=dashboard.port
            )
            stack.callback(server.close)
            log.info("dashboard: %s", server.url)
            if dashboard.open_browser:
                webbrowser.open(server.url)
        alongside(pipeline)
        reader = StatusReader(pipeline)
        stack.enter_context(
            progress_bars(lambda: _scan_bars(reader) + _finisher_bars(pipeline.finisher))
        )
        asyncio.run(pipeline.run(dtypes))
    raise typer.Exit(1 if pipeline.finisher.failures else 0)


def recover_folder(folder: Path, settings: Layer) -> None:
    log = show_log()
    if not folder.is_dir():
        raise InputError(f"there is no folder {folder}")
    require_writable(folder)
    check_settings(settings)
    finisher = FinalizationQueue(write_report, index=write_index)
    _stop_on_signals(lambda: os._exit(1))
    with progress_bars(lambda: _finisher_bars(finisher)):
        if not finisher.recover(folder, settings):
            log.info("%s holds no interrupted scan", folder)
        finisher.close()
    raise typer.Exit(1 if finisher.failures else 0)


def _stop_on_signals(stop: Callable[[], None]) -> None:
    """The first Ctrl-C calls `stop`; the second exits at once, which every scan survives."""

    def first(*_: object) -> None:
        listen(second)
        os.write(
            2, b"\nfinishing the current file; Ctrl-C again leaves it for `stream4d recover`\n"
        )
        stop()

    def second(*_: object) -> None:
        os.write(
            2, b"\x1b[?25h" * os.isatty(2) + b"\nstopped: `stream4d recover` finishes the rest\n"
        )
        os._exit(1)

    def listen(handler: Callable[..., None]) -> None:
        for name in ("SIGINT", "SIGTERM", "SIGBREAK"):
            if hasattr(signal, name):
                signal.signal(getattr(signal, name), handler)

    listen(first)


def _scan_bars(reader: StatusReader) -> list[Bar]:
    status = reader.read()
    scan = status.scan
    if scan is None or not scan.running:
        return [Bar("PREVIEW", 0, "scans are NOT KEPT")] if status.not_kept else []
    if preview := scan.preview:
        note = f"NOT KEPT: pass {preview.passes + 1:,}" if preview.has_shape else "NOT KEPT"
        note += f", {scan.frames_per_second:,.0f} frames/s"
        note += f", {preview.frames_dropped:,} dropped" if preview.frames_dropped else ""
        note += f", sharpness {preview.sharpness:.3g}" if preview.sharpness else ""
        return [Bar("PREVIEW", scan.frames_received / scan.frames_expected, note)]
    note = f"{scan.frames_per_second:,.0f} frames/s, {scan.frames_lost:,} lost"
    note += f", {scan.seconds_left:,.0f} s left" if scan.seconds_left else ""
    return [Bar(f"scan {scan.serial}", scan.frames_received / scan.frames_expected, note)]


def _finisher_bars(finisher: FinalizationQueue) -> list[Bar]:
    current, waiting = finisher.current, finisher.waiting
    return [finalisation_bar(current, f"({waiting} waiting)" * bool(waiting))] if current else []
