"""Strain of crystals drawn the simple way: flat disks on a lattice, often without noise."""

import numpy as np
import pytest

from support import textbook as draw
from support.scans import make_scan, run_stages

COMPONENTS = ("exx", "eyy", "exy", "theta")
REFERENCE = {"strain.reference": [0, 2, 0, 2]}


def half_strained(size, basis, radius, strain, *, detector=None, **look):
    """A 2×4 scan whose last two columns are strained."""
    center, matrix = np.full(2, size / 2), draw.to_detector(*(detector or ()))
    plain, strained = (
        draw.crystal((size, size), center, vectors @ matrix.T, radius, **look)
        for vectors in (basis, draw.deformed(basis, *strain))
    )
    return draw.scan_of((2, 4), lambda row, column: 100 * (strained if column >= 2 else plain))


def measured(frames, settings=None):
    scan = run_stages(make_scan(frames, REFERENCE | (settings or {})), "calibration", "strain")
    return [scan[f"strain_{name}"][:, 2:].mean() for name in COMPONENTS]


@pytest.mark.parametrize(
    ("radius", "edge", "order"),
    [(4, "linear", 1), (4, "linear", 2), (6, "linear", 1), (3, "sigmoid", 1), (1, "gauss", 1)],
)
def test_aliasing_of_flat_disks_is_no_strain(radius, edge, order):
    frames = half_strained(96, 20 * draw.SQUARE, radius, (0.01,), edge=edge, order=order)
    assert measured(frames) == pytest.approx([0.01, 0, 0, 0], abs=3e-4)


@pytest.mark.parametrize(
    "strain", [(0.05, 0, 0, 0), (0, 0, 0.01, 0), (0, 0, 0, 0.035), (-0.02, 0.01, 0.005, 0.01)]
)
@pytest.mark.parametrize("flip", [False, True])
def test_strain_is_in_scan_axes(strain, flip):
    frames = half_strained(128, 24 * draw.HEXAGONAL, 4, strain, detector=(30, flip), fall=0.4)
    settings = {"calibration.rotation_deg": 30, "calibration.flip": flip}
    assert measured(frames + 2, settings) == pytest.approx(strain, abs=3e-4)


def test_equally_bright_disks_that_fill_the_frame():
    frames = half_strained(128, 14 * draw.SQUARE, 3, (0.05,), order=5)
    assert measured(frames) == pytest.approx([0.05, 0, 0, 0], abs=3e-4)


def test_error_map_matches_the_scatter():
    pattern = draw.crystal((96, 96), np.array([47.3, 48.6]), 18 * draw.turn(5), 4, edge="sigmoid")
    frames = draw.counts(np.broadcast_to(30 * pattern + 1, (8, 8, 96, 96)))
    scan = run_stages(make_scan(frames), "calibration", "strain")
    assert 0.5 < scan["strain_exx"].std() / np.median(scan["strain_error"]) < 2


def test_crowded_disks_are_no_glass():
    frames = half_strained(96, 24 * draw.turn(-33), 8, (0, 0, 0, 0.02))
    scan = run_stages(make_scan(frames + 5), "calibration", "halo")
    assert scan.stages["halo"].status == "skipped"


def test_random_spots_on_rings_have_no_strain():
    rng, shape, center = np.random.default_rng(1), (128, 128), np.array([64.0, 64.0])

    def pattern(row, column):
        turns = [draw.turn(angle)[:, 0] for angle in rng.uniform(0, 180, 6)]
        spots = np.repeat([33.3, 38.5], 3)[:, None] * turns
        return sum(100 * draw.disk(shape, center + spot, 2) for spot in [(0, 0), *spots, *-spots])

    scan = run_stages(make_scan(draw.scan_of((6, 6), pattern)), "calibration", "strain")
    assert scan.stages["strain"].status == "skipped"
