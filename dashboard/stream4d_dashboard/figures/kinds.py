"""What a figure shows, apart from how it is drawn."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

Window = tuple[int, int, int, int]
"""(row0, row1, col0, col1), half-open."""
Limits = tuple[float, float]
Space = Literal["real", "diffraction", "other"]
"""Over the scan, on the detector, or neither, as a pole figure is."""
Colours = Literal["grey", "heat", "viridis", "diverging", "labels", "wheel", "rgb"]


@dataclass(frozen=True, eq=False)
class ColourKey:
    """A sector of `rgb` codes. Each corner has its shares of the height and width, and a label."""

    name: str
    codes: np.ndarray
    corners: tuple[tuple[float, float, str], ...]


@dataclass(frozen=True, eq=False)
class Picture:
    """A map over the scan, or an image on the detector.

    Attributes
    ----------
    data
        NaN where empty. With `wheel` colours it is a vector field, as x + iy; with `rgb`, each
        value is a colour's three bytes, red lowest.
    extent
        The positions or pixels that `data` is spread over.
    factor
        Takes the data to `units`.
    pixel_size
        Å or Å⁻¹ per column of `extent`; None if uncalibrated.
    tallness
        A row's height over a column's width.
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
    tallness: float = 1.0
    keys: tuple[ColourKey, ...] = ()

    @property
    def whole(self) -> Window:
        return 0, self.extent[0], 0, self.extent[1]

    def aspect(self, window: Window | None = None) -> float:
        """The true width over the true height, of the whole or of a window."""
        top, bottom, left, right = window or self.whole
        return (right - left) / ((bottom - top) * self.tallness)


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
