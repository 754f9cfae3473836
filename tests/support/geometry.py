"""Patterns with a known geometry, drawn without any of the code that measures it."""

import numpy as np
from scipy import special


def offsets(frame_shape, center):
    """x and y of each pixel from a centre, which may be a pair of maps over a scan."""
    row, col = (np.asarray(part, float)[..., None, None] for part in center)
    return np.arange(frame_shape[0])[:, None] - row, np.arange(frame_shape[1]) - col


def disk(frame_shape, center, radius):
    return special.ndtr((radius - np.hypot(*offsets(frame_shape, center))) / 0.6)


def ring(frame_shape, center, long, short=None, tilt_deg=0.0, width=1.5):
    """A Gaussian ring of unit height with these half-axes."""
    x, y = offsets(frame_shape, center)
    cos, sin, short = np.cos(np.radians(tilt_deg)), np.sin(np.radians(tilt_deg)), short or long
    radius = np.hypot((x * cos + y * sin) / long, (y * cos - x * sin) / short)
    return np.exp(-0.5 * ((radius - 1) * np.sqrt(long * short) / width) ** 2)


def wedge_stop(frame_shape, center, share=0.15, tip=6.0, direction_deg=40.0):
    """A shadow over the centre and a share of every ring."""
    x, y = offsets(frame_shape, center)
    turn = np.angle((x + 1j * y) * np.exp(-1j * np.radians(direction_deg)))
    return (np.abs(turn) < np.pi * share) | (np.hypot(x, y) < tip)


def bumps(scan_shape, count=7, width=2.0, seed=0):
    """A phase of positive Gaussian bumps, and its gradient per position."""
    rng = np.random.default_rng(seed)
    x, y = offsets(scan_shape, (rng.uniform(0.1, 0.9, (count, 2)) * scan_shape).T)
    each = np.exp(-(x**2 + y**2) / (2 * width**2))
    return each.sum(axis=0), np.array([(-part / width**2 * each).sum(axis=0) for part in (x, y)])


def on_detector(vectors, rotation_deg, flip):
    """Vectors in scan axes as a detector with this rotation and mirror sees them."""
    turned = (vectors[0] + 1j * vectors[1]) * np.exp(-1j * np.radians(rotation_deg))
    return np.array([turned.imag, turned.real] if flip else [turned.real, turned.imag])


def deflected_frames(shifts, frame_shape=(32, 36), center=(15.2, 18.6), radius=8.0, level=200.0):
    """Noisy frames of a disk that moves by `shifts` pixels."""
    clean = level * disk(frame_shape, (center[0] + shifts[0], center[1] + shifts[1]), radius)
    return np.random.default_rng(1).poisson(clean).astype(np.uint16)


def angle_between(first_deg, second_deg):
    return abs((first_deg - second_deg + 180) % 360 - 180)


def correlation(first, second):
    known = np.isfinite(first)
    return np.corrcoef(first[known], second[known])[0, 1]


def scale(measured, truth):
    """The slope of one image against the other."""
    known = np.isfinite(measured)
    return np.polyfit(truth[known], measured[known], 1)[0]
