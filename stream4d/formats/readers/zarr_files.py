"""Scans in Zarr stores: HyperSpy's .zspy, quantem's datasets, and plain arrays."""

import json
import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import LocalStore, ZipStore

from stream4d.formats.readers.clues import lookup
from stream4d.formats.readers.contents import Contents, Request, choose_array
from stream4d.formats.readers.hyperspy import describe_signal
from stream4d.formats.readers.sliced import sliced_array
from stream4d.model.errors import InputError

_DESCRIPTIONS = ("zarr.json", ".zarray", ".zgroup", ".zattrs")
_MAX_CHUNK_BYTES = 2**32

Node = dict[str, Any]


def read_zarr(path: Path, request: Request) -> Contents:
    nodes = _nodes(path)
    if not nodes:
        raise InputError("it is not a Zarr store. If it is an archive of other files, unpack it")
    store = LocalStore(path, read_only=True) if path.is_dir() else ZipStore(path, mode="r")
    arrays = {name: node for name, node in nodes.items() if _holds_numbers(node)}
    shapes = {
        name: node["shape"]
        for name, node in arrays.items()
        if len(node["shape"]) > 1 and "metadata/" not in name
    }
    name = choose_array(shapes, request)
    array = _open_array(store, name, arrays[name])
    contents = sliced_array(array, chunks=array.chunks)
    contents.metadata["original"] = tree = _value_tree(store, nodes)
    parts = name.split("/") if name else []
    group = lookup(tree, *parts[:-1])
    if "axis-0" in group:
        describe_signal(contents, group, array.shape)
    elif len(group.get("_sampling", ())) == len(array.shape):
        units = [lookup(group, "_units", str(axis)) for axis in range(len(array.shape))]
        contents.set_steps(list(zip(group["_sampling"], units, strict=True)), array.shape)
    for holder in (lookup(tree, *parts), group):
        contents.clues.named_values(holder if isinstance(holder, dict) else {})
    return contents


def _nodes(path: Path) -> dict[str, Node]:
    """The description of every group and array by its path, with its `attributes`.

    zarr's own walk stops at the first array of a type that it lacks, as HyperSpy's objects are.
    """
    if path.is_dir():
        texts = _folder_descriptions(path)
    else:
        with zipfile.ZipFile(path) as archive:
            keys = [key for key in archive.namelist() if key.split("/")[-1] in _DESCRIPTIONS]
            texts = {key: archive.read(key) for key in keys}
    nodes: dict[str, Node] = {}
    for key, text in texts.items():
        parent, _, name = key.rpartition("/")
        values = json.loads(text or b"{}")
        nodes.setdefault(parent, {}).update({"attributes": values} if name == ".zattrs" else values)
    return nodes


def _folder_descriptions(root: Path) -> dict[str, bytes]:
    """Without walking through the chunks of arrays, which may be millions."""
    texts: dict[str, bytes] = {}
    folders = [root]
    for folder in folders:
        found = [folder / name for name in _DESCRIPTIONS if (folder / name).is_file()]
        texts |= {file.relative_to(root).as_posix(): file.read_bytes() for file in found}
        if found and "shape" not in json.loads(found[0].read_bytes()):
            folders += [child for child in folder.iterdir() if child.is_dir()]
    return texts


def _holds_numbers(node: Node) -> bool:
    name = node.get("dtype", node.get("data_type"))
    try:
        return isinstance(name, str) and np.dtype(name).kind in "buif"
    except TypeError:
        return False


def _open_array(store: LocalStore | ZipStore, path: str, node: Node) -> zarr.Array:
    codecs = [node.get(key) for key in ("filters", "compressor", "codecs")]
    if "pickle" in json.dumps(codecs):
        raise InputError("its chunks are pickled, and loading those could run any code")
    array = zarr.open_array(store, path=path, mode="r", zarr_format=node["zarr_format"])
    if math.prod(array.chunks) * array.dtype.itemsize > _MAX_CHUNK_BYTES:
        raise InputError("one of its chunks takes more than 4 GB")
    return array


def _value_tree(store: LocalStore | ZipStore, nodes: dict[str, Node]) -> dict[str, Any]:
    """Attributes, and the values of short vectors."""
    tree: dict[str, Any] = {}
    for path, node in sorted(nodes.items()):
        *parents, name = path.split("/")
        branch = tree
        for parent in parents:
            branch = branch.setdefault(parent, {})
        if _holds_numbers(node) and len(node["shape"]) < 2:
            if 0 < math.prod(node["shape"]) <= 64:
                branch[name] = np.asarray(_open_array(store, path, node)[...]).tolist()
        else:
            values = node.get("attributes", {})
            branch.update({name: dict(values)} if path else values)
    return tree
