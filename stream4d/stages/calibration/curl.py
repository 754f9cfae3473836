"""The rotation that the centre of mass shows, for the calibration and the live view alike."""

from dataclasses import dataclass

import numpy as np

from stream4d.analysis.calibration import Rotation, rotation_from_curl


@dataclass(frozen=True, eq=False)
class CurlFit:
    """The orientations of least curl.

    Attributes
    ----------
    free
        With nothing given.
    constrained
        With the given angle or mirror held. It is `free` if there is no phase contrast.
    deflection
        What they were fitted to: (2, rows, columns), in detector axes with the ellipse undone.
    """

    free: Rotation
    constrained: Rotation
    deflection: np.ndarray


def fit_curl(
    offsets: np.ndarray,
    ellipse: np.ndarray,
    dark_field: np.ndarray | None,
    *,
    angle_deg: float | None = None,
    flip: bool | None = None,
) -> CurlFit:
    """`offsets` is the centre of mass less the origin: (2, rows, columns), NaN where unusable."""
    x, y = deflection = np.tensordot(ellipse, offsets, 1)
    free = constrained = rotation_from_curl(x, y, dark_field=dark_field)
    if free.has_contrast and (angle_deg is not None or flip is not None):
        constrained = rotation_from_curl(
            x, y, flip=flip, angle_deg=angle_deg, dark_field=dark_field
        )
    return CurlFit(free, constrained, deflection)
