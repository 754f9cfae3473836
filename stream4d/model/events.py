"""What every source says, whatever its protocol."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from stream4d.model.encoded import Encoded


@dataclass(frozen=True, eq=False)
class ScanStart:
    """A scan as its camera or file describes it.

    Attributes
    ----------
    scan_shape
        (rows, columns), or None when the source does not know.
    dtype
        Of the decoded frames, in this machine's byte order.
    frame_count
        Frames in the stream, junk and flyback included, where the source knows.
    settings
        Nested values for the `scan`, `beam` and `calibration` sections.
    references
        Any of `dark`, `gain`, `mask` and `probe`.
    metadata
        Any of `microscope`, `sample`, `user`, `comments` and `original`.
    saturation
        The largest value that is still a count. Larger ones mark gaps or overflow.
    compressed
        The frames may come compressed, so their size on disk is not known yet.
    endless
        The camera goes on until it is stopped. `frame_count` is then None.
    """

    scan_id: str
    scan_shape: tuple[int, int] | None
    frame_shape: tuple[int, int]
    dtype: np.dtype
    frame_count: int | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    references: Mapping[str, np.ndarray] = field(default_factory=dict)
    metadata: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    saturation: float | None = None
    warnings: tuple[str, ...] = ()
    compressed: bool = False
    endless: bool = False


@dataclass(frozen=True, eq=False)
class Frames:
    """A batch of frames, possibly still compressed.

    Attributes
    ----------
    indices
        int64 stream index of each frame, from 0, in any order.
    nbytes
        Size once decoded, for the queue's budget.
    decode
        Called in a worker thread, and again only if its frames were left unchanged. Returns
        `(frames, intact)`: a writable C-ordered
        (n, rows, columns) array of the start's dtype, and None or a boolean per frame that is
        false where the payload was corrupt.
    messages
        How many of the camera's messages were gathered into this batch.
    encoded
        Gives the frames as they came, for the recording. None where they must be decoded first.
    """

    scan_id: str
    indices: np.ndarray
    nbytes: int
    decode: Callable[[], tuple[np.ndarray, np.ndarray | None]]
    messages: int = 1
    encoded: Callable[[], Encoded] | None = None


@dataclass(frozen=True)
class ScanEnd:
    """The camera says that the scan is over."""

    scan_id: str


@dataclass(frozen=True)
class Rejected:
    """Messages that were skipped. `kind` is a short fixed phrase, logged once per scan."""

    kind: str
    detail: str
    messages: int = 1
    stray_frames: int = 0

    def __str__(self) -> str:
        return f"skipped: {self.kind} ({self.detail:.300})"


@dataclass(frozen=True)
class Connection:
    """The link to the camera came up or went down."""

    connected: bool


Event = ScanStart | Frames | ScanEnd | Rejected | Connection


class StoredScan(Protocol):
    """A scan whose frames can be read in any order: a file, an array or a simulation.

    Safe to read from several threads, and picklable without its frames.
    """

    @property
    def start(self) -> ScanStart:
        """The scan's description, with `frame_count` set."""

    def read(self, first: int, count: int) -> np.ndarray:
        """Frames by stream index, as a new writable C-ordered array of the start's dtype."""


def missing_frames(scan: StoredScan) -> np.ndarray:
    """Stream indices of the frames that never arrived, which a scan may list as `missing`."""
    return np.asarray(getattr(scan, "missing", ()), np.int64)
