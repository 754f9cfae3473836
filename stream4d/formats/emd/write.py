"""Adds a scan's results to the file that holds its frames."""

import json
import os
import shutil
import uuid
from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from stream4d.formats.emd import layout, metadata, tables
from stream4d.formats.emd.arrays import ArrayViews
from stream4d.formats.emd.blocks import same_values, write_blocks, write_images
from stream4d.formats.emd.overlay import deferred_changes
from stream4d.formats.emd.stored import RESULT_TYPES, check_version, read_json
from stream4d.formats.plain import plain, safe_text
from stream4d.model.data import Curve, DiffractionSlice, PointList, PointListArray, Result
from stream4d.model.errors import InputError
from stream4d.model.record import ScanRecord

_OVERHEAD_BYTES = 2**20
_CELL_COPIES = 2
_WRITTEN_GROUPS = ("scan", "plain", "data", "stream4d", *metadata.PAPER_GROUPS)


def write_record(path: str | os.PathLike[str], record: ScanRecord) -> None:
    """Turn a recording into a finished EMD file. The frames are neither read nor moved on disk."""
    _require_room(Path(path), record)
    with h5py.File(path, "a", locking=False) as file:
        source = next((name for name in ("recording/datacube", layout.FRAMES) if name in file), "")
        _write(file, record, source if source and file[source].ndim == 4 else None, {})
        if layout.DATACUBE in file:
            file[source] = h5py.SoftLink("/" + layout.DATACUBE)


def _require_room(path: Path, record: ScanRecord) -> None:
    """HDF5 can loop for ever if the disk fills while it writes ragged cells."""
    needed = _OVERHEAD_BYTES + len(record.setup)
    for result in filter(is_storable, record.results.values()):
        needed += result.data.nbytes
        if isinstance(result, PointListArray):
            needed += _CELL_COPIES * min(result.data.nbytes, 2**29) + 8 * result.offsets.nbytes
    if needed > (free := shutil.disk_usage(path.parent).free):
        raise OSError(f"the disk is full: the results need {needed:,} bytes, and {free:,} are free")


def replace_record(path: str | os.PathLike[str], record: ScanRecord) -> None:
    """Swap a finished file's results for those of `record`, keeping its frames.

    After an error, a full disk or a crash, the file holds either the old results or the new.
    Unchanged results are not written again.
    """
    path = Path(path)
    with deferred_changes(path) as changes, h5py.File(changes, "r+") as file:
        check_version(file, path)
        entries = read_json(file, layout.INDEX)["results"]
        old = file.create_group("replaced")
        for name in _WRITTEN_GROUPS:
            file.move(name, f"replaced/{name}")
        earlier = {name: old[entry["path"]] for name, entry in entries.items()}
        _write(
            file, record, f"replaced/{layout.DATACUBE}" if layout.DATACUBE in old else None, earlier
        )
        # Deleted last, so that no new data lands on the old.
        del file["replaced"]


def is_storable(result: object) -> bool:
    """Whether a result is one of the data types, and made of numbers."""
    if not isinstance(result, RESULT_TYPES) or not isinstance(result.data, np.ndarray):
        return False
    dtype = result.data.dtype
    if not isinstance(result, PointList | PointListArray):
        return dtype.kind in "biufc"
    kinds = [dtype[column].base.kind for column in dtype.names or ()]
    return result.data.ndim == 1 and bool(kinds) and set(kinds) <= set("biufcS")


def _write(
    file: h5py.File, record: ScanRecord, datacube: str | None, earlier: Mapping[str, h5py.Group]
) -> None:
    if "scan" in file:
        raise InputError(f"{file.filename} already holds results")
    file.attrs.update(emd_group_type="file", version_major=1, version_minor=0)
    file.attrs.update(UUID=str(uuid.uuid4()), authoring_program="stream4d")
    root = layout.node(file, "scan", "root", "Root")
    layout.node(file, "plain", "node", "Node")
    file.create_group("data", track_order=True)  # ncempy's `read` gives the first: the datacube
    views = ArrayViews(file, record)
    if datacube:
        layout.node(root, "datacube", "array", "DataCube")
        file.move(datacube, layout.DATACUBE)
        views.add_datacube()
    entries = _write_results(file, record, views, earlier)
    _write_metadata(file, record)
    _write_index(file, record, entries)
    file.attrs[layout.VERSION_ATTRIBUTE] = layout.FORMAT_VERSION


