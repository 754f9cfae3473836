"""Corrected frames for any positions, from a recording or from the file being analysed."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from stream4d.analysis.correction import bin_frames, binned_dtype, prepare
from stream4d.analysis.correction.events import counted_frames
from stream4d.engine.executors import Executor, split
from stream4d.formats.frame_cube import FrameCube
from stream4d.formats.linked import open_linked
from stream4d.formats.packing import unpack_setup
from stream4d.formats.results import Results
from stream4d.formats.scans import open_scan
from stream4d.model.batch import Batch, Points
from stream4d.model.correction import Correction
from stream4d.model.data import PointListArray, Result
from stream4d.model.errors import InputError
from stream4d.model.events import StoredScan, missing_frames
from stream4d.model.layout import Layout, runs
from stream4d.model.settings.scan import ScanSettings
from stream4d.model.setup import Setup

T = TypeVar("T")

_INFLATING_SECONDS = 1e-9  # For a byte, at best. A file that is quicker has nothing to beat.


class SlotSource(Protocol):
    def read(self, slots: np.ndarray) -> np.ndarray:
        """The raw frames of those slots, as a new array."""


@dataclass(frozen=True)
class StoredSlots:
    """A stored scan, read by slot rather than by stream index."""

    scan: StoredScan
    layout: Layout

    def read(self, slots: np.ndarray) -> np.ndarray:
        indices = self.layout.stream_indices(slots)
        if self.layout.scan.order == "raster":
            return self._read(indices)
        rising, places = np.unique(indices, return_inverse=True)
        return self._read(rising)[places]

    def _read(self, indices: np.ndarray) -> np.ndarray:
        parts = [self.scan.read(int(indices[start]), stop - start) for start, stop in runs(indices)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def present(self) -> np.ndarray:
        """Mask of the slots whose frames the scan holds."""
        indices = self.layout.stream_indices(np.arange(self.layout.slot_count))
        held = indices < (self.scan.start.frame_count or 0)
        return held & ~np.isin(indices, missing_frames(self.scan))


class QuickerOf:
    """The same frames in two places, read from whichever has lately been quicker.

    A plain file beats the compressed copy of it while it is cached or on a fast disk.
    """

    def __init__(self, original: SlotSource, copy: SlotSource) -> None:
        self._original, self._copy = original, copy
        self._original_seconds = self._copy_seconds = 0.0  # for a byte; zero until tried

    def read(self, slots: np.ndarray) -> np.ndarray:
        began = time.perf_counter()
        if self._original_seconds <= max(self._copy_seconds, _INFLATING_SECONDS):
            try:
                frames = self._original.read(slots)
                self._original_seconds = (time.perf_counter() - began) / frames.nbytes
                return frames
            except (OSError, InputError):
                self._original_seconds = math.inf
        frames = self._copy.read(slots)
        self._copy_seconds = (time.perf_counter() - began) / frames.nbytes
        return frames


def has_raw_frames(results: Results) -> bool:
    return results.raw_frames is not None or "frames_in" in results.stats


def raw_frames_of(results: Results, scan: ScanSettings) -> StoredSlots:
    """A finished file's raw frames, in itself or in its input. `results` may then be closed."""
    if "frames_in" in results.stats:
        return StoredSlots(open_linked(results), Layout.of(scan))
    # The file holds the scan's own frames only, as a raster with no offset or flyback.
    plain = scan.model_copy(update={"offset": 0, "flyback": 0, "order": "raster"})
    return StoredSlots(open_scan(results.path), Layout.of(plain))


def linked_datacube(results: Results) -> FrameCube:
    """The frames that were left in the input, summed, cropped and binned as the results are."""
    setup = unpack_setup(results.packed_setup)
    source = raw_frames_of(results, setup.settings.scan)
    layout, present = source.layout, source.layout.complete(source.present())
    terms = layout.slots_per_position * setup.correction.binning**2

    def frame(row: int, col: int) -> np.ndarray:
        position = np.array([row * layout.shape[1] + col])
        if not present[position[0]]:
            return np.zeros(setup.frame_shape)
        return bin_frames(read_raw(source, layout, position), setup.correction)[0]

    shape = (*setup.scan_shape, *setup.frame_shape)
    return FrameCube(shape, binned_dtype(source.scan.start.dtype, terms), frame)


def read_raw(source: SlotSource, layout: Layout, positions: np.ndarray) -> np.ndarray:
    """Raw frames as (positions, slots per position, rows, columns)."""
    frames = source.read(layout.members(positions).ravel())
    return frames.reshape(len(positions), -1, *frames.shape[1:])


@dataclass(frozen=True)
class RawReader:
    """Reads and corrects frames. Small enough to send to a worker."""

    source: SlotSource
    layout: Layout
    correction: Correction

    def __call__(self, positions: np.ndarray) -> Batch:
        return prepare(read_raw(self.source, self.layout, positions), positions, self.correction)


@dataclass(frozen=True)
class ElectronReader:
    """Builds counted frames from their events, for a scan whose raw frames were not kept."""

    electrons: PointListArray
    frame_shape: tuple[int, int]

    def __call__(self, positions: np.ndarray) -> Batch:
        starts = self.electrons.offsets[positions]
        counts = self.electrons.offsets[positions + 1] - starts
        events = Points(np.asarray(self.electrons.data[Points.row_numbers(starts, counts)]), counts)
        return Batch(positions, partial(counted_frames, events, self.frame_shape), events)


@dataclass(frozen=True)
class BlockMapper:
    """Maps a function over blocks of frames, reporting the fraction done.

    Attributes
    ----------
    readable
        Flat mask of the positions whose frames are there. Others are passed over.
    """

    read: Callable[[np.ndarray], Batch]
    readable: np.ndarray
    position_bytes: int
    executor: Executor
    heartbeat: Callable[[float], None] = lambda fraction: None

    def map(self, function: Callable[[Batch], T], positions: np.ndarray) -> Iterator[T]:
        return self.over_blocks(partial(_on_block, function, self.read), positions)

    def over_blocks(self, work: Callable[[np.ndarray], T], positions: np.ndarray) -> Iterator[T]:
        """Like `map`, for work that is given the positions and reads their frames itself."""
        positions = positions[self.readable[positions]]
        blocks = split(positions, self.position_bytes, self.executor.block_bytes)
        results = self.executor.map(work, blocks)
        for done, result in enumerate(results, 1):
            self.heartbeat(done / len(blocks))
            yield result


def frame_mapper(
    source: SlotSource | None,
    present: np.ndarray,
    setup: Setup,
    results: Mapping[str, Result],
    executor: Executor,
    heartbeat: Callable[[float], None] = lambda fraction: None,
) -> BlockMapper | None:
    """A scan's frames from the slots `present` in `source`, else from its electrons, else None."""
    layout = Layout.of(setup.settings.scan)
    # Blocks are cut as for 16-bit frames, so that they are the same whatever the source.
    size = 2 * setup.correction.raw_bad_pixels.size * layout.slots_per_position
    if source is not None and present.any():
        reader = RawReader(source, layout, setup.correction)
        return BlockMapper(reader, layout.complete(present), size, executor, heartbeat)
    if isinstance(electrons := results.get("electrons"), PointListArray):
        valid = np.asarray(results["valid"].data).ravel()
        return BlockMapper(
            ElectronReader(electrons, setup.frame_shape), valid, size, executor, heartbeat
        )
    return None


def _on_block(
    function: Callable[[Batch], T], read: Callable[[np.ndarray], Batch], positions: np.ndarray
) -> T:
    return function(read(positions))
