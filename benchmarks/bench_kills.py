"""Kills `stream4d live` at random moments, and checks what recovery brings back.

All runs share one folder. After every fifth kill `recover` finalises it; otherwise the next `live`
does, and may itself be killed while at it.
"""

import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import Figure
from streaming import Command

import stream4d
from stream4d_sim import simulate

KILLS = 50
SCAN_SECONDS = 1.5
LATEST_KILL_SECONDS = 3.5


def stream_and_kill(
    cube: np.ndarray, out: str, scan_id: str, kill_after: float
) -> tuple[np.ndarray, str]:
    """How long before the kill each row of frames was sent, and what `live` was doing."""
    sent = np.full(len(cube), np.inf)
    with (
        stream4d.Camera() as camera,
        Command("live", camera.address, "--out", out, "--no-dashboard") as live,
    ):
        live.wait_for("camera connected")
        with camera.scan(cube.shape[:2], cube.shape[2:], cube.dtype, scan_id=scan_id) as scan:
            began = time.monotonic()
            for row, frames in enumerate(cube):
                if (due := row * SCAN_SECONDS / len(cube)) > kill_after:
                    break
                time.sleep(max(0, began + due - time.monotonic()))
                scan.send(frames)
                sent[row] = time.monotonic()
            if interrupted := kill_after < SCAN_SECONDS:
                live.process.suspend()  # so that it never sees the scan's end
                killed = time.monotonic()
        if not interrupted:
            time.sleep(max(0, began + kill_after - time.monotonic()))
            killed = time.monotonic()
        busy = any(Path(out).glob("*.partial"))
        live.process.kill()
    return killed - sent, "acquiring" if interrupted else "finalising" if busy else "idle"


def recover(out: str) -> None:
    subprocess.run(
        [sys.executable, "-m", "stream4d", "recover", out], check=True, capture_output=True
    )


def run() -> Iterator[Figure]:
    cube = simulate("crystal", scan_shape=(30, 32), frame_shape=(96, 96)).datacube()
    rng, ages, moments = np.random.default_rng(0), {}, Counter[str]()
    with tempfile.TemporaryDirectory() as out:
        for kill in range(KILLS):
            ages[str(kill)], moment = stream_and_kill(
                cube, out, str(kill), rng.uniform(0.1, LATEST_KILL_SECONDS)
            )
            moments[moment] += 1
            if kill % 5 == 4:
                recover(out)
        oldest_lost, whole = 0.0, 0
        for path in Path(out).glob("*.emd"):
            with stream4d.load(path) as results:
                valid, age = results["valid"], ages.pop(results.scan_id)
                np.testing.assert_array_equal(results.datacube[...][valid], cube[valid])
                np.testing.assert_array_equal(
                    results["image_total"][valid], cube[valid].sum(axis=(1, 2))
                )
            lost = age[~valid.all(axis=1)].max(initial=0)
            oldest_lost = max(oldest_lost, lost)
            whole += lost < 1 and path.with_suffix(".html").exists()
    yield Figure(
        "Kills recovered with every frame sent a second before",
        whole,
        "kills",
        target=KILLS,
        detail=str(dict(moments)),
    )
    yield Figure("Age of the oldest frame lost", oldest_lost, "s", target=1, at_most=True)
