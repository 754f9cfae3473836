"""A real Dask scheduler and two worker processes, on loopback."""

import os
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest
from distributed import Client

import stream4d
from support.cubes import assert_same_results, crystal
from support.streams import Served, WireCamera, free_address, run


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    address, folder = free_address(), tmp_path_factory.mktemp("dask")
    quiet = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", address, "--nthreads", "1", "--no-nanny", *quiet]
    with ExitStack() as stack:
        for arguments in (
            ["scheduler", "--port", address.rpartition(":")[2], *quiet],
            worker,
            worker,
        ):
            command = [sys.executable, "-m", "dask", *arguments]
            process = subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.kill)
        with Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield address


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """A scan of several blocks, and its local analysis."""
    folder = tmp_path_factory.mktemp("recorded")
    np.save(
        folder / "scan.npy",
        np.tile(crystal((8, 10), frame_shape=(128, 144)).astype("f4"), (5, 5, 1, 1)),
    )
    return folder / "scan.npy", stream4d.analyze(
        folder / "scan.npy", folder / "local.emd", report=False
    )


def test_analysis_on_the_cluster_equals_the_local_one(scheduler, recorded, tmp_path):
    path, local = recorded
    run("analyze", path, "--out", tmp_path / "scan.emd", "--scheduler", scheduler)
    results = stream4d.load(tmp_path / "scan.emd")
    assert results.stages["strain"].status == "done"
    assert_same_results(results, local)
    np.testing.assert_array_equal(results.datacube[...], np.load(path))


def test_live_hands_finalisation_to_the_cluster(scheduler, tmp_path, extensions):
    @stream4d.register
    class Where(stream4d.Stage):
        name = "where"

        def run(self, scan):
            return stream4d.StageOutput({}, {"on_worker": "distributed.worker" in sys.modules})

    settings = {"analyses": ["where"]}
    with (
        WireCamera() as camera,
        Served(camera.address, tmp_path, settings, scheduler=scheduler) as served,
    ):
        camera.scan("a", crystal())
        assert served.next_file().stages["where"].values["on_worker"]


def test_live_finalises_locally_when_the_cluster_is_unreachable(tmp_path, monkeypatch):
    monkeypatch.setattr("stream4d.finalize.cluster.CONNECT_SECONDS", 0.3)
    nobody = free_address()
    with (
        WireCamera() as camera,
        Served(camera.address, tmp_path, {"analyses": []}, scheduler=nobody) as served,
    ):
        camera.scan("a", crystal())
        results = served.next_file()
    assert results["valid"].all()
    assert any("unreachable" in text and "locally" in text for text in results.warnings)
    with pytest.raises(stream4d.InputError, match="unreachable"):
        stream4d.analyze(results.path, tmp_path / "again.emd", scheduler=nobody)


def test_a_worker_killed_in_mid_run_changes_nothing(scheduler, recorded, tmp_path, extensions):
    """Comes last, since it leaves the cluster with one worker."""
    (path, local), client_pid = recorded, os.getpid()

    @stream4d.register
    class Assassin(stream4d.Operator):
        name = "assassin"
        outputs = {}  # noqa: RUF012

        def process(self, batch, out):
            assert os.getpid() != client_pid, "frames passed through the client"
            if 1000 in batch.positions and not (tmp_path / "killed").exists():
                (tmp_path / "killed").touch()
                os._exit(9)

    results = stream4d.analyze(path, tmp_path / "scan.emd", scheduler=scheduler, report=False)
    assert (tmp_path / "killed").exists()
    assert results.warnings == local.warnings
    assert_same_results(results, local)
    np.testing.assert_array_equal(results.datacube[...], np.load(path))
