"""Orientation maps from frames, through the stages."""

import numpy as np
import pytest

from stream4d_sim import Detector, simulate
from support.grains import errors_deg, from_euler, rotations_of
from support.scans import make_scan, run_stages

STEEL = {"austenite": "austenite", "ferrite": "ferrite"}


def mapped(simulated, settings):
    scan = make_scan(simulated.datacube(), simulated.start.settings | settings)
    return run_stages(scan, "orientation")


def steel(detector=None):
    return simulate("steel", scan_shape=(20, 26), grains=10, detector=detector)


def is_right(scan, truth):
    found = from_euler(scan["orientation_euler"])
    close = errors_deg(found, truth["orientation"], rotations_of("Cu")) < 5
    return close & (scan["orientation_phase"] == truth["orientation_phase"])


@pytest.mark.parametrize(
    "detector",
    [
        Detector(rotation_deg=65, flip=True),
        Detector(descan=((0.1, 0.03), (-0.04, 0.08)), ellipse_ratio=1.03, ellipse_angle_deg=25),
        Detector(rotation_deg=200, beamstop=9),
    ],
    ids=["mirrored", "descan and ellipse", "beamstop"],
)
def test_two_phases_are_mapped_in_scan_axes(detector):
    simulated = steel(detector)
    scan = mapped(simulated, simulated.suggested_settings)
    right, sure = is_right(scan, simulated.truth), scan["orientation_confidence"] > 0.9
    assert right[sure].mean() >= 0.95
    assert sure.mean() >= 0.6
    values = scan.stages["orientation"].values
    assert values["q_pixel_size"] == pytest.approx(simulated.truth["q_pixel_size"], rel=0.005)


def test_grains_twins_and_indices():
    simulated = steel()
    scan, labels = mapped(simulated, simulated.suggested_settings), simulated.truth["grains"]
    grains = scan["orientation_grains"]
    known = grains >= 0
    for grain in np.unique(grains[known]):
        assert len(np.unique(labels[grains == grain])) == 1

    # A position is on a boundary if the next row or column is another grain.
    twins, on_edge = simulated.truth["twins"], np.zeros(labels.shape, bool)
    on_edge[:-1] |= twins[:-1] != twins[1:]
    on_edge[:, :-1] |= twins[:, :-1] != twins[:, 1:]
    marked = scan["orientation_twins"].astype(bool)
    assert marked.sum() > 10
    assert on_edge[marked].all()
    assert np.median(scan["orientation_boundaries"][marked]) == pytest.approx(60, abs=3)

    row, col = np.unravel_index(scan["orientation_confidence"].argmax(), labels.shape)
    spots = scan.results["orientation_hkl"][row, col]
    constant = (3.59, 2.8665)[scan["orientation_phase"][row, col]]
    hkl = np.column_stack([spots[name] for name in "hkl"])
    g = hkl @ from_euler(scan["orientation_euler"][:, row, col]).T / constant
    places = [spots[f"q{axis}"] - scan[f"origin_{axis}"][row, col] for axis in "xy"]
    assert len(spots) > 4
    np.testing.assert_allclose(g[:, :2].T / simulated.truth["q_pixel_size"], places, atol=1)


def test_an_unknown_pixel_size_is_found_and_said_to_be():
    simulated = steel()
    settings = {"beam": {"voltage_kv": simulated.start.settings["beam"]["voltage_kv"]}}
    report = mapped(simulated, settings | {"crystals": STEEL}).stages["orientation"]
    assert report.values["q_pixel_size_source"] == "found"
    assert report.values["q_pixel_size"] == pytest.approx(
        simulated.truth["q_pixel_size"], rel=0.005
    )
    assert any("pixel size was found" in text for text in report.warnings)
    assert any("rotation is unknown" in text for text in report.warnings)


def test_the_wrong_crystal_gives_a_warning_and_no_confident_colour():
    simulated = steel()
    scan = mapped(simulated, simulated.suggested_settings | {"crystals": {"oxide": "SrTiO3"}})
    assert np.nanmax(scan["orientation_confidence"]) < 0.9
    assert any("few patterns fit oxide" in text for text in scan.stages["orientation"].warnings)


@pytest.mark.parametrize("specimen", ["glass", "vacuum"])
def test_a_glass_and_vacuum_are_not_indexed(specimen):
    scan = mapped(simulate(specimen, scan_shape=(10, 12)), {"crystals": {"Si": "Si"}})
    if scan.stages["orientation"].status != "skipped":
        assert np.nanmax(scan["orientation_confidence"]) < 0.5


@pytest.mark.parametrize(
    ("settings", "key"), [({}, "crystals.NAME"), ({"crystals": STEEL, "beam": {}}, "voltage_kv")]
)
def test_what_is_missing_is_named(settings, key):
    report = mapped(simulate("steel", scan_shape=(4, 5)), settings).stages["orientation"]
    assert report.status == "skipped"
    assert key in report.reason
