"""Tells descan from fine detail, such as stripes or a lattice of skyrmions, that fills a map.

Detail as large as the regions that a fit is judged on makes them differ as much as descan does.
Under a taper it has little in common with any smooth surface, whereas a broad field that resembles
a plane has curvature too.
"""

import numpy as np

CELLS = 12
"""Along each axis of a square scan. Binning keeps noise from passing for detail."""
FEWEST_CELLS = 40
"""Four for each term of a cubic."""
CURVED = 0.2
"""Of what a plane leaves, the share that a cubic may explain, if that is to be fine detail."""
MARGIN, CARRIES_ON = 0.2, 0.75
"""The outermost share of the cells, and how much of the plane must show there. An object that
nearly fills the scan deflects like a lens, but its field ends where it does."""
EVEN = 0.5
"""Of the detail's variance, the share that must show under the taper, or it is a particle's rim."""


def slopes_under_detail(places: np.ndarray, vectors: np.ndarray) -> np.ndarray | None:
    """(2, 2): how the vectors change from row to row, and from column to column.

    None unless the map is a plane with fine detail on it.

    Parameters
    ----------
    places, vectors
        (n, 2): rows and columns, and the map there, without outliers.
    """
    places = places - places.min(axis=0)
    sides = places.max(axis=0) + 1
    size = np.sqrt(sides.prod()) / CELLS
    _, cells, counts = np.unique(
        (places // size) @ [sides.sum() * CELLS, 1], return_inverse=True, return_counts=True
    )
    if counts.size < FEWEST_CELLS:
        return None
    x, y, *means = (
        np.bincount(cells, each) / counts
        for each in (*((places + 0.5) / sides - 0.5).T, *vectors.T)
    )
    binned, taper = np.transpose(means), (np.cos(np.pi * x) * np.cos(np.pi * y))[:, None]

    def fit(degree: int) -> tuple[np.ndarray, float]:
        powers = [(total - j, j) for total in range(degree + 1) for j in range(total + 1)]
        design = np.transpose([x**i * y**j for i, j in powers])
        coefficients = np.linalg.lstsq(taper * design, taper * binned, rcond=None)[0]
        return coefficients[1:], float(np.sum((taper * (binned - design @ coefficients)) ** 2))

    (_, after_level), (slopes, after_plane), (_, after_cubic) = fit(0), fit(1), fit(3)
    if after_plane - after_cubic >= min(after_level - after_plane, CURVED * after_plane):
        return None
    plane = np.transpose([x, y]) @ slopes
    if after_plane <= EVEN * (binned - plane).var(axis=0).sum() * np.sum(taper**2):
        return None
    margin = taper[:, 0] <= np.quantile(taper, MARGIN)
    seen, expected = (each[margin] - each[margin].mean(axis=0) for each in (binned, plane))
    carries_on = np.sum(seen * expected) > CARRIES_ON * np.sum(expected**2)
    return slopes / sides[:, None] if carries_on else None
