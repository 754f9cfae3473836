"""Which reader a file needs. Readers are imported when needed, since some are slow to load."""

import importlib
from collections.abc import Callable
from pathlib import Path

import h5py

from stream4d.formats.readers import rosetta
from stream4d.formats.readers.contents import Contents, Request
from stream4d.model.errors import InputError

Reader = Callable[[Path, Request], Contents]

READERS = {
    **dict.fromkeys(
        [".h5", ".hdf5", ".hdf", ".emd", ".hspy", ".nxs", ".de5", ".py4dstem"], "hdf5.read_hdf5"
    ),
    ".npy": "numpy_files.read_npy",
    ".npz": "numpy_files.read_npz",
    **dict.fromkeys([".raw", ".bin", ".dat"], "numpy_files.read_raw"),
    **dict.fromkeys([".zarr", ".zspy", ".zip"], "zarr_files.read_zarr"),
    **dict.fromkeys([".mib", ".hdr"], "merlin.read_mib"),
    **dict.fromkeys([".dm3", ".dm4"], "rosetta.read_dm"),
    ".blo": "rosetta.read_blo",
    ".xml": "rosetta.read_empad",
    **dict.fromkeys([".mrc", ".mrcs"], "stacks.read_mrc"),
    ".tvips": "stacks.read_tvips",
    ".seq": "stacks.read_seq",
    **dict.fromkeys([".tif", ".tiff"], "images.read_tiff"),
    **dict.fromkeys([".png", ".bmp"], "images.read_picture"),
}
RAW = READERS[".raw"]


def read_contents(path: Path, request: Request) -> Contents:
    """Open an existing file or Zarr folder with the reader that suits it."""
    name = _reader_name(path, request)
    if name == RAW and request.settings.file.shape is None:
        if xml := rosetta.empad_xml_of(path):
            return rosetta.read_empad(xml, request)
        if shape := rosetta.empad_shape(path):
            return rosetta.read_empad_raw(path, shape, request)
    module, function = name.split(".")
    reader: Reader = getattr(importlib.import_module(f"{__package__}.{module}"), function)
    return reader(path, request)


def is_zarr_folder(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def _reader_name(path: Path, request: Request) -> str:
    if path.is_dir():
        if is_zarr_folder(path):
            return READERS[".zarr"]
        raise InputError("it is a folder, not a scan")
    if not path.stat().st_size:
        raise InputError("it is empty")
    if path.suffix.lower() in READERS:
        return READERS[path.suffix.lower()]
    if h5py.is_hdf5(path):
        return READERS[".h5"]
    if request.settings.file.shape is not None:
        return RAW
    raise InputError(
        f"its format is unknown. stream4d reads {' '.join(sorted(READERS))}, "
        "and raw binary data when file.shape and file.dtype are set"
    )
