"""Indexing the disks of Bloch-wave patterns at random orientations."""

import gemmi
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from stream4d.analysis.orientation.fitting import sample_of
from stream4d.analysis.orientation.library import library_of
from stream4d.analysis.orientation.mapping import euler_angles, fit_indexer
from stream4d.analysis.orientation.poles import pole_figures
from stream4d.analysis.orientation.symmetry import symmetry_of
from stream4d.kernels.orientation.grains import angles_between
from stream4d.model.crystal import Atom, Crystal, built_in
from support.grains import (
    VOLTAGE_KV,
    Camera,
    as_disks,
    errors_deg,
    from_euler,
    random_disks,
    rotations_of,
)


def library(names):
    return library_of(tuple(map(built_in, names)), VOLTAGE_KV)


def indexed(names, patterns, camera, size=None, within=0.05):
    disks, visible = as_disks(patterns, camera.radius)
    matrix = (size or camera.pixel) * np.eye(2)
    indexer = fit_indexer(library(names), sample_of(disks), visible, matrix, within)
    return indexer, indexer.match(disks)


@pytest.mark.parametrize("precession", [0, 0.012])
@pytest.mark.parametrize("names", [["Cu"], ["Ti"], ["austenite", "ferrite"]], ids="+".join)
def test_confidence_is_the_chance_of_being_right(names, precession):
    camera = Camera(precession=precession)
    patterns, phases, turns = random_disks(names, 200, camera, np.random.default_rng(5))
    matches = indexed(names, patterns, camera)[1]
    errors = errors_deg(matches["turn"][:, 0], turns[:, 0], rotations_of(names[0]))
    right = (errors < 5) & (matches["phase"][:, 0] == phases[:, 0])
    confidence = matches["confidence"][:, 0]
    assert right[confidence > 0.9].mean() >= 0.95
    assert (confidence > 0.9).mean() >= 0.6
    assert confidence.mean() == pytest.approx(right.mean(), abs=0.08)


def test_a_systematic_row_and_an_empty_pattern_are_never_confident():
    camera, rng = Camera(), np.random.default_rng(0)
    orders = np.array([0, 1, -1, 2, -2, 3])
    rows = [
        camera.detect(
            np.outer(orders, [np.cos(angle), np.sin(angle)]) * 3**0.5 / 3.615 / camera.pixel,
            1e5 / (1 + 3 * orders**2),
            rng,
            strays=0,
        )
        for angle in rng.uniform(0, np.pi, 20)
    ]
    beam_alone = [np.array([[0, 0, 2e5]])]
    grains = random_disks(["Cu"], 60, camera, rng)[0]
    matches = indexed(["Cu"], beam_alone + rows + grains, camera)[1]
    assert matches["phase"][0, 0] == -1
    assert matches["confidence"][:21, 0].max() < 0.5


@pytest.mark.parametrize("unlisted", ["ferrite", "Ti", "Si", "Al"])
def test_a_phase_that_is_not_listed_is_not_given_a_confident_colour(unlisted):
    camera = Camera()
    patterns, phases, _ = random_disks(["Cu", unlisted], 160, camera, np.random.default_rng(6))
    confidence = indexed(["Cu"], patterns, camera)[1]["confidence"][:, 0]
    assert (confidence[phases[:, 0] == 1] > 0.9).mean() < 0.03
    assert (confidence[phases[:, 0] == 0] > 0.9).mean() > 0.5


def test_both_of_two_overlapping_grains_are_given():
    camera = Camera(precession=0.012)
    patterns, _, turns = random_disks(["Cu"], 100, camera, np.random.default_rng(7), layers=2)
    matches = indexed(["Cu"], patterns, camera)[1]
    found = np.stack([matches["turn"][:, 0], matches["second_turn"]], axis=1)
    pairs = np.broadcast_arrays(found[:, :, None], turns[:, None])
    close = errors_deg(*pairs, rotations_of("Cu")) < 5
    both = close.any(axis=1).all(axis=1) & (matches["second_phase"] == 0)
    assert both.mean() > 0.5
    assert both[matches["second_confidence"] > 0.9].mean() > 0.85


