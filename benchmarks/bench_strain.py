"""Last frame to results against py4DSTEM's disks and strain, and accuracy on silicon."""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import Figure, run_peer
from streaming import Looped, TimedPipeline, camera

import stream4d
from stream4d_sim import simulate

SIDE, FRAME_SHAPE, RADIUS = 128, (256, 256), 8.0
DATA = Path(os.environ.get("STREAM4D_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
SEEDS = 5


def rms_percent(measured: np.ndarray, truth: np.ndarray) -> float:
    """Of maps (2, rows, columns) of exx and eyy, whose zero is a matter of choice."""
    errors = measured - truth
    return float(100 * np.sqrt(np.mean((errors - errors.mean(axis=(1, 2), keepdims=True)) ** 2)))


def speed(folder: Path, rows: int = SIDE) -> Iterator[Figure]:
    wave = np.linspace(0, 2 * np.pi, SIDE)[None]
    truth = 0.01 * np.stack([np.sin(wave), np.cos(2 * wave)])
    line = simulate(
        "crystal",
        scan_shape=(1, SIDE),
        frame_shape=FRAME_SHAPE,
        probe_radius=RADIUS,
        dose=2e5,
        vacuum=False,
        strain={"exx": truth[0], "eyy": truth[1]},
    )
    frames = line.datacube()[0]
    settings = {"calibration.rotation_deg": 0.0}
    # A small scan first, so that nothing is compiled while the clock runs.
    stream4d.analyze(frames.reshape(8, -1, *FRAME_SHAPE), folder / "warm.emd", settings).close()
    with camera(Looped(frames, (rows, SIDE)), batch=16, fps=2000) as source:
        (timing,) = TimedPipeline(source, folder / "out", settings).measure()
    with stream4d.load(timing.path) as results:
        ours = rms_percent(np.stack([results["strain_exx"], results["strain_eyy"]]), truth)
        stages = ", ".join(
            f"{name} {report.seconds:.2f} s"
            for name, report in results.stages.items()
            if report.seconds > 0.05
        )

    origin = [line.truth[name].mean() for name in ("origin_x", "origin_y")]
    given = {"frames": frames, "probe": line.truth["probe"], "radius": RADIUS, "origin": origin}
    np.savez(folder / "given.npz", **given)
    peer = run_peer("py4dstem", "py4dstem_strain.py", folder / "given.npz", rows, folder / "s.npy")
    theirs = rms_percent(np.load(folder / "s.npy"), truth)
    if not max(ours, theirs) < 0.25:
        raise RuntimeError(f"strain is off by {ours:.3f}% (stream4d), {theirs:.3f}% (py4DSTEM)")
    yield Figure(
        f"py4DSTEM's disks and strain over last frame to results, {rows}×{SIDE} frames of 256×256",
        (peer["disks"] + peer["strain"]) / timing.seconds_to_results,
        target=10,
        detail=f"stream4d {timing.seconds_to_results:.2f} s to results and "
        f"{timing.seconds_to_file:.2f} s to the file ({stages}), rms error {ours:.3f}%; "
        f"py4DSTEM {peer['disks']:.1f} + {peer['strain']:.1f} s, rms error {theirs:.3f}%",
    )


def accuracy(folder: Path) -> Iterator[Figure]:
    silicon = np.load(DATA / "multislice" / "silicon_nanobeam.npz")
    np.save(folder / "probe.npy", silicon["probe"])
    settings = {"probe.file": str(folder / "probe.npy"), "strain.reference": [0, 2, 0, 1]}
    errors = []
    for seed in range(SEEDS):
        frames = np.random.default_rng(seed).poisson(1e6 * silicon["patterns"]).astype(np.uint16)
        with stream4d.analyze(frames, folder / f"silicon{seed}.emd", settings) as results:
            errors.append([results[f"strain_{name}"] - silicon[name] for name in ("exx", "eyy")])
    by_seed = 100 * np.sqrt(np.mean(np.square(errors), axis=(1, 3)))
    for row, (thickness, target) in enumerate([(8, 0.04), (25, 0.12)]):
        yield Figure(
            f"rms strain error, {thickness} nm of silicon, 10⁶ electrons",
            float(np.sqrt(np.mean(by_seed[:, row] ** 2))),
            "%",
            target,
            at_most=True,
            detail=f"worst of {SEEDS} seeds {by_seed[:, row].max():.3f}%",
        )


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        yield from speed(Path(folder))
        if DATA.is_dir():
            yield from accuracy(Path(folder))
