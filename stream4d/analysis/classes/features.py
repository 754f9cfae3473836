"""Turns lists of Bragg disks into a sparse matrix of positions by reflections."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import cKDTree

from stream4d.model.data import PointListArray
from stream4d.model.errors import InputError
from stream4d.model.settings.classes import FeatureKind

_LARGEST_MAP = 1024
_MOST_MAXIMA = 20_000
# Strain moves a reflection in proportion to its length, so long ones get larger cells.
_RELATIVE_SPACING = 0.015
# A reflection at this share of its usual strength is the probe's tail on a neighbouring grain.
_TRACE = 0.05


@dataclass(frozen=True, eq=False)
class BraggFeatures:
    """Which reflections each position shows. Vectors are complex: x + iy about the origin.

    Attributes
    ----------
    matrix
        (positions in raster order, maxima): the feature vectors.
    vectors, intensities
        The disk behind each entry of `matrix.data`.
    maxima
        The maxima of the Bragg vector map.
    tolerance
        Disks closer than this count as one reflection.
    """

    matrix: sparse.csr_array
    vectors: np.ndarray
    intensities: np.ndarray
    maxima: np.ndarray
    tolerance: float
    scan_shape: tuple[int, int]

    def with_values(self, values: np.ndarray) -> sparse.csr_array:
        """A matrix with the same entries as `matrix`, holding `values`."""
        matrix = self.matrix
        return sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)

    @cached_property
    def present(self) -> sparse.csr_array:
        """The Boolean features, as ones."""
        return self.with_values(np.ones(self.matrix.nnz, np.float32))


def smallest_class(positions: int) -> int:
    """How often a pattern has to occur, in a scan of this size, to be more than an accident."""
    return 1 if positions <= 32 else 3


def bragg_features(
    peaks: PointListArray,
    *,
    origin: tuple[np.ndarray | float, np.ndarray | float] = (0.0, 0.0),
    beam_radius: float | None = None,
    tolerance: float | None = None,
    kind: FeatureKind = "amplitude",
) -> BraggFeatures:
    """Label every disk with the maximum of the Bragg vector map whose Voronoi cell it is in.

    The direct beam, strays far from every maximum, and mere traces of a reflection are left out.

    Parameters
    ----------
    peaks
        Fields `qx`, `qy` and `intensity`, in any unit; the other lengths are in the same.
    origin
        (x, y) of the direct beam: two numbers, or two maps over the scan.
    beam_radius
        Disks this close to the origin are the direct beam. Default: 5% of the median distance.
    tolerance
        Least distance between maxima. Default: 5% to 10% of the typical shortest reflection.
    kind
        The value of a feature: 1, the square root of the disk's intensity, or its intensity.
    """
    powers = {"boolean": 0.0, "amplitude": 0.5, "intensity": 1.0}
    if kind not in powers:
        raise InputError(f"features are one of {', '.join(powers)}, not {kind!r}")
    if tolerance is not None and not tolerance > 0:
        raise InputError(f"the tolerance must be positive, not {tolerance}")
    centres = np.broadcast_to(origin[0] + 1j * np.asarray(origin[1]), peaks.scan_shape)
    vectors = np.repeat(-centres.astype(np.complex64).ravel(), peaks.counts.ravel())
    vectors.real += peaks.data["qx"]
    vectors.imag += peaks.data["qy"]
    lengths = np.nan_to_num(np.abs(vectors), copy=False, posinf=0.0)
    if beam_radius is None:
        beam_radius = 0.05 * float(np.median(lengths)) if lengths.size else 0.0
    keep = (lengths > beam_radius) & (peaks.data["intensity"] > 0)
    starts = _starts_after(keep, peaks.offsets)
    vectors, lengths = vectors[keep], lengths[keep]
    intensities = peaks.data["intensity"][keep].astype(np.float32, copy=False)

    maxima, cells = np.zeros(0, complex), np.zeros(0, np.int32)
    if vectors.size:
        shortest = np.minimum.reduceat(lengths, starts[:-1][np.diff(starts) > 0])
        spacing = float(np.median(shortest))
        # An unevenly lit disk is found up to a third of its radius off its centre.
        tolerance = tolerance or float(np.clip(beam_radius / 3, spacing / 20, spacing / 10))
        maxima, cells = _voronoi_cells(vectors, tolerance, smallest_class(len(starts) - 1))
    keep = cells >= 0
    keep[keep] = ~_are_traces(intensities[keep], cells[keep], _starts_after(keep, starts))
    vectors, intensities = vectors[keep], intensities[keep]
    matrix = sparse.csr_array(
        (intensities ** powers[kind], cells[keep], _starts_after(keep, starts)),
        shape=(len(starts) - 1, len(maxima)),
    )
    return BraggFeatures(matrix, vectors, intensities, maxima, tolerance or 1.0, peaks.scan_shape)


def _are_traces(intensities: np.ndarray, cells: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Whether each disk is far fainter, beside its pattern's brightest, than it is elsewhere."""
    if not intensities.size:
        return np.zeros(0, bool)
    counts = np.diff(starts)
    brightest = np.maximum.reduceat(intensities, starts[:-1][counts > 0])
    shares = intensities / np.repeat(brightest, counts[counts > 0])
    usual = np.bincount(cells, shares**2) / np.maximum(np.bincount(cells, shares), 1e-30)
    return np.asarray(shares < _TRACE * usual[cells])


