"""The dashboard on a running pipeline. The camera is driven by hand, so scans can be held."""

import io
import socket
import threading
import tomllib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import stream4d
from stream4d.analysis.disks import bragg_vector_map
from stream4d.live import processing
from stream4d_sim import Detector, simulate
from support.browser import opened
from support.streams import PATIENCE_SECONDS, Served, WireCamera, wait_for

ROWS, COLS = 12, 16
HALF = ROWS * COLS // 2
QUIET = {"scan": {"timeout": 600}, "analyses": []}


@pytest.fixture(scope="module")
def crystal():
    options = {"strain": "inclusion", "vacuum": False, "dose": 2e4}
    return simulate("crystal", scan_shape=(ROWS, COLS), frame_shape=(64, 72), **options).datacube()


class Microscope:
    def __init__(self, camera, served):
        self.camera, self.served, self.pipeline = camera, served, served.pipeline
        self.url, self.name, self.count = served.live.dashboard_url, "", 0
        self.pages = []

    def begin(self, cube, sent=HALF, name="", settings=None, **start):
        self.pipeline.settings.change(settings or {})
        self.count += 1
        self.name, self.sent = name or f"scan-{self.count}", 0
        self.frames = cube.reshape(-1, *cube.shape[2:])
        self.camera.start(self.name, cube.shape, cube.dtype, **start)
        self.send(sent)
        for page in self.pages:
            page.sees(".progress b", self.name)
            page.counts("#real.picture", 1)

    def send(self, end):
        self.camera.frames(self.name, self.sent, self.frames[self.sent : end])
        self.sent = end

    def finish(self):
        if self.sent < len(self.frames):
            self.send(len(self.frames))
        self.name = ""
        return self.served.next_file()


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    out = tmp_path_factory.mktemp("scans")
    with WireCamera() as camera, Served(camera.address, out, QUIET, dashboard=True) as served:
        yield Microscope(camera, served)


@pytest.fixture
def scope(running):
    settings = running.pipeline.settings
    settings.change(dict.fromkeys(settings.overrides) | {"scan.timeout": 600, "analyses": []})
    yield running
    if running.name:
        running.finish().close()


@pytest.fixture
def page(browser, scope):
    with opened(browser, scope.url) as page:
        page.sees(".pill", "Connected")
        scope.pages = [page]
        yield page
        scope.pages = []


def first_rows(image, rows):
    image = image.astype(float)
    image[rows:] = np.nan
    return image


def inside(cube, center, outer, inner=-1.0):
    distance = np.hypot(*(np.indices(cube.shape[2:]) - np.reshape(center, (2, 1, 1))))
    return cube[..., (distance >= inner) & (distance < outer)].sum(axis=-1)


