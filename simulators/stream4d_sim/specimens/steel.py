"""A duplex steel: grains of austenite, some of them twinned, among grains of ferrite."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from stream4d.model.errors import InputError
from stream4d_sim.optics import Optics, wavelength
from stream4d_sim.specimens.base import Defaults, Specimen
from stream4d_sim.specimens.fields import grain_map
from stream4d_sim.specimens.kinematic import Nanobeam, diffuse_halo
from stream4d_sim.specimens.lattices import DEBYE_WALLER_B, scattering_factor

# Lattice constant in Å, and the atoms of the cell.
PHASES = {
    "austenite": (3.59, ((0, 0, 0), (0, 0.5, 0.5), (0.5, 0, 0.5), (0.5, 0.5, 0))),
    "ferrite": (2.8665, ((0, 0, 0), (0.5, 0.5, 0.5))),
}
MOST_DISKS = 40
CONE_SAMPLES = 24
# Å⁻¹: reflections further from the Ewald sphere are left dark.
LARGEST_EXCITATION = 0.08


def defaults(options: Mapping[str, Any]) -> Defaults:
    return Defaults(
        scan_shape=(48, 64), frame_shape=(144, 160), dose=2e5, q_edge=1.4, aperture_q=0.055
    )


def build(
    optics: Optics,
    rng: np.random.Generator,
    *,
    grains: int = 24,
    ferrite: float = 0.4,
    thickness: float = 200.0,
    precession_deg: float = 0.7,
    background: float = 0.1,
) -> Specimen:
    """Grains at random orientations. Every other grain of austenite has a {111} twin across it.

    Parameters
    ----------
    ferrite
        The share of the grains that are ferrite.
    thickness
        In Å.
    background
        Share of the beam that is scattered diffusely.
    """
    if grains < 1 or thickness <= 0 or not 0 <= ferrite <= 1:
        raise InputError("steel needs a grain, a positive thickness, and ferrite from 0 to 1")
    labels = grain_map(optics.scan_shape, grains, rng)
    count = labels.max() + 1
    phases = list((rng.permutation(count) < round(ferrite * count)).astype(int))
    turns = list(Rotation.random(count, rng).as_matrix())
    twins, places = np.zeros(labels.shape, bool), np.moveaxis(np.indices(labels.shape), 0, -1)
    for grain in np.flatnonzero(np.equal(phases, 0))[::2]:
        normal = turns[grain] @ np.ones(3) / math.sqrt(3)
        across = places[labels == grain] @ normal[:2]
        band = abs(across - across.mean()) < 0.4 * across.std() if len(across) else across > 0
        twins[labels == grain] = band
        labels[twins & (labels == grain)] = len(turns)
        turns.append(Rotation.from_rotvec(np.pi * normal).as_matrix() @ turns[grain])
        phases.append(0)
    names = list(PHASES)
    patterns = [
        _pattern(optics, names[phase], turn, thickness, math.radians(precession_deg))
        for phase, turn in zip(phases, turns, strict=True)
    ]
    return Nanobeam(
        optics,
        crystals=[_Grains(np.array(patterns), labels.reshape(-1))],
        halos=[diffuse_halo(optics, np.full(optics.scan_shape, background))],
        truth={
            "grains": labels,
            "twins": twins,
            "orientation": np.array(turns)[labels],
            "orientation_phase": np.array(phases)[labels],
        },
        suggested_settings={
            "crystals": {name: name for name in names},
            "calibration": {
                "q_pixel_size": optics.q_pixel_size,
                "rotation_deg": optics.detector.rotation_deg,
                "flip": optics.detector.flip,
            },
        },
    )


class _Grains:
    def __init__(self, patterns: np.ndarray, labels: np.ndarray) -> None:
        self._patterns, self._labels = patterns, labels

    def reflections(self, positions: np.ndarray) -> np.ndarray:
        return np.asarray(self._patterns[self._labels[positions]])


def _pattern(
    optics: Optics, phase: str, turn: np.ndarray, thickness: float, precession: float
) -> np.ndarray:
    """(MOST_DISKS, 3) qx, qy and share of the beam, each by two-beam theory round the cone."""
    constant, atoms = PHASES[phase]
    wave, limit = wavelength(optics.voltage_kv), min(optics.q_limit, 2.5)
    order = math.ceil(limit * constant)
    hkl = np.array(list(itertools.product(range(-order, order + 1), repeat=3)))
    g = hkl @ turn.T / constant
    q = np.linalg.norm(g, axis=1)
    cell = abs(np.exp(2j * np.pi * hkl @ np.transpose(atoms)).sum(axis=1))
    excitation = -g[:, 2] - wave * q**2 / 2
    lit = (cell > 0.5) & (q > 0) & (q < limit) & (abs(excitation) < LARGEST_EXCITATION)
    g, q = g[lit], q[lit]
    factor = cell[lit] * scattering_factor("Fe", q) * np.exp(-DEBYE_WALLER_B * q**2 / 4)
    # The inverse of the extinction distance.
    strength = wave * (1 + optics.voltage_kv / 511) * factor / (np.pi * constant**3)
    around = np.linspace(0, 2 * np.pi, CONE_SAMPLES, endpoint=False)
    cone = max(precession, 0.7e-3 * optics.semiangle_mrad) * np.array(
        [np.cos(around), np.sin(around)]
    )
    errors = np.hypot(excitation[lit, None] - g[:, :2] @ cone, strength[:, None])
    shares = np.mean((strength[:, None] / errors * np.sin(np.pi * thickness * errors)) ** 2, axis=1)
    # The beams compete for the electrons, and the direct beam keeps some.
    shares *= 0.7 / (0.7 + shares.sum())
    strongest, pattern = np.argsort(-shares)[:MOST_DISKS], np.zeros((MOST_DISKS, 3))
    pattern[: len(strongest)] = np.column_stack([g[strongest, :2], 0.7 * shares[strongest]])
    return pattern
