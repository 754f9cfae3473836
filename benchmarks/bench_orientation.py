"""Orientation mapping of Bloch-wave patterns at random orientations, beside py4DSTEM and pyxem.

Every position is another grain, so none is helped by its neighbours. py4DSTEM gets the disks that
stream4d found, and pyxem the frames. Each peer is scored by the best of several settings.
"""

import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import Figure, best_seconds, run_peer
from scipy.spatial.transform import Rotation

from stream4d.analysis.orientation.disks import diffracted_disks, visible_pixels
from stream4d.analysis.orientation.fitting import sample_of
from stream4d.analysis.orientation.library import library_of
from stream4d.analysis.orientation.mapping import fit_indexer
from stream4d.model.batch import Points
from stream4d.model.crystal import built_in
from stream4d.stages.scan import Scan

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import grains
from support.scans import make_scan, run_stages

SCAN, ORIGIN, Q_LIMIT = (10, 20), (68.3, 78.6), 1.5
CAMERAS = {"static": grains.Camera(), "precessed": grains.Camera(precession=0.012)}


def mapped(names: list[str], camera: grains.Camera) -> tuple[Scan, np.ndarray, ...]:
    """The analysed scan, its frames, and the true phases and orientations."""
    rng, count, frames = np.random.default_rng(21), int(np.prod(SCAN)), []
    phases, turns = rng.integers(len(names), size=count), Rotation.random(count, rng).as_matrix()
    for phase, turn in zip(phases, turns, strict=True):
        places, electrons = camera.spots(names[phase], turn, rng.uniform(200, 600))
        frames.append(camera.frame(places, electrons[0], ORIGIN, rng))
    settings = {
        "beam.voltage_kv": grains.VOLTAGE_KV,
        "calibration": {"q_pixel_size": camera.pixel, "rotation_deg": 0, "flip": False},
        "crystals": {name: name for name in names},
    }
    scan = run_stages(make_scan(np.reshape(frames, SCAN + grains.SHAPE), settings), "orientation")
    return scan, np.array(frames), phases, turns


def found_turns(scan: Scan) -> np.ndarray:
    return grains.from_euler(scan["orientation_euler"].reshape(3, -1))


def honesty(work: str, names: list[str], camera: grains.Camera) -> Iterator[Figure]:
    scan, _, phases, turns = mapped(names, camera)
    close = grains.errors_deg(found_turns(scan), turns, grains.rotations_of(names[0])) < 5
    right = close & (scan["orientation_phase"].ravel() == phases)
    sure = scan["orientation_confidence"].ravel() > 0.9
    yield Figure(f"{work}: right, of those over 0.9", 100 * right[sure].mean(), "%", 95)
    yield Figure(f"{work}: over 0.9", 100 * sure.mean(), "%", 60)


def beside_peers(work: str, camera: grains.Camera, folder: Path) -> Iterator[Figure]:
    scan, frames, _, turns = mapped(["Cu"], camera)
    assert scan.peaks is not None
    origins = np.tile(ORIGIN, (len(frames), 1))
    disks = diffracted_disks(Points(scan.peaks.data, scan.peaks.counts.ravel()), origins, 2.5)
    visible = visible_pixels(np.zeros(grains.SHAPE, bool), ORIGIN, camera.radius)
    library = library_of((built_in("Cu"),), grains.VOLTAGE_KV)
    began = time.perf_counter()
    indexer = fit_indexer(library, sample_of(disks), visible, camera.pixel * np.eye(2), 0.05)
    fitting = time.perf_counter() - began
    ours = best_seconds(lambda: indexer.match(disks)) / len(disks)

    given, output = folder / "input.npz", folder / "directions.npy"
    np.savez(
        given,
        frames=frames,
        origin=ORIGIN,
        disks=np.column_stack([camera.pixel * disks.rows[:, :2], np.exp(disks.rows[:, 2])]),
        offsets=disks.offsets,
        q_pixel_size=camera.pixel,
        q_limit=Q_LIMIT,
    )
    directions, seconds = {"stream4d": found_turns(scan)[None, :, 2]}, {}
    for peer in ("py4dstem", "pyxem"):
        seconds[peer] = run_peer(peer, f"{peer}_orientation.py", given, output)
        directions[peer] = np.load(output)
    errors = {
        name: grains.beam_errors_deg(found, turns[None, :, 2], grains.rotations_of("Cu"))
        for name, found in directions.items()
    }
    for name, own in errors.items():
        assert (own < 5).mean(axis=1).max() > 0.5, f"{name} is near chance: check its geometry"
    for limit in (2, 5):
        shares = {name: 100 * (own < limit).mean(axis=1).max() for name, own in errors.items()}
        share, detail = shares.pop("stream4d"), ", ".join(f"{n} {s:.1f}" for n, s in shares.items())
        yield Figure(
            f"{work}: beam within {limit}°", share, "%", max(shares.values()), False, detail
        )
    detail = f"{1e3 * ours:.2f} ms a pattern after {fitting:.2f} s of fitting; " + ", ".join(
        f"{peer} {1e3 * each:.1f} ms" for peer, each in seconds.items()
    )
    yield Figure(
        f"{work}: speed over py4DSTEM", seconds["py4dstem"] / ours, "×", 100, False, detail
    )


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        for kind, camera in CAMERAS.items():
            yield from beside_peers(f"Cu, {kind}", camera, Path(folder))
    for names in (["Cu"], ["Ti"], ["austenite", "ferrite"]):
        for kind, camera in CAMERAS.items():
            yield from honesty(f"{' and '.join(names)}, {kind}", names, camera)
    library_of.cache_clear()
    began = time.perf_counter()
    library_of((built_in("austenite"), built_in("ferrite")), grains.VOLTAGE_KV)
    yield Figure("building the library of two phases", time.perf_counter() - began, "s")
