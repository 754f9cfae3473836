"""A polycrystalline gold film."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from stream4d.model.errors import InputError
from stream4d_sim.optics import Optics
from stream4d_sim.specimens.base import Defaults, Specimen
from stream4d_sim.specimens.fields import grain_map
from stream4d_sim.specimens.kinematic import Nanobeam, diffuse_halo
from stream4d_sim.specimens.lattices import Crystallites, cubic_reflections


def defaults(options: Mapping[str, Any]) -> Defaults:
    return Defaults(
        scan_shape=(48, 64), frame_shape=(176, 192), dose=1e5, q_edge=1.03, aperture_q=0.035
    )


def build(
    optics: Optics,
    rng: np.random.Generator,
    *,
    grain_size: float | None = None,
    layers: int = 2,
    background: float = 0.1,
) -> Specimen:
    """Random fcc grains, whose disks add up to rings.

    Parameters
    ----------
    grain_size
        In positions. By default a layer has about 250 grains, or one at each position.
    layers
        Grains that the beam crosses at each position.
    background
        Share of the beam that is scattered diffusely.
    """
    if layers < 1 or (grain_size is not None and grain_size <= 0):
        raise InputError("gold needs at least one layer and a positive grain_size")
    positions = math.prod(optics.scan_shape)
    count = 250 if grain_size is None else math.ceil(positions / grain_size**2)
    grains = np.stack([grain_map(optics.scan_shape, count, rng) for _ in range(layers)])
    vectors, _ = cubic_reflections("Au", min(optics.q_limit, 2.5))
    return Nanobeam(
        optics,
        crystals=[Crystallites(optics, "Au", labels, 0.7 / layers, rng) for labels in grains],
        halos=[diffuse_halo(optics, np.full(optics.scan_shape, background))],
        truth={"grains": grains, "ring_q": np.unique(np.linalg.norm(vectors, axis=1).round(9))},
        suggested_settings={"calibration": {"standard": "Au"}},
    )
