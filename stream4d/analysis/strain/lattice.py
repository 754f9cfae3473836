"""Finding the grains of a scan in its peaks, and fitting their lattices at every position.

A basis is a 2×2 array whose rows are two reciprocal lattice vectors (x, y), in the peaks' unit.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from stream4d.kernels.strain import lattice as kernel
from stream4d.model.data import PEAK_DTYPE, PointListArray
from stream4d.model.settings.strain import StrainSettings

Origin = tuple[float | np.ndarray, float | np.ndarray]
"""The direct beam's x and y: two numbers, or two maps over the scan."""

BLOCK = 2048
MIN_FRACTION = 0.25
FIRM_EVIDENCE = 20.0
"""The log-likelihood above which one pattern needs no support from its neighbours."""
GRAIN_POSITIONS = 9
LOOSE_ERROR = 0.005
RIVAL_SHARE = 0.5
"""Of the way to a rival model, by which the one in use may be wrong. A surface of twice the degree
leaves less bias than it removes, and the share of the blur that is the camera's lies in 0 to 1."""
PRIOR_FREEDOM = 12.0
"""How many degrees of freedom the scan's typical scatter counts for in one position's error."""


@dataclass(frozen=True, eq=False)
class LatticeMap:
    """The lattice at each position of a scan.

    Attributes
    ----------
    grains
        (n, 2, 2): the basis that each grain's positions are indexed on.
    labels
        The grain of each position, or −1.
    fits
        A row per position, as in `kernels.lattice`. It means nothing where the label is −1.
    refined
        Where the fit is to the frames, and no longer to the peaks.
    """

    grains: np.ndarray
    labels: np.ndarray
    fits: np.ndarray
    refined: np.ndarray | bool = False

    @property
    def bases(self) -> np.ndarray:
        """(rows, columns, 2, 2): the basis at each position."""
        return self.fits[..., 2:6].reshape(*self.labels.shape, 2, 2)

    @property
    def rivals(self) -> np.ndarray:
        """(rivals, rows, columns, 2, 2): the bases again, under other models of the disks."""
        changes = self.fits[..., kernel.RIVAL :].reshape(*self.labels.shape, -1, 2, 2)
        return self.bases + RIVAL_SHARE * np.moveaxis(changes, 2, 0)

    def errors(self) -> np.ndarray:
        """One standard deviation of a normal strain, from the disks' scatter about the lattice."""
        errors = np.full(self.labels.shape, np.nan)
        for kind in (self.refined, ~np.asarray(self.refined)):
            fitted = (self.labels >= 0) & kind
            if fitted.any():
                errors[fitted] = strain_errors(self.fits[fitted, kernel.VARIANCE : kernel.EVIDENCE])
        return errors


def strain_errors(statistics: np.ndarray) -> np.ndarray:
    """Errors of fits that were weighted alike, from rows of (variance per unit χ², χ², freedom).

    A few disks say little of their own scatter, so it is drawn towards the typical one.
    """
    variance, chi2, freedom = statistics.T.astype(float)
    freedom = np.maximum(freedom, 0)
    typical = np.median(chi2 / np.maximum(freedom - 2 / 3, 1))
    return np.sqrt(variance * (chi2 + PRIOR_FREEDOM * typical) / (freedom + PRIOR_FREEDOM))


