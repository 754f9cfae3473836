"""Crystalline classes: found from the features, refined by NMF, and edited by the user."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from stream4d.analysis.classes.features import BraggFeatures, smallest_class
from stream4d.analysis.classes.grains import group_seeds, indicator
from stream4d.analysis.classes.neighbours import Neighbours
from stream4d.analysis.classes.seeds import find_seeds, overlaps
from stream4d.analysis.clusters import bisect
from stream4d.kernels.factorise import update_factors
from stream4d.model.errors import InputError

_CLASSES_PER_POSITION = 3
_SPLIT_SAMPLE = 2048
_SPLIT_REFLECTIONS = 256


@dataclass(frozen=True, eq=False)
class Classification:
    """Classes of Bragg patterns. Each method that edits them returns a new classification.

    Attributes
    ----------
    shares
        (positions, classes): how much of a position's Bragg signal each class explains.
    """

    features: BraggFeatures
    shares: sparse.csr_array

    def __len__(self) -> int:
        return int(self.shares.shape[1])

    @cached_property
    def labels(self) -> np.ndarray:
        """The strongest class at each position of the scan; −1 where there is none."""
        entries = self.shares.tocoo()
        order = np.argsort(entries.data, kind="stable")
        labels = np.full(self.shares.shape[0], -1, np.int32)
        labels[entries.row[order]] = entries.col[order]
        return labels.reshape(self.features.scan_shape)

    @property
    def sizes(self) -> np.ndarray:
        """The number of positions labelled with each class."""
        return np.bincount(self.labels.ravel() + 1, minlength=len(self) + 1)[1:]

    @property
    def weights(self) -> np.ndarray:
        """`shares` as maps: (classes, scan rows, scan columns)."""
        return self.shares.T.toarray(order="C").reshape(len(self), *self.features.scan_shape)

    @cached_property
    def components(self) -> np.ndarray:
        """(classes, maxima): the mean feature vector of each class."""
        sums = (sparse.csr_array(self.shares.T) @ self.features.matrix).toarray()
        return sums / np.maximum(self.shares.sum(axis=0), 1e-30)[:, None]

    def refine(self, *, iterations: int = 12) -> "Classification":
        """Improve the shares by non-negative matrix factorisation of the features.

        The loss is the Kullback–Leibler divergence, under which a reflection that only one class
        has counts for that class however weak it is. Zero shares stay zero.
        """
        matrix, shares = self.features.matrix, self.shares.astype(np.float32)
        arrays = *_csr_arrays(matrix), *_csr_arrays(shares)
        updated = np.array(self.components.T, np.float64, order="C")
        for _ in range(iterations):
            components = updated / np.maximum(updated.sum(axis=0), 1e-30) + 1e-7
            updated = np.zeros_like(components)
            before = shares.data.copy()
            update_factors(*arrays, components, updated)
            if np.array_equal(before, shares.data):  # as when no position is in two classes
                break
        shares.data[shares.data < 1e-3] = 0
        shares.eliminate_zeros()
        return Classification(self.features, shares)

    def merge(self, *classes: int) -> "Classification":
        """Join these classes into the lowest of them. Higher classes move down to close gaps."""
        self._check(classes)
        targets = np.arange(len(self))
        targets[list(classes)] = min(classes)
        return self._renumbered(np.unique(targets, return_inverse=True)[1])

    def remove(self, *classes: int) -> "Classification":
        """Drop these classes. Their positions go to their next strongest class, if any."""
        self._check(classes)
        return self._only(np.setdiff1d(np.arange(len(self)), classes))

    def split(self, index: int) -> "Classification":
        """Divide a class where its features differ most. The smaller part is the last class."""
        self._check((index,))
        moved, gain = self._division(index)
        if not gain:
            raise InputError(f"class {index} cannot be split: its patterns are all alike")
        entries = self.shares.tocoo()
        columns = np.where(
            (entries.col == index) & np.isin(entries.row, moved), len(self), entries.col
        )
        shape = self.shares.shape[0], len(self) + 1
        shares = sparse.csr_array((entries.data, (entries.row, columns)), shape=shape)
        return Classification(self.features, shares)

    def with_count(self, count: int) -> "Classification":
        """Reach `count` classes: merge the smallest into their likes, or split the most varied.

        Fewer classes are returned when no class can be split any further.
        """
        if count < 1:
            raise InputError(f"the number of classes must be at least 1, not {count}")
        result = self._by_size()
        if len(result) > count:
            unit = result.components / np.linalg.norm(result.components, axis=1, keepdims=True)
            targets = np.append(np.arange(count), (unit[count:] @ unit[:count].T).argmax(axis=1))
            result = result._renumbered(targets)
        gains: dict[int, float] = {}
        while 0 < len(result) < count:
            gains |= {k: result._division(k)[1] for k in range(len(result)) if k not in gains}
            index = max(gains, key=gains.__getitem__)
            if not gains.pop(index):
                break
            result = result.split(index)
        return result._by_size()

    def _check(self, classes: tuple[int, ...]) -> None:
        if not classes or not all(0 <= index < len(self) for index in classes):
            raise InputError(f"name classes from 0 to {len(self) - 1}, not {list(classes)}")

    def _renumbered(self, targets: np.ndarray) -> "Classification":
        mapping = indicator(targets, int(targets.max(initial=-1)) + 1).T
        return Classification(self.features, sparse.csr_array(self.shares @ mapping))

    def _only(self, classes: np.ndarray) -> "Classification":
        targets = np.full(len(self), -1)
        targets[classes] = np.arange(len(classes))
        return self._renumbered(targets)

    def _by_size(self, least: int = 1, most: int | None = None) -> "Classification":
        """The `most` largest classes that label at least `least` positions, largest first."""
        order = np.argsort(-self.sizes, kind="stable")
        return self._only(order[self.sizes[order] >= least][:most])

    def _division(self, index: int) -> tuple[np.ndarray, float]:
        """The positions that would leave a class, and the scatter that their leaving removes."""
        members = np.flatnonzero(self.labels == index)
        if len(members) < 2:
            return members, 0.0
        strongest = np.argsort(-self.components[index])[:_SPLIT_REFLECTIONS]
        rows = self.features.matrix[members][:, strongest]
        sample = rows[:: -(-len(members) // _SPLIT_SAMPLE)].toarray().astype(float)
        direction, threshold, gain = bisect(sample)
        side = rows @ direction > threshold
        return members[side if side.mean() <= 0.5 else ~side], gain * len(members) / len(sample)


def classify(
    features: BraggFeatures,
    *,
    count: int | None = None,
    most: int | None = 250,
    crystalline: np.ndarray | None = None,
) -> Classification:
    """Sort the positions into crystals: seeded by co-occurrence, then refined by NMF.

    Classes are numbered by size. Positions without a recurring Bragg pattern (vacuum, glass)
    are in none, and a scan without any has no classes.

    Parameters
    ----------
    count
        The number of classes. Default: one for each distinct crystal.
    most
        Keep no more than this many, the largest. None keeps all.
    crystalline
        True on the positions that hold no glass. There, a region of one or two reflections is a
        crystal too, where in a glass it might be speckle.
    """
    positions, neighbours = features.matrix.shape[0], Neighbours.of(features)
    seeds = find_seeds(features)
    groups = np.arange(len(seeds))
    if len(seeds):
        nearest = _candidates(features, seeds, groups, 1).labels.ravel()
        groups = group_seeds(features, neighbours, nearest, len(seeds))
    result = Classification(features, sparse.csr_array((positions, 0), dtype=np.float32))
    if (kept := groups >= 0).any():
        result = _candidates(features, seeds[kept], groups[kept], _CLASSES_PER_POSITION).refine()
    if crystalline is not None:
        result = _with_labels(
            result, neighbours.extended(result.labels.ravel(), crystalline.ravel())
        )
    result = result._by_size(smallest_class(positions), most and max(most, count or 0))
    return result if count is None or not len(result) else result.with_count(count)


def _with_labels(classes: Classification, labels: np.ndarray) -> Classification:
    """With the positions that had no class wholly in that of their label."""
    count = max(len(classes), int(labels.max()) + 1)
    shares = classes.shares.copy()
    shares.resize((len(labels), count))
    added = indicator(np.where(classes.labels.ravel() < 0, labels, -1), count).T
    return Classification(classes.features, sparse.csr_array(shares + added))


def _csr_arrays(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With one type of index, so that the kernel is compiled once."""
    starts, columns = (a.astype(np.int32, copy=False) for a in (matrix.indptr, matrix.indices))
    return starts, columns, matrix.data


