"""A beamstop's shadow in one pattern, by the survey's own search."""

from dataclasses import dataclass

import numpy as np

from stream4d.analysis.survey.mask import find_mask
from stream4d.analysis.symmetry import find_symmetry_center


@dataclass(frozen=True, eq=False)
class Beamstop:
    """A shadow on the detector.

    Attributes
    ----------
    mask
        True in the shadow.
    center
        The pattern's centre, or None if it has none.
    hides_beam
        Whether the direct beam cannot be seen at that centre.
    has_arm
        Whether a shadow runs outwards across the pattern, or was given.
    """

    mask: np.ndarray
    center: tuple[float, float] | None = None
    hides_beam: bool = False
    has_arm: bool = False


def find_beamstop(
    pattern: np.ndarray, *, mask: np.ndarray | None = None, given: np.ndarray | None = None
) -> Beamstop:
    """Find the shadow: an arm much darker than the rest of each ring, with its tip.

    `mask` marks bad pixels. With `given`, that shadow is taken, and only the centre is sought.
    """
    found = find_mask(pattern[None], mask, beamstop=given)
    shadow, hidden = found.beamstop.pixels, found.hidden if mask is None else found.hidden | mask
    symmetry = find_symmetry_center(pattern, mask=hidden)
    center = found.tip if symmetry is None else symmetry.center
    if center is None:
        return Beamstop(shadow, has_arm=bool(shadow.any()))
    row, col = (round(value) for value in center)
    covered = hidden[max(row - 1, 0) : row + 2, max(col - 1, 0) : col + 2]
    return Beamstop(shadow, center, bool(covered.all()), bool(shadow.any()))
