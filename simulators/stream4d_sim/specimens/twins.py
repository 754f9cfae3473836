"""Grains of one lattice in different orientations, the first two being twins."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from stream4d.model.errors import InputError
from stream4d_sim.optics import Optics, turn
from stream4d_sim.specimens import crystal, fields
from stream4d_sim.specimens.base import Defaults, Specimen
from stream4d_sim.specimens.kinematic import Nanobeam, diffuse_halo
from stream4d_sim.specimens.lattices import SILICON_110, Lattice

# Seen along [110], a mirror on {111} is a turn by this angle. Twins share a row of disks.
TWIN_ANGLE = math.acos(1 / 3)
FIRST_ANGLE = math.radians(12)


def defaults(options: Mapping[str, Any]) -> Defaults:
    return replace(crystal.defaults(options), scan_shape=(64, 88), dose=5e4, aperture_q=0.065)


def build(
    optics: Optics,
    rng: np.random.Generator,
    *,
    grains: int = 3,
    strain: fields.Strain = None,
    uneven: float = 0.0,
    background: float = 0.15,
) -> Specimen:
    """`grains` grains of silicon along [110]. The other options are those of the crystal."""
    if grains < 1:
        raise InputError(f"grains must be at least 1, not {grains}")
    labels = fields.grain_map(optics.scan_shape, grains, rng)
    angles = _orientations(labels.max() + 1)
    maps = fields.strain_maps(strain, optics.scan_shape)
    deformation = fields.deformation(maps) @ turn(angles[labels.reshape(-1)])
    diffracted = rng.uniform(0.4, 0.6, len(angles))[labels]
    return Nanobeam(
        optics,
        crystals=[Lattice(optics, SILICON_110, deformation, diffracted)],
        halos=[diffuse_halo(optics, np.full(optics.scan_shape, background))],
        uneven=uneven,
        truth={
            "class_labels": labels,
            "orientations_deg": np.degrees(angles),
            "lattices": SILICON_110 @ turn(-angles),
            **{f"strain_{n}": values for n, values in zip(fields.COMPONENTS, maps, strict=True)},
        },
        suggested_settings={},
    )


def _orientations(count: int) -> np.ndarray:
    """Radians: the twins, and the rest spread evenly over the two gaps between them."""
    between = round(max(count - 2, 0) * TWIN_ANGLE / np.pi)
    beyond = max(count - 2, 0) - between
    first_gap = np.linspace(0, TWIN_ANGLE, between + 2)[1:-1]
    second_gap = np.linspace(TWIN_ANGLE, np.pi, beyond + 2)[1:-1]
    return FIRST_ANGLE + np.concatenate([[0, TWIN_ANGLE], first_gap, second_gap])[:count]
