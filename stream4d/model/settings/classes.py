"""Settings of classification."""

from typing import Literal

from pydantic import Field, PositiveInt

from stream4d.model.settings.base import Section

FeatureKind = Literal["boolean", "amplitude", "intensity"]


class ClassSettings(Section):
    count: PositiveInt | None = Field(default=None, le=1000)
    """Number of classes, amorphous ones included. Default: chosen from the data."""
    features: FeatureKind = "amplitude"
    """What a Bragg disk contributes: 1, the square root of its intensity, or its intensity."""
