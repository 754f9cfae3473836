"""The loops of iterative ptychography on either side of its Fourier transforms."""

import numpy as np
from numba import njit


@njit(nogil=True, cache=True, fastmath=True)
def gather_windows(
    frames: np.ndarray, chosen: np.ndarray, corners: np.ndarray, binning: int, out: np.ndarray
) -> None:
    """`out[n]` = frame `chosen[n]` from the fractional pixel `corners[n]` on, in square bins.

    Past the frame's edge, the edge is repeated.
    """
    height, width = frames.shape[1:]
    side = out.shape[1] * binning
    line = np.empty(side + 1, np.float32)
    for n in range(chosen.size):
        frame = frames[chosen[n]]
        top, left = int(np.floor(corners[n, 0])), int(np.floor(corners[n, 1]))
        down, right = np.float32(corners[n, 0] - top), np.float32(corners[n, 1] - left)
        first, last = max(-left, 0), min(width - left, side + 1)
        for i in range(out.shape[1]):
            line[:] = 0
            part = line[first:last]
            for row in range(binning + (down > 0)):
                share = np.float32(1 - down if row == 0 else down if row == binning else 1)
                source = frame[min(max(top + i * binning + row, 0), height - 1), left + first :]
                for j in range(part.size):
                    part[j] += share * np.float32(source[j])
            line[:first], line[last:] = line[first], line[last - 1]
            target = out[n, i]
            if binning == 1:
                for j in range(side):
                    target[j] = line[j] + right * (line[j + 1] - line[j])
                continue
            for j in range(target.size):
                start, end = j * binning, (j + 1) * binning
                target[j] = line[start:end].sum() + right * (line[end] - line[start])


@njit(nogil=True, cache=True, fastmath=True)
def illuminate(
    specimen: np.ndarray, corners: np.ndarray, probes: np.ndarray, waves: np.ndarray
) -> None:
    """`waves[n, mode]` = the probe's mode times the specimen from `corners[n]` on."""
    side = probes.shape[1]
    for n in range(corners.shape[0]):
        for mode in range(probes.shape[0]):
            for i in range(side):
                patch = specimen[corners[n, 0] + i, corners[n, 1] :]
                probe, wave = probes[mode, i], waves[n, mode, i]
                for j in range(side):
                    wave[j] = probe[j] * patch[j]


@njit(nogil=True, cache=True, fastmath=True)
def detect(waves: np.ndarray, background: np.ndarray, out: np.ndarray) -> None:
    """`out[n]` = the background and the intensity of all modes, summed over each of its pixels."""
    side = waves.shape[2]
    fine = side // out.shape[1]
    line = np.empty(side, np.float32)
    for n in range(out.shape[0]):
        for i in range(out.shape[1]):
            line[:] = 0
            for mode in range(waves.shape[1]):
                for row in range(i * fine, (i + 1) * fine):
                    wave = waves[n, mode, row]
                    for j in range(side):
                        line[j] += wave[j].real * wave[j].real + wave[j].imag * wave[j].imag
            target, floor = out[n, i], background[i]
            if fine == 1:
                for j in range(side):
                    target[j] = floor[j] + line[j]
            else:
                for j in range(target.size):
                    target[j] = floor[j] + line[j * fine : (j + 1) * fine].sum()


@njit(nogil=True, cache=True, fastmath=True)
def weigh(waves: np.ndarray, factors: np.ndarray) -> None:
    """Multiply each wave by the factor of the detector's pixel that it falls on."""
    side = waves.shape[2]
    fine = side // factors.shape[1]
    line = np.empty(side, np.float32)
    for n in range(factors.shape[0]):
        for i in range(side):
            factor = factors[n, i // fine]
            if fine > 1:
                for j in range(side):
                    line[j] = factor[j // fine]
                factor = line
            for mode in range(waves.shape[1]):
                wave = waves[n, mode, i]
                for j in range(side):
                    wave[j] = complex(wave[j].real * factor[j], wave[j].imag * factor[j])


@njit(nogil=True, cache=True, fastmath=True)
def back_project(
    residuals: np.ndarray,
    specimen: np.ndarray,
    slopes: np.ndarray,
    corners: np.ndarray,
    probes: np.ndarray,
    trains: np.ndarray,
    origin: np.ndarray,
    of_specimen: np.ndarray,
    of_probes: np.ndarray,
    of_positions: np.ndarray,
) -> None:
    """Add the gradients that follow from those of the exit waves, `residuals`.

    Parameters
    ----------
    slopes
        (2, rows, columns): the derivatives of the specimen along each axis.
    trains
        Which frames count towards `of_specimen` and `of_probes`.
    origin
        The pixel of the specimen at which `of_specimen` begins.
    of_positions
        (n, 2) is set: the gradient for a move along each axis.
    """
    side = probes.shape[1]
    line = np.empty(side, np.complex64)
    for n in range(corners.shape[0]):
        top, left = corners[n, 0], corners[n, 1]
        along_x = along_y = np.float32(0)
        for i in range(side):
            line[:] = 0
            patch = specimen[top + i, left:]
            for mode in range(probes.shape[0]):
                residual, probe = residuals[n, mode, i], probes[mode, i]
                for j in range(side):
                    line[j] += probe[j].conjugate() * residual[j]
                if trains[n]:
                    total = of_probes[mode, i]
                    for j in range(side):
                        total[j] += patch[j].conjugate() * residual[j]
            down, right = slopes[0, top + i, left:], slopes[1, top + i, left:]
            for j in range(side):
                along_x += down[j].real * line[j].real + down[j].imag * line[j].imag
                along_y += right[j].real * line[j].real + right[j].imag * line[j].imag
            if trains[n]:
                total = of_specimen[top + i - origin[0], left - origin[1] :]
                for j in range(side):
                    total[j] += line[j]
        of_positions[n, 0], of_positions[n, 1] = along_x, along_y
