"""The stage that finds a scan's geometry."""

from dataclasses import replace

import numpy as np

from stream4d.analysis.calibration import calibrated_vector_map
from stream4d.analysis.polar import radial_profile
from stream4d.model.calibration import Calibration
from stream4d.model.data import Curve, DiffractionSlice, RealSlice, Result
from stream4d.stages.calibration import Values
from stream4d.stages.calibration.carried import carried_calibration
from stream4d.stages.calibration.origin import (
    Origin,
    locate_beamstop,
    locate_origin,
    trusted_probe_radius,
)
from stream4d.stages.calibration.rotation import choose_orientation, why_not_phase
from stream4d.stages.calibration.scale import choose_ellipse, choose_pixel_size, measure_rings
from stream4d.stages.scan import Scan
from stream4d.stages.stage import Stage, StageOutput


class CalibrationStage(Stage):
    """Beamstop, origin, ellipse, pixel size and rotation. What cannot be measured stays None."""

    name = "calibration"
    makes = ("origin_x", "origin_y", "beamstop")

    def run(self, scan: Scan) -> StageOutput:
        values: Values = {}
        carried = carried_calibration(scan)
        stop = locate_beamstop(scan, values)
        origin = locate_origin(scan, stop, values)
        rings = measure_rings(scan, stop, origin)
        ratio, direction = choose_ellipse(scan, rings, carried, values)
        radius = trusted_probe_radius(scan, stop, values)
        calibration = replace(
            scan.calibration,
            probe_radius=radius,
            q_pixel_size=choose_pixel_size(scan, rings, radius, carried, values),
            ellipse_ratio=ratio,
            ellipse_angle_deg=direction,
        )
        obstacle = values["no_phase_reason"] = why_not_phase(scan, stop, origin)
        ellipse = calibration.ellipse_correction()
        angle, flip = choose_orientation(scan, origin, ellipse, carried, obstacle, values)
        calibration = replace(calibration, rotation_deg=angle, flip=flip)
        return StageOutput(_results(scan, stop.mask, origin, calibration), values, calibration)


def _results(
    scan: Scan, beamstop: np.ndarray, origin: Origin, calibration: Calibration
) -> dict[str, Result]:
    origin_x, origin_y = origin.fit.values
    residual_x, residual_y = (origin.measured - origin.fit.values).astype(np.float32)
    profile = radial_profile(
        scan["dp_mean"],
        origin.mean,
        matrix=calibration.ellipse_correction(),
        mask=beamstop | scan.setup.bad_pixels,
        step=0.5,
    )
    size = calibration.q_pixel_size
    results: dict[str, Result] = {
        "origin_x": RealSlice(origin_x, "pixels"),
        "origin_y": RealSlice(origin_y, "pixels"),
        "origin_residual_x": RealSlice(residual_x, "pixels"),
        "origin_residual_y": RealSlice(residual_y, "pixels"),
        "beamstop": DiffractionSlice(beamstop),
        "radial_q": Curve(profile.radii * (size or 1.0), "Å⁻¹" if size else "pixels"),
        "radial_profile": Curve(profile.mean, axis="radial_q"),
    }
    if scan.peaks is not None:
        results["bvm_calibrated"] = DiffractionSlice(
            calibrated_vector_map(scan.peaks, origin_x, origin_y, calibration, beamstop.shape)
        )
    return results
