"""Three images, centre of mass and mean pattern, on one core, beside LiberTEM.

Frames come from main memory. stream4d also makes the total image and the maximum pattern.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from frame_path import FramePath, joined
from harness import Figure, best_seconds, run_peer

from stream4d.analysis.detectors import detector_masks
from stream4d.model.settings import Settings

PIXELS = 2**26


def make_frames(side: int, dtype: str = "uint16") -> np.ndarray:
    counts = np.random.default_rng(0).integers(0, 200, (PIXELS // side**2, side, side), np.uint8)
    return counts.astype(dtype)


def beside_libertem(side: int) -> Figure:
    frames = make_frames(side)
    path = FramePath(frames, 64)
    ours = best_seconds(path.reduce) / len(frames)
    masks = detector_masks(path.setup)
    with tempfile.TemporaryDirectory() as folder:
        given, answer = Path(folder, "given.npz"), Path(folder, "answer.npz")
        np.savez(given, frames=frames, masks=np.array(list(masks.values())))
        theirs = run_peer("libertem", "libertem_images.py", given, answer) / len(frames)
        with np.load(answer) as saved:
            (*images, total, along_x, along_y), pattern = saved["sums"].T, saved["pattern"]
    expected = {f"image_{name}": image for name, image in zip(masks, images, strict=True)}
    expected |= {"com_x": along_x / total, "com_y": along_y / total}
    path.restart()
    outputs = path.reduce()
    for name, values in expected.items():
        np.testing.assert_allclose(joined(outputs, name), values, rtol=1e-4, err_msg=name)
    np.testing.assert_allclose(outputs[-1]["dp_mean"], pattern, rtol=1e-4)
    return Figure(
        f"Three images, CoM and mean, {side}×{side}, beside LiberTEM",
        theirs / ours,
        target=4,
        detail=f"{ours * 1e6:.2f} µs against {theirs * 1e6:.1f}",
    )


def cost(side: int, dtype: str, remark: str = "", **options: object) -> Figure:
    frames = make_frames(side, dtype)
    path = FramePath(frames, min(64, 2**22 // side**2), **options)
    seconds = best_seconds(path.reduce) / len(frames)
    return Figure(f"Correct and reduce, {side}×{side} {dtype}{remark}", seconds * 1e6, "µs")


def run() -> Iterator[Figure]:
    yield beside_libertem(96)
    yield beside_libertem(256)
    for dtype in ("uint8", "uint32", "float32"):
        yield cost(256, dtype)
    yield cost(192, "uint16", ", saturation checked", saturation=65534)
    yield cost(512, "uint16")
    flat = np.ones((256, 256))
    yield cost(256, "uint16", ", dark and gain", dark=3 * flat, gain=1.1 * flat)
    yield cost(256, "uint16", ", binned by 2", settings=Settings(detector={"binning": 2}))
