"""The projection on the sidebands, against plain NumPy."""

import numpy as np
import pytest

from stream4d.analysis.ptychography.lens import term_shapes, term_slopes
from stream4d.analysis.ptychography.sidebands import Disk, Frequencies, new_sums, scan_spectra

SCAN, PADDED, STEPS = (9, 13), (12, 16), np.array([3.0, 2.0])
APERTURE, WIDTH = 0.4, 0.05
TERMS = np.array([9.0, 1.5, -2.0, 0.7, -0.4, 1.2])


@pytest.fixture
def case():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(-0.65, 0.65, (2, 301))
    disk = Disk(APERTURE, np.array([x, y, np.ones_like(x)], np.float32), WIDTH)
    images = rng.normal(size=(len(x), *SCAN)).astype(np.float32)
    return disk, images, Frequencies.within(0.45, PADDED, STEPS)


def plain_sidebands(disk, frequencies, terms):
    """L and U, each of (frequencies, pixels)."""
    k, shift = disk.pixels[:2, None].astype(float), frequencies.vectors.T[..., None] / APERTURE

    def chi(at):
        return np.tensordot(terms, term_shapes(*at), 1)

    def share(at):
        return np.clip((1 + WIDTH - (at**2).sum(axis=0)) / (2 * WIDTH), 0, 1)

    lower = share(k - shift) * np.exp(1j * (chi(k) - chi(k - shift)))
    return lower, share(k + shift) * np.exp(1j * (chi(k + shift) - chi(k)))


def plain_spectra(images, frequencies):
    """Of the scan and of its chessboard's difference, by a direct sum at each frequency."""
    places = np.indices(SCAN).reshape(2, -1)
    waves = np.exp(-2j * np.pi * frequencies.vectors * STEPS @ places)
    flat = images.reshape(len(images), -1).T
    return waves @ flat, waves * (-1) ** places.sum(axis=0) @ flat


@pytest.mark.parametrize("threads", [1, 2])
def test_the_spectra_equal_numpy(threads):
    images = np.random.default_rng(0).normal(size=(43, 100, 150)).astype(np.float32)
    expected = np.fft.rfft2(images, (120, 160)).reshape(len(images), -1).T
    spectra = scan_spectra(images, (120, 160), threads).view(np.complex64)
    np.testing.assert_allclose(spectra, expected, atol=1e-3)


def test_the_sums_equal_numpy_past_the_scans_nyquist_frequency(case):
    disk, images, frequencies = case
    assert (np.abs(frequencies.vectors) > 0.5 / STEPS).any(axis=0).all()
    sums = new_sums(len(frequencies))
    disk.project(scan_spectra(images, PADDED), frequencies, TERMS, sums)
    lower, upper = plain_sidebands(disk, frequencies, TERMS)
    products = [s.conj() * g for g in plain_spectra(images, frequencies) for s in (lower, upper)]
    products += [lower.conj() * upper, abs(lower) ** 2 + 1j * abs(upper) ** 2]
    expected = np.sum(products, axis=2).T
    np.testing.assert_allclose(sums.view(np.complex64), expected, atol=1e-3 * abs(expected).max())


def test_the_score_is_the_explained_power_and_its_slope_that_of_shifting_the_images(case):
    disk, images, frequencies = case
    slopes, ridge = term_slopes(*disk.pixels[:2].astype(float)), 0.02
    spectra, sums = scan_spectra(images, PADDED), new_sums(len(frequencies))
    scores = disk.project(spectra, frequencies, TERMS, sums, slopes, ridge)

    def plain_score(moves):
        shift = np.exp(1j * frequencies.vectors / APERTURE @ moves)
        design = np.array(plain_sidebands(disk, frequencies, TERMS)) * shift
        normal = np.einsum("akp,bkp->kab", design.conj(), design)
        normal += (ridge * np.einsum("kaa->k", normal) + 1e-6)[:, None, None] * np.eye(2)
        pulls = np.einsum("akp,hkp->hka", design.conj(), plain_spectra(images, frequencies))
        power = np.einsum("hka,kab,hkb->hk", pulls.conj(), np.linalg.inv(normal), pulls).real
        return power[0] - power[1]

    expected = [plain_score(0 * slopes[0])]
    expected += [(plain_score(1e-5 * each) - plain_score(-1e-5 * each)) / 2e-5 for each in slopes]
    for column, values in zip(scores.T, expected, strict=True):
        np.testing.assert_allclose(column, values, atol=3e-3 * abs(values).max())
