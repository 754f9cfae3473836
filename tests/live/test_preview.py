"""Scans that are shown and not kept, over a real socket."""

import gc
import threading

import numpy as np
import pytest

import stream4d
from stream4d.live.monitor import Monitor
from stream4d.live.preview import mailbox
from stream4d.live.preview.passes import PassFrames
from stream4d.live.roles import Role
from stream4d.model.errors import InputError
from support.endless import FRAME, POSITIONS, SCAN, Series, specimen
from support.streams import PATIENCE_SECONDS, Served, WireCamera, files, leftovers, wait_for

BASE = {"analyses": [], "disks.enabled": False}


class Scope:
    def __init__(self, camera, served):
        self.camera, self.served, self.monitor = camera, served, Monitor(served.pipeline)
        self.out = served.pipeline.out

    @property
    def status(self):
        return self.monitor.snapshot().status

    @property
    def painter(self):
        return self.served.pipeline.shown.processing

    def total(self):
        snapshot = self.monitor.snapshot()
        if "image_total" in snapshot.maps and len(snapshot.rows) == SCAN[0]:
            return snapshot.maps["image_total"].data[np.argsort(snapshot.rows)]
        return None

    def wait_until_shown(self, cube):
        wait_for(lambda: np.array_equal(self.total(), cube.sum(axis=(2, 3))), "a pass on screen")

    def show(self, cube, name="pass"):
        self.camera.scan(name, cube, batch=70)
        self.wait_until_shown(cube)


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with WireCamera() as camera, Served(camera.address, tmp_path_factory.mktemp("a")) as served:
        yield Scope(camera, served)


@pytest.fixture
def scope(running, monkeypatch):
    """Previewing, with nothing carried over from the last test, and no hurry on a busy machine."""
    for limit in ("LATE_SECONDS", "_FINISH_SECONDS"):
        monkeypatch.setattr(mailbox, limit, PATIENCE_SECONDS)
    settings = running.served.pipeline.settings
    settings.change(dict.fromkeys(settings.overrides), BASE)
    running.monitor.set_values({"preview": "auto"})
    running.monitor.set_preview(True)
    running.camera.scan("another shape", np.ones((1, 2, 4, 4), np.uint8))
    wait_for(lambda: (scan := running.status.scan) and scan.scan_shape == (1, 2))
    for file in files(running.out):
        file.unlink()
    return running


def test_passes_paint_over_each_other_and_nothing_is_kept(scope):
    first, second = specimen(seed=1), specimen(dose=2, seed=2)
    scope.show(first)
    status, cursor = scope.status, scope.monitor.snapshot().cursor
    assert "NOT KEPT" in status.not_kept
    assert status.scan.path is None

    scope.camera.start("next", second.shape)
    scope.camera.frames("next", 0, second[:5].reshape(-1, *FRAME))
    mixed = np.concatenate([second[:5], first[5:]])
    scope.wait_until_shown(mixed)
    assert scope.status.scan.serial == status.scan.serial
    assert set(scope.monitor.snapshot(cursor).rows) >= set(range(5))
    for row in (2, 9):  # a click shows the frame that is on screen
        frame, _ = scope.monitor.frame_sum(status.scan.serial, np.array([row * SCAN[1] + 3]))
        np.testing.assert_array_equal(frame, mixed[row, 3])
    scope.camera.end("next")
    assert not files(scope.out) + leftovers(scope.out)


def test_the_latest_pattern_follows_passes_that_come_in_one_message(scope):
    cursor, patterns = None, []
    for seed in range(2):
        cube = specimen(seed=seed)
        scope.camera.scan(f"whole {seed}", cube, batch=POSITIONS)

        def is_shown(cube=cube):
            nonlocal cursor
            snapshot = scope.monitor.snapshot(cursor)
            cursor = snapshot.cursor
            patterns.extend([snapshot.latest.frame] if snapshot.latest else [])
            return patterns and np.array_equal(patterns[-1], cube[-1, -1])

        wait_for(is_shown)


def test_the_survey_carries_over_and_follows_a_moved_beam(scope):
    def settle(cube, name):
        scope.show(cube, name)
        wait_for(lambda: scope.painter.watch.settled)

    settle(specimen(), "first")
    setup, surveys = scope.painter.products.setup, scope.painter.watch.surveys
    for seed in range(1, 4):
        settle(specimen(seed=seed), f"again {seed}")
    assert scope.painter.products.setup is setup
    assert scope.painter.watch.surveys == surveys

    moved = specimen(origin=(13, 10))
    scope.show(moved, "moved")
    wait_for(lambda: np.allclose(scope.painter.products.setup.beam.origin, (13, 10), atol=0.2))
    # The camera has stopped, and its last pass is shown again under the new detectors.
    accumulators = scope.painter.products.accumulators
    wait_for(lambda: accumulators["images"].done.all())
    assert accumulators["images"].maps["image_bf"].min() > 0.8 * 200 * np.pi * 4**2


