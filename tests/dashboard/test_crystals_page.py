"""Orientation maps on the page: choosing crystals, the live map, indexed patterns and export."""

import contextlib
from pathlib import Path

import numpy as np

import stream4d
from stream4d_dashboard.server import Dashboard
from stream4d_sim import simulate
from support.browser import opened
from support.streams import Served, WireCamera

ROWS, COLS = 16, 20
CIF = """data_iron
_cell_length_a 2.8665
_cell_length_b 2.8665
_cell_length_c 2.8665
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
_symmetry_space_group_name_H-M 'I m -3 m'
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
Fe1 0 0 0
"""


def test_crystals_are_chosen_mapped_live_indexed_and_exported(browser, tmp_path):
    scan = simulate("steel", scan_shape=(ROWS, COLS))
    cube, half = scan.datacube(), ROWS * COLS // 2
    frames = cube.reshape(-1, *cube.shape[2:])
    settings = {"scan.timeout": 600, "analyses": ["orientation"]}
    with (
        WireCamera() as camera,
        Served(camera.address, tmp_path, settings, dashboard=True) as served,
        opened(browser, served.live.dashboard_url) as page,
    ):
        page.press("Settings", "#welcome")
        for name in ("austenite", "Ti", "ferrite"):
            page.choose("Add a crystal", name)
        page.press("Ti ✕")
        page.press("Apply", "#panel")
        page.sees("#notice", "next scan")
        page.press("Close")
        camera.start("steel", cube.shape, cube.dtype, settings=scan.start.settings)
        camera.frames("steel", 0, frames[:half])
        page.locator('#tiles [data-key="orientation_ipf_z"]').click(timeout=240_000)
        page.shows("real", "orientation_ipf_z")
        page.sees("#real .key", "111")
        live = page.until("real", lambda pixels: (pixels[: ROWS // 2, :, 3] > 0).mean() > 0.9)
        assert not live[ROWS // 2 :, :, 3].any()
        page.tap("real", (3, 4))
        page.sees("#diffraction figcaption", "confidence")
        assert page.locator("#diffraction .hkl").count() > 2
        page.shot("orientation-live")

        camera.frames("steel", half, frames[half:])
        with served.next_file() as results:
            sure = results["orientation_confidence"] >= 0.9
            colours = np.moveaxis(255 * results["orientation_ipf_z"], 0, -1)
            row, col = np.argwhere(sure)[-1].tolist()
            spots = results.result("orientation_hkl")[row, col]
            phase = ["austenite", "ferrite"][results["orientation_phase"][row, col]]
        assert sure.mean() > 0.5
        early = sure[: ROWS // 2]
        errors = np.abs(live[: ROWS // 2, :, :3] - colours[: ROWS // 2]).max(axis=-1)[early]
        assert np.median(errors) < 20

        page.press("Orientation")
        page.sees('#tiles [data-key="orientation_phase"] .key', "ferrite")
        page.until("real", lambda pixels: np.abs(pixels[..., :3] - colours)[sure].max() <= 0.51)
        page.tap("real", (row, col))
        page.sees("#diffraction figcaption", f"row {row}, column {col}")
        page.sees("#diffraction figcaption", phase)
        page.counts("#diffraction .hkl", len(spots))
        cross = page.locator("#diffraction .hkl path").first.bounding_box()
        middle = cross["x"] + cross["width"] / 2, cross["y"] + cross["height"] / 2
        place = page.spot("diffraction", spots["qx"][0], spots["qy"][0])
        np.testing.assert_allclose(middle, place, atol=1.5)
        with page.expect_download() as download:
            page.get_by_role("link", name="Export .ang").click()
        assert len(np.loadtxt(Path(download.value.path()))) == ROWS * COLS
        assert page.fits()
        page.shot("orientation")


def test_a_finished_scan_is_indexed_with_a_cif_file_from_its_folder(browser, tmp_path):
    stream4d.analyze(
        simulate("steel", scan_shape=(8, 10)), tmp_path / "a.emd", {"analyses": []}
    ).close()
    (tmp_path / "α iron (1).cif").write_text(CIF)
    (tmp_path / "broken.cif").write_text("no crystal")
    with (
        contextlib.closing(Dashboard(tmp_path, None, port=0)) as server,
        opened(browser, server.url) as page,
    ):
        page.press("Orientation")
        page.choose("Add a crystal", "broken.cif")
        page.press("Run Orientation")
        page.sees("#about .refusal", "broken.cif")
        page.press("broken ✕")
        page.choose("Add a crystal", "α iron (1).cif")
        page.choose("Add a crystal", "austenite")
        page.press("Run Orientation")
        page.shows("real", "orientation_ipf_z")
        page.sees('#tiles [data-key="orientation_phase"] .key', "α_iron_1austenite")
