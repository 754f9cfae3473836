"""Joins crystalline classes and amorphous phases into one map."""

import numpy as np

from stream4d.model.errors import InputError

# Shares of the specimen above which a grain is a phase by itself: when bare, and in glass.
_SINGLE_CRYSTAL, _COVERED_CRYSTAL = 0.05, 0.25


def map_phases(
    crystals: np.ndarray, glasses: np.ndarray, *, bragg: np.ndarray | None = None
) -> tuple[np.ndarray, list[str]]:
    """A map in which small grains form one phase, so that a layered specimen shows its layers.

    Parameters
    ----------
    crystals, glasses
        The crystalline class and the amorphous phase at each position; −1 for none.
    bragg
        True where there are Bragg disks, even if they belong to no class.

    Returns
    -------
    labels, names
        −1 is vacuum. The names are `crystal K` for a large class K, `polycrystal`,
        `crystallites in glass K` and `glass K`.
    """
    if crystals.shape != glasses.shape:
        raise InputError(f"maps of shapes {crystals.shape} and {glasses.shape} cannot be joined")
    in_glass = glasses >= 0
    spotty = (crystals >= 0) if bragg is None else bragg | (crystals >= 0)
    sizes = np.bincount(crystals[crystals >= 0])
    covered = np.bincount(crystals[(crystals >= 0) & in_glass], minlength=len(sizes)) > sizes / 2
    least = np.where(covered, _COVERED_CRYSTAL, _SINGLE_CRYSTAL) * np.sum(spotty | in_glass)

    regions = {f"crystal {k}": crystals == k for k in np.flatnonzero(sizes >= np.maximum(least, 1))}
    regions["polycrystal"] = spotty & ~in_glass
    for k in np.unique(glasses[in_glass]):
        regions[f"crystallites in glass {k}"] = spotty & (glasses == k)
        regions[f"glass {k}"] = glasses == k
    labels = np.full(crystals.shape, -1, np.int32)
    names: list[str] = []
    for name, region in regions.items():
        if (own := region & (labels < 0)).any():
            labels[own] = len(names)
            names.append(name)
    return labels, names
