"""Frames as rings and sectors about their own origins, with the Bragg disks masked."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stream4d.analysis.glass.noise import ShotNoise
from stream4d.kernels import rings as kernels
from stream4d.kernels.rings import PIXELS, SECTORS, TOTAL
from stream4d.model.batch import Points
from stream4d.model.errors import InputError

LEAST_BRAGG_SHARE = 0.02
"""A position in glass holds a crystal when masked disks have this share of its scattering."""

_MOST_RINGS = 256
_LEAST_ELECTRONS_PER_ARC = 5.0


@dataclass(frozen=True, eq=False)
class RingGrid:
    """How frames are divided into rings. Build it with `RingGrid.covering`.

    Attributes
    ----------
    good
        True on the pixels to use.
    matrix
        From pixel offsets to the axes of the results, at unit determinant.
    width, count
        Of the rings; the width is in pixels.
    probe_radius
        Pixels; zero when unknown.
    typical
        A typical radial profile. Where it is dim, medians are taken over longer arcs.
    offset
        The camera's, which is taken off every frame. `noise` is that of the frames without it.
    """

    good: np.ndarray
    matrix: np.ndarray
    width: float
    count: int
    probe_radius: float = 0.0
    noise: ShotNoise = ShotNoise()  # noqa: RUF009
    typical: np.ndarray | None = None
    offset: float = 0.0

    @classmethod
    def covering(
        cls,
        frame_shape: tuple[int, ...],
        origin: tuple[float, float],
        *,
        matrix: np.ndarray | None = None,
        mask: np.ndarray | None = None,
        probe_radius: float | None = None,
        noise: ShotNoise | None = None,
    ) -> "RingGrid":
        """Rings of one pixel, or wider on a large frame, that reach nearly to its corners.

        Parameters
        ----------
        origin
            The typical (x, y) of the direct beam.
        matrix
            Undoes the ellipse and turns detector into scan axes: `Calibration.detector_to_scan()`.
        mask
            True on bad pixels and under the beamstop.
        noise
            Default: that of counted electrons.
        """
        if mask is not None and mask.shape != tuple(frame_shape):
            raise InputError(f"the mask has shape {mask.shape} but the frames {frame_shape}")
        good = np.ones(frame_shape, bool) if mask is None else np.ascontiguousarray(mask == 0)
        matrix = np.eye(2) if matrix is None else matrix / np.sqrt(abs(np.linalg.det(matrix)))
        reach = 0.92 * np.hypot(*np.maximum(origin, np.subtract(frame_shape, 1) - origin))
        width = max(1.0, float(reach) / _MOST_RINGS)
        count = max(int(reach / width), 1)
        return cls(good, matrix, width, count, probe_radius or 0.0, noise or ShotNoise())

    @property
    def radii(self) -> np.ndarray:
        """The middle of each ring, in pixels."""
        return (np.arange(self.count) + 0.5) * self.width

    @property
    def disk_reach(self) -> float:
        """Pixels: the radius of the mask on a Bragg disk."""
        return 1.1 * self.probe_radius + 1.5

    @property
    def beam_rings(self) -> int:
        """How many rings the direct beam lights."""
        return int((1.15 * self.probe_radius + 2) / self.width)

    @cached_property
    def ring_gain(self) -> float:
        return self.noise.ring_gain(self.width)

    def variance(self, level: np.ndarray) -> np.ndarray:
        """The noise variance of a ring's mean at this level, times its number of pixels."""
        return self.ring_gain * level + self.noise.read_variance

    def weights(self, profile: np.ndarray) -> np.ndarray:
        """Inverse variances per pixel along a profile, bounded where it is nearly dark."""
        level = np.nan_to_num(profile)
        variance = np.maximum(self.variance(level), 0) if self.ring_gain else np.abs(level)
        return 1 / (variance + (0.01 * variance[self.beam_rings :].max(initial=0) or 1.0))

    def profile(self, sums: np.ndarray) -> np.ndarray:
        """The radial profile at `radii`, from `Rings.profile_sums` or a sum of several."""
        profile = ratio(sums[0], sums[1])
        # The pixels of a ring are not centred on it exactly.
        offsets = np.nan_to_num(self.radii - ratio(sums[2], sums[3]))
        steps = np.pad(np.diff(filled(profile)), 1)
        before, after = steps[:-1], steps[1:]
        # Limited, lest the edge of the direct beam spill into the next ring.
        limit = 2 * np.minimum(np.abs(before), np.abs(after))
        return profile + offsets * np.clip((before + after) / 2, -limit, limit) / self.width

    def bin(
        self,
        frames: np.ndarray,
        origin: tuple[np.ndarray | float, np.ndarray | float],
        *,
        peaks: Points | None = None,
    ) -> "Rings":
        """Sort (..., rows, columns) frames into the rings.

        Parameters
        ----------
        origin
            (x, y) of the direct beam: two numbers, or one of each for every frame.
        peaks
            Each frame's Bragg disks in detector pixels, to be masked. Default: mask whatever
            stands out from its ring.
        """
        if frames.shape[-2:] != self.good.shape:
            raise InputError(
                f"frames of shape {frames.shape} do not fit rings for {self.good.shape}"
            )
        origins = np.empty((*frames.shape[:-2], 2), np.float32)
        origins[..., 0], origins[..., 1] = origin
        origins, frames = origins.reshape(-1, 2), frames.reshape(-1, *self.good.shape)
        cells = np.zeros((len(frames), self.count + 1, SECTORS, 4), np.float32)
        matrix = (self.matrix / self.width).astype(np.float32, order="C")
        # Converting a few frames at a time keeps them in the cache, and needs one kernel only.
        length = max(1, 2**18 // self.good.size)
        for part in (slice(first, first + length) for first in range(0, len(frames), length)):
            values = np.subtract(frames[part], self.offset, dtype=np.float32, order="C")
            kernels.bin_cells(values, origins[part], matrix, self.good, cells[part])

        clear = np.ones((len(frames), self.count, SECTORS), bool)
        noise = float(self.ring_gain), float(self.noise.read_variance)
        if peaks is None:
            kernels.mask_outliers(cells, noise, clear)
        else:
            radii = 0.7 * self.probe_radius / self.width, self.disk_reach / self.width
            kernels.mask_disks(cells, *self._disks(peaks, origins), radii, noise, clear)
        return Rings(self, cells, clear)

    def _disks(self, peaks: Points, origins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each disk but the direct beam, as `mask_disks` wants them."""
        owners = np.repeat(np.arange(len(origins)), peaks.counts)
        x, y = self.matrix @ (np.stack([peaks.data["qx"], peaks.data["qy"]]) - origins[owners].T)
        radius, angle = np.hypot(x, y), np.arctan2(y, x) * SECTORS / (2 * np.pi) % SECTORS
        keep = radius > self.disk_reach
        starts = np.searchsorted(owners[keep], np.arange(len(origins) + 1))
        return starts, np.column_stack([radius[keep] / self.width, angle[keep]])

    @cached_property
    def sectors_per_arc(self) -> np.ndarray:
        """For each ring, a power of two: enough sectors for their median to mean something."""
        pixels = 2 * np.pi * self.radii * self.width / SECTORS
        needed = 1.5 / pixels
        if self.typical is not None:
            signal = np.maximum(np.nan_to_num(self.typical) * pixels, 1e-30)
            needed = np.maximum(needed, _LEAST_ELECTRONS_PER_ARC * self.ring_gain / signal)
        return 2 ** np.ceil(np.log2(np.clip(needed, 1, SECTORS))).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Rings:
    """Binned frames.

    Attributes
    ----------
    cells
        (frames, rings + 1, sectors, 4): sums over the pixels, as `kernels.rings` names them.
    clear
        (frames, rings, sectors): false under Bragg disks.
    """

    grid: RingGrid
    cells: np.ndarray
    clear: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Rings"]) -> "Rings":
        cells, clear = zip(*((part.cells, part.clear) for part in parts), strict=True)
        return cls(parts[0].grid, np.concatenate(cells), np.concatenate(clear))

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, frames: np.ndarray | slice) -> "Rings":
        return Rings(self.grid, self.cells[frames], self.clear[frames])

    def adapted(self) -> "Rings":
        """The same, on a grid whose medians suit the dose of these frames."""
        typical = self.profile() if self.grid.typical is None else self.grid.typical
        return Rings(dataclasses.replace(self.grid, typical=typical), self.cells, self.clear)

    @cached_property
    def statistics(self) -> np.ndarray:
        """(8, frames, rings): means, medians and pixel counts, as `kernels.rings` names them."""
        out = np.empty((8, len(self), self.grid.count))
        grid = self.grid
        kernels.reduce_rings(self.cells, self.clear, grid.sectors_per_arc, grid.ring_gain, out)
        return out

    def profile_sums(
        self, frames: np.ndarray | slice = slice(None), *, masked: bool = True
    ) -> np.ndarray:
        """(4, rings): the sum and its pixels, then the sum of all radii and their number."""
        part = np.nan_to_num(self.statistics[:, frames])
        seen, radii = part[kernels.SEEN], part[kernels.MEAN_RADIUS] * self.grid.width
        mean, used = part[
            [kernels.CLEAR_MEAN, kernels.CLEAR_SEEN] if masked else [kernels.MEAN, kernels.SEEN]
        ]
        return np.stack([mean * used, used, radii * seen, seen]).sum(axis=1)

    def profile(self, frames: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The mean of the frames at `grid.radii`, without Bragg disks. NaN on unseen rings."""
        return self.grid.profile(self.profile_sums(frames))

    def coverage(self, frames: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The fraction of each ring that is on good pixels and clear of Bragg disks."""
        pixels = self.statistics[kernels.CLEAR_SEEN, frames].mean(axis=0)
        return pixels / (2 * np.pi * self.grid.radii * self.grid.width)

    def bragg_share(self) -> np.ndarray:
        """For each frame, the fraction of the scattered signal that is in masked disks."""
        part = self.statistics[:, :, self.grid.beam_rings :]
        excess = np.nansum(
            (part[kernels.MEAN] - part[kernels.CLEAR_MEAN]) * part[kernels.SEEN], axis=1
        )
        total = np.nansum(part[kernels.MEAN] * part[kernels.SEEN], axis=1)
        return np.clip(np.nan_to_num(ratio(excess, total)), 0, 1)

    def pooled(self, frames: np.ndarray) -> np.ndarray:
        """(rings, sectors): the mean pattern of the frames, without Bragg disks."""
        clear = self.clear[frames]
        return ratio(
            *((self.cells[frames, :-1, :, k] * clear).sum(axis=0) for k in (TOTAL, PIXELS))
        )


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """The quotient where the denominator is positive, else NaN."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def filled(profile: np.ndarray) -> np.ndarray:
    """A profile with its gaps bridged by straight lines; zero if it has no values at all."""
    seen = np.flatnonzero(np.isfinite(profile))
    rings = np.arange(len(profile))
    return np.interp(rings, seen, profile[seen]) if seen.size else np.zeros(len(profile))
