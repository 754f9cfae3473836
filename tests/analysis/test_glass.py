"""Rings, halos, noise, amorphous strain and FEM as plain functions."""

import numpy as np
import pytest
from scipy import ndimage

from stream4d.analysis.glass import (
    RingGrid,
    ellipse_strain,
    fem_sums,
    find_glasses,
    find_halo,
    fluctuations,
    halo_model,
    measure_shot_noise,
)
from stream4d.kernels import rings as kernels
from stream4d.model.batch import Points
from stream4d.model.data import PEAK_DTYPE
from stream4d.model.errors import InputError
from support.halos import (
    FRAME_SHAPE,
    ORIGIN,
    add_disks,
    gaussian_halo,
    halo_frames,
    hexagon,
    lorentzian_halo,
    speckled_frames,
)

GRID = RingGrid.covering(FRAME_SHAPE, ORIGIN, probe_radius=4.0)
ON_HALO = np.abs(GRID.radii - 28) < 4


def binned(frames, **options):
    return GRID.bin(frames, ORIGIN, **options).adapted()


def peaks_at(vectors, frames):
    rows = [(ORIGIN[0] + v.real, ORIGIN[1] + v.imag, 1) for v in vectors]
    return Points(np.array(rows * frames, PEAK_DTYPE), np.full(frames, len(rows)))


def strain_rows(rings, rows):
    """The mean (exx, eyy, exy) of each row of the scan against the first, and the maps."""
    model = halo_model(rings.grid, rings.profile(), find_halo(rings))
    ellipses = model.fit(rings).reshape(rows, -1, 4)
    reference = np.zeros(ellipses.shape[:2], bool)
    reference[0] = True
    maps = ellipse_strain(ellipses, reference=reference)
    return np.array([maps[name].mean(axis=1) for name in ("exx", "eyy", "exy")]).T, maps


def test_rings_agree_with_numpy():
    rng = np.random.default_rng(0)
    frames = rng.poisson(20, (3, 41, 53)).astype(np.uint16)
    mask, matrix = rng.random((41, 53)) < 0.1, np.array([[0.8, -0.5], [0.6, 0.875]])
    origins = rng.uniform(18, 24, (2, 3))
    grid = RingGrid.covering((41, 53), (20, 22), matrix=matrix, mask=mask)
    rings = grid.bin(frames, tuple(origins), peaks=peaks_at([], 3))
    for n, frame in enumerate(frames):
        x, y = matrix @ (np.argwhere(~mask) - origins[:, n]).T
        radius, values = np.hypot(x, y), frame[~mask].astype(float)
        sector = np.arctan2(y, x) / (2 * np.pi) % 1 * 32
        for ring in (9, 14, 19):
            own = radius.astype(int) == ring
            got = rings.statistics[:, n, ring]
            expected = values[own].mean(), own.sum(), values[own].var(ddof=1), radius[own].mean()
            names = [kernels.MEAN, kernels.SEEN, kernels.SCATTER, kernels.MEAN_RADIUS]
            np.testing.assert_allclose(got[names], expected, rtol=1e-5)
            cells = rings.cells[n, ring]
            counts = np.bincount(sector[own].astype(int), minlength=32)
            assert np.abs(cells[:, kernels.PIXELS] - counts).sum() <= 4, "all but border pixels"
            seen = cells[cells[:, kernels.PIXELS] > 0]
            median = np.median(seen[:, kernels.TOTAL] / seen[:, kernels.PIXELS])
            assert got[kernels.MEDIAN] == pytest.approx(median + 0.08, abs=0.05)


def test_shapes_are_checked():
    with pytest.raises(InputError, match="do not fit"):
        GRID.bin(np.zeros((2, 8, 8)), (4, 4))
    with pytest.raises(InputError, match="mask has shape"):
        RingGrid.covering((8, 8), (4, 4), mask=np.zeros((4, 4), bool))
    with pytest.raises(InputError, match="reference"):
        ellipse_strain(np.full((3, 4), np.nan))


