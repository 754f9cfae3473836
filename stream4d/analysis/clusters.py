"""Divides a cloud of points in two."""

import numpy as np


def bisect(points: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The best cut across the principal axis of (n ≥ 2, dimensions) points.

    Returns
    -------
    direction, threshold
        The two parts are `points @ direction > threshold` and the rest.
    gain
        The sum of squares that the cut removes: zero when the points coincide.
    """
    centred = points - points.mean(axis=0)
    if len(points) < points.shape[1]:
        direction = np.linalg.eigh(centred @ centred.T)[1][:, -1] @ centred
        direction /= np.linalg.norm(direction) or 1.0
    else:
        direction = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    along = np.sort(points @ direction)
    below = np.arange(1, len(along))
    gains = np.cumsum(along - along.mean())[:-1] ** 2 * len(along) / (below * below[::-1])
    cut = int(gains.argmax())
    distinct = along[-1] - along[0] > 1e-6 * np.abs(along).max()
    return direction, float(along[cut : cut + 2].mean()), float(gains[cut]) if distinct else 0.0
