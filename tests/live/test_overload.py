"""When analysis cannot keep up, recording comes first and the results are the same."""

import asyncio
import gc
import os
import sys
import threading
import weakref

import numpy as np
import pytest

import stream4d
from stream4d.engine.operators.disks import Disks
from stream4d.live import monitor, pipeline, processing
from stream4d.live.monitor import Monitor
from stream4d.live.roles import Role
from stream4d.live.workers import Workers
from stream4d.sources import native_parser
from support.cubes import assert_same_results, crystal
from support.streams import Served, WireCamera, wait_for, wait_for_stall

LIVE_ONLY = {"analyses": []}


@pytest.mark.parametrize("next_scan_at_once", [False, True])
def test_work_put_off_is_caught_up_from_the_recording(tmp_path, monkeypatch, next_scan_at_once):
    cube = crystal((20, 24))
    unhurried = stream4d.analyze(cube, tmp_path / "unhurried.emd", LIVE_ONLY, report=False)
    frames, free, process = cube.reshape(-1, *cube.shape[2:]), threading.Event(), Disks.process

    with WireCamera() as camera, Served(camera.address, tmp_path / "out", LIVE_ONLY) as served:
        monkeypatch.setattr(processing, "HURRY_BYTES", 2**19)
        monkeypatch.setattr(Disks, "process", lambda *given: free.wait() and process(*given))
        camera.start("a", cube.shape)
        camera.frames("a", 0, frames[:130])
        scan = wait_for(lambda: served.pipeline.shown)
        wait_for(lambda: scan.processing.products)
        for first in range(130, len(frames), 10):
            camera.frames("a", first, frames[first : first + 10])
        wait_for(scan.storage.recorded.all, "the recording, while disk finding is stuck")
        if next_scan_at_once:
            camera.start("b", cube.shape)
            wait_for(lambda: served.pipeline.serial == 2)
        free.set()
        results = served.next_file()
    assert any("put off" in warning for warning in results.warnings)
    assert_same_results(results, unhurried)


def test_images_do_not_queue_behind_disk_finding(tmp_path, monkeypatch):
    cube = crystal((20, 24))
    frames, free, process = cube.reshape(-1, *cube.shape[2:]), threading.Event(), Disks.process
    with WireCamera() as camera, Served(camera.address, tmp_path, LIVE_ONLY) as served:
        monkeypatch.setattr(Disks, "process", lambda *given: free.wait() and process(*given))
        try:
            camera.start("a", cube.shape)
            for first in range(0, len(frames), 10):
                camera.frames("a", first, frames[first : first + 10])
            products = wait_for(lambda: (s := served.pipeline.shown) and s.processing.products)
            wait_for(products.accumulators["images"].done.all, "the images, while disks are stuck")
            assert not products.accumulators["disks"].done.any()
        finally:
            free.set()
        results = served.next_file()
    assert all(len(results.peaks(row, 23)) for row in range(20))


def test_what_piles_up_during_the_survey_is_not_put_off_and_rests_no_screen(tmp_path, monkeypatch):
    cube = crystal((20, 24))
    frames, process = cube.reshape(-1, *cube.shape[2:]), Disks.process
    surveyed, free, survey = threading.Event(), threading.Event(), processing.survey_leniently

    def stalled(*given):
        if threading.current_thread().name.startswith("deferrable"):
            free.wait()
        process(*given)

    with WireCamera() as camera, Served(camera.address, tmp_path, LIVE_ONLY) as served:
        watcher = Monitor(served.pipeline)
        monkeypatch.setattr(processing, "HURRY_BYTES", frames[:150].nbytes)
        monkeypatch.setattr(monitor, "_BUSY_BYTES", frames[:50].nbytes)
        monkeypatch.setattr(
            processing, "survey_leniently", lambda *a: surveyed.wait() and survey(*a)
        )
        monkeypatch.setattr(Disks, "process", stalled)

        def send(first, last):
            for at in range(first, last, 10):
                camera.frames("a", at, frames[at : at + 10])
            scan = wait_for(lambda: served.pipeline.shown)
            wait_for(lambda: scan.storage.recorded[:last].all() and not scan.intake.bytes)
            surveyed.set()
            images = wait_for(lambda: scan.processing.products).accumulators["images"]
            wait_for(images.done[:last].all)
            wait_for_stall(lambda: scan.processing.backlog.bytes, 0)
            return watcher.snapshot().busy, scan.processing.behind

        try:
            camera.start("a", cube.shape)
            assert send(0, 300) == (False, False)
            assert send(300, 320) == (False, False)
            assert send(320, 370) == (True, False)
        finally:
            surveyed.set()
            free.set()
        wait_for(lambda: not watcher.snapshot().busy, "the screens to resume")
        send(370, len(frames))
        results = served.next_file()
    assert all(len(results.peaks(row, 23)) for row in range(20))