def powder(r):
    return sum(gaussian_halo(radius, 0.9)(r) for radius in (22, 25.5, 36, 42))


@pytest.mark.parametrize(
    ("options", "radius"),
    [
        ({}, 28),
        ({"dose": 500}, 28),
        ({"dose": None, "background": 0}, 28),
        ({"halo": gaussian_halo(36, 1.6)}, 36),
        ({"amount": 0.5, "background": 1}, 28),
        ({"halo": powder}, None),
        ({"halo": lambda r: np.exp(-(r**2) / 800)}, None),
        ({"amount": 0}, None),
        ({"amount": 0, "dose": 500}, None),
    ],
)
def test_only_a_broad_ring_is_a_halo(options, radius):
    halo = find_halo(binned(halo_frames((5, 8), **options)))
    assert (halo and halo.radius) == (radius and pytest.approx(radius, abs=1))


def test_a_ring_of_disks_is_no_halo_but_speckle_is():
    frames = halo_frames((2, 4), amount=0)
    add_disks(frames, ..., [*hexagon(24), *hexagon(24, 30)], 2000)
    assert find_halo(binned(frames)) is None
    grid = RingGrid.covering((96, 96), (48, 48), probe_radius=4.0)
    glasses = find_glasses(grid.bin(speckled_frames(100, gaussian_halo(26)), (48, 48)).adapted())
    assert [halo.radius for halo in glasses.halos] == [pytest.approx(26, abs=1)]


def test_two_glasses_their_blend_and_vacuum():
    share = np.repeat([1, 0.5, 0, 0], [8, 1, 6, 3])[:, None]
    other = np.repeat([0, 0.5, 1, 0], [8, 1, 6, 3])[:, None]
    frames = halo_frames((18, 6), amount=share, background=0.3 * share, dose=1e5)
    frames += halo_frames(
        (18, 6), gaussian_halo(35, 4), amount=other, background=0.3 * other, dose=1e5, seed=1
    )
    rings = binned(frames)
    glasses = find_glasses(rings)
    assert [round(halo.radius) for halo in glasses.halos] == [28, 35]
    labels, amounts = glasses.assign(rings)
    pure = np.repeat(share[:, 0] != 0.5, 6)
    assert np.array_equal(labels[pure], np.repeat([0, 1, -1], [48, 36, 18]))
    np.testing.assert_allclose(amounts, np.repeat(np.hstack([share, other]), 6, axis=0), atol=0.06)


def test_thickness_and_strain_do_not_make_glasses():
    strain = np.where(np.arange(10) < 5, 0.0, 0.04)
    amount = np.linspace(1, 0.2, 8)[:, None]
    rings = binned(
        halo_frames((8, 10), strain=(strain, strain, 0), amount=amount, background=0.4 * amount**2)
    )
    glasses = find_glasses(rings)
    assert len(glasses) == 1
    assert np.all(glasses.assign(rings)[0] == 0)


@pytest.mark.parametrize(
    "options",
    [{}, {"background_moves": True}, {"halo": lorentzian_halo()}, {"halo": gaussian_halo(30, 1.6)}],
    ids=["gaussian", "all strained", "lorentzian", "narrow"],
)
def test_strain_within_a_thousandth(options):
    truth = np.array(
        [[0, 0, 0], [0.01, 0, 0], [0, -0.01, 0], [0, 0, 0.01], [0.05, 0, 0], [0, 0, 0]]
    )
    background = np.array([0.3] * 5 + [0.9])[:, None]
    frames = halo_frames((6, 16), strain=truth.T[..., None], background=background, **options)
    means, maps = strain_rows(binned(frames), 6)
    tolerance = 0.0006 + 0.02 * truth.max(axis=1, keepdims=True)
    assert np.all(np.abs(means - truth) < tolerance)
    scatter = (maps["exx"] - means[:, :1]).std()
    assert scatter < 0.0007
    assert 0.7 < np.median(maps["error"]) / scatter < 1.4
    np.testing.assert_allclose(maps["dilation"], (maps["exx"] + maps["eyy"]) / 2)


