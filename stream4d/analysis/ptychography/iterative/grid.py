"""The grids on which the waves are computed.

They are conjugate to the detector's pixels, so rotation, mirror and ellipse need no resampling of
the counts. Only the finished images are turned into scan axes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from stream4d.analysis.ptychography.bright_field import BrightField
from stream4d.analysis.ptychography.parallax import LEAST_RADIUS
from stream4d.kernels.exit_waves import gather_windows
from stream4d.model.batch import Batch
from stream4d.model.errors import InputError

WINDOW_RADII = (3.0, 4.4)
"""The least and most of the pattern that is modelled, across, in radii of the disk. With less,
scattered electrons would wrap round into the bright field."""
TAILS = 2.0
"""How far the probe reaches past its furthest ray, times the aperture's radius."""
MOST_FILL, LEAST_FILL = 0.9, 0.4
"""The share of the waves' grid that the probe may span, and that binning may bring it to."""
MOST_SIDE = 512
"""Of the waves. Past it a pass would take hours."""
SLACK = 8
"""Pixels of the specimen by which a position may move."""


@dataclass(frozen=True, eq=False)
class Window:
    """The square of detector bins round the direct beam that is fitted.

    Attributes
    ----------
    corner, shifts
        Its first pixel when the beam is at its mean origin, and the descan at each flat position.
    weights
        1 on the bins that are always on good pixels, else 0.
    offset
        What a bin reads with no electrons.
    """

    corner: np.ndarray
    shifts: np.ndarray
    binning: int
    weights: np.ndarray
    offset: float

    def read(self, batch: Batch, chosen: np.ndarray) -> np.ndarray:
        """These frames of the batch."""
        out = np.empty((chosen.size, *self.weights.shape), np.float32)
        corners = self.corner + self.shifts[batch.positions[chosen]]
        gather_windows(batch.frames, chosen, corners, self.binning, out)
        if self.offset:
            out -= self.offset
        return out


@dataclass(frozen=True, eq=False)
class Grid:
    """The waves' grid, and the specimen's, which has the same pixels.

    Attributes
    ----------
    side, fine
        Of the waves, and how many of their pixels lie along a bin of the window.
    pixels
        (2, side, side): where each lies on the detector, in its pixels from the origin.
    to_specimen, start
        A point R in Å, in scan axes, lies at the specimen's pixel `to_specimen @ R + start`.
    """

    window: Window
    side: int
    fine: int
    pixels: np.ndarray
    to_specimen: np.ndarray
    start: np.ndarray
    shape: tuple[int, int]
    steps: np.ndarray

    @classmethod
    def plan(
        cls, field: BrightField, to_scan: np.ndarray, steps: np.ndarray, probe_radius: float
    ) -> "Grid":
        """Bins the detector where the probe is small, and divides its pixels where it is large."""
        pixel_size = float(np.sqrt(abs(np.linalg.det(to_scan))))
        fill = 2 * (probe_radius * pixel_size + TAILS / field.radius)
        binning = max(int(min(LEAST_FILL / fill, field.radius / LEAST_RADIUS)), 1)
        fine = int(np.ceil(fill / MOST_FILL))
        across = np.clip(min(field.bad_pixels.shape), *np.multiply(WINDOW_RADII, field.radius))
        bins = int(fft.next_fast_len(int(np.ceil(across / binning)), real=True))
        side = bins * fine
        if side > MOST_SIDE:
            raise InputError(
                f"a probe {2 * probe_radius:.3g} Å wide needs waves of {side}×{side} pixels, and "
                f"{MOST_SIDE} is the most: use less defocus, or the parallax stage"
            )
        corner = np.round(field.center - bins * binning / 2)
        middles = (np.indices((side, side)) + 0.5) * binning / fine - 0.5
        to_specimen = side * binning / fine * to_scan.T
        ends = np.indices((2, 2)).reshape(2, -1).T * field.usable.shape * steps @ to_specimen.T
        rows, cols = (
            int(fft.next_fast_len(int(n) + side + 2 * SLACK + 4, real=True))
            for n in np.ptp(ends, axis=0)
        )
        return cls(
            _window(field, corner, bins, binning),
            side,
            fine,
            middles + (corner - field.center)[:, None, None],
            to_specimen,
            side // 2 + SLACK + 1 - ends.min(axis=0),
            (rows, cols),
            steps,
        )

    @property
    def pixel_area(self) -> float:
        """Of the specimen, in Å²."""
        return float(1 / abs(np.linalg.det(self.to_specimen)))

    def places(self, scan_shape: tuple[int, ...], upsampling: int = 1) -> np.ndarray:
        """(2, rows, columns): the specimen's pixels under the scan, or under a finer grid."""
        points = np.indices([upsampling * n for n in scan_shape], np.float32)
        matrix = self.to_specimen * self.steps / upsampling
        return np.asarray(np.tensordot(matrix, points, 1) + self.start[:, None, None])

    def frequencies(self) -> np.ndarray:
        """Å⁻¹ at each point of the specimen's real transform."""
        cycles = np.meshgrid(fft.fftfreq(self.shape[0]), fft.rfftfreq(self.shape[1]), indexing="ij")
        return np.asarray(np.hypot(*np.tensordot(self.to_specimen.T, cycles, 1)), np.float32)

    def from_scan_axes(self, image: np.ndarray, upsampling: int) -> np.ndarray:
        """An image over the scan on the specimen's grid. Past the scan it fades to zero."""
        matrix = np.linalg.inv(self.to_specimen * self.steps / upsampling)
        margin = int(self.side / 4 * np.abs(matrix).max()) + 1
        padded = np.pad(np.nan_to_num(image), margin, "linear_ramp")
        offset = margin - matrix @ self.start
        return np.asarray(ndimage.affine_transform(padded, matrix, offset, self.shape, np.float32))

    def to_scan_axes(
        self, image: np.ndarray, scan_shape: tuple[int, ...], upsampling: int
    ) -> np.ndarray:
        """The inverse of `from_scan_axes`."""
        matrix, shape = (
            self.to_specimen * self.steps / upsampling,
            np.multiply(scan_shape, upsampling),
        )
        return np.asarray(
            ndimage.affine_transform(image, matrix, self.start, tuple(shape), order=5)
        )


def _window(field: BrightField, corner: np.ndarray, bins: int, binning: int) -> Window:
    # Under descan a bad pixel wanders over the window.
    reach = np.ceil(np.abs(field.shifts).max(axis=0)).astype(int)
    side = bins * binning
    bad = np.pad(field.bad_pixels, side, constant_values=True)
    bad = ndimage.maximum_filter(bad, 2 * reach + 1)
    top, left = corner.astype(int) + side
    good = ~bad[top : top + side, left : left + side].reshape(bins, binning, bins, binning)
    weights = good.all(axis=(1, 3)).astype(np.float32)
    return Window(corner, field.shifts, binning, weights, field.offset * binning**2)
