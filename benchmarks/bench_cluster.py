"""`analyze --scheduler` with one single-threaded Dask worker, and with two."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from distributed import LocalCluster
from harness import Figure, best_seconds

import stream4d
from stream4d_sim import simulate


def analysis_seconds(scan: Path, workers: int) -> tuple[float, np.ndarray]:
    out = scan.with_suffix(".emd")
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with LocalCluster(
        n_workers=workers, threads_per_worker=1, memory_limit=0, **loopback
    ) as cluster:
        options = {"scheduler": cluster.scheduler_address, "overwrite": True, "report": False}
        seconds = best_seconds(
            lambda: stream4d.analyze(scan, out, {"workers": 1}, **options).close(), repeats=2
        )
    with stream4d.load(out) as results:
        return seconds, results["strain_exx"]


def run() -> Iterator[Figure]:
    cube = simulate("crystal", scan_shape=(32, 32), frame_shape=(256, 256)).datacube()
    with tempfile.TemporaryDirectory() as folder:
        np.save(scan := Path(folder) / "scan.npy", np.tile(cube, (4, 4, 1, 1)))
        (one, expected), (two, strain) = analysis_seconds(scan, 1), analysis_seconds(scan, 2)
    np.testing.assert_allclose(strain, expected, atol=1e-7)
    detail = f"{two:.1f} s against {one:.1f} s"
    yield Figure(
        "Two Dask workers beside one, 128×128×256×256 through strain", one / two, detail=detail
    )
