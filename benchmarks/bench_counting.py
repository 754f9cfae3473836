"""Electron counting beside stempy, and images from events beside images from counted frames."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from frame_path import FramePath, joined
from harness import Figure, best_seconds, run_peer

from stream4d.model.batch import Batch
from stream4d.model.settings import Settings

THRESHOLD, XRAY_THRESHOLD = 20.5, 2000.0
SETTINGS = Settings(
    counting={"enabled": True, "threshold": THRESHOLD, "xray_threshold": XRAY_THRESHOLD}
)


def make_frames(count: int, side: int, hits: float) -> tuple[np.ndarray, np.ndarray]:
    """Noisy uint16 frames in which a fraction of the pixels is hit, and their dark frame."""
    rng = np.random.default_rng(0)
    dark = rng.integers(90, 110, (side, side)).astype(np.float32)
    frames = np.empty((count, side, side), np.uint16)
    for frame in frames:
        frame[:] = np.rint(dark + 3 * rng.standard_normal(dark.shape, np.float32))
        struck = rng.choice(frame.size, round(hits * frame.size), replace=False)
        frame.flat[struck] += rng.integers(60, 600, struck.size, np.uint16)
    return frames, dark


def beside_stempy() -> Figure:
    frames, dark = make_frames(64, 576, 0.005)
    path = FramePath(frames, 16, SETTINGS, dark=dark)
    ours = best_seconds(path.prepare) / len(frames)
    with tempfile.TemporaryDirectory() as folder:
        given, answer = Path(folder, "given.npz"), Path(folder, "answer.npy")
        thresholds = {"background_threshold": THRESHOLD, "xray_threshold": XRAY_THRESHOLD}
        np.savez(given, frames=frames, dark=dark, **thresholds)
        theirs = run_peer("stempy", "stempy_counting.py", given, answer) / len(frames)
        expected = np.load(answer)
    counted = np.concatenate([batch.frames for batch in path.prepare()])
    # They differ only where neighbours are equal, and at the frame's edge.
    differing = np.count_nonzero(counted != expected) / expected.sum()
    if differing > 0.001:
        raise RuntimeError(f"{differing:.2%} of the events differ from stempy's")
    return Figure(
        "Electron counting, 576×576, 0.5% hits, beside stempy",
        theirs / ours,
        target=20,
        detail=f"{ours * 1e6:.0f} µs against {theirs * 1e6:.0f}; {differing:.3%} of events differ",
    )


def events_beside_frames(side: int) -> Figure:
    """The dense side is given its counted frames ready made."""
    frames, dark = make_frames(2**25 // side**2, side, 0.01)
    path = FramePath(frames, min(64, 2**23 // side**2), SETTINGS, dark=dark)
    sparse = path.prepare()
    dense = [Batch(batch.positions, batch.make_frames) for batch in sparse]
    from_events = best_seconds(lambda: path.reduce(sparse)) / len(frames)
    from_frames = best_seconds(lambda: path.reduce(dense)) / len(frames)
    path.restart()
    found = path.reduce(sparse)
    path.restart()
    expected = path.reduce(dense)
    for name in expected[0]:
        np.testing.assert_array_equal(joined(found, name), joined(expected, name), err_msg=name)
    return Figure(
        f"Images and CoM from events, {side}×{side}, 1% occupancy, beside the dense path",
        from_frames / from_events,
        target=5,
        detail=f"{from_events * 1e6:.2f} µs against {from_frames * 1e6:.1f}",
    )


def run() -> Iterator[Figure]:
    yield beside_stempy()
    yield events_beside_frames(256)
    yield events_beside_frames(576)
