"""The chance that a match is a listed crystal at all, rather than a coincidence.

The evidence weighs orientations of the listed crystals against each other, and against disks at
random. An unlisted crystal is neither, so it is told by how well the best match fits, through a
logistic regression. `benchmarks/fit_confidence.py` gives its weights.
"""

import numpy as np
from scipy.special import expit, logit

from stream4d.analysis.orientation.library import Conditions

_WEIGHTS = np.array([4.24, -2.67, 2.55, 0.72, -0.87, -1.46, -2.53, -0.54, -1.04, 1.59])
# The bounds of the share of a scan's patterns that is taken to be of the listed crystals.
_LEAST_PRIOR, _MOST_PRIOR = 0.01, 0.8
# Log evidence above which a second grain is taken to explain the disks that it matches.
_SECOND_GRAIN = 10.0


def features(fits: np.ndarray, conditions: Conditions) -> np.ndarray:
    """(patterns, grains, features), from a table of `FIT_DTYPE`."""
    matched, left = np.maximum(fits["matched"], 1), 1 - fits["amplitude"]
    strays = fits["disks"] - fits["matched"]
    if fits.shape[1] > 1:
        second = expit(fits["evidence"][:, 1] - _SECOND_GRAIN) * (fits["off_row"][:, 1] > 0)
        left[:, 0] *= 1 - second * fits["amplitude"][:, 1]
        strays[:, 0] -= second * fits["matched"][:, 1]
    place_error = np.sqrt(fits["place_error"]) * conditions.relative_scatter
    return np.stack(
        [
            np.ones(fits.shape),
            np.log(matched),
            np.log1p(fits["off_row"]),
            np.sqrt(left.clip(0)),
            np.log1p(strays.clip(0)),
            np.log1p(-fits["absent"] / matched),
            100 * place_error,
            np.sqrt(fits["level_error"]),
            abs(fits["offset"]),
            np.arcsinh(fits["evidence"] / 10),
        ],
        axis=-1,
    )


def chance_listed(fits: np.ndarray, conditions: Conditions, prior: float) -> np.ndarray:
    """(patterns, grains). `prior` is that chance before the match is looked at."""
    odds = features(fits, conditions) @ _WEIGHTS
    odds[:, 0] += logit(prior)
    odds[:, 1:] += logit(min(prior, 0.5))
    return np.where(fits["phase"][..., 0] >= 0, expit(odds), 0.0)


def fit_prior(fits: np.ndarray, conditions: Conditions) -> float:
    """The share of the patterns that are of listed crystals, by expectation-maximisation."""
    prior = 0.5
    for _ in range(20):
        chances = chance_listed(fits, conditions, prior)[:, 0]
        # One pattern more, at even odds, keeps a small scan from being too sure of itself.
        prior = float(np.clip((chances.sum() + 0.5) / (len(fits) + 1), _LEAST_PRIOR, _MOST_PRIOR))
    return prior
