"""Grains, their boundaries, and twins."""

import numpy as np

from stream4d.analysis.orientation.library import Library
from stream4d.analysis.orientation.symmetry import Symmetry, symmetry_of
from stream4d.kernels.orientation.grains import angles_between, grow_grains

BOUNDARY_DEG = 5.0
"""Neighbours that differ by more belong to different grains; twins are this close to the ideal."""
# Positions that are less likely to be right join no grain.
_LEAST_CONFIDENCE = 0.2
# A rival solution that is this likely is taken where it continues a grain.
_LEAST_RIVAL = 0.07
# Twinning planes, by crystal system (Christian and Mahajan, Prog. Mater. Sci. 39, 1, 1995).
_HEXAGONAL_TWINS = ((1, 0, 2), (1, 0, 1), (1, 1, 2), (1, 1, 1))
_TETRAGONAL_TWINS = ((1, 0, 1),)


def find_grains(
    library: Library, matches: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Each position's grain, largest first or −1, and which of its two solutions fits the grain."""
    confidence = matches["confidence"]
    likely = (confidence >= (_LEAST_CONFIDENCE, _LEAST_RIVAL)) & ~matches["row"][:, None]
    labels, ranks = grow_grains(
        library.table,
        np.ascontiguousarray(matches["turn"]),
        np.where(likely, matches["phase"], -1).astype(np.int64),
        # A grain starts where its best solution most clearly beats the rival.
        np.argsort(-confidence @ [1, -0.5], kind="stable"),
        shape[1],
        np.radians(BOUNDARY_DEG),
    )
    # Where every position has the same two solutions, the grain takes the likelier of them.
    lead = (confidence[:, 0] - confidence[:, 1]) * (1 - 2 * ranks)
    outvoted = (np.bincount(labels + 1, lead)[labels + 1] < 0) & (labels >= 0) & likely.all(axis=1)
    ranks[outvoted] ^= 1
    by_size = np.argsort(np.argsort(-np.bincount(labels[labels >= 0]), kind="stable"))
    return np.append(by_size, -1).astype(np.int32)[labels].reshape(shape), ranks


def find_boundaries(
    library: Library, labels: np.ndarray, turns: np.ndarray, phases: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Degrees to the next row or column where that is another grain, and whether it is a twin.

    The angle is 0 inside a grain, 180 against another phase, and NaN where there is no grain.
    """
    flat, places = labels.ravel(), np.arange(labels.size).reshape(labels.shape)
    here = np.concatenate([places[:-1].ravel(), places[:, :-1].ravel()])
    there = np.concatenate([places[1:].ravel(), places[:, 1:].ravel()])
    between = (flat[here] != flat[there]) & (flat[here] >= 0) & (flat[there] >= 0)
    here, there = here[between], there[between]
    angles, twinned = np.full(len(here), np.pi), np.zeros(len(here), bool)
    for phase, crystal in enumerate(library.crystals):
        own = (phases[here] == phase) & (phases[there] == phase)
        ones, others = turns[here[own]].astype(float), turns[there[own]].astype(float)
        found, twin_found = angles_between(library.table, phase, ones, others), twinned[own]
        for twin in twin_laws(symmetry_of(crystal)):
            missed = angles_between(library.table, phase, ones @ twin, others)
            fitting = missed < np.radians(BOUNDARY_DEG)
            twin_found |= fitting.any(axis=1)
            # That two grains are twins settles the half turn between them.
            found[fitting[:, 1], 0] = found[fitting[:, 1], 1]
        angles[own], twinned[own] = found[:, 0], twin_found
    degrees, twins = np.where(flat < 0, np.nan, 0).astype(np.float32), np.zeros(len(flat), bool)
    np.maximum.at(degrees, here, np.degrees(angles))
    twins[here[twinned]] = True
    return degrees.reshape(labels.shape), twins.reshape(labels.shape)


def twin_laws(symmetry: Symmetry) -> np.ndarray:
    """(n, 3, 3) half turns about the normals of the usual twinning planes."""
    reciprocal, (a, b, c) = np.linalg.inv(symmetry.cell).T, symmetry.cell
    upright = abs(symmetry.standard[2] @ c) > 0.999 * np.linalg.norm(c)
    if symmetry.laue in ("m-3", "m-3m"):
        normals = np.ones((1, 3)) @ symmetry.standard
    elif symmetry.laue in ("6/m", "6/mmm") and upright:
        # In a cell of 60°, (1 1 l) is (1 −1 l).
        normals = _HEXAGONAL_TWINS * np.array([1, -np.sign(a @ b), 1]) @ reciprocal
    elif symmetry.laue in ("4/m", "4/mmm") and upright:
        normals = _TETRAGONAL_TWINS @ reciprocal
    else:
        return np.empty((0, 3, 3))
    normals = (normals @ symmetry.rotations).reshape(-1, 3)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    normals = normals[np.unique((abs(normals @ normals.T) > 0.9999).argmax(axis=1))]
    return 2 * normals[:, :, None] * normals[:, None] - np.eye(3)
