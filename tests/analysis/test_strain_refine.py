"""The fit of disks to frames, against a plain fit and against dynamical diffraction."""

import numpy as np
import pytest
from scipy import optimize, special

from stream4d.analysis.beam import survey_beam
from stream4d.analysis.disks import make_finder
from stream4d.analysis.strain.lattice import confirm_grains, map_lattices
from stream4d.analysis.strain.refine import plan_refinement, refine_lattices
from stream4d.analysis.strain.tensor import map_strain
from stream4d.kernels.strain import surface_fit
from stream4d.model.data import PointListArray
from stream4d.model.settings import Settings
from support.bloch import Experiment

IRON = Experiment("Fe", (1, 1, 1), 120, 2.0, 3, 150, (128, 140), blur=0.3)
ALUMINIUM = Experiment("Al", (0, 0, 1), 80, 4.0, 12, 300, (200, 216))
ARSENIDE = Experiment("GaAs", (1, 1, 0), 300, 1.5, 5, 200)


def live_lattices(datacube, probe=None, bad=None):
    frames = datacube.reshape(-1, *datacube.shape[2:])
    bad = np.zeros(frames.shape[1:], bool) if bad is None else bad
    beam = survey_beam(frames, bad, Settings(), vacuum=None if probe is None else probe[None])
    found = make_finder(beam, bad, Settings().disks).find(frames)
    peaks = PointListArray.from_counts(found.data, found.counts, datacube.shape[:2])
    return confirm_grains(map_lattices(peaks, beam.origin, beam.radius), peaks.counts), beam


def rms_error(lattices, truth):
    errors = map_strain(lattices).per_grain[:2] - truth[:2, None]
    return np.sqrt(np.mean((errors - errors.mean(axis=(1, 2), keepdims=True)) ** 2))


def exposed(patterns, rows, dose=1e6):
    return np.random.default_rng(0).poisson(dose * patterns, (rows, *patterns.shape)).astype("f4")


@pytest.fixture(scope="module")
def iron():
    return IRON.patterns(8)


@pytest.mark.parametrize("experiment", [IRON, ALUMINIUM, ARSENIDE], ids=lambda e: e.crystal)
def test_thick_crystals(experiment):
    patterns, truth = experiment.patterns(6, seed=3, samples=11)
    datacube = exposed(patterns, 2)
    for probe in (experiment.probe(), None):
        live, beam = live_lattices(datacube, probe)
        refined = refine_lattices(datacube, live, beam.template, beam.radius)
        error = rms_error(refined, truth)
        assert error < min(5e-4, rms_error(live, truth))
        assert 0.5 < error / np.median(refined.errors()) < 2


def test_camera_units_change_nothing(iron):
    datacube = exposed(iron[0], 1)
    live, beam = live_lattices(datacube, IRON.probe())
    plain = refine_lattices(datacube.astype(np.uint16), live, beam.template, beam.radius)
    for gain, pedestal in ((1e-6, 0), (250, 3e4)):
        scaled = refine_lattices(gain * datacube + pedestal, live, beam.template, beam.radius)
        assert scaled.bases == pytest.approx(plain.bases, abs=2e-3)
        assert scaled.errors() == pytest.approx(plain.errors(), rel=0.05)


def test_masked_pixels_are_left_out(iron):
    datacube = exposed(iron[0], 2)
    bad = np.random.default_rng(1).random(datacube.shape[2:]) < 0.02
    bad[:, 88:90] = True
    live, beam = live_lattices(datacube * ~bad, IRON.probe(), bad)
    dead, stuck = (
        refine_lattices(np.where(bad, value, datacube), live, beam.template, beam.radius, bad)
        for value in (0, 6e4)
    )
    assert np.array_equal(dead.fits, stuck.fits)
    assert rms_error(dead, iron[1]) < 5e-4


def disk(x, y):
    return special.ndtr((6 - np.hypot(x, y)) / 0.7)


def draw(centres, surfaces, shape=(120, 132)):
    """Soft disks, each times a quadratic surface, on a sloping background."""
    x, y = np.indices(shape)
    frame = 30 + 0.2 * x
    for (cx, cy), (height, sx, sy, curve) in zip(centres, surfaces, strict=True):
        u, v = x - cx, y - cy
        frame = frame + height * disk(u, v) * (1 + sx * u + sy * v + curve * u * v)
    return frame


def grid(basis):
    return (np.indices((5, 5)).reshape(2, -1).T - 2) @ np.array(basis) + (60.3, 65.1)


def test_disks_agree_with_a_plain_nonlinear_fit():
    rng = np.random.default_rng(0)
    centres = grid([[22.2, 2.1], [-1.7, 24.3]])
    surfaces = rng.uniform((2e4, -0.08, -0.08, -0.01), (4e4, 0.08, 0.08, 0.01), (25, 4))
    frame = rng.poisson(draw(centres, surfaces)).astype(np.float32)
    probe = disk(*np.mgrid[-12:13, -12:13])
    live, _ = live_lattices(frame[None, None], probe)
    refiner = plan_refinement(frame[None], np.array([0]), live, probe, 6.0)
    disks = refiner.disk_table(1)
    refiner.refine(frame[None], live.labels[0], live.fits[0], disks)
    found = disks[0, disks[0, :, surface_fit.XX] > 100, surface_fit.X : surface_fit.Y + 1]
    assert len(found) == 25

    x, y = np.indices(frame.shape)
    for centre in found[::3]:
        near = np.hypot(x - centre[0], y - centre[1]) < 9
        root = 1 / np.sqrt(frame[near] + 1e3)

        def residuals(at, near=near, root=root):
            u, v = x[near] - at[0], y[near] - at[1]
            powers = np.array([u**0, u, v, u * u, u * v, v * v])
            design = (np.vstack([powers[:3], powers * disk(u, v)]) * root).T
            data = frame[near] * root
            return design @ np.linalg.lstsq(design, data, rcond=None)[0] - data

        assert optimize.least_squares(residuals, centre.round()).x == pytest.approx(
            centre, abs=0.01
        )


def test_lens_distortion_is_no_strain_when_the_light_moves():
    rng = np.random.default_rng(0)
    centres = grid([[22.2, 2.1], [-1.7, 24.3]])
    offsets = centres - centres[12]
    centres = centres + 1.5e-6 * offsets * np.sum(offsets**2, axis=1)[:, None]
    frames = []
    for reach in np.linspace(22, 60, 24):
        heights = 3e3 * np.exp(-np.sum(offsets**2, axis=1) / reach**2) + 30
        frames.append(rng.poisson(draw(centres, np.outer(heights, [1, 0, 0, 0]))))
    datacube = np.array(frames, np.uint16)[None]
    live, beam = live_lattices(datacube)
    refined = refine_lattices(datacube, live, beam.template, beam.radius)
    assert rms_error(refined, np.zeros((2, 24))) < min(2e-4, rms_error(live, np.zeros((2, 24))) / 2)
