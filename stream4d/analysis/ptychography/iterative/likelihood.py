"""One pass over the frames: how badly the model fits them, and the gradients of that.

The misfit is half the Poisson deviance (Thibault and Guizar-Sicairos, New J. Phys. 14, 2012), of
an incoherent sum of the probe's modes (Thibault and Menzel, Nature 494, 2013) and a background.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import fft

from stream4d.analysis.ptychography.iterative.grid import Window
from stream4d.kernels.exit_waves import back_project, detect, illuminate, weigh
from stream4d.model.batch import Batch

Reader = Callable[[Callable[[Batch], Any], np.ndarray], Iterable[Any]]
"""Applies a function to the frames under a mask over the scan, block by block."""

SUBPIXELS = 8
"""Positions are rounded to this share of a pixel, so that many frames share one shifted probe."""
CHUNK_BYTES = 2**19
"""Of waves at a time, which then stay in the processor's cache."""
NOISE_BIN = 4
"""Pixels. Residuals are summed over such squares, as a camera spreads an electron over several."""


@dataclass(frozen=True, eq=False)
class Model:
    """All that predicts the frames, in units in which a bin of the bright field reads about 1.

    Attributes
    ----------
    specimen, slopes
        The complex transmission, and its derivatives along both axes.
    probes
        (modes, side, side), on the detector.
    background
        What every frame holds besides: inelastic scattering and the camera's tails.
    places
        (positions, 2): the specimen's pixel under the middle of the probe.
    trains
        Flat mask. Other positions are only tested.
    scale, floor
        Counts to these units; and what is added to data and model alike, which stands for read
        noise and keeps the darkest pixels from ruling the fit.
    """

    window: Window
    specimen: np.ndarray
    slopes: np.ndarray
    probes: np.ndarray
    background: np.ndarray
    places: np.ndarray
    trains: np.ndarray
    scale: float
    floor: float


@dataclass(eq=False)
class Misfit:
    """Sums over frames. A complex gradient is that for the real part + i that for the imaginary.

    Attributes
    ----------
    trained, held_out
        The misfit of each kind of position.
    scatter, light
        Their ratio is the variance of the held-out residuals for each unit of light.
    """

    of_specimen: np.ndarray
    of_probes: np.ndarray
    of_background: np.ndarray
    of_places: np.ndarray
    trained: float = 0.0
    held_out: float = 0.0
    scatter: float = 0.0
    light: float = 0.0

    @classmethod
    def zero(cls, model: Model, shape: tuple[int, ...], positions: int) -> "Misfit":
        return cls(
            np.zeros(shape, np.complex64),
            np.zeros_like(model.probes),
            np.zeros_like(model.background),
            np.zeros((positions, 2), np.float32),
        )


def misfit(
    model: Model, read: Reader, where: np.ndarray, progress: Callable[[float], None]
) -> Misfit:
    """Over the positions under the mask `where`. No more than a few blocks are ever in memory."""
    total, done = Misfit.zero(model, model.specimen.shape, len(model.places)), 0
    for positions, (top, left), part in read(partial(_of_block, model), where):
        rows, cols = part.of_specimen.shape
        total.of_specimen[top : top + rows, left : left + cols] += part.of_specimen
        total.of_probes += part.of_probes
        total.of_background += part.of_background
        total.of_places[positions] = part.of_places
        total.trained += part.trained
        total.held_out += part.held_out
        total.scatter += part.scatter
        total.light += part.light
        done += len(positions)
        progress(done / where.sum())
    return total


def _of_block(model: Model, batch: Batch) -> tuple[np.ndarray, np.ndarray, Misfit]:
    """The positions, the first pixel of the specimen that they light, and their misfit."""
    side = model.probes.shape[1]
    rounded = np.round(model.places[batch.positions] * SUBPIXELS).astype(np.int64)
    corners, fractions = np.divmod(rounded - side // 2 * SUBPIXELS, SUBPIXELS)
    origin, trains = corners.min(axis=0), model.trains[batch.positions]
    total = Misfit.zero(model, tuple(np.ptp(corners, axis=0) + side), len(corners))
    shifts = side // 2 + np.arange(SUBPIXELS) / SUBPIXELS
    ramps = np.exp(-2j * np.pi * np.outer(shifts, np.arange(side) / side - 0.5)).astype(
        np.complex64
    )
    chunk = max(CHUNK_BYTES // model.probes.nbytes, 1)
    buffer = np.empty((chunk, *model.probes.shape), np.complex64)
    kinds = fractions @ (SUBPIXELS, 1)
    for kind in np.unique(kinds):
        alike = np.flatnonzero(kinds == kind)
        ramp = np.outer(ramps[kind // SUBPIXELS], ramps[kind % SUBPIXELS])
        probes = fft.ifft2(model.probes * ramp, norm="ortho", overwrite_x=True)
        of_probes = np.zeros_like(probes)
        for first in range(0, alike.size, chunk):
            chosen = alike[first : first + chunk]
            waves, of_places = buffer[: chosen.size], np.empty((chosen.size, 2), np.float32)
            illuminate(model.specimen, corners[chosen], probes, waves)
            waves = fft.fft2(waves, norm="ortho", overwrite_x=True)
            weigh(
                waves,
                _compare(model, waves, model.window.read(batch, chosen), trains[chosen], total),
            )
            back_project(
                fft.ifft2(waves, norm="ortho", overwrite_x=True),
                model.specimen,
                model.slopes,
                corners[chosen],
                probes,
                trains[chosen],
                origin,
                total.of_specimen,
                of_probes,
                of_places,
            )
            total.of_places[chosen] = of_places
        total.of_probes += fft.fft2(of_probes, norm="ortho", overwrite_x=True) * ramp.conj()
    return batch.positions, origin, total


def _compare(
    model: Model, waves: np.ndarray, data: np.ndarray, trains: np.ndarray, total: Misfit
) -> np.ndarray:
    """Add these frames' misfit to `total`; the factors that turn the waves into its gradient."""
    expected, weights = np.empty_like(data), model.window.weights
    detect(waves, model.background + np.float32(model.floor), expected)
    data *= np.float32(model.scale)
    data += np.float32(model.floor)
    ratio = data / expected
    # Read noise can make a count negative. The misfit's slope is still right with no clipping.
    terms = data * np.log(np.maximum(np.abs(ratio), np.float32(1e-6)))
    terms += expected
    terms -= data
    misfits = np.einsum("nij,ij->n", terms, weights).astype(np.float64)
    total.trained += misfits[trains].sum()
    if not trains.all():
        total.held_out += misfits[~trains].sum()
        count = len(weights) // NOISE_BIN
        residuals = ((data - expected)[~trains] * weights)[
            :, : count * NOISE_BIN, : count * NOISE_BIN
        ]
        binned = residuals.reshape(-1, count, NOISE_BIN, count, NOISE_BIN).sum(axis=(2, 4))
        total.scatter += float(np.sum(binned**2))
        total.light += float(np.sum(expected[~trains] * weights))
    np.subtract(1, ratio, out=ratio)
    ratio *= 2 * weights
    total.of_background += np.einsum("nij,n->ij", ratio, trains.astype(np.float32)) / 2
    return ratio
