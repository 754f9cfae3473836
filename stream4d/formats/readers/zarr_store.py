"""Zarr arrays of format 2 and 3, in a folder or a zip file.

The zarr package cannot be used: RosettaSciIO holds it at a version that predates format 3.
"""

import itertools
import json
import math
import zipfile
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from stream4d.formats.readers.contents import require
from stream4d.model.errors import InputError

_DESCRIPTIONS = ("zarr.json", ".zarray", ".zgroup", ".zattrs")
_MAX_CHUNK_BYTES = 2**32


class Store:
    """Bytes by key."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return Store, (self._path,)

    @cached_property
    def _archive(self) -> zipfile.ZipFile | None:
        return None if self._path.is_dir() else zipfile.ZipFile(self._path)

    def get(self, key: str) -> bytes | None:
        try:
            return self._archive.read(key) if self._archive else (self._path / key).read_bytes()
        except (KeyError, FileNotFoundError):
            return None

    def nodes(self) -> dict[str, dict[str, Any]]:
        """The description of every group and array by its path, with its `attributes`."""
        nodes: dict[str, dict[str, Any]] = {}
        for key in self._archive.namelist() if self._archive else self._folder_keys():
            path, _, name = key.rpartition("/")
            if name in _DESCRIPTIONS:
                values = json.loads(self.get(key) or b"{}")
                values = {"attributes": values} if name == ".zattrs" else values
                nodes.setdefault(path, {}).update(values)
        return nodes

    def _folder_keys(self) -> list[str]:
        """Without walking through the chunks of arrays, which may be millions."""
        keys, folders = [], [self._path]
        for folder in folders:
            found = [folder / name for name in _DESCRIPTIONS if (folder / name).is_file()]
            keys += [file.relative_to(self._path).as_posix() for file in found]
            if found and "shape" not in json.loads(found[0].read_bytes()):
                folders += [child for child in folder.iterdir() if child.is_dir()]
        return keys


def array_dtype(description: dict[str, Any]) -> np.dtype | None:
    """The type of an array of numbers; None for a group or any other array."""
    name = description.get("dtype", description.get("data_type"))
    try:
        dtype = np.dtype(name) if isinstance(name, str) else None
    except TypeError:
        return None
    return dtype if dtype is not None and dtype.kind in "buif" else None


class ZarrArray:
    """An array that is indexed with a slice per axis."""

    def __init__(self, store: Store, path: str, description: dict[str, Any]) -> None:
        self._store, self._prefix = store, f"{path}/" if path else ""
        self.shape = tuple(description["shape"])
        self.dtype = np.dtype(array_dtype(description))
        self._fill = float(description.get("fill_value") or 0)
        self._order = list(range(len(self.shape)))
        if description["zarr_format"] == 2:
            self._describe_2(description)
        else:
            self._describe_3(description)
        if math.prod(self.chunks) * self.dtype.itemsize > _MAX_CHUNK_BYTES:
            raise InputError("one of its chunks takes more than 4 GB")

    def _describe_2(self, description: dict[str, Any]) -> None:
        self.chunks = tuple(description["chunks"])
        self._separator = description.get("dimension_separator") or "."
        self._lead: list[str] = []
        self._codecs = [*(description.get("filters") or []), description.get("compressor")]
        if description.get("order") == "F":
            self._order.reverse()

    def _describe_3(self, description: dict[str, Any]) -> None:
        self.chunks = tuple(description["chunk_grid"]["configuration"]["chunk_shape"])
        keys = description["chunk_key_encoding"]
        self._lead = ["c"] if keys["name"] == "default" else []
        self._separator = keys.get("configuration", {}).get("separator", "/" if self._lead else ".")
        self._codecs = []
        for codec in description["codecs"]:
            name, options = codec["name"].removeprefix("numcodecs."), codec.get("configuration", {})
            if name == "bytes":
                self.dtype = self.dtype.newbyteorder(">" if options.get("endian") == "big" else "<")
            elif name == "transpose":
                self._order = options["order"]
            elif name in ("blosc", "zstd", "gzip", "zlib", "lz4", "bz2", "crc32c"):
                self._codecs.append({"id": name})
            else:
                raise InputError(f"Zarr's {name} codec is not supported")

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        ranges = [range(length)[part] for length, part in zip(self.shape, index, strict=True)]
        block = np.full([len(span) for span in ranges], self._fill, self.dtype)
        spans = zip(ranges, self.chunks, strict=True)
        numbers = [range(span.start // size, (span.stop - 1) // size + 1) for span, size in spans]
        for place in itertools.product(*numbers):
            chunk = self._chunk(place)
            if chunk is None:
                continue
            source, target = [], []
            for span, size, at in zip(ranges, self.chunks, place, strict=True):
                low, high = max(span.start, at * size), min(span.stop, (at + 1) * size)
                source.append(slice(low - at * size, high - at * size))
                target.append(slice(low - span.start, high - span.start))
            block[tuple(target)] = chunk[tuple(source)]
        return block

    def _chunk(self, place: tuple[int, ...]) -> np.ndarray | None:
        key = self._separator.join([*self._lead, *map(str, place)]) or "0"
        data: Any = self._store.get(self._prefix + key)
        if data is None:
            return None
        for config in filter(None, reversed(self._codecs)):
            if config["id"] == "pickle":
                raise InputError("its chunks are pickled, and loading those could run any code")
            data = require("numcodecs", "reading compressed Zarr").get_codec(config).decode(data)
        stored = np.frombuffer(data, self.dtype).reshape([self.chunks[at] for at in self._order])
        return stored.transpose(np.argsort(self._order))
