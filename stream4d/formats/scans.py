"""Recorded scans and reference images, from files of any format that stream4d reads."""

import logging
import math
import mmap
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from stream4d.formats.emd.layout import VERSION_ATTRIBUTE
from stream4d.formats.plain import plain
from stream4d.formats.readers import choose, empad, merlin, stacks
from stream4d.formats.readers.axes import arrange
from stream4d.formats.readers.contents import Contents, FrameReader, Request, size_text
from stream4d.formats.readers.neighbours import neighbour
from stream4d.formats.readers.records import FileBytes, flat_array
from stream4d.formats.readers.series import Series
from stream4d.formats.readers.sliced import sliced_array
from stream4d.model.data import DataCube
from stream4d.model.errors import InputError
from stream4d.model.events import ScanStart
from stream4d.model.limits import check_scan
from stream4d.model.settings import Settings
from stream4d.model.settings.detector import DetectorSettings

MAX_REFERENCE_FRAMES = 1024
MAX_REFERENCE_BYTES = 2**27
_BLOCK_BYTES = 2**25


@dataclass(frozen=True, eq=False)
class FileScan:
    """A `StoredScan` whose frames are read when asked for.

    Attributes
    ----------
    missing
        Stream indices of the frames that never arrived, in a file that stream4d recorded.
    """

    start: ScanStart
    name: str
    frames: FrameReader
    missing: np.ndarray

    def read(self, first: int, count: int) -> np.ndarray:
        """Frames by stream index, as a new writable C-ordered array of the start's dtype."""
        first, count = int(first), int(count)
        if not 0 <= first <= first + count <= self.frames.count:
            raise IndexError(f"{self.name} has no frames {first} to {first + count - 1}")
        if not count:
            return np.empty((0, *self.start.frame_shape), self.start.dtype)
        with _blaming(self.name):
            return np.ascontiguousarray(self.frames.read(first, count), self.start.dtype)


def open_scan(path: str | os.PathLike[str], settings: Settings | None = None) -> FileScan:
    """Open a recorded scan without reading its frames, or raise `InputError` with the cause.

    `start.scan_shape` is None for a stack whose file does not give it.
    """
    return _open(Path(path), Request(settings or Settings()))


def array_scan(array: Any, settings: Settings | None = None) -> FileScan:
    """A pattern, a stack or a 4-D array as a scan. h5py, Dask and Zarr arrays stay lazy."""
    name = "the array"
    with _blaming(name):
        if isinstance(array, DataCube) or not hasattr(array, "dtype"):
            array = getattr(array, "data", array)
        if not hasattr(array, "dtype"):
            array = np.asarray(array)
        request = Request(settings or Settings())
        contents = _array_contents(array, request)
        contents.any_order = True
        return _checked(contents, name, "array", request)


def _array_contents(array: Any, request: Request) -> Contents:
    """An array that lies in a file is read from there, so that its scan pickles without frames."""
    mapped = isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap)
    if mapped and array.mode != "c" and array.flags.c_contiguous and _is_file(array.filename):
        source = FileBytes(Path(array.filename))
        return flat_array(source, array.offset, array.shape, array.dtype, request)
    if isinstance(array, h5py.Dataset) and array.file.mode == "r" and _is_file(array.file.filename):
        from stream4d.formats.readers.hdf5_data import dataset_frames

        return dataset_frames(array, request)
    chunks = getattr(array, "chunksize", None) or getattr(array, "chunks", None)
    return sliced_array(array, chunks=chunks)


def _is_file(name: str | None) -> bool:
    return name is not None and Path(name).is_file()


