"""stempy's sparse files: the flat pixel index of every electron, frame by frame."""

import math

import h5py
import numpy as np

from stream4d.formats.readers.contents import Contents
from stream4d.formats.readers.hdf5_data import StoredDataset, value_tree
from stream4d.model.errors import InputError
from stream4d.model.limits import check_scan

EVENTS = "electron_events/frames"


class _SparseFrames:
    """Dense frames, each the sum of all that were taken at its position."""

    dtype = np.dtype(np.uint16)

    def __init__(
        self, events: h5py.Dataset, owners: np.ndarray, count: int, frame_shape: tuple[int, int]
    ) -> None:
        self._events = StoredDataset(events)
        self._order = np.argsort(owners, kind="stable")
        self._owners = owners[self._order]
        self.count, self.frame_shape = count, frame_shape

    def read(self, first: int, count: int) -> np.ndarray:
        pixels = math.prod(self.frame_shape)
        frames = np.zeros((count, pixels), self.dtype)
        low, high = np.searchsorted(self._owners, [first, first + count])
        by_row = np.argsort(self._order[low:high])
        rows, owners = self._order[low:high][by_row], self._owners[low:high][by_row]
        if rows.size:
            in_one_piece = rows[-1] - rows[0] + 1 == rows.size
            lists = self._events[slice(rows[0], rows[-1] + 1) if in_one_piece else rows]
            for owner, events in zip(owners, lists, strict=True):
                if events.size and not 0 <= events.min() <= events.max() < pixels:
                    raise InputError(f"an electron of position {owner} lies outside the frame")
                np.add.at(frames[owner - first], events, np.uint16(1))
        return frames.reshape(count, *self.frame_shape)


def read_sparse(file: h5py.File) -> Contents:
    events, positions = file[EVENTS], file["electron_events/scan_positions"]
    # stempy's Nx is the scan's columns, but the frame's rows.
    scan_shape = int(positions.attrs["Ny"]), int(positions.attrs["Nx"])
    frame_shape = int(events.attrs["Nx"]), int(events.attrs["Ny"])
    count = math.prod(scan_shape)
    check_scan(scan_shape, count, frame_shape, _SparseFrames.dtype)
    if file.attrs.get("version", 1) < 3:
        owners = positions[()].astype(np.int64)
    else:
        owners = np.repeat(np.arange(count), len(events) // count)
    if owners.shape != events.shape:
        raise InputError(f"its {len(events):,} frames do not fit its {count:,} scan positions")
    frames = _SparseFrames(events, owners, count, frame_shape)
    return Contents(frames, scan_shape, metadata={"original": value_tree(file.get("metadata"))})
