"""The disk kernels against plain NumPy and SciPy."""

import numpy as np
import pytest
from scipy import ndimage, optimize, special

from stream4d.analysis.disks import make_finder
from stream4d.analysis.disks.tables import make_grid, make_model
from stream4d.analysis.probe.shapes import disk_profile, synthetic_probe
from stream4d.kernels.disks.coarse import ANSCOMBE, MARGIN
from stream4d.kernels.disks.search import MAX_DISKS, find_disks, make_scratch
from stream4d.kernels.disks.vectors import PIXEL_TYPES
from stream4d.model.probe import Beam


def plain_beam(radius, **noise):
    return Beam((0, 0), radius, synthetic_probe(radius, edge_width=0.7), edge_width=0.7, **noise)


@pytest.mark.parametrize("kind", range(len(PIXEL_TYPES)))
@pytest.mark.parametrize(("radius", "binning"), [(2, 1), (3, 2), (6, 3), (8, 4), (12, 6), (20, 10)])
def test_the_coarse_response_is_a_correlation_of_the_binned_root(kind, radius, binning):
    frame = np.random.default_rng(0).integers(4, 256, (60, 180)).astype(PIXEL_TYPES[kind])
    beam = plain_beam(radius, gain=2.0, dark_level=3.0, read_variance=5.0)
    model = make_model(beam, beam.template, radius, np.zeros(frame.shape, bool))
    grid = make_grid(model)
    work, raw = make_scratch(grid, model), np.frombuffer(frame.tobytes(), np.uint8)
    out, counts = np.empty((MAX_DISKS, 3), np.float32), np.zeros(1, np.int64)
    find_disks(raw, kind, grid, model, 1e9, 1.0, 1.0, work, out, counts)

    variance = (frame - 3.0) / 2 + 5 / 4
    binned = variance.reshape(60 // binning, binning, -1, binning).sum(axis=(1, 3), dtype=float)
    taps = np.hstack([grid.taps[:, :0:-1], grid.taps])
    kernel = np.outer(taps[0], taps[1]) + np.outer(taps[2], taps[3])
    expected = ndimage.correlate(np.sqrt(binned + ANSCOMBE), kernel, mode="nearest")
    response = work.response.reshape(-1, grid.stride)[MARGIN:, MARGIN:][: grid.rows, : grid.cols]
    np.testing.assert_allclose(response, expected, atol=2e-3)
    assert kernel.sum() == pytest.approx(0, abs=1e-5)
    assert np.linalg.norm(kernel) == pytest.approx(2)


@pytest.mark.parametrize("centre", [(20.3, 24.6), (5.1, 41.8), (36.4, 4.5)])
def test_the_fit_reaches_the_maximum_of_the_likelihood(centre):
    rng = np.random.default_rng(0)
    rows, cols = np.indices((41, 47))

    def expected(x, y, height, level, slope_x, slope_y):
        shape = disk_profile(np.hypot(rows - x, cols - y), 6, 0.7)
        return height * shape + level + slope_x * rows + slope_y * cols

    truth = (*centre, 3000, 500, 12, 9)
    bad = rng.random(rows.shape) < 0.03
    frame = rng.poisson(expected(*truth)) * ~bad
    window = (np.hypot(rows - round(centre[0]), cols - round(centre[1])) < 9.4) & ~bad

    def deviance(values):
        mean, counts = expected(*values)[window], frame[window]
        return np.sign(counts - mean) * np.sqrt(special.kl_div(counts, mean).clip(0))

    best = optimize.least_squares(deviance, truth, x_scale="jac").x
    (peak,) = make_finder(plain_beam(6), bad).find(frame[None]).data
    np.testing.assert_allclose([peak["qx"], peak["qy"]], best[:2], atol=0.004)
    area = disk_profile(np.hypot(rows - 20, cols - 23), 6, 0.7).sum()
    assert peak["intensity"] == pytest.approx(best[2] * area, rel=0.003)
