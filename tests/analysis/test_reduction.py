"""The fused reduction, against plain NumPy."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream4d.analysis.correction.events import counted_frames, list_electrons
from stream4d.analysis.reduction import Reducer
from stream4d.model.batch import Points


def patterns(shape):
    return np.zeros(shape), np.full(shape, -np.inf)


def random_masks(rng, shape, count):
    return [rng.random(shape) < rng.choice([0, 0.1, 0.9, 1]) for _ in range(count)]


def check(reduced, frames, masks, *, exact):
    frames = frames.astype(np.float64)
    total = frames.sum(axis=(1, 2))
    rtol = 0 if exact else 1e-9
    np.testing.assert_allclose(reduced.total, total, rtol=rtol)
    for image, mask in zip(reduced.images, masks, strict=True):
        np.testing.assert_allclose(image, (frames * mask).sum(axis=(1, 2)), rtol=rtol, atol=rtol)
    moments = np.einsum("nrc,arc->na", frames, np.indices(frames.shape[1:]))
    com = moments / np.where(total > 0, total, np.nan)[:, None]
    com[((com < -0.5) | (com + 0.5 > frames.shape[1:])).any(axis=1)] = np.nan
    np.testing.assert_allclose(np.transpose(reduced[1:3]), com, rtol=1e-9, atol=1e-9)


@given(
    st.sampled_from(["u1", "u2", "u4", "f4", "f8"]),
    st.tuples(st.integers(1, 5), st.integers(1, 70), st.integers(1, 150)),
    st.integers(0, 4),
    st.integers(0, 999),
)
def test_frames_of_any_shape_and_type(dtype, shape, detectors, seed):
    rng = np.random.default_rng(seed)
    if "u" in dtype:
        frames = rng.integers(0, np.iinfo(dtype).max, shape, dtype, endpoint=True)
    else:
        frames = rng.normal(1, 2, shape).astype(dtype)
    frames[0] *= seed % 2
    masks = [*random_masks(rng, shape[1:], detectors), rng.integers(-2, 3, shape[1:]) / 2]
    pattern_sum, pattern_max = patterns(shape[1:])
    reduced = Reducer(masks, shape[1:]).frames(frames, pattern_sum, pattern_max)
    check(reduced, frames, masks, exact="u" in dtype)
    np.testing.assert_allclose(pattern_sum, frames.sum(axis=0, dtype=np.float64), rtol=1e-12)
    np.testing.assert_array_equal(pattern_max, frames.max(axis=0))


@pytest.mark.parametrize(
    "shape", [(1, 1), (3000, 1), (300, 128), (9, 2048), (5, 4096), (2, 9000), (512, 512)]
)
def test_full_scale_frames_do_not_overflow(shape):
    frames = np.full((2, *shape), 65535, np.uint16)
    masks = [np.indices(shape).sum(axis=0) % 2 == 0]
    check(Reducer(masks, shape).frames(frames, *patterns(shape)), frames, masks, exact=True)


@pytest.mark.parametrize("shape", [(3, 192, 192), (700, 9, 21), (2, 5, 2050), (2, 300, 40)])
def test_faint_frames_are_exact_on_either_side_of_what_16_bits_hold(shape):
    masks = [np.indices(shape[1:]).sum(axis=0) % 2 == 0, np.indices(shape[1:])[0] < 2]
    reducer = Reducer(masks, shape[1:])
    for ceiling in np.unique(np.geomspace(1, 2000, 24).astype(int)):
        frames = np.full(shape, ceiling, np.uint16)
        frames[0] = np.random.default_rng(0).integers(0, ceiling + 1, shape[1:])
        pattern_sum, pattern_max = patterns(shape[1:])
        reduced = reducer.frames(frames, pattern_sum, pattern_max, ceiling=ceiling)
        check(reduced, frames, masks, exact=True)
        np.testing.assert_array_equal(pattern_sum, frames.sum(axis=0))


@pytest.mark.parametrize(("count", "expected"), [(1001, 65_598_533), (70_000, 4_587_310_000)])
def test_pattern_sums_are_exact(count, expected):
    pattern_sum, pattern_max = patterns((3, 7))
    Reducer([], (3, 7)).frames(np.full((count, 3, 7), 65_533, np.uint16), pattern_sum, pattern_max)
    assert (pattern_sum == expected).all()


@given(st.sampled_from([0, 0.01, 0.7]), st.integers(0, 18), st.booleans(), st.integers(0, 999))
def test_events_give_what_their_frames_give(rate, detectors, shuffled, seed):
    rng = np.random.default_rng(seed)
    shape = (17, 23)
    masks = [*random_masks(rng, shape, detectors), rng.integers(0, 5, shape) / 4]
    reducer = Reducer(masks, shape)
    pattern_sum, pattern_max = patterns(shape)
    batches = rng.poisson(rate, (2, 3, *shape)).astype(np.uint16)
    for frames in batches:
        electrons = list_electrons(frames)[1]
        if shuffled:
            owners = np.repeat(np.arange(3), electrons.counts)
            data = electrons.data[np.lexsort((rng.random(owners.size), owners))]
            data["qx"] += rng.uniform(-0.49, 0.49, data.size)
            electrons = Points(data, electrons.counts)
        np.testing.assert_array_equal(counted_frames(electrons, shape), frames)
        check(reducer.events(electrons, pattern_sum, pattern_max), frames, masks, exact=True)
    np.testing.assert_array_equal(pattern_sum, batches.sum(axis=(0, 1)))
    np.testing.assert_array_equal(pattern_max, batches.max(axis=(0, 1)))


def test_a_processor_without_wide_vectors_gives_the_same(tmp_path):
    script = """
import numpy as np
from stream4d.analysis.reduction import Reducer
frames = np.random.default_rng(0).integers(0, 65535, (3, 20, 37), np.uint16)
mask = frames[0] > 50000
pattern_sum, pattern_max = np.zeros((2, 20, 37))
reduced = Reducer([mask], (20, 37)).frames(frames, pattern_sum, pattern_max)
assert (reduced.images[0] == frames[:, mask].sum(axis=1)).all()
assert np.allclose(reduced.com_y, frames.sum(axis=1) @ np.arange(37) / frames.sum(axis=(1, 2)))
assert (pattern_max == frames.max(axis=0)).all()
"""
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script], env=os.environ | plain, check=True)
