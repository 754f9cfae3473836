"""DECTRIS master files (ARINA and others), with the data files that they link to."""

import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from stream4d.formats.readers.clues import Clues, lookup, number
from stream4d.formats.readers.contents import Contents, FrameReader, Request
from stream4d.formats.readers.hdf5_data import attributes, dataset_frames, value_tree
from stream4d.formats.readers.neighbours import neighbour
from stream4d.formats.readers.records import Joined, report_short
from stream4d.model.errors import InputError

_DETECTOR = "entry/instrument/detector"


def is_master(file: h5py.File) -> bool:
    return f"{_DETECTOR}/detectorSpecific" in file and bool(_data_names(file))


def _data_names(file: h5py.File) -> list[str]:
    names = file.get("entry/data", ())
    return sorted(f"entry/data/{name}" for name in names if re.fullmatch(r"data(_\d+)?", name))


def read_master(path: Path, file: h5py.File, request: Request) -> Contents:
    clues = Clues()
    frames = Joined(_parts(file, request, clues))
    original = value_tree(file["entry"])
    detector = lookup(original, "instrument", "detector")
    images, triggers = (lookup(detector, "detectorSpecific", n) for n in ("nimages", "ntrigger"))
    expected = number(images) * number(triggers)
    if frames.count < expected:
        found = f"it holds {frames.count:,} of {expected:,.0f} frames"
        report_short(found, request, clues, held=frames.count)
    contents = Contents(frames, clues=clues, metadata={"original": original})
    original["STEM Metadata"] = scan = _scan_description(path)
    clues.voltage(scan.get("High Tension"))
    clues.voltage(lookup(detector, "detectorSpecific", "photon_energy"))
    _take_scan(contents, scan, max(frames.count, np.nan_to_num(expected)))
    contents.saturation = largest_count(lookup(detector, "saturation_value"), frames.dtype)
    mask = file.get(f"{_DETECTOR}/detectorSpecific/pixel_mask")
    if mask is not None and mask.shape == frames.frame_shape and mask[()].any():
        contents.references["mask"] = mask[()] != 0
    return contents


def largest_count(stated: object, dtype: np.dtype) -> float | None:
    """The type's largest value marks gaps and overflow; with 32 bits, so does the one below."""
    limits = [number(stated)] if 0 < number(stated) < 2**63 else []
    if dtype.kind == "u":
        limits.append(np.iinfo(dtype).max - (2 if dtype.itemsize == 4 else 1))
    return min(limits, default=None)


def _parts(file: h5py.File, request: Request, clues: Clues) -> list[FrameReader]:
    parts: list[FrameReader] = []
    for name in _data_names(file):
        dataset = file.get(name)
        if dataset is None:
            missing = getattr(file.get(name, getlink=True), "filename", name)
            report_short(f"{missing} is missing or unreadable", request, clues, held=len(parts))
            break
        if dataset.ndim == 4 and dataset.shape[1] > 1:
            raise InputError("files with several threshold channels are not supported")
        parts.append(dataset_frames(dataset, request).frames)
    return parts


def _scan_description(master: Path) -> dict[str, Any]:
    """What the scan generator's software saved in `NAME.h5`, beside `NAME_master.h5`."""
    beside = neighbour(master, re.sub(r"(?i)_master$", "", master.stem) + ".h5")
    try:
        with h5py.File(beside or master, "r") as file:
            return attributes(file["STEM Metadata"])
    except (OSError, KeyError, ValueError):
        return {}


def _take_scan(contents: Contents, scan: dict[str, Any], count: float) -> None:
    if not scan:
        return
    contents.clues.step([(scan.get("Pixel Size"), "nm")])
    rows, cols = number(scan.get("NumPixelsY")), number(scan.get("NumPixelsX"))
    if rows > 0 and rows * cols == count:
        contents.scan_shape = int(rows), int(cols)
    else:
        contents.clues.warn(
            f"the scan of {rows:g}×{cols:g} in the STEM metadata does not fit {count:,.0f} frames: "
            "set scan.shape"
        )
