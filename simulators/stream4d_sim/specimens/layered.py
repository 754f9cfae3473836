"""An irradiated and annealed crystal: parent lattice, crystallites in glass, then glass."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from stream4d_sim.optics import Optics, turn
from stream4d_sim.specimens import fields
from stream4d_sim.specimens.base import Defaults, Specimen
from stream4d_sim.specimens.glass import SCATTERED, glass_halo, glass_settings
from stream4d_sim.specimens.kinematic import Nanobeam, diffuse_halo
from stream4d_sim.specimens.lattices import SILICON_110, Crystallites, Lattice

LAYERS = ("crystal", "crystallites", "amorphous")


def defaults(options: Mapping[str, Any]) -> Defaults:
    return Defaults(
        scan_shape=(72, 56), frame_shape=(128, 144), dose=2e5, q_edge=0.95, aperture_q=0.055
    )


def build(optics: Optics, rng: np.random.Generator, *, grains: int = 12) -> Specimen:
    """The three `LAYERS` of silicon from the top down, with about `grains` crystallites."""
    shape = optics.scan_shape
    x, y = fields.unit_grid(shape)
    depth = x + 0.025 * np.sin(7 * y + 1)
    layers = np.digitize(depth, [0.35, 0.67])
    in_crystal = layers == 0
    labels = np.where(layers == 1, fields.grain_map(shape, max(3 * grains, 1), rng), -1)
    # Damage swells the lattice towards the interface.
    maps = fields.strain_maps(
        {"exx": 0.01 * np.exp((np.minimum(depth, 0.35) - 0.35) / 0.05)}, shape
    )
    basis = SILICON_110 @ turn(-math.radians(12))
    return Nanobeam(
        optics,
        crystals=[
            Lattice(optics, basis, fields.deformation(maps), 0.5 * in_crystal),
            Crystallites(optics, "Si", labels, 0.4, rng),
        ],
        halos=[
            glass_halo(optics, SCATTERED * np.array([0.0, 0.5, 1.0])[layers]),
            diffuse_halo(optics, np.array([0.12, 0.08, 0.04])[layers]),
        ],
        truth={
            "layers": layers,
            "layer_names": LAYERS,
            "grains": labels,
            "lattice": basis,
            **{
                f"strain_{name}": np.where(in_crystal, values, np.nan)
                for name, values in zip(fields.COMPONENTS, maps, strict=True)
            },
        },
        suggested_settings=glass_settings(optics),
    )
