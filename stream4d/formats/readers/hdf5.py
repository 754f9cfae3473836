"""HDF5 files: EMD of every generation, HyperSpy's, and any other with an array of frames."""

import re
from pathlib import Path
from typing import Any

import h5py

from stream4d.formats.emd.layout import VERSION_ATTRIBUTE
from stream4d.formats.plain import plain
from stream4d.formats.readers import dectris, gatan, nion, own, stempy
from stream4d.formats.readers.clues import Axis, Clues, lookup, number
from stream4d.formats.readers.contents import Contents, Request, choose_array
from stream4d.formats.readers.hdf5_data import attributes, dataset_frames, value_tree
from stream4d.formats.readers.hyperspy import describe_signal
from stream4d.formats.readers.sliced import sliced_array
from stream4d.model.errors import InputError

_NOT_PATTERNS = ("RealSlice", "VirtualImage")
_METADATA_GROUP = re.compile(r"metadatabundle|(original_)?metadata|calibration|realslices")
_VOLTAGE_KEYS = (
    "voltage_kv",
    "accelerating_voltage",
    "acceleration_voltage",
    "beam_energy",
    "high_tension",
    "voltage",
)


def read_hdf5(path: Path, request: Request) -> Contents:
    with h5py.File(path, "r") as file:
        if request.settings.file.dataset is None:
            if VERSION_ATTRIBUTE in file.attrs:
                return own.read_own(path, file, request)
            if dectris.is_master(file):
                return dectris.read_master(path, file, request)
            if stempy.EVENTS in file:
                return stempy.read_sparse(file)
        if "ImageList" in file:
            return gatan.read_dm5(file, request)
        contents = _read_dataset(file, request)
    dectris.point_to_master(path, contents, request)
    return contents


def _read_dataset(file: h5py.File, request: Request) -> Contents:
    name, note = _choose(file, request)
    dataset = file[name]
    group = file[name.rpartition("/")[0] or "/"]
    axes = _emd_axes(group, dataset)
    if is_probe := _python_class(group) == "Probe" and dataset.ndim == 3:
        contents = sliced_array(dataset[0] if len(dataset) == 2 else dataset[..., 0])
    else:
        contents = dataset_frames(dataset, request)
    contents.any_order = _python_class(group) != "DataCube"
    contents.reverses = bool(axes)  # as HyperSpy writes EMD
    if note:
        contents.clues.warn(note)
    if "axis-0" in group:
        original = value_tree(group)
        describe_signal(contents, original, dataset.shape)
    elif original := nion.properties(attributes(dataset).get("properties")):
        nion.describe(contents, original, dataset.shape)
    else:
        original = value_tree(file)
        contents.metadata |= _paper_groups(file, name)
        _emd_clues(contents, file, name)
        contents.set_steps([] if is_probe else axes, dataset.shape)
        for holder in (attributes(dataset), lookup(original, *name.split("/")[:-1]), original):
            contents.clues.named_values(holder or {})
    contents.metadata["original"] = original
    return contents


def _choose(file: h5py.File, request: Request) -> tuple[str, str]:
    wanted = request.settings.file.dataset
    if wanted and _holds_frames(file.get(wanted)):
        return wanted.strip("/"), ""
    shapes, broken = _candidates(file)
    depths = sorted(name for name in shapes if re.search(r"/CBED_array_depth\d+/[^/]+$", name))
    if len(depths) > 1 and not wanted:
        note = f"of Prismatic's {len(depths)} depths, the last is used: file.dataset picks another"
        return depths[-1], note
    if broken and not shapes:
        raise InputError(f"its frames are in {broken[0]}, which is missing or unreadable")
    return choose_array(shapes, request), ""


