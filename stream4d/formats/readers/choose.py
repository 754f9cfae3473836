"""Which reader a file needs. Readers are imported when needed, since some are slow to load."""

import importlib
from collections.abc import Callable
from pathlib import Path

import h5py

from stream4d.formats.readers import empad, folders
from stream4d.formats.readers.contents import Contents, Request
from stream4d.model.errors import InputError
from stream4d.model.layout import Layout
from stream4d.model.settings import Settings

Reader = Callable[[Path, Request], Contents]

READERS = {
    **dict.fromkeys(
        [".h5", ".hdf5", ".hdf", ".emd", ".hspy", ".nxs", ".de5", ".py4dstem"], "hdf5.read_hdf5"
    ),
    **dict.fromkeys([".dm5", ".nhdf"], "hdf5.read_hdf5"),
    ".mat": "matlab.read_mat",
    ".ndata": "nion.read_ndata",
    ".emi": "tia.read_emi",
    ".ser": "tia.read_ser",
    ".app5": "topspin.read_app5",
    ".npy": "numpy_files.read_npy",
    ".npz": "numpy_files.read_npz",
    **dict.fromkeys([".raw", ".bin", ".dat"], "numpy_files.read_raw"),
    **dict.fromkeys([".zarr", ".zspy", ".zip"], "zarr_files.read_zarr"),
    **dict.fromkeys([".mib", ".hdr"], "merlin.read_mib"),
    **dict.fromkeys([".dm3", ".dm4"], "gatan.read_dm"),
    ".blo": "rosetta.read_blo",
    ".xml": "empad.read_xml",
    **dict.fromkeys([".mrc", ".mrcs"], "stacks.read_mrc"),
    ".tvips": "stacks.read_tvips",
    ".seq": "stacks.read_seq",
    **dict.fromkeys([".tif", ".tiff"], "images.read_tiff"),
    **dict.fromkeys([".png", ".bmp"], "images.read_picture"),
}
RAW = READERS[".raw"]
_ANY_ORDER = ("numpy_files", "zarr_files", "images", "matlab")
"""Readers of arrays that any program may have saved. Those of HDF5 and DM judge for themselves."""


def read_contents(path: Path, request: Request) -> Contents:
    """Open an existing file or folder with the reader that suits it."""
    if path.is_dir() and not is_zarr_folder(path):
        return _read_folder(path, request)
    name = _reader_name(path, request)
    undescribed = name in (RAW, None) and request.settings.file.shape is None
    if undescribed and (contents := empad.recognise(path, request)):
        return contents
    if name is None:
        raise InputError(
            f"its format is unknown. stream4d reads {' '.join(sorted(READERS))}, "
            "and raw binary data when file.shape and file.dtype are set"
        )
    module, function = name.split(".")
    reader: Reader = getattr(importlib.import_module(f"{__package__}.{module}"), function)
    contents = reader(path, request)
    contents.any_order |= module in _ANY_ORDER
    return contents


def is_zarr_folder(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def frames_needed(settings: Settings) -> int:
    return Layout.of(settings.scan).stream_count if settings.scan.shape else 0


def numbered_sets(folder: Path, settings: Settings) -> list[list[Path]]:
    """The folder's sets of numbered files that could hold frames, the likeliest first."""
    suffixes = READERS.keys() - {".xml", ".hdr", ".emi"}
    files = (
        path
        for path in folder.iterdir()
        if path.suffix.lower() in suffixes or settings.file.shape
        if not path.name.startswith(".") and path.is_file()
    )
    return folders.numbered_sets(files, frames_needed(settings))


def _read_folder(folder: Path, request: Request) -> Contents:
    files, *others = numbered_sets(folder, request.settings) or [[]]
    needed = frames_needed(request.settings)
    if not files or read_contents(files[0], request).frames.count > 1:
        raise InputError("it is a folder, and holds no numbered files of one frame each")
    if not needed and not request.role:
        raise InputError(
            f"it is a folder of {len(files):,} single frames: set scan.shape to read them as a scan"
        )
    if others and len(others[0]) == len(files):
        raise InputError(
            f"both {files[0].name} and {others[0][0].name} begin a set of {len(files):,} files: "
            "put each set in a folder of its own"
        )
    return folders.join_files(files, read_contents, request)


def _reader_name(path: Path, request: Request) -> str | None:
    if path.is_dir():
        return READERS[".zarr"]
    if not path.stat().st_size:
        raise InputError("it is empty")
    if path.suffix.lower() in READERS:
        return READERS[path.suffix.lower()]
    if h5py.is_hdf5(path):
        return READERS[".h5"]
    return None if request.settings.file.shape is None else RAW
