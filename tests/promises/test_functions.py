"""The functions that the release's method pages list still give what those pages say.

The manual's own examples, in `test_interface.py`, call the others.
"""

import numpy as np
import pytest
from pytest import approx
from scipy import ndimage

import stream4d
from stream4d.analysis import calibration, glass, polar
from stream4d.analysis.beam import survey_beam
from stream4d.analysis.classes import bragg_features, classify
from stream4d.analysis.disks import make_finder
from stream4d.analysis.phase_map import map_phases
from stream4d.analysis.strain import lattice, provisional, refine, tensor
from stream4d.model.settings import Settings
from stream4d_sim import Detector, simulate

ORIGIN = (60.4, 73.7)
X, Y = np.indices((128, 140)) - np.reshape(ORIGIN, (2, 1, 1))
GOLD_Q = np.sqrt([3, 4, 8, 11]) / 4.078
RINGS = 1 + sum(100 * np.exp(-((np.hypot(X, Y) - q / 0.015) ** 2) / 2) for q in GOLD_Q)


def with_disks(scan):
    cube = scan.datacube()
    frames, bad = cube.reshape(-1, *cube.shape[2:]), np.zeros(cube.shape[2:], bool)
    beam = survey_beam(frames, bad, Settings())
    found = make_finder(beam, bad).find(frames)
    return beam, stream4d.PointListArray.from_counts(found.data, found.counts, cube.shape[:2])


@pytest.fixture(scope="module")
def crystal():
    stretch = np.zeros((4, 6))
    stretch[3] = 0.01
    scan = simulate("crystal", scan_shape=(4, 6), strain={"exx": stretch}, vacuum=False)
    return scan, *with_disks(scan)


def test_origins(crystal):
    scan, beam, peaks = crystal
    truth = np.array([scan.truth["origin_x"], scan.truth["origin_y"]])
    for measure in (calibration.direct_beam_origins, calibration.friedel_origins):
        measured = measure(peaks, beam.origin, tolerance=3)
        assert measured == approx(truth, abs=0.2)
    assert calibration.fit_origin(*measured).values == approx(truth, abs=0.2)
    centres = calibration.disk_centers(scan.read(0, 2), np.array([beam.origin] * 2), beam.radius)
    assert centres == approx(truth[:, 0, :2].T, abs=0.2)

    first = np.arange(24).reshape(4, 6) == 0
    offsets, intensities = calibration.centered_peaks(peaks, *truth, where=first)
    assert offsets.shape == (2, len(intensities)) == (2, peaks.counts[0, 0])
    assert offsets[:, intensities.argmax()] == approx((0, 0), abs=0.2)
    image = calibration.calibrated_vector_map(peaks, *truth, stream4d.Calibration(), (129, 145))
    assert np.unravel_index(image.argmax(), image.shape) == (64, 72)


def test_beamstop():
    shadow = (np.hypot(X, Y) < 10) | ((abs(X) < 4) & (Y > 0))
    found = calibration.find_beamstop((RINGS + 500 * np.exp(-np.hypot(X, Y) / 25)) * ~shadow)
    assert found.mask[shadow].mean() > 0.95 and found.mask[~shadow].mean() < 0.1
    assert found.center == approx(ORIGIN, abs=0.5)


def test_rings_and_pixel_size():
    angles = np.linspace(0, 2 * np.pi, 300)
    rings = calibration.fit_rings(42 * np.cos(angles), 40 * np.sin(angles))
    assert rings.ratio == approx(1.05, abs=0.002)
    assert np.sin(np.radians(rings.angle_deg)) == approx(0, abs=0.02)
    assert rings.radii == approx([41], abs=0.1)
    size = calibration.pixel_size_from_rings(GOLD_Q / 0.015, "Au")
    assert size.value == approx(0.015, rel=0.002)
    profile = polar.radial_profile(RINGS, ORIGIN, step=0.5)
    size = calibration.refine_pixel_size(profile, "Au", 0.0152, span=(20, 58), width=2.5)
    assert size == approx(0.015, rel=0.002)
    size = calibration.pixel_size_from_probe(10, semiangle_mrad=2.508, voltage_kv=200)
    assert size == approx(0.01, rel=0.001)
    image = polar.polar_transform(np.hypot(X, Y), ORIGIN, max_radius=50)
    assert image.values.shape == (len(image.radii), len(image.angles))
    assert image.values[20] == approx(image.radii[20], abs=0.05)


def test_rotations():
    rng, turn = np.random.default_rng(0), np.exp(1j * np.radians(30))
    phase = ndimage.gaussian_filter(1.0 * (rng.random((48, 56)) < 0.01), 2)
    along_x, along_y = np.gradient(phase)
    com = (along_x + 1j * along_y) / turn
    points = np.array([0, 10, 3 + 7j])
    found = [
        calibration.rotation_from_curl(com.real, com.imag),
        calibration.rotation_from_contrast(com.real, com.imag),
        calibration.rotation_from_points(*(np.c_[p.real, p.imag] for p in (points / turn, points))),
        calibration.rotation_from_shadow(*shadow_and_image()),
    ]
    for rotation in found:
        assert (rotation.angle_deg, rotation.flip) == (approx(30, abs=2), False)
        assert 0.5 < rotation.confidence < 1.001