def read_reference(
    path: str | os.PathLike[str],
    settings: Settings | None = None,
    *,
    mean: bool = False,
    role: str = "",
) -> np.ndarray:
    """A dark, gain, mask or probe: one image, or a stack of frames spread over the file.

    Parameters
    ----------
    settings
        The scan's. Only those on how a camera's files are laid out apply, such as the row flip.
    mean
        Return the mean of all frames instead of a stack.
    role
        Such as `dark`. In a file with several arrays, the one of this name is taken.
    """
    request = Request(reference_settings(settings or Settings()), role or "reference")
    scan = _open(Path(path), request)
    indices = np.setdiff1d(np.arange(scan.frames.count), scan.missing)
    if not indices.size:
        raise InputError(f"cannot read {path}: none of its frames arrived")
    if indices.size == 1:
        return scan.read(indices[0], 1)[0]
    frame_bytes = math.prod(scan.start.frame_shape) * scan.start.dtype.itemsize
    if mean:
        return _total(scan, max(1, _BLOCK_BYTES // frame_bytes)) / indices.size
    count = min(indices.size, MAX_REFERENCE_FRAMES, max(1, MAX_REFERENCE_BYTES // frame_bytes))
    spread = indices[np.linspace(0, indices.size - 1, count).round().astype(int)]
    return np.concatenate([scan.read(index, 1) for index in spread])


def reference_settings(given: Settings) -> Settings:
    """A reference is laid out like the scan's frames, but has its own dataset, shape and axes."""
    own = {"dataset": None, "axes": None, "index": None}
    file = given.file.model_copy(update=own | {"shape": given.file.shape and given.file.shape[-2:]})
    detector = DetectorSettings(channel=given.detector.channel)
    return Settings(merlin=given.merlin, file=file, detector=detector)


def is_scan_file(path: str | os.PathLike[str]) -> bool:
    """Whether a batch run over a folder should take this entry as a scan.

    Sidecars, references, later parts of a scan and stream4d's own results are not scans. A file
    that looks like one but is damaged is, so that it gets reported.
    """
    path = Path(path)
    name, suffix = path.name.lower(), path.suffix.lower()
    if name.startswith(".") or path.is_dir():
        return not name.startswith(".") and choose.is_zarr_folder(path)
    if (
        suffix not in choose.READERS
        or suffix in (".hdr", ".emi", ".png", ".bmp")
        or not path.is_file()
    ):
        return False
    try:
        return not _belongs_to_another(path, name, suffix)
    except OSError:
        return True


def series_length(path: Path, settings: Settings) -> int:
    """How many scans a batch run should take from a file by `file.index`; 0 if it is no series."""
    try:
        open_scan(path, settings)
    except InputError as error:
        return error.count if isinstance(error, Series) else 0
    return 0


def single_frames(folder: Path, settings: Settings) -> int:
    """How many numbered files of one frame each a folder holds."""
    for files in choose.numbered_sets(folder, settings)[:1]:
        with suppress(InputError):  # it is reported when it is taken as a scan of its own
            first = open_scan(files[0], reference_settings(settings))
            return len(files) if first.frames.count == 1 else 0
    return 0


def is_one_scan(folder: Path, settings: Settings) -> bool:
    """Whether a folder is a Zarr store, or holds the single frames that `scan.shape` is about."""
    needed = choose.frames_needed(settings)
    if choose.is_zarr_folder(folder) or needed < 2:
        return choose.is_zarr_folder(folder)
    # Too few frames are refused once, as a scan, unless the shape may be meant for other files.
    count = single_frames(folder, settings)
    return 2 * count > needed or 0 < count >= sum(map(is_scan_file, folder.iterdir()))


def _belongs_to_another(path: Path, name: str, suffix: str) -> bool:
    if suffix == ".xml":
        return empad.raw_name(path) is None
    if suffix == ".raw":
        return empad.xml_of(path) is not None
    if suffix == ".mib":
        return merlin.acquisition_files(path)[1][0] != path
    if suffix == ".tvips":
        return stacks.is_later_tvips_part(path)
    if suffix == ".mrc":
        beside = re.match(r"(\d+_\d+)_(?!.*movie)", name)  # Direct Electron's virtual images
        is_reference = name.endswith((".dark.mrc", ".gain.mrc"))
        return is_reference or bool(beside and neighbour(path, f"{beside[1]}_info.txt"))
    if choose.READERS[suffix] != choose.READERS[".h5"]:
        return False
    acquisition = re.sub(r"_data_\d+$", "", path.stem)
    if neighbour(path, f"{acquisition}_master.h5"):
        return True
    with h5py.File(path, "r") as file:
        return VERSION_ATTRIBUTE in file.attrs


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    """Turn whatever a parser raises on a bad file into one message that names the file."""
    try:
        yield
    except InputError as error:
        error.args = (f"cannot read {name}: {error}",)
        raise error from None
    except FileNotFoundError as error:
        raise InputError(f"cannot read {name}: {error.filename or 'it'} does not exist") from None
    except (PermissionError, BlockingIOError) as error:
        raise InputError(f"cannot read {name}: it is locked or protected ({error})") from None
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"cannot read {name}: it is damaged, cut short or of another format ({cause})"
        ) from error


@contextmanager
def _hushed(library: str) -> Iterator[None]:
    """What a library logs of a bad file would stand beside our one message about it."""
    logger = logging.getLogger(library)
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def _open(path: Path, request: Request) -> FileScan:
    with _blaming(str(path)), _hushed("tifffile"), _hushed("rsciio"):
        if not path.exists():
            raise InputError("it does not exist")
        contents = choose.read_contents(path.absolute(), request)
        scan = _checked(contents, str(path), path.stem, request)
        scan.frames.read(0, 1)
    return scan


def _checked(contents: Contents, name: str, scan_id: str, request: Request) -> FileScan:
    stored = contents.frames.dtype
    dtype = np.dtype(np.uint8) if stored.kind == "b" else stored.newbyteorder("=")
    # Before any frame is looked at, so that what is too large is refused at once.
    check_scan((1, 1), contents.frames.count, contents.frames.frame_shape, dtype)
    arrange(contents, request)
    frames = contents.frames
    check_scan(contents.scan_shape or (1, 1), frames.count, frames.frame_shape, dtype)
    _check_enough(frames.count, request.settings)
    start = ScanStart(
        scan_id=scan_id,
        scan_shape=contents.scan_shape or ((1, 1) if frames.count == 1 else None),
        frame_shape=frames.frame_shape,
        dtype=np.dtype(dtype.str),
        frame_count=frames.count,
        settings=contents.clues.settings,
        references=contents.references,
        metadata={group: plain(values) for group, values in contents.metadata.items() if values},
        saturation=contents.saturation,
        warnings=tuple(contents.clues.warnings),
    )
    missing = np.empty(0, np.int64) if contents.missing is None else contents.missing
    return FileScan(start, name, frames, missing)


def _check_enough(count: int, settings: Settings) -> None:
    scan = settings.scan
    if scan.shape is None or settings.file.allow_short:
        return
    rows, cols = scan.shape
    needed = scan.offset + rows * cols * scan.frames_per_position + (rows - 1) * scan.flyback
    if count < needed:
        raise InputError(
            f"it holds {count:,} frames, but a scan.shape of {size_text(scan.shape)} needs "
            f"{needed:,}. If the scan was stopped early, set file.allow_short=true"
        )


def _total(scan: FileScan, step: int) -> np.ndarray:
    total = np.zeros(scan.start.frame_shape)
    for first in range(0, scan.frames.count, step):
        block = scan.read(first, min(step, scan.frames.count - first))
        block[np.isin(np.arange(first, first + len(block)), scan.missing)] = 0
        total += block.sum(axis=0, dtype=np.float64)
    return total
