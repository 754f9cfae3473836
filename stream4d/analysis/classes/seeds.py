"""Finds the sets of reflections that occur together: the seeds of the classes."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from stream4d.analysis.classes.features import BraggFeatures, smallest_class
from stream4d.model.batch import Points

_SAMPLE = 4096
_ROUNDS = 6
_MOST_SEEDS = 800
_MOST_FAILURES = 100
_LEAST_COHERENCE = 0.25
_ALIKE = 0.8


def find_seeds(features: BraggFeatures) -> np.ndarray:
    """Sets of co-occurring reflections, as a Boolean (seeds, maxima) array.

    Each round looks at a sample of the positions that no seed resembles yet, so that small
    grains are found in a large scan at a cost that grows only with its size.
    """
    present = features.present
    least = smallest_class(present.shape[0])
    seeds = np.zeros((0, present.shape[1]), bool)
    waiting = np.flatnonzero(np.diff(present.indptr) >= 2)
    rng = np.random.default_rng(0)
    for _ in range(_ROUNDS):
        if len(waiting) < least:
            break
        sample = present[np.sort(rng.permutation(waiting)[:_SAMPLE])]
        known = len(seeds)
        seeds = _grow_seeds(sample, _coherence(sample, features, least), seeds, least)
        if len(seeds) == known or len(waiting) <= _SAMPLE:
            break
        blocks = overlaps(present[waiting], seeds[known:])
        waiting = waiting[np.concatenate([alike.max(axis=1) < _ALIKE for _, alike in blocks])]
    return seeds


def overlaps(
    present: sparse.csr_array, seeds: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For blocks of positions: the reflections shared with each seed, and the cosine to it."""
    columns = sparse.csr_array(seeds.T.astype(np.float32))
    seed_norms = np.sqrt(seeds.sum(axis=1), dtype=np.float32)
    for first in range(0, present.shape[0], _SAMPLE):
        block = present[first : first + _SAMPLE]
        shared = (block @ columns).toarray()
        norms = np.sqrt(np.maximum(np.diff(block.indptr), 1), dtype=np.float32)
        yield shared, shared / norms[:, None] / seed_norms


def _coherence(sample: sparse.csr_array, features: BraggFeatures, least: int) -> np.ndarray:
    """For each position, the mean probability that one of its reflections brings another along.

    It is near 1 inside a grain, lower where grains overlap, and near 0 for the speckle of a glass.
    """
    together = sparse.csr_array(sample.T @ sample)
    together.sort_indices()
    totals = together.diagonal()
    picks = (np.diff(sample.indptr)[:, None] * (np.arange(8) / 8)).astype(int)
    chosen = sample.indices[sample.indptr[:-1, None] + picks]
    first, second = (chosen[:, side] for side in np.triu_indices(8, 1))
    # A position is no witness for itself, unless the scan is too small to offer others.
    counts = together[first.ravel(), second.ravel()].reshape(first.shape) - (least > 1)
    chances = np.minimum(totals[first], totals[second])
    # Speckle comes in Friedel pairs too, so such a pair counts only as far as it is common.
    opposite = np.abs(features.maxima[first] + features.maxima[second]) < 3 * features.tolerance
    chances[opposite] = max(sample.shape[0] / 2, features.matrix.shape[0] / 8 * (least > 1))
    distinct = first != second
    return (distinct * counts / chances).sum(axis=1) / np.maximum(distinct.sum(axis=1), 1)


def _grow_seeds(
    sample: sparse.csr_array, coherence: np.ndarray, seeds: np.ndarray, least: int
) -> np.ndarray:
    """`seeds`, and the new ones that grow from the most coherent positions of the sample."""
    found = [np.flatnonzero(seed) for seed in seeds]
    table = np.zeros((seeds.shape[1], _MOST_SEEDS), bool)
    table[:, : len(found)] = seeds.T
    by_reflection = sparse.csr_array(sample.T)
    visited = coherence < _LEAST_COHERENCE
    failures = 0
    for position in np.argsort(-coherence, kind="stable"):
        if failures == _MOST_FAILURES or len(found) == _MOST_SEEDS:
            break
        if visited[position]:
            continue
        start = sample.indices[sample.indptr[position] : sample.indptr[position + 1]]
        core, members = _settle(sample, by_reflection, start, least)
        visited[members] = True
        sizes = np.array([len(seed) for seed in found])
        repeats = table[core, : len(found)].sum(axis=0) > 0.9 * np.sqrt(sizes * len(core))
        if len(members) < least or len(core) < 2 or repeats.any():
            failures += 1
            continue
        table[core, len(found)] = True
        found.append(core)
        failures = 0
    return table[:, : len(found)].T


def _settle(
    sample: sparse.csr_array, by_reflection: sparse.csr_array, core: np.ndarray, least: int
) -> tuple[np.ndarray, np.ndarray]:
    """Alternate between the positions like `core` and the reflections most of them show."""
    sizes = np.diff(sample.indptr)
    for _ in range(4):
        alike = _column_totals(by_reflection, core) / np.sqrt(sizes * len(core))
        # At a low dose no two patterns agree fully, so the bar follows the best matches.
        members = np.flatnonzero(alike >= max(0.55, _ALIKE * np.partition(alike, -least)[-least]))
        common = np.flatnonzero(_column_totals(sample, members) > len(members) / 2)
        if len(members) < least or not common.size or np.array_equal(common, core):
            return common, members
        core = common
    return core, members


def _column_totals(matrix: sparse.csr_array, rows: np.ndarray) -> np.ndarray:
    """How many of these rows have an entry in each column."""
    starts = matrix.indptr[rows]
    entries = Points.row_numbers(starts, matrix.indptr[rows + 1] - starts)
    return np.bincount(matrix.indices[entries], minlength=matrix.shape[1])
