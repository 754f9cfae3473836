"""The disk finder for a scan."""

import numpy as np

from stream4d.analysis.disks.coarse_to_fine import CoarseToFineFinder
from stream4d.analysis.disks.fourier import FourierFinder
from stream4d.analysis.probe.clipping import flat_top_centres
from stream4d.analysis.probe.shapes import synthetic_probe
from stream4d.model.batch import Points
from stream4d.model.data import PEAK_DTYPE
from stream4d.model.errors import InputError
from stream4d.model.probe import Beam
from stream4d.model.settings.disks import DiskSettings

DEFAULT_RADIUS = 3.0
"""Pixels: the disks looked for when the beam shows none."""
_SPACING_IN_RADII = 1.4


class DiskFinder:
    """Finds the disks of corrected frames. It keeps no state, so threads may share it."""

    def __init__(self, beam: Beam, bad_pixels: np.ndarray, settings: DiskSettings) -> None:
        self._beam, self._shape = beam, bad_pixels.shape
        self._radius = beam.radius or DEFAULT_RADIUS
        template = synthetic_probe(self._radius) if beam.template is None else beam.template
        probe = (beam, template, self._radius, bad_pixels)
        spacing = settings.min_spacing or max(_SPACING_IN_RADII * self._radius, 2.0)
        self._method: CoarseToFineFinder | FourierFinder
        if settings.method == "fit":
            self._method = CoarseToFineFinder(*probe, threshold=settings.threshold, spacing=spacing)
        else:
            self._method = FourierFinder(*probe, settings=settings, spacing=spacing)

    def find(self, frames: np.ndarray) -> Points:
        """The disks of (n, rows, columns) frames that hold zero on bad pixels.

        Returns
        -------
        Points
            `qx`, `qy` in pixels and `intensity`, the disk's sum above its background in the
            frames' units. Each frame's disks are in order of falling intensity.
        """
        if frames.ndim != 3 or frames.shape[1:] != self._shape:
            raise InputError(f"expected a stack of {self._shape} frames, not {frames.shape}")
        peaks = self._method.find(frames)
        return peaks if self._beam.saturation is None else self._with_clipped_beam(frames, peaks)

    def _with_clipped_beam(self, frames: np.ndarray, peaks: Points) -> Points:
        """Put the direct beam at the centre of its flat top, which no template fits."""
        flat_radius = self._beam.saturated_radius or self._radius
        dark, top = self._beam.dark_level, self._beam.saturation or 0.0
        found = flat_top_centres(frames, self._beam.origin, flat_radius, dark, top)
        beams = (found * (1, 1, top - dark)).astype(np.float32).view(PEAK_DTYPE).ravel()
        clipped = np.isfinite(beams["qx"])
        owners = np.repeat(np.arange(len(frames)), peaks.counts)
        apart = np.hypot(*(peaks.data[axis] - beams[axis][owners] for axis in ("qx", "qy")))
        keep = ~(apart < flat_radius + max(self._radius, 3))
        data = np.concatenate([beams[clipped], peaks.data[keep]])
        owners = np.concatenate([np.flatnonzero(clipped), owners[keep]])
        order = np.lexsort((-data["intensity"], owners))
        return Points(data[order], np.bincount(owners, minlength=len(frames)))


def make_finder(
    beam: Beam, bad_pixels: np.ndarray, settings: DiskSettings | None = None
) -> DiskFinder:
    """A finder for frames of the shape of `bad_pixels`, with the beam's template and noise."""
    return DiskFinder(beam, bad_pixels, settings or DiskSettings())