@pytest.mark.parametrize(("size", "within"), [(0.0186, 0.05), (1.0, None)])
def test_the_pixel_size_is_refined_or_found(size, within):
    camera = Camera(pixel=0.018)
    patterns = random_disks(["Ti"], 60, camera, np.random.default_rng(8))[0]
    indexer = indexed(["Ti"], patterns, camera, size, within)[0]
    assert indexer.matcher.pixel_size == pytest.approx(0.018, rel=0.003)


def generated(cell, operations):
    """A crystal of two atoms in general positions, and their images."""

    return Crystal(
        cell,
        tuple(
            Atom(element, tuple(np.mod(operation.apply_to_xyz(place), 1)))
            for element, place in (("Cu", [0.11, 0.27, 0.38]), ("O", [0.31, 0.07, 0.19]))
            for operation in gemmi.SpaceGroup(operations).operations()
        ),
    )


@pytest.mark.parametrize(
    ("group", "cell", "laue"),
    [
        ("P 1", (4, 5, 6, 80, 95, 105), "-1"),
        ("P 21/c", (4, 5, 6, 90, 104, 90), "2/m"),
        ("P n m a", (5, 6, 7, 90, 90, 90), "mmm"),
        ("P 4/m", (6, 6, 5, 90, 90, 90), "4/m"),
        ("P 4 2 2", (6, 6, 7, 90, 90, 90), "4/mmm"),
        ("P 3", (6, 6, 5, 90, 90, 120), "-3"),
        ("P 31 2 1", (6, 6, 7, 90, 90, 120), "-3m"),
        ("P 63", (7, 7, 5, 90, 90, 120), "6/m"),
        ("P 6 2 2", (8, 8, 7, 90, 90, 120), "6/mmm"),
        ("P 21 3", (7, 7, 7, 90, 90, 90), "m-3"),
        ("P 4 3 2", (9, 9, 9, 90, 90, 90), "m-3m"),
    ],
)
def test_the_laue_class_follows_from_the_atoms(group, cell, laue):
    assert symmetry_of(generated(cell, group)).laue == laue


@pytest.mark.parametrize("name", ["Cu", "Ti"])
def test_misorientations_equal_numpy(name):
    ones, others = (Rotation.random(50, seed).as_matrix() for seed in (1, 2))
    found = np.degrees(angles_between(library([name]).table, 0, ones, others))
    plain = errors_deg(ones, others, rotations_of(name), half_turn=False)
    np.testing.assert_allclose(found[:, 0], plain, atol=1e-4)
    either = errors_deg(ones, others, rotations_of(name))
    np.testing.assert_allclose(found.min(axis=1), either, atol=1e-4)


def test_euler_angles_are_bunges_even_without_tilt():
    turns = np.concatenate([Rotation.random(20, 3).as_matrix(), rotations_of("Cu")])
    angles = euler_angles(turns, np.zeros(len(turns), int))
    np.testing.assert_allclose(from_euler(angles), turns, atol=1e-5)


def test_a_pole_figure_is_in_multiples_of_a_random_texture():
    symmetry, turns = symmetry_of(built_in("Cu")), Rotation.random(20_000, 0).as_matrix()
    figures, names = pole_figures(symmetry, turns, np.ones(len(turns)))
    assert np.nanpercentile(figures, [1, 99]) == pytest.approx(1, abs=0.3)
    tilted = Rotation.from_euler("y", 20, degrees=True).as_matrix()[None]
    figure = pole_figures(symmetry, tilted, np.ones(1))[0][names.index("{100}")]
    # [001] leans 20° towards +x, which is down.
    assert figure[64 + round(64 * np.tan(np.radians(10))), 64] > 50
    assert figure[64 - round(64 * np.tan(np.radians(10))), 64] < 1
