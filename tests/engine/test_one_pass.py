"""Decoding, cleaning and reducing bslz4 frames in one pass, against plain NumPy."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream4d.analysis.reduction import Reducer
from stream4d.engine.one_pass import in_one_pass
from stream4d.engine.products import Products
from stream4d.formats.codecs import joined
from stream4d.model.correction import Correction
from stream4d.model.encoded import Codec
from stream4d.model.probe import Beam
from stream4d.model.settings import Settings
from stream4d.model.setup import Setup
from stream4d_sim.senders.dectris_series import compress


def compressed(frames):
    payloads = [compress(frame.ravel(), "bslz4", 8192) for frame in frames]
    return joined(payloads, Codec.BSLZ4, frames.itemsize)


def correction_for(bad, **more):
    return Correction(bad, bad, (0, bad.shape[0], 0, bad.shape[1]), **more)


def one_pass(frames, correction, reducer, *, keep=False, encoded=None):
    encoded, positions = encoded or compressed(frames), np.arange(len(frames))
    return in_one_pass(encoded, frames.dtype, positions, correction, reducer, keep=keep)


@given(
    seed=st.integers(0, 2**32 - 1),
    dtype=st.sampled_from([np.uint8, np.uint16, np.uint32]),
    shape=st.sampled_from([(4, 5), (37, 16), (23, 51), (140, 150)]),
    bright=st.booleans(),
    keep=st.booleans(),
)
def test_it_agrees_with_numpy(seed, dtype, shape, bright, keep):
    rng, top = np.random.default_rng(seed), np.iinfo(dtype).max
    saturation, size = min(top - 1, 65535), (5, *shape)
    frames = saturation - rng.integers(0, 3, size) if bright else rng.poisson(0.3, size)
    frames = np.where(rng.random(size) < 0.002, top, frames).astype(dtype)
    bad, masks = rng.random(shape) < 0.02, [rng.random(shape) < share for share in (0.2, 0.8)]
    reducer = Reducer(masks, shape)
    batch = one_pass(frames, correction_for(bad, saturation=saturation), reducer, keep=keep)
    pattern_sum, pattern_max = np.ones(shape), np.full(shape, -np.inf)
    reduced = reducer.summed(batch.sums, pattern_sum, pattern_max)

    clean = np.where(bad | (frames > saturation), 0, frames).astype(float)
    total = clean.sum(axis=(1, 2))
    np.testing.assert_array_equal(batch.frames, clean)
    np.testing.assert_array_equal(reduced.total, total)
    np.testing.assert_array_equal(reduced.images, [clean[:, mask].sum(axis=1) for mask in masks])
    for found, along in zip((reduced.com_x, reduced.com_y), np.indices(shape), strict=True):
        moment = (clean * along).sum(axis=(1, 2))
        np.testing.assert_allclose(found, moment / np.where(total, total, np.nan))
    np.testing.assert_array_equal(pattern_sum, 1 + clean.sum(axis=0))
    np.testing.assert_array_equal(pattern_max, clean.max(axis=0))
    assert batch.excluded_pixels == np.count_nonzero(~bad & (frames > saturation))
    assert batch.ceiling == clean.max()


SHAPE = (20, 28)
GOOD = np.zeros(SHAPE, bool)


@pytest.fixture
def frames():
    return np.random.default_rng(0).poisson(2, (6, *SHAPE)).astype(np.uint32)


@pytest.mark.parametrize(
    "change",
    [
        {"dark": np.ones(SHAPE)},
        {"gain": np.ones(SHAPE)},
        {"threshold": 0.5},
        {"binning": 2, "bad_pixels": GOOD[::2, ::2]},
        {"crop": (1, 20, 0, 28), "bad_pixels": GOOD[1:]},
    ],
)
def test_frames_that_need_more_than_cleaning_take_the_usual_path(frames, change):
    correction = dataclasses.replace(correction_for(GOOD), **change)
    assert one_pass(frames, correction, Reducer([], correction.frame_shape)) is None


def test_so_do_weighted_detectors_corrupt_frames_and_counts_too_high_for_its_sums(frames):
    correction, reducer, damaged = correction_for(GOOD), Reducer([], SHAPE), compressed(frames)
    damaged.chunks["size"][4] -= 1
    assert one_pass(frames, correction, reducer)
    assert one_pass(frames, correction, Reducer([np.ones(SHAPE)], SHAPE)) is None
    assert one_pass(frames, correction, reducer, encoded=damaged) is None
    frames[5, 3, 4] = 2**16
    assert one_pass(frames, correction, reducer) is None


def test_sums_made_for_other_detectors_or_other_positions_are_not_used(frames):
    correction, beam = correction_for(GOOD), Beam((8.0, 15.0), radius=4.0)
    products = Products(Setup(Settings(), (2, 3), correction, beam, {}), only="images")
    images = products.accumulators["images"]
    own = one_pass(frames, correction, images.operator.reducer)
    products.add(own.select(np.arange(6) < 2))
    products.add(own)
    np.testing.assert_allclose(images.pattern("dp_mean"), frames.mean(axis=0))
    bright_field = images.maps["image_bf"].copy()

    images.restart(images.operator)
    products.add(one_pass(frames, correction, Reducer([GOOD] * len(images.maps), SHAPE)))
    assert bright_field.all()
    np.testing.assert_array_equal(images.maps["image_bf"], bright_field)
