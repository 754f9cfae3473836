"""The beamstop, and the origin at every position."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from stream4d.analysis.calibration import (
    Beamstop,
    Surface,
    direct_beam_origins,
    disk_centers,
    find_beamstop,
    find_symmetry_center,
    friedel_origins,
)
from stream4d.analysis.calibration.surface import SHAPES, fit_surface, rough_surface
from stream4d.analysis.polar import pixel_radii
from stream4d.analysis.sampling import spread_mask
from stream4d.analysis.strain.lattice import FIRM_EVIDENCE, map_lattices
from stream4d.engine.survey import given_beamstop
from stream4d.kernels.strain.lattice import EVIDENCE, MIN_PEAKS
from stream4d.model.batch import Batch
from stream4d.stages.lattices import plan_refiner, refined_lattices
from stream4d.stages.scan import Scan

MAX_PAIRED_POSITIONS = 4096
TRIAL_LATTICE_POSITIONS, MAX_LATTICE_POSITIONS = 24, 256
MAX_FRAMES_READ = 2048
EDGE_PIXELS = 2**25
SYMMETRY_PIXELS = 2**21
FRINGED_PX = 0.05
"""An origin that misses the lattice by this much has followed the fringes in the disks."""
UNSURE_PX = 0.5
"""An origin that may be off by this much would visibly move a detector or a halo's centre."""


@dataclass(frozen=True, eq=False)
class Shadow:
    """The beamstop, and where its mask came from: `given`, `found` or `none`."""

    stop: Beamstop
    source: str


@dataclass(frozen=True, eq=False)
class Origin:
    """The fitted origin, and what it was fitted to: (2, rows, columns), NaN where unmeasured."""

    fit: Surface
    measured: np.ndarray
    mean: tuple[float, float]
    source: str

    @property
    def is_measured(self) -> bool:
        return bool(np.isfinite(self.measured).any())

    @property
    def shape(self) -> str:
        return SHAPES[self.fit.degree]

    @property
    def descan_px(self) -> float:
        """How far the origin moves over the scan."""
        return float(np.hypot(*np.ptp(self.fit.values, axis=(1, 2))))


def locate_beamstop(scan: Scan) -> Shadow:
    """The beamstop as given, else as the survey found it. Its `center` is the survey's origin."""
    setup, beam = scan.setup, scan.setup.beam
    given, problem = given_beamstop(scan.settings, setup.correction)
    if problem:
        scan.warn(f"calibration.beamstop was not used: {problem}")
    mask, center, hidden = setup.survey.mask.beamstop, beam.origin, not beam.direct_visible
    if given is not None or not scan.settings.calibration.find_beamstop:
        mask = given
    elif not setup.survey.decisions:  # Format 1 files were surveyed without a mask.
        stop = find_beamstop(scan["dp_mean"], mask=setup.bad_pixels)
        mask = stop.mask
        if stop.hides_beam and stop.center is not None:
            center, hidden = stop.center, True
    mask = np.zeros(setup.frame_shape, bool) if mask is None else mask
    source = "none" if not mask.any() else "found" if given is None else "given"
    return Shadow(Beamstop(mask, center, hidden, bool(mask.any())), source)


def locate_origin(scan: Scan, stop: Beamstop) -> Origin:
    """Measure the origin by the best method that works on this scan, and fit it."""
    start = stop.center or scan.setup.beam.origin
    methods: dict[str, Callable[[Scan, Beamstop, tuple[float, float]], np.ndarray | None]]
    if stop.hides_beam:
        methods = {"Friedel pairs": _from_pairs, "pattern symmetry": _from_symmetry}
    else:
        methods = {"direct beam": _from_peaks, "disk edge": _from_edge, "centre of mass": _from_com}
    choice = scan.settings.calibration.origin_fit
    degree = None if choice == "auto" else SHAPES.index(choice)
    for name, method in methods.items():
        measured = method(scan, stop, start)
        if measured is not None and np.isfinite(measured).any():
            fit, source = fit_surface(measured, degree=degree), name
            break
    else:
        measured = np.full((2, *scan.setup.scan_shape), np.nan)
        fit = Surface(np.zeros_like(measured) + np.reshape(start, (2, 1, 1)), 0, 0.0, 0.0)
        source = "mean pattern"
        if scan.usable.size > 1:
            scan.warn("the origin could not be measured position by position: descan is not undone")
    # A few positions show whether more are worth reading.
    points = _from_lattice(scan, stop, fit, measured, TRIAL_LATTICE_POSITIONS)
    if points is not None and scan.usable.sum() > TRIAL_LATTICE_POSITIONS:
        points = _from_lattice(scan, stop, fit, measured, MAX_LATTICE_POSITIONS)
    if points is not None:
        fit, measured, source = fit_surface(points, degree=degree), points, "lattice"
        # What hides the descan is fringes, unless it is a field's domains.
        if degree is None and not fit.degree and not fit.stepped:
            fit = fit_surface(points, degree=1)
        _warn_of_fringes(scan, measured, fit)
    row, col = fit.values[:, scan.usable].mean(axis=1)
    return Origin(fit, measured, (float(row), float(col)), source)


