"""The reflections of the listed crystals, and how bright each is expected to be."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, special

from stream4d.analysis.orientation.symmetry import (
    indices_within,
    structure_amplitudes,
    symmetry_of,
)
from stream4d.kernels.orientation.tables import (
    EXCITATION_STEP,
    EXCITATIONS,
    RESIDUAL_REACH,
    RESIDUAL_STEP,
    Likelihood,
    Reflections,
)
from stream4d.model.calibration import wavelength
from stream4d.model.crystal import Crystal

Q_LIMIT = 2.5
"""Å⁻¹: reflections further out are faint, and crowd too much to tell orientations apart."""
# A large cell's reflections stop sooner, at about this many points of its reciprocal lattice.
_MOST_POINTS = 30_000
# Of the strongest reflection's intensity: weaker ones are absent.
_ABSENT = 1e-7
_REST_ENERGY_KEV = 510.999
# Student's t: thickness fringes and multiple scattering put some disks far from their level.
_FREEDOM = 5


@dataclass(frozen=True, eq=False)
class Library:
    """The reflections of some crystals at one voltage.

    Attributes
    ----------
    lengths, direct, double
        Of each family: Å⁻¹; 1/ξ² in Å⁻²; and the same for scattering by way of another reflection.
    limit
        Å⁻¹ up to which every phase's reflections are listed.
    """

    crystals: tuple[Crystal, ...]
    table: Reflections
    hkl: np.ndarray
    lengths: np.ndarray
    direct: np.ndarray
    double: np.ndarray
    limit: float


@dataclass(frozen=True)
class Conditions:
    """What a scan's specimen and optics do to the disks. They are fitted, never set.

    Attributes
    ----------
    width, excitation
        Å⁻¹: the rocking curve's width from the thickness, and where its tail ends.
    cone
        Radians: the half angle of precession, or of convergence.
    multiple
        The weight of double diffraction.
    damping
        Å²: a Debye-Waller factor beyond the usual.
    noise
        The scale of the residuals of log intensities.
    brightness, threshold, scatter, relative_scatter
        As in `Likelihood`, but `scatter` is in pixels.
    """

    brightness: float
    threshold: float
    scatter: float
    relative_scatter: float = 0.005
    width: float = 0.002
    excitation: float = 0.06
    cone: float = 0.005
    multiple: float = 0.3
    damping: float = 0.0
    noise: float = 0.9


@lru_cache(maxsize=8)
def library_of(crystals: tuple[Crystal, ...], voltage_kv: float) -> Library:
    """Built at first use, and kept for later scans."""
    wave = wavelength(voltage_kv)
    volume = max(np.linalg.det(symmetry_of(crystal).cell) for crystal in crystals)
    limit = min(Q_LIMIT, float(_MOST_POINTS / (4.19 * volume)) ** (1 / 3))
    parts: dict[str, list[np.ndarray]] = {}
    rotations, count, families = np.zeros((len(crystals), 24, 3, 3)), 0, 0
    for phase, crystal in enumerate(crystals):
        own = _reflections(crystal, wave * (1 + voltage_kv / _REST_ENERGY_KEV), 1.05 * limit)
        own["rows"] = np.where(own["rows"] < 0, -1, own["rows"] + count)
        own["family"] += families
        count, families = count + len(own["hkl"]), families + len(own["direct"])
        group = symmetry_of(crystal).rotations
        rotations[phase, : len(group)] = group
        for name, values in own.items():
            parts.setdefault(name, []).append(values)
    joined = {name: np.concatenate(values) for name, values in parts.items()}
    table = Reflections(
        vectors=joined["vectors"],
        lengths=np.linalg.norm(joined["vectors"], axis=1),
        family=joined["family"],
        distinct=joined["distinct"],
        first=np.cumsum([0, *map(len, parts["hkl"])]),
        cells=np.array([symmetry_of(crystal).cell for crystal in crystals]),
        reach=np.array(parts["reach"]),
        rows=joined["rows"],
        first_row=np.cumsum([0, *map(len, parts["rows"])]),
        rotations=rotations,
        orders=np.array([len(symmetry_of(crystal).rotations) for crystal in crystals]),
        wavelength=wave,
    )
    rest = (joined[name] for name in ("hkl", "lengths", "direct", "double"))
    return Library(crystals, table, *rest, limit)  # type: ignore[call-arg, arg-type]


def _reflections(crystal: Crystal, interaction: float, q_limit: float) -> dict[str, np.ndarray]:
    """`interaction` is the wavelength in Å times the electron's relativistic factor."""
    symmetry = symmetry_of(crystal)
    cell = symmetry.cell
    block = indices_within(cell, q_limit)
    reach, vectors = block[-1, -1, -1], block @ np.linalg.inv(cell).T
    lengths = np.linalg.norm(vectors, axis=-1)
    inside = (lengths > 0) & (lengths <= q_limit)
    amplitudes = structure_amplitudes(crystal, cell, block) * inside
    direct = np.square(interaction * amplitudes / (np.pi * np.linalg.det(cell)))
    # Double diffraction lights what a glide or a screw axis forbids, but not what centring does.
    padded = [fft.next_fast_len(2 * side) for side in direct.shape]
    double = fft.irfftn(fft.rfftn(direct, padded) ** 2, padded) / direct.sum()
    double = double[tuple(slice(n, 3 * n + 1) for n in reach)].clip(0)
    kept = np.flatnonzero(inside & (direct + double > _ABSENT * direct.max()))
    kept = kept[np.argsort(lengths.ravel()[kept], kind="stable")]
    rows = np.full(lengths.shape, -1)
    rows.flat[kept] = own = np.arange(len(kept))
    vectors = vectors.reshape(-1, 3)[kept]
    images = np.rint(vectors @ symmetry.rotations.mT @ cell.T).astype(int).clip(-reach, reach)
    turned, inverted = (rows[tuple((reach + sign * images).T)] for sign in (1, -1))
    first, opposite = (np.where(r < 0, own[:, None], r).min(axis=1) for r in (turned, inverted))
    heads, family = np.unique(np.minimum(first, opposite), return_inverse=True)
    return {
        "vectors": vectors,
        "hkl": block.reshape(-1, 3)[kept],
        "family": family,
        "distinct": first == own,
        "reach": reach,
        "rows": rows.ravel(),
        "lengths": lengths.ravel()[kept[heads]],
        "direct": direct.ravel()[kept[heads]],
        "double": double.ravel()[kept[heads]],
    }


