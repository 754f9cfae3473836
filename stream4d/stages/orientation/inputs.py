"""What orientation mapping needs of the settings and the calibration."""

import numpy as np

from stream4d.analysis.disks.finder import DEFAULT_RADIUS
from stream4d.analysis.orientation.library import Library, library_of
from stream4d.formats.cif import read_crystals
from stream4d.model.calibration import Calibration
from stream4d.model.setup import Setup
from stream4d.stages.scan import Skip

# How far a pixel size may be wrong: if it was given or measured on a standard, and if it comes
# from the probe's radius. A wider search would index an unlisted phase of the same structure.
_CALIBRATED, _FROM_PROBE = 0.05, 0.25


def library_for(setup: Setup) -> Library:
    """The library of the listed crystals, or `Skip` with the setting that is missing."""
    crystals, voltage_kv = setup.settings.crystals, setup.settings.beam.voltage_kv
    if not crystals:
        raise Skip("no crystal is named: set crystals.NAME to a CIF file, or a name such as Cu")
    if voltage_kv is None:
        raise Skip("the voltage is unknown: set beam.voltage_kv")
    return library_of(tuple(read_crystals(crystals).values()), voltage_kv)


def size_tolerance(setup: Setup, calibration: Calibration) -> float | None:
    """The fraction within which the pixel size is refined; None if it has to be found."""
    given = setup.settings.calibration
    if calibration.q_pixel_size is None:
        return None
    return _CALIBRATED if given.q_pixel_size or given.standard or given.file else _FROM_PROBE


def disk_radius(setup: Setup) -> float:
    return setup.beam.radius or DEFAULT_RADIUS


def distortion(matrix: np.ndarray, calibration: Calibration) -> float:
    """Long over short axis of what a fitted matrix corrects beyond the calibration."""
    return float(np.linalg.cond(matrix @ np.linalg.inv(calibration.detector_to_scan())))
