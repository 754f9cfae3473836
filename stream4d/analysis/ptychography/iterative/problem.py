"""What iterative ptychography minimises, as a function of one flat vector of unknowns."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from stream4d.analysis.ptychography.iterative.grid import SLACK, Grid
from stream4d.analysis.ptychography.iterative.likelihood import Misfit, Model, Reader, misfit

ABSORPTION_POWER = 0.05
"""The power that is expected of the amplitude's logarithm, as a share of the phase's."""
PROBE_STIFFNESS = 0.2
"""The misfit's curvature for the probe's phase and further modes, as a share of that for its
amplitude. Only scattered electrons show those, so this is about a strong specimen's share."""
MOST_LOG_AMPLITUDE = 5.0
"""A trial step must not overflow."""


@dataclass(frozen=True, eq=False)
class Start:
    """What stays fixed while the unknowns are fitted.

    Attributes
    ----------
    lens
        exp(−iχ) where the probe may have light, and zero elsewhere. The modes multiply it.
    transfer
        (2, ...): the misfit's curvature for the phase and the amplitude at each of the specimen's
        frequencies, for one position, if the specimen is weak.
    variance
        What is expected of the phase at each frequency.
    scale, floor
        As in `Model`.
    """

    grid: Grid
    read: Reader
    modes: int
    lens: np.ndarray
    transfer: np.ndarray
    variance: np.ndarray
    scale: float
    floor: float


@dataclass(frozen=True, eq=False)
class Unknowns:
    """Views of the flat vector.

    Attributes
    ----------
    images
        (2, rows, columns): the phase, which is never wrapped, and the amplitude's logarithm.
    modes, root
        The probe's complex modes before the lens, and the square root of the background.
    """

    images: np.ndarray
    modes: np.ndarray
    root: np.ndarray

    def flat(self) -> np.ndarray:
        modes = self.modes.astype(np.complex64).view(np.float32)
        return np.concatenate([modes, self.images, self.root], axis=None, dtype=np.float32)

    @classmethod
    def of(cls, vector: np.ndarray, start: Start) -> "Unknowns":
        grid = start.grid
        ends = np.cumsum([2 * start.modes * grid.side**2, 2 * np.prod(grid.shape)])
        modes, images, root = np.split(vector, ends)
        return cls(
            images.reshape(2, *grid.shape),
            modes.view(np.complex64).reshape(-1, grid.side, grid.side),
            root.reshape(grid.window.weights.shape),
        )


class Problem:
    """The misfit of some positions, and a Gaussian prior on the specimen.

    The prior acts as Wiener's filter does: it holds back only what the data leave to noise.

    Parameters
    ----------
    where, trains
        Masks over the scan: the positions that are read, and those of them that are fitted.
    places
        As in `Model`.
    noise
        The variance of the data for each unit of light, which weighs the prior.
    fits_probe
        Else the probe and the background are held.
    """

    def __init__(
        self,
        start: Start,
        where: np.ndarray,
        trains: np.ndarray,
        places: np.ndarray,
        noise: float,
        progress: Callable[[float], None],
        *,
        fits_probe: bool = True,
    ) -> None:
        self.start, self.where, self.trains, self.places = start, where, trains, places
        self.noise, self.progress, self.fits_probe = noise, progress, fits_probe
        self.stiffness = 1 / np.array([start.variance, ABSORPTION_POWER * start.variance])

    def model(self, vector: np.ndarray) -> Model:
        start, unknowns = self.start, Unknowns.of(vector, self.start)
        phase, amplitude = unknowns.images
        specimen = np.exp(np.minimum(amplitude, MOST_LOG_AMPLITUDE) + 1j * phase)
        slopes = np.array([np.gradient(specimen, axis=axis) for axis in (0, 1)])
        return Model(
            start.grid.window,
            specimen,
            slopes,
            unknowns.modes * start.lens,
            unknowns.root**2,
            self.places,
            self.trains.ravel(),
            start.scale,
            start.floor,
        )

    def measure(self, vector: np.ndarray) -> Misfit:
        """One pass over the frames."""
        return misfit(self.model(vector), self.start.read, self.where, self.progress)

    def objective(self, vector: np.ndarray, found: Misfit) -> tuple[float, np.ndarray]:
        """The value and the gradient, from the misfit that was measured for this vector."""
        unknowns = Unknowns.of(vector, self.start)
        phase, amplitude = unknowns.images
        pull = found.of_specimen * np.exp(np.minimum(amplitude, MOST_LOG_AMPLITUDE) - 1j * phase)
        prior = self._filtered(unknowns.images, self.noise * self.stiffness)
        gradient = Unknowns(
            np.array([pull.imag, pull.real]) + prior,
            found.of_probes * self.start.lens.conj() * self.fits_probe,
            2 * unknowns.root * found.of_background * self.fits_probe,
        )
        penalty = np.sum(prior * unknowns.images, dtype=np.float64) / 2
        return found.trained + float(penalty), gradient.flat()

    def precondition(self, gradient: np.ndarray) -> np.ndarray:
        """Newton's step for a weak specimen. Without it the low frequencies would barely move."""
        parts, count = Unknowns.of(gradient, self.start), int(self.trains.sum())
        curvature = (
            self.start.transfer * np.float32(self.trains.mean()) + self.noise * self.stiffness
        )
        modes = parts.modes / (4 * count * PROBE_STIFFNESS)
        modes[0].real *= PROBE_STIFFNESS
        images = self._filtered(parts.images, 1 / curvature)
        return Unknowns(images, modes, parts.root / (4 * count)).flat()

    def _filtered(self, images: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return np.asarray(fft.irfft2(fft.rfft2(images) * factors, self.start.grid.shape))

    def move_positions(self, vector: np.ndarray, found: Misfit, nominal: np.ndarray) -> bool:
        """A Newton step for each, held back by as much as noise explains. Whether any moved."""
        model, read = self.model(vector), self.where.ravel()
        lit = np.sum(np.abs(fft.ifft2(model.probes, norm="ortho")) ** 2, axis=0)
        detail = np.sum(np.abs(model.slopes) ** 2, axis=0)
        # `lit` is centred on its first pixel.
        kernel = np.zeros(detail.shape, np.float32)
        kernel[: len(lit), : len(lit)] = fft.fftshift(lit)
        kernel = np.roll(kernel, -(len(lit) // 2), (0, 1))
        under = self._filtered(detail, fft.rfft2(kernel).conj())
        curvature = ndimage.map_coordinates(under, self.places[read].T, order=1)[:, None] + 1e-9
        wanted = (self.places - nominal)[read] - found.of_places[read] / curvature
        wanted -= np.sum(wanted * curvature, axis=0) / curvature.sum()
        spread = float(np.mean(wanted**2 * curvature - self.noise) / curvature.mean())
        if spread <= 0:
            return False
        moves = wanted * spread / (spread + self.noise / curvature)
        self.places = nominal.copy()
        self.places[read] += np.clip(moves, -SLACK, SLACK)
        return True
