"""Lattices and strain from lists of peaks."""

import h5py
import numpy as np
import pytest

from stream4d.analysis.strain.lattice import confirm_grains, find_lattice, index_peaks, map_lattices
from stream4d.analysis.strain.provisional import provisional_strain
from stream4d.analysis.strain.tensor import COMPONENTS, NoReference, map_strain
from stream4d.model.calibration import Calibration
from stream4d.model.data import PEAK_DTYPE, PointListArray
from stream4d.model.settings.strain import StrainSettings
from support.peak_lists import (
    ZONES,
    distinct_lattices,
    fraction_right,
    lattice,
    peak_lists,
    voronoi_grains,
)

RADIUS = 3.0
SQUARE = lattice(*ZONES[0], 11)


def table(vectors, intensity=1.0):
    peaks = np.zeros(len(vectors), PEAK_DTYPE)
    peaks["qx"], peaks["qy"], peaks["intensity"] = vectors.real, vectors.imag, intensity
    return peaks


def deformation(exx=0.0, eyy=0.0, exy=0.0, theta=0.0):
    """What a real-space stretch, then a turn, does to reciprocal vectors: q → a q + b q*."""
    exx, eyy, exy, theta = np.broadcast_arrays(exx, eyy, exy, theta)
    stretch = np.moveaxis([[1 + exx, exy], [exy, 1 + eyy]], (0, 1), (-2, -1))
    (xx, xy), (_, yy) = np.moveaxis(np.linalg.inv(stretch), (-2, -1), (0, 1))
    return np.exp(1j * theta) * (xx + yy) / 2, np.exp(1j * theta) * ((xx - yy) / 2 + 1j * xy)


def grains_of(peaks, radius=RADIUS, **options):
    return confirm_grains(map_lattices(peaks, (0, 0), radius, **options), peaks.counts)


def one_grain(shape, **options):
    return peak_lists(np.zeros(shape, int), [SQUARE], **options)


@pytest.mark.parametrize("zone", [*ZONES, (9, 40j)])
def test_one_pattern_with_missing_and_false_peaks(zone):
    rng = np.random.default_rng(1)
    for turn in range(0, 180, 13):
        vectors = lattice(*zone, turn)
        vectors = vectors[(rng.random(len(vectors)) < 0.75) | (vectors == 0)]
        vectors = np.append(vectors, rng.uniform(-70, 70, (5, 2)) @ [1, 1j])
        intensity = np.exp(-np.abs(vectors) / 30) * rng.lognormal(0, 0.5, len(vectors))
        # A lattice must explain most of the diffracted intensity: false peaks get a quarter.
        intensity[-5:] *= intensity[1:-5].sum() / intensity[-5:].sum() / 3
        noise = rng.normal(0, 0.1, (len(vectors), 2)) @ [1, 1j]
        peaks = table(vectors + noise + (60 + 71j), intensity)
        origin, basis = find_lattice(peaks, (61, 70), RADIUS)
        assert origin == pytest.approx((60, 71), abs=0.15)
        area = abs((np.conj(zone[0]) * zone[1]).imag)
        assert np.linalg.det(basis) == pytest.approx(area, rel=0.01)
        assert index_peaks(peaks, origin, basis)[1][:-5].max() < 0.6


def test_forbidden_reflections_and_a_hidden_direct_beam():
    h, k = np.mgrid[-4:5, -4:5].reshape(2, -1)
    allowed = ((h + k) % 4 != 2) & ((h != 0) | (k != 0))  # Diamond along [110].
    vectors = (h * (21 + 15j) + k * (-21 + 15j))[allowed]
    origin, basis = find_lattice(table(vectors, np.exp(-np.abs(vectors) / 30)), (1, -1), 6)
    assert origin == pytest.approx((0, 0), abs=1e-3)
    assert np.abs(basis) == pytest.approx(np.array([[21, 15], [21, 15]]), abs=1e-3)


def test_no_lattice_in_a_row_a_few_peaks_or_a_ring():
    ring = np.append(0, 30 * np.exp(1j * np.random.default_rng(0).uniform(0, 6.3, 14)))
    for vectors in (np.arange(-3, 4) * (20 + 3j), SQUARE[:3], SQUARE[:0], ring, np.zeros(9) * 1j):
        assert find_lattice(table(vectors), (0, 0), RADIUS) is None


