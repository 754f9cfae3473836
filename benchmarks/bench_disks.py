"""Disk finding on one core, beside py4DSTEM and LiberTEM-blobfinder, and across frame types."""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from harness import Figure, best_seconds, run_peer
from scipy.spatial import cKDTree
from streaming import Looped, TimedPipeline, camera

import stream4d
from stream4d.analysis.beam import survey_beam
from stream4d.analysis.disks import make_finder
from stream4d.model.settings import Settings

FRAMES = 64
DOSE, BACKGROUND = 2e5, 0.5
"""Electrons in the disks of a frame, and in each pixel besides."""


@dataclass(frozen=True)
class Patterns:
    """Frames of 25 disks that fade outwards, and the disks' true (frames, 25, 2) centres."""

    frames: np.ndarray
    centres: np.ndarray
    radius: float

    def error(self, found: Sequence) -> float:
        """Pixels rms along one axis. Raises unless the disks found are just the true ones."""
        errors = []
        for disks, truth in zip(found, self.centres, strict=False):
            errors.append(cKDTree(disks).query(truth)[0])
            if len(disks) != len(truth) or errors[-1].max() > 2:
                raise RuntimeError("the disks that were found are not those that were drawn")
        return float(np.sqrt(np.mean(np.square(errors)) / 2))


def draw_disk(side: int, centre: np.ndarray, radius: float) -> np.ndarray:
    rows, cols = (np.arange(side, dtype=np.float32) - np.float32(c) for c in centre)
    return 0.5 - 0.5 * np.tanh((np.sqrt(rows[:, None] ** 2 + cols**2) - radius) / 0.8)


def make_patterns(side: int = 256, radius: float = 8.0, dtype: str = "uint16") -> Patterns:
    rng = np.random.default_rng(0)
    orders = np.mgrid[-2:3, -2:3].reshape(2, -1).T
    share = np.exp(-0.9 * np.hypot(*orders.T))
    heights = DOSE * share / share.sum() / (np.pi * radius**2)
    nominal = side / 2 + orders @ np.array([[0.19, 0.012], [-0.012, 0.19]]) * side
    centres = nominal + rng.uniform(-1, 1, (FRAMES, *nominal.shape))
    expected, half = np.full((FRAMES, side, side), BACKGROUND, np.float32), int(radius) + 3
    for frame, places in zip(expected, centres, strict=True):
        for place, height in zip(places, heights, strict=True):
            top, left = corner = place.round().astype(int) - half
            disk = draw_disk(2 * half + 1, place - corner, radius)
            frame[top : top + len(disk), left : left + len(disk)] += height * disk
    return Patterns(rng.poisson(expected).astype(dtype), centres, radius)


def ours(patterns: Patterns) -> tuple[float, float]:
    """Seconds per frame and error, with no settings and no probe given."""
    frames, bad_pixels = patterns.frames, np.zeros(patterns.frames.shape[1:], bool)
    finder = make_finder(survey_beam(frames, bad_pixels, Settings()), bad_pixels)
    peaks = finder.find(frames)
    places = np.column_stack([peaks.data["qx"], peaks.data["qy"]])
    error = patterns.error(np.split(places, np.cumsum(peaks.counts)[:-1]))
    return best_seconds(lambda: finder.find(frames), 30) / len(frames), error


def theirs(patterns: Patterns, peer: str, *arguments: str, count: int) -> tuple[float, float]:
    """Likewise for a peer, which is given the true probe, a threshold and where to look."""
    side = patterns.frames.shape[1]
    with tempfile.TemporaryDirectory() as folder:
        given = Path(folder, "given.npz")
        np.savez(
            given,
            frames=patterns.frames[:count],
            radius=patterns.radius,
            probe=draw_disk(side, np.array([side // 2] * 2), patterns.radius),
            least=0.03,
            guesses=patterns.centres.mean(axis=0).round().astype(int),
        )
        answer = run_peer(peer, f"{peer}_disks.py", given, *arguments)
    return answer["seconds"], patterns.error(answer["disks"])


def through_a_socket(patterns: Patterns) -> float:
    """Seconds per frame from a camera in another process to all live products, on all cores."""
    scan = Looped(patterns.frames, (128, 128))
    settings = {"analyses": [], "record": {"raw": False}}
    with tempfile.TemporaryDirectory() as out, camera(scan, batch=16) as source:
        (timing,) = TimedPipeline(source, Path(out), settings).measure()
        with stream4d.load(timing.path) as results:
            last = [results.peaks(127, col) for col in range(128 - FRAMES, 128)]
    patterns.error([np.column_stack([peaks["qx"], peaks["qy"]]) for peaks in last])
    return 1 / timing.frames_per_second


def beside_peers() -> Iterator[Figure]:
    patterns = make_patterns()
    seconds, error = ours(patterns)
    parabolic = theirs(patterns, "py4dstem", "parabolic", count=FRAMES)
    for name, (their_seconds, their_error), target in (
        ("py4DSTEM, parabolic", parabolic, 60),
        ("LiberTEM-blobfinder", theirs(patterns, "libertem", count=FRAMES), 15),
    ):
        yield Figure(
            f"Disk finding, 256×256, 25 disks, beside {name}",
            their_seconds / seconds,
            target=target,
            detail=f"{seconds * 1e6:.0f} µs against {their_seconds * 1e6:.0f}; "
            f"error {error:.3f} px against {their_error:.3f}",
        )
    their_seconds, their_error = theirs(patterns, "py4dstem", "fourier", count=FRAMES // 2)
    yield Figure(
        "Position error over that of py4DSTEM's Fourier upsampling",
        error / their_error,
        target=1,
        at_most=True,
        detail=f"{error:.3f} px against {their_error:.3f} in {their_seconds * 1e6:.0f} µs",
    )
    live = float(np.median([through_a_socket(patterns) for _ in range(3)]))
    yield Figure(
        "Socket to live products with disks, 256×256, beside py4DSTEM on one core from memory",
        parabolic[0] / live,
        target=40,
        detail=f"{1 / live:,.0f} frames/s against {1 / parabolic[0]:,.0f}",
    )
    bad_pixels = np.zeros(patterns.frames.shape[1:], bool)
    survey = best_seconds(lambda: survey_beam(patterns.frames, bad_pixels, Settings()))
    yield Figure(f"Survey of the beam, {FRAMES} frames of 256×256", survey * 1e3, "ms")


def run() -> Iterator[Figure]:
    yield from beside_peers()
    for side, radius, dtype in (
        (256, 3, "uint16"),
        (256, 20, "uint16"),
        (512, 8, "uint16"),
        (512, 16, "uint16"),
        (256, 8, "uint8"),
        (256, 8, "uint32"),
        (256, 8, "float32"),
    ):
        seconds, error = ours(make_patterns(side, radius, dtype))
        work = f"Disk finding, {side}×{side} {dtype}, radius {radius}"
        yield Figure(work, seconds * 1e6, "µs a frame", detail=f"error {error:.3f} px")
