"""Results as files for other programs: images as TIFF or PNG, curves and tables as CSV."""

import csv
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from stream4d.formats.ang import write_ang
from stream4d.formats.emd.blocks import row_blocks
from stream4d.formats.emd.tables import flat_columns
from stream4d.formats.results import Results
from stream4d.model.calibration import Step, both_steps
from stream4d.model.data import Curve, DiffractionSlice, PointList, PointListArray, RealSlice
from stream4d.model.errors import InputError
from stream4d.model.layout import scan_oversampling

Columns = dict[str, np.ndarray]
_COLOURS = ("red", "green", "blue")


def export(
    results: Results, name: str, path: str | os.PathLike[str], *, overwrite: bool = False
) -> Path:
    """Save one result in the format that the path's extension names, and return the path.

    A TIFF keeps the values, and the pixel size as ImageJ reads it. A PNG is a picture: 8-bit grey
    from the least value to the greatest, and transparent where there is none. A CSV of peaks or
    electrons has a line for each, starting with its scan row and column. `orientation_euler` may
    also be an .ang file.
    """
    path, result = Path(path), results.result(name)
    suffix = path.suffix.lower()
    is_image = isinstance(result, RealSlice | DiffractionSlice)
    allowed: tuple[str, ...] = (".tif", ".tiff", ".png", ".csv") if is_image else (".csv",)
    in_colour = getattr(result, "labels", None) == _COLOURS and result.data.ndim == 3
    if is_image and result.data.ndim != 2:
        allowed = allowed[: 3 if in_colour else 2]
    if name == "orientation_euler":
        allowed += (".ang",)
    if suffix not in allowed or np.iscomplexobj(result.data) or (is_image and not result.data.size):
        raise InputError(f"{name} cannot be saved as {path.name}: {_advice(result.data, allowed)}")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists: choose another name, or ask to overwrite it")
    try:
        if suffix == ".ang":
            write_ang(results, path)
        elif isinstance(result, Curve):
            _write_csv(path, [_curve_columns(results, name, result)])
        elif isinstance(result, PointList):
            _write_csv(path, [flat_columns(result.data)])
        elif isinstance(result, PointListArray):
            _write_csv(path, _point_columns(result))
        elif suffix == ".csv":
            np.savetxt(path, _texts(result.data), "%s", ",")
        elif suffix == ".png" and in_colour:
            _write_colour_png(path, result.data)
        elif suffix == ".png":
            _write_png(path, result.data)
        else:
            _write_tiff(path, result.data, *_pixel_size(results, result))
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None
    return path


def _advice(data: np.ndarray, allowed: tuple[str, ...]) -> str:
    if np.iscomplexobj(data):
        return "its values are complex"
    return f"use {' or '.join(allowed)}" if data.size or allowed == (".csv",) else "it is empty"


def _pixel_size(results: Results, image: RealSlice | DiffractionSlice) -> tuple[Step | None, str]:
    """In nm or 1/nm, since ImageJ's description must be ASCII."""
    steps, q = results.calibration.scan_steps, results.calibration.q_pixel_size
    if isinstance(image, DiffractionSlice):
        return q and q * 10, "1/nm"
    finer = scan_oversampling(image.data.shape, results.scan_shape)
    if steps is None or finer is None:
        return None, "nm"
    return (steps[0] / 10 / finer, steps[1] / 10 / finer), "nm"


def _write_tiff(path: Path, data: np.ndarray, pixel_size: Step | None, unit: str) -> None:
    import tifffile

    if data.dtype.kind == "b":
        data = data.astype(np.uint8)
    elif data.dtype.kind in "iu" and np.abs(data).max() < 2**31:
        data = data.astype(np.int32) if data.dtype.itemsize == 8 else data
    elif data.dtype.kind == "f":
        # Most viewers cannot open 64-bit floats, but large sums must keep their last digits.
        largest = np.abs(data[np.isfinite(data)]).max(initial=0)
        data = data.astype(np.float32 if largest < 2**24 else np.float64)
    down, across = both_steps(pixel_size or 1)
    depth = int(np.prod(data.shape[:-2]))
    description = f"ImageJ=1.11a\nimages={depth}\nslices={depth}\n"
    tifffile.imwrite(
        path,
        data.reshape(depth, *data.shape[-2:]) if data.ndim > 2 else data,
        photometric="minisblack",
        metadata=None,
        description=description + (f"unit={unit}\n" if pixel_size else ""),
        resolution=(1 / across, 1 / down),
        resolutionunit="NONE",
    )


def _write_png(path: Path, data: np.ndarray) -> None:
    from PIL import Image

    values = data.astype(float)
    finite = np.isfinite(values)
    low, high = (values[finite].min(), values[finite].max()) if finite.any() else (0, 0)
    grey = np.round(255 * (np.where(finite, values, low) - low) / (high - low or 1))
    image = Image.fromarray(grey.astype(np.uint8))
    if not finite.all():
        image.putalpha(Image.fromarray(255 * finite.astype(np.uint8)))
    image.save(path, "PNG")


def _write_colour_png(path: Path, channels: np.ndarray) -> None:
    """From red, green and blue between 0 and 1. It is transparent where they are NaN."""
    from PIL import Image

    layers = [*np.nan_to_num(channels).clip(0, 1), np.isfinite(channels).all(axis=0)]
    Image.fromarray(np.round(255 * np.dstack(layers)).astype(np.uint8)).save(path, "PNG")


def _curve_columns(results: Results, name: str, curve: Curve) -> Columns:
    columns = {}
    if curve.axis != name and curve.axis in results:
        columns[curve.axis] = results[curve.axis]
    values = np.atleast_1d(curve.data)
    for index in np.ndindex(values.shape[:-1]):
        columns["_".join([name, *map(str, index)])] = values[index]
    return columns


def _point_columns(points: PointListArray) -> Iterator[Columns]:
    for rows in row_blocks(points.data, 2**20) if len(points.data) else [slice(0, 0)]:
        owners = np.searchsorted(points.offsets, np.arange(rows.start, rows.stop), "right") - 1
        row, col = np.divmod(owners, points.scan_shape[1])
        yield {"scan_row": row, "scan_col": col, **flat_columns(points.data[rows])}


def _write_csv(path: Path, blocks: Iterable[Columns]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        for number, columns in enumerate(blocks):
            if not number:
                writer.writerow(columns)
            writer.writerows(zip(*map(_texts, columns.values()), strict=True))


def _texts(values: np.ndarray) -> np.ndarray:
    """NumPy's text for a number is the shortest that reads back the same."""
    return (values.astype(int) if values.dtype.kind == "b" else values).astype(str)
