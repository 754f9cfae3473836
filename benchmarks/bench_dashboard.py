"""The dashboard in Chromium: how soon a frame is on the screen, and what viewers cost."""

import asyncio
import contextlib
import os
import shutil
import tempfile
import threading
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import Figure
from playwright.sync_api import Browser, Page, sync_playwright
from streaming import Looped, TimedPipeline

from stream4d.finalize.helper_process import HelperProcess
from stream4d.live.monitor import Monitor
from stream4d_dashboard.server import Dashboard
from stream4d_sim import simulate
from stream4d_sim.senders import send
from stream4d_sim.senders.camera import free_port

ROUNDS = 3
SCAN_SECONDS = 20
MOST_BYTES = 6e9
FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]

# After each paint of the large map: the time, and the share of the scan before its first gap.
WATCH = """() => {
    const source = Bokeh.documents[0].get_model_by_name("real_pixels");
    const plot = Bokeh.documents[0].get_model_by_name("real").children[0];
    window.paints = [];
    Bokeh.index.get_one(plot).repainted.connect(() => {
        const image = source.data.image[0], gap = image.indexOf(0);
        setTimeout(() => paints.push([Date.now() / 1000, gap < 0 ? 1 : gap / image.length]));
    });
}"""


def timed_send(scan: Looped, address: str, fps: float | None) -> np.ndarray:
    """Send a scan, and give the time at which each of its frames left."""
    marks: list[tuple[float, int]] = []
    send(scan, address, fps=fps, on_progress=lambda count: marks.append((time.time(), count)))
    return np.repeat(*map(list, zip(*marks, strict=True)))


class Bench:
    """One pipeline with its dashboard, served scan after scan from another process."""

    def __init__(self, browser: Browser, out: Path, stack: contextlib.ExitStack) -> None:
        self._browser, self._address = browser, f"tcp://127.0.0.1:{free_port()}"
        self._pipeline = TimedPipeline(self._address, out, {"analyses": []}, scans=1000)
        self._camera = stack.enter_context(contextlib.closing(HelperProcess(background=False)))
        dashboard = Dashboard(out, Monitor(self._pipeline), port=0)
        self._url = stack.enter_context(contextlib.closing(dashboard)).url
        thread = threading.Thread(target=asyncio.run, args=(self._pipeline.run(),))
        thread.start()
        stack.callback(thread.join)
        stack.callback(self._pipeline.stop)
        while self._pipeline.state == "starting":
            time.sleep(0.05)

    def scan(self, scan: Looped, fps: float | None = None) -> tuple[float, np.ndarray]:
        """Frames a second, and when each frame was sent. Returns once the machine is idle again."""
        pipeline = self._pipeline
        for earlier in pipeline.timings[:-1]:
            earlier.path.unlink(missing_ok=True)
        count = len(pipeline.finisher.finished)
        sent = self._camera.call(partial(timed_send, scan, self._address, fps), lambda: None)
        while len(pipeline.finisher.finished) == count:
            if pipeline.finisher.failures:
                raise RuntimeError(pipeline.finisher.failures[0])
            time.sleep(0.05)
        if pipeline.timings[-1].frames != len(sent):
            raise RuntimeError("frames were lost")
        time.sleep(1.5)
        return pipeline.timings[-1].frames_per_second, sent

    @contextlib.contextmanager
    def viewer(self, *, frozen: bool = False) -> Iterator[Page]:
        with self._browser.new_context(viewport={"width": 1920, "height": 1080}) as context:
            page = context.new_page()
            page.goto(self._url)
            page.wait_for_selector("#real.picture")
            time.sleep(2)
            if frozen:
                debugger = context.new_cdp_session(page)
                debugger.send("Debugger.enable")
                debugger.send("Debugger.pause")
            yield page

    def watched(self, scan: Looped, fps: float) -> tuple[np.ndarray, float]:
        """Milliseconds from each frame's sending to its paint, and paints a second."""
        with self.viewer() as page:
            page.evaluate(WATCH)
            _, sent = self.scan(scan, fps)
            times, shares = np.array(page.evaluate("paints")).T
        # Paints before the first that has a gap are of the scan before.
        first = np.flatnonzero((shares < 1) & (times > sent[0]))[0]
        times, shown = times[first:], np.maximum.accumulate(shares[first:]) * len(sent)
        painted = times[np.searchsorted(shown, np.arange(len(sent)), side="right")]
        return 1000 * (painted - sent), np.count_nonzero(times < sent[-1]) / (sent[-1] - sent[0])


def square_scan(frames: np.ndarray, wanted: float) -> Looped:
    count = min(wanted, MOST_BYTES / frames[0, 0].nbytes)
    return Looped(frames, (side := min(int(np.sqrt(count)), 512), side))


def latency(work: str, bench: Bench, scan: Looped, fps: float) -> Figure:
    delays, paints = bench.watched(scan, fps)
    detail = f"median {np.median(delays):.0f} ms, {paints:.1f} paints/s, {fps:,.0f} frames/s"
    return Figure(work, np.percentile(delays, 95), "ms", 250, at_most=True, detail=detail)


def viewer_costs(bench: Bench, scan: Looped) -> dict[str, float]:
    """The median rate with each audience. They take turns, so that drift affects all alike."""
    audiences: dict[str, list[dict[str, Any]]] = {
        "no viewer": [],
        "two viewers": [{}, {}],
        "a frozen viewer": [{"frozen": True}],
    }
    rates: dict[str, list[float]] = {name: [] for name in audiences}
    for _ in range(ROUNDS):
        for name, viewers in audiences.items():
            with contextlib.ExitStack() as stack:
                for options in viewers:
                    stack.enter_context(bench.viewer(**options))
                rates[name].append(bench.scan(scan)[0])
    return {name: float(np.median(values)) for name, values in rates.items()}


def run() -> Iterator[Figure]:
    crystal = simulate("crystal", scan_shape=(16, 16), frame_shape=(128, 128)).datacube()
    atoms = simulate("atomic", scan_shape=(32, 32), frame_shape=(24, 24)).datacube()
    executable = shutil.which(os.environ.get("STREAM4D_CHROMIUM", "chromium"))
    with contextlib.ExitStack() as stack:
        out = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        chromium = stack.enter_context(sync_playwright()).chromium
        browser = chromium.launch(executable_path=executable, args=[*FLAGS, "--no-first-run"])
        bench = Bench(stack.enter_context(browser), out, stack)
        with_kernels_loaded = Looped(crystal, (128, 128))
        bench.scan(with_kernels_loaded)
        with bench.viewer():
            rough, _ = bench.scan(with_kernels_loaded)

        rates = viewer_costs(bench, square_scan(crystal, rough * SCAN_SECONDS))
        top = rates.pop("no viewer")
        for name, rate in rates.items():
            detail = f"{rate:,.0f} against {top:,.0f} frames/s of 128×128, with disks"
            cost = 100 * (1 - rate / top)
            yield Figure(f"Throughput lost to {name}", cost, "%", 10, at_most=True, detail=detail)
        work = "Frame to screen at half the top rate, 95th percentile"
        yield latency(work, bench, square_scan(crystal, top / 2 * SCAN_SECONDS), top / 2)

        large = Looped(atoms, (1024, 1024))
        work = f"Frame to screen in a 1024×1024 scan of {SCAN_SECONDS} s, 95th percentile"
        yield latency(work, bench, large, 1024**2 / SCAN_SECONDS)
