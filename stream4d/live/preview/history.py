"""The sharpness and drift of a preview's recent passes."""

import math
from collections import deque

import numpy as np

from stream4d.analysis.focusing import drift, sharpness
from stream4d.engine.accumulator import Accumulator

MOST_PASSES = 200
_LEAST_COVERED = 0.5
"""Less of a pass than this shows another part of the specimen each time."""
_DRIFT_PIXELS = 256
_LEAST_DARK_FIELD = 0.005
"""The annulus's share of the signal below which its image is mostly noise."""


class History:
    """Measured on the dark-field image, whose contrast peaks at focus.

    Attributes
    ----------
    rows
        Each pass's number, sharpness, and drift along both axes.
    """

    def __init__(self) -> None:
        self.rows: deque[tuple[int, float, float, float]] = deque(maxlen=MOST_PASSES)
        self.forget_view()

    def forget_view(self) -> None:
        """The detectors have changed, so the next image cannot be compared with the last."""
        self._name = ""
        self._last: tuple[int, np.ndarray] | None = None

    def measure(self, number: int, images: Accumulator) -> None:
        """Add the pass that the accumulator holds, unless it has been measured."""
        if images.done.mean() < _LEAST_COVERED:
            return
        self._name = self._name or _best_image(images)
        values = np.where(images.done, images.maps[self._name], np.nan)
        image = values.reshape(images.operator.setup.scan_shape)
        small, step = _shrunk(image)
        last, self._last = self._last, (number, small)
        if self.rows and self.rows[-1][0] >= number:
            return
        moved = np.full(2, np.nan)
        if last:  # over any passes that were dropped
            moved = np.array(drift(last[1], small)) * step / (number - last[0])
        self.rows.append((number, sharpness(image), float(moved[0]), float(moved[1])))


def _best_image(images: Accumulator) -> str:
    total, dark_field = (
        np.nansum(images.maps.get(name, np.zeros(1))) for name in ("image_total", "image_adf")
    )
    if dark_field > _LEAST_DARK_FIELD * total:
        return "image_adf"
    return "image_bf" if "image_bf" in images.maps else "image_total"


def _shrunk(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Binned to a size whose drift takes milliseconds, and the binning along each axis."""
    down, across = (math.ceil(size / _DRIFT_PIXELS) for size in image.shape)
    rows, cols = image.shape[0] // down, image.shape[1] // across
    blocks = image[: rows * down, : cols * across].reshape(rows, down, cols, across)
    return blocks.mean(axis=(1, 3)), np.array([down, across])
