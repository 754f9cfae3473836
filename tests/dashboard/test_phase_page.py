"""Phase imaging on the page: the live image and focus, and ptychography started and cancelled."""

import re

import numpy as np
import pytest

import stream4d
from stream4d_sim import simulate
from support.browser import opened
from support.streams import Served, WireCamera, wait_for

ROWS, COLS = 20, 30


def reading(page, name):
    """A figure of the readout and its error, in Å or degrees."""
    page.sees(f'[data-focus="{name}"] b', "±")
    text = page.locator(f'[data-focus="{name}"] b').text_content().replace("−", "-")
    value, error, unit = re.fullmatch(r"(\S+) ± ([\d.]+) ?(\S+)", text).groups()
    return np.array([float(value), float(error)]) * {"µm": 1e4, "nm": 10}.get(unit, 1)


@pytest.fixture
def scope(browser, tmp_path):
    settings = {"scan.timeout": 600, "analyses": ["parallax"]}
    with (
        WireCamera() as camera,
        Served(camera.address, tmp_path, settings, dashboard=True) as served,
        opened(browser, served.live.dashboard_url) as page,
    ):
        yield camera, served, page


def test_the_focus_is_shown_early_and_ptychography_is_cancelled_then_run(scope):
    camera, served, page = scope
    scan = simulate("defocused", scan_shape=(ROWS, COLS), defocus=1e5)
    cube, early = scan.datacube(), 4 * COLS
    frames = cube.reshape(-1, *cube.shape[2:])
    camera.start("ice", cube.shape, cube.dtype, settings=scan.start.settings)
    camera.frames("ice", 0, frames[: 2 * early])
    page.shows("real", "parallax_phase")
    defocus, error = reading(page, "Defocus")
    assert abs(abs(defocus) - 1e5) < 5e3 and 0 < error < 5e3
    assert reading(page, "Astigmatism")[0] < 5e3 and reading(page, "Rotation")[1] < 3
    filled = page.until("real", lambda pixels: pixels.shape[1] > COLS)[..., 3] > 0
    assert filled[0].any() and not filled[len(filled) // 2 :].any()
    assert page.fits()
    page.shot("parallax-live")

    camera.frames("ice", 2 * early, frames[2 * early :])
    with served.next_file() as results:
        path = results.path
    page.press("Parallax")
    page.counts('#tiles .chart[data-key="parallax_frc"]', 1)
    page.sees("#about", " µm")
    page.shot("parallax")

    before = path.stat().st_mtime_ns
    page.press("Ptycho")
    page.press("Run Ptycho")
    page.sees("#amendment", "Running Ptycho")
    page.press("Cancel")
    page.sees("#notice", "is as it was")
    assert path.stat().st_mtime_ns == before

    page.press("Run Ptycho")
    page.sees("#amendment", "%")
    page.shot("ptycho-running")
    page.reload()
    page.press("Ptycho")
    wait_for(page.locator('#tiles [data-key="ptycho_phase"]').count)
    page.shot("ptycho")
    with stream4d.load(path) as results:
        assert results.stages["ptycho"].status == results.stages["parallax"].status == "done"


def test_in_a_preview_the_defocus_follows_the_focus_knob(scope):
    camera, _, page = scope
    page.press("Preview")
    page.counts("#mode.unkept", 1)
    for defocus in (7e4, 1.2e5):
        scan = simulate("defocused", scan_shape=(8, COLS), defocus=defocus)
        camera.scan(f"{defocus}", scan.datacube(), 240, settings=scan.start.settings)
        wait_for(lambda true=defocus: abs(abs(reading(page, "Defocus")[0]) / true - 1) < 0.05)
    page.shot("parallax-preview")


def test_a_probe_in_focus_gives_direct_ptychography(scope):
    camera, _, page = scope
    scan = simulate("atomic", scan_shape=(ROWS, COLS), frame_shape=(40, 44))
    page.press("Preview")
    page.counts("#mode.unkept", 1)
    camera.scan("atoms", scan.datacube(), 240, settings=scan.start.settings)
    page.locator('#tiles [data-key="ssb_phase"]').click()
    page.shows("real", "ssb_phase")
    light = page.until("real", lambda pixels: pixels[..., 3].all())[..., :3].sum(axis=-1)
    page.shot("ssb-live")
    # Without the rotation's half turn the sign is a guess.
    assert abs(np.corrcoef(light.ravel(), scan.truth["phase"].ravel())[0, 1]) > 0.6


def test_ptychography_that_the_settings_name_can_be_given_up(scope):
    camera, served, page = scope
    served.pipeline.settings.change({"analyses": ["ptycho"]})
    scan = simulate("defocused", scan_shape=(40, 48))
    camera.scan("ice", cube := scan.datacube(), 240, settings=scan.start.settings)
    page.press("Cancel", "#amendment")
    with served.next_file() as results:
        assert "cancelled" in results.stages["ptycho"].reason
        np.testing.assert_array_equal(results.datacube[...], cube)
