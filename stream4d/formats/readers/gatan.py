"""Digital Micrograph's files. RosettaSciIO parses the tags of .dm3 and .dm4; .dm5 is HDF5."""

from pathlib import Path
from typing import Any

import h5py

from stream4d.formats.readers.clues import lookup, number
from stream4d.formats.readers.contents import Contents, Request, choose_array
from stream4d.formats.readers.hdf5_data import dataset_frames, value_tree
from stream4d.formats.readers.records import FileBytes, flat_array
from stream4d.formats.readers.rosetta import signal_axes, signals_of


def read_dm(path: Path, request: Request) -> Contents:
    signals = {str(at): signal for at, signal in enumerate(signals_of("digitalmicrograph", path))}
    shapes = {name: signal["data"].shape for name, signal in signals.items()}
    signal = signals[choose_array({n: s for n, s in shapes.items() if len(s) > 1}, request)]
    image, data = signal["original_metadata"]["ImageList"]["TagGroup0"], signal["data"]
    offset = image["ImageData"]["Data"]["offset"]
    contents = flat_array(FileBytes(path), offset, data.shape, data.dtype, request)
    contents.set_steps(signal_axes(signal), data.shape)
    _take_tags(contents, image.get("ImageTags"))
    contents.metadata["original"] = signal["original_metadata"]
    return contents


def read_dm5(file: h5py.File, request: Request) -> Contents:
    thumbnails = value_tree(file.get("Thumbnails")).values()
    left_out = {f"[{lookup(thumbnail, 'ImageIndex')}]" for thumbnail in thumbnails}
    names = [f"ImageList/{key}/ImageData/Data" for key in file["ImageList"] if key not in left_out]
    shapes = {name: file[name].shape for name in names if name in file and file[name].ndim > 1}
    dataset = file[choose_array(shapes, request)]
    contents = dataset_frames(dataset, request)
    # The dimensions are listed fastest first.
    dimensions = value_tree(dataset.parent.get("Calibrations/Dimension"))
    axes = [dimensions.get(f"[{axis}]") for axis in reversed(range(dataset.ndim))]
    steps = [(lookup(axis, "Scale"), lookup(axis, "Units")) for axis in axes]
    contents.set_steps(steps, dataset.shape)
    contents.metadata["original"] = image = value_tree(dataset.parent.parent)
    _take_tags(contents, image.get("ImageTags"))
    return contents


def _take_tags(contents: Contents, tags: Any) -> None:
    contents.clues.voltage(lookup(tags, "Microscope Info", "Voltage"))
    # Digital Micrograph marks a datacube whose patterns lie whole on the disk.
    contents.any_order = not lookup(tags, "Meta Data", "Data Order Swapped")
    # NCEM's scripts store a scan as a stack, and note its shape.
    rows, cols = (number(lookup(tags, "4D STEM Tags", f"Scan shape {axis}")) for axis in "YX")
    if contents.scan_shape is None and rows > 0 and rows * cols == contents.frames.count:
        contents.scan_shape = int(rows), int(cols)
