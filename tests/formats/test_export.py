"""Exported results open in other programs with their values."""

import dataclasses

import numpy as np
import pytest
import tifffile
from PIL import Image

from stream4d.formats.export import export
from stream4d.formats.results import Results
from stream4d.formats.scans import open_scan
from stream4d.model.data import RealSlice
from stream4d.model.errors import InputError
from support.records import make_record, make_results, write_file

EXPECTED = make_results()


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    with Results(write_file(tmp_path_factory.mktemp("export") / "a.emd", make_record())) as found:
        yield found


def read_csv(path):
    return np.genfromtxt(path, delimiter=",", names=True)


@pytest.mark.parametrize("name", ["valid", "data_x", "class_labels", "class_weights", "dp_mean"])
def test_tiff_keeps_the_values(results, tmp_path, name):
    found = tifffile.imread(export(results, name, tmp_path / "image.TIF"))
    np.testing.assert_allclose(found, EXPECTED[name].data, rtol=1e-6)


def test_tiff_keeps_the_pixel_size(results, tmp_path):
    start = open_scan(export(results, "dp_mean", tmp_path / "pattern.tif")).start
    assert start.settings["calibration"]["q_pixel_size"] == pytest.approx(0.01)


def test_png_spans_the_range_and_is_clear_where_there_is_no_value(results, tmp_path):
    with Image.open(export(results, "class_labels", tmp_path / "labels.png")) as image:
        np.testing.assert_allclose(image, (EXPECTED["class_labels"].data + 4) * 255 / 6, atol=0.5)
    with Image.open(export(results, "data_x", tmp_path / "holes.png")) as image:
        np.testing.assert_array_equal(np.array(image)[..., 1] == 0, np.eye(3, 5))


def test_csv(results, tmp_path):
    curve = read_csv(export(results, "rdf_by_class", tmp_path / "curves.csv"))
    assert curve.dtype.names == ("rdf_r", "rdf_by_class_0", "rdf_by_class_1")
    np.testing.assert_array_equal(curve["rdf_by_class_1"], EXPECTED["rdf_by_class"].data[1])
    peaks = read_csv(export(results, "peaks", tmp_path / "peaks.csv"))
    here = peaks[(peaks["scan_row"] == 1) & (peaks["scan_col"] == 2)]
    np.testing.assert_array_equal(here["qy"].astype("f4"), EXPECTED["peaks"][1, 2]["qy"])
    assert len(peaks) == len(EXPECTED["peaks"].data)
    empty = export(results, "no_rows", tmp_path / "empty.csv")
    assert empty.read_text() == "data_x,h/k,g_0,g_1,ok\n"
    image = np.loadtxt(export(results, "image_bf", tmp_path / "image.csv"), delimiter=",")
    np.testing.assert_array_equal(image, EXPECTED["image_bf"].data)


def test_refusals(results, tmp_path):
    export(results, "valid", tmp_path / "taken.png")
    for name, target, cause in [
        ("valid", "taken.png", "exists"),
        ("peaks", "a.png", r"use \.csv"),
        ("class_weights", "a.png", r"use \.tif"),
        ("valid", "no folder/a.tif", "cannot write"),
    ]:
        with pytest.raises(InputError, match=cause):
            export(results, name, tmp_path / target)
    export(results, "image_bf", tmp_path / "taken.png", overwrite=True)


def test_a_colour_map_is_a_png_in_colour(tmp_path):
    record = make_record()
    channels = np.zeros((3, *record.scan_shape))
    channels[0], channels[:, 0, 1] = 1, np.nan
    colours = {"colours": RealSlice(channels, labels=("red", "green", "blue"))}
    record = dataclasses.replace(record, results={**record.results, **colours})
    with Results(write_file(tmp_path / "a.emd", record)) as results:
        export(results, "colours", tmp_path / "a.png")
    with Image.open(tmp_path / "a.png") as image:
        assert np.asarray(image)[0, :2].tolist() == [[255, 0, 0, 255], [0, 0, 0, 0]]
