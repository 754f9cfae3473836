"""Iterative ptychography from start to finish."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from stream4d.analysis.calibration.surface import floor_surface
from stream4d.analysis.ptychography.bright_field import BrightField
from stream4d.analysis.ptychography.frc import RingCorrelation, image_correlation
from stream4d.analysis.ptychography.iterative.descent import Descent
from stream4d.analysis.ptychography.iterative.grid import Grid
from stream4d.analysis.ptychography.iterative.problem import Problem, Start, Unknowns
from stream4d.analysis.ptychography.iterative.start import first_guess
from stream4d.analysis.ptychography.lens import Aberrations
from stream4d.analysis.ptychography.parallax import Parallax, coverage, upsampling_for

HELD_OUT = 16
"""One position in so many is not fitted, and shows whether the fit still learns anything true."""
ROUND = 6
"""Passes between moves of the positions, and over which the held-out ones must improve."""
LEAST_GAIN = 0.003
"""Of what they have gained since the start, or of their misfit if that is less."""
GROUND = 0.2
"""The share of the image that lies below its ground."""
LAST_PASSES, HALF_PASSES = 3, 12
"""For taking in the held-out positions at the end, and the most for each half of the positions."""


@dataclass(frozen=True, eq=False)
class Ptychogram:
    """Images in scan axes, with pixel [n·i, n·j] at position (i, j).

    Attributes
    ----------
    probe
        (modes, rows, columns): each orthogonal mode's share of the light, on the same pixels.
    moves
        (2, rows, columns): Å from each position's place on the grid. NaN where it is missing.
    losses
        The misfit of the held-out positions after each pass, as a share of the first.
    converged
        Whether they had stopped improving.
    """

    phase: np.ndarray
    amplitude: np.ndarray
    probe: np.ndarray
    moves: np.ndarray
    upsampling: int
    frc: RingCorrelation
    losses: np.ndarray
    converged: bool


class _Progress:
    """Counts passes. How many there will be is not known, so the fraction only nears the end."""

    def __init__(self, report: Callable[[float], None], most: int) -> None:
        self.report, self.passes, self.shown = report, 0.0, 0.0
        self.expected = min(most, 4 * ROUND) + LAST_PASSES + HALF_PASSES

    def __call__(self, fraction: float, weight: float = 1.0) -> None:
        done = self.passes + weight * fraction
        self.shown = max(self.shown, min(done / self.expected, 1.0))
        self.report(self.shown)
        if fraction >= 1:
            self.passes = done


def iterative_ptychography(
    field: BrightField,
    to_scan: np.ndarray,
    direct: Parallax,
    *,
    steps: np.ndarray,
    wavelength: float,
    aberrations: Aberrations,
    modes: int = 3,
    max_passes: int = 100,
    refine_positions: bool = True,
    progress: Callable[[float], None] = lambda fraction: None,
) -> Ptychogram:
    """Refine the `direct` result. `progress` is called after each block; raise there to cancel."""
    usable = field.usable
    aperture = field.radius * float(np.sqrt(abs(np.linalg.det(to_scan))))
    probe_radius = aberrations.probe_radius(wavelength, aperture)
    grid = Grid.plan(field, to_scan, steps, probe_radius)
    terms = aberrations.terms(wavelength, aperture)
    start, guess = first_guess(field, grid, to_scan, terms, direct, modes)
    nominal, counter = grid.places(usable.shape).reshape(2, -1).T, _Progress(progress, max_passes)

    problem = Problem(start, usable, usable & ~_held_out(usable), nominal, 0.0, counter)
    descent = Descent(problem, guess.flat())
    losses, converged = _fit(descent, max_passes, nominal if refine_positions else None, counter)
    half_passes = min(len(losses), HALF_PASSES)
    counter.expected = int(counter.passes) + LAST_PASSES + half_passes + 2
    problem.trains = usable
    descent.measure_again()
    for _ in range(LAST_PASSES):
        descent.step()
    best = Unknowns.of(descent.vector, start)
    del descent

    band = 0.5 / np.sqrt(grid.pixel_area)
    n = upsampling_for(band, steps, usable.size)
    measured = np.isfinite(coverage(usable, probe_radius / steps, n))

    def in_scan_axes(image: np.ndarray) -> np.ndarray:
        turned = np.where(measured, grid.to_scan_axes(image, usable.shape, n), np.nan)
        return np.asarray(turned - np.nanmean(turned))

    halves = [
        _levelled(in_scan_axes(_half(problem, best, direct, which, half_passes, counter)))
        for which in (0, 1)
    ]
    moves = np.linalg.solve(grid.to_specimen, (problem.places - nominal).T)
    return Ptychogram(
        _levelled(in_scan_axes(best.images[0])),
        np.exp(in_scan_axes(best.images[1])),
        _probe_images(start, best.modes, steps / n),
        np.where(usable, moves.reshape(2, *usable.shape), np.nan),
        n,
        image_correlation(np.array(halves), steps / n, min(band, 0.5 * n / steps.max())),
        np.array(losses) / losses[0],
        converged,
    )


def _levelled(phase: np.ndarray) -> np.ndarray:
    """A tilt of the phase cannot be told from one of the probe, so the ground is made level."""
    if not np.nanstd(phase) > 0:
        return phase
    level = phase - floor_surface(phase, degree=1, below=GROUND)
    return np.asarray(level - np.nanmean(level))


def _held_out(usable: np.ndarray) -> np.ndarray:
    order = np.random.default_rng(0).permutation(np.flatnonzero(usable))
    held = np.zeros(usable.size, bool)
    held[order[::HELD_OUT]] = True
    return held.reshape(usable.shape)


def _fit(
    descent: Descent, max_passes: int, nominal: np.ndarray | None, counter: _Progress
) -> tuple[list[float], bool]:
    """Leaves `descent` at the vector that suits the held-out positions best. Gives their losses."""
    problem, losses = descent.problem, [descent.found.held_out]
    best, converged = (descent.vector, problem.places), False
    while len(losses) <= max_passes and not converged:
        problem.noise = descent.found.scatter / descent.found.light
        if (
            nominal is not None
            and len(losses) % ROUND == 0
            and problem.move_positions(descent.vector, descent.found, nominal)
        ):
            descent.measure_again()
        else:
            descent.step()
        if descent.found.held_out < min(losses):
            best = descent.vector, problem.places
        losses.append(descent.found.held_out)
        if len(losses) > ROUND + 1:
            gain = min(losses[:-ROUND]) - min(losses)
            converged = gain <= LEAST_GAIN * min(losses[0] - min(losses), abs(min(losses)))
        left = min(ROUND, max_passes - len(losses)) + LAST_PASSES + HALF_PASSES
        counter.expected = max(counter.expected, len(losses) + left)
    descent.vector, problem.places = best
    return losses, converged


def _half(
    whole: Problem, best: Unknowns, direct: Parallax, which: int, passes: int, counter: _Progress
) -> np.ndarray:
    """The phase from one colour of the chessboard, started from that half's own direct result."""
    start = whole.start
    where = whole.where & (np.indices(whole.where.shape).sum(axis=0) % 2 == which)
    phase = start.grid.from_scan_axes(direct.halves[which], direct.upsampling)
    if not where.any():
        return np.zeros_like(phase)
    # The probe goes with the amplitude's level, which says nothing of the specimen's detail.
    level = ndimage.map_coordinates(best.images[1], whole.places[where.ravel()].T, order=0).mean()
    problem = Problem(
        start,
        where,
        where,
        whole.places,
        whole.noise,
        lambda fraction: counter(fraction, 0.5),
        fits_probe=False,
    )
    guess = replace(best, images=np.array([phase, np.full_like(phase, level)]))
    descent = Descent(problem, guess.flat())
    for _ in range(passes):
        descent.step()
    return np.asarray(Unknowns.of(descent.vector, start).images[0])


def _probe_images(start: Start, modes: np.ndarray, pixel: np.ndarray) -> np.ndarray:
    """The intensities of the orthogonal modes, strongest first, in scan axes."""
    grid = start.grid
    _, sizes, shapes = np.linalg.svd((modes * start.lens).reshape(len(modes), -1), False)
    # An intensity has twice the detail of its wave.
    waves = fft.ifft2(shapes.reshape(modes.shape), (2 * grid.side,) * 2)
    matrix = 2 * grid.to_specimen * pixel
    shape = np.maximum(grid.side * np.sqrt(grid.pixel_area) / pixel, 3).astype(int)
    images = np.array(
        [
            ndimage.affine_transform(image, matrix, grid.side - matrix @ (shape // 2), tuple(shape))
            for image in fft.fftshift(np.abs(waves) ** 2, axes=(1, 2))
        ]
    ).clip(0)
    shares = sizes**2 / np.sum(sizes**2)
    return np.asarray(images * (shares / (images.sum(axis=(1, 2)) + 1e-30))[:, None, None])
