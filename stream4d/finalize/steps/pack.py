"""A step of finalisation: a live scan's frames are compressed into its file.

It comes after the stages, whose results should not wait for it, and goes a slice at a time, so
that a running scan and the next scan's stages can come first.
"""

import contextlib
import time
from collections.abc import Iterator
from functools import partial

import numpy as np

from stream4d.analysis.correction import bin_frames
from stream4d.engine.executors import split
from stream4d.engine.frames import SlotSource, read_raw
from stream4d.engine.planning import frame_datasets
from stream4d.finalize.copying import copy_frames
from stream4d.finalize.job import Job
from stream4d.formats.packing import unpack_setup
from stream4d.formats.recording.chunked import ChunkedStore
from stream4d.model.correction import Correction
from stream4d.model.encoded import Encoded
from stream4d.model.layout import Layout
from stream4d.model.plan import Plan

SLICE_SECONDS = 0.5
# Reading the journal of a very large scan takes long, and must stay a small part of each slice.
_WORK_PER_PREPARATION = 10
# A slice frees its spool files only at its end. Chunks are seldom over this many times as large.
_GROWTH = 2


def pack_slice(job: Job) -> float:
    """Pack some of the frames. Gives the fraction that is packed, which is 1 only at the end."""
    began, plan = time.monotonic(), job.workspace.plan()
    store = job.workspace.frames(plan)
    if store is None or not plan.settings.record.keeps_frames:
        return 1.0
    with job.writing():
        if isinstance(store, ChunkedStore) and (spooled := store.spooled()):
            prepared = time.monotonic()
            seconds = max(SLICE_SECONDS, _WORK_PER_PREPARATION * (prepared - began))
            if (fraction := _pack_spool(job, plan, store, spooled, prepared + seconds)) < 1:
                return fraction
        _write_datacube(job, plan, store, store.filled())
    return 1.0


def _pack_spool(
    job: Job, plan: Plan, store: ChunkedStore, spooled: dict[int, np.ndarray], deadline: float
) -> float:
    executor, taken = job.executor(plan.settings), list[int]()
    total, left = store.filled().sum(), sum(map(len, spooled.values()))

    def blocks() -> Iterator[np.ndarray]:
        room = job.workspace.free_bytes()
        for number, slots in spooled.items():
            room -= _GROWTH * store.spool_path(number).stat().st_size
            if taken and (room < 0 or time.monotonic() > deadline):
                return
            taken.append(number)
            yield from split(slots, plan.frame_bytes, executor.block_bytes)

    with contextlib.closing(store.writer()) as writer:
        for slots, chunks in executor.map(partial(_transcode, store), blocks()):
            writer.add(slots, chunks)
            left -= len(slots)
            job.heartbeat(1 - left / total)
    for number in taken:
        with contextlib.suppress(OSError):  # Windows refuses while the dashboard reads it
            store.spool_path(number).unlink()
    return float(1 - left / total)


def _transcode(store: ChunkedStore, slots: np.ndarray) -> tuple[np.ndarray, Encoded]:
    return slots, store.transcode(slots)


def _write_datacube(job: Job, plan: Plan, frames: SlotSource, recorded: np.ndarray) -> None:
    """The summed, cropped and binned frames, where they differ from the raw ones."""
    datasets, setup = frame_datasets(plan), job.workspace.summary.load().setup
    if "datacube" not in datasets or not setup:
        return
    job.workspace.forget_frames("datacube")  # `recover` may have been given another crop
    if datacube := job.workspace.store("datacube", datasets):
        correction, (_, dtype) = unpack_setup(setup).correction, datasets["datacube"]
        read = partial(_binned, frames, plan.layout, correction, dtype)
        positions = np.flatnonzero(plan.layout.complete(recorded))
        copy_frames(job, plan, read, datacube, positions, plan.position_bytes)


def _binned(
    frames: SlotSource,
    layout: Layout,
    correction: Correction,
    dtype: np.dtype,
    positions: np.ndarray,
) -> np.ndarray:
    return bin_frames(read_raw(frames, layout, positions), correction).astype(dtype, copy=False)
