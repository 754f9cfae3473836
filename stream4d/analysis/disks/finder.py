"""The disk finder for a scan."""

from dataclasses import asdict, replace

import numpy as np
from scipy import ndimage

from stream4d.analysis.disks.coarse_to_fine import CoarseToFineFinder
from stream4d.analysis.disks.fourier import FourierFinder
from stream4d.analysis.probe.clipping import with_flat_top
from stream4d.analysis.probe.shapes import bin_image, bin_unmasked, synthetic_probe
from stream4d.analysis.probe.template import Probe, resized
from stream4d.model.batch import Points
from stream4d.model.data import PEAK_DTYPE
from stream4d.model.errors import InputError
from stream4d.model.probe import Beam
from stream4d.model.settings.disks import DiskSettings
from stream4d.model.survey import DetectorMask

DEFAULT_RADIUS = 3.0
"""Pixels: the disks looked for when the beam shows none."""
WORKING_RADIUS = 16.0
"""Pixels. Disks of twice this radius or more are found in binned frames."""

_SPACING_IN_RADII = 1.4


class DiskFinder:
    """Finds the disks of corrected frames. It keeps no state, so threads may share it."""

    def __init__(
        self, beam: Beam, bad_pixels: np.ndarray, settings: DiskSettings, mask: DetectorMask
    ) -> None:
        self._beam, self._shape = beam, bad_pixels.shape
        self._radius = beam.radius or DEFAULT_RADIUS
        template = synthetic_probe(self._radius) if beam.template is None else beam.template
        self._binning = binning = max(int(min(self._radius, *self._shape) / WORKING_RADIUS), 1)
        shadow = mask.over(np.zeros_like(bad_pixels))
        if binning > 1:
            self._masked = bad_pixels | shadow
            bad_pixels = bin_image(self._masked.astype(np.uint32), binning) > binning**2 / 2
            shadow = np.zeros_like(bad_pixels)
        probe = resized(Probe(template, self._radius, beam.edge_width), 1 / binning)
        seen = replace(beam, **asdict(probe), **asdict(beam.noise.binned(binning)))
        known = (seen, probe.template, probe.radius, bad_pixels, shadow)
        spacing = (settings.min_spacing or max(_SPACING_IN_RADII * self._radius, 2.0)) / binning
        self._method: CoarseToFineFinder | FourierFinder
        if settings.method == "fit":
            self._method = CoarseToFineFinder(*known, threshold=settings.threshold, spacing=spacing)
        else:
            self._method = FourierFinder(*known, settings=settings, spacing=spacing)
        dark = replace(mask, blank=None).over(np.zeros(self._shape, bool))
        self._covered = _mostly(dark, self._radius) if dark.any() else None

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
        if self._binning == 1:
            peaks = self._method.find(frames)
        else:
            peaks = self._method.find(bin_unmasked(frames, self._masked, self._binning)[0])
            for axis in ("qx", "qy"):
                peaks.data[axis] = (peaks.data[axis] + 0.5) * self._binning - 0.5
        if self._covered is not None:
            peaks = self._in_the_light(peaks, self._covered)
        return peaks if self._beam.saturation is None else self._with_clipped_beam(frames, peaks)

    def _in_the_light(self, peaks: Points, covered: np.ndarray) -> Points:
        """Without those that are mostly in a shadow, where the glow at its edge passes for one."""
        rows, cols = (
            np.clip(np.rint(peaks.data[axis]), 0, size - 1).astype(np.intp)
            for axis, size in zip(("qx", "qy"), self._shape, strict=True)
        )
        keep = ~covered[rows, cols]
        owners = np.repeat(np.arange(len(peaks.counts)), peaks.counts)
        return Points(peaks.data[keep], np.bincount(owners[keep], minlength=len(peaks.counts)))

    def _with_clipped_beam(self, frames: np.ndarray, peaks: Points) -> Points:
        """Put the direct beam at the centre of its flat top, which no template fits."""
        beam, table = self._beam, peaks.data.view(np.float32).reshape(-1, 3)
        top = beam.saturated_radius or self._radius, beam.dark_level, beam.saturation or 0.0
        views = np.split(table, np.cumsum(peaks.counts))[:-1]
        views = with_flat_top(frames, views, beam.origin, *top, radius=self._radius)
        data = np.concatenate([table[:0], *views]).astype(np.float32).view(PEAK_DTYPE).ravel()
        return Points(data, np.array([len(view) for view in views], np.int64))


def _mostly(shadow: np.ndarray, radius: float) -> np.ndarray:
    """Where a disk's middle, or more than half of the disk, would be in the shadow."""
    side = 2 * round(0.9 * radius) + 1
    return np.asarray(shadow | (ndimage.uniform_filter(shadow.astype(np.float32), side) > 0.5))


def make_finder(
    beam: Beam,
    bad_pixels: np.ndarray,
    settings: DiskSettings | None = None,
    *,
    mask: DetectorMask | None = None,
) -> DiskFinder:
    """A finder for frames of the shape of `bad_pixels`, with the beam's template and noise.

    `mask` holds the survey's shadows, which are left out too.
    """
    return DiskFinder(beam, bad_pixels, settings or DiskSettings(), mask or DetectorMask())
