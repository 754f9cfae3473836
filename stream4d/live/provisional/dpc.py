"""DPC of the part of a scan that has come, or at a rotation that is being tried."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from stream4d.analysis.calibration.surface import fit_surface
from stream4d.live.snapshots import map_step
from stream4d.model.calibration import Calibration
from stream4d.model.data import RealSlice, Result
from stream4d.model.settings.phase import DpcSettings
from stream4d.stages.calibration.curl import IMAGES, Deflections
from stream4d.stages.phase.integration import dpc_images

_MOST_POSITIONS = 2**15
_MOST_POSITIONS_CHOSEN = 2**17
"""A rotation that is being tried is worth more detail than a map that is soon replaced."""
_ITERATIONS = 4
"""Fewer than the stage's: the rest change the image by a few per cent."""

RotationSource = Literal["chosen", "calibration", "parallax", "curl", "unknown"]


@dataclass(frozen=True)
class Orientation:
    """The rotation and mirror between detector and scan."""

    rotation_deg: float
    flip: bool

    def applied_to(self, calibration: Calibration) -> Calibration:
        return replace(calibration, rotation_deg=self.rotation_deg, flip=self.flip)


@dataclass(frozen=True, eq=False)
class ProvisionalDpc:
    """DPC images, NaN where not yet scanned. They may be thinned, but cover the whole scan.

    Attributes
    ----------
    deflection
        x + iy, in scan axes.
    orientation, source
        What they were made with, and where that came from. An unknown rotation is taken as 0°.
    """

    deflection: RealSlice
    phase: RealSlice
    orientation: Orientation
    source: RotationSource

    def as_results(self) -> dict[str, Result]:
        return {"com": self.deflection, "dpc_phase": self.phase}


def provisional_dpc(
    maps: Mapping[str, Result],
    scan_shape: tuple[int, int],
    calibration: Calibration,
    filters: DpcSettings | None = None,
    chosen: Orientation | None = None,
    measured: Orientation | None = None,
) -> ProvisionalDpc | None:
    """DPC from the live maps, which may be thinned. None until two positions have come.

    The orientation is the `chosen` one, else the calibration's, else the one that live parallax
    has `measured`, else the curl's.
    """
    if not {"com_x", "com_y"} <= maps.keys():
        return None
    step = map_step(maps["com_x"].data.shape, _MOST_POSITIONS_CHOSEN if chosen else _MOST_POSITIONS)
    com = np.stack([maps[f"com_{axis}"].data[::step, ::step] for axis in "xy"]).astype(float)
    known = np.isfinite(com).all(axis=0)
    if known.sum() < 2:
        return None
    rows = slice(0, int(np.flatnonzero(known.any(axis=1))[-1]) + 1)
    virtual = {name: maps[name].data[::step, ::step][rows] for name in IMAGES if name in maps}
    # The origin is fitted only at the scan's end, so the centre of mass's own baseline stands in.
    origin = fit_surface(com[:, rows], max_degree=1)
    offsets = np.tensordot(calibration.ellipse_correction(), com[:, rows] - origin.values, 1)
    deflections = Deflections.on_square_grid(offsets, virtual, calibration)
    orientation, source = _orientation(deflections, calibration, chosen, measured)
    images = dpc_images(
        com[0, rows],
        com[1, rows],
        orientation.applied_to(calibration),
        filters or DpcSettings(),
        descan_degree=origin.degree,
        stride=max(scan_shape) / max(known.shape),
        iterations=_ITERATIONS,
    )
    deflection, phase = np.full(known.shape, np.nan, np.complex64), np.full(known.shape, np.nan)
    deflection[rows] = images.deflection_x.data + 1j * images.deflection_y.data
    phase[rows] = images.phase.data
    return ProvisionalDpc(
        RealSlice(deflection, images.deflection_x.units),
        RealSlice(phase, images.phase.units),
        orientation,
        source,
    )


def _orientation(
    deflections: Deflections,
    calibration: Calibration,
    chosen: Orientation | None,
    measured: Orientation | None,
) -> tuple[Orientation, RotationSource]:
    if chosen:
        return chosen, "chosen"
    if calibration.rotation_deg is not None:
        return Orientation(calibration.rotation_deg, bool(calibration.flip)), "calibration"
    if measured:
        return measured, "parallax"
    found = deflections.least_curl(flip=calibration.flip)
    if found.doubt:
        return Orientation(0.0, bool(calibration.flip)), "unknown"
    return Orientation(round(found.angle_deg, 1), found.flip), "curl"
