"""The calibration that `calibration.file` carries over from an earlier scan."""

from dataclasses import replace

from stream4d.formats.results import Results
from stream4d.model.calibration import Calibration
from stream4d.model.errors import InputError
from stream4d.stages.scan import Scan


def carried_calibration(scan: Scan) -> Calibration:
    """The earlier scan's values at this scan's binning. All None when there is no such file."""
    path = scan.settings.calibration.file
    if path is None:
        return Calibration()
    try:
        with Results(path) as earlier:
            carried, detector = earlier.calibration, earlier.settings.get("detector", {})
    except (InputError, OSError) as error:
        scan.warn(f"calibration.file was not used: {error}")
        return Calibration()
    if carried.q_pixel_size is None:
        scan.warn(f"calibration.file holds no pixel size: {path}")
        return carried
    binning = scan.setup.correction.binning / detector.get("binning", 1)
    return replace(carried, q_pixel_size=carried.q_pixel_size * binning)
