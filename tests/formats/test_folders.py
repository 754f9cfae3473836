"""A folder of single frames as one scan, and a series as a batch."""

import logging

import numpy as np
import pytest
import tifffile

import stream4d
from stream4d.cli.analyzing import analyze_files
from stream4d.formats.scans import is_one_scan
from stream4d.model.errors import InputError
from stream4d.model.settings.layers import validate
from support.beams import assert_holds, beam_scan, opened, said

CUBE = beam_scan((3, 4))
SHAPE = {"scan.shape": [3, 4]}


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "frames").mkdir()
    for number, frame in enumerate(CUBE.reshape(12, 40, 48), 1):
        tifffile.imwrite(folder / f"run2_frame_{number}.tif", frame)
    np.save(folder / "dark.npy", CUBE[0, 0])
    return folder


@pytest.fixture
def analyze(monkeypatch):
    """The command's own work, with its log left to pytest."""
    monkeypatch.setattr("stream4d.cli.analyzing.show_log", lambda: logging.getLogger("stream4d"))

    def call(path, out, settings):
        settings = {"analyses": [], **settings}
        assert analyze_files([path], out, settings, scheduler=None, overwrite=False) == 0

    return call


def test_files_are_taken_in_natural_order(folder, tmp_path, analyze):
    assert_holds(opened(folder, SHAPE), CUBE)
    analyze(folder, tmp_path / "scan.emd", SHAPE)
    with stream4d.load(tmp_path / "scan.emd") as results:
        np.testing.assert_array_equal(results["image_total"], CUBE.sum((2, 3)))


def test_without_a_shape_the_setting_is_named(folder, tmp_path, analyze):
    with pytest.raises(InputError, match=r"12 single frames: set scan\.shape"):
        opened(folder)
    with pytest.raises(InputError, match=r"12 numbered single frames: set scan\.shape"):
        analyze(folder, tmp_path / "scan.emd", {})


def test_files_that_are_missing_or_differ_are_named(folder):
    (folder / "run2_frame_5.tif").unlink()
    with pytest.raises(InputError, match=r"11 frames, but a scan\.shape of 3×4"):
        opened(folder, SHAPE)
    tifffile.imwrite(folder / "run2_frame_13.tif", CUBE[0, 0])
    assert "jump after run2_frame_4.tif" in said(opened(folder, SHAPE))
    tifffile.imwrite(folder / "run2_frame_13.tif", CUBE[0, 0, :20])
    with pytest.raises(InputError, match=r"run2_frame_13\.tif is not one frame of 40×48"):
        opened(folder, SHAPE).read(11, 1)


@pytest.mark.parametrize("name", ["r{0}_c{1}.npy", "x{1}_y{0}.npy"])
def test_names_with_two_numbers(tmp_path, name):
    for position in np.ndindex(3, 4):
        np.save(tmp_path / name.format(*position), CUBE[position])
    assert_holds(opened(tmp_path, SHAPE), CUBE)


def test_a_folder_of_stacks_stays_a_batch(tmp_path):
    for number in range(2):
        np.save(tmp_path / f"scan_{number}.npy", CUBE.reshape(12, 40, 48))
    assert not is_one_scan(tmp_path, validate(SHAPE))
    for number in range(3):
        np.save(tmp_path / f"dark_{number}.npy", CUBE[0, 0])
    assert not is_one_scan(tmp_path, validate(SHAPE))


def test_a_series_gives_a_file_for_each_scan(tmp_path, analyze):
    np.save(path := tmp_path / "heating.npy", [CUBE, 2 * CUBE])
    with pytest.raises(InputError, match=r"file\.index.*a folder as --out"):
        analyze(path, tmp_path / "one.emd", {})
    analyze(path, tmp_path / "out", {})
    for index in range(2):
        with stream4d.load(tmp_path / "out" / f"heating_00{index}.emd") as results:
            np.testing.assert_array_equal(results.datacube[1, 2], (index + 1) * CUBE[1, 2])


def test_single_frames_as_a_batch_come_with_a_warning(tmp_path, analyze, caplog):
    for number in range(2):
        np.save(tmp_path / f"frame_{number}.npy", CUBE[0, number])
    analyze(tmp_path, tmp_path / "out", {})
    assert "set scan.shape" in caplog.records[0].getMessage()
    assert len(list((tmp_path / "out").glob("*.emd"))) == 2
