"""TopSpin's .app5: HDF5 with a group for each position, which holds a frame and its XML.

RosettaSciIO loads every frame of every scan in the file, so the frames are read here.
"""

import re
from functools import cached_property
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import h5py
import numpy as np

from stream4d.formats.readers.clues import Axis, Clues
from stream4d.formats.readers.contents import Contents, Request, choose_array
from stream4d.formats.readers.records import report_short

_MAX_DEPTH = 2
"""An export puts each session's scans in a group of their own."""


class _Frames:
    def __init__(self, scan: h5py.Group) -> None:
        self._path, self._name = Path(scan.file.filename).absolute(), scan.name
        self.count, self.frame_shape = len(scan), scan["0/Data"].shape
        self.dtype = scan["0/Data"].dtype

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_scan"}

    @cached_property
    def _scan(self) -> h5py.Group:
        return h5py.File(self._path, "r")[self._name]

    def read(self, first: int, count: int) -> np.ndarray:
        return np.stack([self._scan[f"{at}/Data"][()] for at in range(first, first + count)])


def read_app5(path: Path, request: Request) -> Contents:
    with h5py.File(path, "r") as file:
        scans = _scans(file, _MAX_DEPTH)
        shapes = {name: (len(scan), *scan["0/Data"].shape) for name, scan in scans.items()}
        scan = scans[choose_array(shapes, request)]
        contents = Contents(_Frames(scan))
        contents.scan_shape = _raster(scan, request, contents.clues)
        contents.clues.pixel_size(_pixel_sizes(_description(scan, 0)))
        if (session := scan.parent.get("Metadata")) is not None:
            text = session[()].decode("utf-8", "replace")
            contents.metadata["original"] = {"Metadata": re.sub(r">\s+<", "><", text)}
    return contents


def _scans(group: h5py.Group, depth: int) -> dict[str, h5py.Group]:
    if "0/Data" in group:
        return {group.name.strip("/"): group}
    children = [child for child in group.values() if isinstance(child, h5py.Group)] if depth else []
    return {name: scan for child in children for name, scan in _scans(child, depth - 1).items()}


def _description(scan: h5py.Group, frame: int) -> ElementTree.Element:
    return ElementTree.fromstring(scan[f"{frame}/Metadata"][()].decode())


def _pixel_sizes(description: ElementTree.Element) -> list[Axis]:
    """The first element has an offset, a scale and a unit for each axis of the frame."""
    return [(axis[1].text, axis[2][1].text) for axis in description[0][:2]]


def _position(scan: h5py.Group, frame: int) -> np.ndarray:
    """In metres."""
    return np.array([float(axis.text or "nan") for axis in _description(scan, frame)[1][0][1][:2]])


def _raster(scan: h5py.Group, request: Request, clues: Clues) -> tuple[int, int] | None:
    """The shape and steps. The first row ends where the beam leaves its line."""
    count, start = len(scan), _position(scan, 0)
    along = _position(scan, min(1, count - 1)) - start
    step = float(np.hypot(*along))
    if not step:
        return None
    # Positions are rounded, so each is compared with the one before.
    cols, last = 1, start
    while cols < count and np.hypot(*((here := _position(scan, cols)) - last - along)) < step / 2:
        cols, last = cols + 1, here
    step = float(np.hypot(*(last - start))) / (cols - 1)
    if cols == count:
        clues.step([(step, "m")])
        return 1, count
    if backwards := np.hypot(*(here - last)) < np.hypot(*(here - start)):
        clues.take("scan.order", "serpentine")
    clues.step([(np.hypot(*(here - (last if backwards else start))), "m"), (step, "m")])
    if count % cols:
        report_short(
            f"its last row has {count % cols} of {cols} frames", request, clues, held=count
        )
    return -(-count // cols), cols
