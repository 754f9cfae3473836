"""Calibration standards, and the rings that they give."""

import itertools

import numpy as np

from stream4d.model.errors import InputError

AMORPHOUS = "amorphous"

STANDARDS = {
    "Au": ("fcc", 4.0782),
    "Ag": ("fcc", 4.0853),
    "Al": ("fcc", 4.0495),
    "Cu": ("fcc", 3.6149),
    "Ni": ("fcc", 3.5240),
    "Pd": ("fcc", 3.8907),
    "Pt": ("fcc", 3.9242),
    "MgO": ("fcc", 4.212),
    "NiO": ("fcc", 4.177),
    "CeO2": ("fcc", 5.411),
    "Si": ("diamond", 5.4310),
    "Ge": ("diamond", 5.6579),
    "Fe": ("bcc", 2.8665),
    "Mo": ("bcc", 3.147),
    "W": ("bcc", 3.1652),
    "TlCl": ("cubic", 3.842),
    "graphene": ("hexagonal sheet", 2.461),
}
"""Lattice and lattice constant in Å, at room temperature."""

_ALIASES = {"gold": "Au", "aluminium": "Al", "aluminum": "Al", "silicon": "Si"}


def standard_name(name: str) -> str:
    """The usual spelling of a standard's name, which may be given in any case."""
    known = {key.lower(): key for key in (*STANDARDS, AMORPHOUS)} | _ALIASES
    if name.lower() not in known:
        choices = ", ".join((*STANDARDS, AMORPHOUS))
        raise InputError(f"there is no standard {name!r}: choose from {choices}")
    return known[name.lower()]


def standard_rings(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Each ring's q = 1/d in Å⁻¹, ascending, and the number of reflections on it."""
    if (name := standard_name(name)) == AMORPHOUS:
        raise InputError("an amorphous standard has no known ring spacings")
    lattice, constant = STANDARDS[name]
    reach = 8
    indices = np.array(list(itertools.product(range(-reach, reach + 1), repeat=3)))
    squares, total = (indices**2).sum(axis=1), indices.sum(axis=1)
    unmixed = (indices % 2 == indices[:, :1] % 2).all(axis=1)
    allowed = {
        "cubic": squares > 0,
        "bcc": total % 2 == 0,
        "fcc": unmixed,
        "diamond": unmixed & (total % 4 != 2),
        "hexagonal sheet": indices[:, 2] == 0,
    }[lattice]
    if lattice == "hexagonal sheet":
        squares = (squares + indices[:, 0] * indices[:, 1]) * 4 / 3
    rings, counts = np.unique(
        squares[allowed & (squares > 0) & (squares <= reach**2)], return_counts=True
    )
    return np.sqrt(rings) / constant, counts
