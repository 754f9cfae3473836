"""Refining lattices against the frames, with a disk model that is fitted to the scan."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from stream4d.analysis.strain import template
from stream4d.analysis.strain.lattice import LatticeMap, strain_errors
from stream4d.kernels.strain import surface_fit as kernel
from stream4d.kernels.strain.lattice import EVIDENCE, FREEDOM, VARIANCE
from stream4d.kernels.strain.tables import PHASES, DiskTables, make_workspace

SAMPLE_FRAMES = 32
USUAL_DEGREE, MAX_DEGREE = 2, 5
EDGE_DEGREE = 4
MAX_PASSES = 3
NEGLIGIBLE_ERROR = 1e-4
CLEARLY_BETTER, WORTHWHILE, NO_WORSE = 0.85, 0.92, 1.05
"""Ratios of errors, by which one disk model is preferred to another."""
EVEN_LIGHT = 0.04
"""Rms variation inside a disk, below which it is flat. Aliasing gives 0.03, 8 nm of silicon 0.2."""
MAX_SITES = 600
MAX_CHANGE = 0.1
"""A fit that changes the basis by more than this fraction has run away."""
EDGE_PIXELS = 30_000
"""About how many pixels of the best disks the probe's edge is measured on."""


@dataclass(frozen=True, eq=False)
class Refiner:
    """Fits lattices to frames. It can be pickled, and used by several threads at once.

    Attributes
    ----------
    degree
        Of the polynomial that describes the intensity inside each disk.
    hidden, sites
        As `kernels.strain.surface_fit.refine_frames` takes them.
    spans
        The first and the last-plus-one row of `sites` for each grain.
    """

    tables: DiskTables
    degree: int
    hidden: np.ndarray
    sites: np.ndarray
    spans: np.ndarray

    def refine(
        self,
        frames: np.ndarray,
        labels: np.ndarray,
        fits: np.ndarray,
        disks: np.ndarray | None = None,
    ) -> np.ndarray:
        """New rows of `LatticeMap.fits` for frames (n, rows, columns), given their old ones.

        `disks`, from `disk_table(n)`, receives the position and precision of every disk.
        """
        fits = np.array(fits, np.float32, order="C")
        counts, floats = np.empty(0, np.uint16), np.empty(0, np.float32)
        if frames.dtype in (np.uint8, np.uint16):
            counts = np.require(frames, np.uint16, ["C", "W"]).ravel()
        else:
            floats = np.require(frames, np.float32, ["C", "W"]).ravel()
        if frames.shape != (len(fits), *self.hidden.shape):
            raise ValueError(
                f"{frames.shape} is not the shape of {len(fits)} of the planned frames"
            )
        kernel.refine_frames(
            (counts, floats),
            self.hidden,
            self.tables,
            make_workspace(self.tables, frames.shape[2]),
            self.sites,
            self.spans[labels],
            fits,
            self.disk_table(1) if disks is None else disks,
        )
        return fits

    def disk_table(self, frames: int) -> np.ndarray:
        """Room for every site of that many frames."""
        return np.zeros((frames, np.diff(self.spans).max(), kernel.DISK_COLUMNS))


@dataclass(frozen=True, eq=False)
class _Trial:
    """A disk model, and how it did on the sample. `error` is the typical error of a strain."""

    probe: np.ndarray
    blurred: float
    refiner: Refiner
    fits: np.ndarray
    disks: np.ndarray
    error: float

    @property
    def unevenness(self) -> float:
        """The rms variation of the light inside a disk, as a fraction. Bright disks count most."""
        disks = self.disks[self.disks[..., kernel.XX] > 0]
        if not len(disks):
            return np.inf
        weights = np.sqrt(disks[:, kernel.HEIGHT])
        return float(np.sqrt(max(np.average(disks[:, kernel.UNEVEN], weights=weights), 0)))


def sample_positions(lattices: LatticeMap) -> np.ndarray:
    """A mask of the few positions whose frames `plan_refinement` needs."""
    positions = np.flatnonzero(lattices.labels >= 0)
    sample = np.zeros(lattices.labels.shape, bool)
    sample.flat[np.random.default_rng(0).permutation(positions)[:SAMPLE_FRAMES]] = True
    return sample


