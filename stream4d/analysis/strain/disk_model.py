"""Choosing the model of the disks, by how well it lines them up on a sample of frames."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from stream4d.analysis.strain import template
from stream4d.analysis.strain.lattice import strain_errors
from stream4d.analysis.strain.refiner import Refiner
from stream4d.analysis.strain.tensor import strain_between
from stream4d.kernels.strain import surface_fit as kernel
from stream4d.kernels.strain.lattice import EVIDENCE, FREEDOM, VARIANCE
from stream4d.kernels.strain.tables import PHASES

SMOOTH, FRINGED, FINELY_FRINGED = 2, 4, 6
"""Degrees of the surface: for a thin crystal, a thick one, and a thick one in large disks."""
CAMERA_BLUR = 0.85
"""The usual share of the edge's variance that arises in the camera. The rest is the aperture's."""
NEGLIGIBLE_ERROR = 1e-4
"""A few noise-free disks fit any model exactly, and rounding must not choose between them."""
CLEARLY_BETTER, NO_WORSE = 0.85, 1.05
"""Ratios of errors, by which one disk model is preferred to another."""
EVEN_LIGHT, ALIASED_LIGHT = 0.04, 0.2
"""Rms variation inside a disk, below which it is flat: with its edge finely fitted, and before."""
SPOT_RADIUS = 3.0
"""Pixels. A smaller disk is mostly edge."""
EDGE_PIXELS = 30_000
"""About how many pixels of the best disks the probe's edge is measured on."""
RADIUS_ERROR = 0.2
"""Pixels: how far from the disks' radius the one that is fitted to their edge may lie."""
MALLOWS = 1.2
"""A richer surface must change the strain by this many times the variance that it adds. The
break-even is 2, but variance shows in the error and bias may not."""
PERSISTENT = 8
"""In how many frames a reflection must be seen for its offset from the lattice to be known."""


@dataclass(frozen=True, eq=False)
class Trial:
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

    @property
    def held(self) -> np.ndarray:
        """The frames whose lattice could be fitted."""
        return self.fits[:, FREEDOM] > 0


