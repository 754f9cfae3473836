"""MATLAB's .mat files. Axes are as MATLAB shows them, the reverse of their order on the disk."""

import math
import struct
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from stream4d.formats.plain import plain
from stream4d.formats.readers.contents import Contents, Request, choose_array
from stream4d.formats.readers.hdf5_data import StoredDataset, value_tree
from stream4d.formats.readers.sliced import ScatteredArray, column_major
from stream4d.model.errors import InputError

_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_HEADER_BYTES = 128
_MATRIX, _COMPLEX_FLAG = 14, 0x800
_ELEMENT_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_MAX_VALUE_ITEMS = 16


def read_mat(path: Path, request: Request) -> Contents:
    contents, values = (_version_7_3 if h5py.is_hdf5(path) else _version_5)(path, request)
    contents.clues.named_values(values)
    contents.metadata["original"] = values
    return contents


def _version_7_3(path: Path, request: Request) -> tuple[Contents, dict[str, Any]]:
    shapes = {}

    def note(name: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "buif":
            is_text = plain(item.attrs.get("MATLAB_class")) == "char"
            if _is_image(item.shape) and not is_text:
                shapes[name] = item.shape[::-1]

    with h5py.File(path, "r") as file:
        file.visititems(note)
        name = choose_array(shapes, request)
        dataset = file[name]
        # The other fields of a structure count as much as the file's own variables.
        values = value_tree(file) | value_tree(dataset.parent)
        values.pop("#refs#", None)
        return column_major(StoredDataset(dataset), dataset.chunks), values


def _version_5(path: Path, request: Request) -> tuple[Contents, dict[str, Any]]:
    """A variable that is compressed or in a structure is loaded whole. None exceeds 2 GB."""
    listed = scipy.io.whosmat(path)
    numbers = {name: shape for name, shape, kind in listed if kind in _NUMBERS}
    small = [name for name, shape in numbers.items() if math.prod(shape) <= _MAX_VALUE_ITEMS]
    shapes = {name: shape for name, shape in numbers.items() if _is_image(shape)}
    wanted = request.settings.file.dataset
    # Structures have to be loaded to be looked into.
    found = wanted in shapes if wanted else any(len(shape) > 2 for shape in shapes.values())
    structures = [name for name, _, kind in listed if kind == "struct" and not found]
    loaded = _fields(scipy.io.loadmat(path, variable_names=[*small, *structures]))
    shapes |= {name: array.shape for name, array in loaded.items() if _is_image(array.shape)}
    name = choose_array(shapes, request)
    values = {
        key.rpartition("/")[2]: array.squeeze()
        for key, array in loaded.items()
        if array.size <= _MAX_VALUE_ITEMS
    }
    if name in loaded:
        return column_major(loaded[name].T), values
    place = [entry[0] for entry in listed].index(name)
    array = _in_place(path, place, shapes[name])
    return column_major(array or scipy.io.loadmat(path, variable_names=[name])[name].T), values


def _is_image(shape: tuple[int, ...]) -> bool:
    """To MATLAB, numbers and vectors have two axes too."""
    return sum(length > 1 for length in shape) > 1


def _fields(variables: dict[str, Any], prefix: str = "") -> dict[str, np.ndarray]:
    """Arrays of numbers by their paths through structures."""
    arrays: dict[str, np.ndarray] = {}
    for name, value in variables.items():
        if not isinstance(value, np.ndarray):
            continue
        if value.dtype.names and value.size == 1:
            inner = {field: value[field].item() for field in value.dtype.names}
            arrays |= _fields(inner, f"{prefix}{name}/")
        elif value.dtype.kind in "buif":
            arrays[prefix + name] = value
    return arrays


def _in_place(path: Path, place: int, shape: tuple[int, ...]) -> ScatteredArray | None:
    """The file's variable number `place`, if it lies there uncompressed, real and little-endian."""
    with path.open("rb") as file:

        def tag() -> tuple[int, int]:
            """An element's type, and the bytes after its tag. Short data lie inside the tag."""
            kind, length = struct.unpack("<2I", file.read(8))
            return (kind & 0xFFFF, 0) if kind >> 16 else (kind, length)

        if not file.read(_HEADER_BYTES).endswith(b"IM"):
            return None
        for _ in range(place):
            file.seek(tag()[1], 1)
        if tag()[0] != _MATRIX or struct.unpack("<4I", file.read(16))[2] & _COMPLEX_FLAG:
            return None
        for _ in ("dimensions", "name"):
            file.seek(math.ceil(tag()[1] / 8) * 8, 1)
        (kind, length), offset = tag(), file.tell()
    if kind not in _ELEMENT_TYPES or not length:
        return None
    if offset + length > path.stat().st_size:
        raise InputError("it is cut short")
    return ScatteredArray(path, offset, shape[::-1], np.dtype(f"<{_ELEMENT_TYPES[kind]}"))
