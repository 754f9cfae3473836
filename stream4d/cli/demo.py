"""The demo: a simulated camera in its own process, and the real pipeline."""

import contextlib
import logging
import threading
import time
from functools import partial
from pathlib import Path

from stream4d.cli.sending import simulated
from stream4d.cli.serving import Served, serve
from stream4d.finalize.helper_process import Died, HelperProcess
from stream4d.live.pipeline import Pipeline
from stream4d.model.settings.layers import Layer, merge
from stream4d_sim.senders import send
from stream4d_sim.senders.camera import free_port

log = logging.getLogger("stream4d")

SCAN_SECONDS = 10
"""At the least: a slow machine holds the simulator back."""


def run_demo(
    specimen: str, out: Path, settings: Layer, *, once: bool, scans: int, port: int, browser: bool
) -> None:
    scan = simulated(specimen, settings, [])
    address = f"tcp://127.0.0.1:{free_port()}"
    camera = HelperProcess(background=False)

    def play(pipeline: Pipeline) -> None:
        try:
            camera.call(partial(scan.read, 0, 1), lambda: None)  # compiles beside the pipeline
            while pipeline.state == "starting":
                time.sleep(0.05)
            fps = (scan.start.frame_count or 1) / SCAN_SECONDS
            camera.call(partial(send, scan, address, fps=fps, scans=scans), lambda: None)
            if once and pipeline.not_kept:  # no file will come to end it
                pipeline.stop()
        except Exception as error:
            if not (isinstance(error, Died) and pipeline.state != "listening"):
                log.error("the simulator failed: %s", error)
                pipeline.finisher.failures.append(str(error))
                pipeline.stop()

    def start_camera(pipeline: Pipeline) -> None:
        threading.Thread(target=play, args=(pipeline,), name="camera", daemon=True).start()
        if not once:
            log.info("the dashboard stays open after the scan, until Ctrl-C")

    with contextlib.closing(camera):
        serve(
            address,
            out,
            merge(scan.suggested_settings, settings),
            scans=scans if once else None,
            dashboard=Served("127.0.0.1", port, browser),
            dtypes=[scan.start.dtype.name],
            simulated=True,
            alongside=start_camera,
        )
