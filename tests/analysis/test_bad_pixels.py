"""Hot and stuck pixels are found, and nothing real is taken for one."""

from importlib import import_module

import numpy as np
import pytest
from rsciio import quantumdetector

from stream4d.analysis.correction import plan_correction, same_correction
from stream4d.model.settings import Settings
from support.frames import corrected, disk, make_setup, reduce_batch, splashes, spot

SHAPE = (64, 80)
CENTER = (30, 42)
any_sample = pytest.mark.parametrize("count", [1, 2, 3, 8, 16, 256])


def found(frames, *, counting=False, **references):
    settings = Settings(counting={"enabled": counting})
    bad = plan_correction(frames, settings, **references).bad_pixels
    return sorted(map(tuple, np.argwhere(bad).tolist()))


def exposures(mean, count, *, noisy=True, seed=0):
    mean = np.broadcast_to(mean, (count, *np.shape(mean)[-2:]))
    frames = np.random.default_rng(seed).poisson(mean) if noisy else np.rint(mean)
    return frames.astype(np.uint16)


def lattice(draw):
    places = [(i, j) for i in (-1, 0, 1) for j in (-2, -1, 0, 1, 2)]
    return sum(
        draw((CENTER[0] + 20 * i, CENTER[1] + 16 * j)) / (1 + 6 * (i * i + j * j))
        for i, j in places
    )


@any_sample
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("height", [50, 10_000])
def test_stuck_pixel_is_left_out_and_a_two_pixel_spot_survives(count, noisy, height):
    mean = height * disk((64, 64), (32, 32), 8)
    mean[10:12, 20:22] = mean[53:55, 43:45] = 3000
    frames = exposures(mean, count, noisy=noisy)
    frames[:, 5, 60] = 65535
    correction, batch = corrected(frames)
    assert np.argwhere(correction.bad_pixels).tolist() == [[5, 60]]
    out = reduce_batch(make_setup(correction), batch)
    tolerance = 0.6 if noisy else 1e-9
    np.testing.assert_allclose([out["com_x"], out["com_y"]], 32, atol=tolerance)


@any_sample
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("place", [CENTER, (33, 40), (30, 50), (30, 51), (36, 48), (0, 0), (1, 78)])
def test_stuck_pixel_in_or_beside_a_disk_or_in_a_corner(count, noisy, place):
    frames = exposures(2000 * disk(SHAPE, CENTER, 8) + 2, count, noisy=noisy)
    frames[:, *place] = 65535
    assert found(frames) == [place]


@pytest.mark.parametrize("count", [16, 256])
def test_flickering_dead_and_half_stuck_pixels(count):
    mean = lattice(lambda at: 2000 * disk(SHAPE, at, 5)) + 1
    mean[22, 35] = mean[61, 70] = mean[61, 72] = 60
    frames = exposures(mean, count)
    frames[:, 29, 41], frames[:, 32, 44] = 0, 1500
    assert found(frames) == [(22, 35), (29, 41), (32, 44), (61, 70), (61, 72)]


@any_sample
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("sigma", [0.05, 0.35, 0.5, 0.8])
@pytest.mark.parametrize("background", ["none", "flat", "diffuse"])
def test_sharp_beams_and_spots_survive(count, noisy, sigma, background):
    below = {"none": 0, "flat": 3, "diffuse": 80 * spot(SHAPE, CENTER, 12)}[background]
    beam = 20_000 * spot(SHAPE, CENTER, sigma)
    assert found(exposures(beam + below, count, noisy=noisy)) == []
    pattern = lattice(lambda at: 20_000 * spot(SHAPE, at, sigma))
    frames = exposures(pattern + below, count, noisy=noisy)
    assert found(frames) == []
    frames[:, 5, 3] = 65535
    assert found(frames) == [(5, 3)]


@any_sample
def test_saturated_narrow_beam_survives(count):
    frames = exposures(900 * spot(SHAPE, (20, 60), 0.5) + 20, count).clip(0, 255)
    assert found(frames.astype(np.uint8)) == []


