"""A sitting at the microscope, all of it done from the page. The camera is driven by hand."""

import contextlib
import json
import urllib.error
import urllib.request

import numpy as np
import pytest
from scipy import ndimage

import stream4d
from stream4d.live.monitor import Monitor
from stream4d_dashboard.server import Dashboard
from stream4d_sim import simulate
from support.browser import opened
from support.streams import Served, WireCamera, files, wait_for

ROWS, COLS = 12, 16
NOTE = '<img src=x onerror=alert(1)> ../../x "$$x^2$$" {0}'
SETTINGS = {"scan": {"timeout": 600}, "analyses": ["strain"]}


@pytest.fixture(scope="module")
def cube():
    options = {"strain": "inclusion", "vacuum": False, "dose": 2e4}
    return simulate("crystal", scan_shape=(ROWS, COLS), frame_shape=(64, 72), **options).datacube()


def defocused(cube, blur):
    return ndimage.gaussian_filter(cube, (blur, blur, 0, 0))


def read(path, *names):
    with stream4d.load(path) as results:
        return [results[name] for name in names]


def test_preview_change_the_step_record_mend_the_origin_and_find_the_scan(browser, tmp_path, cube):
    with (
        WireCamera() as camera,
        Served(camera.address, tmp_path, SETTINGS, dashboard=True) as served,
        opened(browser, served.live.dashboard_url) as page,
    ):
        page.sees("#welcome", "Start a scan at the microscope")
        page.sees("#mode", "Scans are saved in")
        page.shot("empty")

        page.press("Preview")
        page.counts("#mode.unkept", 1)
        for number, blur in enumerate([2.0, 1.0, 0.0, 1.5], 1):
            camera.scan(f"pass-{number}", defocused(cube, blur))
            page.metric("Passes", str(number))
            wait_for(lambda count=number: len(page.curve("preview_sharpness")) == count)
        page.choose("Map", "image_total")
        page.draws("real", defocused(cube, 1.5).sum(axis=(2, 3)))
        page.counts('#tiles .chart[data-key="preview_drift_x"]', 1)
        assert page.curve("preview_sharpness").argmax() == 2
        page.sees("#real .scale", "px")

        page.press("Settings")
        page.enter("Step", "2 furlongs")
        page.sees(".field.wrong", "scan.step")
        page.enter("File name", "../up")
        page.press("Apply", "#panel")
        page.sees("#panel .refusal", "scan.step")
        page.counts(".field.wrong", 2)
        page.shot("refused")
        typed = {"Step": "2 nm", "File name": "grain", "Sample": "Zoë's Si", "Note": NOTE}
        for label, text in typed.items():
            page.enter(label, text)
        page.counts(".field.edited", len(typed))
        page.press("Apply", "#panel")
        page.holds("Step", "20")
        page.press("Close")
        camera.scan("pass-5", cube)
        page.sees("#real .scale", "nm")
        page.draws("real", cube.sum(axis=(2, 3)))
        assert page.fits() and not files(tmp_path)
        page.shot("preview")

        page.press("Keep this pass")
        with served.next_file() as kept:
            np.testing.assert_array_equal(kept.datacube[...], cube)

        page.press("Settings")
        page.enter("Sample", "second look")
        page.press("Apply", "#panel")
        page.counts(".field.edited", 0)
        page.press("Record")
        page.counts("#mode.unkept", 0)
        camera.scan("recorded", cube)
        with served.next_file() as results:
            path, spots = results.path, results.peaks(0, 0)
            origin = results["origin_x"].mean(), results["origin_y"].mean()
            assert results.calibration.scan_step == 20 and path.name.startswith("grain")
        page.sees("#tabs", "Overview")

        distances = np.hypot(spots["qx"] - origin[0], spots["qy"] - origin[1])
        spot = spots[["qx", "qy"]][np.argsort(distances)[1]].tolist()
        page.press("This scan")
        page.tap("diffraction", spot)
        page.counts(".field.edited", 1)
        page.shot("origin")
        page.press("Apply and analyse again")
        page.sees("#notice", f"Saved {path.name}")
        found = [values.mean() for values in read(path, "origin_x", "origin_y")]
        np.testing.assert_allclose(found, spot, atol=1)

        page.press("Scans")
        page.counts("#panel .card img", 2)
        page.sees("#panel .card >> nth=1", NOTE)
        page.shot("scans")
        page.get_by_label("Search").fill("zoë")
        page.counts("#panel .card", 1)
        page.locator("#panel .card").click()
        page.holds("Scan", kept.path.name)
        page.counts("#panel .words img", 0)

    with opened(browser, (tmp_path / "index.html").as_uri()) as page:
        page.counts(".card img", 2)
        page.sees(".card >> nth=0", NOTE)
        page.shot("index")
        page.get_by_text("second look").click()
        page.sees("h1", "recorded")


