"""A preview with default settings: memory over 1,000 passes, and its lag behind a fast camera."""

import asyncio
import multiprocessing
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
from harness import Figure

from stream4d.formats.scans import array_scan
from stream4d.live.monitor import Monitor
from stream4d.live.pipeline import Pipeline
from stream4d.live.preview.session import Preview
from stream4d.model.settings import Settings
from stream4d_sim import simulate
from stream4d_sim.senders import send
from stream4d_sim.senders.camera import free_port

SHAPE, PASSES, PASSES_PER_SECOND = (16, 16), 1000, 10
POSITIONS = SHAPE[0] * SHAPE[1]


def play(frames: np.ndarray, address: str, fps: float | None, endless: bool) -> None:
    send(array_scan(frames, Settings()), address, fps=fps, scans=PASSES, endless=endless)


def watch(fps: float | None, endless: bool) -> tuple[np.ndarray, Preview]:
    """Rows of the pass that is coming in, the age of the newest frame on view, and bytes in use."""
    scan = simulate("crystal", scan_shape=SHAPE, frame_shape=(96, 96))
    frames = scan.read(0, POSITIONS).reshape(*SHAPE, 96, 96)
    address, rows = f"tcp://127.0.0.1:{free_port()}", []
    with tempfile.TemporaryDirectory() as out:
        pipeline = Pipeline(address, Path(out), {"preview": True})
        thread = threading.Thread(target=asyncio.run, args=(pipeline.run([frames.dtype.name]),))
        thread.start()
        while pipeline.state == "starting":
            time.sleep(0.05)
        camera = multiprocessing.get_context("spawn").Process(
            target=play, args=(frames, address, fps, endless)
        )
        camera.start()
        monitor, cursor, process = Monitor(pipeline), None, psutil.Process()
        while camera.is_alive():
            time.sleep(0.05)
            cursor, preview = monitor.snapshot(cursor).cursor, pipeline.shown
            if isinstance(preview, Preview) and preview.processing.latest:
                painter = preview.processing
                age = time.monotonic() - painter.latest_time
                number = painter.current.number
                if number < PASSES:
                    rows.append((number, age, process.memory_info().rss))
        pipeline.stop()
        thread.join()
    assert isinstance(preview, Preview)
    return np.array(rows), preview


def run() -> Iterator[Figure]:
    rows, preview = watch(PASSES_PER_SECOND * POSITIONS, endless=False)
    number, age, memory = rows.T
    early, late = (np.median(memory[abs(number / PASSES - at) <= 0.05]) for at in (0.15, 0.95))
    detail = f"{early / 1e6:.0f} MB, then {late / 1e6:.0f} MB"
    yield Figure("memory, pass 950 over 150", late / early, "×", 1.05, True, detail)
    for name in ("ten 16×16 passes a second", "an unpaced endless series"):
        if "unpaced" in name:
            rows, preview = watch(None, endless=True)
            age = rows[:, 1]
        rate = preview.seen / (preview.last_time - preview.first_time)
        dropped = preview.processing.backlog.dropped / preview.seen
        detail = f"{rate:,.0f} frames/s, {dropped:.1%} dropped"
        yield Figure(f"lag (95%), {name}", 1e3 * np.percentile(age, 95), "ms", detail=detail)
