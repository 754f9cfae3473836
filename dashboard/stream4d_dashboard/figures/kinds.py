"""What a figure shows, apart from how it is drawn."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

Window = tuple[int, int, int, int]
"""(row0, row1, col0, col1), half-open."""
Limits = tuple[float, float]
Space = Literal["real", "diffraction"]
Colours = Literal["grey", "heat", "viridis", "diverging", "labels", "wheel"]


@dataclass(frozen=True, eq=False)
class Picture:
    """A map over the scan, or an image on the detector.

    Attributes
    ----------
    data
        NaN where empty. With `wheel` colours it is a vector field, as x + iy.
    extent
        The positions or pixels that `data` is spread over.
    factor
        Takes the data to `units`.
    pixel_size
        Å or Å⁻¹ per unit of `extent`; None if uncalibrated.
    axes_deg
        The direction of the x axis to draw, for strains and fields.
    limits
        The automatic contrast in `units`, where several pictures share one.
    labels
        The names of the values 0, 1, 2 and so on, with `labels` colours.
    label
        The class that it belongs to, whose colour then marks its title.
    """

    key: str
    title: str
    data: np.ndarray
    space: Space
    extent: tuple[int, int]
    colours: Colours = "viridis"
    units: str = ""
    factor: float = 1.0
    log: bool = False
    pixel_size: float | None = None
    axes_deg: float | None = None
    limits: Limits | None = None
    labels: tuple[str, ...] = ()
    label: int | None = None
    note: str = ""

    @property
    def whole(self) -> Window:
        return 0, self.extent[0], 0, self.extent[1]


@dataclass(frozen=True, eq=False)
class Chart:
    """Named curves along one axis. `marks` are named places on that axis."""

    key: str
    title: str
    x: np.ndarray
    curves: dict[str, np.ndarray]
    x_label: str = ""
    units: str = ""
    log: bool = False
    marks: tuple[tuple[str, float], ...] = ()
    note: str = ""


@dataclass(frozen=True, eq=False)
class Table:
    """A structured array."""

    key: str
    title: str
    data: np.ndarray
    units: str = ""
    note: str = ""


Figure = Picture | Chart | Table