def test_traces_give_the_focus_and_the_drift(scope):
    widths = [3.0, 2.0, 1.2, 2.0, 3.0]
    for number, width in enumerate(widths, 1):
        scope.show(specimen(width=width, seed=number))
        wait_for(lambda n=number: n in scope.monitor.traces(scope.status.scan.serial).passes)
    assert np.argmax(scope.monitor.traces(scope.status.scan.serial).sharpness) == 2
    for number, shift in ((6, (0, 0)), (7, (1.5, -2.0))):
        scope.show(specimen(shift=shift, seed=number))
        wait_for(lambda n=number: n in scope.monitor.traces(scope.status.scan.serial).passes)
    np.testing.assert_allclose(scope.status.scan.preview.drift, (1.5, -2.0), atol=0.2)


def test_the_last_whole_pass_is_kept_as_it_came(scope):
    mask = np.zeros(FRAME, bool)
    mask[11, 15] = True  # correction zeroes this pixel in place
    references = {"mask": {"shape": FRAME, "dtype": "|b1", "data": mask.tobytes()}}
    cube, partial = specimen(seed=1), specimen(seed=2)
    scope.monitor.set_values({"scan.field_of_view": 100})
    scope.camera.start("early", cube.shape, references=references)
    wait_for(lambda: scope.status.scan.scan_shape == SCAN)
    with pytest.raises(InputError, match="no whole pass"):
        scope.monitor.keep_pass()

    scope.camera.scan("whole", cube, batch=POSITIONS, references=references)
    scope.wait_until_shown(cube * ~mask)
    scope.monitor.set_values({"scan.step": 9, "record": {"name": "grain 1", "note": "<b>good</b>"}})
    scope.camera.start("partial", cube.shape, references=references)
    scope.camera.frames("partial", 0, partial[0])
    wait_for(lambda: scope.status.scan.frames_received == SCAN[1])
    path = scope.monitor.keep_pass()
    with pytest.raises(InputError, match="has been kept"):
        scope.monitor.keep_pass()
    with scope.served.next_file() as results:
        assert results.path == path
        assert path.name.startswith("grain 1_")
        np.testing.assert_array_equal(results.datacube[:], cube)
        np.testing.assert_array_equal(results["image_total"], (cube * ~mask).sum(axis=(2, 3)))
        assert results.calibration.scan_step == 100 / SCAN[1]  # as it was scanned
        assert results.metadata["comments"]["note"] == "<b>good</b>"
    assert scope.status.scan.preview
    index = scope.out / "index.html"
    wait_for(lambda: index.exists() and "&lt;b&gt;good" in index.read_text(encoding="utf-8"))


def test_a_pass_beyond_the_budget_is_shown_and_refused(scope):
    scope.monitor.set_values({"record.preview_mb": 0.5})
    scope.show(specimen())
    assert not scope.painter.current.batches
    with pytest.raises(InputError, match=r"0\.4 MB.*record\.preview_mb = 0\.5"):
        scope.monitor.keep_pass()


def test_the_switch_never_cuts_a_scan_short(scope):
    cube = specimen()
    frames = cube.reshape(-1, *FRAME)
    scope.monitor.set_preview(False)
    assert wait_for(lambda: not scope.status.not_kept)
    scope.camera.start("kept", cube.shape)
    scope.camera.frames("kept", 0, frames[:100])
    wait_for(lambda: scope.status.scan.frames_received == 100)
    scope.monitor.set_preview(True)
    assert not scope.status.not_kept
    scope.camera.frames("kept", 100, frames[100:])
    scope.camera.end("kept")
    with scope.served.next_file() as results:
        np.testing.assert_array_equal(results.datacube[:], cube)
    scope.show(specimen(seed=1))
    assert scope.status.not_kept
    assert len(files(scope.out)) == 1


def test_a_dark_is_kept_even_in_a_preview(scope):
    scope.monitor.take_next_scan_as(Role("dark"))
    scope.camera.scan("dark", np.full((2, 3, *FRAME), 7, np.uint16))
    scope.served.next_file().close()
    assert (np.load(scope.monitor.settings()["detector"]["dark"]) == 7).all()


def with_flyback(cube):
    return np.concatenate([cube, np.full((SCAN[0], 1, *FRAME), 9, cube.dtype)], axis=1)


