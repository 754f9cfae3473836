"""The dashboard on finished files, as `stream4d view` serves it."""

import contextlib
import shutil
import tomllib
from pathlib import Path

import numpy as np
import psutil
import pytest
from bokeh.embed import file_html
from bokeh.layouts import column
from bokeh.resources import INLINE

import stream4d
from stream4d_dashboard import write_report
from stream4d_dashboard.server import Dashboard
from stream4d_sim import simulate
from support.browser import opened
from support.records import make_record, write_file
from support.streams import wait_for

MARKUP = "<img src=x onerror=alert(1)></script></style> $$x^2$$ {0} {{ 7 }}"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    scan = simulate(
        "crystal", scan_shape=(12, 16), frame_shape=(64, 72), strain="inclusion", vacuum=False
    )
    path = tmp_path_factory.mktemp("original") / "crystal.emd"
    stream4d.analyze(scan, path, {"analyses": ["strain", "classes"]}).close()
    return path


@pytest.fixture(scope="module")
def dashboard(tmp_path_factory):
    folder = tmp_path_factory.mktemp("view")
    with contextlib.closing(Dashboard(folder, None, file=folder / "crystal.emd", port=0)) as server:
        yield server, folder / "crystal.emd"


@pytest.fixture
def path(original, dashboard):
    shutil.copy(original.with_suffix(".html"), dashboard[1].parent)
    return Path(shutil.copy(original, dashboard[1]))


@pytest.fixture
def page(browser, dashboard, path):
    with opened(browser, dashboard[0].url) as page:
        page.shows("real", "image_adf")
        yield page


def read(path, name):
    with stream4d.load(path) as results:
        return results[name]


def test_each_stage_shows_its_figures_or_why_it_has_none(page, path):
    page.metric("Frames", "192 / 192")
    page.draws("real", read(path, "image_adf"))
    page.sees("#real .scale", "nm")
    page.sees("#diffraction .scale", "Å⁻¹")
    page.press("Calibration")
    page.counts('#tiles [data-key^="origin_residual"]', 2)
    page.counts('#tiles .chart[data-key="radial_profile"] canvas >> nth=0', 1)
    page.sees("#about", "Pixel size")

    page.press("Strain")
    page.shows("real", "strain_exx")
    page.sees("#real .axes", "xy")
    low, high = page.locator("#real .key span").all_text_contents()
    assert low == f"−{high}"
    strain, pixels = read(path, "strain_exx"), page.pixels("real").astype(int)
    redness, clear = pixels[..., 0] - pixels[..., 2], np.abs(100 * strain) > float(high) / 10
    np.testing.assert_array_equal(np.sign(redness[clear]), np.sign(strain[clear]))
    assert page.value_at("real", (6, 8)) == pytest.approx(100 * strain[6, 8], rel=1e-3)
    assert page.fits()

    page.press("Classes")
    page.shows("real", "class_labels")
    page.shows("diffraction", "class_patterns:0")
    page.press("SSB")
    with stream4d.load(path) as results:
        page.sees("#about", f"Skipped: {results.stages['ssb'].reason}")
    page.counts("#tiles .picture", 0)


def test_contrast_zoom_and_pan(page, path):
    image = read(path, "image_adf")
    middle = round(float(np.median(image)))
    page.enter("Highest value", str(middle), "#real-tools")
    page.sees("#real .key", f"{middle:,}")
    assert (page.pixels("real")[image >= middle] == 255).all()
    page.enter("Lowest value", "many", "#real-tools")
    page.sees("#notice", "is not a number")
    page.press("Log", "#real-tools")
    page.sees("#real .key", "log")
    page.press("Log", "#diffraction-tools")
    page.until("diffraction", lambda pixels: (pixels[..., :3].sum(axis=-1) < 30).mean() > 0.5)

    page.press("Auto", "#real-tools")
    whole = page.until("real", lambda pixels: (pixels == 255).all(axis=-1).mean() < 0.1)
    page.mouse.move(*page.spot("real", 0, 0))
    page.mouse.wheel(0, -300)
    zoomed = page.until("real", lambda pixels: pixels.shape[:2] == (6, 8))
    np.testing.assert_array_equal(zoomed, whole[:6, :8])
    page.drag("real", (4, 6), (2, 3), button="right")
    page.until("real", lambda pixels: np.array_equal(pixels, whole[2:8, 3:11]))
    assert page.value_at("real", (5, 9)) == image[5, 9]
    page.press("Auto", "#real-tools")
    page.draws("real", image)


