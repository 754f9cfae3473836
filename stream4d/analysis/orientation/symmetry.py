"""A crystal's lattice, structure factors and Laue class, all worked out from its atoms.

A CIF file may list a structure in P1 or in any setting, so its space group is not relied on.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.spatial.transform import Rotation

from stream4d.model.crystal import Crystal

# Å²: a usual Debye-Waller factor at room temperature.
_DEBYE_WALLER = 0.5
# Degrees by which a cell may miss a symmetry, and the like fraction of the largest |F|.
_OBLIQUITY, _SAME_AMPLITUDE = 0.1, 0.02
# By the number of rotations, and the highest order of an axis.
_LAUE_CLASSES = {
    (1, 1): "-1",
    (2, 2): "2/m",
    (4, 2): "mmm",
    (4, 4): "4/m",
    (8, 4): "4/mmm",
    (3, 3): "-3",
    (6, 3): "-3m",
    (6, 6): "6/m",
    (12, 6): "6/mmm",
    (12, 3): "m-3",
    (24, 4): "m-3m",
}


@dataclass(frozen=True, eq=False)
class Symmetry:
    """The Laue class of a crystal.

    Attributes
    ----------
    cell
        Rows are a, b and c in Å, in Cartesian axes with a along x and c* along z.
    rotations
        (n, 3, 3): the proper rotations of the class, in those axes.
    standard
        Turns those axes so that the main axis is along z, and a two-fold one across it along x.
    """

    cell: np.ndarray
    rotations: np.ndarray
    laue: str
    standard: np.ndarray


def indices_within(cell: np.ndarray, q_limit: float) -> np.ndarray:
    """The (h, k, l, 3) block of indices that holds every reflection up to `q_limit` Å⁻¹."""
    reach = np.ceil(q_limit * np.linalg.norm(cell, axis=1)).astype(int)
    return np.moveaxis(np.indices(2 * reach + 1), 0, -1) - reach


def structure_amplitudes(crystal: Crystal, cell: np.ndarray, block: np.ndarray) -> np.ndarray:
    """|F| in Å for electrons, over a block from `indices_within`."""
    import gemmi

    squared = np.square(block @ np.linalg.inv(cell).T).sum(axis=-1) / 4
    axes = block[:, 0, 0, 0], block[0, :, 0, 1], block[0, 0, :, 2]
    total = np.zeros(squared.shape, complex)
    for element in {atom.element for atom in crystal.atoms}:
        atoms = [atom for atom in crystal.atoms if atom.element == element]
        places = np.transpose([atom.position for atom in atoms])
        h, k, ell = (
            np.exp(2j * np.pi * np.outer(*pair)) for pair in zip(axes, places, strict=True)
        )
        waves = (h[:, None] * k * [atom.occupancy for atom in atoms]) @ ell.T
        table = gemmi.Element(element).c4322
        total += waves * (np.exp(-np.multiply.outer(squared, table.b)) @ table.a)
    return np.abs(total) * np.exp(-_DEBYE_WALLER * squared)


@lru_cache(maxsize=32)
def symmetry_of(crystal: Crystal) -> Symmetry:
    """The rotations of the lattice that leave every |F| as it is."""
    import gemmi

    unit = gemmi.UnitCell(*crystal.cell)
    cell = np.array(unit.orth.mat.tolist()).T
    # Far enough out for a few hundred reflections, and for the finest details of a structure.
    q_limit = float(np.clip(8 / unit.volume ** (1 / 3), 0.5, 2.0))
    block = indices_within(cell, q_limit)
    amplitudes, reach = structure_amplitudes(crystal, cell, block), block[-1, -1, -1]
    lengths = np.linalg.norm(block @ np.linalg.inv(cell).T, axis=-1)
    inner = (lengths > 0) & (lengths < 0.98 * q_limit)
    lit = inner & (amplitudes > 1e-3 * amplitudes[inner].max())
    hkl, own = block[lit], amplitudes[lit]
    rotations = []
    for operation in gemmi.find_lattice_symmetry(unit, _centring(hkl), _OBLIQUITY).sym_ops:
        matrix = np.array(operation.rot) / operation.DEN
        moved = np.rint(hkl @ matrix).astype(int)
        other = amplitudes[tuple(np.clip(moved + reach, 0, 2 * reach).T)]
        if np.abs(other - own).max() < _SAME_AMPLITUDE * own.max():
            rotations.append(cell.T @ matrix @ np.linalg.inv(cell.T))
    return _classify(cell, rotations)


def _centring(hkl: np.ndarray) -> str:
    """The lattice's centring, from the reflections that are present."""
    rules = {
        "F": ([(1, 1, 0), (0, 1, 1)], 2),
        "R": ([(-1, 1, 1)], 3),
        "I": ([(1, 1, 1)], 2),
        "A": ([(0, 1, 1)], 2),
        "B": ([(1, 0, 1)], 2),
        "C": ([(1, 1, 0)], 2),
    }
    fitting = (
        name for name, (sums, n) in rules.items() if not (hkl @ np.transpose(sums) % n).any()
    )
    return next(fitting, "P")


def _classify(cell: np.ndarray, matrices: list[np.ndarray]) -> Symmetry:
    group = Rotation.from_matrix(matrices)
    # A structure on the edge of a symmetry may pass for some of its rotations and not others.
    while len(group) < 24:
        products = Rotation.concatenate([one * group for one in group])
        new = np.abs(products.as_quat() @ group.as_quat().T).max(axis=1) < 0.999
        if not new.any():
            break
        group = Rotation.concatenate([group, products[int(new.argmax())]])
    angles = group.magnitude()
    folds = np.where(angles > 0.1, np.rint(2 * np.pi / np.maximum(angles, 0.1)), 1).astype(int)
    axes = group.as_rotvec() / np.maximum(angles, 0.1)[:, None]
    laue = _LAUE_CLASSES[len(group), int(folds.max())]
    x, _, z = np.eye(3)
    if laue != "-1":
        main = 2 if laue == "m-3" else folds.max()
        z = _nearest(axes[folds == main], z + 1e-3 * np.array([1, 2, 0]))
        across = axes[(folds == (4 if laue == "m-3m" else 2)) & (np.abs(axes @ z) < 0.01)]
        x = _nearest(across, x + np.array([0, 1e-3, 0])) if len(across) else x
        x = np.array([0.0, 1, 0]) if abs(x @ z) > 0.99 else x
        x = (x - z * (x @ z)) / np.linalg.norm(x - z * (x @ z))
    return Symmetry(cell, group.as_matrix(), laue, np.array([x, np.cross(z, x), z]))


def _nearest(axes: np.ndarray, direction: np.ndarray) -> np.ndarray:
    both = np.concatenate([axes, -axes])
    return np.asarray(both[(both @ direction).argmax()])