def test_the_fit_is_plain_least_squares_when_no_peak_is_an_outlier():
    noise = 0.05 * np.exp(1j * np.random.default_rng(0).uniform(0, 6.3, len(SQUARE)))
    peaks = table(SQUARE + noise)
    origin, basis = find_lattice(peaks, (0, 0), RADIUS)
    design = np.column_stack([np.ones(len(peaks)), index_peaks(peaks, origin, basis)[0]])
    plain = np.linalg.lstsq(design, np.column_stack([peaks["qx"], peaks["qy"]]), rcond=None)[0]
    assert np.vstack([origin, basis]) == pytest.approx(plain, abs=2e-3)


@pytest.mark.parametrize(
    "truth",
    [(0.05, 0, 0, 0), (-0.07, 0.06, 0, 0), (0, 0, 0.04, 0), (0, 0, 0, 0.12), (0.05, 0, 0.02, -0.1)],
)
@pytest.mark.parametrize("zone", [ZONES[1], (9, 40j)])
def test_large_strain_and_rotation_read_exactly(truth, zone):
    on = np.arange(8) >= 5
    deform = deformation(*(value * on * np.ones((6, 1)) for value in truth))
    peaks = peak_lists(np.zeros((6, 8), int), [lattice(*zone, 20)], jitter=0, deform=deform)
    strain = map_strain(grains_of(peaks))
    for name, value in zip(COMPONENTS, truth, strict=True):
        assert np.abs(strain[name] - value * on).max() < 3e-4


def test_descan_is_no_strain():
    peaks = one_grain((9, 7), jitter=0, strays=0)
    rows, cols = np.divmod(peaks.owners(), 7)
    peaks.data["qx"] += rows - 4
    peaks.data["qy"] -= 0.8 * cols
    assert np.abs(map_strain(grains_of(peaks)).per_grain[:4]).max() < 1e-5


def test_strain_along_a_chosen_direction():
    peaks = one_grain((1, 5), jitter=0, strays=0, deform=deformation(np.array([0, 0, 0, 0, 0.01])))
    strain = map_strain(grains_of(peaks), settings=StrainSettings(direction_deg=30))
    assert strain.per_grain[:3, 0, 4] == pytest.approx([0.0075, 0.0025, -0.00433], abs=1e-5)


@pytest.mark.parametrize("jitter", [0.02, 0.4])
def test_error_map_matches_the_scatter(jitter):
    strain = map_strain(grains_of(one_grain((20, 24), jitter=jitter)))
    assert 0.7 < np.std(strain.per_grain[:2] / strain["error"]) < 1.4


def test_given_vectors_need_not_be_the_shortest():
    lattices = grains_of(one_grain((3, 4), jitter=0, strays=0, deform=deformation([0.02] * 12)))
    first, second = np.exp(1j * np.radians(11)) * np.array([48, 24 + 24j])
    pixels = np.array([[first.real, first.imag], [second.real, second.imag]])
    strain = map_strain(lattices, settings=StrainSettings(reference_vectors=pixels.tolist()))
    assert strain.per_grain[:4, 1, 1] == pytest.approx([0.02, 0, 0, 0], abs=1e-5)

    # A detector turned by 90° has its x along the scan's y.
    turned = 0.01 * pixels[:, ::-1] * [-1, 1]
    settings = StrainSettings(reference_vectors=turned.tolist(), vector_units="1/A")
    strain = map_strain(lattices, Calibration(q_pixel_size=0.01, rotation_deg=90), settings)
    assert strain.per_grain[:4, 1, 1] == pytest.approx([0, 0.02, 0, 0], abs=1e-5)
    with pytest.raises(NoReference, match="q_pixel_size"):
        map_strain(lattices, settings=settings)
    with pytest.raises(NoReference, match="no grain"):
        map_strain(lattices, vectors=np.array([[33.0, 0], [0, 12]]))


def test_each_grain_has_its_own_lattice_and_vacuum_none():
    truth = voronoi_grains((40, 48), 9) - 1
    peaks = peak_lists(truth, distinct_lattices(8))
    lattices = grains_of(peaks, threads=2)
    assert fraction_right(lattices.labels, truth) > 0.995
    assert (lattices.labels[truth < 0] == -1).all()
    assert np.nanmax(np.abs(map_strain(lattices).per_grain[:4])) < 0.006
    assert np.array_equal(lattices.fits, grains_of(peaks).fits, equal_nan=True)


