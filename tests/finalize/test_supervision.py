"""Finalisation when steps are given up, folders vanish or the power fails."""

import os
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest

import stream4d
from stream4d.engine.planning import frame_datasets, make_plan
from stream4d.finalize.helper_process import Died
from stream4d.finalize.job import Job
from stream4d.finalize.queue import FinalizationQueue
from stream4d.finalize.supervisor import Progress, Supervisor
from stream4d.formats.workspace import Workspace
from stream4d.live.monitor import Monitor
from stream4d.model.encoded import Encoded
from stream4d.model.events import ScanStart
from support.cubes import crystal
from support.streams import Served, WireCamera, wait_for


@pytest.fixture(scope="module")
def cube():
    return crystal((4, 5))


def recorded(cube, out, analyses=()):
    """The workspace of a scan whose frames have all been recorded."""
    start = ScanStart("a", cube.shape[:2], cube.shape[2:], cube.dtype)
    plan, workspace = make_plan(start, {"analyses": list(analyses)}), Workspace.reserve(out)
    workspace.begin(plan, frame_datasets(plan))
    recorder = workspace.recorder(plan)
    recorder.add(
        np.arange(plan.layout.slot_count), Encoded.plain(cube.reshape(-1, *cube.shape[2:]))
    )
    recorder.close()
    return workspace


class Sleepy:
    """Like a cluster, it cannot kill a call that it gives up: that wakes after each later one."""

    def __init__(self, progress=None, hanging=""):
        self.progress, self.hanging, self.asleep = progress, hanging, []

    def call(self, function, watch):
        if self.hanging and self.progress.step == self.hanging and not self.asleep:
            self.asleep.append(function)
            raise Died("it hung")
        try:
            return function()
        finally:
            self.wake()

    def wake(self):
        for function in self.asleep:
            function()


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("hanging", ["products", "first", "pack", "file", "report"])
def test_a_step_that_was_given_up_cannot_write(tmp_path, cube, extensions, hanging):
    for number, stage in enumerate(["first", "second"]):

        def run(self, scan, number=number):
            return stream4d.StageOutput({self.name: np.full(cube.shape[:2], number)})

        stream4d.register(type(stage, (stream4d.Stage,), {"name": stage, "run": run}))
    workspace = recorded(cube, tmp_path, ["first", "second"])
    progress = Progress(workspace.target)
    caller = Sleepy(progress, hanging)
    Supervisor(Job(workspace), caller, progress).run(lambda _, html: html.write_text("report"))
    workspace.remove()
    finished = contents(tmp_path)
    caller.wake()
    assert caller.asleep
    assert contents(tmp_path) == finished
    assert not workspace.folder.exists()
    with stream4d.load(workspace.target) as results:
        assert (results["second"] == 1).all()
        assert ("first" in results) == (results.stages["first"].status == "done")
        assert ("first" in results) == (hanging != "first")
        np.testing.assert_array_equal(results.datacube[...], cube)


def test_a_stage_that_wakes_in_mid_run_stores_nothing(tmp_path, cube, extensions):
    workspace = recorded(cube, tmp_path, ["late"])

    @stream4d.register
    class Late(stream4d.Stage):
        name = "late"

        def run(self, scan):
            next(workspace.folder.glob("*.permit")).unlink()  # as the supervisor does
            return stream4d.StageOutput({"late": np.ones(cube.shape[:2])})

    class GivingUp(Sleepy):
        def call(self, function, watch):
            answer = function()
            if self.progress.step == "late":
                raise Died("it hung")
            return answer

    progress = Progress(workspace.target)
    Supervisor(Job(workspace), GivingUp(progress), progress).run(None)
    assert not list(workspace.stages_folder.iterdir())


def test_a_queued_scan_whose_folder_is_removed_is_a_failure(tmp_path, cube):
    workspace, queue = recorded(cube, tmp_path), FinalizationQueue(None)
    shutil.rmtree(workspace.folder)
    queue.submit(workspace)
    queue.close()
    assert not queue.finished
    assert "removed before it was finished" in queue.failures[0]


def test_a_queued_scan_that_another_process_finished_is_no_failure(tmp_path, cube):
    workspace = recorded(cube, tmp_path)
    Supervisor(Job(workspace), Sleepy(), Progress(workspace.target)).run(None)
    workspace.remove()
    queue = FinalizationQueue(None)
    queue.submit(workspace)
    queue.close()
    assert [progress.path for progress in queue.finished] == [workspace.target]


def test_a_file_is_on_the_disk_before_it_takes_its_name(tmp_path, cube, monkeypatch):
    workspace, events = recorded(cube, tmp_path), []
    fsync, rename = os.fsync, Path.replace

    def state(stat):
        return stat.st_ino, stat.st_size, stat.st_mtime_ns

    def noted_fsync(descriptor):
        events.append(("flushed", state(os.fstat(descriptor))))
        fsync(descriptor)

    def noted_rename(source, target):
        events.append((target, state(source.stat())))
        return rename(source, target)

    monkeypatch.setattr(os, "fsync", noted_fsync)
    monkeypatch.setattr(Path, "replace", noted_rename)
    supervisor = Supervisor(Job(workspace), Sleepy(), Progress(workspace.target))
    supervisor.run(lambda _, html: html.write_text("report"))
    for target in (workspace.target, workspace.target.with_suffix(".html")):
        named = events.index((target, state(target.stat())))
        assert ("flushed", state(target.stat())) in events[:named]
        if os.name == "posix":
            assert events[named + 1][1][0] == tmp_path.stat().st_ino


def test_a_cancelled_stage_is_skipped_and_the_rest_go_on(tmp_path, cube, extensions):
    def never_ends(self, scan):
        threading.Event().wait()

    def after(self, scan):
        return stream4d.StageOutput({"after": scan["image_bf"]})

    stream4d.register(type("Slow", (stream4d.Stage,), {"name": "slow", "run": never_ends}))
    members = {"name": "after", "uses": ("slow",), "run": after}
    stream4d.register(type("After", (stream4d.Stage,), members))
    with (
        WireCamera() as camera,
        Served(camera.address, tmp_path, {"analyses": ["after"]}) as served,
    ):
        camera.scan("a", cube)
        monitor = Monitor(served.pipeline)
        wait_for(lambda: (now := monitor.snapshot().status.finishing) and now.step == "slow")
        monitor.cancel_stage(monitor.snapshot().status.finishing.path, "slow")
        with served.next_file() as results:
            slow = results.stages["slow"]
            assert (slow.status, slow.reason) == ("skipped", "it was cancelled")
            assert "after" in results
