"""Decides which seeds are one crystal, and which are no crystal of their own."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from stream4d.analysis.classes.features import BraggFeatures, as_points
from stream4d.analysis.classes.lattices import lattice_basis, lattice_differences, on_lattice
from stream4d.analysis.classes.neighbours import LEAST_REGION, SAME_PATTERN, Neighbours

# Neighbouring regions whose lattices differ by less than this are one strained crystal.
_MOST_STRAIN = 0.06
_MOST_ROTATION = np.radians(2.5)
# Regions that do not touch have to agree this many times better.
_STRICTER_APART = 3.0
# Cosines between mean amplitudes: of one sparse pattern, and of a lattice tilted another way.
_ALIKE, _UNLIKE = 0.8, 0.5
_PART = 0.8  # Of a pattern's reflections: with so many in another, it is a part of that one.
_JUMP = 2.0  # In intensity. A step in thickness does less to a strong reflection.


def indicator(labels: np.ndarray, count: int) -> sparse.csr_array:
    """A (count, len(labels)) matrix of ones where an item has that label. −1 has none."""
    items = np.flatnonzero(labels >= 0).astype(np.int32)
    entries = np.ones(len(items), np.float32), (labels[items].astype(np.int32), items)
    return sparse.csr_array(entries, shape=(count, len(labels)))


def group_seeds(
    features: BraggFeatures, neighbours: Neighbours, labels: np.ndarray, count: int
) -> np.ndarray:
    """The crystal that each of `count` seeds belongs to, given the seed of each position.

    Strain, tilt, thickness and noise give one crystal many seeds. A seed that is only the
    overlap of other crystals gets −1.
    """
    seeds = _Seeds(features, neighbours, labels, count)
    alive = (seeds.lengths >= 2) & ((seeds.sizes >= 3) | seeds.is_lattice)
    strain, rotation = lattice_differences(seeds.bases)
    slack = np.where(seeds.contacts > 0, 1.0, 1 / _STRICTER_APART)
    same = (strain < slack * _MOST_STRAIN) & (rotation < slack * _MOST_ROTATION)
    gradual = (seeds.contacts > 0) & ~seeds.abrupt
    same &= gradual | (seeds.cosine > _UNLIKE)
    groups = _connected(same, alive)
    alive &= ~np.array([alive[k] and seeds.is_overlap(k, groups, alive) for k in range(count)])

    both_lattices = np.outer(seeds.is_lattice, seeds.is_lattice)
    shared = np.minimum(seeds.inside, seeds.inside.T) >= 0.7
    same |= (shared | (gradual & (seeds.cosine > _ALIKE))) & ~both_lattices
    groups = _connected(same, alive)
    for group in np.unique(groups[alive]):
        own = alive & (groups == group)
        host = seeds.host(own, groups, alive)
        if host is not None:
            same[own, host] = True
    groups = _connected(same, alive)
    # Two or three disks recur by chance too, so they make a class only where they are common.
    rich = np.bincount(groups, alive & (seeds.lengths >= 4)) > 0
    alive &= (rich | (np.bincount(groups, seeds.sizes) >= 0.05 * len(labels)))[groups]
    groups[alive] = np.unique(groups[alive], return_inverse=True)[1]
    return np.where(alive, groups, -1)


def _connected(same: np.ndarray, alive: np.ndarray) -> np.ndarray:
    return connected_components(same & np.outer(alive, alive), directed=False)[1]


class _Seeds:
    """The mean pattern of each seed's positions, and how the patterns relate.

    `inside[a, b]` is the fraction of a's reflections that b has too, and `indexed[a, b]` the
    fraction that lie on b's lattice.
    """

    def __init__(
        self, features: BraggFeatures, neighbours: Neighbours, labels: np.ndarray, count: int
    ) -> None:
        members = indicator(labels, count)
        self.sizes = members.sum(axis=1)
        self.contacts, self.abrupt = neighbours.contacts(labels, count)

        counts = (members @ features.present).toarray()
        common = counts > 0.4 * self.sizes[:, None]
        self.owners, self.lengths = np.nonzero(common)[0], common.sum(axis=1)
        vectors, self.intensities = (
            (members @ features.with_values(values)).toarray()[common] / counts[common]
            for values in (features.vectors, features.intensities)
        )
        self.faintest = np.percentile(features.intensities[:: 1 + len(labels) // 4096], 5)
        patterns = np.split(vectors.astype(complex), np.cumsum(self.lengths)[:-1])
        self.bases = np.array([lattice_basis(p, features.tolerance) for p in patterns])
        self.is_lattice = np.isfinite(self.bases[:, 0])

        self.matched = np.zeros((len(vectors), count), bool)
        points, reach = as_points(vectors), features.tolerance + 0.015 * np.abs(vectors)
        for index, close in enumerate(cKDTree(points).query_ball_point(points, reach)):
            self.matched[index, self.owners[close]] = True
        self.cosine = self._cosines(vectors, features.tolerance)
        self.inside, self.indexed = np.zeros((2, count, count))
        for seed in np.flatnonzero(self.lengths):
            self.inside[seed] = self.matched[self.owners == seed].mean(axis=0)
            fits = on_lattice(patterns[seed], self.bases[self.is_lattice], features.tolerance)
            self.indexed[seed, self.is_lattice] = fits.mean(axis=1)

    def _cosines(self, vectors: np.ndarray, tolerance: float) -> np.ndarray:
        """Between the amplitudes of each two seeds, with reflections matched in spite of strain."""
        count, points = len(self.sizes), as_points(vectors)
        norms = np.bincount(self.owners, self.intensities, count)
        amplitudes = np.sqrt(self.intensities / norms[self.owners])
        reach = tolerance + _MOST_STRAIN * np.abs(vectors)
        cosine = np.zeros((count, count))
        for index, close in enumerate(cKDTree(points).query_ball_point(points, reach)):
            partners = np.zeros(count)
            np.maximum.at(partners, self.owners[close], amplitudes[close])
            cosine[self.owners[index]] += amplitudes[index] * partners
        return np.minimum(cosine, cosine.T)

    def is_overlap(self, seed: int, groups: np.ndarray, alive: np.ndarray) -> bool:
        """Whether up to four other crystals together account for the seed's reflections."""
        parts = alive & (self.inside[:, seed] >= 0.75) & (self.inside[seed] < 0.85)
        if self.is_lattice[seed]:
            # Overlapping twins form a lattice too, but a rarer one than either twin's.
            populations = np.bincount(groups, self.sizes)[groups]
            parts &= self.is_lattice & (self.lengths >= 6) & (populations > populations[seed])
        matched = self.matched[self.owners == seed][:, parts]
        left = np.ones(len(matched), bool)
        for _ in range(min(4, matched.shape[1])):
            left &= ~matched[:, matched[left].sum(axis=0).argmax()]
        return bool(left.mean() <= 0.12)

    def host(self, own: np.ndarray, groups: np.ndarray, alive: np.ndarray) -> int | None:
        """A seed of the crystal that the seeds in `own` show only a part of, if there is one.

        A whole sublattice is a phase of its own, unless there is a plainer reason why the other
        reflections are missing from it.
        """
        part = np.average(np.maximum(self.inside, self.indexed)[own], 0, self.sizes[own])
        hosts = np.flatnonzero(alive & ~own & (part >= _PART))
        hosts = hosts[np.lexsort((-self.sizes[hosts], -self.contacts[own].sum(axis=0)[hosts]))]
        whole = (own & self.is_lattice & (self.lengths >= 6)).any()
        main = int(np.argmax(own * self.sizes))
        touches = np.bincount(groups, self.contacts[own].sum(axis=0))
        for host in hosts:
            # Weak reflections that come and go from one position to the next are noise.
            interleaved = self.sizes[own].sum() >= 3 and touches[groups[host]] > touches.sum() / 3
            if (
                interleaved
                if whole
                else not self._is_apart(own, groups == groups[host], main, int(host))
            ) or self._too_thin(main, int(host)):
                return int(host)
        return None

    def _is_apart(self, own: np.ndarray, others: np.ndarray, seed: int, host: int) -> bool:
        """Whether a few reflections are another grain's: the pattern jumps at its edge.

        It does so by a reflection that grows far stronger, or by others in place of the strongest.
        """
        borders = self.contacts[own][:, others]
        shared = self.intensities[(self.owners == host) & self.matched[:, seed]].sum()
        brighter = self.intensities[self.owners == seed].sum() > _JUMP * shared
        swapped = self.cosine[seed, host] < _UNLIKE and self.inside[seed, host] < _PART
        return bool(
            self.sizes[own].sum() >= LEAST_REGION
            and self.abrupt[own][:, others][borders > 0].all()
            and self.cosine[seed, host] < SAME_PATTERN
            and (brighter or swapped)
        )

    def _too_thin(self, seed: int, host: int) -> bool:
        """Whether the seed scatters so weakly that the host's other reflections would not show."""
        shared, missing = (
            self.intensities[(self.owners == host) & (self.matched[:, seed] == has)]
            for has in (True, False)
        )
        if not shared.size or not missing.size:
            return bool(shared.size)  # thinning dims a pattern, and does not swap it for another
        ratio = self.intensities[self.owners == seed].sum() / shared.sum()
        return bool(ratio < 0.7 and ratio * np.median(missing) < 2 * self.faintest)