@dataclass(frozen=True, eq=False)
class Sample:
    """The frames that disk models are tried on, with their grains and their fits to the peaks."""

    frames: np.ndarray
    labels: np.ndarray
    start: np.ndarray
    mask: np.ndarray
    saturation: float
    sites: np.ndarray
    spans: np.ndarray

    def best_refiner(self, probe: np.ndarray, radius: float, *, rough: bool) -> Refiner | None:
        """None if no model fits, or the peaks line up clearly better than any."""
        measured, plain = template.fine_probes(probe, radius)
        if rough:
            best = self.attempt(measured, FRINGED)
        else:
            best = self.sharpened(self.attempt(plain, SMOOTH))
            detailed = self.attempt(measured, SMOOTH)
            best = detailed if detailed.error < CLEARLY_BETTER * best.error else best
            best = self.evenly_lit(best, radius) or self.unevenly_lit(best, radius)
        if not best.error < max(2 * _typical_error(self.start), NEGLIGIBLE_ERROR):
            return None
        typical = self.typical_bases(best) if best.refiner.degree else None
        return replace(best.refiner, sites=self.with_distortion(best), typical=typical)

    def attempt(
        self, probe: np.ndarray, degree: int, blurred: float = CAMERA_BLUR, growth: float = 0.0
    ) -> Trial:
        tables = template.tabulate(probe, degree, blurred)
        tables = tables._replace(saturation=self.saturation, growth=growth)
        near = ndimage.maximum_filter(self.mask, 2 * tables.extent + 1, mode="constant", cval=True)
        refiner = Refiner(tables, degree, near.astype(np.uint8) + self.mask, self.sites, self.spans)
        disks = refiner.disk_table(len(self.frames))
        fits = refiner.refine(self.frames, self.labels, self.start, disks)
        return Trial(probe, blurred, refiner, fits, disks, _typical_error(fits))

    def evenly_lit(self, trial: Trial, radius: float) -> Trial | None:
        """The model without a surface, if the disks need none.

        A surface would take the pixels' aliasing for a slope. That moves opposite disks opposite
        ways, which looks like strain and not like scatter, so the lattice cannot show it.
        """
        # A spot has no inside: there, any misfit of the edge reads as uneven light.
        allowance = max(1, (SPOT_RADIUS / radius) ** 2)
        if trial.unevenness > ALIASED_LIGHT * allowance:
            return None
        flat = self.attempt(trial.probe, 0)
        for _ in range(2):
            flat = self.sharpened(flat, flat=True)
        smooth = self.attempt(flat.probe, SMOOTH)
        even = smooth.unevenness <= EVEN_LIGHT * allowance and flat.error < 1.5 * smooth.error
        return flat if even or not _is_worth_its_noise(smooth, flat) else None

    def unevenly_lit(self, best: Trial, radius: float) -> Trial:
        """The surface and the edge that give the least error, bias included."""
        best = self.sharpened(best)
        # A probe whose own edge is soft leaves the surface unblurred.
        soft = self.attempt(best.probe, best.refiner.degree, 0.0)
        best = soft if soft.error < CLEARLY_BETTER * best.error else best
        fringed = self.attempt(best.probe, FRINGED, best.blurred)
        if _is_worth_its_noise(fringed, best):
            best = fringed
        if best is fringed and radius >= FINELY_FRINGED:  # A pixel of radius for each degree.
            finer = self.attempt(best.probe, FINELY_FRINGED, best.blurred)
            best = finer if finer.error < best.error else best
        return self.attempt(best.probe, best.refiner.degree, best.blurred, self.growth(best))

    def sharpened(self, trial: Trial, *, flat: bool = False) -> Trial:
        """The trial again with the probe's edge fitted to its best disks, if that is no worse."""
        frame, site = np.nonzero(trial.disks[..., kernel.XX] * trial.held[:, None] > 0)
        # With a plainer surface, what the disks have in common inside would leak into the edge.
        tables = template.tabulate(trial.probe, 0 if flat else FRINGED, trial.blurred)
        disks = trial.disks[frame, site]
        centres = disks[:, kernel.X : kernel.Y + 1]
        pixels = np.clip(np.rint(centres + 0.5 / PHASES), 0, np.subtract(self.mask.shape, 1))
        clear = (trial.refiner.hidden[*pixels.T.astype(int)] == 0) & (
            disks[:, kernel.SATURATED] == 0
        )
        merit = (disks[:, kernel.XX] + disks[:, kernel.YY]) * disks[:, kernel.WEIGHT] * clear
        best = np.argsort(-merit)[: min(clear.sum(), max(EDGE_PIXELS // tables.terms.shape[1], 24))]
        if len(best) < 4:
            return trial
        table = np.column_stack([frame, centres, trial.fits[frame, 2:6]])[best]
        probe = template.sharpen(trial.probe, tables, self.frames, table, finely=flat)
        sharper = self.attempt(probe, trial.refiner.degree, trial.blurred)
        # Under flat light the fitted edge is sure, and a wrong one can hide some of the scatter.
        return sharper if sharper.error < (2 if flat else NO_WORSE) * trial.error else trial

    def growth(self, trial: Trial) -> float:
        """The change of the probe's radius that lines the disks up best, in pixels.

        A disk that is larger than the probe is found towards its bright side. Most of that looks
        like strain, but the part that does not tells the size of the whole.
        """
        normal, freedom = np.zeros((2, 2)), 0.0
        for frame in np.flatnonzero(trial.held):
            seen = np.flatnonzero(trial.disks[frame, :, kernel.XX] > 0)
            disks = trial.disks[frame, seen]
            indices = self.sites[self.spans[self.labels[frame], 0] + seen, :2]
            lattice = np.kron(np.column_stack([np.ones(len(seen)), indices]), np.eye(2))
            columns = [[kernel.GROWN_X, kernel.X], [kernel.GROWN_Y, kernel.Y]]
            design = np.concatenate([lattice.reshape(-1, 2, 6), disks[:, columns]], axis=2)
            precision = disks[:, [[kernel.XX, kernel.XY], [kernel.XY, kernel.YY]]]
            weighted = (precision * disks[:, kernel.WEIGHT, None, None]) @ design
            gram = design.reshape(-1, 8).T @ weighted.reshape(-1, 8)
            normal += gram[6:, 6:] - gram[6:, :6] @ np.linalg.solve(gram[:6, :6], gram[:6, 6:])
            freedom += trial.fits[frame, FREEDOM]
        scatter = normal[1, 1] / max(freedom, 1)
        growth = normal[0, 1] / (normal[0, 0] + scatter / RADIUS_ERROR**2 + 1e-30)
        return float(np.clip(growth, -RADIUS_ERROR, RADIUS_ERROR))

    def typical_bases(self, trial: Trial) -> np.ndarray:
        """Each grain's median basis. NaN if the sample holds none of it."""
        bases = np.full((len(self.spans), 4), np.nan)
        for grain in np.unique(self.labels[trial.held]):
            bases[grain] = np.median(trial.fits[trial.held & (self.labels == grain), 2:6], axis=0)
        return bases.reshape(-1, 2, 2)

    def with_distortion(self, trial: Trial) -> np.ndarray:
        """The sites, each moved by as much as its disk misses the lattice in frame after frame.

        Lenses distort the pattern. Left in, that would turn changes in the disks' weights into
        strain.
        """
        sites = self.sites.copy()
        for grain, (first, last) in enumerate(self.spans):
            members = (self.labels == grain) & trial.held
            if members.sum() < 2 * PERSISTENT:
                continue
            disks, fits = trial.disks[members, : last - first], trial.fits[members].astype(float)
            expected = fits[:, None, :2] + sites[first:last, :2] @ fits[:, 2:6].reshape(-1, 2, 2)
            misses = disks[..., kernel.X : kernel.Y + 1] - expected
            seen = disks[..., kernel.XX] > 0
            for site in np.flatnonzero(seen.sum(axis=0) >= PERSISTENT):
                own = misses[seen[:, site], site]
                offset = np.median(own, axis=0)
                variance = np.pi / 2 * np.sum((own - offset) ** 2) / len(own) ** 2  # Of a median.
                shrinkage = max(1 - 2 * variance / (offset @ offset + 1e-12), 0)
                sites[first + site, 2:] = offset * shrinkage
        return sites


def _is_worth_its_noise(richer: Trial, plainer: Trial) -> bool:
    """Whether a richer surface removes more bias than it adds variance (Mallows's criterion).

    The two fits differ by the plainer one's bias and by the noise that the richer one adds.
    """
    both = richer.held & plainer.held
    if not both.any():
        return False
    first, second = (trial.fits[both, 2:6].reshape(-1, 2, 2) for trial in (richer, plainer))
    change = strain_between(first, np.moveaxis(second, 0, -1))[:2]
    if not plainer.refiner.degree:  # Under nearly even light, a constant bias is the background's.
        change -= np.median(change, axis=1, keepdims=True)
    change = np.mean(change**2, axis=0)
    added = richer.error**2 - plainer.error**2
    return _trimmed_rms(np.sqrt(change)) ** 2 > max(MALLOWS * added, NEGLIGIBLE_ERROR**2 / 4)


def _trimmed_rms(values: np.ndarray) -> float:
    """The rms, with the largest tenth cut down to the rest."""
    return float(np.sqrt(np.mean(np.minimum(values, np.quantile(values, 0.9)) ** 2)))


def _typical_error(fits: np.ndarray) -> float:
    """The rms error of a strain, raised in step with the share of fits that failed."""
    held = fits[:, FREEDOM] > 0
    if not held.any():
        return np.inf
    rms = _trimmed_rms(strain_errors(fits[held, VARIANCE:EVIDENCE]))
    return float(max(rms, 0.3 * NEGLIGIBLE_ERROR) / held.mean() ** 2)