def _from_lattice(
    scan: Scan, stop: Beamstop, surface: Surface, measured: np.ndarray, positions: int
) -> np.ndarray | None:
    """The lattice point nearest a first fit, if peaks follow the fringes in their disks.

    Positions without a crystal have no fringes, and keep what was `measured`.
    """
    radius, where = scan.setup.beam.radius, spread_mask(scan.usable, positions)
    if scan.peaks is None or radius is None:
        return None
    lattices = map_lattices(scan.peaks, (surface.values[0], surface.values[1]), radius, where=where)
    firm = (lattices.labels >= 0) & (lattices.fits[..., EVIDENCE] >= FIRM_EVIDENCE)
    if firm.sum() < where.sum() / 4:
        return None
    lattices = replace(lattices, labels=np.where(firm, lattices.labels, -1))
    refiner = plan_refiner(scan, lattices, stop.mask | scan.setup.hidden, rough=True)
    if refiner is not None:
        lattices = refined_lattices(scan, lattices, refiner)
    points = np.moveaxis(lattices.fits[..., :2], -1, 0)
    # A field moves both alike, and no fringe moves a peak out of its disk.
    apart = np.hypot(*(points - np.where(np.isnan(measured), surface.values, measured)))
    if not FRINGED_PX < np.median(apart[firm]) < radius:
        return None
    bare = np.where(where & (scan.peaks.counts < MIN_PEAKS), measured, np.nan)
    return np.where(firm, points, bare)


def _warn_of_fringes(scan: Scan, measured: np.ndarray, fit: Surface) -> None:
    """Noise averages out of the fit, but not what successive positions have in common."""
    left = (measured - fit.values)[:, np.isfinite(measured[0])]
    common = np.sqrt(max(np.sum(left[:, 1:] * left[:, :-1]) / left.shape[1], 0.0))
    if common > UNSURE_PX:
        scan.warn(
            f"the disks are unevenly lit, as in a thick or bent crystal, so the origin may be off "
            f"by about {common:.1f} px. Precession evens them out"
        )


def _enough(measured: np.ndarray, tried: np.ndarray) -> bool:
    return bool(np.isfinite(measured[0]).sum() >= 0.25 * tried.sum())


def _from_peaks(scan: Scan, stop: Beamstop, start: tuple[float, float]) -> np.ndarray | None:
    if scan.peaks is None:
        return None
    tolerance = max(scan.setup.beam.radius or 0.0, 3.0)
    measured = direct_beam_origins(scan.peaks, start, tolerance=tolerance, trusted=True)
    return measured if _enough(measured, scan.usable) else None


def _from_pairs(scan: Scan, stop: Beamstop, start: tuple[float, float]) -> np.ndarray | None:
    if scan.peaks is None:
        return None
    radius, where = scan.setup.beam.radius or 2.0, spread_mask(scan.usable, MAX_PAIRED_POSITIONS)
    tolerance, shadow = max(0.7 * radius, 2.5), scan.setup.survey.mask.over(stop.mask)
    measured = friedel_origins(
        scan.peaks, start, tolerance=tolerance, mask=shadow, margin=radius, where=where
    )
    if not _enough(measured, where):
        return None
    # Maxima on a halo pair up by chance, anywhere within the tolerance.
    return measured if fit_surface(measured).scatter < 0.1 * tolerance else None


def _from_symmetry(scan: Scan, stop: Beamstop, start: tuple[float, float]) -> np.ndarray | None:
    if scan.frames is None or stop.center is None:
        return None
    mask, reach = stop.mask | scan.setup.hidden, max(0.06 * min(stop.mask.shape), 4.0)

    def center(frame: np.ndarray) -> tuple[float, float]:
        found = find_symmetry_center(frame, mask=mask, near=start, reach=reach)
        return found.center if found is not None and found.correlation > 0.3 else (np.nan, np.nan)

    where = spread_mask(scan.usable, int(np.clip(SYMMETRY_PIXELS // mask.size, 36, 128)))
    measured = _read(scan, where, lambda batch: np.array([center(f) for f in batch.frames]))
    return measured if _enough(measured, where) else None


def _from_edge(scan: Scan, stop: Beamstop, start: tuple[float, float]) -> np.ndarray | None:
    radius, shape = scan.setup.beam.radius, np.array(scan.setup.frame_shape)
    if scan.frames is None or radius is None or min(*start, *(shape - 1 - start)) < radius:
        return None
    mask = stop.mask | scan.setup.hidden
    where = spread_mask(scan.usable, int(np.clip(EDGE_PIXELS // mask.size, 64, MAX_FRAMES_READ)))

    def measure(guesses: np.ndarray) -> np.ndarray:
        flat = np.broadcast_to(guesses, (2, *where.shape)).reshape(2, -1).T.astype(np.float32)
        return _read(
            scan, where, lambda b: disk_centers(b.frames, flat[b.positions], radius, mask=mask)
        )

    com = _from_com(scan, stop, start)
    guesses = np.reshape(start, (2, 1, 1)) if com is None else rough_surface(com)
    measured = measure(guesses)
    if np.isfinite(measured).any():
        better = rough_surface(measured)
        if np.abs(better - guesses)[:, where].max() > radius:
            measured = measure(better)
    return measured if _enough(measured, where) else None


def _from_com(scan: Scan, stop: Beamstop, start: tuple[float, float]) -> np.ndarray | None:
    """Only where the beam outweighs what is scattered. A background biases the level, so the
    survey's origin supplies that."""
    radius, mean = scan.setup.beam.radius or 0.0, scan["dp_mean"]
    beam = mean[pixel_radii(mean.shape, start) <= 1.5 * radius + 3]
    if radius < min(mean.shape) / 8 and beam.sum() < 0.8 * mean.sum():
        return None
    com = np.where(scan.usable, [scan["com_x"], scan["com_y"]], np.nan)
    return com + (start - np.nanmean(com, axis=(1, 2)))[:, None, None]


def _read(scan: Scan, where: np.ndarray, measure: Callable[[Batch], np.ndarray]) -> np.ndarray:
    measured = np.full((2, where.size), np.nan)
    for positions, centers in scan.map_frames(lambda b: (b.positions, measure(b)), where):
        measured[:, positions] = centers.T
    return measured.reshape(2, *where.shape)
