"""Measures the origin at each scan position. Maps are (2, rows, columns), NaN if unmeasured."""

import numpy as np
from scipy import ndimage

from stream4d.analysis.calibration.surface import Surface, fit_surface
from stream4d.analysis.probe.shapes import nearest_good
from stream4d.kernels.origin import locate_edges
from stream4d.model.data import PointListArray

MAX_PAIRED_PEAKS = 32


def direct_beam_origins(
    peaks: PointListArray, guess: tuple[float, float], *, tolerance: float, trusted: bool = False
) -> np.ndarray:
    """Where the direct beam's own peak lies at each position.

    The peak near `guess` is tracked across the scan, however bright the others are. Only when it
    is missing from much of the scan, as a reflection would be, is the usually brightest peak
    tracked instead, unless the guess is `trusted`. `tolerance` is how far, in pixels, a peak may
    lie from the track.
    """
    table = _PeakTable(peaks)
    start = np.broadcast_to(np.reshape(guess, (2, 1, 1)), (2, *peaks.scan_shape))
    tracked = table.track(table.nearest(start, 2 * tolerance), tolerance)
    if trusted or _count(tracked) >= 0.97 * np.count_nonzero(peaks.counts):
        return tracked
    brightest = table.track(table.best(-peaks.data["intensity"]), tolerance)
    return brightest if _count(brightest) * 0.97 > _count(tracked) else tracked


def friedel_origins(
    peaks: PointListArray,
    guess: tuple[float, float],
    *,
    tolerance: float,
    mask: np.ndarray | None = None,
    margin: float = 0.0,
    where: np.ndarray | None = None,
) -> np.ndarray:
    """The midpoint of opposite reflections, for patterns whose direct beam is hidden.

    Parameters
    ----------
    guess, tolerance
        Midpoints are sought within `tolerance` pixels of `guess`, then of a plane through them.
    mask, margin
        Peaks within `margin` pixels of the mask are cut by it, and are left out.
    where
        The positions to measure. Default: all.
    """
    positions = np.flatnonzero(peaks.counts >= 2 if where is None else where & (peaks.counts >= 2))
    clear = None if mask is None else _clear_of(mask, margin)
    spots = _brightest_spots(peaks, positions, clear)
    origins = np.full((2, *peaks.scan_shape), np.nan)
    expected = np.full(positions.size, complex(*guess))
    for reach in (tolerance, tolerance, tolerance / 2):
        middles = _paired_midpoints(spots, expected, reach, clear)
        origins.reshape(2, -1)[:, positions] = middles.real, middles.imag
        origins[:, np.isnan(origins[0])] = np.nan
        if _count(origins) == 0:
            break
        x, y = fit_surface(origins, max_degree=1).values.reshape(2, -1)[:, positions]
        expected = x + 1j * y
    return origins


def disk_centers(
    frames: np.ndarray, guesses: np.ndarray, radius: float, *, mask: np.ndarray | None = None
) -> np.ndarray:
    """The middle of the outline of the disk nearest each guess: (n, 2) for (n, rows, columns).

    Unlike the centre of mass, this does not follow the intensity inside the disk. NaN where no
    disk is found. Pixels under `mask` take their nearest neighbour's value.
    """
    frames = np.array(frames, np.float32, order="C")
    if mask is not None:
        holes, neighbours = nearest_good(mask)
        flat = frames.reshape(len(frames), -1)
        flat[:, holes] = flat[:, neighbours]
    centers = np.array(np.broadcast_to(guesses, (len(frames), 2)), np.float64, order="C")
    locate_edges(frames, float(radius), centers)
    return centers


def fit_origin(origin_x: np.ndarray, origin_y: np.ndarray, *, degree: int | None = None) -> Surface:
    """A robust constant, plane or parabola (`degree` 0, 1, 2; default: chosen) through origins."""
    return fit_surface(np.stack([origin_x, origin_y]), degree=degree)


def _count(origins: np.ndarray) -> int:
    return int(np.isfinite(origins[0]).sum())


