"""The stage that finds a scan's geometry."""

import numpy as np

from stream4d.finalize.scan import Scan
from stream4d.finalize.stage import Stage, StageOutput
from stream4d.model.data import DiffractionSlice, RealSlice


class CalibrationStage(Stage):
    """The origin at every position, and the beamstop."""

    name = "calibration"
    makes = ("origin_x", "origin_y", "beamstop")

    def run(self, scan: Scan) -> StageOutput:
        row, col = scan.setup.beam.origin
        results = {
            "origin_x": RealSlice(np.full(scan.setup.scan_shape, float(row)), "pixels"),
            "origin_y": RealSlice(np.full(scan.setup.scan_shape, float(col)), "pixels"),
            "beamstop": DiffractionSlice(np.zeros(scan.setup.frame_shape, bool)),
        }
        return StageOutput(results, calibration=scan.calibration)
