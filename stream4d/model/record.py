"""All that a finished scan's file holds besides its frames."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from stream4d.model.calibration import Calibration
from stream4d.model.data import Result

Figures = dict[str, float | int | bool | str]
"""A stage's single figures for the reader, with units in their names."""


@dataclass(frozen=True)
class StageReport:
    """How a stage went.

    Attributes
    ----------
    values
        Single figures for the reader, such as a confidence or a defocus.
    results
        The names of the results that it gave.
    findings
        What it hands to later stages, as plain values. `Findings.of` gives them their type.
    """

    status: Literal["done", "skipped", "failed"]
    reason: str = ""
    warnings: tuple[str, ...] = ()
    values: Mapping[str, float | int | bool | str] = field(default_factory=dict)
    seconds: float = 0.0
    results: tuple[str, ...] = ()
    findings: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class ScanRecord:
    """A scan's results and how they came about.

    Attributes
    ----------
    settings
        The settings used, as nested plain values.
    metadata
        The paper's groups: `microscope`, `sample`, `user`, `comments` and `original`.
    setup
        The packed setup, which lets a stage run again on the file's frames.
    """

    scan_id: str
    scan_shape: tuple[int, int]
    frame_shape: tuple[int, int]
    results: Mapping[str, Result]
    calibration: Calibration
    stages: Mapping[str, StageReport]
    stats: Mapping[str, int | float | str]
    settings: Mapping[str, Any]
    metadata: Mapping[str, Mapping[str, Any]]
    warnings: tuple[str, ...]
    log: tuple[str, ...]
    setup: bytes
