"""Settings of DPC and ptychography."""

from typing import Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from stream4d.model.settings.base import Section


class DpcSettings(Section):
    low_pass: PositiveFloat | None = None
    """Damp frequencies above this, in Å⁻¹ (per position if the step is unknown)."""
    high_pass: PositiveFloat | None = None
    """Damp frequencies below this, in the same units."""


class SsbSettings(Section):
    method: Literal["weighted", "sideband"] = "weighted"
    """`weighted`: the whole bright field, weighted by Γ. `sideband`: double overlaps only."""
    astigmatism: NonNegativeFloat | None = None
    """Å of twofold astigmatism. Default: fitted."""
    astigmatism_angle_deg: float = 0.0
    """Direction, in scan axes, along which the given astigmatism adds to `beam.defocus`."""
    regularization: PositiveFloat | None = None
    """Frequencies transferred with less than this share of the best power are damped.
    Default: chosen from the noise."""


class ParallaxSettings(Section):
    upsampling: int | None = Field(default=None, ge=1, le=16)
    """Pixels of the image to one step of the scan. Default: as many as the optics can fill."""


class PtychoSettings(Section):
    modes: int = Field(default=3, ge=1, le=6)
    """Incoherent modes of the probe. The time taken grows in proportion."""
    max_passes: PositiveInt = 100
    """Passes over the frames after which it stops, even if held-out positions still improve."""
    refine_positions: bool = True
    """Whether the positions may move off the scan's grid."""
