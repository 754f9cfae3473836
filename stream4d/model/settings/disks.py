"""Settings of the probe and of disk finding."""

from pathlib import Path
from typing import Literal

from pydantic import Field, PositiveFloat

from stream4d.model.settings.base import Region, Section


class ProbeSettings(Section):
    file: Path | None = None
    """An image or stack of the probe over vacuum. Default: measured from the scan."""
    region: Region | None = None
    """[row0, row1, col0, col1]: positions over vacuum, aligned and averaged into the probe."""
    radius: PositiveFloat | None = None
    """Pixels: use a synthetic probe of this radius."""


class DiskSettings(Section):
    enabled: bool | Literal["auto"] = "auto"
    """Find Bragg disks. `auto`: where separate disks are possible."""
    threshold: PositiveFloat = 5.0
    """Least significance of a disk, in standard deviations of the noise."""
    min_spacing: PositiveFloat | None = None
    """Pixels: of two disks closer than this, the weaker is dropped. Default: 1.4 probe radii."""
    method: Literal["fit", "cross", "hybrid", "phase"] = "fit"
    """`fit`: a coarse search, then a fit of the probe. The others: Fourier correlation."""
    upsampling: int = Field(default=16, ge=1, le=256)
    """Fourier correlation only: steps per pixel about each maximum. 1 fits a parabola instead."""
