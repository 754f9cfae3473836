"""A preview's traces as results, so that they are drawn as any curve is."""

import numpy as np

from stream4d.live.preview.state import PreviewStatus, Traces
from stream4d.model.calibration import Calibration
from stream4d.model.data import Curve, Result
from stream4d_dashboard.figures.markup import number

_PASSES = 60
"""How many are shown. Counted back from the latest, so that the axis holds still."""


def trace_results(
    traces: Traces, preview: PreviewStatus, calibration: Calibration
) -> tuple[dict[str, Result], dict[str, str]]:
    """The curves, and the remarks in their captions."""
    if not preview.has_shape:
        length = max(map(len, traces.detectors.values()), default=0)
        signals = {
            name: Curve(_latest(values, length), "counts", "preview_frames")
            for name, values in traces.detectors.items()
        }
        return {"preview_frames": _counted_back(length), **signals}, {}
    steps = calibration.scan_steps
    # Rounded, lest the axis be stretched over the rounding errors of a still image.
    drift, units = traces.drift.round(3) * (steps or 1.0), "Å" if steps else "positions"
    length = min(_PASSES, 10 * (len(traces.passes) // 10 + 1))
    curves: dict[str, Result] = {
        "preview_passes": _counted_back(length),
        "preview_sharpness": Curve(_latest(traces.sharpness, length), "", "preview_passes"),
        "preview_drift_x": Curve(_latest(drift[:, 0], length), units, "preview_passes"),
        "preview_drift_y": Curve(_latest(drift[:, 1], length), units, "preview_passes"),
    }
    notes = {"preview_sharpness": "it peaks at focus"}
    if preview.sharpness is not None:
        notes["preview_sharpness"] = f"{number(preview.sharpness)}; it peaks at focus"
    if len(drift) and np.isfinite(drift[-1]).all():
        down, right = (number(round(float(part), 2)) for part in drift[-1])
        notes["preview_drift_x"] = f"{down}, {right} {units}"
    return curves, notes


def _counted_back(length: int) -> Curve:
    return Curve(np.arange(1.0 - length, 1), "0 is the latest")


def _latest(values: np.ndarray, length: int) -> np.ndarray:
    return np.concatenate([np.full(length, np.nan), values])[len(values) :]
