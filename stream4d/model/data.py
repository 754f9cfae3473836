"""The paper's five data types, and the curve that 1-D results need besides."""

from dataclasses import dataclass
from typing import Any

import numpy as np

PEAK_DTYPE = np.dtype([("qx", "<f4"), ("qy", "<f4"), ("intensity", "<f4")])
ELECTRON_DTYPE = np.dtype([("qx", "<f4"), ("qy", "<f4")])


@dataclass(frozen=True, eq=False)
class DataCube:
    """Frames as [scan row, scan column, detector row, detector column], read when indexed."""

    data: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.data.dtype)

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.asarray(self.data[index])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.data[...], dtype=dtype)


@dataclass(frozen=True, eq=False)
class RealSlice:
    """A map over the scan, or a stack of them with depth first. NaN where unmeasured."""

    data: np.ndarray
    units: str = ""
    labels: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class DiffractionSlice:
    """An image on the detector, or a stack of them with depth first."""

    data: np.ndarray
    units: str = ""
    labels: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Curve:
    """1-D values, or a stack of them with depth first. `axis` names the result they run along."""

    data: np.ndarray
    units: str = ""
    axis: str = ""


@dataclass(frozen=True, eq=False)
class PointList:
    """A table: a 1-D structured array of numbers."""

    data: np.ndarray


@dataclass(frozen=True, eq=False)
class PointListArray:
    """A table per scan position: one flat table in raster order, and where each position starts.

    Position `p` owns `data[offsets[p]:offsets[p + 1]]`.
    """

    data: np.ndarray
    offsets: np.ndarray
    scan_shape: tuple[int, int]

    @classmethod
    def from_counts(
        cls, data: np.ndarray, counts: np.ndarray, scan_shape: tuple[int, int]
    ) -> "PointListArray":
        """Build from the flat table and the number of rows that each position owns."""
        offsets = np.zeros(counts.size + 1, np.int64)
        np.cumsum(counts.ravel(), out=offsets[1:])
        return cls(data, offsets, scan_shape)

    @property
    def counts(self) -> np.ndarray:
        """Rows per position, in the scan's shape."""
        return np.diff(self.offsets).reshape(self.scan_shape)

    def owners(self) -> np.ndarray:
        """The flat scan position of every row."""
        return np.repeat(np.arange(self.offsets.size - 1), np.diff(self.offsets))

    def __getitem__(self, index: tuple[int, int]) -> np.ndarray:
        rows, cols = self.scan_shape
        position = range(rows)[index[0]] * cols + range(cols)[index[1]]
        return np.asarray(self.data[self.offsets[position] : self.offsets[position + 1]])


Result = RealSlice | DiffractionSlice | Curve | PointList | PointListArray