def test_an_endless_series_keeps_its_first_pass_and_another_on_request(scope):
    scope.monitor.set_values({"preview": "auto", "scan": {"flyback": 1, "offset": 3}})
    cubes = [specimen(seed=seed) for seed in range(5)]
    series = Series(scope.camera, "live view")
    junk = np.zeros((3, *FRAME), np.uint16)
    stream = [junk, *(with_flyback(cube).reshape(-1, *FRAME) for cube in cubes[:3])]
    series.send(np.concatenate(stream), batch=97)  # batches span passes
    with scope.served.next_file() as results:
        np.testing.assert_array_equal(results.datacube[:], cubes[0])
        assert results.stats["frames_surplus"] == 0
        assert not results.warnings
    scope.wait_until_shown(cubes[2])
    assert scope.status.scan.preview.reason == "endless"

    scope.monitor.set_preview(False)
    series.send(np.concatenate([with_flyback(cube) for cube in cubes[3:]]))
    with scope.served.next_file() as results:
        np.testing.assert_array_equal(results.datacube[:], cubes[3])
        assert results.scan_id == "live view, pass 4"
    scope.wait_until_shown(cubes[4])
    series.end()
    assert len(files(scope.out)) == 2


def test_every_pass_is_kept_with_preview_false_despite_disorder_at_the_seam(scope):
    scope.monitor.set_values({"preview": False})
    cubes = np.stack([specimen(seed=seed) for seed in range(2)])
    frames, last = cubes.reshape(-1, *FRAME), POSITIONS
    series = Series(scope.camera, "all")
    scope.camera.frames("all", 0, frames[:100])
    scope.camera.frames("all", 10**9, frames[:1])  # a wrong index
    for first, stop in ((100, last - 5), (last, last + 9), (last - 5, last), (last + 9, 2 * last)):
        scope.camera.frames("all", first, frames[first:stop])
    series.end()
    for cube in cubes:
        with scope.served.next_file() as results:
            np.testing.assert_array_equal(results.datacube[:], cube)


def test_with_no_shape_there_are_traces_until_a_shape_is_given(scope):
    scope.monitor.set_preview(False)
    cube, series = specimen(), Series(scope.camera, "no shape", scan_shape=None)
    series.send(np.stack([cube] * 2))
    expected = np.tile(cube.sum(axis=(2, 3)).ravel(), 2)[-512:]

    def trace():
        scan = scope.status.scan
        return scope.monitor.traces(scan.serial).detectors.get("image_total")

    wait_for(lambda: scope.status.scan.preview.reason == "no shape")
    wait_for(lambda: np.array_equal(trace(), expected))
    with pytest.raises(InputError, match=r"scan\.shape"):
        scope.monitor.keep_pass()

    series.send(cube[:3])
    wait_for(lambda: scope.served.pipeline.shown.seen == series.sent)
    scope.monitor.set_values({"scan.shape": SCAN})
    series.send(np.concatenate([cube[3:], whole := specimen(seed=1)]))
    with scope.served.next_file() as results:  # the first whole pass
        np.testing.assert_array_equal(results.datacube[:], whole)
    series.end()


def test_a_stalled_preview_drops_frames_and_goes_on_with_the_newest(scope, extensions, monkeypatch):
    entered, go_on = threading.Event(), threading.Event()

    @stream4d.register
    class Stalls(stream4d.Operator):
        name, outputs, deferrable = "stalls", {}, False

        def process(self, batch, out):
            if self.setup.scan_shape == SCAN:  # the fixture's own scan may still be being painted
                entered.set()
                assert go_on.wait(PATIENCE_SECONDS)

    cubes = [specimen(seed=seed) for seed in range(12)]
    monkeypatch.setattr(mailbox, "_MOST_BYTES", 6 * cubes[0].nbytes)
    series = Series(scope.camera, "stalled")
    try:
        series.send(cubes[0])
        assert entered.wait(PATIENCE_SECONDS)
        series.send(np.stack(cubes[1:]))
        wait_for(lambda: scope.served.pipeline.shown.seen == series.sent, "the camera to be read")
        assert scope.painter.backlog.bytes <= 6 * cubes[0].nbytes
        for limit in ("LATE_SECONDS", "_FINISH_SECONDS"):
            monkeypatch.setattr(mailbox, limit, 0.0)
    finally:
        go_on.set()
    scope.wait_until_shown(cubes[-1])
    scan = scope.status.scan
    assert scan.preview.frames_dropped >= 10 * POSITIONS
    assert "drops frames" in scope.served.pipeline.shown.warnings["behind"]
    series.end()


def test_a_thousand_passes_leave_nothing_behind(scope):
    def scan(count):
        for number in range(count):
            scope.camera.scan(f"{count} {number}", cube, batch=16)
        scope.camera.start("mark", cube.shape)
        wait_for(lambda: scope.status.scan.scan_id == "mark" and not scope.painter.backlog.bytes)
        scope.camera.end("mark")
        gc.collect()
        return gc.get_objects()

    cube = specimen()[:4, :4]
    early = len(scan(100))
    late = scan(900)
    assert scope.status.scan.preview.passes >= 1000
    assert sum(type(item) is PassFrames for item in late) <= 5
    assert len(late) - early < 450  # one object a pass would make 900