def _write_results(
    file: h5py.File, record: ScanRecord, views: ArrayViews, earlier: Mapping[str, h5py.Group]
) -> dict[str, dict[str, Any]]:
    entries: dict[str, dict[str, Any]] = {}
    taken = set(layout.RESERVED_NAMES)
    for name, result in record.results.items():
        if not is_storable(result):
            continue
        label = layout.free_name(name, taken)
        taken.add(label)
        # A folder each: RosettaSciIO stacks arrays when one's path begins another's.
        path = f"stream4d/results/{len(entries)}/{label}"
        if isinstance(result, PointList | PointListArray):
            group = file.create_group(path)
        else:
            group = layout.node(file, path, "array", "Array")
        _store(group, result, earlier.get(name))
        if isinstance(result, PointListArray):
            _add_cells(group, label, result, record.frame_shape)
        elif isinstance(result, PointList):
            tables.add_point_list(file, label, result.data)
        else:
            views.add(group, label, result)
        entries[name] = {"path": path, **_describe(result)}
    return entries


def stored_arrays(result: Result) -> dict[str, np.ndarray]:
    """A result's datasets by name."""
    arrays = {"data": np.atleast_1d(result.data)}
    if isinstance(result, PointListArray):
        arrays["offsets"] = np.asarray(result.offsets, np.int64)
    return arrays


def _store(group: h5py.Group, result: Result, earlier: h5py.Group | None) -> None:
    arrays = stored_arrays(result)
    if earlier and all(n in earlier and same_values(earlier[n], arrays[n]) for n in arrays):
        for name in {*arrays, "cells"} & set(earlier):
            group[name] = earlier[name]
        return
    for name, array in arrays.items():
        create = partial(group.create_dataset, name)
        if not isinstance(result, DiffractionSlice) or write_images(create, array) is None:
            write_blocks(group, name, array)


def _add_cells(
    group: h5py.Group, name: str, points: PointListArray, frame_shape: tuple[int, int]
) -> None:
    if not tables.wants_cells(name, points):
        return
    if "cells" not in group:
        tables.write_cells(group, points)
    if tables.is_bragg_vectors(name, points):
        tables.add_bragg_vectors(group.file, group["cells"], frame_shape)
    else:
        tables.add_point_list_array(group.file, name, group["cells"])


def _describe(result: Result) -> dict[str, Any]:
    kind = next(kind for kind in RESULT_TYPES if isinstance(result, kind))
    entry: dict[str, Any] = {"type": kind.__name__, "shape": result.data.shape}
    if isinstance(result, PointListArray):
        entry["scan_shape"] = result.scan_shape
    elif isinstance(result, Curve):
        entry |= {"units": result.units, "axis": result.axis}
    elif not isinstance(result, PointList):
        entry |= {"units": result.units, "labels": result.labels}
    return plain(entry)


def _write_metadata(file: h5py.File, record: ScanRecord) -> None:
    # Each group has its own size limit, so that a huge one cannot crowd out the others.
    given = {str(name): plain(items) for name, items in record.metadata.items()}
    file[layout.METADATA] = json.dumps(given)
    groups = {name: given.get(name, {}) for name in (*metadata.PAPER_GROUPS, "original")}
    groups |= {"settings": plain(record.settings), "stats": plain(record.stats)}
    bundle, plain_bundle = metadata.bundle(file["scan"]), metadata.bundle(file["plain"])
    for name, value in groups.items():
        items = value if isinstance(value, dict) else {"value": value}
        layout.link(plain_bundle, name, metadata.write_group(bundle, name, items))
        if name in metadata.PAPER_GROUPS:
            metadata.write_attributes(file, name, items)
    targets = [name for name in ("datacube", "braggvectors") if name in file["scan"]]
    items = metadata.py4dstem_calibration(record, targets)
    calibration = metadata.write_group(bundle, "calibration", items, "Calibration")
    view = layout.node(plain_bundle, "calibration", "metadata", "Metadata")
    for name in calibration:
        layout.link(view, name, calibration[name])


def _write_index(file: h5py.File, record: ScanRecord, entries: Mapping[str, Any]) -> None:
    refused = [
        f"the result {name!r} was not saved: it is not an array or table of numbers"
        for name in record.results
        if name not in entries
    ]
    index = {
        "scan_id": record.scan_id,
        "scan_shape": record.scan_shape,
        "frame_shape": record.frame_shape,
        "calibration": asdict(record.calibration),
        "stages": {name: vars(report) for name, report in record.stages.items()},
        "stats": record.stats,
        "settings": record.settings,
        "warnings": [*record.warnings, *refused],
    }
    index = {key: plain(value) for key, value in index.items()}
    file[layout.INDEX] = json.dumps({**index, "results": entries}, indent=1)
    lines = np.array([safe_text(line) for line in record.log], object)
    file.create_dataset(layout.LOG, data=lines, dtype=h5py.string_dtype())
    file[layout.SETUP] = np.frombuffer(record.setup, np.uint8)
