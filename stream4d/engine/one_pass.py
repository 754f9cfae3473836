"""A counting camera's compressed frames to a batch whose images are as good as made.

A decoded batch is larger than the cache, so that decoding, cleaning and reducing it in turn waits
for memory three times. Here each frame goes through all three before the next.
"""

import math
from functools import partial

import numpy as np

from stream4d.analysis.correction import prepare
from stream4d.analysis.correction.frames import bad_indices
from stream4d.analysis.correction.values import value_limits
from stream4d.analysis.reduction import Reducer
from stream4d.formats.codecs import decode
from stream4d.kernels.lanes import aligned
from stream4d.kernels.one_pass import decode_and_reduce
from stream4d.model.batch import Batch
from stream4d.model.correction import Correction
from stream4d.model.encoded import Codec, Encoded

FEWEST_FRAMES = 4
"""Fewer do not repay setting up the sums."""


def in_one_pass(
    encoded: Encoded,
    dtype: np.dtype,
    positions: np.ndarray,
    correction: Correction,
    reducer: Reducer,
    *,
    keep: bool,
) -> Batch | None:
    """What `prepare` would make of one frame for each position, with the reducer's sums.

    Gives None where the frames must take the usual path, as they must if any is corrupt. Without
    `keep` they never reach memory, and whoever asks for them has them decoded again.
    """
    if not (_only_cleans(correction) and _suits(encoded, dtype)):
        return None
    if (sums := reducer.empty_sums(len(positions), dtype)) is None:
        return None
    buffer, excluded = encoded.buffer.view(), np.zeros(len(positions), np.int64)
    buffer.flags.writeable = False  # One compiled version serves both kinds of buffer.
    if keep:
        frames = np.empty((len(positions), *correction.frame_shape), dtype)
    else:
        frames = aligned(np.empty((1, *correction.frame_shape), dtype), dtype.type)
    ceiling = decode_and_reduce(
        buffer,
        encoded.spans,
        bool(encoded.chunks["codec"][0] == Codec.LAX_BSLZ4),
        frames,
        bad_indices(correction),
        value_limits(dtype, correction.saturation)[0],
        excluded,
        *reducer.integer_plan,
        sums.per_frame,
        sums.pattern_sum,
        sums.pattern_max,
    )
    if ceiling == math.inf:
        return None
    again = partial(_decoded, encoded, dtype, positions, correction)
    make_frames, total = partial(np.asarray, frames) if keep else again, int(excluded.sum())
    return Batch(positions, make_frames, None, total, excluded if total else None, ceiling, sums)


def warm_up(dtype: np.dtype) -> None:
    """Compile the kernel for this type. The frames are empty, so it stops at the first."""
    good, spans = np.zeros((8, 8), bool), np.zeros((FEWEST_FRAMES, 2), np.int64)
    encoded = Encoded.of(np.zeros(1, np.uint8), spans, Codec.BSLZ4, dtype.itemsize)
    correction, reducer = Correction(good, good, (0, 8, 0, 8)), Reducer([good], (8, 8))
    in_one_pass(encoded, dtype, np.arange(len(spans)), correction, reducer, keep=False)


def _only_cleans(correction: Correction) -> bool:
    whole = correction.frame_shape == correction.raw_bad_pixels.shape and correction.binning == 1
    return whole and correction.dark is None and correction.gain is None and not correction.counting


def _suits(encoded: Encoded, dtype: np.dtype) -> bool:
    """Whether these are unsigned frames in bslz4, each compressed by itself."""
    chunks = encoded.chunks
    if len(chunks) < FEWEST_FRAMES or dtype.kind != "u" or dtype.itemsize > 4:
        return False
    alike = (chunks["codec"] == chunks["codec"][0]) & (chunks["element_size"] == dtype.itemsize)
    return Codec(chunks["codec"][0]).shuffled and bool((alike & (chunks["members"] == 1)).all())


def _decoded(
    encoded: Encoded, dtype: np.dtype, positions: np.ndarray, correction: Correction
) -> np.ndarray:
    raw, _ = decode(encoded, correction.frame_shape, dtype)
    return prepare(raw[:, None], positions, correction).frames
