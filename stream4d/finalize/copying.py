"""Brings frames into a workspace's file. Workers compress them; only the step itself writes."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from stream4d.analysis.correction import prepare
from stream4d.engine.executors import split
from stream4d.engine.frames import BlockMapper, RawReader, read_raw
from stream4d.finalize.job import Job
from stream4d.formats.codecs import encode
from stream4d.formats.recording.store import FrameStore, FrameWriter
from stream4d.model.batch import Batch
from stream4d.model.encoded import Compression, Encoded
from stream4d.model.plan import Plan

T = TypeVar("T")


@dataclass(frozen=True)
class CopyingMapper(BlockMapper):
    """Also records the raw frames that it reads, so that a file is read only once."""

    read: RawReader
    _: KW_ONLY
    writer: FrameWriter
    compression: Compression

    def map(self, function: Callable[[Batch], T], positions: np.ndarray) -> Iterator[T]:
        work = partial(_process_and_encode, function, self.read, self.compression)
        for result, slots, encoded in self.over_blocks(work, positions):
            self.writer.add(slots, encoded)
            yield result


def _process_and_encode(
    function: Callable[[Batch], T],
    reader: RawReader,
    compression: Compression,
    positions: np.ndarray,
) -> tuple[T, np.ndarray, Encoded]:
    raw = read_raw(reader.source, reader.layout, positions)
    encoded = encode(raw.reshape(-1, *raw.shape[2:]), compression)
    if np.may_share_memory(encoded.buffer, raw):  # correction works in place
        raw = raw.copy()
    result = function(prepare(raw, positions, reader.correction))
    return result, reader.layout.members(positions).ravel(), encoded


def copy_frames(
    job: Job,
    plan: Plan,
    read: Callable[[np.ndarray], np.ndarray],
    store: FrameStore,
    slots: np.ndarray,
    slot_bytes: int,
) -> None:
    """Add the frames that `read` gives for those slots to a store."""
    if not len(slots):
        return
    executor = job.executor(plan.settings)
    blocks = split(slots, slot_bytes, executor.block_bytes)
    encoded = executor.map(partial(_encode, read, store.compression), blocks)
    with closing(store.writer()) as writer:
        for done, (block, chunks) in enumerate(zip(blocks, encoded, strict=True)):
            writer.add(block, chunks)
            job.heartbeat(done / len(blocks))


def _encode(
    read: Callable[[np.ndarray], np.ndarray], compression: Compression, slots: np.ndarray
) -> Encoded:
    return encode(read(slots), compression)
