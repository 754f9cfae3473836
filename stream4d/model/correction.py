"""How a scan's raw frames become corrected ones."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Correction:
    """The values used on every frame. Fields are numbers, tuples, text, arrays or None.

    Attributes
    ----------
    bad_pixels
        On the corrected frame's grid; `raw_bad_pixels`, `dark` and `gain` are on the camera's.
    crop
        (row0, row1, col0, col1) on the camera, half-open, a whole number of bins.
    threshold, xray_threshold
        For counting, in dark-subtracted units. `threshold` is None when counting is off.
    already_counted
        The camera counts by itself, so that a pixel's value is its number of electrons.
    """

    raw_bad_pixels: np.ndarray
    bad_pixels: np.ndarray
    crop: tuple[int, int, int, int]
    binning: int = 1
    dark: np.ndarray | None = None
    gain: np.ndarray | None = None
    saturation: float | None = None
    threshold: float | None = None
    xray_threshold: float | None = None
    subpixel: bool = False
    already_counted: bool = False
    warnings: tuple[str, ...] = ()

    @property
    def frame_shape(self) -> tuple[int, int]:
        rows, cols = self.bad_pixels.shape
        return rows, cols

    @property
    def counting(self) -> bool:
        return self.threshold is not None

    def bins(self, image: np.ndarray) -> np.ndarray:
        """An image on the camera's grid, cropped, as (rows, binning, columns, binning)."""
        top, bottom, left, right = self.crop
        rows, cols = (bottom - top) // self.binning, (right - left) // self.binning
        return image[top:bottom, left:right].reshape(rows, self.binning, cols, self.binning)
