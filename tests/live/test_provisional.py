"""Provisional results, against the simulator's truth and the finished file."""

import numpy as np
import pytest

import stream4d
from stream4d.live.provisional.dpc import Orientation, provisional_dpc
from stream4d.model.calibration import Calibration
from stream4d.model.data import RealSlice
from stream4d_sim import Detector, simulate

SHAPE = (28, 32)


@pytest.fixture(scope="module")
def atomic(tmp_path_factory):
    detector = Detector(rotation_deg=-110, flip=True)
    scan = simulate("atomic", scan_shape=SHAPE, frame_shape=(24, 28), detector=detector)
    path = tmp_path_factory.mktemp("atomic") / "scan.emd"
    with stream4d.analyze(scan, path, {"analyses": ["dpc"]}, report=False) as results:
        yield scan, results


def maps_until(results, row):
    scanned = np.arange(SHAPE[0])[:, None] < row
    names = "com_x", "com_y", "image_adf"
    return {name: RealSlice(np.where(scanned, results[name], np.nan)) for name in names}


def test_part_of_a_scan_gives_the_true_orientation_and_phase(atomic):
    scan, results = atomic
    dpc = provisional_dpc(maps_until(results, 20), SHAPE, Calibration())
    assert dpc.source == "curl" and dpc.orientation.flip
    assert dpc.orientation.rotation_deg == pytest.approx(-110, abs=2)
    assert np.isnan(dpc.phase.data[20:]).all() and dpc.phase.units == "arbitrary"
    truth = scan.truth["phase_blurred"][:20]
    assert np.corrcoef(dpc.phase.data[:20].ravel(), truth.ravel())[0, 1] > 0.9


def test_a_whole_scan_gives_the_stage_s_phase_in_its_units(atomic):
    _, results = atomic
    dpc = provisional_dpc(maps_until(results, SHAPE[0]), SHAPE, results.calibration)
    assert (dpc.source, dpc.phase.units) == ("calibration", "rad")
    final = results["dpc_phase"]
    assert np.std(dpc.phase.data - final) < 0.05 * np.std(final)


def test_noise_gives_no_rotation_unless_one_is_chosen_and_no_positions_give_nothing(atomic):
    noise = np.random.default_rng(0).normal(size=(2, *SHAPE))
    maps = {"com_x": RealSlice(noise[0]), "com_y": RealSlice(noise[1])}
    assert provisional_dpc(maps, SHAPE, Calibration()).source == "unknown"
    chosen = provisional_dpc(maps, SHAPE, Calibration(), chosen=Orientation(30, True))
    assert (chosen.source, chosen.orientation) == ("chosen", Orientation(30, True))
    assert provisional_dpc(maps_until(atomic[1], 0), SHAPE, Calibration()) is None
