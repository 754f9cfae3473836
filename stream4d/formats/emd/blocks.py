"""Arrays that may be larger than memory, taken a block at a time."""

import mmap
from collections.abc import Callable, Iterator
from typing import Any

import h5py
import numpy as np

from stream4d.formats.bands import band_shape, filled_bands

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


def write_images(create: Callable[..., h5py.Dataset], images: np.ndarray) -> h5py.Dataset | None:
    """Store detector images that are mostly zeros, as chunks. None for any others."""
    if (bands := filled_bands(images)) is None:
        return None
    dataset = create(shape=images.shape, dtype=images.dtype, chunks=band_shape(images))
    for band in bands:
        dataset[band] = images[band]
    return dataset


def read_whole(dataset: h5py.Dataset) -> np.ndarray:
    """Chunks that were never written are not touched."""
    if not dataset.chunks or dataset.ndim < 2 or dataset.compression or dataset.fillvalue:
        return np.asarray(dataset[()])
    images = np.zeros(dataset.shape, dataset.dtype)
    for number in range(dataset.id.get_num_chunks()):
        corner = dataset.id.get_chunk_info(number).chunk_offset
        chunk = tuple(slice(at, at + size) for at, size in zip(corner, dataset.chunks, strict=True))
        images[chunk] = dataset[chunk]
    return images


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