def as_points(vectors: np.ndarray) -> np.ndarray:
    """Complex vectors as (n, 2) coordinates."""
    return np.column_stack([vectors.real, vectors.imag])


def _starts_after(keep: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Where each position's rows start once only those in `keep` are left."""
    return (starts - np.searchsorted(np.flatnonzero(~keep), starts)).astype(np.int32)


def _voronoi_cells(
    vectors: np.ndarray, tolerance: float, least: int
) -> tuple[np.ndarray, np.ndarray]:
    """The maxima of the map of `vectors`, and the nearest one to each vector (−1: none near)."""
    reach = float(max(np.abs(vectors.real).max(), np.abs(vectors.imag).max()))
    step = max(tolerance / 2, 2 * reach / _LARGEST_MAP)
    middle = int(reach / step) + 3
    side = 2 * middle + 1
    pixels = (vectors.real / step + (middle + 0.5)).astype(np.int32) * side
    pixels += (vectors.imag / step + (middle + 0.5)).astype(np.int32)
    counts = np.bincount(pixels, minlength=side * side).reshape(side, side).astype(np.float32)

    smooth = ndimage.gaussian_filter(counts, 0.8)
    nearby = ndimage.uniform_filter(counts, 5) * 25
    rows, cols = np.nonzero((smooth == ndimage.maximum_filter(smooth, 3)) & (nearby > least - 0.5))
    order = np.argsort(-smooth[rows, cols], kind="stable")[:_MOST_MAXIMA]
    maxima = (rows[order] - middle + 1j * (cols[order] - middle)) * step
    maxima = _thinned(maxima, np.maximum(tolerance, _RELATIVE_SPACING * np.abs(maxima)))
    if not maxima.size:
        return maxima, np.full(len(vectors), -1, np.int32)

    occupied = np.flatnonzero(counts)
    places = (occupied // side - middle + 1j * (occupied % side - middle)) * step
    distance, nearest = cKDTree(as_points(maxima)).query(as_points(places))
    cells = np.full(side * side, -1, np.int32)
    cells[occupied] = np.where(distance < 2 * tolerance + 0.05 * np.abs(places), nearest, -1)
    return maxima, cells[pixels]


def _thinned(maxima: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """`maxima` without those that lie within `spacing` of an earlier one."""
    points = as_points(maxima)
    keep = np.ones(len(maxima), bool)
    for index, close in enumerate(cKDTree(points).query_ball_point(points, spacing)):
        if keep[index]:
            keep[[other for other in close if other > index]] = False
    return maxima[keep]