def test_an_endless_series_with_no_shape_shows_a_trace_of_each_detector(browser, tmp_path, cube):
    frames = cube.reshape(-1, *cube.shape[2:])
    with (
        WireCamera() as camera,
        Served(camera.address, tmp_path, SETTINGS, dashboard=True) as served,
        opened(browser, served.live.dashboard_url) as page,
    ):
        camera.start("view", cube.shape, cube.dtype, scan_shape=None, frame_count=0)
        camera.frames("view", 0, frames)
        page.counts("#mode.unkept", 1)
        page.sees(".progress", "no scan shape")
        page.counts('#real.chart[data-key="image_adf"]', 1)
        page.draws("diffraction", frames[-1])
        wait_for(lambda: len(page.curve("image_bf")) == len(frames))
        camera.frames("view", len(frames), 2 * frames[:20])
        wait_for(lambda: len(page.curve("image_bf")) == len(frames) + 20)
        trace = page.curve("image_bf")
        np.testing.assert_allclose(trace[-20:], 2 * trace[:20])
        assert page.get_by_role("button", name="Keep this pass").is_disabled()
        page.shot("shapeless")
        camera.end("view")
    assert not files(tmp_path)


def test_presets_and_the_last_settings_come_back_after_a_restart(browser, tmp_path):
    def session():
        return Served(camera.address, tmp_path, dashboard=True)

    with WireCamera() as camera:
        with session() as served, opened(browser, served.live.dashboard_url) as page:
            page.press("Settings", "#welcome")
            page.enter("Pixel size", "0.031")
            page.press("Apply", "#panel")
            page.enter("Preset name", "120 mm")
            page.press("Save preset")
            page.sees("#notice", "Saved the preset 120 mm")
            page.enter("Pixel size", "0.05")
            page.press("Apply", "#panel")
            page.counts(".field.edited", 0)
        with session() as served, opened(browser, served.live.dashboard_url) as page:
            page.sees("#offer", "calibration.q_pixel_size = 0.05")
            page.shot("offer")
            page.press("Use them")
            page.press("Settings", "#welcome")
            page.holds("Pixel size", "0.05")
            page.counts("#offer button", 0)
            page.choose("Preset", "120 mm")
            page.holds("Pixel size", "0.031")
            page.press("Delete")
            page.sees('[aria-label="Preset"]', "No presets")


def ask(url, body=None, **headers):
    data = body if isinstance(body, bytes | None) else json.dumps(body).encode()
    request = urllib.request.Request(url, data, {"Content-Type": "application/json"} | headers)
    try:
        response = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)
    except urllib.error.HTTPError as refusal:
        response = refusal
    with response:
        text = response.read().decode()
    return response.status, json.loads(text) if text.startswith("{") else text


def test_a_script_gives_settings_and_reads_the_status_behind_the_same_guards(tmp_path, cube):
    with (
        WireCamera() as camera,
        Served(camera.address, tmp_path, {"analyses": []}) as served,
        contextlib.closing(
            Dashboard(tmp_path, Monitor(served.pipeline), port=0, require_token=True)
        ) as dashboard,
    ):
        base, _, token = dashboard.url.partition("?")
        status, settings, keep = (f"{base}api/{n}?{token}" for n in ("status", "settings", "keep"))
        assert ask(f"{base}api/status")[0] == ask(f"{base}api/settings", {"scan.step": 9})[0] == 403
        assert ask(settings, {"scan.step": 9}, Origin="http://other.invalid")[0] == 403
        assert ask(settings, {"scan.step": 9}, **{"Content-Type": "text/plain"})[0] == 415
        (tmp_path / "dark.npy").touch()
        for body, cause in [
            (b"[1]", "JSON object"),
            (b"\xff{", "JSON object"),
            ({"scan.step": 9, "beam.voltage_kv": -1}, "beam.voltage_kv"),
            ({"record.name": "../x"}, "record.name"),
            ({"detector.dark": str(tmp_path / "dark.npy")}, "detector.dark"),
        ]:
            code, answer = ask(settings, body)
            assert code == 400 and cause in answer["error"]
        assert "step" not in json.dumps(ask(settings)[1])
        assert ask(keep, b"")[0] == 400 and ask(keep)[0] == 405

        assert ask(settings, {"scan": {"step": 2.5}, "record.note": NOTE})[0] == 200
        camera.scan("scripted", cube)
        with served.next_file() as results:
            assert results.calibration.scan_step == 2.5
            assert results.settings["record"]["note"] == NOTE
        code, answer = ask(status)
        assert code == 200 and "scripted" in json.dumps(answer)
