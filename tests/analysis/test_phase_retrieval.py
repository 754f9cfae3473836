"""DPC integration and direct ptychography, as functions."""

import tracemalloc

import numpy as np
import pytest
from scipy import ndimage

from stream4d.analysis.dpc import integrate_dpc
from stream4d.analysis.ptychography import Aberrations, direct_ptychography
from stream4d.kernels.ptychography import add_overlaps, gather_bins
from stream4d.model.calibration import Calibration
from stream4d.model.errors import InputError
from support.geometry import bumps, correlation, offsets, scale

WAVELENGTH_80_KV = 0.041757


def test_a_phase_that_is_not_periodic_has_no_edge_artefact():
    x, y = offsets((40, 50), (5, 48))
    blob = np.exp(-(x**2 + y**2) / 200)
    phase, gradient = blob + 0.01 * x, np.array([0.01 - x / 100 * blob, -y / 100 * blob])
    com = gradient / 0.5 / (2 * np.pi)
    com[:, 20:24, 10:13] = np.nan
    found = integrate_dpc(*com, step=0.5)
    assert np.isnan(found).sum() == 12
    assert np.nanstd(found - phase) < 0.002
    assert np.nanstd(integrate_dpc(*com, step=0.5, iterations=1) - phase) > 0.02


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (2, 2), (5, 1)])
def test_tiny_and_empty_scans_integrate(shape):
    ramp = integrate_dpc(np.zeros(shape), np.full(shape, 0.1))
    np.testing.assert_allclose(np.diff(ramp, axis=1), 0.2 * np.pi, rtol=0.25)
    assert np.isnan(integrate_dpc(np.full(shape, np.nan), np.zeros(shape))).all()


def test_the_filters_part_slow_waves_from_fast():
    x = np.indices((96, 24))[0] * 0.5
    waves = {q: np.sin(2 * np.pi * q * x) for q in (0.0625, 0.5)}
    com = sum(q * np.cos(2 * np.pi * q * x) for q in waves)
    assert correlation(integrate_dpc(com, 0 * x, step=0.5, low_pass=0.2), waves[0.0625]) > 0.95
    assert correlation(integrate_dpc(com, 0 * x, step=0.5, high_pass=0.2), waves[0.5]) > 0.95


@pytest.mark.parametrize("binning", [1, 3])
def test_gathering_equals_shifting_and_binning(binning):
    rng = np.random.default_rng(0)
    frames = rng.integers(0, 60000, (21, 14, 17)).astype(np.uint16)
    shifts = rng.uniform(-2, 2, (21, 2)).astype(np.float32)
    shifts[3] = (1, 0)
    corners = np.array([(2, 2), (5, 11), (8, 4)])
    out = np.empty((3, 21), np.float32)
    gather_bins(frames.reshape(21, -1), 17, corners @ (17, 1), binning, shifts, out)
    for frame, shift, sums in zip(frames, shifts, out.T, strict=True):
        moved = ndimage.shift(frame.astype(float), -shift, order=1)
        expected = [moved[r : r + binning, c : c + binning].sum() for r, c in corners]
        np.testing.assert_allclose(sums, expected, rtol=1e-5)


@pytest.mark.parametrize("triple", [0.0, 1.0])
def test_the_overlap_sums_equal_numpy(triple):
    rng, radius = np.random.default_rng(1), 6.0

    def waves(*shape):
        return (rng.normal(size=(*shape, 2)) @ [1, 1j]).astype(np.complex64)

    spectra, ramp_x, ramp_y = waves(30, 9, 21), waves(30, 9), waves(30, 21)
    k, inside = rng.uniform(-4, 4, (30, 2)).astype("f4"), rng.random(30).astype("f4")
    x, y = np.linspace(-14, 11, 9, dtype="f4"), np.linspace(0, 13, 21, dtype="f4")
    sums = np.zeros((9, 6, 21), np.float32)
    add_overlaps(spectra, k, inside, x, y, ramp_x, ramp_y, radius, triple, sums)

    pixels, frequencies = (k @ [1, 1j])[:, None, None], x[:, None] + 1j * y
    share, facing = inside[:, None, None], np.minimum(np.abs(frequencies / 2 / radius) ** 2, 1)
    shares = []
    for side in (1, -1):
        depth = (radius**2 - np.abs(pixels - side * frequencies) ** 2) / (2 * radius)
        other = np.clip(0.5 + depth, 0, 1)
        shares.append(
            (1 - facing) * np.minimum(other, share) + facing * (other + share - 1).clip(0)
        )
    low, up = shares - triple * np.minimum(*shares)
    g = spectra * ramp_x[:, :, None] * ramp_y[:, None]
    terms = [low * g.real, low * g.imag, up * g.real, up * g.imag, low**2 + up**2, low * up]
    np.testing.assert_allclose(sums, np.sum(terms, axis=1).transpose(1, 0, 2), atol=1e-3)


def scanned(transmission, defocus):
    """Patterns of a periodic object on a 0.25 Å grid, with an aperture of 0.9 Å⁻¹."""
    side = len(transmission)
    k = np.fft.fftfreq(side, 0.25)
    squared = k[:, None] ** 2 + k**2
    chi = -np.pi * WAVELENGTH_80_KV * defocus * squared
    probe = np.fft.ifft2((squared <= 0.9**2) * np.exp(-1j * chi))
    probes = np.array([np.roll(probe, place, (0, 1)) for place in np.ndindex(side, side)])
    frames = np.abs(np.fft.fftshift(np.fft.fft2(probes * transmission), (1, 2))) ** 2
    calibration = Calibration(k[1], 0.25, probe_radius=0.9 / k[1])
    return frames.reshape((side,) * 4).astype(np.float32), (side // 2, side // 2), calibration


@pytest.fixture(scope="module")
def atoms():
    return 0.1 * bumps((36, 36), count=16, width=1.1)[0]


@pytest.mark.parametrize("method", ["weighted", "sideband"])
@pytest.mark.parametrize("defocus", [0, 40])
def test_phase_and_amplitude_are_told_apart(atoms, method, defocus):
    absorption = 0.03 * bumps((36, 36), count=16, width=1.1, seed=5)[0]
    scan = scanned(np.exp(1j * atoms - absorption), defocus)
    found = direct_ptychography(*scan, voltage_kv=80, method=method)
    assert found.aberrations.defocus == pytest.approx(defocus, abs=2)
    assert correlation(found.phase, atoms) > 0.93
    assert scale(found.phase, atoms) == pytest.approx(1, abs=0.15)
    assert correlation(found.amplitude, -absorption) > 0.85


def test_a_small_memory_takes_more_passes_for_the_same_image(atoms):
    scan = scanned(np.exp(1j * atoms), 20)
    options = {"voltage_kv": 80, "aberrations": Aberrations(20)}
    whole = direct_ptychography(*scan, **options)
    tracemalloc.start()
    pieces = direct_ptychography(*scan, **options, memory_bytes=100_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (whole.passes, pieces.passes > 8) == (1, True)
    assert peak < 1_000_000
    np.testing.assert_allclose(pieces.phase, whole.phase, atol=1e-5)


def test_missing_calibration_is_refused():
    with pytest.raises(InputError, match="scan_step"):
        direct_ptychography(np.ones((4, 4, 8, 8)), (4, 4), Calibration(0.1), voltage_kv=80)
