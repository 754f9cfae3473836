"""A live scan is processed without the settings that do not fit it, and names each of them."""

import numpy as np
import pytest

from stream4d import InputError
from stream4d.engine.frames import StoredSlots
from stream4d.engine.planning import make_live_plan
from stream4d.engine.survey import settle
from stream4d.formats.scans import array_scan
from stream4d.model.settings import Settings
from support.cubes import crystal


@pytest.fixture(scope="module")
def scan():
    return array_scan(crystal((4, 5)), Settings())


@pytest.fixture
def small(tmp_path):
    np.save(tmp_path / "small.npy", np.ones((5, 7)))
    return str(tmp_path / "small.npy")


def settled(scan, settings, strict=False):
    plan = make_live_plan(scan.start, settings)
    readable = np.ones(plan.layout.position_count, bool)
    return settle(plan, StoredSlots(scan, plan.layout), readable, None, strict=strict)


def dropped(warnings):
    return [w.rpartition(" ")[2] for w in warnings if "processed without" in w]


def test_the_plan_keeps_what_fits_and_names_the_rest(scan, small):
    settings = {"detector.dark": small, "detector.gain": small, "detector.binning": 2}
    plan = make_live_plan(scan.start, settings | {"scan.crop": [0, 9, 0, 9]})
    assert dropped(plan.warnings) == ["scan.crop", "detector.dark", "detector.gain"]
    assert plan.settings.detector.binning == 2
    assert not plan.references


def test_a_mask_that_does_not_fit_costs_no_other_setting(scan, small):
    kept = {"probe.region": [0, 2, 0, 2], "detectors.good": {"shape": "circle", "radius": 4}}
    setup = settled(scan, kept | {"detectors.bad": {"shape": "mask", "file": small}})
    assert dropped(setup.beam.warnings) == ["detectors.bad"]
    assert list(setup.settings.detectors) == ["good"]
    assert setup.beam.source == settled(scan, kept).beam.source != settled(scan, {}).beam.source


def test_a_probe_region_outside_the_scan_is_named(scan):
    settings = {"probe.region": [10, 12, 0, 2]}
    assert dropped(settled(scan, settings).beam.warnings) == ["probe.region"]
    with pytest.raises(InputError, match="holds no position"):
        settled(scan, settings, strict=True)
