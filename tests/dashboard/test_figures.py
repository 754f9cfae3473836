"""Contrast, colours, scale bars and the geometry of what is drawn."""

import numpy as np
import pytest

from stream4d.model.calibration import Calibration
from stream4d.model.data import RealSlice
from stream4d_dashboard.app import shapes
from stream4d_dashboard.app.form import asked_for
from stream4d_dashboard.figures import colours, markup
from stream4d_dashboard.figures.gallery import Gallery
from stream4d_dashboard.figures.kinds import Picture
from stream4d_dashboard.figures.still import still
from stream4d_dashboard.figures.summary import length_text
from stream4d_dashboard.scene import Scene

NOISE = np.random.default_rng(0).normal(100, 1, (60, 80))


def picture(data, space="real", **options):
    return Picture("key", "title", data, space, data.shape, **options)


def test_wild_values_and_a_corner_of_vacuum_do_not_take_the_contrast():
    data = NOISE.copy()
    data[3, 4], data[:15, -20:], data[40:] = 1e9, 0, np.nan
    scale = colours.choose_scale(picture(data))
    assert 94 < scale.low < 98 and 102 < scale.high < 106


def test_two_large_parts_both_keep_their_place_on_the_scale():
    scale = colours.choose_scale(picture(NOISE + 1000 * (np.arange(80) > 50)))
    assert scale.low < 100 and scale.high > 1100


def test_sharp_spots_set_the_scale_and_survive_thinning():
    data = np.zeros((512, 512))
    data[33::64, 31::64] = 500
    spots = picture(data, "diffraction", log=True)
    assert colours.choose_scale(spots).high == 500
    assert (colours.visible_part(spots, spots.whole, 128, quick=False) == 500).sum() == 64


@pytest.mark.parametrize("name", ["grey", "heat", "viridis"])
def test_colour_maps_grow_lighter(name):
    light = (colours.palette(name)[1:, :3] / 255) ** 2.2 @ [0.2126, 0.7152, 0.0722]
    assert (np.diff(light[::4]) > 0).all()


def test_strains_share_a_scale_about_zero_and_draw_their_own_axes():
    maps = {"strain_exx": RealSlice(NOISE / 1e4), "strain_exy": RealSlice((NOISE - 100) / 1e6)}
    settings = {"strain": {"direction_deg": 30}}
    gallery = Gallery(Scene("", NOISE.shape, (1, 1), maps, Calibration(), settings=settings))
    scales = [colours.choose_scale(gallery.find(name)) for name in maps]
    assert scales[0] == scales[1] and scales[0].low == -scales[0].high
    assert scales[0].high == pytest.approx(1.02, abs=0.01)
    # x starts down the screen and turns anticlockwise, which is a negative turn in SVG.
    assert "rotate(-30.0)" in markup.annotations(gallery.find("strain_exx"), (0, 60, 0, 80))


def test_the_wheel_shows_the_deflection_in_scan_axes_in_the_colours_of_its_key():
    moved = np.zeros((3, 3))
    moved[1, 1] = 1
    maps = {"com_x": moved, "com_y": 0 * moved, "origin_x": 0 * moved, "origin_y": 0 * moved}
    results = {name: RealSlice(values) for name, values in maps.items()}
    wheel = Gallery(Scene("", (3, 3), (1, 1), results, Calibration(rotation_deg=90))).find("com")
    scale = colours.Scale(0, 1)
    drawn = colours.palette("wheel")[colours.colour_indices(wheel.data, wheel, scale)][..., :3]
    assert drawn[0, 0].max() < 30
    # +y is to the right: three quarters of the way clockwise from the bottom.
    rim = str(markup.colour_key(wheel, scale)).split("180deg,")[1].split(")")[0].split(",")
    assert rim[3 * (len(rim) - 1) // 4] == f"#{drawn[1, 1].tobytes().hex()}"


@pytest.mark.parametrize(
    ("space", "size", "length", "label"),
    [
        ("real", None, 20, "20 px"),
        ("real", 0.25, 20, "5 Å"),
        ("real", 40, 25, "100 nm"),
        ("real", 1000, 20, "2 µm"),
        ("diffraction", 0.02, 25, "0.5 Å⁻¹"),
    ],
)
def test_scale_bars(space, size, length, label):
    bar = markup.scale_bar(picture(NOISE, space, pixel_size=size), 80)
    assert bar == (pytest.approx(length), label)


def test_dragged_rings_stay_valid_and_angles_turn_from_rows_to_columns():
    ring = {"center": [10, 20], "inner": 4, "outer": 8, "start_deg": 0, "end_deg": 45}
    assert shapes.dragged(ring, "inner", (10, 24), (10, 60))["inner"] < 8
    assert shapes.dragged(ring, "outer", (10, 28), (10, 20))["outer"] > 4
    assert shapes.dragged(ring, "end_deg", (14, 24), (10, 26))["end_deg"] == 90
    assert shapes.as_setting(ring, (10.2, 20.1))["center"] is None


def test_a_step_for_each_axis_gives_a_map_its_true_shape_and_scale():
    results = {"image_bf": RealSlice(np.zeros((10, 60))), "fine": RealSlice(np.zeros((30, 180)))}
    gallery = Gallery(Scene("", (10, 60), (8, 8), results, Calibration(scan_step=(4.0, 0.5))))
    for figure in map(gallery.find, results):
        assert figure.aspect() == pytest.approx(30 / 40)
        assert markup.scale_bar(figure, 60) == (20, "1 nm")
        assert "--aspect:0.75000" in still(figure, 64)


def test_an_unsure_orientation_has_no_colour_and_an_unindexed_one_is_empty():
    rgb = np.tile(np.reshape([1.0, 0.5, 0.0], (3, 1, 1)), (1, 1, 4))
    rgb[..., 3] = np.nan
    results = {
        "orientation_ipf_z": RealSlice(rgb, labels=("red", "green", "blue")),
        "orientation_confidence": RealSlice(np.array([[0.95, 0.6, 0.2, np.nan]])),
    }
    [figure] = Gallery(Scene("", (1, 4), (8, 8), results, Calibration())).figures(
        "orientation_ipf_z"
    )
    pixels = colours.packed(figure.data, figure, colours.choose_scale(figure))
    sure, half, unsure, empty = pixels.view(np.uint8).reshape(4, 4).tolist()
    assert sure == [255, 128, 0, 255] and empty[3] == 0
    assert unsure[0] == unsure[1] == unsure[2] < half[0] < sure[0]


@pytest.mark.parametrize(
    ("length", "error", "text"),
    [
        (139_420.0, 840.0, "13.94 ± 0.08 µm"),
        (-2512.0, 14.0, "−251.2 ± 1.4 nm"),
        (3.2, 61.0, "3 ± 61 Å"),
        (18.44, None, "18.4 Å"),
    ],
)
def test_a_length_has_no_more_digits_than_its_error_allows(length, error, text):
    assert length_text(length, error) == text


def test_a_skipped_stage_asks_only_for_what_a_finished_scan_can_be_given():
    reason = "set scan.step and beam.voltage_kv (or record.raw=true, probe.file, no.such)."
    assert asked_for(reason) == ["scan.step", "beam.voltage_kv"]
