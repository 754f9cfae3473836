"""Simulated specimens with known truth, a detector model, and cameras that stream them.

Nothing here shares geometry or sign code with the analysis that it tests.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stream4d_sim.specimens import SPECIMENS

if TYPE_CHECKING:
    from stream4d_sim.detector import Detector
    from stream4d_sim.scan import SimulatedScan, simulate
    from stream4d_sim.senders.faults import Faults

__all__ = ["SPECIMENS", "Detector", "Faults", "SimulatedScan", "simulate"]

# Loaded on first use, so that a command's help does not wait for NumPy and numba.
_MODULES = {
    "Detector": "detector",
    "Faults": "senders.faults",
    "SimulatedScan": "scan",
    "simulate": "scan",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
