"""The direct beam, as it falls on the detector."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Beam:
    """What a sample of frames shows of the beam. Fields are numbers, tuples, text, arrays or None.

    Attributes
    ----------
    origin
        (row, column) of the direct beam; the frame's centre when nothing shows where it is.
    radius
        Pixels, or None when no disk or spot was seen.
    template
        The probe over vacuum: float32 with unit sum, square with an odd side, centred on its
        middle pixel. None when `radius` is.
    source
        Where the template came from.
    no_disks_reason
        Why disks are not searched for, and the setting that changes it. Empty when they are.
    """

    origin: tuple[float, float]
    radius: float | None = None
    template: np.ndarray | None = None
    source: str = "none"
    no_disks_reason: str = ""
    warnings: tuple[str, ...] = ()
