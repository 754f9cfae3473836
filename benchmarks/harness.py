"""What the benchmarks share: timing, running a peer, and reporting a figure."""

import json
import os
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from peers import peer_python

THREAD_VARIABLES = ("OMP", "OPENBLAS", "MKL", "NUMBA")


@dataclass(frozen=True)
class Figure:
    """One measured row. `value` meets `target` from above, or from below if `at_most`."""

    work: str
    value: float
    unit: str = "×"
    target: float | None = None
    at_most: bool = False
    detail: str = ""

    def __str__(self) -> str:
        verdict = ""
        if self.target is not None:
            met = self.value <= self.target if self.at_most else self.value >= self.target
            sign = "≤" if self.at_most else "≥"
            verdict = f" (target {sign} {self.target:g}: {'met' if met else 'MISSED'})"
        digits = 0 if abs(self.value) >= 1000 else 3
        return f"{self.work}: {self.value:,.{digits}f} {self.unit}{verdict}  {self.detail}"


def best_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The fastest of several runs, after one that absorbs compilation."""
    work()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def run_peer(peer: str, script: str, *arguments: object, threads: int = 1) -> Any:
    """Run `peer_scripts/<script>` in the peer's environment. Its last line of output is JSON."""
    limits = {f"{name}_NUM_THREADS": str(threads) for name in THREAD_VARIABLES}
    path = Path(__file__).parent / "peer_scripts" / script
    finished = subprocess.run(
        [str(peer_python(peer)), str(path), *map(str, arguments)],
        env=os.environ | limits | {"TQDM_DISABLE": "1"},
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return json.loads(finished.stdout.splitlines()[-1])
