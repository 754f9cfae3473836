"""The first guess of iterative ptychography, from the direct result and the mean pattern."""

import numpy as np
from scipy import ndimage

from stream4d.analysis.ptychography.bright_field import SOFT_EDGE, BrightField
from stream4d.analysis.ptychography.iterative.grid import Grid
from stream4d.analysis.ptychography.iterative.problem import Start, Unknowns
from stream4d.analysis.ptychography.lens import term_shapes
from stream4d.analysis.ptychography.parallax import Parallax
from stream4d.analysis.ptychography.sidebands import Disk, Frequencies, matched, new_sums
from stream4d.analysis.sampling import spread_mask
from stream4d.model.errors import InputError

MEAN_POSITIONS = 4096
FLOOR = 0.02
"""Of the bright field. See `Model.floor`."""
MODE_SHARE = 0.02
"""Of the light, in each further mode at the start."""
BACKGROUND_SHARE = 0.5
"""Of the dark field, taken at the start for what the specimen's wave does not explain."""
DARK_FIELD = 0.15
"""What scattering out of the bright field adds to the curvature, of the most that it could."""
GENEROSITY = 4.0
"""The prior allows this much more power than the direct result has, which is too little if the
specimen is strong."""


def first_guess(
    field: BrightField,
    grid: Grid,
    to_scan: np.ndarray,
    terms: np.ndarray,
    direct: Parallax,
    modes: int,
) -> tuple[Start, Unknowns]:
    """`terms` are those of `Aberrations`."""
    aperture = field.radius * float(np.sqrt(abs(np.linalg.det(to_scan))))
    x, y = np.tensordot(to_scan, grid.pixels, 1) / aperture
    fine, window = grid.fine, grid.window
    radii = np.hypot(x, y).reshape(-1, fine, grid.side // fine, fine).mean(axis=(1, 3))
    edge = np.hypot(window.binning, SOFT_EDGE * field.edge_width) / field.radius
    lit = radii < 1 + edge
    mean, level = _mean_pattern(field, grid, radii)
    light = np.where(window.weights > 0, mean, np.clip(0.5 + (1 - radii) / edge, 0, 1)).clip(0)
    amplitude = np.kron(np.sqrt(light * lit), np.ones((fine, fine))) / fine
    # A source of some size, and a spread of focus, add these to the probe first.
    shapes = np.array([np.ones_like(x), x, y, x * x + y * y - 0.5, x * y, x * x - y * y])[:modes]
    shares = np.append(1 - MODE_SHARE * (modes - 1), np.full(modes - 1, MODE_SHARE))
    powers = np.sum((shapes * amplitude) ** 2, axis=(1, 2))
    probes = shapes * amplitude * np.sqrt(shares * powers[0] / powers)[:, None, None]
    lens = np.exp(-1j * np.tensordot(terms, term_shapes(x, y), 1)) * np.kron(
        lit, np.ones((fine, fine))
    )
    lengths = grid.frequencies()
    dose = powers[0] * grid.pixel_area / np.prod(grid.steps)
    start = Start(
        grid,
        field.read,
        modes,
        lens.astype(np.complex64),
        (dose * _transfer(field, to_scan, terms, lengths)).astype(np.float32),
        (GENEROSITY * _power(direct, lengths) / grid.pixel_area).astype(np.float32),
        1 / level,
        FLOOR,
    )
    phase = grid.from_scan_axes(direct.phase, direct.upsampling)
    root = np.sqrt(BACKGROUND_SHARE * light * ~lit)
    return start, Unknowns(np.array([phase, np.zeros_like(phase)]), probes, root)


def _mean_pattern(field: BrightField, grid: Grid, radii: np.ndarray) -> tuple[np.ndarray, float]:
    """As a share of the bright field's level, and that level in counts."""
    window, where = grid.window, spread_mask(field.usable, MEAN_POSITIONS)
    blocks = field.read(
        lambda batch: (batch.positions, window.read(batch, np.arange(len(batch.positions))).sum(0)),
        where,
    )
    mean = np.sum([total for _, total in blocks], axis=0, dtype=np.float64) / where.sum()
    inner = (radii < 1) & (window.weights > 0)
    if not inner.any() or not (level := float(mean[inner].mean())) > 0:
        raise InputError("no light falls on good pixels of the bright field: check detector.mask")
    return mean / level, level


def _transfer(
    field: BrightField, to_scan: np.ndarray, terms: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """Σ |Γ|² over the disk's area for the phase and the amplitude, averaged round each ring."""
    pixels = field.pixels(max(int(field.radius / 16), 1), soft=True)
    disk = Disk.of(pixels, to_scan, field.radius)
    radii, angles = 2 * disk.aperture * np.linspace(0, 1, 200) ** 2, np.arange(6) * np.pi / 6
    vectors = (radii[:, None, None] * np.transpose([np.cos(angles), np.sin(angles)])).reshape(-1, 2)
    none, sums = np.zeros(vectors.shape, np.int64), new_sums(len(vectors))
    nothing = np.zeros((1, 2 * len(pixels)), np.float32)
    disk.project(nothing, Frequencies(none, vectors, none, none.astype(np.float32)), terms, sums)
    phase, overlap = (
        part.reshape(len(radii), -1).mean(axis=1) / np.sum(pixels.inside**2)
        for part in (matched(sums, 0.0)[2], sums[:, 10] + sums[:, 11])
    )
    dark = DARK_FIELD * np.clip(2 - overlap, 0, None)
    # A strong specimen mixes frequencies, which fills the zeros of the transfer.
    return np.array(
        [
            np.interp(lengths, radii, ndimage.maximum_filter1d(part, 5) + dark)
            for part in (phase, 2 * overlap - phase)
        ]
    )


def _power(direct: Parallax, lengths: np.ndarray) -> np.ndarray:
    """The phase's power spectrum, continued past both ends of what was measured as 1/q²."""
    q, power = direct.frc.q, ndimage.maximum_filter1d(direct.power, 3)
    nearest = np.clip(lengths, q[min(1, len(q) - 1)], q[-1])
    return np.asarray(np.interp(lengths, q, power) * (nearest / np.maximum(lengths, q[0] / 2)) ** 2)
