"""The bright-field pixels of a scan, read as one image of the scan for each."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from stream4d.analysis.probe.shapes import nearest_good
from stream4d.kernels.ptychography import gather_bins
from stream4d.model.batch import Batch
from stream4d.model.errors import InputError

SOFT_EDGE = 3.5
"""Standard deviations across an edge that hold nine tenths of its fall."""

Block = tuple[np.ndarray, np.ndarray]
FrameReader = Callable[[Callable[[Batch], Block], np.ndarray], Iterable[Block]]
"""Applies a function to the frames under a mask over the scan, block by block."""


@dataclass(frozen=True, eq=False)
class Pixels:
    """Square bins of detector pixels that tile the bright field.

    Attributes
    ----------
    corners
        (n, 2): each bin's first row and column, when the beam is at its mean origin.
    offsets
        (n, 2): each bin's middle from that origin, in detector pixels.
    inside
        The share of each bin that the disk covers.
    edge
        Detector pixels over which that share falls from 1 to 0.
    """

    corners: np.ndarray
    offsets: np.ndarray
    inside: np.ndarray
    binning: int
    edge: float

    def __len__(self) -> int:
        return len(self.inside)

    def __getitem__(self, part: slice) -> "Pixels":
        return replace(
            self, corners=self.corners[part], offsets=self.offsets[part], inside=self.inside[part]
        )


def subtract_means(images: np.ndarray, known: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Write each image less its mean to `out`, with zero where it is not `known`; the means."""
    means = np.einsum("prc->pr", images).sum(axis=1) / np.float32(known.sum())
    np.subtract(images, means[:, None, None], out=out)
    if not known.all():
        out *= known
    return np.asarray(means)


class BrightField:
    """A scan's frames, and where the bright-field disk lies on each.

    Parameters
    ----------
    origins
        (2, rows, columns), in pixels.
    radius
        Pixels, once `ellipse` has made the disk round.
    offset
        What a pixel reads with no electrons.
    edge_width
        Pixels: the standard deviation of the blur of the disk's edge.
    """

    def __init__(
        self,
        read: FrameReader,
        usable: np.ndarray,
        origins: np.ndarray,
        radius: float,
        ellipse: np.ndarray,
        bad_pixels: np.ndarray,
        offset: float = 0.0,
        edge_width: float = 0.5,
    ) -> None:
        self.read, self.usable, self.radius = read, usable, radius
        self.ellipse, self.bad_pixels, self.offset = ellipse, bad_pixels, offset
        self.edge_width = edge_width
        self.center = origins[:, usable].mean(axis=1)
        # Rounding lets a still beam be read without interpolation.
        shifts = np.where(usable.ravel(), origins.reshape(2, -1) - self.center[:, None], 0)
        self.shifts = np.ascontiguousarray(shifts.T.round(3), np.float32)

    def pixels(self, binning: int, *, soft: bool = False) -> Pixels:
        """The bins that touch the disk and stay on the detector all through the scan.

        `soft` takes in all of the blurred edge, where the lowest frequencies have their signal.
        """
        blurred = min(SOFT_EDGE * self.edge_width, self.radius / 3) if soft else 0.0
        edge = float(np.hypot(binning, blurred))
        first = np.ceil(-self.shifts.min(axis=0)).astype(int)
        last = np.floor(self.bad_pixels.shape - self.shifts.max(axis=0)).astype(int) - binning
        rows, cols = (np.arange(a, b + 1, binning) for a, b in zip(first, last, strict=True))
        corners = np.stack(np.meshgrid(rows, cols, indexing="ij"), axis=-1).reshape(-1, 2)
        offsets = corners + (binning - 1) / 2 - self.center
        squared = ((offsets @ self.ellipse.T) ** 2).sum(axis=1)
        inside = np.clip(0.5 + (self.radius**2 - squared) / (2 * self.radius * edge), 0, 1)
        lit = inside > 0
        if lit.sum() < 4:
            raise InputError("fewer than four pixels of the bright field stay on the detector")
        return Pixels(corners[lit], offsets[lit], inside[lit].astype(np.float32), binning, edge)

    def images(
        self,
        pixels: Pixels,
        region: tuple[slice, slice] = np.s_[:, :],
        progress: Callable[[float], None] = lambda fraction: None,
    ) -> np.ndarray:
        """Each bin's image of a region of the scan, zero where positions are missing."""
        where = np.zeros_like(self.usable)
        where[region] = self.usable[region]
        known = where[region]
        slots = np.zeros(where.shape, np.int32)
        slots[region] = np.arange(known.size).reshape(known.shape)
        images = np.zeros((len(pixels), known.size), np.float32)
        for positions, block in self.read(self._gatherer(pixels), where):
            at = slots.ravel()[positions]
            unbroken = at[-1] - at[0] == at.size - 1
            images[:, slice(at[0], at[-1] + 1) if unbroken else at] = block
            progress(float(at[-1] / known.size))
        return images.reshape(-1, *known.shape)

    def _gatherer(self, pixels: Pixels) -> Callable[[Batch], Block]:
        width, shifts, binning = self.bad_pixels.shape[1], self.shifts, pixels.binning
        corners = pixels.corners @ np.array([width, 1], np.int64)
        holes, donors = nearest_good(self.bad_pixels)
        reach = 1.2 * self.radius + binning + np.abs(shifts).max() + 2
        lit = np.hypot(holes // width - self.center[0], holes % width - self.center[1]) < reach
        holes, donors, offset = holes[lit], donors[lit], self.offset * binning**2

        def gather(batch: Batch) -> Block:
            frames = batch.frames.reshape(len(batch.positions), -1)
            if holes.size:
                frames = frames.copy()
                frames[:, holes] = frames[:, donors]
            block = np.empty((corners.size, len(frames)), np.float32)
            gather_bins(frames, width, corners, binning, shifts[batch.positions], block)
            if offset:
                block -= offset
            return batch.positions, block

        return gather
