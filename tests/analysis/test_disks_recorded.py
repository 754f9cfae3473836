"""The survey and the disk finder on recordings and on others' simulations, with no settings."""

import numpy as np
import pytest
from scipy.spatial import cKDTree

from stream4d.analysis.disks import make_finder
from stream4d.analysis.survey.verdict import survey_frames
from stream4d.formats.scans import read_reference
from stream4d.model.settings import Settings
from support.disks import by_frame


def analyse(frames, vacuum=None):
    frames = frames.reshape(-1, *frames.shape[-2:]).astype(np.float32)
    bad = np.zeros(frames.shape[1:], bool)
    beam, survey = survey_frames(frames, bad, Settings(), vacuum=vacuum)
    return beam, by_frame(make_finder(beam, bad, mask=survey.mask).find(frames))


def off_lattice(peaks, origin, basis):
    """Each peak's indices, and its distance from the lattice that best fits all the peaks."""
    indices = np.round((peaks[:, :2] - origin) @ np.linalg.inv(basis))
    design = np.column_stack([indices, np.ones(len(peaks))])
    fitted = design @ np.linalg.lstsq(design, peaks[:, :2], rcond=None)[0]
    return indices, np.hypot(*(peaks[:, :2] - fitted).T)


def test_a_nanobeam_pattern_with_uneven_disks_and_negative_pixels(data):
    beam, (peaks,) = analyse(read_reference(data / "crystalline/dd020.dm3"))
    np.testing.assert_allclose(beam.origin, (100.4, 133.5), atol=0.5)
    assert 4.2 < beam.radius < 5.2
    indices, distance = off_lattice(peaks, beam.origin, [[29.9, 4.0], [-5.4, 50.6]])
    assert len(np.unique(indices, axis=0)) == len(peaks) >= 25
    assert distance.max() < 2.5
    assert np.median(distance) < 0.7


def test_spots_on_a_diffuse_background_about_a_saturated_beam(data):
    beam, found = analyse(read_reference(data / "crystalline/test1.blo"))
    np.testing.assert_allclose(beam.origin, (72.2, 73.3), atol=0.5)
    assert beam.radius < 3
    for peaks in found:
        assert 12 <= len(peaks) <= 20
        np.testing.assert_allclose(peaks[0, :2], beam.origin, atol=0.5)
        # The spots stay put from one position to the next, as false ones would not.
        assert (cKDTree(found[0][:, :2]).query(peaks[:, :2])[0] > 1).sum() <= 2


def test_a_saturated_beam_at_the_edge_of_a_six_bit_frame(data):
    beam, found = analyse(read_reference(data / "merlin/scan4x2/001_4x2_6bit.mib"))
    np.testing.assert_allclose(beam.origin, (112, 26), atol=4)
    for peaks in found:
        np.testing.assert_allclose(peaks[0, :2], beam.origin, atol=3)
        assert len(peaks) <= 5


def test_powder_rings_hold_no_disks(data):
    beam, (peaks,) = analyse(read_reference(data / "rings/au_xgrating_20cm.tif"))
    np.testing.assert_allclose(beam.origin, (127.6, 127.4), atol=0.1)
    np.testing.assert_allclose(peaks[0, :2], beam.origin, atol=0.1)
    assert len(peaks) <= 2


@pytest.mark.parametrize(("row", "error"), [(0, 0.15), (1, 0.4)])
@pytest.mark.parametrize("given", [True, False])
def test_dynamical_disks_are_found_once_each(data, row, error, given):
    silicon = np.load(data / "multislice/silicon_nanobeam.npz")
    frames = np.random.default_rng(0).poisson(1e6 * silicon["patterns"][row])
    beam, found = analyse(frames, silicon["probe"] if given else None)
    np.testing.assert_allclose(beam.origin, (87.5, 95.5), atol=0.03)
    for peaks in found:
        basis = [[20.83, 0], [0, 14.73]]
        indices, _ = off_lattice(peaks, beam.origin, basis)
        assert len(np.unique(indices, axis=0)) == len(peaks) >= 40
        _, distance = off_lattice(peaks[peaks[:, 2] > 2000], beam.origin, basis)
        assert np.median(distance) < error
        assert distance.max() < 4 * error


def test_an_atomic_resolution_scan_has_no_separate_disks(data):
    frames = np.load(data / "multislice/graphene_atomic.npz")["frames"][0]
    beam, _ = analyse(frames)
    np.testing.assert_allclose(beam.origin, 35, atol=0.02)
    # The area under a flat disk gives its radius too.
    mean = frames.mean(axis=0)
    assert beam.radius == pytest.approx(
        np.sqrt(mean.sum() / mean[30:41, 30:41].mean() / np.pi), rel=0.005
    )
    assert "disks.enabled=true" in beam.no_disks_reason