@pytest.mark.parametrize("height", [100, 5000])
def test_bragg_disks_do_not_bias_the_strain(height):
    frames, disks = halo_frames((2, 16)), hexagon(31, 10)[[0, 1, 3, 4]]
    add_disks(frames, 1, disks, height)
    # The first row has no disks there: they are false, and must not be masked.
    rings = binned(frames, peaks=peaks_at(disks, 32))
    assert rings.clear[:16].all()
    assert np.all(rings.bragg_share()[16:] > 0)
    assert np.abs(strain_rows(rings, 2)[0]).max() < 0.0005
    unmasked = binned(frames, peaks=peaks_at([], 32))
    assert not np.abs(strain_rows(unmasked, 2)[0]).max() < 0.001


def test_no_halo_no_ellipse():
    frames = halo_frames((2, 8), amount=np.array([[1], [0]]))
    rings = binned(frames)
    ellipses = halo_model(GRID, rings.profile(slice(8)), find_halo(rings, np.arange(8))).fit(rings)
    assert np.isfinite(ellipses[:8]).all()
    assert np.isnan(ellipses[8:]).all()


@pytest.mark.parametrize(("dose", "tolerance"), [(3e6, 0.0003), (1e4, 0.0025)])
@pytest.mark.parametrize("variation", [0.0, 0.2])
def test_fem_of_a_varying_halo(variation, dose, tolerance):
    amount = 1 + variation * np.array([[1], [-1]])
    curves = fluctuations(
        fem_sums(binned(halo_frames((2, 150), amount=amount, background=0, dose=dose)))
    )
    assert curves.mean[ON_HALO].mean() == pytest.approx(variation**2, abs=tolerance)
    assert curves.median[ON_HALO].mean() == pytest.approx(variation**2, abs=tolerance)
    assert dose > 1e4 or curves.shot[ON_HALO].mean() > 2 * tolerance


def test_variance_round_the_ring():
    x, y = np.indices(FRAME_SHAPE)
    lobes = 1 + 0.3 * np.cos(8 * np.arctan2(y - ORIGIN[1], x - ORIGIN[0]))
    frames = np.random.default_rng(0).poisson(halo_frames((8, 8), dose=None) * lobes / 10)
    curves = fluctuations(fem_sums(binned(frames)))
    assert curves.azimuthal[ON_HALO].mean() == pytest.approx(0.3**2 / 2, abs=0.004)


@pytest.mark.parametrize(
    ("gain", "read_noise", "offset", "spread"),
    [(1, 0, 0, 0), (13, 0, 0, 0), (0.02, 0, 0, 0), (20, 8, 100, 0), (40, 0, 0, 0.8)],
)
def test_shot_noise_of_a_ring_is_predicted(gain, read_noise, offset, spread):
    rng = np.random.default_rng(0)
    frames = halo_frames((1, 200), dose=3e4)[0] * np.float32(gain)
    if spread:
        frames = ndimage.gaussian_filter(frames, (0, spread, spread))
    frames += rng.normal(offset, read_noise, frames.shape).astype(np.float32)
    x, y = np.indices(FRAME_SHAPE)
    noise = measure_shot_noise(frames, mask=np.hypot(x - ORIGIN[0], y - ORIGIN[1]) < 10)
    assert noise.gain == pytest.approx(gain, rel=0.15 if spread else 0.03)
    grid = RingGrid.covering(FRAME_SHAPE, ORIGIN, probe_radius=4.0, noise=noise)
    curves = fluctuations(fem_sums(grid.bin(frames, ORIGIN).adapted()))
    assert abs(np.mean(curves.mean[12:45] / curves.shot[12:45])) < 0.08
