"""Disk finding, against simulated truth. The probe and the noise are surveyed, never given."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from stream4d.analysis.beam import survey_beam
from stream4d.analysis.disks import bragg_vector_map, make_finder
from stream4d.model.errors import InputError
from stream4d.model.probe import Beam
from stream4d.model.settings import Settings
from support.disks import bullseye, by_frame, cramer_rao, disk, lattice, match, pattern

SHAPE = (120, 136)


def find(frames, bad=None, vacuum=None, **disks):
    bad = np.zeros(frames.shape[1:], bool) if bad is None else bad
    settings = Settings(disks=disks)
    beam = survey_beam(frames, bad, settings, vacuum=vacuum)
    assert not beam.no_disks_reason
    return make_finder(beam, bad, settings.disks).find(frames)


def crystal(radius, spacing, counts, *, count=24, order=2, between=90.0, shape=SHAPE, **options):
    """Expected counts and true centres of a lattice that wobbles from frame to frame."""
    rng = np.random.default_rng(1)
    origins = np.array(shape) / 2 - 2 + rng.random((count, 2))
    truths = [lattice(o, spacing, order, 4 + rng.random(), between) for o in origins]
    return np.array([pattern(shape, t, counts, radius, **options) for t in truths]), truths


def shot_noise(expected):
    return np.random.default_rng(2).poisson(expected).astype(np.uint16)


def rms(matched):
    return np.sqrt(np.nanmean(matched[..., :2] ** 2))


def halo(height, radius=36.0, width=5.0):
    distance = np.hypot(*(np.indices(SHAPE) - np.array([58.4, 66.7])[:, None, None]))
    return height * np.exp(-0.5 * ((distance - radius) / width) ** 2), distance


@pytest.mark.parametrize(
    ("radius", "spacing", "counts", "background", "edge"),
    [
        (2, 20, 400, 0.1, 0.3),
        (2, 20, 20000, 0.0, 0.5),
        (3, 20, 1500, 5.0, 0.35),
        (5, 20, 150, 0.02, 0.35),
        (5, 20, 100000, 1.0, 0.2),
        (8, 22, 2000, 10.0, 0.6),
        (8, 17.5, 8000, 0.5, 0.35),
        (20, 46, 30000, 0.5, 0.5),
    ],
)
def test_disks_are_found_near_the_cramer_rao_bound(radius, spacing, counts, background, edge):
    shape = (250, 262) if radius > 10 else SHAPE
    expected, truths = crystal(radius, spacing, counts, edge=edge, shape=shape, count=16)
    recall, precision, matched = match(find(shot_noise(expected + background)), truths)
    assert recall >= 0.99
    assert precision >= 0.99
    assert rms(matched) <= 1.3 * cramer_rao(counts, radius, background, edge=edge)
    assert np.nanmean(matched[..., 2]) == pytest.approx(counts, rel=0.04)


@pytest.mark.parametrize("radius", [3, 6, 9])
def test_faint_disks_that_nearly_touch_bright_ones_are_found(radius):
    counts = np.random.default_rng(0).choice([10, 60, 400], 25) * radius**2 * np.pi
    expected, truths = crystal(
        radius, 2 * radius + 1.5, counts, between=60, count=8, shape=(140, 150), edge=0.25
    )
    recall, precision, matched = match(find(shot_noise(expected + 0.2)), truths)
    assert recall >= 0.99
    assert precision >= 0.99
    assert rms(matched) < 0.15


@pytest.mark.parametrize("radius", [2, 7])
@pytest.mark.parametrize("edge", [1e-6, 0.4])
@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_nine_disks_twenty_pixels_apart_need_no_settings(radius, edge, dtype):
    truth = lattice((32, 32), 20, 1)
    frame = sum(100 * disk((64, 64), centre, radius + 1e-3, edge) for centre in truth)
    recall, precision, matched = match(find(frame.astype(dtype)[None]), [truth])
    assert (recall, precision) == (1, 1)
    assert rms(matched) < (0.01 if edge > 0.1 else 0.03)


@pytest.mark.parametrize(("side", "centre"), [(64, 31.5), (65, 32.0)])
@pytest.mark.parametrize("method", ["fit", "cross"])
def test_a_centred_disk_is_found_at_the_centre(side, centre, method):
    frame = 100 * disk((side, side), (centre, centre), 6)
    (found,) = by_frame(find(frame[None], method=method))
    np.testing.assert_allclose(found[:, :2], [[centre, centre]], atol=0.005)


CAMERAS = {
    "gain": lambda counts, rng: (37.0 * counts).astype(np.uint32),
    "tiny units": lambda counts, rng: (1e-9 * counts).astype(np.float32),
    "read noise": lambda counts, rng: 8.0 * counts + rng.normal(0, 12, counts.shape),
    "pedestal": lambda counts, rng: np.uint16(5 * counts + rng.normal(200, 4, counts.shape)),
    "blur": lambda counts, rng: gaussian_filter(20.0 * counts, (0, 0.9, 0.9), mode="wrap"),
}


@pytest.mark.parametrize("camera", CAMERAS)
@pytest.mark.parametrize("background", [0.05, 6.0])
def test_one_threshold_serves_every_camera(camera, background):
    counts = np.r_[20000, np.full(24, 500)]
    expected, truths = crystal(4, 21, counts, count=12)
    frames = CAMERAS[camera](shot_noise(expected + background), np.random.default_rng(3))
    recall, precision, _ = match(find(frames), truths)
    assert recall >= 0.99
    assert precision >= 0.99


def test_noise_free_normalised_frames_show_faint_disks():
    counts = np.geomspace(1, 1e-3, 25)
    expected, truths = crystal(5, 21, counts / counts.sum(), count=2)
    recall, precision, matched = match(find(expected.astype(np.float32)), truths)
    assert (recall, precision) == (1, 1)
    assert rms(matched) < 0.01


def test_the_threshold_is_in_standard_deviations():
    # Against a background of 20 in a window of twice its area, a disk of 300 is 6 sigma.
    expected, truths = crystal(4, 21, np.r_[20000, np.full(24, 300)])
    frames = shot_noise(expected + 20)
    recalls = [match(find(frames, threshold=value), truths, 3)[0] for value in (3, 6, 10)]
    assert recalls[0] > 0.95
    assert 0.2 < recalls[1] < 0.8
    assert recalls[2] < 0.06


@pytest.mark.parametrize("height", [0.5, 5, 500])
@pytest.mark.parametrize("radius", [2.5, 5])
@pytest.mark.parametrize("method", ["fit", "cross"])
def test_a_halo_on_a_steep_background_gives_few_false_disks(height, radius, method):
    ring, distance = halo(height)
    glow = 20 * height / (1 + (distance / 8) ** 2)
    beam = pattern(SHAPE, [np.array([58.4, 66.7])], 30000 * max(height / 5, 1), radius)
    frames = np.random.default_rng(0).poisson(ring + glow + beam, (20, *SHAPE)).astype(np.uint32)
    found = find(frames, method=method)
    assert match(found, [[(58.4, 66.7)]] * 20, 0.2)[0] == 1
    assert len(found.data) <= 22


def test_a_sloping_background_does_not_pull_positions():
    expected, truths = crystal(5, 21, 8000, count=12)
    glow = 4.0 * np.arange(SHAPE[1]) + 20
    recall, _, matched = match(find(shot_noise(expected + glow)), truths)
    assert recall == 1
    assert abs(np.mean(matched[..., 1])) < 0.02


def test_bad_pixels_and_gaps_neither_pull_disks_nor_make_them():
    expected, truths = crystal(5, 21, 20000, count=12)
    bad = np.random.default_rng(0).random(SHAPE) < 0.02
    bad[60:63], bad[:, 88:91] = True, True
    recall, precision, matched = match(find(shot_noise(expected + 30) * ~bad, bad), truths)
    assert (recall, precision) == (1, 1)
    # A gap over one edge of a disk takes away part of what locates it.
    assert rms(matched) < 1.5 * cramer_rao(20000, 5, 30)
    np.testing.assert_allclose(matched[..., 2].mean(axis=0), 20000, rtol=0.04)


def test_an_unmasked_beamstop_makes_few_false_disks():
    expected, truths = crystal(4, 22, 5000, count=12)
    ring, distance = halo(15, 33)
    rows, cols = np.indices(SHAPE)
    shadow = (distance < 10) | ((np.abs(rows - 58.4) < 7) & (cols > 66))
    frames = shot_noise((expected + ring + 200 / (1 + (distance / 10) ** 2)) * ~shadow)
    clear = np.array([not shadow[disk(SHAPE, c, 5) > 0.5].any() for c in truths[0]])
    found = find(frames)
    assert match(found, [t[clear] for t in truths])[0] >= 0.99
    assert match(found, truths, 4)[1] >= 0.97


def test_x_rays_are_not_disks():
    expected, truths = crystal(4, 21, 2000, count=12)
    frames = shot_noise(expected + 1)
    frames[:, 6::21, 4::20] += 3000
    recall, precision, _ = match(find(frames), truths)
    assert recall > 0.98  # Some disks are struck.
    assert precision == 1


def test_disks_cut_by_the_border_are_placed_right():
    truth = np.array([[30.2, 31.4], [3.3, 20.6], [57.1, 50.2], [20.5, 66.6], [45.4, 3.1]])
    frame = pattern((61, 71), truth, [4e5, 2e5, 2e5, 2e5, 2e5], 5) + 3
    recall, precision, matched = match(find(shot_noise(frame[None])), [truth])
    assert (recall, precision) == (1, 1)
    assert rms(matched) < 0.03


def test_unevenly_lit_disks_are_not_pulled_to_their_bright_side():
    def lopsided(shape, centre, radius):
        return disk(shape, centre, radius) * (
            1 + 0.7 * (np.arange(shape[1]) - centre[1]) / radius
        ).clip(0)

    expected, truths = crystal(7, 21, 30000, count=4, probe=lopsided)
    recall, precision, matched = match(find(shot_noise(expected + 1)), truths)
    assert (recall, precision) == (1, 1)
    assert rms(matched) < 0.12


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize("radius", [9, 16])
def test_bullseye_probes_beat_the_bound_of_plain_disks(given, radius):
    counts = np.r_[60000, np.full(8, 5000)]
    expected, truths = crystal(radius, 2.3 * radius, counts, count=12, order=1, probe=bullseye)
    vacuum = bullseye((50, 44), (27.3, 20.6), radius) if given else None
    recall, precision, matched = match(find(shot_noise(expected + 0.5), vacuum=vacuum), truths)
    assert (recall, precision) == (1, 1)
    assert rms(matched[:, 1:]) < 1.3 * cramer_rao(5000, radius, 0.5, probe=bullseye)
    assert rms(matched[:, 1:]) < cramer_rao(5000, radius, 0.5)


@pytest.mark.parametrize("method", ["fit", "hybrid"])
def test_results_do_not_depend_on_batches_threads_or_pixel_type(method):
    expected, _ = crystal(4, 10, np.geomspace(4000, 100, 25), count=9)
    frames, bad = shot_noise(expected + 0.3), np.zeros(SHAPE, bool)
    settings = Settings(disks={"method": method})
    finder = make_finder(survey_beam(frames, bad, settings), bad, settings.disks)
    whole = finder.find(frames)
    with ThreadPoolExecutor(3) as pool:
        parts = list(pool.map(finder.find, [frames[:1], frames[1:1], frames[1:6], frames[6:]]))
    np.testing.assert_array_equal(np.concatenate([part.data for part in parts]), whole.data)
    for dtype in (np.uint8, np.uint32, np.int32, np.float32, np.float64):
        np.testing.assert_array_equal(finder.find(frames.astype(dtype)).data, whole.data)


@pytest.mark.parametrize(
    ("method", "upsampling", "error"),
    [("cross", 1, 0.05), ("cross", 16, 0.04), ("hybrid", 16, 0.1), ("phase", 16, 0.5)],
)
def test_fourier_correlation_finds_the_disks(method, upsampling, error):
    expected, truths = crystal(5, 22, 10000, count=3)
    found = find(shot_noise(expected + 0.5), method=method, upsampling=upsampling)
    recall, precision, matched = match(found, truths, 4)
    assert (recall, precision) == (1, 1)
    assert rms(matched) < error
    assert np.mean(matched[..., 2]) == pytest.approx(10000, rel=0.1)


def test_min_spacing_keeps_the_brighter_of_two_disks():
    truth = np.array([[30.0, 30.0], [30.0, 42.0]])
    frames = shot_noise(pattern((64, 72), truth, [9000, 3000], 3)[None] + 0.2)
    assert find(frames).counts[0] == 2
    assert match(find(frames, min_spacing=15), [truth[:1]])[:2] == (1, 1)


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (5, 40), (33, 7)])
@pytest.mark.parametrize("method", ["fit", "phase"])
@pytest.mark.parametrize("all_bad", [False, True])
def test_tiny_and_featureless_frames_have_no_disks(shape, method, all_bad):
    frames = np.full((3, *shape), 0 if all_bad else 7, np.uint8)
    found = find(frames, np.full(shape, all_bad), enabled=True, method=method)
    assert found.counts.tolist() == [0, 0, 0]


def test_frames_of_the_wrong_shape_are_refused():
    with pytest.raises(InputError, match="stack of"):
        make_finder(Beam((4, 4)), np.zeros((8, 8), bool)).find(np.zeros((1, 8, 9)))


def test_the_vector_map_agrees_with_plain_numpy():
    rng, shape = np.random.default_rng(0), (7, 12)
    qx, qy = rng.uniform(-2, 14, (2, 500))
    intensity = rng.random(500)
    on = (np.abs(qx - 3) <= 3.5) & (np.abs(qy - 5.5) <= 6)
    rows, cols = (
        np.maximum(1 - np.abs(np.arange(size)[:, None] - q.clip(0, size - 1)), 0)
        for q, size in zip((qx, qy), shape, strict=True)
    )
    expected = rows * intensity * on @ cols.T
    np.testing.assert_allclose(bragg_vector_map(qx, qy, intensity, shape), expected)


def test_the_vector_map_keeps_intensity_and_position():
    qx, qy = np.array([2.25, np.nan, 9.0, 5.3]), np.array([6.5, 1.0, 1.0, -0.2])
    image = bragg_vector_map(qx, qy, np.array([8.0, 1.0, 1.0, 3.0]), (6, 9))
    expected = np.zeros((6, 9))
    expected[2:4, 6:8], expected[5, 0] = [[3, 3], [1, 1]], 3
    np.testing.assert_allclose(image, expected)
