"""Arrays that may be larger than memory, taken a block at a time."""

import mmap
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

BLOCK_BYTES = 2**24
_COMPARED_BYTES = 2**21  # Both copies stay in the cache.


def row_blocks(array: Any, block_bytes: int = BLOCK_BYTES) -> Iterator[slice]:
    """Slices of the first axis. Pages of a memory map are given back after each."""
    step = max(1, block_bytes * len(array) // max(1, array.nbytes))
    for first in range(0, len(array), step):
        yield slice(first, min(first + step, len(array)))
        release_pages(array)


def release_pages(array: Any) -> None:
    """Stop the pages of a memory map from counting as this process's memory."""
    shared = False
    while isinstance(array, np.ndarray):
        shared = getattr(array, "mode", "c") != "c"
        array = array.base
    if shared and isinstance(array, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        array.madvise(mmap.MADV_DONTNEED)


def write_blocks(parent: h5py.Group, name: str, array: np.ndarray) -> h5py.Dataset:
    """Store `array` as one contiguous dataset."""
    if array.nbytes <= BLOCK_BYTES:
        return parent.create_dataset(name, data=array)
    dataset = parent.create_dataset(name, array.shape, array.dtype)
    for rows in row_blocks(array):
        dataset[rows] = array[rows]
    return dataset


def same_values(dataset: h5py.Dataset, array: np.ndarray, *, sample: bool = False) -> bool:
    """Whether a dataset holds `array`. With `sample`, a large one is compared at 17 places."""
    if dataset.shape != array.shape or dataset.dtype != array.dtype:
        return False
    blocks = row_blocks(array, _COMPARED_BYTES)
    if sample and array.nbytes > BLOCK_BYTES:
        step = max(1, 2**16 * len(array) // array.nbytes)
        starts = np.unique(np.linspace(0, len(array) - step, 17).astype(np.int64))
        blocks = (slice(first, first + step) for first in starts)
    return all(_same_bytes(dataset[rows], array[rows]) for rows in blocks)


def _same_bytes(stored: np.ndarray, given: np.ndarray) -> bool:
    if np.array_equal(np.ravel(stored).view(np.uint8), np.ravel(given).view(np.uint8)):
        return True
    # The padding between a table's columns is not kept.
    columns = given.dtype.names
    return bool(columns) and all(_same_bytes(stored[name], given[name]) for name in columns or ())
