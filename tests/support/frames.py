"""Small hand-drawn frames, and the shortest way to put them through the per-frame code."""

import numpy as np
from scipy import ndimage

from stream4d.analysis.correction import plan_correction, prepare
from stream4d.engine.operators.images import Images
from stream4d.model.probe import Beam
from stream4d.model.settings import Settings
from stream4d.model.setup import Setup


def disk(shape, center, radius):
    """A disk of unit height with an edge one pixel wide."""
    rows, cols = np.indices(shape)
    return (radius + 0.5 - np.hypot(rows - center[0], cols - center[1])).clip(0, 1)


def spot(shape, center, sigma):
    """A Gaussian of unit height."""
    rows, cols = np.indices(shape)
    return np.exp(-((rows - center[0]) ** 2 + (cols - center[1]) ** 2) / (2 * sigma**2))


def splashes(rng, shape, rate, *, height=200.0, noise=3.0):
    """Frames of electrons that each light 3×3 pixels, and where they landed."""
    landed = rng.random(shape) < rate
    charge = landed * height * rng.lognormal(0, 0.3, shape)
    for axis in (1, 2):
        charge = ndimage.convolve1d(charge, [0.25, 1, 0.25], axis, mode="constant")
    return charge + rng.normal(0, noise, shape), landed


def corrected(frames, settings=None, *, repeats=1, **references):
    """The correction planned on (n, rows, columns) frames, and their batch."""
    correction = plan_correction(frames, Settings(**(settings or {})), **references)
    raw = frames.copy().reshape(-1, repeats, *frames.shape[1:])
    return correction, prepare(raw, np.arange(len(raw)), correction)


def make_setup(correction, settings=None, *, beam=None, masks=None, scan_shape=(1, 1)):
    rows, cols = correction.frame_shape
    beam = beam or Beam(((rows - 1) / 2, (cols - 1) / 2))
    return Setup(Settings(**(settings or {})), scan_shape, correction, beam, masks or {})


def reduce_batch(setup, batch):
    """The outputs of the images operator, in which `dp_mean` is still a sum."""
    out = {"dp_mean": np.zeros(setup.frame_shape), "dp_max": np.full(setup.frame_shape, -np.inf)}
    Images(setup).process(batch, out)
    return out
