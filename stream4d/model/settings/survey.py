"""Settings that override the survey. `beam.origin` and `probe` do so too."""

from typing import Literal

from pydantic import PositiveFloat

from stream4d.model.settings.base import Section
from stream4d.model.survey import Content


class SurveySettings(Section):
    shadows: bool = True
    """Look for blank lines, an aperture and a beamstop, and leave them out of every fit."""
    offset: float | None = None
    """What a corrected pixel reads with no electrons. Default: measured."""
    counts_per_electron: PositiveFloat | None = None
    """The camera's gain, as its shot noise shows it. Default: measured."""
    specimen: Literal["auto"] | Content = "auto"
    """What the patterns hold: `disks`, `overlapping_disks`, `bright_field`, `halo`, `rings` or
    `nothing`."""
