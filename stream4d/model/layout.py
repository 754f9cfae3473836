"""Where each frame of a stream belongs.

Three numberings meet here. A *stream index* counts every frame that the camera sends. A *slot*
counts the frames that belong to the scan, without offset and flyback, in raster order. A
*position* is a flat index into the results, and sums one or more slots.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stream4d.model.errors import InputError
from stream4d.model.events import ScanStart
from stream4d.model.settings.scan import ScanSettings


@dataclass(frozen=True)
class Layout:
    """A raster of `raw_shape` positions, streamed, cropped and binned as `scan` says."""

    raw_shape: tuple[int, int]
    scan: ScanSettings

    @classmethod
    def of(cls, scan: ScanSettings) -> "Layout":
        if scan.shape is None:
            raise InputError("the scan's shape is not known: set scan.shape")
        return cls(scan.shape, scan)

    def __post_init__(self) -> None:
        _, row1, _, col1 = self._crop
        rows, cols = self.raw_shape
        if row1 > rows or col1 > cols:
            raise InputError(f"scan.crop {list(self._crop)} leaves the {rows}×{cols} scan")
        if min(self.shape) < 1:
            raise InputError(f"scan.binning={self.scan.binning} leaves no position of this scan")

    @cached_property
    def _crop(self) -> tuple[int, int, int, int]:
        return self.scan.crop or (0, self.raw_shape[0], 0, self.raw_shape[1])

    @cached_property
    def shape(self) -> tuple[int, int]:
        """Rows and columns of the results."""
        row0, row1, col0, col1 = self._crop
        return (row1 - row0) // self.scan.binning, (col1 - col0) // self.scan.binning

    @cached_property
    def position_count(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def slots_per_position(self) -> int:
        return self.scan.frames_per_position * self.scan.binning**2

    @cached_property
    def _slots_per_row(self) -> int:
        return self.raw_shape[1] * self.scan.frames_per_position

    @cached_property
    def slot_count(self) -> int:
        return self.raw_shape[0] * self._slots_per_row

    @cached_property
    def stream_count(self) -> int:
        """Frames in a whole stream, the last row's flyback included."""
        return self.scan.offset + self.slot_count + self.raw_shape[0] * self.scan.flyback

    @cached_property
    def one_to_one(self) -> bool:
        """Whether slots and positions are the same thing."""
        return self.slots_per_position == 1 and self.shape == self.raw_shape

    def slots(self, indices: np.ndarray) -> np.ndarray:
        """The slot of each stream index, or −1 for junk, flyback and surplus frames."""
        slots = indices - self.scan.offset
        inside = slots >= 0
        if self.scan.flyback:
            row, within = np.divmod(slots, self._slots_per_row + self.scan.flyback)
            slots = row * self._slots_per_row + within
            inside &= within < self._slots_per_row
        return np.where(inside & (slots < self.slot_count), self.arrival_order(slots), -1)

    def arrival_order(self, slots: np.ndarray) -> np.ndarray:
        """How many of the scan's frames come before each slot's. It is its own inverse."""
        if self.scan.order == "raster":
            return slots
        repeats, cols = self.scan.frames_per_position, self.raw_shape[1]
        row, col = np.divmod(slots // repeats, cols)
        return slots + row % 2 * (cols - 1 - 2 * col) * repeats

    def stream_indices(self, slots: np.ndarray) -> np.ndarray:
        flyback = slots // self._slots_per_row * self.scan.flyback
        return self.arrival_order(slots) + self.scan.offset + flyback

    def positions(self, slots: np.ndarray) -> np.ndarray:
        """The position that each slot is summed into, or −1 where it is cropped away."""
        row, col = np.divmod(slots // self.scan.frames_per_position, self.raw_shape[1])
        row = (row - self._crop[0]) // self.scan.binning
        col = (col - self._crop[2]) // self.scan.binning
        inside = (row >= 0) & (row < self.shape[0]) & (col >= 0) & (col < self.shape[1])
        return np.where(inside, row * self.shape[1] + col, -1)

    def members(self, positions: np.ndarray) -> np.ndarray:
        """The slots of each position, as (positions, slots_per_position)."""
        binning, repeats = self.scan.binning, self.scan.frames_per_position
        row, col = np.divmod(positions, self.shape[1])
        first = (row * binning + self._crop[0]) * self._slots_per_row
        first += (col * binning + self._crop[2]) * repeats
        within = np.arange(binning)[:, None] * self._slots_per_row + np.arange(binning * repeats)
        return first[:, None] + within.ravel()

    def complete(self, has_slot: np.ndarray) -> np.ndarray:
        """Flat mask of the positions that have all of their slots."""
        (rows, cols), binning = self.shape, self.scan.binning
        row0, _, col0, _ = self._crop
        grid = has_slot.reshape(*self.raw_shape, -1)
        grid = grid[row0 : row0 + rows * binning, col0 : col0 + cols * binning]
        if self.slots_per_position == 1:
            return grid.flatten()
        return grid.reshape(rows, binning, cols, -1).all(axis=(1, 3)).ravel()


def find_scan_shape(start: ScanStart, scan: ScanSettings) -> tuple[tuple[int, int], str]:
    """The scan's shape from the settings, the source or the frame count; a warning if guessed."""
    if scan.shape:
        return scan.shape, ""
    repeats, count = scan.frames_per_position, start.frame_count
    if start.scan_shape:
        rows, cols = start.scan_shape
        # A file saved as a grid of all its frames counts flyback and repeats as columns.
        positions, remainder = divmod(cols - scan.flyback, repeats)
        if count == rows * cols and not scan.offset and positions > 0 and not remainder:
            return (rows, positions), ""
        return (rows, cols), ""
    if not count or count <= scan.offset:
        raise InputError("the source gives neither a scan shape nor a frame count: set scan.shape")
    count -= scan.offset
    side = (math.isqrt(scan.flyback**2 + 4 * repeats * count) - scan.flyback) // (2 * repeats)
    square = side * (side * repeats + scan.flyback) == count
    shape = (side, side) if square else (1, max(1, (count - scan.flyback) // repeats))
    guess = f"the scan shape is not known, so {count} frames are taken as {shape[0]}×{shape[1]}"
    return shape, "" if count == 1 else f"{guess}: set scan.shape"


def runs(numbers: np.ndarray) -> list[tuple[int, int]]:
    """The (start, stop) places in `numbers` of each stretch that counts up by one."""
    breaks = (np.flatnonzero(numbers[1:] - numbers[:-1] != 1) + 1).tolist()
    return list(zip([0, *breaks], [*breaks, len(numbers)], strict=True)) if len(numbers) else []


def scan_oversampling(shape: tuple[int, ...], scan_shape: tuple[int, ...]) -> int | None:
    """Pixels per step of an image that covers the scan. None if it is not on such a grid."""
    rows, cols = scan_shape
    finer = shape[-1] // cols if len(shape) > 1 else 0
    return finer if finer and tuple(shape[-2:]) == (finer * rows, finer * cols) else None
