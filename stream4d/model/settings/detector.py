"""Settings of frame correction, electron counting and virtual detectors."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from stream4d.model.settings.base import Region, Section


class DetectorSettings(Section):
    dark: Path | None = None
    """A dark frame, or a stack whose mean is used. Corrected = (raw − dark) × gain."""
    gain: Path | None = None
    """A gain reference."""
    mask: Path | None = None
    """An image that is true on bad pixels."""
    find_bad_pixels: bool = True
    """Also find hot and stuck pixels in the data."""
    crop: Region | None = None
    """[row0, row1, col0, col1], half-open: the pixels to analyse."""
    binning: PositiveInt = 1
    """Sum this many pixels along each axis, after cropping."""
    channel: str | int | None = None
    """For cameras that send several thresholds: a name, or an index from 0. Default: the first."""


class CountingSettings(Section):
    enabled: bool = False
    """Count electrons, and build every product from the counted frames."""
    threshold: PositiveFloat | None = None
    """Least height of an electron, in dark-subtracted units. Default: measured."""
    xray_threshold: PositiveFloat | None = None
    """Events above this are X-rays. Default: measured."""
    subpixel: bool = False
    """Store each electron's position to a fraction of a pixel."""


class Circle(Section):
    shape: Literal["circle"] = "circle"
    radius: PositiveFloat
    center: tuple[float, float] | None = None


class Annulus(Section):
    shape: Literal["annulus"] = "annulus"
    inner: NonNegativeFloat
    outer: PositiveFloat
    center: tuple[float, float] | None = None


class Segment(Section):
    shape: Literal["segment"] = "segment"
    inner: NonNegativeFloat = 0.0
    outer: PositiveFloat
    start_deg: float
    end_deg: float
    center: tuple[float, float] | None = None


class Rectangle(Section):
    shape: Literal["rectangle"] = "rectangle"
    size: tuple[PositiveFloat, PositiveFloat]
    center: tuple[float, float] | None = None


class MaskFile(Section):
    shape: Literal["mask"] = "mask"
    file: Path


VirtualDetector = Annotated[
    Circle | Annulus | Segment | Rectangle | MaskFile, Field(discriminator="shape")
]
