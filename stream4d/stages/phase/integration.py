"""From the centre of mass to DPC images, for the `dpc` stage and the live view alike."""

from dataclasses import dataclass

import numpy as np

from stream4d.analysis.dpc import integrate_dpc, remove_descan
from stream4d.model.calibration import Calibration
from stream4d.model.data import RealSlice
from stream4d.model.settings.phase import DpcSettings


@dataclass(frozen=True, eq=False)
class DpcImages:
    """The phase, and the deflections in scan axes that it was integrated from."""

    phase: RealSlice
    deflection_x: RealSlice
    deflection_y: RealSlice


def dpc_images(
    com_x: np.ndarray,
    com_y: np.ndarray,
    calibration: Calibration,
    filters: DpcSettings,
    *,
    descan_degree: int,
    stride: float = 1.0,
    iterations: int = 10,
) -> DpcImages:
    """Remove the descan, turn the deflections into scan axes and integrate them.

    Parameters
    ----------
    com_x, com_y
        In detector pixels. NaN where there is no measurement.
    descan_degree
        The highest degree of the baseline that may be removed.
    stride
        Scan positions from one value to the next, if the maps have been thinned.
    iterations
        As in `integrate_dpc`.
    """
    matrix, steps = calibration.detector_to_scan(), calibration.scan_steps
    along_x, along_y = steps or (1.0, 1.0)
    step = along_x * stride, along_y * stride
    x, y = remove_descan(com_x, com_y, matrix=matrix, max_degree=descan_degree, step=step)
    phase = integrate_dpc(
        x,
        y,
        step=step,
        iterations=iterations,
        low_pass=filters.low_pass,
        high_pass=filters.high_pass,
    )
    units = "Å⁻¹" if calibration.q_pixel_size else "pixels"
    return DpcImages(
        RealSlice(phase, "rad" if calibration.q_pixel_size and steps else "arbitrary"),
        RealSlice(x, units),
        RealSlice(y, units),
    )