def likelihood_of(library: Library, conditions: Conditions, pixel_size: float) -> Likelihood:
    """The tables that the kernels look intensities up in."""
    c = conditions
    rocking = _rocking_curves(library, c.width, c.excitation, c.cone, c.multiple, c.damping)
    seen, unseen = _residual_tables(c.noise)
    numbers = (c.brightness, c.threshold, c.scatter * pixel_size, c.relative_scatter, c.excitation)
    return Likelihood(rocking, seen, unseen, *map(float, numbers))


@lru_cache(maxsize=4)
def _rocking_curves(
    library: Library, width: float, excitation: float, cone: float, multiple: float, damping: float
) -> np.ndarray:
    """Two-beam curves averaged over thickness, which are Lorentzian, and then round a cone."""
    errors = (EXCITATION_STEP * np.arange(EXCITATIONS)).astype(np.float32)
    strength = (library.direct + multiple * library.double) * np.exp(
        -damping * library.lengths**2 / 2
    )
    sweep = (cone * library.lengths).astype(np.float32)[:, None]
    # A real cone has a wall of some thickness, which rounds off the horns of its curve.
    half = np.sqrt(strength[:, None] + width**2 + (0.3 * sweep) ** 2).astype(np.float32)
    lorentzian = (1 / np.sqrt((half + 1j * errors) ** 2 + sweep**2)).real / half
    tail = np.log1p((errors / excitation) ** 12)
    return (np.log(strength[:, None] * lorentzian + 1e-30) - tail).astype(np.float32)


@lru_cache(maxsize=16)
def _residual_tables(noise: float) -> tuple[np.ndarray, np.ndarray]:
    t = (np.arange(-RESIDUAL_REACH, RESIDUAL_REACH, RESIDUAL_STEP) + RESIDUAL_STEP / 2) / noise
    seen = -(_FREEDOM + 1) / 2 * np.log1p(t**2 / _FREEDOM)
    seen -= np.log(np.exp(seen).sum() * RESIDUAL_STEP)
    return seen, np.log(special.stdtr(_FREEDOM, t))
