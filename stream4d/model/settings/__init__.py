"""The validated settings of a scan."""

from typing import Any, Literal

from pydantic import Field, PositiveFloat, PositiveInt

from stream4d.model.settings.base import Section
from stream4d.model.settings.calibration import CalibrationSettings
from stream4d.model.settings.cameras import DectrisSettings, MerlinSettings
from stream4d.model.settings.classes import ClassSettings
from stream4d.model.settings.crystals import CrystalName, Structure
from stream4d.model.settings.detector import (
    CountingSettings,
    DetectorName,
    DetectorSettings,
    VirtualDetector,
)
from stream4d.model.settings.disks import DiskSettings, ProbeSettings
from stream4d.model.settings.file import FileSettings
from stream4d.model.settings.glass import FemSettings, RdfSettings
from stream4d.model.settings.phase import DpcSettings, ParallaxSettings, PtychoSettings, SsbSettings
from stream4d.model.settings.record import RecordSettings
from stream4d.model.settings.scan import BeamSettings, ScanSettings
from stream4d.model.settings.strain import StrainSettings
from stream4d.model.settings.survey import SurveySettings


class Settings(Section):
    """Every setting, in sections. None needs to be given."""

    scan: ScanSettings = ScanSettings()
    beam: BeamSettings = BeamSettings()
    detector: DetectorSettings = DetectorSettings()
    counting: CountingSettings = CountingSettings()
    survey: SurveySettings = SurveySettings()
    probe: ProbeSettings = ProbeSettings()
    disks: DiskSettings = DiskSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    strain: StrainSettings = StrainSettings()
    classes: ClassSettings = ClassSettings()
    rdf: RdfSettings = RdfSettings()
    fem: FemSettings = FemSettings()
    dpc: DpcSettings = DpcSettings()
    ssb: SsbSettings = SsbSettings()
    parallax: ParallaxSettings = ParallaxSettings()
    ptycho: PtychoSettings = PtychoSettings()
    record: RecordSettings = RecordSettings()
    file: FileSettings = FileSettings()
    dectris: DectrisSettings = DectrisSettings()
    merlin: MerlinSettings = MerlinSettings()
    detectors: dict[DetectorName, VirtualDetector] = Field(default_factory=dict)
    """Virtual detectors by name. Each gives the image `image_NAME`."""
    crystals: dict[CrystalName, Structure] = Field(default_factory=dict)
    """Phases by name, whose orientations are mapped: each a CIF file, or a built-in structure
    such as `Cu`, `Si`, `Ti`, `austenite` or `ferrite`. They are numbered from 0 in this order."""
    preview: bool | Literal["auto"] = "auto"
    """`true`: show scans and keep nothing. `false`: keep every scan. `auto`: the same, but of a
    series that the camera announces as endless, keep the first pass and preview the rest."""
    analyses: Literal["auto"] | list[str] = "auto"
    """`auto`, or the stages to run with what they depend on. `[]` keeps live products only."""
    workers: PositiveInt | None = Field(default=None, le=1024)
    """Threads. Default: one per core."""
    stage_timeout: PositiveFloat = 600.0
    """Seconds without progress after which a stage counts as hung and is stopped."""
    plugins: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """Free-form values for your own operators and stages, under their names."""

    def as_dict(self) -> dict[str, Any]:
        """Nested plain values, fit for TOML or JSON. Unset optional values are left out."""
        return self.model_dump(mode="json", exclude_none=True)
