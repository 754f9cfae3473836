"""Dark, gain, masks, saturation, cropping, binning and summing, against plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream4d.analysis.correction import bin_frames, binned_dtype, plan_correction, prepare
from stream4d.model.errors import InputError
from stream4d.model.limits import datacube_bytes
from stream4d.model.settings import Settings
from stream4d.model.settings.layers import validate
from support.frames import corrected, disk, make_setup, reduce_batch

WORKING_TYPES = [np.dtype(name) for name in ("u1", "u2", "u4", "f4", "f8")]


def detector(**options):
    return {"detector": {"find_bad_pixels": False, **options}}


def test_dark_can_take_a_pixel_below_zero():
    _, batch = corrected(np.full((1, 4, 5), 98, np.uint16), dark=np.full((4, 5), 100, np.uint16))
    assert (batch.frames == -2).all()


def test_binning_does_not_overflow():
    _, batch = corrected(np.full((1, 2, 2), 200, np.uint8), detector(binning=2))
    assert batch.frames.tolist() == [[[800]]]


def test_size_of_a_large_datacube():
    assert datacube_bytes(tuple(np.full(4, 256, np.int32)), np.uint16) == 8_589_934_592


def test_frames_of_a_position_are_summed():
    frames = np.zeros((8, 6, 7), np.uint8)
    frames[:, 2, 3] = 1
    assert corrected(frames, repeats=2)[1].frames.sum(axis=(1, 2)).tolist() == [2, 2, 2, 2]


@pytest.mark.parametrize(("side", "binning", "center"), [(64, 1, 31.5), (65, 1, 32), (64, 2, 15.5)])
def test_center_of_a_centered_disk(side, binning, center):
    frame = np.rint(100 * disk((side, side), [(side - 1) / 2] * 2, 9)).astype(np.uint16)
    correction, batch = corrected(frame[None], detector(binning=binning))
    out = reduce_batch(make_setup(correction), batch)
    assert (out["com_x"][0], out["com_y"][0]) == (center, center)


@given(
    st.sampled_from(["u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f2", "f4", "f8", ">u2"]),
    st.integers(1, 3),
    st.integers(1, 3),
    st.sets(st.sampled_from(["dark", "gain", "mask", "saturation", "crop"])),
)
def test_every_step_agrees_with_numpy(dtype, repeats, binning, steps):
    rng = np.random.default_rng(0)
    shape = (13, 22)
    frames = rng.integers(0 if "u" in dtype else -5, 120, (2 * repeats, *shape)).astype(dtype)
    if "f" in dtype:
        frames[0, 4, 5], frames[1, 6, 7], frames[1, 6, 9] = np.nan, np.inf, -np.inf
    references = {
        "dark": rng.integers(0, 9, shape),
        "gain": rng.choice([0.5, 1, 2], shape),
        "mask": rng.random(shape) < 0.02,
        "saturation": 110,
    }
    references = {name: value for name, value in references.items() if name in steps}
    top, bottom, left, right = crop = (1, 12, 3, 20) if "crop" in steps else (0, 13, 0, 22)
    settings = detector(binning=binning, crop=crop)
    correction, batch = corrected(frames, settings, repeats=repeats, **references)

    unusable = ~np.isfinite(frames) | (frames > references.get("saturation", np.inf))
    expected = (frames.astype(float) - references.get("dark", 0)) * references.get("gain", 1)
    expected[unusable] = 0
    expected[:, references.get("mask", np.zeros(shape, bool))] = np.nan
    rows, cols = (bottom - top) // binning, (right - left) // binning
    expected = expected[:, top : top + rows * binning, left : left + cols * binning]
    expected = expected.reshape(2, repeats, rows, binning, cols, binning).sum(axis=(1, 3, 5))
    np.testing.assert_array_equal(correction.bad_pixels, np.isnan(expected[0]))
    np.testing.assert_array_equal(batch.frames, np.nan_to_num(expected))
    assert batch.frames.dtype in WORKING_TYPES
    assert batch.frames.max() <= batch.ceiling
    assert batch.frames.flags.c_contiguous
    assert batch.excluded_pixels == (unusable & ~correction.raw_bad_pixels).sum()


def test_plain_frames_are_not_copied():
    raw = np.ones((3, 1, 8, 9), np.uint16)
    batch = prepare(raw, np.arange(3), plan_correction(raw[:, 0], Settings(), saturation=100))
    assert np.shares_memory(batch.frames, raw)


@pytest.mark.parametrize(
    ("dtype", "terms", "expected"),
    [
        ("u1", 1, "u1"),
        ("u1", 256, "u2"),
        ("u1", 300, "u4"),
        ("i2", 4, "i4"),
        ("u4", 2, "u8"),
        ("f2", 2, "f4"),
        ("f8", 9, "f8"),
    ],
)
def test_binned_types(dtype, terms, expected):
    assert binned_dtype(np.dtype(dtype), terms) == expected


def test_bin_frames_corrects_nothing():
    raw = np.full((1, 2, 4, 6), -32768, np.int16)
    correction = plan_correction(raw[0], Settings(**detector(binning=2)), dark=np.ones((4, 6)))
    assert bin_frames(raw, correction).tolist() == [[[-8 * 32768] * 3] * 2]


def test_a_dark_stack_is_averaged_and_unusable_references_mark_pixels_bad():
    dark = np.stack([np.full((4, 5), 10.0), np.full((4, 5), 13.0)])
    gain = np.ones((4, 5))
    dark[0, 0, 1], gain[1, 1], gain[2, 2] = np.nan, 0, np.inf
    correction, batch = corrected(np.full((1, 4, 5), 20, np.uint8), dark=dark, gain=gain)
    assert np.argwhere(correction.bad_pixels).tolist() == [[0, 1], [1, 1], [2, 2]]
    np.testing.assert_array_equal(batch.frames[0], 8.5 * ~correction.bad_pixels)


@pytest.mark.parametrize("edge", ["top", "bottom", "top+bottom", "left", "left+right"])
def test_streaks_are_measured_on_a_beam_free_edge(edge):
    rng = np.random.default_rng(1)
    shape = (48, 60)
    streaks = rng.normal(100, 20, (48, 1) if "left" in edge else (1, 60))
    signal = 500 * disk(shape, (25, 28), 9)
    strays = 300 * (rng.random((32, *shape)) < 0.01)
    frames = np.rint(signal + streaks + strays + rng.normal(0, 2, strays.shape)).astype(np.uint16)
    correction, _ = corrected(frames, detector(dark_edge=edge))
    assert np.abs(correction.dark - streaks).max() < 0.6


@pytest.mark.parametrize(
    ("settings", "references", "message"),
    [
        ({}, {"dark": np.ones((9, 8))}, "dark reference is 9×8, but the frames are 8×9"),
        ({}, {"gain": np.ones(9)}, "gain reference is 9,"),
        ({}, {"mask": np.ones((2, 3, 3))}, "mask is 2×3×3"),
        ({}, {"mask": np.ones((8, 9))}, "every pixel"),
        ({"crop": (0, 9, 0, 9)}, {}, "detector.crop"),
        ({"binning": 9}, {}, "detector.binning"),
        ({"dark_edge": "top"}, {}, "dark_edge_width"),
    ],
)
def test_what_does_not_fit_the_frames_is_refused(settings, references, message):
    with pytest.raises(InputError, match=message):
        corrected(np.ones((2, 8, 9), np.uint16), detector(**settings), **references)


@pytest.mark.parametrize("settings", [{}, {"counting.enabled": True, "counting.threshold": 50}])
@pytest.mark.parametrize("dark", [None, np.ones((6, 8), np.float32)])
def test_part_of_a_batch_keeps_its_own_excluded_values(settings, dark):
    raw = np.random.default_rng(0).normal(5, 1, (4, 2, 6, 8)).astype(np.float32)
    correction = plan_correction(raw.reshape(-1, 6, 8), validate(settings), dark=dark)
    raw[1, :, 2, 3], raw[3, 0, 1, :3] = np.nan, np.inf
    batch = prepare(raw, np.arange(4), correction)
    assert batch.excluded_pixels == 5
    assert batch.select(np.arange(4) < 2).excluded_pixels == 2
    assert batch.select(np.arange(4) > 1).select(np.array([False, True])).excluded_pixels == 3
