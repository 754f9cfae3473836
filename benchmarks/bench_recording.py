"""What recording costs, in rate and in bytes, and the analysis of very large frames."""

import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from bench_dectris import SCAN_SHAPES, Camera
from harness import Figure
from streaming import Command, Looped, TimedPipeline, camera

import stream4d

ROUNDS = 3
RECORDINGS: dict[str, dict[str, Any]] = {
    "no recording": {"record.raw": False},
    "default settings": {},
    "bslz4": {"record.compression": "bslz4"},
}


def dectris(side: int) -> Iterator[Figure]:
    """The settings take turns, so that drift affects all alike. Nothing but the shape is set."""
    source, label = Camera("dectris", side), f"DECTRIS V2, {side}×{side}"
    rates: dict[str, list[float]] = {name: [] for name in RECORDINGS}
    sizes, packing = {}, {}
    for _ in range(ROUNDS):
        for name, recording in RECORDINGS.items():
            settings = {"scan.shape": SCAN_SHAPES[side], **recording}
            with source.serving() as address, tempfile.TemporaryDirectory() as out:
                (timing,) = TimedPipeline(address, Path(out), settings).measure()
                rates[name].append(source.count / (timing.products_done - source.began[-1]))
                sizes[name], packing[name] = timing.path.stat().st_size, timing.seconds_to_file
                if name != "no recording":
                    with stream4d.load(timing.path) as results:
                        np.testing.assert_array_equal(results.datacube[1, 0], source.frames[0])
    bare = statistics.median(rates["no recording"])
    for name, target in (("default settings", 70), ("bslz4", 80)):
        rate = statistics.median(rates[name])
        detail = f"{rate:,.0f} against {bare:,.0f} frames/s"
        yield Figure(
            f"{label}, {name}, of no recording", 100 * rate / bare, "%", target, False, detail
        )
        detail = f"{sizes[name] / 1e6:,.0f} MB, named {packing[name]:.1f} s after the last frame"
        ratio = sizes[name] / len(source.body)
        yield Figure(f"{label}, {name}, file over wire", ratio, "×", 1.3, True, detail)


def native() -> Iterator[Figure]:
    radius = np.hypot(*(np.indices((96, 96)) - 48)) / 96
    pattern = (radius < 1 / 6) + 0.02 / (1 + (4 * radius) ** 2)
    frames = np.random.default_rng(0).poisson(500 * pattern / pattern.sum(), (512, 96, 96))
    scan = Looped(frames.astype(np.uint16), (256, 512))
    rates: dict[str, list[float]] = {"auto": [], "none": []}
    for _ in range(ROUNDS):
        for compression in reversed(rates):
            settings = {"analyses": [], "record.compression": compression}
            with tempfile.TemporaryDirectory() as out, camera(scan, batch=64) as source:
                (timing,) = TimedPipeline(source, Path(out), settings).measure()
                size = timing.path.stat().st_size
            rates[compression].append(timing.frames_per_second)
    label = "Native, 96×96 with 500 electrons"
    yield Figure(f"{label}, frames over file", timing.frames * 2 * 96**2 / size, target=10)
    packed, plain = (statistics.median(values) for values in rates.values())
    detail = f"{packed:,.0f} against {plain:,.0f} frames/s"
    yield Figure(
        f"{label}, rate over that of plain recording", packed / plain, "×", 1, False, detail
    )


def large_frames() -> Figure:
    rng, (x, y) = np.random.default_rng(0), np.ogrid[:4096, :4096]
    down, right = ((axis - 2048 + 350) % 700 - 350 for axis in (x, y))
    pattern = 0.2 + 30 * np.exp(-np.hypot(x - 2048, y - 2048) / 500) * (np.hypot(down, right) < 150)
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/large.npy", rng.poisson(pattern, (2, 4, 4096, 4096)).astype(np.uint16))
        began, peak = time.perf_counter(), 0
        with Command("analyze", f"{folder}/large.npy", "--out", f"{folder}/large.emd") as command:
            while command.process.poll() is None:
                peak = max(peak, command.usage()[0])
                time.sleep(0.05)
        seconds = time.perf_counter() - began
        with stream4d.load(f"{folder}/large.emd") as results:
            np.testing.assert_allclose(results["origin_x"], 2048, atol=1)
            stages = ", ".join(
                f"{n} {s.seconds:.1f} s" for n, s in results.stages.items() if s.seconds > 0.5
            )
    detail = f"{peak / 1e9:.1f} GB; {stages}"
    return Figure("analyze of eight 4096×4096 frames with large disks", seconds, "s", detail=detail)


def run() -> Iterator[Figure]:
    for side in SCAN_SHAPES:
        yield from dectris(side)
    yield from native()
    yield large_frames()
