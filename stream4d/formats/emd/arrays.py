"""Arrays with their axes, shown to each reader in the form that it understands."""

from collections.abc import Sequence
from functools import partial

import h5py
import numpy as np

from stream4d.formats.emd.blocks import write_images
from stream4d.formats.emd.layout import hidden_dataset, link, node
from stream4d.formats.emd.metadata import origin_maps
from stream4d.formats.plain import safe_text
from stream4d.model.data import Curve, DiffractionSlice, RealSlice
from stream4d.model.layout import scan_oversampling
from stream4d.model.record import ScanRecord


class ArrayViews:
    """Describes arrays that are already in the file. All share one set of axes."""

    def __init__(self, file: h5py.File, record: ScanRecord) -> None:
        self._file = file
        self._record = record
        self._store = file.create_group("stream4d/axes")
        self._axes: dict[tuple[str, int], h5py.Dataset] = {}
        origin = origin_maps(record)
        self._origin = (float(origin[0].mean()), float(origin[1].mean())) if origin else None

    def add_datacube(self) -> None:
        group = self._file["scan/datacube"]
        data = group["data"]
        data.attrs["units"] = "pixel intensity"
        axes = [*self._scan_axes(data.shape[:2]), *self._frame_axes(data.shape[2:])]
        _attach(group, axes)
        self._view("plain", "datacube", "Array", data, axes)
        self._legacy_view("datacube", data, axes)

    def add(
        self, group: h5py.Group, name: str, result: RealSlice | DiffractionSlice | Curve
    ) -> None:
        """`group` holds the data. As it stands it serves RosettaSciIO and emdfile."""
        data = group["data"]
        data.attrs["units"] = safe_text(result.units)
        inner = self._inner_axes(name, result, data.shape)
        depths = data.shape[: data.ndim - len(inner)]
        axes = [*(self._axis("index", length) for length in depths), *inner]
        _attach(group, axes)
        link(self._file["plain"], name, group)
        self._legacy_view(name, data, axes)
        if isinstance(result, Curve) or data.ndim not in (2, 3) or not data.size:
            link(self._file["scan"], name, group)
        elif data.ndim == 3:
            labels = self._labels(result.labels, len(data))
            self._view("scan", name, type(result).__name__, data, [*inner, labels])
        elif name == "probe" and isinstance(result, DiffractionSlice):
            self._add_probe(np.asarray(result.data))
        else:
            self._view("scan", name, _py4dstem_class(name, result), data, inner)

    def _add_probe(self, template: np.ndarray) -> None:
        shape = self._record.frame_shape
        centre = self._origin or (shape[0] // 2, shape[1] // 2)
        group = node(self._file["scan"], "probe", "array", "Probe")
        create, stack = (
            partial(hidden_dataset, group, "data"),
            _probe_and_kernel(template, shape, centre),
        )
        if (data := write_images(create, stack)) is None:
            data = create(data=stack)
        data.attrs["units"] = "intensity"
        _attach(group, [*self._frame_axes(shape), self._labels(("probe", "kernel"), 2)])

    def _view(
        self, tree: str, name: str, python_class: str, data: h5py.Dataset, axes: list[h5py.Dataset]
    ) -> None:
        group = node(self._file[tree], name, "array", python_class)
        link(group, "data", data)
        _attach(group, axes)

    def _legacy_view(self, name: str, data: h5py.Dataset, axes: list[h5py.Dataset]) -> None:
        group = self._file["data"].create_group(name)
        group.attrs["emd_group_type"] = 1
        link(group, "data", data)
        _attach(group, axes, first=1)

    def _inner_axes(
        self, name: str, result: RealSlice | DiffractionSlice | Curve, shape: tuple[int, ...]
    ) -> list[h5py.Dataset]:
        if isinstance(result, Curve):
            return [self._curve_axis(result.axis, shape[-1])]
        finer = scan_oversampling(shape, self._record.scan_shape)
        if isinstance(result, RealSlice) and finer:
            return self._scan_axes(shape[-2:], finer)
        on_detector = name == "probe" or shape[-2:] == tuple(self._record.frame_shape)
        if isinstance(result, DiffractionSlice) and len(shape) > 1 and on_detector:
            return self._frame_axes(shape[-2:])
        return [self._axis("index", length, units="pixels") for length in shape[-2:]]

    def _scan_axes(self, shape: tuple[int, ...], finer: int = 1) -> list[h5py.Dataset]:
        steps = self._record.calibration.scan_steps
        return [
            self._axis(name, length, step=step / finer, units="A" if steps else "pixels")
            for name, length, step in zip(("Rx", "Ry"), shape, steps or (1.0, 1.0), strict=True)
        ]

    def _frame_axes(self, shape: tuple[int, ...]) -> list[h5py.Dataset]:
        step = self._record.calibration.q_pixel_size
        origin = (0.0, 0.0)
        if step and tuple(shape) != tuple(self._record.frame_shape):
            origin = ((shape[0] - 1) / 2, (shape[1] - 1) / 2)
        elif step and self._origin:
            origin = self._origin
        return [
            self._axis(
                name, length, step=step or 1.0, zero=zero, units="A^-1" if step else "pixels"
            )
            for name, length, zero in zip(("Qx", "Qy"), shape, origin, strict=True)
        ]

    def _curve_axis(self, along: str, length: int) -> h5py.Dataset:
        axis = self._record.results.get(along)
        if not isinstance(axis, Curve) or axis.data.shape != (length,) or length < 2:
            return self._axis("index", length)
        return self._stored(np.asarray(axis.data, float), along, axis.units)

    def _axis(
        self, name: str, length: int, *, step: float = 1.0, zero: float = 0.0, units: str = ""
    ) -> h5py.Dataset:
        if (name, length) not in self._axes:
            # One value would not tell readers the step. They take two for a start and a step.
            values = np.arange(length) - zero if length > 1 else np.arange(2.0)
            self._axes[name, length] = self._stored(values * step, name, units or "pixels")
        return self._axes[name, length]

    def _labels(self, labels: Sequence[str], depth: int) -> h5py.Dataset:
        if len(labels) != depth or len(set(labels)) != depth:
            labels = [str(number) for number in range(depth)]
        return self._stored(np.array([safe_text(text).encode() for text in labels]), "_labels_", "")

    def _stored(self, values: np.ndarray, name: str, units: str) -> h5py.Dataset:
        axis = self._store.create_dataset(str(len(self._store)), data=values)
        axis.attrs.update(name=safe_text(name), units=safe_text(units))
        return axis


def _attach(group: h5py.Group, axes: list[h5py.Dataset], first: int = 0) -> None:
    for number, axis in enumerate(axes, first):
        group[f"dim{number}"] = axis


def _py4dstem_class(name: str, result: RealSlice | DiffractionSlice) -> str:
    if isinstance(result, RealSlice):
        return "VirtualImage" if name.startswith("image_") else "RealSlice"
    return "VirtualDiffraction" if name.startswith("dp_") else "DiffractionSlice"


def _probe_and_kernel(
    template: np.ndarray, shape: tuple[int, int], centre: tuple[float, float]
) -> np.ndarray:
    """The template on the detector at `centre`, and wrapped about pixel (0, 0)."""
    stack = np.zeros((2, *shape), np.float32)
    x, y = np.indices(template.shape) - np.array(template.shape)[:, None, None] // 2
    rows, cols = x + round(centre[0]), y + round(centre[1])
    inside = (rows >= 0) & (rows < shape[0]) & (cols >= 0) & (cols < shape[1])
    stack[0, rows[inside], cols[inside]] = template[inside]
    np.add.at(stack[1], (x % shape[0], y % shape[1]), template)
    return stack