def plan_refinement(
    frames: np.ndarray,
    positions: np.ndarray,
    lattices: LatticeMap,
    probe: np.ndarray,
    radius: float,
    mask: np.ndarray | None = None,
) -> Refiner | None:
    """Choose the disk model that lines the disks of some frames up best on their lattices.

    Parameters
    ----------
    frames, positions
        A sample (n, rows, columns) of the indexed frames, and their flat scan positions.
    probe, radius
        The vacuum probe, centred on the middle of an odd square, and its radius in pixels.
    mask
        True on the pixels to leave out.

    Returns
    -------
    None if no model fits, or the peaks that `lattices` came from line up clearly better.
    """
    mask = np.zeros(frames.shape[1:], bool) if mask is None else mask
    labels = lattices.labels.flat[positions]
    start = lattices.fits.reshape(lattices.labels.size, -1)[positions]
    sample = _Sample(frames.astype(np.float32), labels, start, mask, *_sites(lattices, mask.shape))
    measured, plain = template.fine_probes(probe, radius)
    best = sample.sharpened(sample.attempt(plain, USUAL_DEGREE, 1.0))
    detailed = sample.attempt(measured, USUAL_DEGREE, 1.0)
    best = detailed if detailed.error < CLEARLY_BETTER * best.error else best
    best = sample.evenly_lit(best, radius) or sample.unevenly_lit(best)
    if not best.error < max(2 * _typical_error(start), NEGLIGIBLE_ERROR):
        return None
    return replace(best.refiner, sites=_with_distortion(best, labels))


def merge_refined(lattices: LatticeMap, positions: np.ndarray, fits: np.ndarray) -> None:
    """Put the rows from `Refiner.refine` into a map whose `refined` is a mask, where they held."""
    before = lattices.fits.reshape(lattices.labels.size, -1)[positions, 2:6]
    change = np.linalg.norm(fits[:, 2:6] - before, axis=1) / np.linalg.norm(before, axis=1)
    held = (fits[:, FREEDOM] > 0) & (change < MAX_CHANGE)
    where = np.unravel_index(positions[held], lattices.labels.shape)
    lattices.fits[where] = fits[held]
    np.asarray(lattices.refined)[where] = True


def refine_lattices(
    datacube: np.ndarray,
    lattices: LatticeMap,
    probe: np.ndarray,
    radius: float,
    mask: np.ndarray | None = None,
) -> LatticeMap:
    """Refine a map against a 4-D array of corrected frames. See `plan_refinement`."""
    refined = unrefined_copy(lattices)
    sample = sample_positions(lattices)
    if not sample.any():
        return refined
    positions = np.flatnonzero(sample)
    refiner = plan_refinement(datacube[sample], positions, lattices, probe, radius, mask)
    for row, labels in enumerate(lattices.labels):
        if refiner is not None and (cols := np.flatnonzero(labels >= 0)).size:
            fits = refiner.refine(datacube[row, cols], labels[cols], lattices.fits[row, cols])
            merge_refined(refined, row * labels.size + cols, fits)
    return refined


def unrefined_copy(lattices: LatticeMap) -> LatticeMap:
    """A map for `merge_refined` to write into."""
    return replace(
        lattices, fits=lattices.fits.copy(), refined=np.zeros_like(lattices.labels, bool)
    )


