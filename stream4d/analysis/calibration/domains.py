"""Tells descan from domains: flat regions of a map, with walls between them.

A polynomial is fitted to the differences between pairs of places. Two places in one domain differ
by the descan alone, and a pair with a wall between them is an outlier, so no domain has to be
outlined. The pairs start as neighbours, where any slope is small, and grow to span the scan.
"""

from dataclasses import dataclass

import numpy as np

from stream4d.analysis.sampling import spread

FEWEST_PLACES = 16
PAIRS = 1200
"""At each distance."""
NOISE_QUANTILE = 0.25
"""Of the differences between neighbours. Walls may lie between most of the rest."""
FLAT = 5.0
"""Times that quantile: the width of Tukey's biweight, about four standard deviations."""
SMALLEST_STEP = 1e-3
"""Pixels. It stands in for the noise of a map that has none."""
SECOND_LEVEL = 0.18
"""Of the places off the commonest level, the weighted share that must lie on one other. It allows
for about five kinds of domain."""
LEVELS_TRIED = 64
LEAST_CONTRAST = 2.5
"""Widths of the biweight that a tenth of the furthest pairs must be apart, if there is a wall."""
AMPLE_CONTRAST = 6.0
"""Past this, coarser bins have nothing to add, and may alias narrow stripes."""
CLEARLY_FLATTER, CHANCE_PER_TERM = 1.05, 5.0
"""How many times more pairs a surface must leave on one level, to replace a simpler one; and how
many places each added term may bring on to a level by chance."""


@dataclass(frozen=True, eq=False)
class Domains:
    """The design that leaves the flattest domains, and how clearly their walls show."""

    choice: int
    coefficients: np.ndarray
    clarity: float


def find_domains(
    places: np.ndarray, vectors: np.ndarray, designs: list[np.ndarray]
) -> Domains | None:
    """None if no design leaves flat domains.

    Parameters
    ----------
    places, vectors
        (n, 2): whole coordinates on a grid, and the map there.
    designs
        (n, terms) each, without a constant term, the simplest first.
    """
    pairs = _pairs(places) if len(places) >= FEWEST_PLACES else []
    if not pairs or pairs[0].size == 0:
        return None
    # Narrow stripes may trap a fit that starts level, and one wall a fit that starts tilted.
    trials = [
        (choice, _slopes(vectors, design, start, pairs))
        for choice, design in enumerate(designs)
        for start in _starts(vectors, design)
    ]
    left = [vectors - designs[choice] @ fit for choice, fit in trials]
    width = min(_width(each, pairs[0]) for each in left)
    flat = [_biweight(_apart(each, np.hstack(pairs)) / width).mean() for each in left]
    best = 0
    for trial in range(1, len(trials)):
        added = len(trials[trial][1]) - len(trials[best][1])
        margin = CLEARLY_FLATTER + CHANCE_PER_TERM * added / len(places) if added else 1.0
        best = trial if flat[trial] > margin * flat[best] else best
    contrast = float(np.quantile(_apart(left[best], pairs[-1]), 0.9)) / width
    if contrast < LEAST_CONTRAST or not _has_second_level(left[best] / width):
        return None
    # Binning noise away raises the contrast as 1/√places, and is worth it at half that rate.
    return Domains(*trials[best], min(contrast, AMPLE_CONTRAST) * len(places) ** 0.25)


def is_flatter(places: np.ndarray, left: np.ndarray, rival: np.ndarray) -> bool:
    """Whether what one fit leaves of a map has about as many pairs on one level as another's."""
    pairs = _pairs(places)
    width = min(_width(each, pairs[0]) for each in (left, rival))
    own, other = (
        _biweight(_apart(each, np.hstack(pairs)) / width).mean() for each in (left, rival)
    )
    return bool(CLEARLY_FLATTER * own > other)


def _has_second_level(vectors: np.ndarray) -> bool:
    """Whether the places off the commonest level share levels too, unlike the flanks of atoms."""
    points = vectors[:, 0] + 1j * vectors[:, 1]
    candidates = spread(points, LEVELS_TRIED)
    distances = np.abs(candidates[:, None] - points)
    ground = _biweight(distances).sum(axis=1).argmax()
    others = points[distances[ground] > LEAST_CONTRAST / 2]
    if others.size < FEWEST_PLACES / 2:
        return False
    together = _biweight(np.abs(spread(others, LEVELS_TRIED)[:, None] - others)).sum(axis=1) - 1
    return bool(together.max() > SECOND_LEVEL * others.size)


def _pairs(places: np.ndarray) -> list[np.ndarray]:
    """(2, pairs) numbers of places within 1, 3, 9, … of each other."""
    places = places - places.min(axis=0)
    numbers = np.full(places.max(axis=0) + 1, -1)
    numbers[*places.T] = np.arange(len(places))
    rng, sides, pairs = np.random.default_rng(0), np.array(numbers.shape), []
    for reach in 3 ** np.arange(int(np.emath.logn(3, sides.max() - 1)) + 2):
        first = rng.integers(len(places), size=PAIRS)
        low, high = (places[first] - reach).clip(0), np.minimum(places[first] + reach + 1, sides)
        second = numbers[*rng.integers(low, high).T]
        pairs.append(np.array([first, second])[:, (second >= 0) & (second != first)])
    return pairs


def _apart(vectors: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    points = vectors[:, 0] + 1j * vectors[:, 1]
    return np.abs(points[pairs[0]] - points[pairs[1]])


def _width(vectors: np.ndarray, neighbours: np.ndarray) -> float:
    distances = np.sort(_apart(vectors, neighbours))
    return max(FLAT * float(distances[int(NOISE_QUANTILE * distances.size)]), SMALLEST_STEP)


def _starts(vectors: np.ndarray, design: np.ndarray) -> list[np.ndarray]:
    level = np.zeros((design.shape[1], 2))
    if not level.size:
        return [level]
    return [level, np.linalg.lstsq(design - design.mean(axis=0), vectors, rcond=None)[0]]


def _slopes(
    vectors: np.ndarray, design: np.ndarray, coefficients: np.ndarray, pairs: list[np.ndarray]
) -> np.ndarray:
    ridge = 1e-12 * np.eye(design.shape[1])
    for first, second in [pairs[0], *pairs] if coefficients.size else ():
        across, steps = design[first] - design[second], vectors[first] - vectors[second]
        width = _width(vectors - design @ coefficients, pairs[0])
        for _ in range(3):
            misses = (steps - across @ coefficients) / width
            weighted = across.T * _biweight(np.sqrt(np.einsum("pi,pi->p", misses, misses)))
            coefficients = np.linalg.solve(weighted @ across + ridge, weighted @ steps)
    return coefficients


def _biweight(distance: np.ndarray) -> np.ndarray:
    return np.maximum(1 - distance**2, 0) ** 2
