"""Warnings for a scan whose frames seem to have been put in the wrong places."""

from collections.abc import Mapping

import numpy as np

from stream4d.analysis.raster import better_width, rows_alternate
from stream4d.model.data import Result
from stream4d.model.plan import Plan

_MAPS = ("image_total", "image_bf", "image_adf", "com_x", "com_y")
_MAX_POSITIONS = 2**18
"""The first rows of a larger scan are evidence enough."""


def raster_warnings(plan: Plan, results: Mapping[str, Result], valid: np.ndarray) -> list[str]:
    """Each names the setting that would fit. Cropped or binned scans are not judged."""
    layout, scan = plan.layout, plan.settings.scan
    if layout.shape != layout.raw_shape:
        return []
    rows, cols = layout.shape
    head = slice(max(16, _MAX_POSITIONS // cols))
    maps = [
        np.where(valid[head], np.asarray(results[name].data[head], float), np.nan)
        for name in _MAPS
        if name in results
    ]
    if rows_alternate(maps):
        other = "serpentine" if scan.order == "raster" else "raster"
        return [f"every second row of the scan looks reversed: if so, set scan.order={other}"]
    if plan.shape_is_sure or scan.order != "raster" or scan.frames_per_position > 1:
        return []
    width = better_width(maps, scan.flyback)
    if width is None:
        return []
    frames = layout.stream_count - scan.offset
    fits = [
        f"scan.shape={round(frames / width)}x{width}" + " and scan.flyback=0" * bool(scan.flyback)
    ]
    if rows > 1 and 0 <= width - cols <= max(4, cols // 8):
        fits.insert(0, f"scan.flyback={width - cols}")
    return [
        f"the scan looks sheared: its rows repeat every {width:,} frames, not "
        f"{cols + scan.flyback:,}. If so, set {', or '.join(fits)}"
    ]