def _candidates(file: h5py.File) -> tuple[dict[str, tuple[int, ...]], list[str]]:
    """The arrays that could be frames, each once, and the external files that do not open."""
    shapes, broken = {}, []
    pending, seen = [("", file)], {file["/"].id}
    for prefix, group in pending:
        for key in group:
            name, link = prefix + key, group.get(key, getlink=True)
            item = None if isinstance(link, h5py.SoftLink) else group.get(key)
            if item is None and isinstance(link, h5py.ExternalLink):
                broken.append(link.filename)
            if item is None or item.id in seen:
                continue
            seen.add(item.id)
            if isinstance(item, h5py.Group) and not _METADATA_GROUP.fullmatch(key):
                pending.append((f"{name}/", item))
            elif _holds_frames(item) and _python_class(group) not in _NOT_PATTERNS:
                shapes[name] = item.shape
    return shapes, broken


def _holds_frames(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and item.ndim > 1 and item.dtype.kind in "buifc"


def _python_class(group: h5py.Group) -> str:
    return str(plain(group.attrs.get("python_class", group.attrs.get("py4dstem_class"))))


def _emd_axes(group: h5py.Group, dataset: h5py.Dataset) -> list[Axis]:
    """From the dim vectors, which count from 0 or from 1. Empty if one is lacking."""
    first = 0 if "dim0" in group else 1
    axes: list[Axis] = []
    for at in range(first, first + dataset.ndim):
        dim = group.get(f"dim{at}")
        if not isinstance(dim, h5py.Dataset) or dim.dtype.kind not in "uif" or not dim.ndim:
            return []
        values = dim[:2].ravel().astype(float)
        step = abs(values[1] - values[0]) if values.size > 1 else None
        axes.append((step, attributes(dim).get("units", "")))
    return axes


def _metadata_homes(file: h5py.File, name: str) -> list[h5py.Group]:
    """Where each generation keeps `calibration`, `microscope` and so on, the nearest first."""
    parts = name.split("/")
    ancestors = ["/".join(parts[:depth]) for depth in range(len(parts) - 1, -1, -1)]
    places = ("metadatabundle", "metadata/metadata_0", "metadata", ".")
    homes = (file.get(f"{ancestor}/{place}") for ancestor in ancestors for place in places)
    return [home for home in homes if isinstance(home, h5py.Group)]


def _group_values(file: h5py.File, name: str, group: str) -> dict[str, Any]:
    trees = (value_tree(home.get(group)) for home in _metadata_homes(file, name))
    values = next(filter(None, trees), {})
    markers = ("emd_group_type", "python_class", "py4dstem_class", "ctime", "mtime", "h5rw_version")
    return {key: value for key, value in values.items() if key not in markers}


def _paper_groups(file: h5py.File, name: str) -> dict[str, Any]:
    groups = ("microscope", "sample", "user", "comments")
    return {group: values for group in groups if (values := _group_values(file, name, group))}


def _emd_clues(contents: Contents, file: h5py.File, name: str) -> None:
    clues = contents.clues
    calibration = _group_values(file, name, "calibration")
    described = {**calibration, **contents.metadata.get("microscope", {})}
    described = {key.lower().replace(" ", "_"): value for key, value in described.items()}
    for key in _VOLTAGE_KEYS:
        clues.voltage(described.get(key))
    prismatic = _group_values(file, name, "original").get("simulation_parameters")
    if prismatic:
        # Prismatic labels its scan axes as nm but gives them in Å, as it does all lengths.
        clues.voltage(prismatic.get("E"))
        clues.take("beam.semiangle_mrad", prismatic.get("sa"))
        clues.step([(prismatic.get(key), "Å") for key in ("rx", "ry")])
        axes = _emd_axes(file[name].parent, file[name])
        clues.pixel_size([(step, "1/Å") for step, _ in axes[-2:]])
    _py4dstem_calibration(clues, calibration)


def _py4dstem_calibration(clues: Clues, calibration: dict[str, Any]) -> None:
    clues.step([(calibration.get("R_pixel_size"), calibration.get("R_pixel_units"))])
    clues.pixel_size([(calibration.get("Q_pixel_size"), calibration.get("Q_pixel_units"))])
    degrees = number(calibration.get("QR_rotation_degrees"))
    if -360 <= degrees <= 360:
        clues.take("calibration.rotation_deg", degrees)
        clues.take("calibration.flip", calibration.get("QR_flip") is True)
