"""The stage that integrates the centre of mass into a phase image."""

import numpy as np

from stream4d.analysis.calibration.surface import SHAPES
from stream4d.model.calibration import Calibration
from stream4d.model.data import RealSlice
from stream4d.model.findings import Geometry
from stream4d.stages.calibration.rotation import best_guess
from stream4d.stages.phase.integration import dpc_images
from stream4d.stages.scan import Scan, Skip
from stream4d.stages.stage import Stage, StageOutput


class DpcStage(Stage):
    """Needs no frames: the centre of mass is a live product."""

    name = "dpc"
    rests_on = ("noise", "origin")
    needs = ("calibration",)

    def run(self, scan: Scan) -> StageOutput:
        geometry = scan.findings(Geometry)
        if scan.usable.sum() < 2:
            raise Skip("a phase needs at least two positions: check scan.shape")
        if obstacle := geometry.no_phase_reason:
            if not scan.requested:
                raise Skip(f'{obstacle}: set analyses=["dpc"] to integrate it all the same')
            scan.warn(f"{obstacle}, so the image is not a true phase")
        calibration = best_guess(scan, "the phase may have the wrong sign")
        missing = {
            "calibration.q_pixel_size": calibration.q_pixel_size,
            "scan.step": calibration.scan_step,
        }
        if names := " and ".join(name for name, value in missing.items() if value is None):
            scan.warn(f"the phase is in arbitrary units: set {names} for radians")
        return StageOutput(_results(scan, geometry, calibration))


def _results(scan: Scan, geometry: Geometry, calibration: Calibration) -> dict[str, RealSlice]:
    """The phase, and the deflections in scan axes that it was integrated from."""
    com_x, com_y = (
        np.where(scan.usable, scan[f"com_{axis}"] - scan[f"origin_{axis}"], np.nan) for axis in "xy"
    )
    # A background makes the centre of mass move less than the origin, so some descan is left.
    matters = geometry.descan_px > np.nanstd(com_x) + np.nanstd(com_y)
    degree = SHAPES.index(geometry.origin_fit) if matters else 0
    images = dpc_images(com_x, com_y, calibration, scan.settings.dpc, descan_degree=degree)
    return {
        "dpc_phase": images.phase,
        "dpc_deflection_x": images.deflection_x,
        "dpc_deflection_y": images.deflection_y,
    }
