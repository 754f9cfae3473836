"""Orientations against other programs: patterns from diffsims, and maps read by orix."""

import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import stream4d
from support.grains import Camera, errors_deg, from_euler, rotations_of

SCAN, ORIGIN, CAMERA = (5, 8), (67.3, 79.6), Camera(pixel=0.022, radius=2.0)


@pytest.fixture(scope="module")
def run_peer(peer_python):
    def run(script, *arguments):
        path = Path(__file__).parent / "peer_scripts" / script
        subprocess.run([peer_python("pyxem"), path, *map(str, arguments)], check=True)

    return run


@pytest.fixture(scope="module")
def simulated(run_peer, tmp_path_factory):
    path = tmp_path_factory.mktemp("diffsims") / "spots.npz"
    run_peer("diffsims_spots.py", path, np.prod(SCAN))
    return dict(np.load(path))


def analysed(frames, crystals, folder):
    settings = {
        "beam.voltage_kv": 200,
        "calibration": {"q_pixel_size": CAMERA.pixel, "rotation_deg": 0, "flip": False},
        "crystals": crystals,
        "analyses": ["orientation"],
    }
    return stream4d.analyze(
        np.reshape(frames, (*SCAN, *frames[0].shape)), folder / "scan.emd", settings=settings
    )


def frames_of(simulated):
    rng, frames = np.random.default_rng(0), []
    for n in range(np.prod(SCAN)):
        spots = simulated["spots"][simulated["spots"][:, 0] == n]
        places = np.vstack([[0, 0], spots[:, 1:3] / CAMERA.pixel])
        electrons = np.append(2e5, 3e4 * spots[:, 4] / simulated["spots"][:, 4].max())
        frames.append(CAMERA.frame(places, electrons, ORIGIN, rng))
    return frames


def test_the_euler_angles_are_those_that_diffsims_was_given(simulated, tmp_path):
    with analysed(frames_of(simulated), {"Ti": "Ti"}, tmp_path) as results:
        found, sure = results["orientation_euler"], results["orientation_confidence"] > 0.9
    true = from_euler(simulated["euler"].T.reshape(3, *SCAN))
    errors = errors_deg(from_euler(found), true, rotations_of("Ti"))
    assert sure.mean() > 0.6
    assert (errors[sure] < 5).mean() >= 0.95


@pytest.mark.parametrize("names", [("Ti",), ("austenite", "ferrite")], ids="+".join)
def test_orix_reads_the_same_orientations_and_gives_the_same_colours(names, run_peer, tmp_path):

    rng, frames = np.random.default_rng(1), []
    for n, turn in enumerate(Rotation.random(np.prod(SCAN), rng).as_matrix()):
        places, electrons = CAMERA.spots(names[n % len(names)], turn, 300)
        frames.append(CAMERA.frame(places, electrons[0], ORIGIN, rng))
    frames[7] = CAMERA.frame(np.zeros((1, 2)), [2e5], ORIGIN, rng)
    with analysed(frames, {name: name for name in names}, tmp_path) as results:
        results.export("orientation_euler", tmp_path / "map.ang")
        phases, turns = results["orientation_phase"].ravel(), results["orientation_euler"]
        colours = np.array([results[f"orientation_ipf_{axis}"] for axis in "xyz"])
    run_peer("orix_map.py", tmp_path / "map.ang", tmp_path / "read.npz")
    read, known = np.load(tmp_path / "read.npz"), phases >= 0
    assert phases[7] == -1
    assert known.mean() > 0.7
    assert tuple(read["shape"]) == SCAN
    assert read["names"].tolist() == [(*names, "not_indexed")[phase] for phase in phases]
    ours = from_euler(turns).reshape(-1, 3, 3)
    np.testing.assert_allclose(read["to_crystal"].mT[known], ours[known], atol=1e-4)
    np.testing.assert_allclose(read["colours"], colours.reshape(3, 3, -1).mT, atol=0.02)
