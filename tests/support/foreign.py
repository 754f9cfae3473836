"""Patterns as other people's microscopes give them, drawn without the simulators."""

import numpy as np
from scipy.ndimage import gaussian_filter


def counts(mean, scan=None, seed=0):
    shape = scan and (*scan, *mean.shape[-2:])
    return np.random.default_rng(seed).poisson(mean, shape).astype("u2")


def read_noise(sigma, shape):
    return np.random.default_rng(1).normal(0, sigma, shape)


def distance(shape, x, y):
    return np.hypot(np.arange(shape[0])[:, None] - x, np.arange(shape[1]) - y)


def disk(shape, x, y, radius):
    return (1 - np.tanh((distance(shape, x, y) - radius) / 0.8)) / 2


def blurred(frames, sigma):
    return gaussian_filter(frames.astype("f8"), sigma, axes=(-2, -1), mode="wrap")


def square_lattice(shape, spacing, radius, beam, others, order=2):
    """A lattice about the middle of the frame, and its disks' centres."""
    middle, side = np.divide(shape, 2), 2 * order + 1
    centres = middle + spacing * (np.indices((side, side)).reshape(2, -1).T - order)
    heights = np.where((centres == middle).all(axis=1), beam, others)
    return sum(h * disk(shape, *p, radius) for h, p in zip(heights, centres, strict=True)), centres


def crystal(shape, x, y, radius=4, g=(19, 22), exx=0.0):
    """The direct beam is nine times the brightest reflection."""
    image = 0.5 + 3 * np.exp(-distance(shape, x, y) / 20)
    for h, k in np.indices((7, 7)).reshape(2, -1).T - 3:
        down, right = 0.978 * h * g[0] - 0.208 * k * g[1], 0.208 * h * g[0] + 0.978 * k * g[1]
        height = 3000 if h == k == 0 else 400 * np.exp(-(h * h + k * k) / 6)
        image += height * disk(shape, x + down / (1 + exx), y + right, radius)
    return image


def false_disks(scan, centres):
    """Per frame."""
    peaks = scan.peaks.data
    apart = np.hypot(peaks["qx"][:, None] - centres[:, 0], peaks["qy"][:, None] - centres[:, 1])
    return (apart.min(axis=1) > 2.5).sum() / scan.usable.size


def mean_origin(scan):
    return np.array([scan["origin_x"].mean(), scan["origin_y"].mean()])
