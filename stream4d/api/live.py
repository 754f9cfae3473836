"""The live pipeline, inside the user's own event loop."""

import asyncio
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from stream4d.api.options import PathLike, user_settings
from stream4d.engine.products import Products
from stream4d.formats.results import Results
from stream4d.live.monitor import Monitor
from stream4d.live.pipeline import Pipeline
from stream4d.live.status import StatusReader
from stream4d.model.settings.layers import Layer
from stream4d_dashboard import write_index, write_report


@dataclass(frozen=True)
class Update:
    """News of a scan: `progress` while it runs, and `finished` once its file is complete.

    Attributes
    ----------
    path
        The scan's EMD file, which exists once the scan is finished. None in a preview.
    products
        Copies of the live images by their result names, NaN where not yet scanned. Empty in a
        `finished` update: load the file.
    """

    kind: Literal["progress", "finished"]
    scan_id: str
    path: Path | None
    frames_expected: int
    frames_received: int
    frames_lost: int
    warnings: tuple[str, ...] = ()
    products: dict[str, np.ndarray] = field(default_factory=dict, repr=False)


class Live:
    """Serves scans while its `async with` block runs. Iterate over it for updates.

    Leaving the block finishes the running scan and waits for every file. A slow reader misses
    `progress` updates, never a `finished` one, and does not hold up the camera.

    Parameters
    ----------
    source
        As for `stream4d live`, such as `tcp://camera:5555`.
    out
        The folder for the files.
    scans
        Stop after this many.
    dashboard, port
        Also serve the dashboard on loopback, at `dashboard_url`.
    interval
        Seconds between `progress` updates.
    """

    def __init__(
        self,
        source: str,
        out: PathLike,
        settings: Layer | None = None,
        *,
        config: PathLike | None = None,
        scans: int | None = None,
        scheduler: str | None = None,
        dashboard: bool = False,
        port: int = 5006,
        interval: float = 0.2,
    ) -> None:
        overrides = user_settings(settings, config)
        self._pipeline = Pipeline(
            source,
            Path(out),
            overrides,
            scans=scans,
            scheduler=scheduler,
            report=write_report,
            index=write_index,
            remember=dashboard,
        )
        self._interval, self._port = interval, port if dashboard else None
        self._dashboard: Any = None
        self._running: asyncio.Task[None] | None = None
        self._news: asyncio.Queue[Update] = asyncio.Queue()
        self.dashboard_url: str | None = None

    async def __aenter__(self) -> Self:
        """Returns once the kernels are ready and the source is being listened to."""
        pipeline, loop = self._pipeline, asyncio.get_running_loop()
        if self._port is not None:
            from stream4d_dashboard.server import Dashboard

            self._dashboard = await asyncio.to_thread(
                Dashboard, pipeline.out, Monitor(pipeline), port=self._port
            )
            self.dashboard_url = self._dashboard.url
        pipeline.finisher.on_finished = lambda done: loop.call_soon_threadsafe(
            self._news.put_nowait, _finished(done.path)
        )
        self._running = asyncio.create_task(pipeline.run())
        while pipeline.state == "starting" and not self._running.done():
            await asyncio.wait([self._running], timeout=0.02)
        return self

    async def __aexit__(self, *error: object) -> None:
        self.stop()
        try:
            if self._running:
                await asyncio.shield(self._running)
        finally:
            if self._dashboard:
                self._dashboard.close()
        if failures := self._pipeline.finisher.failures:
            raise RuntimeError("; ".join(failures))

    def stop(self) -> None:
        """Stop listening. Updates go on until the last file is finished."""
        self._pipeline.stop()

    async def __aiter__(self) -> AsyncIterator[Update]:
        if self._running is None:
            raise RuntimeError("iterate inside `async with`")
        reader, told = StatusReader(self._pipeline), None
        while not (self._running.done() and self._news.empty()):
            await asyncio.wait([self._running], timeout=self._interval)
            shown, scan = self._pipeline.shown, reader.read().scan
            if shown and scan and scan.version and (scan.serial, scan.version) != told:
                told = scan.serial, scan.version
                counts = scan.frames_expected, scan.frames_received, scan.frames_lost
                products = await asyncio.to_thread(_copies, shown.processing.products)
                yield Update("progress", scan.scan_id, scan.path, *counts, scan.warnings, products)
            while not self._news.empty():
                yield self._news.get_nowait()


def _finished(path: Path) -> Update:
    with Results(path) as results:
        stats = results.stats
        counts = stats["frames_expected"], stats["frames_received"], stats["frames_lost"]
        return Update("finished", results.scan_id, path, *counts, results.warnings)


def _copies(products: Products | None) -> dict[str, np.ndarray]:
    if products is None:
        return {}
    shape = products.setup.scan_shape
    copies = {"valid": products.valid.reshape(shape)}
    for accumulator in products.accumulators.values():
        for name, output in accumulator.operator.outputs.items():
            if output.kind == "scan":
                copies[name] = accumulator.maps[name].reshape(shape).copy()
            elif output.kind != "points":
                copies[name] = accumulator.pattern(name)
    return copies
