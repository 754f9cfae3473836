"""Files that are still open, which Windows can neither replace nor delete."""

import os
import shutil

import numpy as np
import pytest

import stream4d
from stream4d.engine import point_table
from stream4d.finalize import analyze
from stream4d.model.batch import Points
from support.beams import beam_scan
from support.streams import Served, WireCamera, leftovers

CUBE = beam_scan((4, 5))
LIVE_ONLY = {"analyses": []}


def test_results_that_are_open_are_replaced_or_named_at_the_start(tmp_path):
    out = tmp_path / "scan.emd"
    with stream4d.analyze(CUBE, out, LIVE_ONLY, report=False):
        if os.name == "nt":
            with pytest.raises(stream4d.InputError, match=r"is open.*close it"):
                stream4d.analyze(2 * CUBE, out, LIVE_ONLY, report=False, overwrite=True)
        else:
            analyze.check_target(out, overwrite=True)
    with stream4d.analyze(2 * CUBE, out, LIVE_ONLY, report=False, overwrite=True) as results:
        np.testing.assert_array_equal(results.datacube[1, 2], 2 * CUBE[1, 2])
    assert [path.name for path in tmp_path.iterdir()] == ["scan.emd"]


def test_finished_work_is_kept_when_its_name_cannot_be_taken(tmp_path, monkeypatch):
    out, complete = tmp_path / "scan.emd", analyze.complete_products
    monkeypatch.setattr(analyze, "complete_products", lambda job: (complete(job), out.mkdir()))
    with pytest.raises(stream4d.InputError, match=r"results are in .*scan_2\.emd"):
        stream4d.analyze(CUBE, out, LIVE_ONLY, report=False)
    with stream4d.load(tmp_path / "scan_2.emd") as results:
        np.testing.assert_array_equal(results["image_total"], CUBE.sum((2, 3)))


def test_a_live_scan_with_disks_leaves_no_folder_while_it_is_shown(tmp_path):
    settings = {**LIVE_ONLY, "disks.enabled": True}
    with WireCamera() as camera, Served(camera.address, tmp_path, settings) as served:
        camera.scan("a", CUBE)
        with served.next_file() as results:
            assert len(results.peaks(1, 2)) >= 1
        assert not leftovers(tmp_path)


def test_a_table_that_was_spilled_does_not_hold_its_file_as_on_windows(tmp_path, monkeypatch):
    monkeypatch.setattr(point_table, "_SPILL_BYTES", 100)
    monkeypatch.setattr(point_table, "_KEEPS_MAPPING", False)
    (folder := tmp_path / "scan").mkdir()
    table = point_table.PointTable(2, np.dtype("i8"), folder / "rows")
    table.add(np.array([0]), Points(np.arange(20), np.array([20])))
    table.add(np.array([1]), Points(np.arange(3), np.array([3])))
    assert table.state()["rows"] == 23
    assert table.take(np.array([1, 0])).data.tolist() == [*range(3), *range(20)]
    shutil.rmtree(folder)
    left = table.take(np.array([0, 1]))
    assert (left.counts.tolist(), left.data.tolist()) == ([0, 3], [0, 1, 2])
