"""Settings that are applied to a finished scan, and the list of a folder's scans."""

import shutil

import numpy as np
import pytest

import stream4d
from stream4d.finalize.amend import amend
from stream4d.finalize.catalog import list_scans, update_index
from stream4d.model.errors import InputError
from support.cubes import assert_same_results, crystal
from support.streams import run

NAME = "scan_20250102_030405_678.emd"
STRAIN = {"analyses": ["strain"]}


@pytest.fixture(scope="module")
def cube():
    return crystal((6, 8))


@pytest.fixture(scope="module")
def original(cube, tmp_path_factory):
    path = tmp_path_factory.mktemp("amend") / NAME
    stream4d.analyze(cube, path, STRAIN | {"record.note": "first"}, report=False).close()
    return path


@pytest.fixture
def path(original, tmp_path):
    return shutil.copy(original, tmp_path / NAME)


def test_new_values_give_what_an_analysis_with_them_gives(path, cube, tmp_path):
    values = {"scan.field_of_view": 80, "calibration": {"q_pixel_size": 0.02, "rotation_deg": 30}}
    assert amend(path, values, None) == path
    with (
        stream4d.analyze(cube, tmp_path / "fresh.emd", STRAIN | values, report=False) as fresh,
        stream4d.load(path) as amended,
    ):
        assert_same_results(amended, fresh)
        assert amended.calibration == fresh.calibration
        assert amended.calibration.scan_step == 10
        assert amended.warnings == fresh.warnings


def test_labels_change_no_result_and_a_name_renames(path):
    with stream4d.load(path) as results:
        stages = results.stages
    path.with_suffix(".html").write_text("report")
    labels = {"name": "Si lamella", "sample": "<i>Si</i>", "note": None}
    renamed = amend(path, {"record": labels}, None)
    assert sorted(file.name for file in path.parent.iterdir()) == [
        f"Si lamella_20250102_030405_678.{suffix}" for suffix in ("emd", "html")
    ]
    with stream4d.load(renamed) as results:
        assert results.stages == stages  # down to the seconds that they took
    (entry,) = list_scans(path.parent)
    assert (entry.path, entry.sample, entry.note) == (renamed, "<i>Si</i>", "")
    assert "strain" in entry.analyses
    assert entry.thumbnail.shape == entry.scan_shape == (6, 8)


@pytest.mark.parametrize("name", ["../up", "a/b", "C:x", "a\\b", "..", "nul", "x.", "", "taken"])
def test_a_name_is_no_path_and_replaces_no_file(path, name):
    taken = path.with_name(NAME.replace("scan", "taken"))
    taken.write_text("another scan")
    before = path.read_bytes()
    with pytest.raises(InputError, match=r"record\.name"):
        amend(path, {"record.name": name, "scan.step": 3}, None)
    assert (path.read_bytes(), taken.read_text()) == (before, "another scan")


def test_the_command_runs_a_stage_with_those_that_it_needs(cube, tmp_path):
    path = tmp_path / "bare.emd"
    stream4d.analyze(cube, path, {"analyses": []}, report=False).close()
    assert "strain" in run("rerun", path, "strain", "--set", "scan.step=2")
    with stream4d.load(path) as results:
        assert np.isfinite(results["strain_exx"]).all()
        assert results.calibration.scan_step == 2
    assert "did you mean strain" in run("rerun", path, "stain", status=2)


def test_the_index_replaces_only_its_own_page(path):
    def write(folder, html):
        names = [entry.path.name for entry in list_scans(folder)]
        html.write_text(f'<meta name="generator" content="stream4d">{names}')

    page = path.with_name("index.html")
    path.with_name("not ours.emd").write_text("junk")
    update_index(path.parent, write)
    assert page.read_text().endswith(f"['{NAME}']")
    path.unlink()
    update_index(path.parent, write)
    assert page.read_text().endswith("[]")
    page.write_text("my own page")
    update_index(path.parent, write)
    assert page.read_text() == "my own page"


def test_a_scan_order_can_be_mended_and_undone(path, cube):
    turned = cube.copy()
    turned[1::2] = turned[1::2, ::-1]
    for order, expected in (("serpentine", turned), ("raster", cube)):
        path = amend(path, {"scan.order": order, "analyses": []}, None)
        with stream4d.load(path) as results:
            np.testing.assert_array_equal(results.datacube[:], expected)
