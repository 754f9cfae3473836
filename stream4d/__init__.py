"""Live 4D-STEM processing. The names listed here are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stream4d.model.version import __version__ as __version__

if TYPE_CHECKING:
    from stream4d.api.analysis import analyze, rerun
    from stream4d.api.camera import Camera
    from stream4d.api.extending import register
    from stream4d.api.live import Live, Update
    from stream4d.api.results import Results, load
    from stream4d.engine.operator import Operator, Output
    from stream4d.model.batch import Batch, Points
    from stream4d.model.calibration import Calibration
    from stream4d.model.data import (
        Curve,
        DataCube,
        DiffractionSlice,
        PointList,
        PointListArray,
        RealSlice,
    )
    from stream4d.model.errors import InputError
    from stream4d.stages.scan import Scan, Skip
    from stream4d.stages.stage import Stage, StageOutput

__all__ = [
    "Batch",
    "Calibration",
    "Camera",
    "Curve",
    "DataCube",
    "DiffractionSlice",
    "InputError",
    "Live",
    "Operator",
    "Output",
    "PointList",
    "PointListArray",
    "Points",
    "RealSlice",
    "Results",
    "Scan",
    "Skip",
    "Stage",
    "StageOutput",
    "Update",
    "analyze",
    "load",
    "register",
    "rerun",
]

# Loaded on first use, so that a command's help and `load` do not wait for numba.
_HOMES = {
    "api.analysis": "analyze rerun",
    "api.camera": "Camera",
    "api.extending": "register",
    "api.live": "Live Update",
    "api.results": "Results load",
    "stages.scan": "Scan Skip",
    "stages.stage": "Stage StageOutput",
    "engine.operator": "Operator Output",
    "model.batch": "Batch Points",
    "model.calibration": "Calibration",
    "model.data": "Curve DataCube DiffractionSlice PointList PointListArray RealSlice",
    "model.errors": "InputError",
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
