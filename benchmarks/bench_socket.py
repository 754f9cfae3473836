"""Socket to live products, beside a loop that only receives and beside plain writes.

The camera is a process on the same machine, so it takes its share of the cores on both sides.
"""

import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import zmq
from harness import Figure
from streaming import Looped, TimedPipeline, camera

import stream4d
from stream4d_sim import simulate

SCAN_SHAPE = (256, 512)
BATCH = 64
ROUNDS = 3


def receive_only(scan: Looped) -> float:
    """Frames a second of a loop that takes each message without copying or looking at it."""
    count = scan.start.frame_count or 0
    with camera(scan, batch=BATCH) as source, zmq.Context() as context:
        socket = context.socket(zmq.PULL)
        socket.connect(source)
        socket.recv()
        socket.recv_multipart(copy=False)
        began = time.perf_counter()
        for _ in range(count // BATCH - 1):
            socket.recv_multipart(copy=False)
        seconds = time.perf_counter() - began
        socket.close(linger=0)
    return (count - BATCH) / seconds


def write_only(scan: Looped) -> float:
    """Frames a second of sequential writes of the same batches, to the page cache as ours are."""
    count = scan.start.frame_count or 0
    with tempfile.TemporaryFile(buffering=0) as file:
        began = time.perf_counter()
        for first in range(0, count, BATCH):
            file.write(scan.read(first, BATCH).data)
        return count / (time.perf_counter() - began)


def pipeline(scan: Looped, **settings: object) -> float:
    with tempfile.TemporaryDirectory() as out, camera(scan, batch=BATCH) as source:
        (timing,) = TimedPipeline(source, Path(out), {"analyses": [], **settings}).measure()
        with stream4d.load(timing.path) as results:
            totals = results["image_total"].ravel()[-BATCH:]
    expected = scan.read(timing.frames - BATCH, BATCH).sum(axis=(1, 2))
    np.testing.assert_array_equal(totals, expected)
    return timing.frames_per_second


def run() -> Iterator[Figure]:
    frames = simulate("atomic", scan_shape=(16, 32), frame_shape=(96, 96)).datacube()
    scan = Looped(frames, SCAN_SHAPE)
    rounds = [
        (
            receive_only(scan),
            pipeline(scan, record={"raw": False}),
            write_only(scan),
            pipeline(scan),
        )
        for _ in range(ROUNDS)
    ]
    bare, products, writes, recorded = map(statistics.median, zip(*rounds, strict=True))
    yield Figure(
        "Socket to live products, 96×96 uint16, of a loop that only receives",
        100 * products / bare,
        "%",
        target=50,
        detail=f"{products:,.0f} against {bare:,.0f} frames/s",
    )
    yield Figure(
        "The same with recording, of the slower of that loop and plain writes",
        100 * recorded / min(bare, writes),
        "%",
        target=50,
        detail=f"{recorded:,.0f} frames/s; plain writes {writes:,.0f}",
    )
