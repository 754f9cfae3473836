"""Nion Swift's data items: a dataset in HDF5, or an array in a zip file, with JSON beside it."""

import json
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from stream4d.formats.readers.clues import lookup
from stream4d.formats.readers.contents import Contents, Request
from stream4d.formats.readers.numpy_files import zipped_array
from stream4d.model.errors import InputError


def read_ndata(path: Path, request: Request) -> Contents:
    with zipfile.ZipFile(path) as archive:
        contents, shape = zipped_array(path, archive, "data.npy", request)
        contents.metadata["original"] = described = json.loads(archive.read("metadata.json"))
    describe(contents, described, shape)
    return contents


def properties(text: Any) -> dict[str, Any]:
    """A data item's description, if that is what the text is."""
    try:
        described = json.loads(text)
    except (TypeError, ValueError):
        return {}
    return described if lookup(described, "dimensional_calibrations") is not None else {}


def describe(contents: Contents, described: dict[str, Any], shape: Sequence[int]) -> None:
    if described.get("datum_dimension_count", 2) != 2 and len(shape) > 2:
        raise InputError("it holds a spectrum at each position, not a pattern")
    for holder in (("instrument",), ("hardware_source",), ("hardware_source", "autostem")):
        for name in ("high_tension", "high_tension_v"):
            contents.clues.voltage(lookup(described, "metadata", *holder, name))
    axes = described.get("dimensional_calibrations") or []
    contents.set_steps([(axis.get("scale"), axis.get("units")) for axis in axes], shape)
    scan = {1: ["y"], 2: ["x", "y"]}.get(described.get("collection_dimension_count", 0), [])
    sequence = ["t" if scan else "n"] if described.get("is_sequence") else []
    names = [*sequence, *scan, "qx", "qy"]
    contents.names = names if len(names) == len(contents.shape) else ()