class _PeakTable:
    """Picks one peak per position."""

    def __init__(self, peaks: PointListArray) -> None:
        self.shape = (2, *peaks.scan_shape)
        self.x, self.y = (np.ascontiguousarray(peaks.data[name]) for name in ("qx", "qy"))
        self.counts = peaks.counts.ravel()
        self.filled = np.flatnonzero(self.counts)
        self.starts = peaks.offsets[self.filled]

    def best(self, cost: np.ndarray, limit: float = np.inf) -> np.ndarray:
        picked = np.full((2, self.counts.size), np.nan)
        if self.filled.size:
            least = np.fmin.reduceat(cost, self.starts)
            rows = np.flatnonzero(
                (cost == np.repeat(least, self.counts[self.filled])) & (cost <= limit)
            )
            owners = self.filled[np.searchsorted(self.starts, rows, side="right") - 1]
            picked[:, owners] = self.x[rows], self.y[rows]
        return picked.reshape(self.shape)

    def nearest(self, expected: np.ndarray, tolerance: float) -> np.ndarray:
        x, y = (np.repeat(part.ravel().astype(np.float32), self.counts) for part in expected)
        return self.best((self.x - x) ** 2 + (self.y - y) ** 2, tolerance**2)

    def track(self, picked: np.ndarray, tolerance: float) -> np.ndarray:
        """Extend a first choice of peaks over the scan, along a plane through them."""
        for _ in range(3):
            if _count(picked) == 0:
                break
            previous = picked
            picked = self.nearest(fit_surface(picked, degree=1).values, tolerance)
            if _count(picked) == _count(previous):
                break
        return picked


def _clear_of(mask: np.ndarray, margin: float) -> np.ndarray:
    return np.asarray(ndimage.distance_transform_edt(~mask) > margin) if mask.any() else ~mask


def _brightest_spots(
    peaks: PointListArray, positions: np.ndarray, clear: np.ndarray | None
) -> np.ndarray:
    """(positions, MAX_PAIRED_PEAKS) of x + iy, padded with NaN."""
    counts = peaks.counts.ravel()[positions]
    slots = np.arange(counts.max(initial=1))
    rows = peaks.data[np.where(slots < counts[:, None], peaks.offsets[positions, None] + slots, 0)]
    whole = slots < counts[:, None]
    if clear is not None:
        whole &= ndimage.map_coordinates(clear, [rows["qx"], rows["qy"]], order=0, mode="nearest")
    order = np.argsort(np.where(whole, -rows["intensity"], np.inf), axis=1)[:, :MAX_PAIRED_PEAKS]
    spots = np.where(whole, rows["qx"] + 1j * rows["qy"], np.nan).astype(np.complex64)
    return np.take_along_axis(spots, order, axis=1)


def _paired_midpoints(
    spots: np.ndarray, expected: np.ndarray, reach: float, clear: np.ndarray | None
) -> np.ndarray:
    """Median midpoint of the pairs at each position. NaN where too few spots have a partner.

    A spot whose partner would be hidden or off the frame, as most are when the beam is far off
    centre, does not count against the rest.
    """
    offsets = spots - expected[:, None].astype(np.complex64)
    shifts = np.full(offsets.shape, np.nan, np.complex64)
    for slot in range(offsets.shape[1]):
        middles = (offsets + offsets[:, slot, None]) / 2
        distance = np.nan_to_num(np.abs(middles), nan=np.inf)
        distance[:, slot] = np.inf
        partner = distance.argmin(axis=1)
        (paired,) = np.nonzero(distance.min(axis=1) <= reach)
        shifts[paired, slot] = middles[paired, partner[paired]]
    pairs = np.isfinite(shifts).sum(axis=1)
    pairable = np.isfinite(spots)
    if clear is not None:
        opposite = np.nan_to_num(expected[:, None] - offsets)
        pairable &= ndimage.map_coordinates(clear, [opposite.real, opposite.imag], order=0)
    good = (pairs >= 2) & (pairs >= 0.3 * pairable.sum(axis=1))
    middle = np.full(len(spots), np.nan, complex)
    if good.any():
        found = np.where(np.isfinite(shifts), [shifts.real, shifts.imag], np.nan)[:, good]
        x, y = np.nanmedian(found, axis=2)
        middle[good] = expected[good] + x + 1j * y
    return middle
