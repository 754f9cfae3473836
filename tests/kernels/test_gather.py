"""The pixels of a disk as the strain fit copies them, against plain NumPy."""

import numpy as np
import pytest
from numba import njit
from scipy import ndimage

from stream4d.analysis.probe.shapes import synthetic_probe
from stream4d.analysis.strain.template import fine_probes, tabulate
from stream4d.kernels.strain.gather import gather
from stream4d.kernels.strain.tables import DATA, KEPT, make_workspace


@njit
def gather_at(frame, hidden, row, col, tables, work):
    gather(frame, hidden, row, col, tables, work)


@pytest.mark.parametrize("radius", [2.5, 14.0])
@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_disks_anywhere_on_a_frame_with_bad_pixels(radius, dtype):
    rng, shape = np.random.default_rng(0), (70, 83)
    tables = tabulate(fine_probes(synthetic_probe(radius), radius)[0], 2, 1.0)
    frame, bad = rng.integers(1, 60000, shape).astype(dtype), np.zeros(shape, bool)
    bad[[3, 5, 9], [70, 6, 8]] = True
    near = ndimage.maximum_filter(bad, 2 * tables.extent + 1, mode="constant", cval=True)
    hidden = near.astype(np.uint8) + bad
    frames = tuple(frame.ravel() if t == dtype else np.empty(0, t) for t in (np.uint16, np.float32))
    work, margin = make_workspace(tables, shape[1], 1), tables.extent
    assert not near.all()
    for place in np.ndindex(shape):
        gather_at(frames, hidden, *place, tables, work)
        at = tuple(tables.pixels + margin + np.array(place)[:, None])
        np.testing.assert_array_equal(work.images[KEPT], np.pad(~bad, margin)[at])
        np.testing.assert_array_equal(work.images[DATA], np.pad(frame * ~bad, margin)[at])