def test_a_reference_region_shows_its_grain_alone():
    truth = np.broadcast_to(np.arange(12) >= 8, (10, 12)).astype(int)
    twin = lattice(*ZONES[2])
    lattices = grains_of(peak_lists(truth, [twin, twin.conj()]))
    assert np.isfinite(map_strain(lattices)["exx"]).all()
    strain = map_strain(lattices, settings=StrainSettings(reference=(0, 4, 7, 12)))
    assert np.array_equal(np.isfinite(strain["exx"]), truth == 1)
    assert np.abs(strain.per_grain[:4]).max() < 0.006


@pytest.mark.parametrize("size", [1, 4])
def test_a_small_twin_is_masked(size):
    truth = np.zeros((16, 16), int)
    truth[3 : 3 + size, 5 : 5 + size] = 1
    twin = lattice(*ZONES[2])
    strain = map_strain(grains_of(peak_lists(truth, [twin, twin.conj()])))
    assert np.array_equal(np.isnan(strain["exx"]), truth == 1)


@pytest.mark.parametrize("turn", [None, 12, 36.87], ids=["twin", "low angle", "sigma 5"])
def test_overlapping_grains_give_no_false_strain(turn):
    first = lattice(*ZONES[2]) if turn is None else SQUARE
    second = first.conj() if turn is None else lattice(*ZONES[0], 11 + turn)
    apart = np.abs(second[:, None] - first).min(axis=1) > 2 * RADIUS
    truth = np.broadcast_to(np.digitize(np.arange(20), [9, 11]), (12, 20))
    strain = map_strain(grains_of(peak_lists(truth, [first, [*first, *second[apart]], second])))
    assert len(strain.references) == 2
    assert fraction_right(strain.labels[truth != 1], truth[truth != 1] // 2) == 1
    assert np.nanmax(np.abs(strain.per_grain[:4])) < 0.008


def test_speckle_beside_a_crystal_is_masked():
    rng = np.random.default_rng(0)
    speckle = 24 * np.exp(1j * rng.uniform(0, np.pi, (400, 3))) * rng.normal(1, 0.04, (400, 3))
    patterns = [np.concatenate([[0], row, -row]) for row in speckle]
    truth = np.minimum(np.arange(600), 400).reshape(30, 20)
    lattices = grains_of(peak_lists(truth, [*patterns, SQUARE]))
    assert np.array_equal(lattices.labels, np.where(truth == 400, 0, -1))
    assert not len(grains_of(peak_lists(truth[:20], patterns)).grains)


def test_provisional_map_builds_up_to_the_final_one():
    truth = np.broadcast_to(np.arange(20)[:, None] >= 12, (20, 16)).astype(int)
    exx = 0.001 * np.indices(truth.shape)[1]
    peaks = peak_lists(truth, distinct_lattices(2), deform=deformation(exx))
    settings, state = StrainSettings(reference=(8, 10, 0, 2)), None
    for done in (0, 1, 40, 150, 193, 260, 320):
        offsets = np.minimum(peaks.offsets, peaks.offsets[done])
        so_far = PointListArray(peaks.data[: offsets[-1]], offsets, truth.shape)
        state = provisional_strain(so_far, (0, 0), RADIUS, settings=settings, previous=state)
        if done in (40, 150):
            assert np.array_equal(np.isfinite(state.strain["exx"]).ravel(), np.arange(320) < done)
    final = map_strain(grains_of(peaks), settings=settings)
    assert state.strain.per_grain[:4] == pytest.approx(final.per_grain[:4], abs=2e-4)


def test_real_particle(data):
    with h5py.File(data / "crystalline" / "braggdisks_cali.h5") as file:
        lists = file["4DSTEM/braggpeaks_cal_raw/data"][()]
    counts = np.vectorize(len)(lists)
    peaks = PointListArray.from_counts(np.concatenate(lists.ravel()), counts, counts.shape)
    strain = map_strain(grains_of(peaks, radius=0.04))
    measured = np.isfinite(strain["exx"])
    assert measured[counts >= 30].mean() > 0.97
    assert not measured[:12, :20].any()  # The support film.
    assert np.nanpercentile(np.abs(strain["exx"]), 95) < 0.015
    # Neighbours differ by about what the error map says.
    steps = np.diff([strain["exx"], strain["eyy"]], axis=2) / strain["error"][:, 1:]
    assert 0.5 < np.nanmedian(np.abs(steps)) / (0.6745 * np.sqrt(2)) < 2
