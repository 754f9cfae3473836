"""The beam's deflections in scan axes, for the stages that retrieve the phase."""

from dataclasses import replace

import numpy as np

from stream4d.analysis.calibration.surface import SHAPES
from stream4d.analysis.dpc import integrate_dpc, remove_descan
from stream4d.model.calibration import Calibration
from stream4d.model.data import RealSlice
from stream4d.stages.scan import Scan


def oriented_calibration(scan: Scan) -> Calibration:
    """The scan's calibration, with the curl's best guess where the rotation was left unknown."""
    geometry = scan.stages["calibration"].values
    if scan.calibration.rotation_deg is not None or "curl_rotation_deg" not in geometry:
        return scan.calibration
    angle, flip = float(geometry["curl_rotation_deg"]), bool(geometry["curl_flip"])
    return replace(scan.calibration, rotation_deg=angle, flip=flip)


def dpc_results(scan: Scan, calibration: Calibration) -> dict[str, RealSlice]:
    """The phase, and the deflections in scan axes that it was integrated from."""
    com_x, com_y = (
        np.where(scan.usable, scan[f"com_{axis}"] - scan[f"origin_{axis}"], np.nan) for axis in "xy"
    )
    # A background makes the centre of mass move less than the origin, so some descan is left.
    geometry = scan.stages["calibration"].values
    matters = float(geometry["descan_px"]) > np.nanstd(com_x) + np.nanstd(com_y)
    degree = SHAPES.index(str(geometry["origin_fit"])) if matters else 0
    x, y = remove_descan(com_x, com_y, matrix=calibration.detector_to_scan(), max_degree=degree)
    step, filters = calibration.scan_step, scan.settings.dpc
    phase = integrate_dpc(
        x, y, step=step or 1.0, low_pass=filters.low_pass, high_pass=filters.high_pass
    )
    units = "Å⁻¹" if calibration.q_pixel_size else "pixels"
    return {
        "dpc_phase": RealSlice(phase, "rad" if calibration.q_pixel_size and step else "arbitrary"),
        "dpc_deflection_x": RealSlice(x, units),
        "dpc_deflection_y": RealSlice(y, units),
    }
