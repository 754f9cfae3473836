"""Kills, interrupts and failing disks, with real processes."""

import os
import shutil
import sys
from collections import namedtuple

import numpy as np
import psutil
import pytest

import stream4d
from stream4d.formats.emd import write_record
from stream4d.formats.workspace import Workspace
from stream4d.live.status import StatusReader
from support.cubes import assert_same_results, crystal, numbered
from support.streams import Served, WireCamera, files, leftovers, live, run, wait_for

posix = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals and limits")


@pytest.fixture(scope="module")
def cube():
    return crystal((10, 12))


def recorded(folder):
    workspace = Workspace(folder)
    return workspace.recorded(workspace.plan())


def send_part(camera, cube, count, out):
    """Send a scan's first frames, and wait until they are on disk."""
    camera.start("cut", cube.shape, settings={"scan": {"timeout": 600}})
    camera.frames("cut", 0, cube.reshape(-1, *cube.shape[2:])[:count])
    folder = wait_for(lambda: next(out.glob("*.partial"), None))
    wait_for(lambda: Workspace(folder).holds_scan() and recorded(folder)[:count].all())


def assert_holds_part(path, cube, count):
    with stream4d.load(path) as results:
        valid = results["valid"]
        assert np.flatnonzero(valid).tolist() == list(range(count))
        np.testing.assert_array_equal(results.datacube[...][valid], cube[valid])
        np.testing.assert_array_equal(results["image_total"][valid], cube[valid].sum(axis=(1, 2)))
        assert results.stats["frames_lost"] == valid.size - count
    assert path.with_suffix(".html").exists()


def test_recover_finalises_a_scan_killed_during_acquisition(tmp_path, cube):
    with WireCamera() as camera, live(camera.address, tmp_path) as process:
        send_part(camera, cube, 70, tmp_path)
        helpers = psutil.Process(process.process.pid).children()
        assert "no interrupted scan" in run("recover", tmp_path), "a running scan is left alone"
        process.kill()
    wait_for(lambda: all(not h.is_running() or h.status() == psutil.STATUS_ZOMBIE for h in helpers))
    assert files(tmp_path) == []
    run("recover", tmp_path, "--set", "scan.step=2")
    assert_holds_part(*files(tmp_path), cube, 70)
    assert stream4d.load(*files(tmp_path)).calibration.scan_step == 2
    assert leftovers(tmp_path) == []


def test_the_next_live_finalises_a_scan_killed_while_its_file_was_written(tmp_path, cube):
    out = tmp_path / "out"
    with WireCamera() as camera, live(camera.address, out) as process:
        send_part(camera, cube, 119, out)
        # A helper that cannot run cannot finish the file before the kill.
        helpers = psutil.Process(process.process.pid).children()
        for helper in helpers:
            helper.suspend()
        camera.frames("cut", 119, cube[-1, -1:])
        (folder,) = out.glob("*.partial")
        wait_for(lambda: recorded(folder).all())
        process.kill()
        for helper in helpers:
            helper.kill()
    assert helpers and files(out) == []
    with (folder / "scan.h5").open("r+b") as file:
        file.write(b"half of HDF5's metadata")
    with WireCamera() as camera, live(camera.address, out, "--scans", 1) as process:
        camera.scan("b", cube)
        process.finish()
    assert_same_results(*map(stream4d.load, files(out)))
    assert leftovers(out) == []


