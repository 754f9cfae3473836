"""Memory and time of `stream4d live` on large scans, and on many."""

import math
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import Figure
from streaming import Command, TimedPipeline, camera

import stream4d
from stream4d.model.settings.layers import accept_described, merge
from stream4d_sim import simulate

SCANS_IN_A_ROW = 200


class Enlarged:
    """A small simulated scan, stretched or tiled over more positions."""

    def __init__(
        self,
        specimen: str,
        scan_shape: tuple[int, int],
        frame_shape: tuple[int, int],
        tiled: bool = False,
    ) -> None:
        small = simulate(specimen, scan_shape=(32, 32), frame_shape=frame_shape)
        self._cube, self._shape, self._tiled = small.datacube(), scan_shape, tiled
        described, _ = accept_described(merge(small.start.settings, small.suggested_settings))
        self.settings = small.suggested_settings
        self.start = replace(
            small.start,
            scan_shape=scan_shape,
            frame_count=math.prod(scan_shape),
            settings=described,
        )

    def read(self, first: int, count: int) -> np.ndarray:
        places = np.divmod(np.arange(first, first + count), self._shape[1])
        rows, cols = (
            place % 32 if self._tiled else place * 32 // length
            for place, length in zip(places, self._shape, strict=True)
        )
        return self._cube[rows, cols]


def large_scan(name: str, scan: Enlarged) -> Figure:
    with tempfile.TemporaryDirectory() as out, camera(scan) as source:
        sets = [f"--set=rdf.{key}={value}" for key, value in scan.settings.get("rdf", {}).items()]
        began, peak = time.perf_counter(), 0
        with Command("live", source, "--out", out, "--scans", 1, "--no-dashboard", *sets) as live:
            while live.process.poll() is None:
                peak = max(peak, live.usage()[0])
                time.sleep(0.05)
        (path,) = Path(out).glob("*.emd")
        with stream4d.load(path) as results:
            statuses = {stage: report.status for stage, report in results.stages.items()}
            if results.stats["frames_lost"] or "failed" in statuses.values():
                raise RuntimeError("".join(live.lines))
        done = ", ".join(stage for stage, status in statuses.items() if status == "done")
        detail = (
            f"{path.stat().st_size / 1e9:.1f} GB in {time.perf_counter() - began:.0f} s: {done}"
        )
    return Figure(f"Peak memory, {name}", peak / 1e9, "GB", target=1.5, at_most=True, detail=detail)


def seconds_to_file(scan_shape: tuple[int, int]) -> float:
    """First frame to finished file, for the second scan of a session."""
    scan = Enlarged("layered", scan_shape, (96, 96))
    with tempfile.TemporaryDirectory() as out:
        for _ in range(2):
            with camera(scan) as source:
                (timing,) = TimedPipeline(source, Path(out), scan.settings).measure()
    return timing.file_named - timing.first_frame


def many_scans() -> Iterator[Figure]:
    """At a pace that finalisation keeps up with, or the late samples would be of an idle camera."""
    scan, samples = Enlarged("crystal", (16, 16), (96, 96)), {}
    with (
        tempfile.TemporaryDirectory() as out,
        camera(scan, scans=SCANS_IN_A_ROW, fps=150) as source,
        Command("live", source, "--out", out, "--no-dashboard") as live,
    ):
        while (saved := live.count("saved")) < SCANS_IN_A_ROW and live.process.poll() is None:
            samples.setdefault(saved, []).append(live.usage())
            time.sleep(0.05)
    early, late = (
        np.median([usage for n in range(first, first + 20) for usage in samples.get(n, [])], axis=0)
        for first in (20, SCANS_IN_A_ROW - 20)
    )
    for name, before, after, scale in zip(
        ("MB", "threads", "open files"), early, late, (1e6, 1, 1), strict=True
    ):
        detail = f"{before / scale:.0f} near scan 30, {after / scale:.0f} near the end"
        yield Figure(
            f"Growth over {SCANS_IN_A_ROW} scans, {name}",
            after / before,
            target=1.05,
            at_most=True,
            detail=detail,
        )


def run() -> Iterator[Figure]:
    yield large_scan("layered, 256×256×256×256", Enlarged("layered", (256, 256), (256, 256)))
    yield large_scan(
        "atomic, 512×512×128×128", Enlarged("atomic", (512, 512), (128, 128), tiled=True)
    )
    small, large = seconds_to_file((96, 104)), seconds_to_file((312, 320))
    detail = f"{small:.1f} s for 9,984 positions, {large:.1f} s for 99,840"
    yield Figure(
        "Time for ten times the positions", large / small, target=12, at_most=True, detail=detail
    )
    yield from many_scans()
