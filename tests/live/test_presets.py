"""Values that a page or a script sets, presets, and the settings of the last session."""

import json
import shutil
from contextlib import contextmanager

import numpy as np
import pytest

import stream4d
from stream4d.live.monitor import Monitor
from stream4d.live.pipeline import Pipeline
from stream4d.model.errors import InputError
from support.endless import FRAME, specimen
from support.streams import WireCamera, files, free_address, leftovers, live


@contextmanager
def session(out, settings=None):
    """A pipeline that is never started."""
    pipeline = Pipeline(free_address(), out, settings or {}, remember=True)
    try:
        yield Monitor(pipeline)
    finally:
        pipeline._shut_down()


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"scan.step": -1}, "scan.step"),
        ({"scan": 3}, "scan"),
        ({"scan.stpe": 1}, "did you mean scan.step"),
        ({"analyses": ["stain"]}, "did you mean strain"),
        ({"record.name": "../elsewhere"}, "record.name"),
        ({"detector.dark": "dark.npy"}, "detector.dark would name a file"),
        ({"calibration": {"file": "a.emd"}}, "calibration.file would name a file"),
        ({"detectors.a": {"shape": "mask", "file": "a.npy"}}, "would name a file"),
        ({"crystals.a": "sub/a.cif"}, "would name a file"),
        ({"crystals.a": "absent.cif"}, "there is no file absent.cif"),
        ({"merlin.flip_rows": False}, "only at the start"),
    ],
)
def test_a_refused_value_is_named_and_changes_nothing(tmp_path, changes, named):
    with session(tmp_path, {"beam.voltage_kv": 200}) as monitor:
        with pytest.raises(InputError, match=named):
            monitor.set_values({"beam.voltage_kv": 300, **changes})
        assert monitor.settings() == {"beam": {"voltage_kv": 200}}


def test_a_step_and_a_field_of_view_replace_each_other(tmp_path):
    with session(tmp_path, {"scan.step": 2}) as monitor:
        monitor.set_values({"scan.field_of_view": 500, "preview": True})
        described = json.loads(json.dumps(monitor.describe(), allow_nan=False))
        assert described["settings"] == {"scan.field_of_view": 500, "preview": True}
        assert not described["keeping"]
        monitor.set_values({"scan": {"step": 3}})
        assert monitor.settings()["scan"] == {"step": 3}


def test_a_preset_outlives_the_days_folder_and_replaces_the_last(tmp_path):
    day = tmp_path / "monday"
    day.mkdir()
    np.save(day / "dark.npy", np.full(FRAME, 3.0))
    standard = {"analyses": [], "calibration.q_pixel_size": 0.01, "detector.binning": 2}
    stream4d.analyze(specimen()[:2, :2], day / "gold.emd", standard, report=False).close()
    given = {"detector.dark": str(day / "dark.npy"), "calibration.file": str(day / "gold.emd")}
    with session(day, given | {"scan.step": 5}) as monitor:
        monitor.save_preset("CL 100")
        monitor.use_preset("CL 100")
        monitor.save_preset("CL 100")  # over itself, while its references are in use
        assert np.load(monitor.settings()["detector"]["dark"]).max() == 3
        with pytest.raises(InputError, match="not a path"):
            monitor.save_preset("../CL")
    shutil.rmtree(day)

    with session(tmp_path / "tuesday", {"scan.step": 1, "beam.origin": [3, 4]}) as monitor:
        assert monitor.presets() == ["CL 100"]
        monitor.use_preset("CL 100")
        settings = monitor.describe()["settings"]
        assert (np.load(settings.pop("detector.dark")) == 3).all()
        assert settings == {"scan.step": 1, "calibration.q_pixel_size": 0.01}
        monitor.delete_preset("CL 100")
        with pytest.raises(InputError, match="no preset"):
            monitor.use_preset("CL 100")


def test_the_last_settings_are_offered_and_never_imposed(tmp_path):
    np.save(dark := tmp_path / "dark.npy", np.zeros(FRAME))
    with session(tmp_path, {"detector.dark": str(dark)}) as monitor:
        assert not monitor.offered_settings()
        values = {"scan.step": 2.5, "beam.voltage_kv": 80, "record.sample": 'C:\\new "Å".x1'}
        monitor.set_values(values | {"preview": True})
    with session(tmp_path) as monitor:  # one that changes nothing forgets nothing
        assert monitor.offered_settings() == values | {"detector.dark": str(dark)}
        assert monitor.settings() == {}
    dark.unlink()
    with session(tmp_path, {"beam.voltage_kv": 300}) as monitor:
        monitor.answer_offer(True)
        assert monitor.describe()["settings"] == values | {"beam.voltage_kv": 300}
        assert not monitor.offered_settings()


def test_the_terminal_says_that_nothing_is_kept(tmp_path):
    out = tmp_path / "scans"
    with session(out) as monitor:
        monitor.set_values({"scan.step": 2.5})
    with WireCamera() as camera, live(camera.address, out, "--preview", "--resume") as command:
        command.wait_for("NOT KEPT")
        camera.scan("a", specimen(), settings={"scan": {"step": -1}})
        command.wait_for("was ignored")
        command.interrupt()
        assert "scan.step=2.5" in command.finish()
    assert not files(out) + leftovers(out)
