"""Settings of frame correction, electron counting and virtual detectors."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    StringConstraints,
    model_validator,
)

from stream4d.model.settings.base import Region, Section

LARGEST_RADIUS = 1e12


class DetectorSettings(Section):
    dark: Path | None = None
    """A dark frame, or a stack whose mean is used. Corrected = (raw − dark) × gain."""
    dark_edge: Literal["top", "bottom", "left", "right", "top+bottom", "left+right"] | None = None
    """Estimate dark streaks from this beam-free edge. `top` and `bottom` give one per column."""
    dark_edge_width: PositiveInt = 8
    """Pixels of that edge to use."""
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
    sigmas: PositiveFloat | None = None
    """Standard deviations of the noise to put the threshold at. Default: 4 to 6, as fits best."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.threshold and self.xray_threshold and self.xray_threshold <= self.threshold:
            raise ValueError("xray_threshold must be above threshold")
        return self


class _Placed(Section):
    center: tuple[float, float] | None = None
    """[row, column] in pixels. Default: the origin."""


class Circle(_Placed):
    shape: Literal["circle"] = "circle"
    radius: PositiveFloat = Field(le=LARGEST_RADIUS)
    """Pixels. May also be written `outer`."""

    @model_validator(mode="before")
    @classmethod
    def _accept_outer(cls, values: Any) -> Any:
        if isinstance(values, dict) and "radius" not in values:
            return {"radius" if key == "outer" else key: value for key, value in values.items()}
        return values


class _Ring(_Placed):
    inner: NonNegativeFloat = 0.0
    """Pixels at this distance from the centre are inside."""
    outer: PositiveFloat = Field(le=LARGEST_RADIUS)
    """Pixels at this distance from the centre are outside."""

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if self.inner >= self.outer:
            raise ValueError(f"inner ({self.inner:g}) must be less than outer ({self.outer:g})")
        return self


class Annulus(_Ring):
    shape: Literal["annulus"] = "annulus"


class Segment(_Ring):
    shape: Literal["segment"] = "segment"
    start_deg: float
    """Where the segment starts: 0° is down the rows (x), 90° along the columns (y)."""
    end_deg: float
    """Where it ends, turning from x towards y."""

    @model_validator(mode="after")
    def _has_width(self) -> Self:
        if self.start_deg == self.end_deg:
            raise ValueError("start_deg and end_deg must differ")
        return self


class Rectangle(_Placed):
    shape: Literal["rectangle"] = "rectangle"
    size: tuple[PositiveFloat, PositiveFloat]
    """[rows, columns]. Or give half-open bounds instead: `rows=[r0, r1], cols=[c0, c1]`."""

    @model_validator(mode="before")
    @classmethod
    def _accept_bounds(cls, values: Any) -> Any:
        if not isinstance(values, dict) or not {"rows", "cols"} & values.keys():
            return values
        rest = dict(values)
        try:
            bounds = [(float(a), float(b)) for a, b in (rest.pop("rows"), rest.pop("cols"))]
        except (KeyError, TypeError, ValueError):
            raise ValueError("a rectangle's bounds are rows=[r0, r1], cols=[c0, c1]") from None
        if {"size", "center"} & rest.keys():
            raise ValueError("give a rectangle either rows and cols, or size and center")
        if any(first >= end for first, end in bounds):
            raise ValueError("a rectangle's bounds need r0 < r1 and c0 < c1")
        return rest | {
            "size": [end - first for first, end in bounds],
            "center": [(first + end - 1) / 2 for first, end in bounds],
        }


class MaskFile(Section):
    shape: Literal["mask"] = "mask"
    file: Path
    """An image that is not zero inside the detector. Several such values are taken as weights."""


VirtualDetector = Annotated[
    Circle | Annulus | Segment | Rectangle | MaskFile, Field(discriminator="shape")
]


def _not_reserved(name: str) -> str:
    if name == "total":
        raise ValueError("image_total is the sum of the whole frame: choose another name")
    return name


DetectorName = Annotated[
    str, StringConstraints(pattern=r"^[A-Za-z0-9_-]{1,64}$"), AfterValidator(_not_reserved)
]