@any_sample
@pytest.mark.parametrize("counting", [False, True])
@pytest.mark.parametrize("rate", [0.0005, 0.03])
def test_electrons_survive(count, counting, rate):
    rng = np.random.default_rng(1)
    shape = (count, *SHAPE)
    assert found(splashes(rng, shape, rate)[0].astype(np.float32), counting=counting) == []
    for height in (1, 255):
        frames = (height * (rng.random(shape) < rate)).astype(np.uint8)
        assert found(frames, counting=counting) == []


@any_sample
def test_nothing_is_found_in_noise_or_constant_frames(count):
    rng = np.random.default_rng(2)
    shape = (count, *SHAPE)
    lone = np.zeros(shape, np.uint16)
    lone[:, 10, 50] = 1
    for frames in (
        rng.normal(0, 5, shape).astype(np.float32),
        (rng.normal(1000, 2, shape) + rng.normal(0, 40, SHAPE)).astype(np.uint16),
        *(exposures(np.full(SHAPE, mean), count) for mean in (0.02, 0.5, 3, 500)),
        *(np.full(shape, value, np.uint16) for value in (0, 7, 65535)),
        np.arange(count, dtype=np.uint8)[:, None, None] * np.ones(SHAPE, np.uint8),
        np.full(shape, np.nan, np.float32),
        lone,
        lone * 900,
    ):
        assert found(frames) == []


@pytest.mark.parametrize("count", [16, 256])
def test_hot_pixels_among_electrons(count):
    rng = np.random.default_rng(3)
    rate = 0.002 + 0.03 * disk(SHAPE, CENTER, 12)
    frames = splashes(rng, (count, *SHAPE), rate)[0].astype(np.float32)
    frames[:, 50, 12] += 150
    frames[:, 18, 27] += 900
    assert found(frames, counting=True) == [(18, 27), (50, 12)]
    one_bit = (rng.random((count, *SHAPE)) < rate).astype(np.uint8)
    one_bit[:, 50, 12] = 1
    assert found(one_bit, counting=True) == [(50, 12)]


def test_first_frames_and_spread_frames_agree():
    left = lattice(lambda at: 300 * disk(SHAPE, at, 4))
    right = 300 * disk(SHAPE, CENTER, 4) + 150 * disk(SHAPE, (20, 20), 4)
    mean = np.array([left] * 32 + [right] * 224) + 0.5
    mean[:, 10, 42] += 4000
    mean[:, 20, 21] += 4000
    frames = exposures(mean, 256)
    first, spread = (plan_correction(part, Settings()) for part in (frames[:32], frames[::8]))
    assert first.bad_pixels.sum() == 2
    assert same_correction(first, spread)


def test_gaps_and_pixels_that_are_always_nan():
    frames = exposures(100 * disk(SHAPE, CENTER, 8), 4)
    frames[:, 12] = 65535
    assert found(frames, saturation=65534) == [(12, col) for col in range(SHAPE[1])]
    frames = exposures(100 * disk(SHAPE, CENTER, 8), 4).astype(np.float32)
    frames[:, 3, 4] = frames[0, 9, 9] = np.nan
    assert found(frames) == [(3, 4)]


def test_search_can_be_switched_off():
    frames = exposures(100 * disk(SHAPE, CENTER, 8), 4)
    frames[:, 5, 60] = 65535
    assert not corrected(frames, {"detector": {"find_bad_pixels": False}})[0].bad_pixels.any()


def test_recorded_hot_pixel(data):
    path = next((data / "merlin" / "scan4x2").glob("003*.mib"))
    frames = np.array(quantumdetector.load_mib_data(str(path)), np.uint16).reshape(8, 64, 256)
    assert found(frames) == found(frames[:4]) == [(39, 52)]


@pytest.mark.parametrize(
    ("plugin", "name"),
    [
        ("digitalmicrograph", "crystalline/dd020.dm3"),
        ("blockfile", "crystalline/test1.blo"),
        ("tiff", "rings/au_xgrating_20cm.tif"),
    ],
)
def test_recorded_patterns_keep_all_their_spots(data, plugin, name):
    frames = np.array(import_module(f"rsciio.{plugin}").file_reader(data / name)[0]["data"])
    assert found(frames.reshape(-1, *frames.shape[-2:])) == []


@pytest.mark.parametrize("counting", [False, True])
def test_single_frame_of_splashes(data, counting):
    assert found(np.load(data / "counting" / "input.npy")[None], counting=counting) == []
