"""Virtual detectors follow a beam that wanders over the detector."""

from dataclasses import dataclass

import numpy as np
import pytest

from stream4d.model.batch import Batch
from stream4d.model.calibration import Calibration
from stream4d.model.data import RealSlice
from stream4d.model.probe import Beam
from stream4d.stages.followed_images import FollowedImages
from stream4d.stages.scan import Scan, Skip
from support.frames import corrected, disk, make_setup, reduce_batch

SCAN = (3, 5)


@dataclass
class FramesInMemory:
    frames: np.ndarray

    def map(self, function, positions):
        for block in np.array_split(positions, 3):
            yield function(Batch(block, lambda block=block: self.frames[block]))


def wandering_scan(pixels_per_step, follow="auto"):
    steps = np.indices(SCAN) - np.reshape((1, 2), (2, 1, 1))
    origins = np.reshape((22.0, 30.0), (2, 1, 1)) + pixels_per_step * steps
    frames = np.array([100 * disk((48, 64), at, 6) for at in origins.reshape(2, -1).T], np.float32)
    settings = {
        "calibration": {"follow_origin": follow},
        "detectors": {
            "core": {"shape": "circle", "radius": 3},
            "fixed": {"shape": "circle", "radius": 3, "center": (22, 30)},
        },
    }
    correction, batch = corrected(frames)
    setup = make_setup(correction, settings, beam=Beam((22.0, 30.0), 6.0), scan_shape=SCAN)
    live = reduce_batch(setup, batch)
    maps = {name: values.reshape(SCAN) for name, values in live.items() if values.ndim == 1}
    for values in maps.values():
        values[0, 1] = np.nan
    maps |= {"valid": np.isfinite(maps["com_x"]), "origin_x": origins[0], "origin_y": origins[1]}
    results = {name: RealSlice(values, "counts") for name, values in maps.items()}
    return Scan(setup, results, Calibration(), FramesInMemory(frames))


def test_descan_leaves_no_false_contrast():
    scan = wandering_scan(2.0)
    assert np.nanmax(scan["image_adf"]) > 0.1 * np.nanmax(scan["image_total"])
    results = FollowedImages().run(scan).results
    assert set(results) == {"image_bf", "image_abf", "image_adf", "image_core"}
    np.testing.assert_allclose(results["image_bf"].data, scan["image_total"])
    np.testing.assert_array_equal(results["image_adf"].data, 0 * scan["image_total"])
    assert np.ptp(results["image_core"].data[scan["valid"]]) == 0
    assert results["image_bf"].units == "counts"


@pytest.mark.parametrize(("pixels_per_step", "follow"), [(0.3, "auto"), (2.0, False)])
def test_detectors_stay_put_when_the_origin_does_or_when_told_to(pixels_per_step, follow):
    with pytest.raises(Skip, match="follow_origin=true"):
        FollowedImages().run(wandering_scan(pixels_per_step, follow))


def test_following_can_be_forced():
    output = FollowedImages().run(wandering_scan(0.3, True))
    assert output.values["largest_shift_px"] == pytest.approx(0.3 * np.hypot(1, 2))