@dataclass(frozen=True, eq=False)
class _Sample:
    """The frames that disk models are tried on."""

    frames: np.ndarray
    labels: np.ndarray
    start: np.ndarray
    mask: np.ndarray
    sites: np.ndarray
    spans: np.ndarray

    def attempt(self, probe: np.ndarray, degree: int, blurred: float) -> _Trial:
        tables = template.tabulate(probe, degree, blurred)
        near = ndimage.maximum_filter(self.mask, 2 * tables.extent + 1, mode="constant", cval=True)
        refiner = Refiner(tables, degree, near.astype(np.uint8) + self.mask, self.sites, self.spans)
        disks = refiner.disk_table(len(self.frames))
        fits = refiner.refine(self.frames, self.labels, self.start, disks)
        return _Trial(probe, blurred, refiner, fits, disks, _typical_error(fits))

    def evenly_lit(self, trial: _Trial, radius: float) -> _Trial | None:
        """The model without a surface, if the disks need none.

        A surface would take the pixels' aliasing for a slope. That moves opposite disks opposite
        ways, which looks like strain and not like scatter, so the lattice cannot show it.
        """
        # A spot has no inside: there, any misfit of the edge reads as uneven light.
        if trial.unevenness > EVEN_LIGHT * max(1, (3 / radius) ** 2):
            return None
        flat = self.sharpened(self.attempt(trial.probe, 0, 1.0), flat=True)
        return flat if flat.error < 1.5 * trial.error else None

    def unevenly_lit(self, best: _Trial) -> _Trial:
        """The surface and the edge that line the disks up best."""
        for _ in range(MAX_PASSES):
            before = best.error
            best = self.sharpened(self.best_degree(best))
            if not best.error < CLEARLY_BETTER * before:
                break
        if USUAL_DEGREE < best.refiner.degree < MAX_DEGREE:
            # Bias that grows outwards looks like strain, not scatter: if it is likely, go one up.
            richer = self.attempt(best.probe, best.refiner.degree + 1, best.blurred)
            best = richer if richer.error < NO_WORSE * best.error else best
        # A probe whose own edge is soft leaves the surface unblurred.
        soft = self.attempt(best.probe, best.refiner.degree, 0.0)
        return soft if soft.error < WORTHWHILE * best.error else best

    def sharpened(self, trial: _Trial, *, flat: bool = False) -> _Trial:
        """The trial again with the probe's edge fitted to its best disks, if that is no worse."""
        frame, site = np.nonzero(trial.disks[..., kernel.XX] * trial.fits[:, FREEDOM, None] > 0)
        # With a plainer surface, what the disks have in common inside would leak into the edge.
        tables = template.tabulate(
            trial.probe, 0 if flat else max(trial.refiner.degree, EDGE_DEGREE), trial.blurred
        )
        disks = trial.disks[frame, site]
        centres = disks[:, kernel.X : kernel.Y + 1]
        pixels = np.clip(np.rint(centres + 0.5 / PHASES), 0, np.subtract(self.mask.shape, 1))
        clear = trial.refiner.hidden[*pixels.T.astype(int)] == 0
        merit = (disks[:, kernel.XX] + disks[:, kernel.YY]) * disks[:, kernel.WEIGHT] * clear
        best = np.argsort(-merit)[: min(clear.sum(), max(EDGE_PIXELS // tables.terms.shape[1], 24))]
        if len(best) < 4:
            return trial
        table = np.column_stack([frame, centres, trial.fits[frame, 2:6]])[best]
        probe = template.sharpen(trial.probe, tables, self.frames, table)
        sharper = self.attempt(probe, trial.refiner.degree, trial.blurred)
        # Under flat light the fitted edge is sure, and a wrong one can hide some of the scatter.
        return sharper if sharper.error < (2 if flat else NO_WORSE) * trial.error else trial

    def best_degree(self, trial: _Trial) -> _Trial:
        """Raise the degree, or else lower it, for as long as the error falls.

        A degree too low leaves the disks biased, and one too high cannot tell a shift from a slope.
        """
        best = trial
        for degrees in (
            range(trial.refiner.degree + 1, MAX_DEGREE + 1),
            range(trial.refiner.degree - 1, -1, -1),
        ):
            for degree in degrees:
                other = self.attempt(trial.probe, degree, trial.blurred)
                if other.error < WORTHWHILE * best.error:
                    best = other
                elif other.error > NO_WORSE * best.error or abs(degree - best.refiner.degree) > 1:
                    break
            if best is not trial:
                break
        return best


def _typical_error(fits: np.ndarray) -> float:
    """The rms error without the worst tenth, raised in step with the share of fits that failed."""
    held = fits[:, FREEDOM] > 0
    if not held.any():
        return np.inf
    errors = strain_errors(fits[held, VARIANCE:EVIDENCE])
    rms = np.sqrt(np.mean(np.minimum(errors, np.quantile(errors, 0.9)) ** 2))
    # A few noise-free disks fit any model exactly, and rounding must not choose between them.
    return float(max(rms, 0.3 * NEGLIGIBLE_ERROR) / held.mean() ** 2)


def _sites(lattices: LatticeMap, frame_shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Each grain's lattice sites that could lie on the detector, and its span of that table."""
    indices = np.indices((61, 61)).reshape(2, -1).T - 30
    tables = []
    for basis in lattices.grains:
        distance = np.linalg.norm(indices @ basis, axis=1)
        near = indices[distance <= min(np.sort(distance)[MAX_SITES], max(frame_shape))]
        # In order of angle, so that every few sites are spread all round the pattern.
        tables.append(near[np.argsort(np.arctan2(*(near @ basis).T), kind="stable")])
    ends = np.cumsum([len(table) for table in tables], dtype=np.int64)
    sites = np.pad(np.concatenate(tables).astype(float), ((0, 0), (0, 2)))
    return sites, np.column_stack([np.append(0, ends[:-1]), ends])


def _with_distortion(trial: _Trial, labels: np.ndarray) -> np.ndarray:
    """The sites, each moved by as much as its disk misses the lattice in frame after frame.

    Lenses distort the pattern. Left in, that would turn changes in the disks' weights into strain.
    """
    sites = trial.refiner.sites.copy()
    for grain, (first, last) in enumerate(trial.refiner.spans):
        members = (labels == grain) & (trial.fits[:, FREEDOM] > 0)
        if members.sum() < SAMPLE_FRAMES // 2:
            continue
        disks, fits = trial.disks[members, : last - first], trial.fits[members].astype(float)
        expected = fits[:, None, :2] + sites[first:last, :2] @ fits[:, 2:6].reshape(-1, 2, 2)
        misses = disks[..., kernel.X : kernel.Y + 1] - expected
        seen = disks[..., kernel.XX] > 0
        for site in np.flatnonzero(seen.sum(axis=0) >= SAMPLE_FRAMES // 4):
            own = misses[seen[:, site], site]
            offset = np.median(own, axis=0)
            doubt = 1.6 * np.sum((own - offset) ** 2) / len(own) ** 2
            sites[first + site, 2:] = offset * max(1 - 2 * doubt / (offset @ offset + 1e-12), 0)
    return sites
