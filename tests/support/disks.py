"""Patterns of disks at known places, and scores for what a finder makes of them."""

import numpy as np
from scipy.spatial import cKDTree


def disk(shape, centre, radius, edge=0.35):
    """Unit height, with a logistic edge: on purpose not the profile that the analysis fits."""
    rows, cols = np.ogrid[: shape[0], : shape[1]]
    distance = np.hypot(rows - centre[0], cols - centre[1])
    return 0.5 - 0.5 * np.tanh((distance - radius) / (2 * edge))


def bullseye(shape, centre, radius, edge=0.3):
    """A central spot and two rings."""
    steps = zip((1, -1, 1, -1, 1), (1.0, 0.8, 0.6, 0.4, 0.2), strict=True)
    return sum(sign * disk(shape, centre, share * radius, edge) for sign, share in steps)


def pattern(shape, centres, counts, radius, *, probe=disk, **options):
    """Expected counts of a frame in which disk i holds `counts[i]`."""
    half = int(radius) + 10
    area = probe((2 * half + 1,) * 2, (half, half), radius, **options).sum()
    frame = np.zeros(shape)
    for centre, total in zip(centres, np.broadcast_to(counts, len(centres)), strict=True):
        top, left = (max(int(c) - half, 0) for c in centre)
        part = frame[top : top + 2 * half + 1, left : left + 2 * half + 1]
        part += total / area * probe(part.shape, centre - np.array([top, left]), radius, **options)
    return frame


def lattice(origin, spacing, order=2, angle=0.0, between=90.0):
    """Centres of (2 × order + 1)² disks, nearest the origin first. Angles in degrees."""
    angles = np.radians([angle, angle + between])
    basis = spacing * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    offsets = np.mgrid[-order : order + 1, -order : order + 1].reshape(2, -1).T @ basis
    return np.asarray(origin) + offsets[np.argsort(np.hypot(*offsets.T).round(6), kind="stable")]


def by_frame(points):
    """Each frame's peaks as an (n, 3) array of x, y and intensity."""
    table = np.stack([points.data[name] for name in ("qx", "qy", "intensity")], axis=1)
    return np.split(table.astype(float), np.cumsum(points.counts)[:-1])


def match(points, truths, within=1.5):
    """Recall, precision, and each true disk's errors in x and y and intensity, NaN if missed."""
    matched = np.full((len(truths), len(truths[0]), 3), np.nan)
    for row, found, truth in zip(matched, by_frame(points), truths, strict=True):
        if len(found):
            distance, nearest = cKDTree(found[:, :2]).query(truth)
            hit = distance < within
            row[hit] = found[nearest[hit]]
            row[:, :2] -= truth
    hits = np.isfinite(matched[..., 0])
    return hits.mean(), hits.sum() / max(len(points.data), 1), matched


def cramer_rao(counts, radius, background, *, probe=disk, **options):
    """The least rms error along one axis, in pixels, when all else about the disk is known."""
    side = 2 * int(radius) + 21
    information = []
    for centre in side // 2 + np.random.default_rng(0).random((8, 2)):
        before, after = (
            pattern(
                (side, side), [centre + np.array([step, 0])], counts, radius, probe=probe, **options
            )
            for step in (-0.01, 0.01)
        )
        mean = 0.5 * (before + after) + background + 1e-12
        information.append((((after - before) / 0.02) ** 2 / mean).sum())
    return float(np.sqrt(np.mean(1 / np.array(information))))
