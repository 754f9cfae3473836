"""The survey's verdict on a scan: the detector's mask, the specimen, and how sure each answer is.

It is stored in files. Fields are numbers, tuples, text, arrays or None, and each has a default,
for files that were written without it. The noise and the direct beam are in `Beam`.
"""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

DOUBTFUL = 0.5
"""The confidence below which the runner-up is reported: odds of three to one."""

SHARP_RING = 0.13
"""Width at half height over radius, below which a ring is a powder's. Metallic glasses, the
sharpest, have about 0.15."""

Question = Literal["mask", "noise", "origin", "probe", "specimen"]
Content = Literal["disks", "overlapping_disks", "bright_field", "halo", "rings", "nothing"]
SCATTERING = ("disks", "halo", "rings")
"""The contents that lie outside the direct beam."""


@dataclass(frozen=True, eq=False)
class DetectorMask:
    """The pixels that never see the pattern, by kind: True on them, or None if there are none.

    Attributes
    ----------
    blank
        Borders, crosses and gaps between chips.
    aperture
        The shadow of an aperture round the pattern.
    beamstop
        Its arm and its tip.
    outliers
        How many of the sample's frames had a cosmic ray or the like taken out.
    tip
        The middle of the diffuse light, if the beamstop covers it.
    """

    blank: np.ndarray | None = None
    aperture: np.ndarray | None = None
    beamstop: np.ndarray | None = None
    outliers: int = 0
    tip: tuple[float, float] | None = None

    def over(self, bad_pixels: np.ndarray) -> np.ndarray:
        """True on the bad pixels and on every kind of shadow."""
        parts = [part for part in (self.blank, self.aperture, self.beamstop) if part is not None]
        return np.asarray(np.any([bad_pixels, *parts], axis=0))


@dataclass(frozen=True)
class Specimen:
    """What the patterns show besides the direct beam.

    Attributes
    ----------
    content
        What stands out over the scan. `disks`: separate Bragg disks or spots.
        `overlapping_disks`: a converged probe whose orders overlap, as at atomic resolution.
        `bright_field`: the direct beam alone. `halo`: a glass. `rings`: a powder.
    converged
        Whether the probe is too converged for separate disks, whatever the specimen. This is the
        one test of "atomic resolution".
    shares
        Under `disks`, the share of the sampled positions that show Bragg disks.
    """

    content: Content = "nothing"
    converged: bool = False
    shares: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Decision:
    """The answer to one question, and the next best.

    Attributes
    ----------
    confidence
        The chance of the answer less that of the runner-up: 0 for a toss-up, 1 for no rival.
    setting
        The key that overrides the answer.
    alternative
        The whole setting that would choose the runner-up, such as `beam.origin=[40, 52]`.
    given
        Whether the answer came from the settings.
    evidence
        The figures that were weighed, with units in their names.
    """

    answer: str = ""
    confidence: float = 1.0
    runner_up: str = ""
    setting: str = ""
    alternative: str = ""
    given: bool = False
    evidence: dict[str, float] = field(default_factory=dict)

    @property
    def doubtful(self) -> bool:
        return not self.given and self.confidence < DOUBTFUL


@dataclass(frozen=True, eq=False)
class Survey:
    """What the detector hides and the specimen holds, and each question's decision.

    Attributes
    ----------
    decisions
        By `Question`, in the order in which they were settled. Empty in format 1 files.
    """

    mask: DetectorMask = field(default_factory=DetectorMask)
    specimen: Specimen = field(default_factory=Specimen)
    decisions: dict[str, Decision] = field(default_factory=dict)

    def doubt(self, question: str) -> str:
        """A warning that names the alternative and its setting; empty if the answer is sure."""
        decision = self.decisions.get(question)
        if decision is None or not decision.doubtful:
            return ""
        rival = f", but may be {decision.runner_up}" if decision.runner_up else ""
        return (
            f"the {question} is in doubt (confidence {decision.confidence:.2f}): it was taken as "
            f"{decision.answer}{rival}. To change it, set "
            f"{decision.alternative or decision.setting}"
        )
