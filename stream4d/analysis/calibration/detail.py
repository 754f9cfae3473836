"""Tells descan from fine detail, such as stripes or a lattice of skyrmions, that fills a map.

Detail as large as the regions that a fit is judged on makes them differ as much as descan does.
Under a taper it has little in common with any smooth surface, whereas a broad field that resembles
a plane has curvature too.
"""

import numpy as np

from stream4d.analysis.calibration.polynomial import powers_up_to, solve, terms_at
from stream4d.analysis.sampling import means_by_label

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
    cells = (places // (np.sqrt(sides.prod()) / CELLS)).astype(int)
    _, means = means_by_label(cells @ [cells.max() + 1, 1], [*places.T, *vectors.T])
    if len(means) < FEWEST_CELLS:
        return None
    terms = terms_at(powers_up_to(3), means[:, 0], means[:, 1], tuple(sides)).T
    binned, centres = means[:, 2:], terms[:, 1:3]
    taper = np.cos(np.pi * centres).prod(axis=1)

    def fit(degree: int) -> tuple[np.ndarray, float]:
        design = terms[:, : len(powers_up_to(degree))]
        coefficients = solve(design, binned, taper**2)
        return coefficients[1:], float(np.sum(taper**2 @ (binned - design @ coefficients) ** 2))

    (_, after_level), (slopes, after_plane), (_, after_cubic) = fit(0), fit(1), fit(3)
    if after_plane - after_cubic >= min(after_level - after_plane, CURVED * after_plane):
        return None
    plane = centres @ slopes
    if after_plane <= EVEN * (binned - plane).var(axis=0).sum() * np.sum(taper**2):
        return None
    margin = taper <= np.quantile(taper, MARGIN)
    seen, expected = (each[margin] - each[margin].mean(axis=0) for each in (binned, plane))
    carries_on = np.sum(seen * expected) > CARRIES_ON * np.sum(expected**2)
    return slopes / sides[:, None] if carries_on else None
