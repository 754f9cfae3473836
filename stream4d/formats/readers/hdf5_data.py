"""The frames of an HDF5 dataset, and the small values around it."""

from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401 - importing it registers its filters
import numpy as np

from stream4d.formats.emd.frames import frame_codec, read_chunks
from stream4d.formats.plain import MAX_ARRAY, plain
from stream4d.formats.readers.contents import Contents, FrameReader, Request
from stream4d.formats.readers.records import FileBytes, flat_array
from stream4d.formats.readers.sliced import sliced_array
from stream4d.model.encoded import Codec
from stream4d.model.errors import InputError

MAX_TREE_ITEMS = 3000


class StoredDataset:
    """A dataset that each process opens for itself, when first it is indexed."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._path, self._name = Path(dataset.file.filename).absolute(), dataset.name
        self.shape, self.dtype = dataset.shape, dataset.dtype

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_dataset"}

    @cached_property
    def _dataset(self) -> h5py.Dataset:
        return h5py.File(self._path, "r")[self._name]

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._dataset[index]

    def frames(self, codec: Codec, first: int, count: int) -> np.ndarray:
        return read_chunks(self._dataset, codec, np.arange(first, first + count))


class _ChunkPerFrame:
    """One compressed chunk per frame, as DECTRIS writes. Decoded outside HDF5's lock."""

    def __init__(self, dataset: h5py.Dataset, codec: Codec, fallback: FrameReader) -> None:
        self._dataset, self._codec, self._fallback = StoredDataset(dataset), codec, fallback
        self.count, self.frame_shape = fallback.count, fallback.frame_shape
        self.dtype = fallback.dtype

    def read(self, first: int, count: int) -> np.ndarray:
        if count == 1:  # a look at the file should not wait for numba
            return self._fallback.read(first, count)
        return self._dataset.frames(self._codec, first, count)


def dataset_frames(dataset: h5py.Dataset, request: Request) -> Contents:
    """A dataset's frames. Those stored in one piece are read past HDF5, whose lock is global."""
    if dataset.is_virtual:
        check_sources(dataset)
    offset = dataset.id.get_offset()
    if offset is not None and _is_plain(dataset):
        source = FileBytes(Path(dataset.file.filename).absolute())
        return flat_array(source, offset, dataset.shape, dataset.dtype, request)
    contents = sliced_array(StoredDataset(dataset), chunks=dataset.chunks)
    whole_frames = len(contents.shape) < 5 and contents.frames.frame_shape == dataset.shape[-2:]
    if whole_frames and _is_plain(dataset) and (codec := frame_codec(dataset)):
        contents.frames = _ChunkPerFrame(dataset, codec, contents.frames)
    return contents


def _is_plain(dataset: h5py.Dataset) -> bool:
    return bool(dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype, logical=True))


def check_sources(dataset: h5py.Dataset) -> None:
    """HDF5 would silently give zeros for the frames of a missing file."""
    folder = Path(dataset.file.filename).parent
    for name in {source.file_name for source in dataset.virtual_sources()} - {"."}:
        if not any((folder / part).exists() for part in (name, Path(name).name)):
            raise InputError(f"its frames are partly in {name}, which is missing")


def attributes(item: h5py.HLObject) -> dict[str, Any]:
    """An object's attributes as plain values, without those that h5py cannot read."""
    values = {}
    for name in item.attrs:
        try:
            values[name] = plain(item.attrs[name])
        except (OSError, TypeError, ValueError):
            continue
    return values


def value_tree(group: h5py.Group | None) -> dict[str, Any]:
    """Attributes and small datasets as nested plain values. Shallow ones are taken first."""
    tree: dict[str, Any] = {}
    queue = [(group, tree)] if isinstance(group, h5py.Group) else []
    budget = MAX_TREE_ITEMS
    for parent, branch in queue:
        branch.update(attributes(parent))
        for name in parent:
            budget -= 1
            if budget < 0:
                return tree
            child = parent.get(name) if _is_hard_link(parent, name) else None
            if isinstance(child, h5py.Group):
                branch[name] = {}
                queue.append((child, branch[name]))
            elif isinstance(child, h5py.Dataset) and _is_small(child):
                branch[name] = plain(child[()])
    return tree


def _is_hard_link(parent: h5py.Group, name: str) -> bool:
    return isinstance(parent.get(name, getlink=True), h5py.HardLink)


def _is_small(dataset: h5py.Dataset) -> bool:
    try:
        readable = dataset.dtype.kind in "buifS" or h5py.check_string_dtype(dataset.dtype)
    except TypeError:
        return False
    return bool(readable and dataset.size and dataset.size <= MAX_ARRAY and dataset.ndim < 3)
