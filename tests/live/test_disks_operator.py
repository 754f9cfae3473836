"""Disks through the whole live path, on the simulators' specimens."""

import numpy as np
import pytest
from scipy.spatial import cKDTree

from stream4d_sim import Detector, simulate
from support.scans import make_scan


@pytest.mark.parametrize("specimen", ["crystal", "twins", "vacuum", "glass"])
def test_peaks_and_their_vector_map_match_the_specimen(specimen):
    simulated = simulate(specimen, scan_shape=(3, 4), detector=Detector(hot_pixels=5))
    results = make_scan(simulated).results
    for index in np.ndindex(3, 4):
        peaks, truth = results["peaks"][index], simulated.peaks(*index)
        distance, nearest = cKDTree(truth[:, :2]).query(np.column_stack([peaks["qx"], peaks["qy"]]))
        assert (distance < 1.5).mean() > 0.95
        assert peaks["intensity"][0] == pytest.approx(truth[nearest[0], 2], rel=0.05)
    assert results["bvm"].data.sum() == pytest.approx(results["peaks"].data["intensity"].sum())


def test_an_atomic_resolution_scan_has_disks_only_when_asked():
    simulated = simulate("atomic", scan_shape=(3, 4))
    assert "peaks" not in make_scan(simulated).results
    forced = make_scan(simulated, settings={"disks.enabled": True})
    assert (forced.results["peaks"].counts >= 1).all()


@pytest.mark.parametrize("camera", ["rdf", "halo"])
def test_a_glass_behind_a_beamstop_has_an_origin_but_no_probe(camera):
    simulated = simulate("glass", scan_shape=(3, 4), camera=camera, detector=Detector(beamstop=13))
    beam = make_scan(simulated).setup.beam
    truth = [simulated.truth[name].mean() for name in ("origin_x", "origin_y")]
    np.testing.assert_allclose(beam.origin, truth, atol=0.5)
    assert (beam.radius, beam.direct_visible) == (None, False)


def test_blurred_electrons_under_read_noise_are_not_disks():
    camera = Detector(gain=20, read_noise=4, splash=1.0, dtype="float32")
    simulated = simulate("glass", scan_shape=(2, 8), dose=2e4, detector=camera)
    assert make_scan(simulated).results["peaks"].counts.mean() < 1.5
