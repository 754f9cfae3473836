"""Calibration and metadata, in the forms that other programs look for."""

import json
import math
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from stream4d.formats.emd.layout import free_name, hidden_dataset, node
from stream4d.formats.plain import safe_text
from stream4d.model.record import ScanRecord

PAPER_GROUPS = ("microscope", "sample", "user", "comments")
MAX_ITEMS = 200
"""A group with more items than this is written as JSON text, since each item is a dataset."""


def bundle(parent: h5py.Group) -> h5py.Group:
    """The group that holds a node's metadata."""
    group = parent.create_group("metadatabundle")
    group.attrs["emd_group_type"] = "metadatabundle"
    return group


def write_group(
    parent: h5py.Group, name: str, items: Mapping[str, Any], python_class: str = "Metadata"
) -> h5py.Group:
    """One EMD metadata group, from plain values, tuples of numbers and arrays."""
    group = node(parent, name, "metadata", python_class)
    _write_items(group, {"json": json.dumps(items)} if len(items) > MAX_ITEMS else items)
    return group


def write_attributes(file: h5py.File, name: str, items: Mapping[str, Any]) -> None:
    """A group at the top of the file, as EMD 0.2 has it."""
    attributes = file.create_group(name).attrs
    for key, value in list(items.items())[:MAX_ITEMS]:
        if not isinstance(value, int | float):
            value = safe_text(value if isinstance(value, str) else json.dumps(value))
        # That name would turn the group into an array in readers' eyes.
        attributes[free_name(key, {*attributes, "emd_group_type"})] = value


def origin_maps(record: ScanRecord) -> tuple[np.ndarray, np.ndarray] | None:
    """The fitted origin at every position, if there is one."""
    if "origin_x" not in record.results or "origin_y" not in record.results:
        return None
    x, y = (np.asarray(record.results[name].data) for name in ("origin_x", "origin_y"))
    return (x, y) if np.isfinite(x).all() and np.isfinite(y).all() else None


def py4dstem_calibration(record: ScanRecord, targets: list[str]) -> dict[str, Any]:
    """The calibration under py4DSTEM's names, for the nodes named in `targets`."""
    known = record.calibration
    ratio = known.ellipse_ratio or 1.0
    rotation = known.rotation_deg or 0.0
    # py4DSTEM has one step for both axes, so it is told none rather than a wrong one.
    step = None if isinstance(known.scan_step, tuple) else known.scan_step
    items: dict[str, Any] = {
        "_root_treepath": "",
        "_target_paths": [f"/{name}" for name in targets],
        "R_pixel_size": step or 1.0,
        "R_pixel_units": "A" if step else "pixels",
        # py4DSTEM shrinks a ring to its short axis, where stream4d keeps its area.
        "Q_pixel_size": (known.q_pixel_size or 1.0) * math.sqrt(ratio),
        "Q_pixel_units": "A^-1" if known.q_pixel_size else "pixels",
        "QR_rotation": math.radians(rotation),
        "QR_rotation_degrees": rotation,
        "QR_flip": bool(known.flip),
    }
    if known.ellipse_ratio:
        items |= {"a": ratio, "b": 1.0, "theta": math.radians(known.ellipse_angle_deg or 0.0)}
    if known.probe_radius:
        items["probe_semiangle"] = known.probe_radius
    for key, origin in zip(("qx0", "qy0"), origin_maps(record) or (), strict=False):
        mean = float(origin.mean())
        items |= {key: origin, f"{key}_mean": mean, f"{key}_shift": origin - mean}
    return items


def _write_items(group: h5py.Group, items: Mapping[str, Any]) -> None:
    taken: set[str] = set()
    for key, value in items.items():
        name = free_name(key, taken)
        taken.add(name)
        _write_item(group, name, value)


def _write_item(group: h5py.Group, name: str, value: Any) -> None:
    small = isinstance(value, dict | list) and _count(value) <= MAX_ITEMS
    if small and isinstance(value, dict):
        item = group.create_group(name)
        item.attrs["type"] = "dict"
        _write_items(item, value)
    elif small and value and all(isinstance(entry, str) for entry in value):
        item = group.create_group(name)
        item.attrs.update(type="list_of_strings", length=len(value))
        for number, entry in enumerate(value):
            item[str(number)] = safe_text(entry)
    else:
        kind, data = _typed(value)
        hidden_dataset(group, name, data=data).attrs["type"] = kind


def _typed(value: Any) -> tuple[str, Any]:
    if value is None:
        return "None", "_None"
    if isinstance(value, bool):
        return "bool", value
    if isinstance(value, int | float | np.number):
        return "number", value
    if isinstance(value, np.ndarray):
        return "array", value
    if isinstance(value, list | tuple) and all(isinstance(n, int | float) for n in value):
        return type(value).__name__, np.array(value)
    return "string", safe_text(value if isinstance(value, str) else json.dumps(value))


def _count(value: Any) -> int:
    if isinstance(value, dict):
        return 1 + sum(map(_count, value.values()))
    return len(value) if isinstance(value, list) else 1