def test_a_strain_reference_is_tried_discarded_and_saved(page, path):
    before, report = read(path, "strain_exx"), path.with_suffix(".html").read_text("utf-8")
    page.drag("real", (5, 6), (7, 9))
    page.sees("#diffraction figcaption", "12 positions")
    page.press("Strain reference")
    page.sees("#draft", "not yet in the file")
    page.counts("#real .reference", 1)
    tried = page.value_at("real", (0, 0))
    assert abs(tried - 100 * before[0, 0]) > 0.2
    np.testing.assert_array_equal(read(path, "strain_exx"), before)
    page.press("Discard")
    page.counts("#real .reference", 0)
    assert page.value_at("real", (0, 0)) == pytest.approx(100 * before[0, 0], rel=1e-3)

    page.press("Strain reference")
    page.press("Save")
    page.sees("#notice", "Saved the strain")
    with stream4d.load(path) as results:
        assert results.settings["strain"]["reference"] == [5, 8, 6, 10]
        assert 100 * results["strain_exx"][0, 0] == pytest.approx(tried, rel=1e-3)
    assert path.with_suffix(".html").read_text("utf-8") != report
    held = [file.path for child in psutil.Process().children() for file in child.open_files()]
    assert not [name for name in held if path.name in name]


@pytest.mark.parametrize(
    ("kind", "grip", "changed"),
    [("annulus", "outer", "outer"), ("segment", "end_deg", "to"), ("rectangle", "size", "width")],
)
def test_a_detector_is_added_to_a_finished_file(page, path, kind, grip, changed):
    page.choose("Add a detector", kind)
    page.sees("#draft", "not yet in the file")
    first = page.get_by_label(f"Detector {changed}", exact=True).input_value()
    knob = page.locator(f'[data-grip="{grip}"] circle')
    at = float(knob.get_attribute("cy")), float(knob.get_attribute("cx"))
    page.drag("diffraction", at, (at[0] - 1, at[1] + 5))
    wait_for(lambda: page.get_by_label(f"Detector {changed}", exact=True).input_value() != first)
    page.press("Save")
    page.sees("#notice", "Saved the detectors")
    page.draws("real", read(path, "image_d1"))


def test_a_file_has_its_patterns_threshold_settings_and_report(page, path):
    with stream4d.load(path) as results:
        frame, disks = results.datacube[6, 8], len(results.peaks(6, 8))
    page.press("Pattern")
    page.draws("diffraction", frame)
    assert page.disk_count() == disks
    page.enter("Disk threshold, σ", "40")
    fewer = wait_for(lambda: page.disk_count() < disks and page.disk_count())
    page.press("Apply")
    page.press("Save")
    page.sees("#notice", "Saved the disks")
    with stream4d.load(path) as results:
        assert len(results.peaks(6, 8)) == fewer

    with page.expect_download() as download:
        page.get_by_role("link", name="Settings").click()
    assert tomllib.loads(Path(download.value.path()).read_text())["disks"]["threshold"] == 40
    with page.expect_popup() as popup:
        page.get_by_role("link", name="Report").click()
    with contextlib.closing(popup.value) as report:
        report.wait_for_selector("h2:text('Strain')")
        assert report.evaluate("[...document.images].every(image => image.naturalWidth)")