def test_products_survive_a_kill_when_frames_are_not_kept(tmp_path, cube):
    with (
        WireCamera() as camera,
        live(camera.address, tmp_path, "--set", "record.raw=false") as process,
    ):
        camera.start("a", (20, *cube.shape[1:]))
        for first in (0, 120):
            camera.frames("a", first, cube.reshape(-1, *cube.shape[2:])[: 120 - first // 2])

        def saved_frames():
            path = next(tmp_path.glob("*.partial/products.npz"), None)
            return path and np.load(path)["disks:done"].sum()

        wait_for(lambda: saved_frames() == 180)
        process.kill()
    run("recover", tmp_path)
    results = stream4d.load(*files(tmp_path))
    assert results.stats["frames_received"] == 180
    np.testing.assert_array_equal(results["image_total"][:10], cube.sum(axis=(2, 3)))
    assert len(results.peaks(3, 4)) > 5


@posix
def test_ctrl_c_finishes_the_current_file(tmp_path, cube):
    with WireCamera() as camera, live(camera.address, tmp_path) as process:
        send_part(camera, cube, 50, tmp_path)
        process.interrupt()
        process.finish()
    assert_holds_part(*files(tmp_path), cube, 50)


@posix
def test_a_second_ctrl_c_leaves_the_scan_recoverable(tmp_path, cube):
    with WireCamera() as camera, live(camera.address, tmp_path) as process:
        send_part(camera, cube, 50, tmp_path)
        (helper,) = psutil.Process(process.process.pid).children()
        helper.suspend()
        process.interrupt()
        process.wait_for("Ctrl-C again")
        process.interrupt()
        assert process.process.wait() == 1
        if helper.is_running():
            helper.kill()
    assert files(tmp_path) == []
    run("recover", tmp_path)
    assert_holds_part(*files(tmp_path), cube, 50)


def test_two_processes_share_a_folder(tmp_path, cube):
    with (
        WireCamera() as one,
        WireCamera() as other,
        live(one.address, tmp_path, "--scans", 1) as first,
    ):
        send_part(one, cube, 50, tmp_path)
        with live(other.address, tmp_path, "--scans", 1) as second:
            other.scan("cut", cube)
            second.finish()
        one.frames("cut", 50, cube.reshape(-1, *cube.shape[2:])[50:])
        first.finish()
    assert len(files(tmp_path)) == 2
    for path in files(tmp_path):
        assert_holds_part(path, cube, 120)


@posix
@pytest.mark.parametrize("compression", ["none", "auto"])
def test_a_failing_disk_keeps_what_was_written(tmp_path, compression):
    """No file may pass 16 MB. Compressed, the finished file fits all the same."""
    import resource

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2**24, 2**24))

    # Values so high that the frames cannot be narrowed.
    cube = (numbered(400, (128, 256)) + 2**14).reshape(20, 20, 128, 256)
    with (
        WireCamera() as camera,
        live(
            camera.address,
            tmp_path,
            "--scans",
            1,
            "--set",
            f"record.compression={compression}",
            preexec_fn=limit,
        ) as process,
    ):
        camera.scan("big", cube)
        output = process.finish(status=int(compression == "none"))
    assert "DISK FAILURE" in output
    if compression == "none":
        assert "stream4d recover" in output
        run("recover", tmp_path)
    results = stream4d.load(*files(tmp_path))
    np.testing.assert_array_equal(results["image_total"], cube.sum(axis=(2, 3)))
    kept = results.datacube[:, :, -1, -1] == cube[..., 0, 0]
    assert 0 < 400 - kept.sum() <= results.stats["frames_unrecorded"] < 200


def test_a_full_disk_is_announced_and_the_live_view_goes_on(tmp_path, monkeypatch, cube):
    def disk_of_600_kb(path):
        used = sum(file.stat().st_size for file in tmp_path.glob("*/*.spool"))
        return namedtuple("Usage", "free")(600_000 - used)

    monkeypatch.setattr(shutil, "disk_usage", disk_of_600_kb)
    with (
        WireCamera() as camera,
        Served(camera.address, tmp_path, {"analyses": [], "workers": 1}) as served,
    ):
        reader = StatusReader(served.pipeline)
        camera.start("a", cube.shape)
        wait_for(lambda: (scan := reader.read().scan) and scan.warnings)
        assert "NOT ENOUGH DISK SPACE" in reader.read().scan.warnings[0]
        camera.scan("a", cube)
        results = served.next_file()
    assert any("recording has stopped" in warning for warning in results.warnings)
    assert 0 < results.stats["frames_unrecorded"] <= 120
    np.testing.assert_array_equal(results["image_total"], cube.sum(axis=(2, 3)))


def test_results_that_do_not_fit_are_refused_before_hdf5_meets_the_full_disk(
    tmp_path, monkeypatch, cube
):
    with stream4d.analyze(cube, tmp_path / "a.emd", {"analyses": []}, report=False) as results:
        record = results.record()
    monkeypatch.setattr(shutil, "disk_usage", lambda path: namedtuple("Usage", "free")(10_000))
    with pytest.raises(OSError, match="the disk is full"):
        write_record(tmp_path / "b.emd", record)


def test_a_scan_survives_an_operator_that_kills_its_finalisation(tmp_path, cube, extensions):
    pipeline_pid = os.getpid()

    @stream4d.register
    class Fatal(stream4d.Operator):
        name = "fatal"

        def __init__(self, setup):
            super().__init__(setup)
            self.outputs = {}
            if os.getpid() != pipeline_pid:
                os._exit(3)

        def process(self, batch, out):
            pass

    with WireCamera() as camera, Served(camera.address, tmp_path) as served:
        camera.scan("a", cube)
        results = served.next_file()
    np.testing.assert_array_equal(results.datacube[...], cube)
    assert any("no results" in warning for warning in results.warnings)
