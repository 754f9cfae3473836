"""A scan as it is to be shown, whether it is running or in a file."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from stream4d.model.calibration import Calibration
from stream4d.model.data import DiffractionSlice, PointListArray, RealSlice, Result
from stream4d.model.record import ScanRecord, StageReport

if TYPE_CHECKING:
    from stream4d.formats.results import Results

MOST_LAYERS = 24
_MOST_VALUES: dict[type, int] = {RealSlice: 2**20, DiffractionSlice: 2**22}
_LAYERS_IN_FULL = 6


@dataclass(frozen=True, eq=False)
class Scene:
    """What figures are made from. It holds no file open.

    Attributes
    ----------
    results
        Large images may have been thinned. A map still covers the whole scan.
    extents
        The shape that each image had before that.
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
    extents: Mapping[str, tuple[int, int]] = field(default_factory=dict)


def scene_of(scan: "ScanRecord | Results") -> Scene:
    """The scene of a finished scan."""
    if isinstance(scan, ScanRecord):
        stored: Iterable[tuple[str, Result]] = scan.results.items()
    else:
        stored = ((name, scan.result(name)) for name in scan)
    results, extents = {}, {}
    for name, result in stored:
        results[name] = _detached(result)
        if isinstance(result, RealSlice | DiffractionSlice):
            extents[name] = result.data.shape[-2:]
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
        extents=extents,
    )


def _detached(result: Result) -> Result:
    """A copy of bounded size. A table per position becomes a map of its number of rows."""
    if isinstance(result, PointListArray):
        result = RealSlice(result.counts.astype(np.float32))
    data = result.data
    if (most := _MOST_VALUES.get(type(result))) and data.ndim in (2, 3) and data.size:
        data = data[:MOST_LAYERS] if data.ndim == 3 else data
        load = max(math.prod(data.shape[-2:]), data.size / _LAYERS_IN_FULL) / most
        step = math.ceil(math.sqrt(load))
        data = data[..., ::step, ::step]
    return replace(result, data=np.array(data))
