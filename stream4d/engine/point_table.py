"""Rows found per position (peaks, electrons), gathered in any order and spilled to disk."""

import contextlib
import os
import threading
from pathlib import Path
from typing import Any

import numpy as np

from stream4d.model.batch import Points
from stream4d.model.data import PointListArray

_SPILL_BYTES = 2**25
_BLOCK_ROWS = 2**20
_KEEPS_MAPPING = os.name == "posix"
"""Windows cannot delete a file that is mapped, and a table outlives its scan's folder."""


class PointTable:
    """An append-only table, with each position's first row and number of rows.

    Attributes
    ----------
    path
        Where rows are spilled. With None, or while the disk is full, they stay in memory.
    """

    def __init__(self, position_count: int, dtype: np.dtype, path: Path | None) -> None:
        self.path = path
        self.starts = np.zeros(position_count, np.int64)
        self.counts = np.zeros(position_count, np.int32)
        self._lock = threading.Lock()
        self._spilled_rows = 0
        self._mapping: np.ndarray | None = None
        self._fresh: np.ndarray = np.empty(1024, dtype)
        self._fresh_rows = 0

    def add(self, positions: np.ndarray, points: Points) -> None:
        ends = np.cumsum(points.counts, dtype=np.int64)
        if ends[-1] != len(points.data):
            raise ValueError("the counts of a table do not add up to its rows")
        with self._lock:
            first, last = self._fresh_rows, self._fresh_rows + len(points.data)
            if last > len(self._fresh):
                self._fresh = np.resize(self._fresh, 2 * last)
            # Whole rows as bytes: NumPy copies structured arrays field by field.
            rows = np.ascontiguousarray(points.data, self._fresh.dtype)
            self._fresh[first:last].view(np.uint8)[:] = rows.view(np.uint8)
            self._fresh_rows = last
            self.starts[positions] = ends - points.counts + (self._spilled_rows + first)
            self.counts[positions] = points.counts
            if last * self._fresh.itemsize > _SPILL_BYTES:
                with contextlib.suppress(OSError):
                    self._spill()

    def take(self, positions: np.ndarray) -> Points:
        """The rows of those positions, in their order.

        On Windows, rows that were spilled are gone once the scan's folder is: their positions
        then have none.
        """
        with self._lock:
            starts, counts = self.starts[positions], self.counts[positions]
            first_fresh, fresh = self._spilled_rows, self._fresh[: self._fresh_rows].view()
            try:
                spilled = self._spilled()
            except FileNotFoundError:
                if self.path and self.path.parent.exists():
                    raise
                spilled, counts = fresh[:0], np.where(starts < first_fresh, 0, counts)
        rows = Points.row_numbers(starts, counts)
        on_disk = rows < first_fresh
        if on_disk.all():
            return Points(np.asarray(spilled).take(rows), counts)
        data = fresh.take(np.maximum(rows - first_fresh, 0))
        data[on_disk] = spilled[rows[on_disk]]
        return Points(data, counts)

    def ordered(self, scan_shape: tuple[int, int], path: Path | None) -> PointListArray:
        """All rows in raster order. A large table is built in the file `path`."""
        ends, dtype = np.cumsum(self.counts, dtype=np.int64), self._fresh.dtype
        total = int(ends[-1])
        data: np.ndarray
        if path and total * dtype.itemsize > _SPILL_BYTES:
            data = np.lib.format.open_memmap(path, "w+", dtype, (total,))
        else:
            data = np.empty(total, dtype)
        edges = np.searchsorted(ends, np.arange(_BLOCK_ROWS, total, _BLOCK_ROWS))
        for block in np.split(np.arange(len(ends)), edges):
            if len(block):
                rows = self.take(block).data
                data[ends[block[-1]] - len(rows) : ends[block[-1]]] = rows
        return PointListArray.from_counts(data, self.counts, scan_shape)

    def state(self) -> dict[str, Any]:
        """What `restore` needs, once every row is on disk."""
        with self._lock:
            rows = self._spilled_rows + self._write_fresh()
            return {"starts": self.starts, "counts": self.counts, "rows": rows}

    def restore(self, starts: np.ndarray, counts: np.ndarray, rows: int) -> None:
        self.starts, self.counts = starts, counts
        self._set_spilled(rows)

    def _write_fresh(self) -> int:
        """Copy the rows in memory to the disk, and say how many there were."""
        if self.path is None or not self._fresh_rows:
            return 0
        self.path.touch()
        with self.path.open("r+b") as file:
            file.seek(self._spilled_rows * self._fresh.itemsize)
            file.write(self._fresh[: self._fresh_rows].view(np.uint8).data)
        return self._fresh_rows

    def _spill(self) -> None:
        if written := self._write_fresh():
            self._set_spilled(self._spilled_rows + written)
            # A new buffer, because `take` may still be reading the old one.
            self._fresh, self._fresh_rows = np.empty_like(self._fresh), 0

    def _set_spilled(self, rows: int) -> None:
        self._mapping = self._mapped(rows) if _KEEPS_MAPPING else None
        self._spilled_rows = rows

    def _spilled(self) -> np.ndarray:
        return self._mapped(self._spilled_rows) if self._mapping is None else self._mapping

    def _mapped(self, rows: int) -> np.ndarray:
        if self.path is None or not rows:
            return np.empty(0, self._fresh.dtype)
        return np.memmap(self.path, self._fresh.dtype, "r", shape=(rows,))