def test_odd_and_broken_files_are_browsed_and_text_stays_text(browser, page, path):
    record = make_record(scan_id=MARKUP, warnings=(MARKUP,), setup=b"")
    odd = write_file(path.with_name("odd & 'so' #1.emd"), record)
    path.with_name("broken.emd").write_bytes(b"not HDF5")
    page.choose("Scan", "broken.emd")
    page.sees("#real", "broken.emd")
    page.choose("Scan", odd.name)
    page.sees(".progress b", MARKUP)
    page.sees("#alerts", MARKUP)
    page.choose("Map", "data_x")
    page.until("real", lambda pixels: (pixels[..., 3] == 0).sum() == 3)
    page.counts("img", 0)

    write_report(odd, odd.with_suffix(".html"))
    with opened(browser, odd.with_suffix(".html").as_uri()) as report:
        report.sees("h1", MARKUP)
        report.sees("header .warnings", MARKUP)
        report.counts("script, img:not([src^='data:image/png'])", 0)


def test_notebook_plots_are_drawn(browser, original, tmp_path):
    with stream4d.load(original) as results:
        names = (
            "strain_exx",
            "dp_mean",
            "class_labels",
            "radial_profile",
            "com",
            "strain_lattices",
        )
        plots = column([results.plot(name) for name in names])
    (tmp_path / "plots.html").write_text(file_html(plots, INLINE), "utf-8")
    with opened(browser, (tmp_path / "plots.html").as_uri()) as page:
        page.wait_for_function("Bokeh.documents[0]?.is_idle")


def test_the_page_says_when_there_is_no_scan_and_when_the_server_has_gone(browser, tmp_path):
    with (
        contextlib.closing(Dashboard(tmp_path, None, port=0, require_token=True)) as server,
        opened(browser, server.url) as page,
    ):
        page.sees("#real", "There are no scans in this folder")
        server.close()
        page.wait_for_selector("#lost", state="visible")


def test_a_skipped_stage_asks_for_its_values_and_runs(browser, tmp_path):
    scan = simulate("atomic", scan_shape=(16, 20), frame_shape=(32, 36))
    given = scan.start.settings
    path = tmp_path / "atoms.emd"
    stream4d.analyze(scan.datacube(), path, {"analyses": ["ssb"]}).close()
    with (
        contextlib.closing(Dashboard(tmp_path, None, port=0)) as server,
        opened(browser, server.url) as page,
    ):
        page.press("SSB")
        page.counts("#about .field", 3)
        page.enter("Voltage", f"{given['beam']['voltage_kv']} kV")
        page.press("Run SSB")
        page.sees("#about .refusal", "scan.step")
        page.shot("skipped")
        page.enter("Step", f"{given['scan']['step'] / 10} nm")
        page.enter("Semiangle", str(given["beam"]["semiangle_mrad"]))
        page.press("Run SSB")
        page.counts('#tiles [data-key="ssb_phase"]', 1)
    with stream4d.load(path) as results:
        assert results.stages["ssb"].status == "done"
        assert results.calibration.scan_step == pytest.approx(given["scan"]["step"])


def test_a_finished_scan_takes_a_field_of_view_a_name_and_another_shape(
    browser, original, tmp_path
):
    shutil.copy(original, tmp_path)
    with (
        contextlib.closing(Dashboard(tmp_path, None, port=0)) as server,
        opened(browser, server.url) as page,
    ):
        page.press("Settings")
        page.enter("or field of view", "80 nm")
        page.holds("Step", "")
        page.enter("File name", "renamed")
        page.press("Apply and analyse again")
        page.holds("Scan", "renamed.emd")
        page.holds("Step", "50")
        page.enter("Scan shape", "24x8")
        page.press("Apply and analyse again")
        page.sees(".progress >> nth=0", "24×8 positions")
        page.draws("real", read(tmp_path / "renamed_24x8.emd", "image_adf"))
    totals = [read(path, "image_total").ravel() for path in sorted(tmp_path.glob("*.emd"))]
    np.testing.assert_array_equal(*totals)
