"""Classification of lists of Bragg disks with known grains."""

import h5py
import numpy as np
import pytest

from stream4d.analysis.classes import bragg_features, classify
from stream4d.analysis.phase_map import map_phases
from stream4d.model.data import PEAK_DTYPE, PointListArray
from stream4d.model.errors import InputError
from support.peak_lists import (
    ZONES,
    distinct_lattices,
    fraction_right,
    lattice,
    peak_lists,
    voronoi_grains,
)

PARENT = lattice(*ZONES[2])
TWIN = PARENT.conj()
THREE = [PARENT, lattice(*ZONES[2], 20), lattice(*ZONES[0])]
GRAINS = voronoi_grains((30, 40), 3)
ONE = np.zeros((48, 40), int)


def classes_of(grains, patterns, count=None, kind="amplitude", **options):
    return classify(bragg_features(peak_lists(grains, patterns, **options), kind=kind), count=count)


@pytest.mark.parametrize("found", [1.0, 0.6])
@pytest.mark.parametrize("kind", ["boolean", "amplitude", "intensity"])
@pytest.mark.parametrize(("grains", "patterns"), [(GRAINS % 2, [PARENT, TWIN]), (GRAINS, THREE)])
def test_twins_and_three_grains(grains, patterns, kind, found):
    classes = classes_of(grains, patterns, kind=kind, found=found)
    assert len(classes) == len(patterns)
    assert fraction_right(classes.labels, grains) >= 0.995


def test_grains_need_not_be_contiguous():
    grains = np.random.default_rng(1).integers(0, 3, (20, 25))
    assert fraction_right(classes_of(grains, THREE).labels, grains) == 1


def test_each_disk_goes_to_the_nearest_maximum_about_its_own_origin():
    peaks = peak_lists(ONE, [PARENT], found=1, strays=0)
    origin = np.indices(ONE.shape) * 0.2 + [[[60]], [[70]]]
    peaks.data["qx"] += origin[0].ravel()[peaks.owners()]
    peaks.data["qy"] += origin[1].ravel()[peaks.owners()]
    features = bragg_features(peaks, origin=tuple(origin), kind="boolean")
    assert len(features.maxima) == len(PARENT) - 1
    assert np.abs(features.maxima[:, None] - PARENT[1:]).min(axis=0).max() < features.tolerance
    nearest = np.abs(features.vectors[:, None] - features.maxima).argmin(axis=1)
    assert np.array_equal(features.matrix.indices, nearest)
    assert np.all(features.matrix.toarray() == 1)


X, Y = np.mgrid[-1:1:48j, -1:1:40j]


@pytest.mark.parametrize(
    "options",
    [
        {"deform": (1 + 0.03 * X + 0.04j * Y, 0.02 * np.sin(4 * Y) + 0.02j * X * Y)},
        {"deform": (1 + 0.02 * (X > 0) + 0j, 0.02 * (X > 0) + 0j)},
        {"deform": (np.exp(0.035j * (Y > 0)), 0 * X)},
        {"found": 0.5, "strays": 2},
        {"jitter": 0.6},
    ],
    ids=["bent", "misfit layer", "turned 2°", "low dose", "rough positions"],
)
def test_one_crystal_is_one_class(options):
    classes = classes_of(ONE, [PARENT], **options)
    assert len(classes) == 1
    assert np.mean(classes.labels == 0) > 0.99


