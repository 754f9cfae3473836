"""Amorphous silicon, scattering as its pair distribution dictates."""

import math
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
from scipy.special import j1

from stream4d.model.errors import InputError
from stream4d_sim.optics import Optics
from stream4d_sim.specimens import fields
from stream4d_sim.specimens.base import Defaults, Specimen
from stream4d_sim.specimens.kinematic import Halo, Nanobeam, diffuse_halo, profile_q
from stream4d_sim.specimens.lattices import Crystallites, scattering_factor

DENSITY = 0.05
# Radius and width in Å, and atoms. Bonds and their angles are the crystal's. The outer shells
# and the continuum are set so that S(q) stays near 0 up to a first halo of 1.5 at 0.32 Å⁻¹.
SHELLS = (
    (2.35, 0.07, 4),
    (3.84, 0.22, 12),
    (4.56, 0.48, 9.58),
    (5.65, 0.43, 21.59),
    (6.71, 0.4, 26.12),
)
CONTINUUM_ONSET, CONTINUUM_WIDTH = 7.05, 0.5
SCATTERED = 0.4
# Å⁻¹ at the frame's edge, and the probe's radius.
CAMERAS = {"halo": (0.47, 0.03), "rdf": (1.8, 0.03)}


def defaults(options: Mapping[str, Any]) -> Defaults:
    camera = options.get("camera", "rdf")
    if camera not in CAMERAS:
        raise InputError(f"unknown camera {camera!r}: choose from {', '.join(CAMERAS)}")
    q_edge, aperture_q = CAMERAS[camera]
    frame_shape = (224, 240) if camera == "rdf" else (96, 112)
    return Defaults(
        scan_shape=(36, 48), frame_shape=frame_shape, dose=1e6, q_edge=q_edge, aperture_q=aperture_q
    )


@cache
def pair_distribution() -> tuple[np.ndarray, np.ndarray]:
    """r in Å and g(r): Gaussian shells, then a continuum."""
    r = np.arange(1, 1201) * 0.01
    sphere = 4 * np.pi * r**2 * DENSITY
    shells = sum(
        atoms * np.exp(-0.5 * ((r - radius) / width) ** 2) / (width * math.sqrt(2 * np.pi))
        for radius, width, atoms in SHELLS
    )
    return r, shells / sphere + fields.soft_step(r - CONTINUUM_ONSET, CONTINUUM_WIDTH)


def structure_factor(q: np.ndarray, aperture_q: float = 0.0) -> np.ndarray:
    """S(q) by the Debye equation, blurred by a probe of radius `aperture_q` Å⁻¹."""
    r, g = pair_distribution()
    pairs = 4 * np.pi * r**2 * DENSITY * (g - 1) * r[0]
    if aperture_q:
        # Blurring with a disk damps distant pairs by the disk's transform.
        phase = 2 * np.pi * aperture_q * r
        pairs *= 2 * j1(phase) / phase
    return np.maximum(1 + np.sinc(2 * np.multiply.outer(q, r)) @ pairs, 0.0)


def glass_halo(optics: Optics, share: np.ndarray) -> Halo:
    """f²(q) S(q) of amorphous silicon."""
    q, everywhere = profile_q(optics), np.linspace(0, 6, 600)
    total = (2 * np.pi * everywhere * scattering_factor("Si", everywhere) ** 2).sum()
    profile = scattering_factor("Si", q) ** 2 * structure_factor(q, optics.aperture_q)
    return Halo(profile / (total * everywhere[1]), share)


def glass_settings(optics: Optics) -> dict[str, Any]:
    """What a user must supply for an RDF."""
    return {
        "calibration": {"q_pixel_size": optics.q_pixel_size},
        "rdf": {"composition": "Si", "density": DENSITY},
    }


def build(
    optics: Optics,
    rng: np.random.Generator,
    *,
    camera: str = "rdf",
    strain: fields.Strain = None,
    halo_variation: float = 0.0,
    crystallites: float = 0.0,
    background: float = 0.0,
) -> Specimen:
    """A uniform film, unless the options say otherwise.

    Parameters
    ----------
    camera
        What fills the frame: `halo`, the first ring, or `rdf`, out to 1.8 Å⁻¹.
    strain
        As for the crystal.
    halo_variation
        Half of the positions scatter this fraction more, and half this fraction less.
    crystallites
        Fraction of the positions that also hold a grain of silicon.
    background
        Share of the beam that is scattered diffusely.
    """
    if not (0 <= halo_variation <= 1 and 0 <= crystallites <= 1):
        raise InputError("halo_variation and crystallites are fractions, from 0 to 1")
    shape, positions = optics.scan_shape, math.prod(optics.scan_shape)
    maps = fields.strain_maps(strain, shape)
    scale = 1 + halo_variation * (1 - 2 * (rng.permutation(positions).reshape(shape) % 2))
    order = rng.permutation(positions).reshape(shape)
    grains = np.where(order < math.ceil(crystallites * positions), order, -1)
    halos = [glass_halo(optics, SCATTERED * scale)]
    if background:
        halos.append(diffuse_halo(optics, np.full(shape, background)))
    r, g = pair_distribution()
    return Nanobeam(
        optics,
        crystals=[Crystallites(optics, "Si", grains, 0.25, rng)] if crystallites else [],
        halos=halos,
        halo_deformation=fields.deformation(maps),
        truth={
            "amorphous_exx": maps[0],
            "amorphous_eyy": maps[1],
            "amorphous_exy": maps[2],
            "amorphous_dilation": (maps[0] + maps[1]) / 2,
            "halo_scale": scale,
            "crystallites": grains >= 0,
            "rdf_r": r,
            "rdf_g": g,
            "shells": (SHELLS[0][0], SHELLS[1][0]),
            "coordination": SHELLS[0][2],
            "density": DENSITY,
        },
        suggested_settings=glass_settings(optics),
    )
