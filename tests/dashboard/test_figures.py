"""Contrast, colours, scale bars and the geometry of what is drawn."""

import numpy as np
import pytest

from stream4d.model.calibration import Calibration
from stream4d.model.data import RealSlice
from stream4d_dashboard.app import shapes
from stream4d_dashboard.figures import colours, markup
from stream4d_dashboard.figures.gallery import Gallery
from stream4d_dashboard.figures.kinds import Picture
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