def test_tilt_and_thickness_do_not_make_classes():
    patterns = [PARENT, PARENT[:9], PARENT[PARENT.real > -25], PARENT[np.abs(PARENT.imag) < 1]]
    assert len(classes_of(np.arange(48)[:, None] // 12 + ONE, patterns)) == 1


@pytest.mark.parametrize("own", [[120, 90j, -90j + 30], [60 + 30j, 120]])
def test_a_grain_whose_few_spots_fall_on_anothers_lattice_is_its_own_class(own):
    classes = classes_of(GRAINS % 2, [lattice(30, 30j), np.array([0, *own])], found=1.0)
    assert fraction_right(classes.labels, GRAINS % 2) > 0.98


def test_a_superlattice_is_a_class_of_its_own():
    classes = classes_of(GRAINS % 2, [lattice(30, 30j), lattice(15, 15j)])
    assert fraction_right(classes.labels, GRAINS % 2) == 1


def test_overlapping_twins_share_their_positions():
    grains = np.digitize(np.arange(40), [18, 22]) + ONE
    overlap = np.concatenate([PARENT, TWIN[np.abs(TWIN[:, None] - PARENT).min(axis=1) > 2]])
    classes = classes_of(grains, [PARENT, overlap, TWIN])
    assert len(classes) == 2
    np.testing.assert_allclose(classes.weights.sum(axis=0), 1, atol=0.01)
    np.testing.assert_allclose(classes.weights[:, grains == 1].mean(axis=1), 0.5, atol=0.05)
    assert classes.weights.max(axis=0)[grains != 1].mean() > 0.97
    assert np.array_equal(classes.weights.argmax(axis=0), classes.labels)


def test_vacuum_and_speckle_are_unclassified():
    grains = GRAINS - 1
    peaks = peak_lists(grains, [PARENT, TWIN], strays=0)
    rng = np.random.default_rng(2)
    lists = [peaks[divmod(p, 40)] for p in range(grains.size)]
    for position in np.flatnonzero(grains < 0)[::2]:
        spots = rng.normal(PARENT[1].real, 0.5, 2) * np.exp(1j * rng.uniform(0, np.pi, 2))
        rows = [(q.real, q.imag, 50) for q in (*spots, *-spots)]
        lists[position] = np.append(lists[position], np.array(rows, PEAK_DTYPE))
    counts = np.array([len(rows) for rows in lists])
    peaks = PointListArray.from_counts(np.concatenate(lists), counts, grains.shape)
    classes = classify(bragg_features(peaks))
    assert len(classes) == 2
    assert fraction_right(classes.labels, grains) >= 0.995


@pytest.mark.parametrize("grains", [[[0]], [[0, 1], [1, 0]], [[0, 0, 0, 1, 1]]])
def test_tiny_scans(grains):
    grains = np.array(grains)
    assert fraction_right(classes_of(grains, [PARENT, TWIN]).labels, grains) == 1


def test_no_disks_no_classes():
    empty = PointListArray.from_counts(np.zeros(0, PEAK_DTYPE), np.zeros(6, int), (2, 3))
    for peaks in (empty, peak_lists(ONE - 1, [PARENT], strays=2)):
        classes = classify(bragg_features(peaks), count=2)
        assert classes.weights.shape == (0, *peaks.scan_shape)
        assert np.all(classes.labels == -1)


def test_eighty_grains():
    grains = voronoi_grains((128, 144), 80)
    classes = classes_of(grains, distinct_lattices(80))
    assert len(classes) == 80
    assert fraction_right(classes.labels, grains) >= 0.995


def test_refinement_is_the_multiplicative_update_of_dense_nmf():
    classes = classes_of(GRAINS, THREE, found=0.7, strays=2)
    start = type(classes)(
        classes.features, type(classes.shares)(np.full((1200, 3), 0.1) + classes.shares)
    )
    data, weights = classes.features.matrix.toarray(), start.shares.toarray()
    parts = start.components
    for _ in range(3):
        parts = parts / parts.sum(axis=1, keepdims=True) + 1e-7
        ratio = data / (weights @ parts)
        weights, parts = weights * (ratio @ parts.T), parts * (weights.T @ ratio)
        weights /= weights.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(start.refine(iterations=3).shares.toarray(), weights, atol=1.1e-3)


def test_merge_split_and_remove():
    classes = classes_of(GRAINS, THREE)
    merged = classes.merge(0, 2)
    assert np.array_equal(merged.labels, np.array([0, 1, 0])[classes.labels])
    assert np.array_equal(merged.split(0).labels, classes.labels)
    removed = classes.remove(1)
    assert np.array_equal(removed.labels, np.array([0, -1, 1])[classes.labels])
    assert (len(classes), len(merged), len(removed)) == (3, 2, 2)
    for edit in (classes.merge, classes.split, classes.remove):
        with pytest.raises(InputError, match="from 0 to 2"):
            edit(3)


@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_a_given_count(count):
    classes = classes_of(GRAINS, THREE, count)
    assert len(classes) == count
    assert np.all(classes.labels >= 0)
    pairs = np.unique(classes.labels * 3 + GRAINS)
    assert len(pairs) == max(count, 3), "grains are joined or divided, never mixed"


def test_a_real_particle(data):
    with h5py.File(data / "crystalline" / "braggdisks_cali.h5") as file:
        lists = file["4DSTEM/braggpeaks_cal_raw/data"][()]
    counts = np.vectorize(len)(lists)
    table = np.concatenate(lists.ravel()).astype(PEAK_DTYPE)
    classes = classify(bragg_features(PointListArray.from_counts(table, counts, lists.shape)))
    labels = classes.labels
    assert 2 <= len(classes) <= 5
    assert np.mean(labels[counts >= 15] >= 0) > 0.99
    assert np.all(labels[:15, :10] == -1), "vacuum"
    assert np.all(labels[70:, 45:] == -1), "vacuum"
    inside = (labels[1:] >= 0) & (labels[:-1] >= 0)
    assert np.mean((labels[1:] == labels[:-1])[inside]) > 0.85, "the classes are domains"
    # The core of the particle has a row of reflections half-way between those of the rest.
    maxima = classes.features.maxima
    half_order = np.abs(maxima - (0.105 - 0.325j)) < 0.04
    strength = classes.components[:, half_order].sum(axis=1)
    assert strength[labels[42, 22]] > 3 * strength.min()


def test_phase_map_joins_small_grains():
    crystals = np.full((40, 10), -1)
    crystals[:10], crystals[10:30] = 0, 1 + np.arange(200).reshape(20, 10) // 5
    glasses = np.repeat([-1, -1, 0, 0], 100).reshape(40, 10)
    glasses[-1] = -1
    labels, names = map_phases(crystals, glasses)
    assert names == ["crystal 0", "polycrystal", "crystallites in glass 0", "glass 0"]
    assert np.array_equal(labels[:-1], np.repeat(range(4), 100).reshape(40, 10)[:-1])
    assert np.all(labels[-1] == -1)
