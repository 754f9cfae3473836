"""The contract of a stage: one analysis of a finished scan."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

from stream4d.model.calibration import Calibration
from stream4d.model.data import Result
from stream4d.model.findings import Findings
from stream4d.model.survey import Question
from stream4d.stages.scan import Scan


@dataclass(frozen=True)
class StageOutput:
    """What a stage made.

    Attributes
    ----------
    values
        Single figures for the reader, with units in their names. No stage reads them.
    calibration
        Replaces the scan's calibration for later stages and in the file. Of the built-in
        stages, only `calibration` gives one.
    findings
        What later stages need to know. They get it from `scan.findings`.
    """

    results: Mapping[str, Result]
    values: Mapping[str, float | int | bool | str] = field(default_factory=dict)
    calibration: Calibration | None = None
    findings: Findings | None = None


class Stage(ABC):
    """Runs in another process after the last frame. Its failure costs no other result."""

    name: ClassVar[str]
    needs: ClassVar[tuple[str, ...]] = ()
    """Stages that must have succeeded. Asking for this stage runs them too."""
    uses: ClassVar[tuple[str, ...]] = ()
    """Stages that run first and are drawn on if they succeed. Asking for this one runs them too."""
    rests_on: ClassVar[tuple[Question, ...]] = ()
    """The survey's answers that it takes on trust. A doubt about one becomes its warning."""
    makes: ClassVar[tuple[str, ...]] = ()
    """Names of its main results, as a note to whoever reads its code. Nothing checks them."""
    replaces: ClassVar[tuple[str, ...]] = ()
    """Operators whose results it replaces with better ones. It runs again when they do."""

    @abstractmethod
    def run(self, scan: Scan) -> StageOutput:
        """Analyse the scan, or raise `Skip` with the reason and the setting that would help."""
