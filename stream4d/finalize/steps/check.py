"""The first step of finalisation: finds the corrupt frames among those not yet decoded.

A camera's compressed bytes are recorded before they are decoded. After an overload or a crash,
some never were.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from stream4d.engine.executors import split
from stream4d.finalize.job import Job
from stream4d.formats.notes import StreamStats
from stream4d.formats.recording.chunked import ChunkedStore
from stream4d.formats.recording.store import CorruptFrames


def withdraw_corrupt_frames(job: Job) -> None:
    """Count such frames as lost, as if they had been noticed when they came."""
    workspace, plan = job.workspace, job.workspace.plan()
    store, stats = workspace.frames(plan), workspace.stats.load_or(StreamStats())
    if not isinstance(store, ChunkedStore):
        return
    unchecked = store.undecoded()
    if stats.decoded is not None:
        unchecked &= np.unpackbits(stats.decoded, count=len(unchecked)) == 0
    if not unchecked.any():
        return
    executor, corrupt = job.executor(plan.settings), np.zeros_like(unchecked)
    blocks = split(np.flatnonzero(unchecked), plan.frame_bytes, executor.block_bytes)
    for done, slots in enumerate(executor.map(partial(_corrupt, store), blocks)):
        corrupt[slots] = True
        job.heartbeat(done / len(blocks))
    if len(slots := np.flatnonzero(corrupt)):
        with job.writing():
            arrived = None if stats.arrived is None else stats.arrived & ~np.packbits(corrupt)
            rejected = stats.messages_rejected + len(slots)
            workspace.stats.save(replace(stats, arrived=arrived, messages_rejected=rejected))
            number = plan.layout.stream_indices(slots)[0]
            workspace.log(f"skipped: corrupt frame (number {number})", warning=True)
            store.withdraw(slots)


def _corrupt(store: ChunkedStore, slots: np.ndarray) -> np.ndarray:
    try:
        store.read(slots)
    except CorruptFrames as error:
        return error.slots
    return slots[:0]
