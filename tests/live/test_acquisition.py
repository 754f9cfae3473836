"""Unexpected errors while a scan is taken in."""

import numpy as np
import pytest

from stream4d.engine.planning import make_plan
from stream4d.formats.workspace import Workspace
from stream4d.live import processing
from stream4d.live.acquisition import Acquisition
from stream4d.live.workers import Workers
from stream4d.model.events import Frames, ScanStart
from support.cubes import crystal


def broken(*arguments):
    raise RuntimeError("out of the blue")


@pytest.fixture
def frames():
    cube = crystal((4, 5))
    return Frames(
        "a", np.arange(20), cube.nbytes, lambda: (cube.reshape(20, *cube.shape[2:]), None)
    )


@pytest.fixture
def scan(tmp_path, frames):
    first, workers = frames.decode()[0][0], Workers.start(1)
    plan = make_plan(ScanStart("a", (4, 5), first.shape, first.dtype), {})
    yield (scan := Acquisition(plan, tmp_path, workers))
    scan.processing.retire()
    workers.shut_down()


def warnings_of(workspace):
    return " ".join(entry.text for entry in workspace.log_entries() if entry.warning)


def test_a_scan_that_cannot_be_closed_is_left_for_recovery(scan, frames, tmp_path, monkeypatch):
    scan.accept(frames)
    monkeypatch.setattr(scan.processing, "hand_over", broken)
    with pytest.raises(RuntimeError):
        scan.close()
    assert [workspace.target for workspace in Workspace.unfinished(tmp_path)] == [scan.target]


def test_a_batch_that_cannot_be_decoded_is_a_warning_in_the_file(scan, caplog):
    scan.accept(Frames("a", np.arange(20), 1, broken))
    assert "out of the blue" in warnings_of(scan.close())
    assert "out of the blue" in caplog.text


def test_a_batch_that_cannot_be_analysed_is_a_warning_in_the_file(scan, frames, monkeypatch):
    monkeypatch.setattr(processing, "prepare", broken)
    scan.accept(frames)
    assert "out of the blue" in warnings_of(scan.close())