def shadow_and_image():
    """Particles as a defocused probe shows them on a detector turned by 30°, and as scanned."""
    particles = np.random.default_rng(3).uniform((-4, -4, 1), (28, 32, 2.5), (16, 3))

    def transmission(x, y):
        return np.exp(-sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / r**2) for a, b, r in particles))

    rays = 0.3 * (X + 1j * Y) * np.exp(1j * np.radians(30))
    shadow = 400 * transmission(12 + rays.real, 15 + rays.imag) * (np.hypot(X, Y) < 52)
    return shadow, transmission(*np.indices((24, 30)))


def test_lattices_and_strain(crystal):
    scan, beam, peaks = crystal
    first = peaks.data[: peaks.counts[0, 0]]
    indices, distances = lattice.index_peaks(
        first, *lattice.find_lattice(first, beam.origin, beam.radius)
    )
    assert indices.shape == (len(first), 2) and np.median(distances) < 0.3

    lattices = lattice.map_lattices(peaks, beam.origin, beam.radius)
    lattices = lattice.confirm_grains(lattices, peaks.counts)
    refined = refine.refine_lattices(scan.datacube(), lattices, beam.template, beam.radius)
    so_far = provisional.provisional_strain(peaks, beam.origin, beam.radius)
    so_far = provisional.provisional_strain(peaks, beam.origin, beam.radius, previous=so_far)
    for strain in (tensor.map_strain(lattices), tensor.map_strain(refined), so_far.strain):
        for name in ("exx", "eyy", "exy", "theta"):
            assert strain[name] == approx(scan.truth[f"strain_{name}"], abs=0.002)
    median = tensor.median_basis(refined.bases.reshape(-1, 2, 2))
    assert tensor.strain_between(refined.bases, median)[0, 3] == approx(0.01, abs=0.002)

    frames = scan.read(0, 24)
    refiner = refine.plan_refinement(frames, np.arange(24), lattices, beam.template, beam.radius)
    fits = refiner.refine(frames[:6], lattices.labels[0], lattices.fits[0])
    assert fits.shape == lattices.fits[0].shape and np.isfinite(fits).all()


def test_classes_and_phases():
    beam, peaks = with_disks(simulate("twins", grains=3, scan_shape=(8, 10)))
    features = bragg_features(peaks, origin=beam.origin)
    classes = classify(features)
    assert classes.components.shape == (3, len(features.maxima))
    assert (len(classes.refine()), len(classes.with_count(2))) == (3, 2)
    crystals = np.repeat([[0, -1, -1]], 10, axis=0)
    labels, names = map_phases(crystals, np.roll(crystals, 1, axis=1))
    assert [names[label] for label in labels[0, :2]] == ["crystal 0", "glass 0"]
    assert labels[0, 2] == -1


def test_shot_noise_and_fluctuations():
    halo = 5 + 50 * np.exp(-((np.hypot(X, Y) - 40) ** 2) / 128)
    frames = 3.0 * np.random.default_rng(0).poisson(halo, (16, *halo.shape))
    assert glass.measure_shot_noise(frames).gain == approx(3, rel=0.05)
    grid = glass.RingGrid.covering(halo.shape, ORIGIN)
    curves = glass.fluctuations(glass.fem_sums(grid.bin(frames, ORIGIN).adapted()))
    assert curves.mean.shape == curves.median.shape == curves.azimuthal.shape == grid.radii.shape


def test_the_calibration_says_how_good_a_standard_was(tmp_path):
    scan = simulate("gold", scan_shape=(8, 10), detector=Detector(ellipse_ratio=1.03))
    settings = {"calibration.standard": "Au", "analyses": ["calibration"]}
    with stream4d.analyze(scan, tmp_path / "a.emd", settings, report=False) as results:
        values = results.stages["calibration"].values
    assert values["ellipse_source"] and values["pixel_size_source"]
    assert values["rings_ratio_error"] < 0.01 and values["standard_confidence"] > 0.5


def test_the_calibration_says_how_good_a_shadow_image_was(tmp_path):
    shadow, image = shadow_and_image()
    np.save(tmp_path / "shadow.npy", shadow)
    disk = np.hypot(*(np.indices((16, 18)) - 8)) < 3.5
    cube = np.random.default_rng(0).poisson(300 * image[..., None, None] * disk).astype("u2")
    settings = {"calibration.shadow_image": tmp_path / "shadow.npy", "analyses": ["calibration"]}
    with stream4d.analyze(cube, tmp_path / "a.emd", settings, report=False) as results:
        assert results.stages["calibration"].values["shadow_confidence"] > 0.5
        assert results.calibration.rotation_deg == approx(30, abs=2)
