"""Settings of calibration."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, PositiveFloat, model_validator

from stream4d.model.settings.base import Section
from stream4d.model.standards import standard_name


class CalibrationSettings(Section):
    q_pixel_size: PositiveFloat | None = None
    """Å⁻¹ per camera pixel (before binning), with q = 1/d."""
    rotation_deg: float | None = None
    """Rotation from detector to scan axes. Default: measured where there is phase contrast."""
    flip: bool | None = None
    """Swap the detector's x and y before rotating."""
    ellipse_ratio: float | None = Field(default=None, ge=1, le=2)
    """Long over short axis of a ring. Default: measured where there are sharp rings."""
    ellipse_angle_deg: float | None = None
    """Direction of the long axis on the detector. Goes with `ellipse_ratio`."""
    standard: Annotated[str, AfterValidator(standard_name)] | None = None
    """This scan shows a polycrystalline standard, such as `Au`, `Al` or `Si`. With `amorphous`
    its halo gives the ellipse alone."""
    file: Path | None = None
    """An earlier .emd whose pixel size, ellipse and rotation to use."""
    origin_fit: Literal["auto", "constant", "plane", "parabola"] = "auto"
    """How the origin moves over the scan. `auto`: the simplest that the data allow."""
    follow_origin: bool | Literal["auto"] = "auto"
    """Move virtual detectors with the fitted origin. `auto`: when it strays enough to matter."""
    beamstop: Path | None = None
    """An image that is true in the beamstop's shadow."""
    find_beamstop: bool = True
    """Look for a beamstop in the mean pattern when none is given."""
    shadow_image: Path | None = None
    """A defocused probe's shadow image of the scanned area, to measure rotation and mirror."""
    shadow_focus: Literal["over", "under"] = "over"
    """The side of focus on which the shadow image was taken. Underfocus turns it by 180°."""

    @model_validator(mode="after")
    def _whole_ellipse(self) -> Self:
        if self.ellipse_ratio is None and self.ellipse_angle_deg is not None:
            raise ValueError("ellipse_angle_deg needs ellipse_ratio")
        if (self.ellipse_ratio or 1) > 1 and self.ellipse_angle_deg is None:
            raise ValueError("ellipse_ratio needs ellipse_angle_deg")
        return self
