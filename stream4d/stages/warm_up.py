"""Compiles or loads the kernels that a crystal's stages need, while the first scan is awaited."""

import numpy as np

from stream4d.analysis.probe.shapes import synthetic_probe
from stream4d.engine.executors import Threads
from stream4d.engine.frames import BlockMapper
from stream4d.model.batch import Batch
from stream4d.model.correction import Correction
from stream4d.model.data import PEAK_DTYPE, DiffractionSlice, PointListArray, RealSlice, Result
from stream4d.model.probe import Beam
from stream4d.model.settings import Settings
from stream4d.model.setup import Setup
from stream4d.stages.runner import given_calibration, run_stage
from stream4d.stages.scan import Scan

_SCAN_SHAPE = (4, 5)
_SIDE = 81
_RADIUS = 3.0


def warm_up_stages() -> dict[str, str]:
    """Analyse a tiny made-up crystal, and give each stage's status."""
    scan = _made_up_scan()
    statuses: dict[str, str] = {}
    for name in ("calibration", "strain", "halo", "classes"):
        report, output = run_stage(name, scan)
        scan.results, statuses[name] = {**scan.results, **output.results}, report.status
    return statuses


def _made_up_scan() -> Scan:
    """Built without the live kernels, which the pipeline's process is compiling meanwhile."""
    probe, middle, count = synthetic_probe(_RADIUS), _SIDE // 2, np.prod(_SCAN_SHAPE)
    steps = np.mgrid[-2:3, -2:3].reshape(2, -1).T
    peaks = np.zeros(len(steps), PEAK_DTYPE)
    peaks["qx"], peaks["qy"] = (middle + 14 * steps).T
    peaks["intensity"] = 2e4 / (1 + np.square(steps).sum(axis=1))
    pattern, half = np.ones((_SIDE, _SIDE)), len(probe) // 2
    for x, y, intensity in peaks.tolist():
        pattern[int(x) - half : int(x) + half + 1, int(y) - half : int(y) + half + 1] += (
            intensity * probe
        )
    frames = np.random.default_rng(0).poisson(pattern, (count, _SIDE, _SIDE)).astype(np.uint16)

    bad = np.zeros(pattern.shape, bool)
    beam = Beam((middle, middle), _RADIUS, probe)
    setup = Setup(Settings(), _SCAN_SHAPE, Correction(bad, bad, (0, _SIDE, 0, _SIDE)), beam, {})
    maps = {
        "valid": True,
        "com_x": float(middle),
        "com_y": float(middle),
        "image_total": pattern.sum(),
    }
    results: dict[str, Result] = {
        name: RealSlice(np.full(_SCAN_SHAPE, value)) for name, value in maps.items()
    }
    results |= dict.fromkeys(("dp_mean", "dp_max", "bvm"), DiffractionSlice(pattern))
    results["peaks"] = PointListArray.from_counts(
        np.tile(peaks, count), np.full(count, len(peaks)), _SCAN_SHAPE
    )

    def read(positions: np.ndarray) -> Batch:
        return Batch(positions, lambda: frames[positions])

    mapper = BlockMapper(read, np.ones(count, bool), frames[0].nbytes, Threads(1))
    return Scan(setup, results, given_calibration(setup), mapper)
