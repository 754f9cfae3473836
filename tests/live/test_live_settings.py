"""Settings that change while the pipeline runs, and scans that serve later ones."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from stream4d.live.monitor import Monitor
from stream4d.live.roles import Role
from stream4d.live.settings import LiveSettings
from stream4d.model.errors import InputError
from support.streams import PATIENCE_SECONDS, Served, WireCamera, wait_for

DARK = np.full((3, 4, 16, 20), 100, np.uint16)
LIT = DARK.copy()
LIT[..., 5:9, 8:12] += 50
CIRCLE = {"shape": "circle", "radius": 5.0}


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    out = tmp_path_factory.mktemp("scans")
    with WireCamera() as camera, Served(camera.address, out, {"analyses": []}) as served:
        yield camera, served, Monitor(served.pipeline)


@pytest.fixture
def microscope(running):
    settings = running[1].pipeline.settings
    settings.change(dict.fromkeys(settings.overrides.keys() - {"analyses"}))
    settings.set_role(None)
    return running


def test_changes_from_many_threads_are_all_kept():
    settings, names = LiveSettings({}), [f"d{number}" for number in range(100)]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as threads:
            list(threads.map(lambda name: settings.change({f"detectors.{name}": CIRCLE}), names))
    finally:
        sys.setswitchinterval(interval)
    assert settings.overrides["detectors"].keys() == set(names)


def test_a_refused_change_and_an_edited_copy_leave_the_settings_alone():
    settings = LiveSettings({"scan.step": 2.0})
    with pytest.raises(InputError, match="voltage_kv"):
        settings.change({"scan.step": 3.0, "beam.voltage_kv": -1})
    settings.overrides["scan"]["step"] = 4.0
    assert settings.overrides == {"scan": {"step": 2.0}}


def test_a_detector_changed_while_a_dark_is_adopted_keeps_both(microscope, monkeypatch):
    camera, served, monitor = microscope
    adopting, changed, outcome = threading.Event(), threading.Event(), Role.outcome

    def held(role, scan):
        adopting.set()
        assert changed.wait(PATIENCE_SECONDS)
        return outcome(role, scan)

    monkeypatch.setattr(Role, "outcome", held)
    monitor.take_next_scan_as(Role("dark"))
    camera.scan("dark", DARK)
    assert adopting.wait(PATIENCE_SECONDS)
    monitor.set_detector("spot", CIRCLE)
    changed.set()
    served.next_file().close()
    camera.scan("lit", LIT)
    with served.next_file() as results:
        assert "image_spot" in results
        np.testing.assert_array_equal(results["dp_mean"], LIT[0, 0] - 100)


@pytest.mark.parametrize("kind", ["dark", "probe"])
def test_any_error_in_adopting_a_scan_is_a_warning(microscope, monkeypatch, kind):
    camera, served, monitor = microscope
    next_start_came, wait = threading.Event(), served.pipeline._wait_for_earlier_scans

    async def noting(start):
        if start.scan_id == "next":
            next_start_came.set()
        await wait(start)

    def failing(role, scan):
        assert next_start_came.wait(PATIENCE_SECONDS)
        raise ZeroDivisionError("unforeseen")

    monkeypatch.setattr(served.pipeline, "_wait_for_earlier_scans", noting)
    monkeypatch.setattr(Role, "outcome", failing)
    monitor.take_next_scan_as(Role(kind))
    camera.scan(kind, LIT)
    camera.scan("next", LIT)
    with served.next_file() as results:
        warning = f"the scan cannot serve as the {kind}: ZeroDivisionError: unforeseen"
        assert warning in results.warnings
    with served.next_file() as results:
        np.testing.assert_array_equal(results["dp_mean"], LIT[0, 0])


def test_a_role_waits_for_a_scan_that_was_planned_for_it(microscope):
    camera, served, monitor = microscope
    frames = LIT.reshape(-1, *LIT.shape[2:])
    served.pipeline.settings.change({"scan.timeout": 0.3})
    camera.start("paused", LIT.shape)
    camera.frames("paused", 0, frames[:6])
    served.next_file().close()
    served.pipeline.settings.change({"scan.timeout": None})
    monitor.take_next_scan_as(Role("dark"))
    camera.frames("paused", 6, frames[6:])
    camera.end("paused")
    served.next_file().close()
    assert "detector" not in monitor.settings()

    camera.start("no frames", DARK.shape)
    wait_for(lambda: not monitor.snapshot().status.next_role)
    camera.scan("dark", DARK)
    served.next_file().close()
    assert (np.load(monitor.settings()["detector"]["dark"]) == 100).all()