def find_lattice(
    peaks: np.ndarray, origin: tuple[float, float], radius: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The lattice of one pattern, in spite of missing, forbidden and false peaks.

    Parameters
    ----------
    peaks
        A table with the fields `qx`, `qy` and `intensity`.
    origin, radius
        Roughly where the direct beam is, and the disks' radius, in the peaks' unit.

    Returns
    -------
    The fitted origin (x, y) and the basis of the two shortest vectors, or None if no lattice
    explains most of the diffracted intensity.
    """
    pattern = PointListArray(peaks, np.array([0, len(peaks)]), (1, 1))
    labels, fits = _fit(pattern, np.array([0]), origin, radius, np.empty((0, 2, 2)))
    fit = fits[0].astype(float)
    return (fit[:2], fit[2:6].reshape(2, 2)) if labels[0] >= 0 else None


def index_peaks(
    peaks: np.ndarray, origin: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The indices (n, 2) of each peak's nearest lattice site, and its distance from that site."""
    offsets = np.column_stack([peaks["qx"], peaks["qy"]]) - origin
    indices = np.rint(offsets @ np.linalg.inv(basis))
    return indices.astype(int), np.linalg.norm(offsets - indices @ basis, axis=1)


def map_lattices(
    peaks: PointListArray,
    origin: Origin,
    radius: float,
    settings: StrainSettings | None = None,
    *,
    where: np.ndarray | None = None,
    previous: LatticeMap | None = None,
    min_fraction: float = MIN_FRACTION,
    threads: int = 1,
    progress: Callable[[float], None] = lambda fraction: None,
) -> LatticeMap:
    """Find the grains, and fit origin and basis wherever one of them explains the peaks.

    Parameters
    ----------
    origin, radius
        Roughly where the direct beam is, and the disks' radius, in the peaks' unit.
    where
        A mask of the positions to fit. Default: all.
    previous
        A map to add to: its grains are kept, and so are its fits outside `where`.
    min_fraction
        If no more than this share of the patterns that are rich in peaks show a single lattice,
        the specimen is a fine polycrystal and no grains are sought.

    Returns
    -------
    Every match, chance ones included: `confirm_grains` removes those.
    """
    settings = settings or StrainSettings()
    wanted = peaks.counts >= kernel.MIN_PEAKS
    positions = np.flatnonzero(wanted if where is None else wanted & where)
    size = min(positions.size, int(np.clip(positions.size // 32, 512, 4096)))
    sample = np.sort(np.random.default_rng(0).choice(positions, size, replace=False))
    found, own = _fit(peaks, sample, origin, radius, np.empty((0, 2, 2)))
    known = [] if previous is None else list(previous.grains)
    crystalline = _fraction_of_rich(found >= 0, peaks.counts.flat[sample]) > min_fraction
    grains = _cluster(own[(found >= 0) & crystalline], known, settings)

    labels = np.full(wanted.size, -1, np.int32)
    fits = np.full((wanted.size, kernel.FIT_COLUMNS), np.nan, np.float32)
    if previous is not None:
        labels[:], fits[:] = previous.labels.ravel(), previous.fits.reshape(fits.shape)

    def fit_block(first: int) -> float:
        block = positions[first : first + BLOCK]
        labels[block], fits[block] = _fit(peaks, block, origin, radius, grains, settings)
        return first / positions.size

    with ThreadPoolExecutor(threads) as pool:
        for fraction in pool.map(fit_block, range(0, positions.size if len(grains) else 0, BLOCK)):
            progress(fraction)
    return LatticeMap(grains, labels.reshape(wanted.shape), fits.reshape(*wanted.shape, -1))


def confirm_grains(
    lattices: LatticeMap, peak_counts: np.ndarray, *, min_fraction: float = MIN_FRACTION
) -> LatticeMap:
    """Keep the sizeable grains, largest first, and mask what may have matched by chance.

    Speckle and rings match some lattice now and then, but weakly and not at neighbouring
    positions alike. `peak_counts` is the number of peaks at each position. No grain is kept
    unless together they hold more than `min_fraction` of the patterns that are rich in peaks.
    """
    labels, count = lattices.labels, len(lattices.grains)
    firm = lattices.fits[..., kernel.EVIDENCE] >= FIRM_EVIDENCE
    candidates = peak_counts >= kernel.MIN_PEAKS
    alike, indexed, lit = (np.zeros(labels.shape, np.int8) for _ in range(3))
    for here, there in neighbours():
        alike[here] += labels[here] == labels[there]
        indexed[here] += labels[there] >= 0
        lit[here] += peak_counts[there] > 0
    labels = np.where(firm | (2 * alike >= lit), labels, -1)

    def total(values: np.ndarray | None = None) -> np.ndarray:
        weights = None if values is None else values.ravel()
        return np.bincount(labels.ravel() + 1, weights, count + 1)[1:]

    sizes = total()
    # In a tiny scan of a polycrystal, single positions match lattices of their own by chance.
    crystalline = candidates.sum() if min_fraction else sizes.sum()
    keep = sizes >= least_grain(crystalline)
    keep &= (2 * total(firm) >= sizes) | (5 * sizes >= candidates.sum())
    if candidates.sum() > 4 * GRAIN_POSITIONS:
        keep &= (sizes >= GRAIN_POSITIONS) & (total(alike) >= 0.45 * total(indexed))
        keep &= total(alike) >= 0.35 * total(lit)
    # Part of a crystal's peaks and some false ones can pass for a grain, but only loosely.
    errors = np.nan_to_num(lattices.errors())
    typical = total(errors) / np.maximum(sizes, 1)
    keep &= typical <= max(LOOSE_ERROR, 2 * typical[sizes.argmax()] if count else 0)
    keep &= _fraction_of_rich(np.append(keep, False)[labels], peak_counts) > min_fraction
    order = np.flatnonzero(keep)[np.argsort(-sizes[keep], kind="stable")]
    renumbered = np.full(count + 1, -1, np.int32)
    renumbered[order] = np.arange(order.size)
    return LatticeMap(lattices.grains[order], renumbered[labels], lattices.fits)


def least_grain(positions: int) -> int:
    """The positions that a grain needs, in a scan with this many on crystals."""
    return int(np.clip(positions // 8, 1, GRAIN_POSITIONS))


def align(
    grain: np.ndarray, bases: np.ndarray, settings: StrainSettings
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pick from each of the lattices `bases` (n, 2, 2) the two vectors nearest to `grain`'s.

    Returns those vectors, how far they are deformed (1 is the limit of a grain), and how many
    of their own lattice's cells they span.
    """
    table = kernel.align_bases(
        np.array(grain, float, order="C"), np.array(bases, float, order="C"), *_limits(settings)
    )
    return table[:, :4].reshape(-1, 2, 2), table[:, 4], table[:, 5]


def _fraction_of_rich(indexed: np.ndarray, counts: np.ndarray) -> float:
    """The indexed patterns over all that have at least half as many peaks as they do."""
    if not indexed.any():
        return 0.0
    return float(indexed.sum() / np.sum(2 * counts >= np.median(counts[indexed])))


def _limits(settings: StrainSettings) -> tuple[float, float]:
    return float(settings.max_strain), float(np.radians(settings.max_rotation_deg))


def neighbours() -> list[tuple[tuple[slice, slice], tuple[slice, slice]]]:
    """Pairs of slices that set each position against the one above, below, left and right."""
    every, head, tail = slice(None), slice(None, -1), slice(1, None)
    pairs = [((head, every), (tail, every)), ((every, head), (every, tail))]
    return pairs + [(there, here) for here, there in pairs]


def _fit(
    peaks: PointListArray,
    positions: np.ndarray,
    origin: Origin,
    radius: float,
    grains: np.ndarray,
    settings: StrainSettings | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Labels and fits of some flat positions, given in rising order."""
    counts = peaks.offsets[positions + 1] - peaks.offsets[positions]
    ends = np.cumsum(counts, dtype=np.int64)
    taken = np.repeat(peaks.offsets[positions + 1] - ends, counts) + np.arange(counts.sum())
    table = np.column_stack([peaks.data[name][taken] for name in PEAK_DTYPE.names or ()])
    origins = [np.broadcast_to(axis, peaks.scan_shape).flat[positions] for axis in origin]
    labels = np.full(positions.size, -1, np.int32)
    fits = np.full((positions.size, kernel.FIT_COLUMNS), np.nan, np.float32)
    kernel.fit_patterns(
        table.astype(float),
        np.column_stack([ends - counts, ends]),
        np.column_stack(origins).astype(float),
        grains,
        (float(radius), *_limits(settings or StrainSettings())),
        labels,
        fits,
    )
    return labels, fits


def _cluster(fits: np.ndarray, known: list[np.ndarray], settings: StrainSettings) -> np.ndarray:
    """Add to the `known` grains those on which several patterns' own lattices agree."""
    bases = fits[np.argsort(-fits[:, kernel.EVIDENCE]), 2:6].reshape(-1, 2, 2)
    least_votes = np.clip(len(bases) // 16, 1, 3)
    clusters = []
    while len(bases):
        centre, members = bases[0], np.arange(len(bases)) == 0
        for _ in range(3):
            aligned, distance, cells = align(centre, bases, settings)
            near = (distance <= 1) & (cells == 1)
            if near.any():
                centre, members = np.median(aligned[near], axis=0), near
        if members.sum() >= least_votes:
            clusters.append((members.sum(), centre))
        bases = bases[~members]
    clusters.sort(key=lambda cluster: -cluster[0])
    grains = list(known)
    for votes, centre in clusters:
        if any(_shared_cells(centre, grain, settings) for grain in grains):
            continue
        # Faint half-order reflections come and go within a crystal: index it on all of them.
        # Finer lattices of odd order are left alone, for overlapping twins look like that.
        for other_votes, other in clusters:
            if 10 * other_votes >= votes and _shared_cells(centre, other, settings) in (2, 4):
                centre = min(centre, other, key=_area)
        grains.append(centre)
    return np.array(grains, float).reshape(-1, 2, 2)


def _area(basis: np.ndarray) -> float:
    return float(abs(basis[0, 0] * basis[1, 1] - basis[0, 1] * basis[1, 0]))


def _shared_cells(first: np.ndarray, second: np.ndarray, settings: StrainSettings) -> int:
    """1 if two lattices are alike, n if one holds every nth site of the other, otherwise 0."""
    fine, coarse = sorted((first, second), key=_area)
    _, distance, cells = align(coarse, fine[None], settings)
    return int(cells[0]) if distance[0] <= (1 if cells[0] == 1 else 0.3) and cells[0] < 10 else 0
