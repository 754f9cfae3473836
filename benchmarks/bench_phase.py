"""Parallax and iterative ptychography of a real defocused scan, beside py4DSTEM, on one core."""

import os
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import Figure, best_seconds, run_peer

from stream4d.analysis.ptychography.frc import image_correlation
from stream4d.stages.scan import Scan
from stream4d_sim import simulate

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.geometry import correlation, scale
from support.phase import CRYO_OPTICS, cryo_frames, ring_mean, true_phase
from support.scans import make_scan, run_stages

DATA = Path(os.environ.get("STREAM4D_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
BAND = 0.02, 0.03
PEER_UPSAMPLING = 4


def parallax(frames: np.ndarray) -> Scan:
    """From the frames, with the survey, the live products and the calibration."""
    return run_stages(make_scan(frames, CRYO_OPTICS), "parallax")


def ptycho(frames: np.ndarray, settings: dict[str, object]) -> Scan:
    return run_stages(make_scan(frames, {"analyses": ["ptycho"], **settings}), "ptycho")


def seconds_per_pass(frames: np.ndarray) -> float:
    """From runs of two lengths. Each further pass also adds one over each half of the positions."""
    short, long = (
        ptycho(frames, CRYO_OPTICS | {"ptycho.modes": 1, "ptycho.max_passes": n}).stages["ptycho"]
        for n in (1, 7)
    )
    return (long.seconds - short.seconds) / (2 * (long.values["passes"] - short.values["passes"]))


def peer(frames: np.ndarray, scan: Scan) -> tuple[dict[str, float], float]:
    """py4DSTEM's seconds and defocus, and the FRC of its parallax."""
    with tempfile.TemporaryDirectory() as folder:
        given, output = Path(folder, "input.npz"), Path(folder, "output.npz")
        np.savez(
            given,
            frames=frames,
            scan_step=CRYO_OPTICS["scan.step"],
            voltage_kv=CRYO_OPTICS["beam.voltage_kv"],
            semiangle_mrad=CRYO_OPTICS["beam.semiangle_mrad"],
            q_pixel_size=scan.calibration.q_pixel_size,
            rotation_deg=scan.calibration.rotation_deg,
            flip=scan.calibration.flip,
            defocus=scan.stages["parallax"].values["defocus"],
        )
        figures = run_peer("py4dstem", "py4dstem_phase.py", given, output)
        halves = np.load(output)["halves"]
    # Its images are padded.
    side = PEER_UPSAMPLING * frames.shape[0]
    first = (halves.shape[1] - side) // 2
    pixel = np.full(2, CRYO_OPTICS["scan.step"] / PEER_UPSAMPLING)
    frc = image_correlation(halves[:, first : first + side, first : first + side], pixel, 0.05)
    return figures, float(frc.correlation[(frc.q > BAND[0]) & (frc.q < BAND[1])].mean())


def real_scan() -> Iterator[Figure]:
    frames = cryo_frames(DATA)
    whole, scan = best_seconds(lambda: parallax(frames), 3), parallax(frames)
    # One run of under a second is too noisy.
    runs = [parallax(frames).stages for _ in range(5)]
    stages = float(
        np.median([run["calibration"].seconds + run["parallax"].seconds for run in runs])
    )
    ptycho(frames[:8, :8], CRYO_OPTICS | {"ptycho.max_passes": 1})  # compiles
    one_pass, (theirs, their_frc) = seconds_per_pass(frames), peer(frames, scan)
    detail = f"{stages:.2f} s against {theirs['parallax']:.1f} s; {whole:.2f} s with the survey"
    yield Figure("parallax with its fit", theirs["parallax"] / stages, target=30, detail=detail)
    detail = f"{one_pass:.2f} s against {theirs['pass']:.1f} s"
    yield Figure("one pass of ptychography", theirs["pass"] / one_pass, target=4, detail=detail)
    least, detail = max(0.25, their_frc), f"py4DSTEM's parallax {their_frc:.3f}"
    yield Figure("FRC of parallax", ring_mean(scan, "parallax", *BAND), "", least, detail=detail)
    values = scan.stages["parallax"].values
    ours, error = values["defocus"] / 1e4, values["defocus_error"] / 1e4
    detail = f"{ours:.2f} ± {error:.2f}; py4DSTEM {abs(theirs['defocus']) / 1e4:.2f}"
    yield Figure("defocus, away from 14 µm", abs(ours - 14), "µm", 0.5, True, detail)
    began, scan = time.perf_counter(), ptycho(frames, CRYO_OPTICS)
    detail = f"{scan.stages['ptycho'].values['passes']} passes, {time.perf_counter() - began:.0f} s"
    yield Figure("FRC of ptychography", ring_mean(scan, "ptycho", *BAND), "", least, detail=detail)


def strong_object() -> Iterator[Figure]:
    simulated = simulate("defocused", scan_shape=(32, 38), peak_phase=2.5, dose=2e5, seed=11)
    image = ptycho(simulated.datacube(), simulated.start.settings)["ptycho_phase"]
    phase = true_phase(simulated.truth, image.shape)
    detail = f"{np.ptp(phase):.1f} rad, {len(image) // 32} pixels a step"
    yield Figure("strong phase: correlation", correlation(image, phase), "", 0.95, detail=detail)
    yield Figure("strong phase: error of scale", 100 * abs(scale(image, phase) - 1), "%", 10, True)


def run() -> Iterator[Figure]:
    yield from real_scan()
    yield from strong_object()
