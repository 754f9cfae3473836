"""A strained single crystal."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stream4d.model.errors import InputError
from stream4d_sim.optics import Optics, turn
from stream4d_sim.specimens import fields
from stream4d_sim.specimens.base import Defaults, Specimen
from stream4d_sim.specimens.kinematic import Nanobeam, diffuse_halo
from stream4d_sim.specimens.lattices import SILICON_110, Lattice


def defaults(options: Mapping[str, Any]) -> Defaults:
    return Defaults(
        scan_shape=(80, 112), frame_shape=(128, 144), dose=1e5, q_edge=1.05, aperture_q=0.09
    )


def build(
    optics: Optics,
    rng: np.random.Generator,
    *,
    strain: fields.Strain = "device",
    vacuum: bool | None = None,
    lattice: ArrayLike = SILICON_110,
    orientation_deg: float = 12.0,
    uneven: float = 0.0,
    background: float = 0.15,
) -> Specimen:
    """Silicon along [110], or any other lattice.

    Parameters
    ----------
    strain
        `device`, `inclusion`, `dislocation`, `well`, None, or a mapping of any of `exx`, `eyy`,
        `exy` and `theta` to numbers or maps.
    vacuum
        Cut a corner off the foil. By default only the `device` has one.
    lattice, orientation_deg
        Two reciprocal vectors as rows, in Å⁻¹, and the angle by which they are turned.
    uneven
        From 0 to 1: how far the intensity varies inside each disk.
    background
        Share of the beam that a foil of ordinary thickness scatters diffusely.
    """
    basis = np.array(lattice, float)
    if basis.shape != (2, 2) or abs(np.linalg.det(basis)) < 1e-4:
        raise InputError("a lattice is two independent reciprocal vectors, in Å⁻¹")
    basis = basis @ turn(math.radians(orientation_deg)).T
    is_device = isinstance(strain, str) and strain == "device"
    maps = fields.strain_maps(strain, optics.scan_shape)
    thickness = _thickness(optics.scan_shape, is_device if vacuum is None else vacuum)
    heavy = _heavy_atoms(optics.scan_shape) if is_device else 0.0
    diffracted = 0.62 * (1 - np.exp(-1.6 * thickness))
    return Nanobeam(
        optics,
        crystals=[Lattice(optics, basis, fields.deformation(maps), diffracted)],
        halos=[diffuse_halo(optics, background * thickness * (1 + 0.6 * heavy))],
        uneven=uneven,
        truth={
            "lattice": basis,
            "thickness": thickness,
            "vacuum": thickness == 0,
            **{
                f"strain_{name}": np.where(thickness > 0, values, np.nan)
                for name, values in zip(fields.COMPONENTS, maps, strict=True)
            },
        },
        suggested_settings={},
    )


def _thickness(scan_shape: tuple[int, int], vacuum: bool) -> np.ndarray:
    """Near 1, with the ripples of ion milling, and thinning towards a broken corner."""
    x, y = fields.unit_grid(scan_shape)
    thickness = 0.85 + 0.25 * x + 0.04 * np.sin(23 * y + 2 * x) + 0.03 * np.sin(9 * y - 5 * x)
    if not vacuum:
        return thickness
    depth = x + 0.9 * (1 - y) - 0.27 + 0.02 * np.sin(19 * y)
    return np.where(depth > 0, thickness * (0.35 + 0.65 * np.tanh(depth / 0.25)), 0.0)


def _heavy_atoms(scan_shape: tuple[int, int]) -> np.ndarray:
    """From −1 to 1: the alloying that strains the device also changes how much it scatters."""
    heavy = fields.well_profile(scan_shape, fields.DEVICE_WELL)
    for centre, radius, misfit in fields.DEVICE_INCLUSIONS:
        distance = np.hypot(*fields.offsets_from(scan_shape, *centre))
        heavy += np.sign(misfit) * fields.soft_step(radius - distance, 0.08 * radius)
    return heavy
