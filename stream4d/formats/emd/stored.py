"""Reads back what `write_record` stored."""

import json
import weakref
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from stream4d.formats.emd import layout
from stream4d.formats.emd.blocks import BLOCK_BYTES, read_whole
from stream4d.formats.emd.overlay import current_view
from stream4d.model.data import (
    Curve,
    DiffractionSlice,
    PointList,
    PointListArray,
    RealSlice,
    Result,
)
from stream4d.model.errors import InputError

RESULT_TYPES = (RealSlice, DiffractionSlice, Curve, PointList, PointListArray)


def check_version(file: h5py.File, path: Path) -> None:
    """Refuse a file that stream4d did not finish, or that a later version wrote."""
    version = file.attrs.get(layout.VERSION_ATTRIBUTE)
    if not isinstance(version, int | np.integer):
        if layout.FRAMES in file:
            raise InputError(f"{path} is an unfinished scan: run `stream4d recover` on its folder")
        raise InputError(
            f"{path} holds no stream4d results. If it is a scan, `stream4d analyze` makes them"
        )
    if version > layout.FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this stream4d reads up to "
            f"{layout.FORMAT_VERSION}: upgrade stream4d"
        )


def read_json(file: h5py.File, name: str) -> Any:
    return json.loads(file[name][()])


def revision_id(path: Path) -> str:
    """Differs after every change to the file's results."""
    with closing(EmdFile(path)) as stored:
        return str(stored.file.attrs["UUID"])


class EmdFile:
    """A finished file, open for reading, with its index of results."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with ExitStack() as stack:
            try:
                # Through a Python file, HDF5 takes no lock and shares no cache with other
                # handles, so the file can be opened again, or its results replaced, meanwhile.
                view = current_view(stack.enter_context(path.open("rb")))
                self.file = stack.enter_context(h5py.File(view, "r"))
                check_version(self.file, path)
                self.index: dict[str, Any] = read_json(self.file, layout.INDEX)
            except FileNotFoundError:
                raise InputError(f"{path} does not exist") from None
            except (OSError, KeyError, json.JSONDecodeError) as error:
                raise InputError(f"{path} cannot be read as a stream4d file: {error}") from None
            self.close = weakref.finalize(self, stack.pop_all().close)

    def get(self, name: str) -> Any:
        """The dataset or group at a path, or None."""
        if not self.close.alive:
            raise ValueError(f"{self.path} has been closed")
        return self.file.get(name)

    def frames(self, name: str) -> Any:
        """A dataset of frames, or None, with any filter that it needs loaded."""
        dataset = self.get(name)
        if dataset is not None and dataset.chunks and dataset.compression != "gzip":
            import hdf5plugin  # noqa: F401
        return dataset

    def group(self, name: str) -> h5py.Group:
        """Where a result's datasets are."""
        return self.get(self.index["results"][name]["path"])

    def array(self, name: str) -> np.ndarray:
        """A result's values, read whole."""
        return read_whole(self.group(name)["data"]).reshape(self._shape(name))

    def result(self, name: str) -> Result:
        """A result with its type. Large data is mapped rather than read."""
        entry, group = self.index["results"][name], self.group(name)
        dataset = group["data"]
        offset = dataset.id.get_offset() if dataset.nbytes > BLOCK_BYTES else None
        if offset is None:
            data = self.array(name)
        else:
            data = np.memmap(self.path, dataset.dtype, "r", offset, self._shape(name))
        if entry["type"] == "PointListArray":
            return PointListArray(data, group["offsets"][()], tuple(entry["scan_shape"]))
        if entry["type"] == "PointList":
            return PointList(data)
        if entry["type"] == "Curve":
            return Curve(data, entry["units"], entry["axis"])
        kind = RealSlice if entry["type"] == "RealSlice" else DiffractionSlice
        return kind(data, entry["units"], tuple(entry["labels"]))

    def _shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.index["results"][name]["shape"])
