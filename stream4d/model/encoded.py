"""Frames as bytes: as a camera sent them, or as a file stores them."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Literal, Self

import numpy as np

Compression = Literal["auto", "bslz4", "none"]

# Writing the message headers between frames along with them costs less than picking them out.
_TOLERATED_GROWTH = 1.5


class Codec(IntEnum):
    """How a frame's bytes are packed. The numbers are stored in recordings."""

    PLAIN = 0
    BSLZ4 = 1
    """A 12-byte header, then bit-transposed and compressed blocks, each after its length."""
    LZ4 = 2
    """The same without the transposition."""
    BARE_LZ4 = 3
    """One LZ4 block and nothing else."""
    LAX_BSLZ4 = 4
    """`BSLZ4` whose header may be all zeros, as some senders of DECTRIS's Stream V1 leave it."""
    DEFLATE = 5
    """HDF5's byte shuffle, then a zlib stream."""
    NARROWED = 6
    """Without its unused high bits, as `kernels.narrowing` describes. Only in spool files."""

    @property
    def shuffled(self) -> bool:
        return self in (Codec.BSLZ4, Codec.LAX_BSLZ4)


CHUNK = np.dtype(
    [
        ("offset", "<i8"),
        ("size", "<u4"),
        ("member", "<u4"),
        ("members", "<u4"),
        ("codec", "u1"),
        ("element_size", "u1"),
    ]
)
"""Where a frame's bytes are. They decode to `members` frames, of which it is number `member`.

`element_size` is that of the bit transposition.
"""


@dataclass(frozen=True, eq=False)
class Encoded:
    """A uint8 buffer, and a `CHUNK` row for each frame in it. Decoded, pixels are little-endian."""

    buffer: np.ndarray
    chunks: np.ndarray

    @classmethod
    def of(cls, buffer: np.ndarray, spans: np.ndarray, codec: Codec, element_size: int = 0) -> Self:
        """One frame in each of the (n, 2) spans of the buffer."""
        chunks = np.zeros(len(spans), CHUNK)
        chunks["offset"], chunks["size"] = spans[:, 0], spans[:, 1] - spans[:, 0]
        chunks["members"], chunks["codec"], chunks["element_size"] = 1, codec, element_size
        return cls(buffer, chunks)

    @classmethod
    def together(cls, buffer: np.ndarray, count: int, codec: Codec, element_size: int) -> Self:
        """`count` frames that were compressed as one."""
        encoded = cls.of(buffer, np.tile([0, len(buffer)], (count, 1)), codec, element_size)
        encoded.chunks["member"], encoded.chunks["members"] = np.arange(count), count
        return encoded

    @classmethod
    def plain(cls, frames: np.ndarray) -> Self:
        """(n, rows, columns) frames as they lie in memory."""
        buffer = np.ascontiguousarray(frames).reshape(-1).view(np.uint8)
        edges = np.arange(len(frames) + 1) * (len(buffer) // max(len(frames), 1))
        return cls.of(buffer, np.stack([edges[:-1], edges[1:]], axis=1), Codec.PLAIN)

    @property
    def spans(self) -> np.ndarray:
        """(n, 2): where each frame's bytes start and stop."""
        starts = self.chunks["offset"]
        return np.stack([starts, starts + self.chunks["size"]], axis=1)

    @property
    def nbytes(self) -> int:
        """The frames' share of the buffer."""
        return round((self.chunks["size"] / self.chunks["members"]).sum())

    def select(self, keep: np.ndarray) -> Self:
        """Some of the frames, by mask or by number. The buffer is shared."""
        rows = np.flatnonzero(keep) if keep.dtype == bool else keep
        return type(self)(self.buffer, self.chunks.take(rows))  # indexing copies field by field

    def compact(self) -> Self:
        """Without the bytes that belong to no frame, unless they are few and lie in between."""
        spans, chunks = self.spans, self.chunks.copy()
        first, last = spans[:, 0].min(), spans[:, 1].max()
        if last - first <= _TOLERATED_GROWTH * int(chunks["size"].sum()):
            chunks["offset"] -= first
            return type(self)(self.buffer[first:last], chunks)
        chunks["offset"] = np.cumsum(chunks["size"], dtype=np.int64) - chunks["size"]
        parts = [self.buffer[start:stop] for start, stop in spans.tolist()]
        return type(self)(np.concatenate(parts), chunks)
