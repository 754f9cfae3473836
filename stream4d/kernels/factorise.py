"""Non-negative factorisation, position by position."""

import numpy as np
from numba import njit


@njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def update_factors(
    starts: np.ndarray,
    features: np.ndarray,
    values: np.ndarray,
    weight_starts: np.ndarray,
    classes: np.ndarray,
    weights: np.ndarray,
    components: np.ndarray,
    updated: np.ndarray,
) -> None:
    """One multiplicative step of X ≈ weights @ components.T, for the Kullback–Leibler loss.

    X (`starts`, `features`, `values`) and the weights (`weight_starts`, `classes`, `weights`)
    are in CSR form, so the cost is that of their non-zero entries. `components` is (features,
    classes), positive, with columns that sum to 1. The weights are updated in place, with rows
    that sum to 1, and the new components are added to `updated`, unnormalised.
    """
    explained = np.zeros(components.shape[1])
    for position in range(len(starts) - 1):
        first, last = weight_starts[position], weight_starts[position + 1]
        total = 0.0
        for peak in range(starts[position], starts[position + 1]):
            feature, model = features[peak], 1e-30
            for k in range(first, last):
                model += weights[k] * components[feature, classes[k]]
            ratio = values[peak] / model
            for k in range(first, last):
                share = weights[k] * components[feature, classes[k]] * ratio
                explained[k - first] += share
                updated[feature, classes[k]] += share
                total += share
        for k in range(first, last):
            weights[k] = explained[k - first] / (total + 1e-30)
            explained[k - first] = 0.0


@njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def solve_nonnegative(grams: np.ndarray, projections: np.ndarray, solutions: np.ndarray) -> None:
    """Minimise x·G·x/2 − p·x over x ≥ 0 for each (G, p), by coordinate descent from `solutions`."""
    count, size = projections.shape
    for n in range(count):
        for _ in range(500):
            moved, length = 0.0, 0.0
            for i in range(size):
                if grams[n, i, i] <= 0.0:
                    continue
                slope = projections[n, i]
                for j in range(size):
                    slope -= grams[n, i, j] * solutions[n, j]
                new = max(0.0, solutions[n, i] + slope / grams[n, i, i])
                moved += (new - solutions[n, i]) ** 2 * grams[n, i, i]
                length += new * new * grams[n, i, i]
                solutions[n, i] = new
            if moved <= 1e-9 * length:
                break
