"""What one stage hands to later ones, besides its results.

Findings are stored with the stage's report, so a later stage can run again on a finished file.
Their fields are plain values. Each needs a default, for files that were written without it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

from pydantic import TypeAdapter

from stream4d.model.record import StageReport


@dataclass(frozen=True)
class Findings:
    """The base of all findings. `stage` names the stage that makes them."""

    stage: ClassVar[str]

    @classmethod
    def of(cls, reports: Mapping[str, StageReport]) -> Self:
        """The findings in these reports; the defaults if their stage did not succeed."""
        report = reports.get(cls.stage)
        stored = {} if report is None else report.findings or _migrated(cls.stage, report)
        return TypeAdapter(cls).validate_python(stored)


@dataclass(frozen=True)
class Focus:
    """The probe's aberrations, as in `Aberrations`, and the orientation that they hold for.

    Attributes
    ----------
    significance
        Standard deviations by which the signal that they explain beats noise.
    defocus_reversed
        Whether a given defocus would fit clearly better with the other sign.
    defocus_error, astigmatism_error, rotation_error_deg
        One standard deviation. Zero for what was given, or could not be refined.
    band
        Å⁻¹ up to which the fit found signal. Zero if it could not be refined.
    defocused
        Whether the probe is so far out of focus that the pixels' images are shifted.
    inputs
        The settings and calibration that it holds for. If one changes, it is out of date.
    """

    defocus: float = 0.0
    astigmatism: float = 0.0
    astigmatism_angle_deg: float = 0.0
    significance: float = 0.0
    rotation_deg: float | None = None
    flip: bool | None = None
    defocus_reversed: bool = False
    inputs: dict[str, float | bool | None] = field(default_factory=dict)
    coma: float = 0.0
    coma_angle_deg: float = 0.0
    spherical: float = 0.0
    defocus_error: float = 0.0
    astigmatism_error: float = 0.0
    rotation_error_deg: float = 0.0
    band: float = 0.0
    defocused: bool = False


@dataclass(frozen=True)
class Geometry(Findings):
    """What the calibration stage learned that `Calibration` does not hold.

    Attributes
    ----------
    origin_fit, descan_px
        The shape of the fitted origin, and how far it moves over the scan.
    no_phase_reason
        Why the centre of mass cannot be the gradient of a phase. Empty when it may be.
    curl_rotation_deg, curl_flip
        The orientation of least curl. Where the rotation is unknown it is the best guess, unless
        the focus has one.
    rotation_doubt
        Why a best guess is no more than that, and the settings that would choose its rival.
    focus
        None where ptychography does not apply.
    """

    stage = "calibration"

    origin_fit: str = "constant"
    descan_px: float = 0.0
    no_phase_reason: str = ""
    phase_contrast: bool = False
    rotation_source: str = "none"
    curl_rotation_deg: float | None = None
    curl_flip: bool = False
    rotation_doubt: str = ""
    focus: Focus | None = None


@dataclass(frozen=True)
class Halos(Findings):
    """How many glasses there are, and the camera's gain as their shot noise shows it."""

    stage = "halo"

    glasses: int = 0
    counts_per_electron: float = 1.0


@dataclass(frozen=True)
class ClassCounts(Findings):
    """Classes numbered below `crystalline` are crystals; the rest are glasses."""

    stage = "classes"

    crystalline: int = 0


@dataclass(frozen=True)
class StrainReference(Findings):
    """The row of `strain_lattices` that other scans are measured against."""

    stage = "strain"

    reference_grain: int = 0


_FORMAT_1_KEYS = {
    "calibration": (
        "origin_fit",
        "descan_px",
        "no_phase_reason",
        "phase_contrast",
        "rotation_source",
        "curl_rotation_deg",
        "curl_flip",
    ),
    "halo": ("glasses", "counts_per_electron"),
    "classes": ("crystalline",),
    "strain": ("reference_grain",),
}


def _migrated(stage: str, report: StageReport) -> dict[str, Any]:
    """The findings of a report that has only `values`.

    Format 1 files hold such reports, and a user's stage in place of a built-in one gives them.
    """
    keys = _FORMAT_1_KEYS.get(stage, ())
    return {key: report.values[key] for key in keys if key in report.values}
