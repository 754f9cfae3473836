"""NumPy's .npy and .npz, and raw binary files."""

import math
import struct
import threading
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from stream4d.formats.readers.clues import Clues
from stream4d.formats.readers.contents import Contents, Request, choose_array, size_text
from stream4d.formats.readers.records import FileBytes, count_records, flat_array
from stream4d.formats.readers.sliced import ScatteredArray, column_major, sliced_array
from stream4d.model.errors import InputError

_MAX_LOADED_BYTES = 2**29
_RESTART_BYTES = 2**22


class _Header(NamedTuple):
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype
    length: int

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def _read_header(file: IO[bytes]) -> _Header:
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    return _Header(shape, fortran, dtype, file.tell())


def read_npy(path: Path, request: Request) -> Contents:
    with path.open("rb") as file:
        return _uncompressed(path, 0, _read_header(file), request)


def _uncompressed(path: Path, start: int, header: _Header, request: Request) -> Contents:
    offset = start + header.length
    if not header.fortran:
        return flat_array(FileBytes(path), offset, header.shape, header.dtype, request)
    if path.stat().st_size < offset + header.nbytes:
        raise InputError("it is cut short, and in Fortran order, so that no frame is whole")
    return column_major(ScatteredArray(path, offset, header.shape[::-1], header.dtype))


def read_npz(path: Path, request: Request) -> Contents:
    with zipfile.ZipFile(path) as archive:
        headers = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.removesuffix(".npy")] = _read_header(file)
        numeric = {name: header for name, header in headers.items() if header.dtype.kind in "buif"}
        name = choose_array({n: h.shape for n, h in numeric.items() if len(h.shape) > 1}, request)
        contents = _member(path, archive, f"{name}.npy", headers[name], request)
        values = {
            name: _load(archive, f"{name}.npy")
            for name, header in headers.items()
            if header.nbytes <= 1024 and not header.dtype.hasobject
        }
    contents.clues.named_values(values)
    contents.metadata["original"] = values
    return contents


def zipped_array(
    path: Path, archive: zipfile.ZipFile, member: str, request: Request
) -> tuple[Contents, tuple[int, ...]]:
    """The frames of an .npy file inside an archive, and the array's whole shape."""
    with archive.open(member) as file:
        header = _read_header(file)
    return _member(path, archive, member, header, request), header.shape


def _load(archive: zipfile.ZipFile, member: str) -> np.ndarray:
    with archive.open(member) as file:
        return np.lib.format.read_array(file)


def _member(
    path: Path, archive: zipfile.ZipFile, member: str, header: _Header, request: Request
) -> Contents:
    entry = archive.getinfo(member)
    with path.open("rb") as file:
        file.seek(
            entry.header_offset + 26
        )  # the lengths of the local header's name and extra field
        start = entry.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
    if entry.compress_type == zipfile.ZIP_STORED:
        return _uncompressed(path, start, header, request)
    if entry.compress_type == zipfile.ZIP_DEFLATED and not header.fortran:
        source = _Deflated(path, start, entry.file_size)
        return flat_array(source, header.length, header.shape, header.dtype, request)
    if header.nbytes > _MAX_LOADED_BYTES:
        raise InputError("its array could only be read whole, and is large: save it as .npy")
    return sliced_array(_load(archive, member))


class _Deflated:
    """A compressed member. The decoder's state is noted every few MB, to start again from."""

    def __init__(self, path: Path, start: int, size: int) -> None:
        self._path, self._start, self.size = path, start, size
        self._restarts: list[tuple[int, Any]] = [(start, zlib.decompressobj(-zlib.MAX_WBITS))]
        self._latest = (-1, b"")
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[Path, int, int]]:
        return _Deflated, (self._path, self._start, self.size)

    def read_into(self, offset: int, target: np.ndarray) -> None:
        while target.size:
            number, within = divmod(offset, _RESTART_BYTES)
            piece = np.frombuffer(self._block(number), np.uint8)[within : within + target.size]
            if not piece.size:
                raise InputError("it is cut short")
            target[: piece.size] = piece
            target, offset = target[piece.size :], offset + piece.size

    def _block(self, wanted: int) -> bytes:
        with self._lock:
            while self._latest[0] != wanted:
                number = min(wanted, len(self._restarts) - 1)
                self._latest = number, self._inflate(number)
            return self._latest[1]

    def _inflate(self, number: int) -> bytes:
        position, decoder = self._restarts[number]
        decoder, block = decoder.copy(), bytearray()
        with self._path.open("rb") as file:
            file.seek(position)
            while len(block) < _RESTART_BYTES and not decoder.eof:
                compressed = decoder.unconsumed_tail or file.read(2**14)
                if not compressed:
                    break
                block += decoder.decompress(compressed, _RESTART_BYTES - len(block))
            if number + 1 == len(self._restarts):
                self._restarts.append((file.tell(), decoder))
        return bytes(block)


def read_raw(path: Path, request: Request) -> Contents:
    given = request.settings.file
    if given.shape is None or given.dtype is None:
        raise InputError(
            "raw binary data needs file.shape and file.dtype, "
            'such as --set "file.shape=[64,64,128,128]" --set file.dtype=uint16. '
            "An EMPAD's needs only scan.shape"
        )
    shape, dtype, source = given.shape, np.dtype(given.dtype), FileBytes(path)
    record_bytes = math.prod(shape[-2:]) * dtype.itemsize + given.gap_bytes
    space = source.size - given.header_bytes
    # The last frame may or may not be followed by its gap.
    held, rest = divmod(space + given.gap_bytes, record_bytes)
    clues = Clues()
    if len(shape) == 2:
        exact = rest <= given.gap_bytes and held > 0
        if not exact and not given.allow_short:
            raise InputError(
                f"its {space:,} bytes are not a whole number of {size_text(shape)} {dtype} "
                "frames: it is cut short, or file.shape or file.dtype is wrong"
            )
        shape = (held if exact else count_records(space, record_bytes, request, clues), *shape)
    elif (held, rest) > (math.prod(shape[:-2]), given.gap_bytes):
        raise InputError(
            f"its {space:,} bytes are more than {size_text(shape)} {dtype} takes: "
            "check file.shape, file.dtype and file.header_bytes"
        )
    contents = flat_array(source, given.header_bytes, shape, dtype, request, gap=given.gap_bytes)
    contents.clues.warnings += clues.warnings
    return contents