def _candidates(
    features: BraggFeatures, seeds: np.ndarray, groups: np.ndarray, per_position: int
) -> Classification:
    """First shares: for each position, the groups of seeds that it may belong to."""
    order = np.argsort(groups, kind="stable")
    seeds, firsts = seeds[order], np.flatnonzero(np.diff(groups[order], prepend=-1))
    seed_sizes, peak_counts = seeds.sum(axis=1), np.diff(features.matrix.indptr)
    blocks, done = [], 0
    for shared, alike in overlaps(features.present, seeds):
        rows = np.arange(len(shared))
        peaks = peak_counts[done + rows, None]
        # Half of the crystal's pattern is there, or the position shows little else.
        alike *= (shared >= np.clip(seed_sizes / 2, np.minimum(seed_sizes, 3), None)) | (
            shared >= np.maximum(3, 0.75 * peaks)
        )
        if len(firsts) < len(seeds):
            alike = np.maximum.reduceat(alike, firsts, axis=1)
        best = np.empty((per_position, len(rows)), np.int32)
        scores = np.empty(best.shape, np.float32)
        for rank in range(per_position):
            best[rank] = alike.argmax(axis=1)
            scores[rank] = alike[rows, best[rank]] ** 4
            alike[rows, best[rank]] = 0
        scores /= np.maximum(scores.sum(axis=0), 1e-30)
        chosen = scores > 0
        entries = scores[chosen], (np.nonzero(chosen)[1].astype(np.int32), best[chosen])
        blocks.append(sparse.csr_array(entries, shape=alike.shape))
        done += len(rows)
    return Classification(features, sparse.csr_array(sparse.vstack(blocks)))
