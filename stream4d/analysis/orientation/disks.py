"""The diffracted disks of some patterns, about their origins."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from stream4d.model.batch import Points


@dataclass(frozen=True, eq=False)
class Disks:
    """Pattern p owns rows `offsets[p]:offsets[p + 1]`, strongest first.

    Attributes
    ----------
    rows
        (n, 3): x and y in pixels from the origin, and log intensity.
    origins
        (patterns, 2) in pixels.
    """

    rows: np.ndarray
    offsets: np.ndarray
    origins: np.ndarray

    def __len__(self) -> int:
        return len(self.origins)

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.offsets)

    @property
    def owners(self) -> np.ndarray:
        return np.repeat(np.arange(len(self)), self.counts)

    @property
    def radii(self) -> np.ndarray:
        return np.hypot(self.rows[:, 0], self.rows[:, 1])

    def take(self, patterns: np.ndarray) -> "Disks":
        counts = self.counts[patterns]
        rows = self.rows[Points.row_numbers(self.offsets[patterns], counts)]
        return Disks(rows, np.append(0, np.cumsum(counts)), self.origins[patterns])

    def where(self, kept: np.ndarray) -> "Disks":
        """Only the rows that are `kept`."""
        offsets = np.append(0, np.cumsum(kept))[self.offsets]
        return replace(self, rows=self.rows[kept], offsets=offsets)


def diffracted_disks(peaks: Points, origins: np.ndarray, radius: float) -> Disks:
    """The peaks outside the direct beam. `origins` is (patterns, 2); `radius` is the probe's."""
    owners = np.repeat(np.arange(len(origins)), peaks.counts)
    intensity = peaks.data["intensity"].astype(float)
    places = np.column_stack([peaks.data["qx"], peaks.data["qy"]]) - origins[owners]
    rows = np.column_stack([places, np.log(np.maximum(intensity, 1e-30))])
    if ((np.diff(intensity) > 0) & (np.diff(owners) == 0)).any():
        rows = rows[np.lexsort((-intensity, owners))]
    offsets = np.append(0, np.cumsum(peaks.counts, dtype=np.int64))
    disks = Disks(rows, offsets, np.ascontiguousarray(origins, float))
    return disks.where((disks.radii > _direct_reach(radius)) & (rows[:, 2] > np.log(1e-30)))


def visible_pixels(hidden: np.ndarray, origin: tuple[float, float], radius: float) -> np.ndarray:
    """Where a disk would be found: clear of shadows, the frame's edge and the direct beam."""
    # Lone bad pixels hide no disk.
    crowded = ndimage.uniform_filter(hidden.astype(np.float32), 3) > 0.3
    clear = ndimage.distance_transform_edt(np.pad(~(hidden & crowded), 1))[1:-1, 1:-1]
    x, y = np.indices(hidden.shape)
    outside = np.hypot(x - origin[0], y - origin[1]) > _direct_reach(radius) + radius
    return np.asarray((clear > radius + 1) & outside)


def _direct_reach(radius: float) -> float:
    return 1.2 * radius + 1.5
