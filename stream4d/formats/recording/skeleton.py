"""The header of a scan's future EMD file."""

import io
import os
import struct
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import h5py
import numpy as np

from stream4d.formats.codecs import filter_options
from stream4d.formats.recording.chunk_index import UNDEFINED_ADDRESS, write_chunk_index
from stream4d.formats.recording.chunked import ChunkedStore
from stream4d.model.encoded import Codec, Compression

Datasets = dict[str, tuple[tuple[int, ...], np.dtype]]
"""The shape and type of each dataset of frames, by its name in `/recording`."""

_PAGE_BYTES = 4096
_END_OF_FILE_AT = 40
"""Where a version 0 superblock holds the file's length."""


@dataclass(frozen=True)
class Skeleton:
    """An HDF5 file whose datasets have no content yet.

    Attributes
    ----------
    header
        All that HDF5 wrote, by offset. Putting it back undoes an interrupted finalisation.
    offsets
        Of each dataset's frames; or if they are compressed, of the address of their chunk index.
    """

    header: tuple[tuple[int, bytes], ...]
    offsets: dict[str, int]
    size: int
    compression: Compression = "none"

    @classmethod
    def design(cls, datasets: Datasets, compression: Compression = "none") -> "Skeleton":
        """Lay out the datasets, touching no disk."""
        return (
            cls._contiguous(datasets)
            if compression == "none"
            else cls._chunked(datasets, compression)
        )

    @classmethod
    def _contiguous(cls, datasets: Datasets) -> "Skeleton":
        sink = _HeaderSink()
        creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        creation.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        with h5py.File(sink, "w", alignment_threshold=2048, alignment_interval=_PAGE_BYTES) as file:
            group = file.create_group("recording")
            offsets = {}
            for name, (shape, dtype) in datasets.items():
                kind, space = h5py.h5t.py_create(dtype), h5py.h5s.create_simple(shape)
                dataset = h5py.h5d.create(group.id, name.encode(), kind, space, creation)
                offsets[name] = dataset.get_offset()
                dataset.close()
        return cls(tuple(sink.pieces), offsets, sink.size)

    @classmethod
    def _chunked(cls, datasets: Datasets, compression: Compression) -> "Skeleton":
        """The earliest format has no checksums, so the addresses can be filled in later."""
        image, headers = io.BytesIO(), {}
        with h5py.File(image, "w", libver="earliest") as file:
            group = file.create_group("recording")
            for name, (shape, dtype) in datasets.items():
                chunk = (*[1] * (len(shape) - 2), *shape[-2:])
                options = filter_options(compression)
                dataset = group.create_dataset(name, shape, dtype, chunks=chunk, **options)
                headers[name] = h5py.h5o.get_info(dataset.id).addr, (*chunk, dtype.itemsize)
        content, offsets = image.getvalue(), {}
        for name, (start, sides) in headers.items():
            # The data layout message: version 3, chunked, the index's address, a chunk's sides.
            message = struct.pack(
                f"<BBBQ{len(sides)}I", 3, 2, len(sides), UNDEFINED_ADDRESS, *sides
            )
            offsets[name] = content.index(message, start) + 3
        return cls(((0, content),), offsets, len(content), compression)

    def create(self, path: Path) -> None:
        """Make the file, empty: it grows with its frames, and gets its header when it is closed."""
        path.touch()
        # Or NTFS would write zeros for every frame that never came.
        if os.name == "nt" and self.compression == "none":
            subprocess.run(["fsutil", "sparse", "setflag", str(path)], capture_output=True)

    def restore(self, path: Path, chunked: Mapping[str, ChunkedStore] | None = None) -> None:
        """Make the file a valid HDF5 file that holds the datasets and nothing else."""
        with path.open("r+b") as file:
            for offset, piece in self.header:
                file.seek(offset)
                file.write(piece)
            if chunked:
                self._index_chunks(file, chunked)
            elif file.seek(0, os.SEEK_END) < self.size:
                file.seek(self.size - 1)  # on Windows, `truncate` would write every zero
                file.write(b"\0")
            else:
                file.truncate(self.size)

    def _index_chunks(self, file: BinaryIO, stores: Mapping[str, ChunkedStore]) -> None:
        packed = {name: store.packed() for name, store in stores.items()}
        ends = [(c["offset"] + c["size"]).max(initial=self.size) for _, c in packed.values()]
        file.truncate(file.seek(int(max(ends))))
        addresses = {}
        for name, (slots, chunks) in packed.items():
            every_filter = 0b1 if self.compression == "bslz4" else 0b11
            skipped = np.where(chunks["codec"] == Codec.PLAIN, every_filter, 0)
            shape, itemsize = stores[name].shape, stores[name].dtype.itemsize
            addresses[self.offsets[name]] = write_chunk_index(
                file, shape, itemsize, slots, chunks["offset"], chunks["size"], skipped
            )
        addresses[_END_OF_FILE_AT] = file.tell()
        for offset, address in addresses.items():
            file.seek(offset)
            file.write(struct.pack("<Q", address))


class _HeaderSink:
    """A file for HDF5 to write to, which notes its length without growing to it."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []
        self.size = 0
        self._at = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = offset + (self.size if whence == os.SEEK_END else 0)
        return self._at

    def tell(self) -> int:
        return self._at

    def read(self, length: int) -> bytes:
        return bytes(length)  # a new file is never read back

    def write(self, data: bytes) -> int:
        self.pieces.append((self._at, bytes(data)))
        self._at += len(data)
        self.size = max(self.size, self._at)
        return len(data)

    def truncate(self, size: int) -> None:
        self.size = size

    def flush(self) -> None:
        """Nothing is buffered."""
