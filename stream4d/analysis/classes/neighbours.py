"""How patterns change between neighbours: gradually in a grain, abruptly at its edge."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stream4d.analysis.classes.features import BraggFeatures

SAME_PATTERN = 0.9
"""The cosine between two neighbours' amplitudes, above which they show one crystal."""
SHARED = 0.6
"""The same for faint patterns, whose weaker reflections come and go: they share the strongest."""
ABRUPT = 5.0
"""Across a boundary, neighbours differ this many times more than they do on either side."""
LEAST_REGION = 9
"""Positions in one piece that make a class of even one reflection."""


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Each pair of adjacent positions, and the cosine between their amplitudes."""

    first: np.ndarray
    second: np.ndarray
    cosine: np.ndarray

    @classmethod
    def of(cls, features: BraggFeatures) -> "Neighbours":
        amplitudes = features.with_values(np.sqrt(features.intensities))
        norms = np.sqrt(features.with_values(features.intensities).sum(axis=1))
        index = np.arange(len(norms)).reshape(features.scan_shape)
        first = np.concatenate([index[:-1].ravel(), index[:, :-1].ravel()])
        second = np.concatenate([index[1:].ravel(), index[:, 1:].ravel()])
        products = np.zeros(len(first))
        for part in np.array_split(np.arange(len(first)), len(first) // 2**16 + 1):
            products[part] = (amplitudes[first[part]] * amplitudes[second[part]]).sum(axis=1)
        return cls(first, second, products / np.maximum(norms[first] * norms[second], 1e-30))

    def contacts(self, labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """How often each two labels are adjacent, and whether the pattern jumps between them."""
        one, other = labels[self.first], labels[self.second]
        both = (one >= 0) & (other >= 0)
        tables = (
            np.bincount((one * count + other)[both], weights, count**2).reshape(count, count)
            for weights in (None, 1 - self.cosine[both])
        )
        contacts, change = (table + table.T for table in tables)
        change = change / np.maximum(contacts, 1)
        within = np.maximum.outer(change.diagonal(), change.diagonal())
        return contacts, change > np.maximum(ABRUPT * within, 1 - SAME_PATTERN)

    def extended(self, labels: np.ndarray, where: np.ndarray) -> np.ndarray:
        """The labels, with more for the regions in `where` that have none but show one pattern.

        Such a region joins the class that it continues, or else is a new one if it is large.
        """
        waiting, alike = where & (labels < 0), self.cosine > SHARED
        inner = alike & waiting[self.first] & waiting[self.second]
        links = np.ones(inner.sum(), bool), (self.first[inner], self.second[inner])
        count, regions = connected_components(
            sparse.coo_array(links, shape=(len(labels),) * 2), directed=False
        )
        targets = np.full(count, -1)
        for here, there in ((self.first, self.second), (self.second, self.first)):
            edge = np.flatnonzero(alike & waiting[here] & (labels[there] >= 0))
            edge = edge[np.argsort(self.cosine[edge], kind="stable")]  # the last one counts
            targets[regions[here[edge]]] = labels[there[edge]]
        new = (targets < 0) & (np.bincount(regions) >= LEAST_REGION)
        targets[new] = labels.max() + 1 + np.arange(new.sum())
        return np.where(waiting, targets[regions], labels)
