"""Scans in Zarr stores: HyperSpy's .zspy, quantem's datasets, and plain arrays."""

import math
from pathlib import Path
from typing import Any

from stream4d.formats.readers.clues import lookup
from stream4d.formats.readers.contents import Contents, Request, choose_array
from stream4d.formats.readers.hyperspy import hyperspy_clues
from stream4d.formats.readers.sliced import sliced_array
from stream4d.formats.readers.zarr_store import Store, ZarrArray, array_dtype
from stream4d.model.errors import InputError


def read_zarr(path: Path, request: Request) -> Contents:
    store = Store(path)
    nodes = store.nodes()
    if not nodes:
        raise InputError("it is not a Zarr store. If it is an archive of other files, unpack it")
    arrays = {name: node for name, node in nodes.items() if array_dtype(node) is not None}
    shapes = {
        name: node["shape"]
        for name, node in arrays.items()
        if len(node["shape"]) > 1 and "metadata/" not in name
    }
    name = choose_array(shapes, request)
    array = ZarrArray(store, name, arrays[name])
    contents = sliced_array(array, chunks=array.chunks)
    contents.metadata["original"] = tree = _value_tree(store, nodes)
    parts = name.split("/") if name else []
    group = lookup(tree, *parts[:-1])
    if "axis-0" in group:
        hyperspy_clues(contents.clues, group, array.shape)
    elif len(group.get("_sampling", ())) == len(array.shape):
        units = [lookup(group, "_units", str(axis)) for axis in range(len(array.shape))]
        contents.clues.axes(list(zip(group["_sampling"], units, strict=True)), array.shape)
    for holder in (lookup(tree, *parts), group):
        contents.clues.named_values(holder if isinstance(holder, dict) else {})
    return contents


def _value_tree(store: Store, nodes: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """Attributes, and the values of short vectors."""
    tree: dict[str, Any] = {}
    for path, node in sorted(nodes.items()):
        *parents, name = path.split("/")
        branch = tree
        for parent in parents:
            branch = branch.setdefault(parent, {})
        if array_dtype(node) is not None and len(node["shape"]) < 2:
            if 0 < math.prod(node["shape"]) <= 64:
                whole = (slice(None),) * len(node["shape"])
                branch[name] = ZarrArray(store, path, node)[whole].tolist()
        else:
            values = node.get("attributes", {})
            branch.update({name: dict(values)} if path else values)
    return tree
