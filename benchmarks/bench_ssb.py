"""Ptychography of a 256×256 scan of 96×96 frames, against the bare FFTs of its bright field."""

import tracemalloc
from collections.abc import Iterator

import numpy as np
from harness import Figure, best_seconds
from scipy import fft

from stream4d.analysis.ptychography import Reconstruction, direct_ptychography
from stream4d.model.calibration import Calibration, wavelength

SCAN, FRAME, PERIOD = 256, 96, 32
STEP, RADIUS, VOLTAGE_KV = 0.25, 20.0, 80.0
PIXEL_SIZE = 1 / (FRAME * STEP)


def scan_of_a_crystal(defocus: float) -> tuple[np.ndarray, np.ndarray]:
    """Frames and true phase: a unit cell of atoms by wave optics, repeated over the scan."""
    rng, k = np.random.default_rng(0), fft.fftfreq(FRAME, STEP)
    squared = k[:, None] ** 2 + k**2
    atoms = np.tile(rng.random((PERIOD, PERIOD)) < 0.03, (FRAME // PERIOD,) * 2)
    phase = fft.ifft2(fft.fft2(atoms) * np.exp(-1.5 * squared)).real
    chi = -np.pi * wavelength(VOLTAGE_KV) * defocus * squared
    probe = fft.ifft2((squared <= (RADIUS * PIXEL_SIZE) ** 2) * np.exp(-1j * chi))
    probes = np.array([np.roll(probe, place, (0, 1)) for place in np.ndindex(PERIOD, PERIOD)])
    patterns = np.abs(fft.fftshift(fft.fft2(probes * np.exp(1j * phase)), (1, 2))) ** 2
    cell = rng.poisson(100 * patterns).astype(np.uint16).reshape(PERIOD, PERIOD, FRAME, FRAME)
    repeats = (SCAN // PERIOD,) * 2
    return np.tile(cell, (*repeats, 1, 1)), np.tile(phase[:PERIOD, :PERIOD], repeats)


def bare_fft_seconds(frames: np.ndarray) -> float:
    """Real single-precision FFTs of every bright-field pixel's image, laid out ready for them."""
    rows, cols = np.nonzero(np.hypot(*(np.indices((FRAME, FRAME)) - FRAME // 2)) <= RADIUS)
    images = np.ascontiguousarray(frames[:, :, rows, cols].transpose(2, 0, 1), np.float32)

    def transform() -> None:
        for first in range(0, len(images), 8):
            fft.rfft2(images[first : first + 8])

    return best_seconds(transform, 3)


def measure(defocus: float) -> Iterator[Figure]:
    frames, truth = scan_of_a_crystal(defocus)
    calibration = Calibration(PIXEL_SIZE, STEP, probe_radius=RADIUS)

    def reconstruct() -> Reconstruction:
        return direct_ptychography(frames, (FRAME // 2,) * 2, calibration, voltage_kv=VOLTAGE_KV)

    bare, seconds = bare_fft_seconds(frames), best_seconds(reconstruct, 2)
    tracemalloc.start()
    found = reconstruct()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    agreement = np.corrcoef(found.phase.ravel(), truth.ravel())[0, 1]
    if agreement < 0.95 or abs(found.aberrations.defocus - defocus) > 2:
        raise RuntimeError(f"wrong answer: correlation {agreement:.3f}, {found.aberrations}")
    work = f"ptychography at {defocus:g} Å defocus, focus fitted"
    detail = (
        f"{seconds:.2f} s against {bare:.2f} s; binning {found.binning}, passes {found.passes}; "
        f"correlation {agreement:.3f}"
    )
    yield Figure(f"{work}, over bare FFTs", seconds / bare, target=5, at_most=True, detail=detail)
    yield Figure(f"{work}, memory besides the frames", peak / 1e6, "MB", 2000, at_most=True)


def run() -> Iterator[Figure]:
    for defocus in (0.0, 50.0):
        yield from measure(defocus)
