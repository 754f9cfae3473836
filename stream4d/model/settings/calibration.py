"""Settings of calibration."""

from pathlib import Path
from typing import Literal

from pydantic import PositiveFloat

from stream4d.model.settings.base import Section


class CalibrationSettings(Section):
    q_pixel_size: PositiveFloat | None = None
    """Å⁻¹ per camera pixel (before binning), with q = 1/d."""
    rotation_deg: float | None = None
    """Rotation from detector to scan axes. Default: measured where there is phase contrast."""
    flip: bool | None = None
    """Swap the detector's x and y before rotating."""
    standard: str | None = None
    """This scan shows a known standard, such as `Au`, `Al` or `Si`."""
    file: Path | None = None
    """An earlier .emd whose pixel size, ellipse and rotation to use."""
    follow_origin: bool | Literal["auto"] = "auto"
    """Move virtual detectors with the fitted origin. `auto`: when it strays enough to matter."""
