"""Some rows of a running scan, cut to the bright field, as a small scan of their own."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from stream4d.analysis.calibration.surface import fit_surface
from stream4d.analysis.disk_edge import MIN_RADIUS, fit_disk_edge
from stream4d.analysis.probe.fresnel import geometric_radius
from stream4d.analysis.ptychography.bright_field import Block, BrightField
from stream4d.analysis.reduction import camera_offset
from stream4d.analysis.sampling import spread_mask
from stream4d.live.provisional.frames import CropAccess
from stream4d.model.batch import Batch
from stream4d.model.calibration import Calibration
from stream4d.model.data import RealSlice, Result
from stream4d.model.setup import Setup
from stream4d.stages.calibration.curl import IMAGES
from stream4d.stages.calibration.focus import true_descan
from stream4d.stages.scan import Scan

_LEAST_RADIUS = 16
"""Bins. A larger disk is binned, down to this."""
_REACH = 1.4
"""Radii about the origin that are read, which leaves room for descan and an oval disk."""
_EDGE_FRAMES = 128


@dataclass(frozen=True, eq=False)
class Strip:
    """Crops (rows, columns, height, width) from scan row `top` on. Zero where one is missing."""

    top: int
    crops: np.ndarray

    @property
    def rows(self) -> slice:
        return slice(self.top, self.top + len(self.crops))

    def joined(self, other: "Strip | None") -> "Strip":
        """With the other one, if they touch."""
        if other is None:
            return self
        upper, lower = sorted((self, other), key=lambda strip: strip.top)
        if upper.rows.stop != lower.top:
            return self
        return Strip(upper.top, np.concatenate([upper.crops, lower.crops]))


class StripReader:
    """Reads strips of one scan, whose beam has a radius."""

    def __init__(self, setup: Setup, frames: CropAccess) -> None:
        self._setup, self._frames = setup, frames
        origin, radius = np.array(setup.beam.origin), setup.beam.radius or 0.0
        self._binning = binning = max(int(radius / _LEAST_RADIUS), 1)
        first = np.maximum(origin - _REACH * radius - 2, 0).astype(int)
        last = np.minimum(origin + _REACH * radius + 3, setup.frame_shape).astype(int)
        rows, cols = ((last - first) // binning).tolist()
        top, left = first.tolist()
        self._box = top, top + rows * binning, left, left + cols * binning
        hidden = setup.hidden[top : self._box[1], left : self._box[3]]
        self._hidden = np.asarray(hidden.reshape(rows, binning, cols, binning).any(axis=(1, 3)))
        self._offset = camera_offset(setup) * binning**2
        self._disk: Calibration | None = None

    def read(self, rows: slice) -> Strip:
        ready = self._frames.ready((rows, slice(None)))[0]
        crops = np.zeros((ready.size, *self._hidden.shape), np.float32)
        first = rows.start * ready.shape[1]
        wanted = first + np.flatnonzero(ready)
        while wanted.size:
            served, block = self._frames.frame_crops(wanted, self._box, self._binning)
            if not served.size:
                break
            crops[served - first] = (block - self._offset) * ~self._hidden
            wanted = wanted[wanted > served[-1]]
        return Strip(rows.start, crops.reshape(*ready.shape, *self._hidden.shape))

    def as_scan(
        self, strip: Strip, calibration: Calibration, maps: Mapping[str, Result]
    ) -> tuple[Scan, BrightField] | None:
        """In the crops' own pixels. None if hardly any of its frames has light."""
        crops = strip.crops
        down, across = crops.sum(axis=3), crops.sum(axis=2)
        usable = (total := down.sum(axis=2)) > 0
        if usable.sum() < usable.size / 4:
            return None
        moments = [part @ np.arange(part.shape[2], dtype=np.float32) for part in (down, across)]
        com = np.array(moments, float) / np.where(usable, total, np.nan)
        origins = true_descan(com, fit_surface(com, max_degree=1)).values
        calibration = self._calibration(calibration, crops, origins, usable)
        arrays = {"valid": usable, "com_x": com[0], "com_y": com[1]}
        arrays |= {"origin_x": origins[0], "origin_y": origins[1]}
        for name in IMAGES:
            if name in maps and maps[name].data.shape == self._setup.scan_shape:
                arrays[name] = maps[name].data[strip.rows]
        results = {name: RealSlice(values) for name, values in arrays.items()}

        def read(function: Callable[[Batch], Block], where: np.ndarray) -> Iterator[Block]:
            frames = crops[where]
            yield function(Batch(np.flatnonzero(where), lambda: frames))

        radius, ellipse = calibration.probe_radius or 0.0, calibration.ellipse_correction()
        edge = (self._setup.beam.edge_width or 0.5) / self._binning
        field = BrightField(read, usable, origins, radius, ellipse, self._hidden, edge_width=edge)
        return Scan(
            replace(self._setup, scan_shape=usable.shape), results, calibration, None
        ), field

    def _calibration(
        self, given: Calibration, crops: np.ndarray, origins: np.ndarray, usable: np.ndarray
    ) -> Calibration:
        """For the crops' pixels. The shape of the disk is measured on the first strip."""
        radius = (given.probe_radius or 0.0) / self._binning
        if self._disk is None:
            some, self._disk = spread_mask(usable, _EDGE_FRAMES), Calibration(probe_radius=radius)
            if radius >= MIN_RADIUS and self._setup.settings.probe.radius is None:
                edge = fit_disk_edge(crops[some], origins[:, some].T, radius, self._hidden)
                if edge is not None and edge.is_oval:
                    self._disk = Calibration(
                        probe_radius=edge.radius,
                        ellipse_ratio=edge.ratio,
                        ellipse_angle_deg=edge.angle_deg,
                    )
                center = origins[:, some].mean(axis=1)
                outline = (
                    crops[usable].mean(axis=0),
                    tuple(center),
                    self._disk.probe_radius or radius,
                )
                self._disk = replace(
                    self._disk, probe_radius=geometric_radius(*outline, self._hidden)
                )
        true_radius = self._disk.probe_radius or radius
        size = given.q_pixel_size and given.q_pixel_size * self._binning
        settings = self._setup.settings.calibration
        if size and settings.q_pixel_size is None and settings.file is None:
            size *= radius / true_radius
        shape = given if given.ellipse_ratio else self._disk
        return replace(
            given,
            q_pixel_size=size,
            probe_radius=true_radius,
            ellipse_ratio=shape.ellipse_ratio,
            ellipse_angle_deg=shape.ellipse_angle_deg,
        )