def test_a_first_look_is_named_as_such_and_gives_way(page, scope, crystal, monkeypatch):
    surveyed, survey = threading.Event(), processing.survey_leniently
    monkeypatch.setattr(processing, "survey_leniently", lambda *a: surveyed.wait() and survey(*a))
    try:
        scope.begin(crystal)
        page.choose("Map", "image_total")
        page.sees("#real figcaption", "first look")
        page.draws("real", first_rows(crystal.sum(axis=(2, 3)), ROWS // 2))
        page.shot("first-look")
    finally:
        surveyed.set()
    page.counts('#tiles [data-key="strain_exx"]', 1)
    page.counts('figcaption:has-text("first look")', 0)
    # Tiles that came later stand in their places, whichever panes they were given.
    tiles = page.locator("#tiles .picture").all()
    tiles.sort(key=lambda tile: ((box := tile.bounding_box())["y"], box["x"]))
    keys = [tile.get_attribute("data-key") for tile in tiles]
    assert keys.index("image_bf") < keys.index("strain_exx") < keys.index("dp_mean")


def test_a_scan_fills_the_screen_in_and_survives_a_reload(page, scope, crystal):
    total = crystal.sum(axis=(2, 3))
    scope.begin(crystal)
    page.sees(".pill", "Scanning")
    page.metric("Frames", f"{HALF} / {2 * HALF}")
    page.metric("Lost", "0")
    page.metric("Backlog", "0")
    page.sees('[data-metric="Disk free"]', "GB")
    page.choose("Map", "image_total")
    page.draws("real", first_rows(total, ROWS // 2))
    page.sees("#diffraction figcaption", f"row {ROWS // 2 - 1}, column {COLS - 1}")
    page.draws("diffraction", crystal[ROWS // 2 - 1, -1])
    assert page.disk_count() > 15
    for key in (
        "image_bf",
        "image_abf",
        "com",
        "dpc_phase",
        "strain_exx",
        "bvm",
        "dp_mean",
        "dp_max",
    ):
        page.counts(f'#tiles [data-key="{key}"]', 1)
    page.sees('#tiles [data-key="strain_exx"]', "provisional")
    page.shows("profile", "radial")
    assert page.fits()

    # The canvas itself: square pixels, grey where scanned, and the hatching where not.
    frame = page.locator("#real .frame")
    shot = np.asarray(Image.open(io.BytesIO(frame.screenshot())).convert("RGB")).astype(int)
    assert shot.shape[1] / shot.shape[0] == pytest.approx(COLS / ROWS, rel=0.01)
    side = shot.shape[0] / ROWS
    middles = shot[np.ix_(*(((np.arange(n) + 0.5) * side).astype(int) for n in (ROWS, COLS)))]
    np.testing.assert_allclose(
        middles[: ROWS // 2], page.pixels("real")[: ROWS // 2, :, :3], atol=2
    )
    assert (middles[ROWS // 2 : -2, :, 2] - middles[ROWS // 2 : -2, :, 0] > 10).all()

    scope.send(9 * COLS)
    page.draws("real", first_rows(total, 9))
    page.reload()
    page.metric("Frames", f"{9 * COLS} / {2 * HALF}")
    page.until("real", lambda pixels: (pixels[..., 3] > 0).sum() == 9 * COLS)
    scope.finish().close()
    page.sees("#tabs", "Overview")
    page.until("real", lambda pixels: pixels[..., 3].all())
    page.set_viewport_size({"width": 1920, "height": 1080})
    assert page.fits()


def test_a_position_or_region_shows_its_pattern_and_disks(page, scope, crystal):
    scope.begin(crystal)
    page.tap("real", (2, 5))
    page.sees("#diffraction figcaption", "row 2, column 5")
    page.draws("diffraction", crystal[2, 5])
    page.keyboard.press("ArrowRight")
    page.draws("diffraction", crystal[2, 6])
    found = scope.pipeline.shown.processing.products.accumulators["disks"].tables["peaks"]
    assert page.disk_count() == len(found.take(np.array([2 * COLS + 6])).data)
    page.tap("real", (10, 1))
    page.sees("#diffraction figcaption", "not yet scanned")

    page.drag("real", (7, 9), (4, 6))
    page.sees("#controls", "rows 4–7, columns 6–9")
    page.sees("#diffraction figcaption", "8 of 16 positions")
    page.draws("diffraction", crystal[4:6, 6:10].mean(axis=(0, 1)))
    scope.send(8 * COLS)
    page.draws("diffraction", crystal[4:8, 6:10].mean(axis=(0, 1)))
    page.press("Bragg map")
    page.shows("diffraction", "bvm")
    page.sees('#tiles [data-key="bvm"] small', "16 positions")
    with scope.finish() as results:
        peaks = np.concatenate([results.peaks(i, j) for i in range(4, 8) for j in range(6, 10)])
    page.sees("#tabs", "Overview")
    expected = bragg_vector_map(peaks["qx"], peaks["qy"], peaks["intensity"], crystal.shape[2:])
    page.draws("diffraction", expected)
    page.keyboard.press("Escape")
    page.press("Pattern")
    page.sees("#diffraction figcaption", "Latest pattern")


def test_a_detector_is_added_dragged_and_resized_and_stays_for_the_next_scan(page, scope, crystal):
    def saved():
        return scope.pipeline.settings.overrides.get("detectors", {}).get("d1", {})

    scope.begin(crystal)
    page.choose("Add a detector", "circle")
    page.shows("real", "image_d1")
    origin = np.array(scope.pipeline.shown.processing.products.setup.beam.origin)
    page.drag("diffraction", origin, (20, 45))
    center = wait_for(lambda: saved().get("center"))
    assert center == pytest.approx((20, 45), abs=0.3)
    page.holds("Detector x", f"{round(center[0], 1):g}")
    page.drag("diffraction", (center[0], center[1] + saved()["radius"]), (center[0], center[1] + 9))
    radius = wait_for(lambda: saved()["radius"] > 8 and saved()["radius"])
    assert radius == pytest.approx(9, abs=0.3)
    image = inside(crystal, center, radius)
    page.draws("real", first_rows(image, ROWS // 2))

    with scope.finish() as results:
        np.testing.assert_array_equal(results["image_d1"], image)
        path = results.path
    page.sees("#tabs", "Overview")
    page.enter("Detector radius", "14.2")
    page.draws("real", image := inside(crystal, center, 14.2))

    def revised():
        with stream4d.load(path) as results:
            return np.array_equal(results["image_d1"], image)

    wait_for(revised)
    scope.begin(crystal)
    page.draws("real", first_rows(image, ROWS // 2))
    with page.expect_download() as download:
        page.get_by_role("link", name="Settings").click()
    settings = tomllib.loads(Path(download.value.path()).read_text())
    assert settings["detectors"] == {"d1": {"shape": "circle", "center": center, "radius": 14.2}}

    page.enter("Detector radius", "-3")
    page.sees("#notice", "greater than 0")
    page.holds("Detector radius", "14.2")
    page.press("Remove")
    page.counts('#tiles [data-key="image_d1"]', 0)
    with scope.finish() as results:
        assert "image_d1" not in results


def test_the_disk_threshold_shows_at_once_and_applies_to_the_whole_scan(page, scope, crystal):
    scope.begin(crystal)
    page.sees("#diffraction figcaption", f"row {ROWS // 2 - 1}, column {COLS - 1}")
    before = page.disk_count()
    page.get_by_label("Disk threshold", exact=True).fill("20")
    fewer = wait_for(lambda: page.disk_count() < before and page.disk_count())
    assert "disks" not in scope.pipeline.settings.overrides
    page.press("Apply")
    wait_for(lambda: scope.pipeline.settings.overrides.get("disks") == {"threshold": 20})
    with scope.finish() as results:
        assert len(results.peaks(ROWS // 2 - 1, COLS - 1)) == fewer


def test_live_dpc_finds_its_rotation_and_follows_the_controls(page, scope):
    scan = simulate(
        "atomic", scan_shape=(28, 32), frame_shape=(24, 28), detector=Detector(rotation_deg=40)
    )
    scope.begin(scan.datacube(), 24 * 32)
    page.click('#tiles [data-key="dpc_phase"]')

    def agreement(pixels):
        if pixels.shape[:2] != (28, 32) or not pixels[:24, :, 3].all() or pixels[24:, :, 3].any():
            return 0
        light = pixels[:24, :, :3] @ [0.2, 0.7, 0.1]
        return np.corrcoef(light.ravel(), scan.truth["phase_blurred"][:24].ravel())[0, 1]

    page.shows("real", "dpc_phase")
    page.until("real", lambda pixels: agreement(pixels) > 0.85)
    angle = page.get_by_label("Rotation, degrees")
    wait_for(lambda: abs(float(angle.input_value()) - 40) < 2)
    page.get_by_label("Rotation", exact=True).fill("-140")
    page.until("real", lambda pixels: agreement(pixels) < -0.85)
    page.press("Mirror")
    page.sees("#real figcaption", "at -140°, mirrored")
    page.until("real", lambda pixels: abs(agreement(pixels)) < 0.5)
    page.press("Keep")
    page.sees("#notice", "This scan and the next")
    assert scope.pipeline.settings.overrides["calibration"] == {"rotation_deg": -140, "flip": True}
    page.press("Auto", "#controls")
    page.until("real", lambda pixels: agreement(pixels) > 0.85)
    assert not scope.pipeline.settings.overrides["calibration"]


def test_one_click_takes_the_next_scan_as_dark_probe_or_standard(page, scope):
    def take(label, cube):
        page.press(label)
        page.sees('#camera [aria-pressed="true"]', label)
        scope.begin(cube, 1)
        with scope.finish() as results:
            page.sees("#camera", f"{label} ✓")
            return results

    vacuum = simulate("vacuum", scan_shape=(3, 4), frame_shape=(32, 40)).datacube() + 100
    take("Dark", np.full_like(vacuum, 100))
    assert (np.load(scope.pipeline.settings.overrides["detector"]["dark"]) == 100).all()
    take("Probe", vacuum)
    assert Path(scope.pipeline.settings.overrides["probe"]["file"]).exists()
    page.choose("Material", "Al")
    standard = take("Standard", vacuum)
    assert standard.settings["calibration"]["standard"] == "Al"
    assert scope.pipeline.settings.overrides["calibration"]["file"] == str(standard.path)
    page.press("Dark ✓")
    page.click('#camera [aria-pressed="true"]')
    page.counts('#camera [aria-pressed="true"]', 0)
    assert scope.pipeline.settings.next_scan.role is None


def test_losses_and_warnings_are_in_plain_words_and_text_stays_text(page, scope):
    text = "<img src=x onerror=alert(1)> $$x^2$$"
    cube = np.zeros((ROWS, COLS, 40, 40), np.uint8)
    cube[..., 4:11, 5:12] = 255
    scope.begin(cube, name=text)
    scope.sent += 5
    scope.send(HALF + 50)
    scope.camera.socket.send(b"<b>junk</b>")
    page.sees(".progress b", text)
    page.metric("Lost", "5")
    page.metric("Rejected", "1")
    page.sees("#alerts", "saturates")
    page.sees("#alerts", "beam is off centre")
    page.counts("img, #alerts b", 0)
    assert page.fits()
    scope.camera.frames(text, HALF, scope.frames[:5])


def test_counting_shows_its_histogram_thresholds_and_too_high_a_dose(page, scope):
    detector = Detector(gain=60, read_noise=3, splash=0.5, dtype="float32")
    scan = simulate("glass", scan_shape=(8, 10), frame_shape=(48, 48), dose=900, detector=detector)
    scope.begin(scan.datacube(), 60, settings={"counting": {"enabled": True}})
    page.counts('#tiles .chart[data-key="counting_pixels"]', 1)
    marks = """() => [...Bokeh.documents[0].all_models]
        .find(model => model.data?.name)?.data.x"""
    threshold = scope.pipeline.shown.processing.products.setup.correction.threshold
    assert wait_for(lambda: page.evaluate(marks))[0] == pytest.approx(threshold)
    page.sees("#alerts", "too high")
    page.sees("#diffraction .key", "electrons")


def test_stages_show_progress_then_figures_and_earlier_scans_can_be_browsed(
    page, scope, crystal, extensions
):
    gate = socket.create_server(("127.0.0.1", 0))
    gate.settimeout(PATIENCE_SECONDS)
    gate_address = gate.getsockname()

    @stream4d.register
    class Brightest(stream4d.Operator):
        name = "brightest"
        outputs = {"brightest_pixel": stream4d.Output("scan", "counts")}  # noqa: RUF012

        def process(self, batch, out):
            out["brightest_pixel"] = batch.frames.max(axis=(1, 2))

    @stream4d.register
    class Halved(stream4d.Stage):
        name = "halved"
        makes = ("half_total",)

        def run(self, scan):
            with socket.create_connection(gate_address) as held:
                held.recv(1)
            return stream4d.StageOutput({"half_total": scan["image_total"] / 2}, {"parts": 2})

    scope.begin(crystal, settings={"analyses": ["halved"]})
    page.click('#tiles [data-key="brightest_pixel"]')
    page.draws("real", first_rows(crystal.max(axis=(2, 3)), ROWS // 2))
    scope.send(2 * HALF)
    page.click("#tabs .running:has-text('Halved')")
    page.sees("#about", "Running")
    with gate:
        gate.accept()[0].close()
    with scope.finish() as results:
        earlier = results.path.name
    page.counts('#tiles [data-key="half_total"]', 1)
    page.sees("#about", "Parts2")

    scope.begin(crystal[::-1], settings={"analyses": []})
    page.metric("Frames", f"{HALF} / {2 * HALF}")
    page.choose("Scan", earlier)
    page.draws("real", crystal.max(axis=(2, 3)))
    scope.send(9 * COLS)
    page.metric("Frames", f"{9 * COLS} / {2 * HALF}")
    page.tap("real", (11, 3))
    page.draws("diffraction", crystal[11, 3])
    page.press("Back to live")
    page.draws("real", first_rows(crystal[::-1].max(axis=(2, 3)), 9))


def test_without_a_recording_it_says_what_it_cannot_show(page, scope, crystal):
    scope.begin(crystal, settings={"record": {"raw": False}}, sent=2 * HALF - 1)
    page.tap("real", (1, 2))
    page.sees("#diffraction figcaption", "no frame was kept")
    assert page.disk_count() > 15
    page.choose("Add a detector", "segment")
    page.sees("#notice", "only new positions")


def test_a_large_scan_is_thinned_and_only_changed_rows_are_sent(browser, scope):
    cube = np.zeros((1024, 64, 2, 2), np.uint8)
    cube[..., 0, 0] = np.arange(64)
    scope.begin(cube, 512 * 64, settings={"disks": {"enabled": False}})
    with opened(browser, scope.url) as page:
        page.choose("Map", "image_total")
        page.shows("real", "image_total")
        rows = page.until("real", lambda pixels: pixels[..., 3].mean() == 127.5).shape[0]
        assert 256 <= rows <= 512
        page.evaluate("""() => {
            const document = Bokeh.documents[0], source = document.get_model_by_name("real_pixels");
            window.sent = [];
            source.properties.data.change.connect(() => sent.push("all"));
            source.patching.connect(() => sent.push("rows"));
        }""")
        scope.send(524 * 64)
        page.until("real", lambda pixels: pixels[..., 3].mean() > 127.5)
        assert set(page.evaluate("sent")) == {"rows"}


def test_results_are_the_same_with_no_viewer_two_viewers_or_a_frozen_one(browser, scope, crystal):
    def scanned(*watching):
        scope.pages = watching
        scope.begin(crystal)
        scope.pages = []
        for end in range(HALF + 8, 2 * HALF, 8):
            scope.send(end)
        with scope.finish() as results:
            assert results.stats["frames_lost"] == 0
            return {
                name: results[name] for name in ("image_adf", "com_x", "dp_mean", "peaks", "bvm")
            }

    alone = scanned()
    with opened(browser, scope.url) as first, opened(browser, scope.url) as second:
        watched = scanned(first, second)
        debugger = first.context.new_cdp_session(first.page)
        debugger.send("Debugger.enable")
        debugger.send("Debugger.pause")
        frozen = scanned(second)
        debugger.send("Debugger.disable")
        first.sees(".progress b", f"scan-{scope.count}")
        first.metric("Frames", f"{2 * HALF} / {2 * HALF}")
    for other in (watched, frozen):
        assert np.array_equal(other.pop("peaks"), alone["peaks"])
        for name, values in other.items():
            np.testing.assert_allclose(values, alone[name], rtol=1e-9)


def test_a_scan_can_be_opened_while_its_frames_wait_to_be_packed(page, scope, crystal, monkeypatch):
    finisher = scope.pipeline.finisher
    with monkeypatch.context() as held:
        held.setattr(finisher, "spare_cores", lambda: 0)
        scope.begin(crystal, 2 * HALF, settings={"analyses": ["strain"]})
        [path] = wait_for(lambda: finisher.analyzed)
        page.press("Strain")
        page.counts('#tiles [data-key="strain_error"]', 1)
        page.tap("real", (3, 4))
        page.draws("diffraction", crystal[3, 4])

        scope.begin(crystal[::-1], settings={"analyses": []})
        page.press("Scans")
        page.get_by_text("Its frames are being packed").click()
        page.counts("#tabs .done", 2)
        page.tap("real", (3, 5))
        page.sees("#diffraction figcaption", "still being packed")
        page.shot("packing")
        assert not path.exists()
    scope.finish().close()
    scope.served.next_file().close()
    page.draws("diffraction", crystal[3, 5])
