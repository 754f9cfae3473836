"""Point lists and point list arrays, as py4DSTEM and emdfile read them."""

from itertools import pairwise

import h5py
import numpy as np

from stream4d.formats.emd.blocks import release_pages
from stream4d.formats.emd.layout import RESERVED_NAMES, free_name, hidden_dataset, link, node
from stream4d.formats.emd.metadata import bundle, write_group
from stream4d.model.data import PEAK_DTYPE, PointListArray

MAX_RAGGED_POSITIONS = 2**20
MAX_RAGGED_PEAK_BYTES = 2**29
MAX_RAGGED_BYTES = 2**25
_POSITIONS_PER_WRITE = 2**14


def flat_columns(table: np.ndarray) -> dict[str, np.ndarray]:
    """A table's columns. A column of vectors becomes several."""
    return {
        "_".join([column, *map(str, index)]): table[column][(slice(None), *index)]
        for column in table.dtype.names or ()
        for index in np.ndindex(table.dtype[column].shape)
    }


def add_point_list(file: h5py.File, name: str, table: np.ndarray) -> None:
    group = node(file["scan"], name, "pointlist", "PointList")
    for column, values in flat_columns(table).items():
        dataset = hidden_dataset(group, free_name(column, {*group, *RESERVED_NAMES}), data=values)
        dataset.attrs["dtype"] = np.bytes_(values.dtype.str)
    link(file["plain"], name, group)


def is_bragg_vectors(name: str, points: PointListArray) -> bool:
    return name == "peaks" and points.data.dtype.names == PEAK_DTYPE.names


def wants_cells(name: str, points: PointListArray) -> bool:
    """Whether a second copy, one cell per position, is worth its time and space."""
    limit = MAX_RAGGED_PEAK_BYTES if is_bragg_vectors(name, points) else MAX_RAGGED_BYTES
    return points.data.nbytes <= limit and points.offsets.size <= MAX_RAGGED_POSITIONS + 1


def write_cells(group: h5py.Group, points: PointListArray) -> None:
    """The variable-length dataset that py4DSTEM knows, written some scan rows at a time."""
    rows, cols = points.scan_shape
    dtype = h5py.vlen_dtype(points.data.dtype)
    dataset = group.create_dataset("cells", (rows, cols), dtype)
    step = max(1, _POSITIONS_PER_WRITE // cols)
    for first in range(0, rows, step):
        offsets = points.offsets[first * cols : (first + step) * cols + 1]
        table = np.array(points.data[offsets[0] : offsets[-1]])
        cells = np.empty(offsets.size - 1, dtype)
        for number, (start, stop) in enumerate(pairwise((offsets - offsets[0]).tolist())):
            cells[number] = table[start:stop]
        cells = cells.reshape(-1, cols)
        dataset.write_direct(cells, dest_sel=np.s_[first : first + len(cells)])
        release_pages(points.data)


def add_point_list_array(file: h5py.File, name: str, cells: h5py.Dataset) -> None:
    link(node(file["scan"], name, "pointlistarray", "PointListArray"), "data", cells)
    link(file["plain"], name, file["scan"][name])


def add_bragg_vectors(file: h5py.File, cells: h5py.Dataset, frame_shape: tuple[int, int]) -> None:
    group = node(file["scan"], "braggvectors", "custom", "BraggVectors")
    link(node(group, "_v_uncal", "custom_pointlistarray", "PointListArray"), "data", cells)
    shapes = {"Rshape": tuple(cells.shape), "Qshape": tuple(map(int, frame_shape))}
    write_group(bundle(group), "_braggvectors_shape", shapes)
    link(node(file["plain"], "braggvectors", "pointlistarray", "PointListArray"), "data", cells)
