"""A scan as it is to be shown, whether it is running or in a file."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from stream4d.model.calibration import Calibration
from stream4d.model.data import DiffractionSlice, PointListArray, RealSlice, Result
from stream4d.model.record import ScanRecord, StageReport

if TYPE_CHECKING:
    from stream4d.formats.results import Results

_MOST_VALUES = 2**23


@dataclass(frozen=True, eq=False)
class Scene:
    """What figures are made from. It holds no file open.

    Attributes
    ----------
    results
        Maps cover the whole scan, but may have been thinned to fewer elements than it has.
    notes
        A remark on a result, such as `provisional`.
    """

    scan_id: str
    scan_shape: tuple[int, int]
    frame_shape: tuple[int, int]
    results: Mapping[str, Result]
    calibration: Calibration
    stages: Mapping[str, StageReport] = field(default_factory=dict)
    stats: Mapping[str, Any] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: Mapping[str, str] = field(default_factory=dict)


def scene_of(scan: "ScanRecord | Results") -> Scene:
    """The scene of a finished scan."""
    if isinstance(scan, ScanRecord):
        results = {name: _detached(result) for name, result in scan.results.items()}
    else:
        results = {name: _detached(scan.result(name)) for name in scan}
    return Scene(
        scan.scan_id,
        scan.scan_shape,
        scan.frame_shape,
        results,
        scan.calibration,
        scan.stages,
        scan.stats,
        scan.settings,
        scan.warnings,
    )


def _detached(result: Result) -> Result:
    """A copy of bounded size. A table per position becomes a map of its number of rows."""
    if isinstance(result, PointListArray):
        result = RealSlice(result.counts.astype(np.float32))
    data = result.data
    if isinstance(result, RealSlice | DiffractionSlice) and data.size > _MOST_VALUES:
        step = math.ceil(math.sqrt(data.size / _MOST_VALUES))
        data = data[..., ::step, ::step]
    return replace(result, data=np.array(data))
