"""The start of a scan: images while the survey runs, and none missing after it."""

import threading

import numpy as np
import pytest

from stream4d.engine.operators.disks import Disks
from stream4d.live import processing
from stream4d.live.monitor import Monitor
from stream4d_sim import simulate
from support.streams import Served, WireCamera, wait_for

SCAN = (20, 24)


@pytest.fixture(scope="module")
def scan():
    return simulate("crystal", scan_shape=SCAN, frame_shape=(64, 72), vacuum=False)


@pytest.fixture
def surveyed(monkeypatch):
    """The survey waits until this is set."""
    event, survey = threading.Event(), processing.survey_leniently
    monkeypatch.setattr(processing, "survey_leniently", lambda *a: event.wait(120) and survey(*a))
    return event


def send(camera, served, frames, first, last):
    for at in range(first, last, 24):
        camera.frames("a", at, frames[at : at + 24])
    shown = wait_for(lambda: served.pipeline.shown)
    wait_for(lambda: shown.storage.recorded[:last].all() and not shown.intake.bytes)
    return shown


def test_rough_images_are_shown_then_replaced_and_never_stored(tmp_path, scan, surveyed):
    cube = scan.datacube()
    frames, totals = cube.reshape(-1, 64, 72), cube.sum(axis=(2, 3))
    with WireCamera() as camera, Served(camera.address, tmp_path, {"analyses": []}) as served:
        watcher = Monitor(served.pipeline)
        try:
            camera.start("a", cube.shape)
            send(camera, served, frames, 0, 6 * 24)
            first = watcher.snapshot()
            assert first.cursor.first_look and sorted(first.rows) == list(range(6))
            np.testing.assert_array_equal(first.maps["image_total"].data, totals[first.rows])
            origin = [scan.truth[name].mean() for name in ("origin_x", "origin_y")]
            assert first.setup.beam.origin == pytest.approx(origin, abs=1.5)
            assert "dp_mean" in watcher.patterns(first.cursor.serial)
            assert not np.any(watcher.ready(first.cursor.serial, np.s_[:, :]))

            shown = send(camera, served, frames, 6 * 24, 8 * 24)
            second = watcher.snapshot(first.cursor)
            assert second.setup is None and sorted(second.rows) == [6, 7]
        finally:
            surveyed.set()
        wait_for(lambda: shown.processing.products and not shown.processing.backlog.bytes)
        wait_for(lambda: shown.processing.products.valid.sum() == 8 * 24)
        final = watcher.snapshot(second.cursor)
        assert not final.cursor.first_look and sorted(final.rows) == list(range(8))
        assert final.setup.beam.origin == pytest.approx(origin, abs=0.2)
        camera.frames("a", 8 * 24, frames[8 * 24 :])
        results = served.next_file()
    np.testing.assert_allclose(final.maps["image_bf"].data, results["image_bf"][final.rows])


def test_frames_that_could_not_be_held_reach_the_images_before_the_cores_are_idle(
    tmp_path, monkeypatch, scan, surveyed
):
    cube = scan.datacube()
    frames, free, process = cube.reshape(-1, 64, 72), threading.Event(), Disks.process
    with WireCamera() as camera, Served(camera.address, tmp_path, {"analyses": []}) as served:
        monkeypatch.setattr(processing, "_HOLD_BYTES", frames[:150].nbytes)
        monkeypatch.setattr(Disks, "process", lambda *given: free.wait() and process(*given))
        try:
            camera.start("a", cube.shape)
            shown = send(camera, served, frames, 0, 16 * 24)
            assert shown.processing.behind
            surveyed.set()
            images = wait_for(lambda: shown.processing.products).accumulators["images"]
            wait_for(images.done[: 16 * 24].all, "the images, while disk finding is stuck")
        finally:
            surveyed.set()
            free.set()
        camera.frames("a", 16 * 24, frames[16 * 24 :])
        results = served.next_file()
    np.testing.assert_array_equal(results["image_total"], cube.sum(axis=(2, 3)))
    np.testing.assert_allclose(results["dp_mean"], cube.mean(axis=(0, 1)))
    assert all(len(results.peaks(row, 23)) for row in range(20))