@pytest.mark.skipif(sys.platform != "linux", reason="reads a thread's niceness")
def test_only_the_slow_operators_run_at_a_lower_priority():
    workers, usual = Workers.start(1), os.nice(0)
    pools = workers.deferrable, workers.analysis, workers.intake
    slow, *others = (pool.submit(os.nice, 0).result() for pool in pools)
    workers.shut_down()
    assert slow > usual
    assert [*others, os.nice(0)] == [usual] * 3


def test_an_ended_scan_is_freed_without_the_garbage_collector(tmp_path):
    with WireCamera() as camera, Served(camera.address, tmp_path, LIVE_ONLY) as served:
        gc.disable()
        try:
            camera.scan("a", crystal())
            served.next_file().close()
            products = weakref.ref(served.pipeline.shown.processing.products)
            camera.scan("b", crystal())
            served.next_file().close()
            wait_for(lambda: products() is None, "the first scan's products to be freed")
        finally:
            gc.enable()


def test_a_detector_added_in_mid_scan_covers_the_part_already_scanned(tmp_path):
    cube, box = crystal(), {"shape": "rectangle", "size": [3, 5], "center": [11, 22]}
    frames, expected = cube.reshape(-1, *cube.shape[2:]), cube[..., 10:13, 20:25].sum(axis=(2, 3))
    with WireCamera() as camera, Served(camera.address, tmp_path, LIVE_ONLY) as served:
        watcher = Monitor(served.pipeline)
        camera.start("a", cube.shape)
        camera.frames("a", 0, frames[:20])
        wait_for(lambda: (scan := served.pipeline.shown) and scan.processing.latest)
        watcher.set_detector("box", box)
        camera.frames("a", 20, frames[20:])
        camera.scan("b", cube)
        for results in (served.next_file(), served.next_file()):
            np.testing.assert_array_equal(results["image_box"], expected)
            np.testing.assert_allclose(results["dp_mean"], frames.mean(axis=0))
            results.close()
        watcher.set_detector("late", box)
    with stream4d.load(results.path) as revised:
        np.testing.assert_array_equal(revised["image_late"], expected)


def test_a_scan_taken_as_the_dark_corrects_the_next(tmp_path):
    dark = np.random.default_rng(0).integers(90, 110, (64, 72)).astype("<u2")
    cube = crystal() // 2
    with WireCamera() as camera, Served(camera.address, tmp_path, LIVE_ONLY) as served:
        Monitor(served.pipeline).take_next_scan_as(Role("dark"))
        camera.scan("dark", np.broadcast_to(dark, (2, 3, 64, 72)))
        camera.scan("sample", cube + dark)
        _, results = served.next_file(), served.next_file()
    np.testing.assert_allclose(results["image_total"], cube.sum(axis=(2, 3)))


def test_a_sender_that_can_wait_is_held_back_and_nothing_is_put_off(tmp_path, monkeypatch):
    cube = np.tile(crystal((8, 8)), (6, 6, 1, 1))
    monkeypatch.setattr(processing, "HURRY_BYTES", cube.nbytes // 6)
    monkeypatch.setattr(pipeline, "INTAKE_BYTES", cube.nbytes // 9)
    monkeypatch.setattr(native_parser, "BATCH_BYTES", cube.nbytes // 200)
    free, process, taken = threading.Event(), Disks.process, []

    def stalled(*given):
        if demo.state == "listening":
            free.wait()
        process(*given)

    monkeypatch.setattr(Disks, "process", stalled)

    def analyse_at_last():
        wait_for(lambda: demo.shown and demo.shown.processing.products)
        wait_for_stall(lambda: demo.shown.frame_counts.seen, 1)
        taken.append(demo.shown.frame_counts.seen)
        free.set()

    with WireCamera() as camera:
        demo = pipeline.Pipeline(
            camera.address, tmp_path, {"analyses": []}, scans=1, sender_waits=True
        )
        threading.Thread(target=camera.scan, args=("a", cube), daemon=True).start()
        threading.Thread(target=analyse_at_last, daemon=True).start()
        asyncio.run(demo.run([cube.dtype.name]))
    assert taken[0] < 48 * 48 / 2
    with stream4d.load(demo.shown.target) as results:
        assert results["valid"].all()
        assert "falling behind" not in str(results.warnings)
