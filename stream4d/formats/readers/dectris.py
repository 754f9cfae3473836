"""DECTRIS master files (ARINA and others), with the data files that they link to."""

import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from stream4d.formats.plain import plain
from stream4d.formats.readers.clues import Clues, lookup, number
from stream4d.formats.readers.contents import Contents, FrameReader, Request
from stream4d.formats.readers.hdf5_data import (
    StoredDataset,
    attributes,
    check_sources,
    dataset_frames,
    value_tree,
)
from stream4d.formats.readers.neighbours import neighbour
from stream4d.formats.readers.records import Joined, report_short
from stream4d.formats.readers.sliced import Sliced
from stream4d.model.errors import InputError

_DETECTOR = "entry/instrument/detector"


def is_master(file: h5py.File) -> bool:
    definition = file.get("entry/definition")
    nxmx = isinstance(definition, h5py.Dataset) and plain(definition[()]) == "NXmx"
    return (nxmx or f"{_DETECTOR}/detectorSpecific" in file) and bool(_data_names(file))


def point_to_master(path: Path, contents: Contents, request: Request) -> None:
    """A data file has only some of the frames, and neither the mask nor the voltage."""
    match = re.fullmatch(r"(.+)_data_\d{6}", path.stem)
    if not match or request.role or request.settings.file.dataset:
        return
    if master := neighbour(path, f"{match[1]}_master.h5"):
        raise InputError(
            f"it is one part of a DECTRIS acquisition: open {master.name}. To read this part "
            "alone, set file.dataset=entry/data/data"
        )
    contents.clues.warn(
        f"this looks like one part of a DECTRIS acquisition: with {match[1]}_master.h5, open that"
    )


def _data_names(file: h5py.File) -> list[str]:
    names = file.get("entry/data", ())
    return sorted(f"entry/data/{name}" for name in names if re.fullmatch(r"data(_\d+)?", name))


def read_master(path: Path, file: h5py.File, request: Request) -> Contents:
    clues = Clues()
    datasets = _datasets(file, request, clues)
    channels = _channel_names(file, datasets[0])
    channel = _chosen_channel(channels, request)
    frames = Joined([_channel_frames(dataset, channel, request) for dataset in datasets])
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
    clues.voltage(lookup(original, "instrument", "beam", "incident_energy"))
    if len(channels) > 1 and request.settings.detector.channel is None:
        clues.warn(f"of {', '.join(channels)}, the first is used: detector.channel picks another")
    _take_scan(contents, scan, max(frames.count, np.nan_to_num(expected)))
    contents.saturation = largest_count(lookup(detector, "saturation_value"), frames.dtype)
    homes = (f"{channels[channel]}_channel", "detectorSpecific", ".")
    masks = (file.get(f"{_DETECTOR}/{home}/pixel_mask") for home in homes)
    mask = next((mask for mask in masks if mask is not None), None)
    if mask is not None and mask.shape == frames.frame_shape and mask[()].any():
        contents.references["mask"] = mask[()] != 0
    return contents


def largest_count(stated: object, dtype: np.dtype) -> float | None:
    """The type's largest value marks gaps and overflow; with 32 bits, so does the one below."""
    limits = [number(stated)] if 0 < number(stated) < 2**63 else []
    if dtype.kind == "u":
        limits.append(np.iinfo(dtype).max - (2 if dtype.itemsize == 4 else 1))
    return min(limits, default=None)


def _datasets(file: h5py.File, request: Request, clues: Clues) -> list[h5py.Dataset]:
    parts: list[h5py.Dataset] = []
    for name in _data_names(file):
        dataset = file.get(name)
        if dataset is None:
            missing = getattr(file.get(name, getlink=True), "filename", name)
            report_short(f"{missing} is missing or unreadable", request, clues, held=len(parts))
            break
        parts.append(dataset)
    return parts


def _channel_names(file: h5py.File, dataset: h5py.Dataset) -> list[str]:
    """Of the thresholds, which lie along the second of four axes."""
    count = dataset.shape[1] if dataset.ndim == 4 else 1
    listed = file.get("entry/data/channel")
    groups = [name for name in file.get(_DETECTOR, ()) if name.endswith("_channel")]
    groups.sort(key=lambda name: (name.startswith("difference"), name))
    for names in (
        [] if listed is None else np.ravel(plain(listed[()])).tolist(),
        [name.removesuffix("_channel") for name in groups],
    ):
        if len(names) == count:
            return list(map(str, names))
    return [f"threshold_{number + 1}" for number in range(count)]


def _chosen_channel(names: list[str], request: Request) -> int:
    wanted = request.settings.detector.channel or 0
    index = wanted if isinstance(wanted, int) else [*names, wanted].index(wanted)
    if index < len(names):
        return index
    if request.role and len(names) == 1:
        return 0
    raise InputError(
        f"detector.channel={wanted} is not there. It holds {', '.join(names)}, counted from 0"
    )


def _channel_frames(dataset: h5py.Dataset, channel: int, request: Request) -> FrameReader:
    if dataset.ndim < 4 or (dataset.shape[1] == 1 and not dataset.is_virtual):
        return dataset_frames(dataset, request).frames
    if dataset.is_virtual:
        check_sources(dataset)
    return Sliced(StoredDataset(dataset), [0, 2, 3], dataset.chunks, {1: channel})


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
