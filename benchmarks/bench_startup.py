"""How long the commands take to be of use."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

from harness import Figure, best_seconds
from streaming import Command

from stream4d_sim.senders.camera import free_port


def seconds_until_ready(**environment: str) -> tuple[float, bool]:
    """From launching `live`, dashboard and all, until it listens; and whether it compiled."""
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as out:
        arguments = f"tcp://127.0.0.1:{free_port()}", "--out", out, "--port", 0
        with Command("live", *arguments, env=os.environ | environment) as live:
            live.wait_for("ready")
            return time.perf_counter() - began, bool(live.count("compiling"))


def run() -> Iterator[Figure]:
    command = [sys.executable, "-m", "stream4d", "--help"]
    seconds = best_seconds(lambda: subprocess.run(command, capture_output=True, check=True))
    yield Figure("--help", seconds, "s", target=0.5, at_most=True)
    with tempfile.TemporaryDirectory() as cache:
        cold, announced = seconds_until_ready(NUMBA_CACHE_DIR=cache)
        warm = min(seconds_until_ready(NUMBA_CACHE_DIR=cache)[0] for _ in range(3))
    yield Figure("live ready, first run", cold, "s", detail=f"says that it compiles: {announced}")
    yield Figure("live ready, kernels cached", warm, "s", target=3, at_most=True)
