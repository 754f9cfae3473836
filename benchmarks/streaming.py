"""A camera in another process, and the real pipeline timed against it."""

import asyncio
import contextlib
import math
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from stream4d.finalize.helper_process import Died, HelperProcess
from stream4d.live.acquisition import Acquisition
from stream4d.live.pipeline import Pipeline
from stream4d.live.roles import Role
from stream4d.model.events import ScanStart
from stream4d_dashboard import write_report
from stream4d_sim.senders import send
from stream4d_sim.senders.camera import free_port

SCHEMES = {"native": "tcp", "native-pub": "sub+tcp"}


class Looped:
    """A scan of any size that repeats a few frames, so that sending it costs next to nothing."""

    def __init__(self, frames: np.ndarray, scan_shape: tuple[int, int], **described: Any) -> None:
        self._frames = frames.reshape(-1, *frames.shape[-2:])
        self.start = ScanStart(
            "bench", scan_shape, frames.shape[-2:], frames.dtype, math.prod(scan_shape), **described
        )

    def read(self, first: int, count: int) -> np.ndarray:
        first %= len(self._frames)
        if first + count <= len(self._frames):
            return self._frames[first : first + count]
        return self._frames.take(range(first, first + count), axis=0, mode="wrap")


@contextlib.contextmanager
def in_process(function: Callable[[], object]) -> Iterator[None]:
    """Run a function in another process, at normal priority, until the block ends."""
    process = HelperProcess(background=False)

    def run() -> None:
        with contextlib.suppress(Died):
            process.call(function, lambda: None)

    threading.Thread(target=run, daemon=True).start()
    with contextlib.closing(process):
        yield


@contextlib.contextmanager
def camera(scan: Any, protocol: str = "native", **options: Any) -> Iterator[str]:
    """Stream a stored scan from another process, with the options of `send`. Gives its source."""
    port = free_port()
    with in_process(partial(send, scan, f"tcp://127.0.0.1:{port}", protocol=protocol, **options)):
        yield f"{SCHEMES.get(protocol, protocol)}://127.0.0.1:{port}"


@dataclass
class Timing:
    """When one scan passed each mark, in seconds of `time.monotonic`."""

    path: Path
    frames: int
    first_frame: float
    last_frame: float
    products_done: float
    results_ready: float = math.inf
    file_named: float = math.nan

    @property
    def frames_per_second(self) -> float:
        """From the first frame's arrival until every live product holds the last."""
        return self.frames / (self.products_done - self.first_frame)

    @property
    def seconds_to_results(self) -> float:
        """Until the dashboard can open the scan. Its frames may still be being packed."""
        return min(self.results_ready, self.file_named) - self.last_frame

    @property
    def seconds_to_file(self) -> float:
        return self.file_named - self.last_frame


class TimedPipeline(Pipeline):
    """The pipeline of `stream4d live`, noting the time as each scan passes its marks."""

    def __init__(self, source: str, out: Path, settings: dict[str, Any], scans: int = 1) -> None:
        super().__init__(source, out, settings, scans=scans, report=write_report)
        self.timings: list[Timing] = []

    def _close(self, scan: Acquisition, role: Role | None) -> None:
        scan.intake.wait()
        scan.processing.drain()
        frame_counts = scan.frame_counts
        marks = frame_counts.first_time, frame_counts.last_time, time.monotonic()
        self.timings.append(Timing(scan.target or Path(), frame_counts.received, *marks))
        super()._close(scan, role)

    async def _listen(self) -> None:
        # As at a microscope, the helper process has finished starting before the first scan.
        await asyncio.to_thread(self.finisher.helper.call, int, lambda: None)
        self._watching = asyncio.create_task(self._watch_results())
        await super()._listen()

    async def _watch_results(self) -> None:
        while True:
            analyzed = self.finisher.analyzed
            for timing in self.timings[-4:]:
                if timing.path in analyzed:
                    timing.results_ready = min(timing.results_ready, time.monotonic())
            await asyncio.sleep(0.02)

    def measure(self) -> list[Timing]:
        """Serve the scans. `file_named` is when each EMD took its name."""
        asyncio.run(self.run())
        if self.finisher.failures:
            raise RuntimeError(self.finisher.failures[0])
        for timing in self.timings:
            timing.file_named = timing.path.stat().st_ctime - time.time() + time.monotonic()
        return self.timings


class Command:
    """A `stream4d` command in its own process, killed on leaving its block."""

    def __init__(self, *arguments: object, **options: Any) -> None:
        command = [sys.executable, "-m", "stream4d", *map(str, arguments)]
        self.process = psutil.Popen(command, stderr=subprocess.PIPE, encoding="utf-8", **options)
        self.lines: list[str] = []
        threading.Thread(target=self.lines.extend, args=(self.process.stderr,), daemon=True).start()

    def __enter__(self) -> "Command":
        return self

    def __exit__(self, *error: object) -> None:
        if self.process.poll() is None:
            self.process.kill()
        self.process.wait()

    def count(self, text: str) -> int:
        return sum(text in line for line in self.lines)

    def wait_for(self, text: str) -> None:
        while not self.count(text):
            if self.process.poll() is not None:
                raise RuntimeError("".join(self.lines))
            time.sleep(0.005)

    def usage(self) -> tuple[int, int, int]:
        """Bytes of memory (page cache aside), threads and open files, with all its children."""
        totals = np.zeros(3, np.int64)
        with contextlib.suppress(psutil.Error):
            for process in (self.process, *self.process.children(recursive=True)):
                memory = process.memory_info()
                files = process.num_handles() if os.name == "nt" else process.num_fds()
                totals += memory.rss - getattr(memory, "shared", 0), process.num_threads(), files
        return int(totals[0]), int(totals[1]), int(totals[2])
