"""Live parallax and direct ptychography, on scans that arrive row by row."""

import numpy as np
import pytest

from stream4d.live.provisional.calibration import provisional_calibration
from stream4d.live.provisional.dpc import provisional_dpc
from stream4d.live.provisional.phase import LivePhase
from stream4d_sim import Detector, simulate
from support.geometry import angle_between, correlation
from support.phase import CRYO_OPTICS, cryo_frames, true_phase
from support.scans import make_scan


class Arriving:
    """A scan of which the first `rows` have come, served a hundred frames at a time."""

    def __init__(self, frames, settings):
        self.frames, self.rows, self.scan = frames, 0, make_scan(frames, settings)
        self.lost = np.zeros(frames.shape[:2], bool)
        self.calibration = provisional_calibration(self.scan.setup)
        self.live = LivePhase(self.scan.setup, self)

    def ready(self, region):
        come = (np.indices(self.lost.shape)[0] < self.rows) & ~self.lost
        return come[region], np.zeros_like(come)[region]

    def frame_crops(self, positions, box, binning):
        served = positions[:100]
        assert self.ready(np.s_[:, :])[0].ravel()[served].all()
        crops = self.frames[np.divmod(served, self.lost.shape[1])][
            :, box[0] : box[1], box[2] : box[3]
        ]
        bins = crops.reshape(len(crops), -1, binning, crops.shape[2] // binning, binning)
        return served, bins.sum(axis=(2, 4), dtype=np.float32)

    def up_to(self, rows):
        self.rows = rows
        shown = self.live.update(self.calibration, self.scan.results)
        while self.live.pending:
            shown = self.live.update(self.calibration, self.scan.results)
        return shown


def test_the_focus_shows_within_a_tenth_of_the_scan_and_the_image_builds_up():
    detector = Detector(rotation_deg=50, flip=True, ellipse_ratio=1.08, ellipse_angle_deg=20)
    simulated = simulate("defocused", scan_shape=(40, 36), detector=detector, astigmatism=1e4)
    scan = Arriving(simulated.datacube(), simulated.start.settings)
    scan.lost[9, 3:20] = True
    assert scan.up_to(3) is None

    first = scan.up_to(4)
    focus, image = first.focus, first.results["parallax_phase"].data
    assert abs(abs(focus.defocus) - 1e5) < 3 * focus.defocus_error < 1.5e4
    assert abs(focus.astigmatism - 1e4) < 3 * focus.astigmatism_error
    assert angle_between(2 * focus.rotation_deg, 100) / 2 < 3 * focus.rotation_error_deg < 3
    assert focus.flip
    assert focus.defocus > 0 or not focus.sign_known
    assert np.isfinite(image).mean() == pytest.approx(0.1)

    for rows in range(8, 41, 4):
        last = scan.up_to(rows)
    image = last.results["parallax_phase"].data
    assert last.focus.sign_known
    assert last.focus.defocus == pytest.approx(1e5, rel=0.05)
    assert correlation(image, true_phase(simulated.truth, image.shape)) > 0.75

    dpc = provisional_dpc(scan.scan.results, (40, 36), scan.calibration, measured=last.orientation)
    assert dpc.source == "parallax"
    assert angle_between(dpc.orientation.rotation_deg, 50) < 1


def test_a_repeated_scan_follows_the_focus():
    settings = {"calibration": {"rotation_deg": 0.0, "flip": False}}
    near, far = (simulate("defocused", scan_shape=(8, 30), defocus=d) for d in (7e4, 1.2e5))
    scan = Arriving(near.datacube(), near.start.settings | settings)
    assert scan.up_to(8).focus.defocus == pytest.approx(7e4, rel=0.05)
    scan.frames = far.datacube()
    scan.live.restart()
    assert scan.up_to(8).focus.defocus == pytest.approx(1.2e5, rel=0.05)


def test_a_probe_in_focus_gives_direct_ptychography_even_when_the_viewer_is_late():
    detector = Detector(rotation_deg=110)
    simulated = simulate("atomic", scan_shape=(60, 36), frame_shape=(40, 44), detector=detector)
    shown = Arriving(simulated.datacube(), simulated.start.settings).up_to(60)
    assert (
        correlation(shown.results["ssb_phase"].data, simulated.truth["phase_band_limited"]) > 0.85
    )
    assert abs(shown.focus.defocus) < 5
    assert angle_between(shown.orientation.rotation_deg, 110) < 3


def test_the_first_tenth_of_the_real_scan_agrees_with_the_whole(data):
    focus = Arriving(cryo_frames(data), CRYO_OPTICS).up_to(6).focus
    assert abs(abs(focus.defocus) - 1.275e5) < 3 * focus.defocus_error < 1.5e4
    assert angle_between(2 * focus.rotation_deg, 2 * 120.7) < 2
    assert focus.defocus > 0 or not focus.sign_known


def test_a_crystal_is_left_alone():
    simulated = simulate("crystal", scan_shape=(8, 8), frame_shape=(96, 96))
    assert Arriving(simulated.datacube(), simulated.start.settings).up_to(8) is None
