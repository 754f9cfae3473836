"""TIFF images and stacks, and PNG or BMP images such as a painted mask."""

import threading
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image

from stream4d.formats.readers.contents import Contents, Request, split_shape, used_shape
from stream4d.formats.readers.records import FileBytes, flat_array
from stream4d.formats.readers.sliced import sliced_array
from stream4d.model.errors import InputError


class _Pages:
    """One frame per page, compressed or not."""

    def __init__(self, path: Path, count: int, shape: tuple[int, int], dtype: np.dtype) -> None:
        self._path, self.count, self.frame_shape, self.dtype = path, count, shape, dtype
        self._tiff: tifffile.TiffFile | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return _Pages, (self._path, self.count, self.frame_shape, self.dtype)

    def read(self, first: int, count: int) -> np.ndarray:
        frames = np.empty((count, *self.frame_shape), self.dtype)
        with self._lock:
            # It remembers where its pages are, even while it is closed.
            tiff = self._tiff = self._tiff or tifffile.TiffFile(self._path)
            tiff.filehandle.open()
            try:
                for at in range(count):
                    frames[at] = tiff.pages[first + at].asarray().reshape(self.frame_shape)
            finally:
                tiff.filehandle.close()
        return frames


def read_tiff(path: Path, request: Request) -> Contents:
    with tifffile.TiffFile(path) as tiff:
        _check_whole(tiff)
        page, series = tiff.pages.first, tiff.series[0]
        shape, dtype = series.shape, np.dtype(series.dtype)
        if len(tiff.series) > 1 and all(other.shape == page.shape for other in tiff.series):
            shape = (len(tiff.series), *page.shape)  # written one frame at a time
        if page.samplesperpixel > 1:
            contents = _with_samples(series)
        elif series.dataoffset is not None and shape == series.shape:
            dtype = dtype.newbyteorder(tiff.byteorder)
            contents = flat_array(FileBytes(path), series.dataoffset, shape, dtype, request)
        else:
            scan_shape, count, frame_shape = split_shape(shape)
            contents = Contents(_Pages(path, count, frame_shape, dtype), scan_shape)
            contents.shape = used_shape(shape)
        _describe(contents, tiff)
    return contents


def _check_whole(tiff: tifffile.TiffFile) -> None:
    """tifffile only logs that pages are lacking, and carries on with those that it found."""
    handle, last = tiff.filehandle, tiff.pages[-1]
    ends = map(sum, zip(last.dataoffsets, last.databytecounts, strict=False))
    handle.seek(tiff.pages.next_page_offset or 0)
    pointer = handle.read(tiff.tiff.offsetsize)
    if max(ends, default=0) > handle.size or pointer != bytes(tiff.tiff.offsetsize):
        raise InputError("it is cut short")
    images = (tiff.imagej_metadata or {}).get("images", 1)
    if tiff.series[0].size < images * tiff.pages.first.size:
        raise InputError(f"it is cut short of the {images:,} images that ImageJ wrote")


def _with_samples(series: tifffile.TiffPageSeries) -> Contents:
    """tifffile stores a stack of three or four frames as colour planes unless told otherwise."""
    if series.keyframe.planarconfig == tifffile.PLANARCONFIG.SEPARATE:
        return sliced_array(series.asarray()) if series.nbytes < 2**29 else _refuse_colour()
    return _grey(series.asarray()) if series.ndim == 3 else _refuse_colour()


def _describe(contents: Contents, tiff: tifffile.TiffFile) -> None:
    page, imagej = tiff.pages.first, tiff.imagej_metadata or {}
    tags = {tag.name: tag.value for tag in page.tags if not tag.name.startswith(("Strip", "Tile"))}
    contents.metadata["original"] = tags
    if "unit" in imagej:
        steps = [1 / per_unit if per_unit else 0 for per_unit in page.resolution]
        contents.clues.pixel_size([(step, imagej["unit"]) for step in steps])


def read_picture(path: Path, request: Request) -> Contents:
    with Image.open(path) as image:
        if image.mode in ("P", "LA", "PA"):
            return _grey(np.asarray(image.convert("RGB")))
        pixels = np.asarray(image)
    return _grey(pixels) if pixels.ndim == 3 else sliced_array(pixels)


def _grey(pixels: np.ndarray) -> Contents:
    if (pixels[..., :3] != pixels[..., :1]).any():
        _refuse_colour()
    return sliced_array(pixels[..., 0])


def _refuse_colour() -> Contents:
    raise InputError("it is a colour image, and frames need one value per pixel")
