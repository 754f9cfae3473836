"""Everything that is settled once per scan, before its frames are processed."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from stream4d.model.correction import Correction
from stream4d.model.probe import Beam
from stream4d.model.settings import Settings
from stream4d.model.survey import Survey


@dataclass(frozen=True, eq=False)
class Setup:
    """What operators and stages know of a scan. Shapes are those after cropping and binning.

    Attributes
    ----------
    detector_masks
        The image of each virtual detector that is given as a file, by the detector's name.
    survey
        The rest of the verdict that gave `beam`. Stages read it, and decide none of it again.
    """

    settings: Settings
    scan_shape: tuple[int, int]
    correction: Correction
    beam: Beam
    detector_masks: dict[str, np.ndarray]
    survey: Survey = field(default_factory=Survey)

    @property
    def frame_shape(self) -> tuple[int, int]:
        return self.correction.frame_shape

    @property
    def bad_pixels(self) -> np.ndarray:
        """True on the pixels that are left out. They hold zero in corrected frames."""
        return self.correction.bad_pixels

    @cached_property
    def hidden(self) -> np.ndarray:
        """True on every pixel that a fit must leave out: bad, blank or in a shadow."""
        return self.survey.mask.over(self.bad_pixels)
