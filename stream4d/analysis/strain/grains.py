"""Divides like lattices into the grains that classification finds, and gives each its zero.

Lattices are indexed together if they agree within `strain.max_strain` and
`strain.max_rotation_deg`. That is wide enough for an epitaxial layer, so in a polycrystal it also
takes in unrelated grains, whose difference is no strain.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from stream4d.analysis.sampling import positions_by_label
from stream4d.analysis.strain.lattice import LatticeMap, least_grain, neighbours
from stream4d.analysis.strain.tensor import median_basis, strain_between
from stream4d.model.settings.strain import StrainSettings

ALIKE_BY_CHANCE = 0.03
"""Of pairs of cubic grains at random, a little over the share that is alike by default limits."""
TOLERATED_CHANCE = 0.02
"""Two grains share a zero if a likeness as close as theirs is expected in fewer scans than this."""
COMPARABLE = 0.25
"""Of a grain's area. Smaller grains say nothing of how many there are like it."""
STREWN = 0.5
"""A region's neighbours outside it, over those inside. A band three positions wide has 0.2."""


@dataclass(frozen=True, eq=False)
class Grains:
    """The grains of a scan, largest first.

    Attributes
    ----------
    labels
        The grain at each position, or −1.
    zeros
        For each grain, its label in `lattices`.
    lattices
        Labelled by unstrained lattice, which a layer shares with its substrate.
    """

    labels: np.ndarray
    zeros: np.ndarray
    lattices: LatticeMap


def divide_grains(lattices: LatticeMap, classes: np.ndarray) -> Grains:
    """Make a grain of each class's part of each lattice. `classes` is −1 where there is none.

    A part that is too small for a grain joins the one whose zero it shares, or is masked.
    """
    parts = _parts(_without_rivals(lattices.labels, classes), classes)
    members = positions_by_label(parts, parts.max() + 1)
    family = np.array([lattices.labels.flat[own[0]] for own in members], int)
    bases = np.array([median_basis(lattices.bases.reshape(-1, 2, 2)[own]) for own in members])
    class_sizes, class_family = _classes_by_lattice(classes, lattices.labels)
    least = least_grain(sum(map(len, members)))

    grain_of, zero_of = np.full((2, len(members) + 1), -1, np.int32)
    for part, own in enumerate(members):
        hosts = np.flatnonzero((family[:part] == family[part]) & (grain_of[:part] == range(part)))
        others = np.sum((class_family != family[part]) & (class_sizes >= COMPARABLE * len(own)))
        remoteness = _remoteness(bases[hosts], bases[part])
        if len(hosts) and ALIKE_BY_CHANCE * others**2 / 2 * remoteness.min() < TOLERATED_CHANCE:
            host = hosts[remoteness.argmin()]
            grain_of[part], zero_of[part] = part if len(own) >= least else host, zero_of[host]
        elif len(own) >= least or not len(hosts):
            grain_of[part] = zero_of[part] = part

    labels, grains = _by_size(grain_of[parts])
    zeros, heads = _by_size(zero_of[parts])
    shared = replace(lattices, grains=bases[heads].reshape(-1, 2, 2), labels=zeros)
    return Grains(labels, zeros.flat[[members[part][0] for part in grains]], shared)


def _without_rivals(families: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Masks each lattice that is strewn among a commoner one of its class.

    Away from a zone axis a pattern holds parts of several zones, and noise decides which is taken.
    """
    parts = _parts(families, classes)
    own, mixed = np.zeros((2, parts.max() + 2))
    for here, there in neighbours():
        alike = (classes[here] == classes[there]) & (parts[there] >= 0)
        own += np.bincount(parts[here][alike & (parts[there] == parts[here])] + 1, None, len(own))
        mixed += np.bincount(parts[here][alike & (parts[there] < parts[here])] + 1, None, len(own))
    return np.where((mixed > STREWN * own)[parts + 1], -1, families)


def _parts(families: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Labels, by size, of the positions with one lattice and one class or unclassified region."""
    regions = ndimage.label((classes < 0) & (families >= 0), np.ones((3, 3)))[0]
    kinds = np.where(classes < 0, classes.max() + regions, classes).astype(np.int64)
    return _by_size(np.where(families < 0, -1, kinds * (families.max() + 1) + families))[0]


def _by_size(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The labels renumbered from the commonest, and the old label of each. −1 stays."""
    old, inverse, sizes = np.unique(labels[labels >= 0], return_inverse=True, return_counts=True)
    order = np.argsort(-sizes, kind="stable")
    renumbered = np.full(labels.shape, -1, np.int32)
    renumbered[labels >= 0] = np.argsort(order)[inverse]
    return renumbered, old[order]


def _classes_by_lattice(classes: np.ndarray, families: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each class's size, and the lattice of most of its positions (−1 for none)."""
    table = np.zeros((classes.max() + 2, families.max() + 2), int)
    np.add.at(table, (classes + 1, families + 1), 1)
    return table[1:].sum(axis=1), table[1:].argmax(axis=1) - 1


def _remoteness(bases: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Of unrelated lattices within the default limits, the share that is as close as these are.

    It is linear in the strain, not cubic, since grains near one zone axis differ little.
    """
    exx, eyy, exy, theta = strain_between(bases, basis)
    strain, limits = abs(exx + eyy) / 2 + np.hypot((exx - eyy) / 2, exy), StrainSettings()
    return np.asarray(strain / limits.max_strain * abs(np.degrees(theta)) / limits.max_rotation_deg)
