"""The setup comes from the data, also when a scan's first frames mislead."""

import numpy as np

import stream4d
from stream4d.engine import point_table
from stream4d.model.batch import Points
from stream4d.model.data import PEAK_DTYPE
from stream4d.stages.warm_up import warm_up_stages
from support.cubes import crystal
from support.scans import make_scan


def test_a_scan_that_begins_with_the_beam_blanked():
    cube = crystal((20, 16))
    lit = make_scan(cube)
    cube[:9] = 0
    blanked = make_scan(cube)
    np.testing.assert_allclose(blanked.setup.beam.origin, lit.setup.beam.origin, atol=0.2)
    np.testing.assert_allclose(blanked["image_bf"][9:], lit["image_bf"][9:], rtol=0.02)
    assert blanked.peaks.counts[9:].min() > 5


def test_binning_and_cropping_keep_the_raw_frames(tmp_path):
    cube = np.random.default_rng(0).integers(190, 256, (5, 7, 9, 12)).astype("u1")
    geometry = {"binning": 2, "crop": [1, 5, 0, 7]}
    settings = {"scan": geometry | {"step": 3.0}, "detector": geometry, "analyses": []}
    settings["calibration.q_pixel_size"] = 0.01
    results = stream4d.analyze(cube, tmp_path / "binned.emd", settings, report=False)
    expected = cube[1:5, :6, 1:5, :6].reshape(2, 2, 3, 2, 2, 2, 3, 2).sum(axis=(1, 3, 5, 7))
    np.testing.assert_array_equal(results.datacube[...], expected)
    np.testing.assert_array_equal(results["image_total"], expected.sum(axis=(2, 3)))
    np.testing.assert_array_equal(results.raw_frames[...], cube)
    assert (results.calibration.scan_step, results.calibration.q_pixel_size) == (6.0, 0.02)


def test_a_table_spilled_to_disk_reads_back_in_raster_order(tmp_path, monkeypatch):
    monkeypatch.setattr(point_table, "_SPILL_BYTES", 300)
    monkeypatch.setattr(point_table, "_BLOCK_ROWS", 16)
    rng = np.random.default_rng(0)
    counts = rng.integers(0, 6, 60)
    table = point_table.PointTable(60, PEAK_DTYPE, tmp_path / "rows")
    for positions in np.split(rng.permutation(60), 15):
        rows = np.zeros(counts[positions].sum(), PEAK_DTYPE)
        rows["qx"] = np.repeat(positions, counts[positions])
        table.add(positions, Points(rows, counts[positions]))
    ordered = table.ordered((6, 10), tmp_path / "ordered.npy")
    assert (tmp_path / "rows").stat().st_size > 1000
    np.testing.assert_array_equal(ordered.data["qx"], np.repeat(np.arange(60), counts))
    np.testing.assert_array_equal(ordered.counts.ravel(), counts)


def test_the_made_up_crystal_reaches_the_kernels_of_every_stage_that_it_warms():
    statuses = {"calibration": "done", "strain": "done", "halo": "skipped", "classes": "done"}
    assert warm_up_stages() == statuses
