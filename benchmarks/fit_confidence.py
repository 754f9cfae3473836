"""Prints the weights of `stream4d.analysis.orientation.confidence`. Run it when matching changes.

Listed crystals are shown strained, distorted, overlapping and with noisy intensities, so that an
imperfect specimen is not taken for another phase. The tests and the benchmark use other seeds.
"""

import sys
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from stream4d.analysis.orientation.confidence import features
from stream4d.analysis.orientation.fitting import (
    first_guess,
    fit_conditions,
    fit_pixel_size,
    sample_of,
)
from stream4d.analysis.orientation.library import library_of
from stream4d.model.crystal import built_in

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.grains import VOLTAGE_KV, Camera, as_disks, errors_deg, random_disks, rotations_of

NAMES = ("Cu", "Al", "ferrite", "Si", "SrTiO3", "Ti", "Mg")
SCANS, PATTERNS = 84, 40


def spoil(rows: np.ndarray, roughness: float, rng: np.random.Generator) -> np.ndarray:
    strain = rng.normal(0, 0.004 * roughness, (2, 2))
    barrel = 1 + 0.01 * roughness * np.square(rows[:, :2] / 70).sum(axis=1, keepdims=True)
    places = rng.normal(barrel * rows[:, :2] @ (np.eye(2) + strain), 0.2 * roughness)
    return np.column_stack([places, rows[:, 2] * rng.lognormal(0, 0.6 * roughness, len(rows))])


def speckle(camera: Camera, rng: np.random.Generator) -> np.ndarray:
    """Maxima on the halo of a glass, half of them in Friedel pairs."""
    count = rng.integers(2, 12)
    places = rng.normal(0.47, 0.04, count) * np.exp(2j * np.pi * rng.random(count)) / camera.pixel
    places = np.append(places, -places[::2])
    electrons = rng.lognormal(np.log(3e-3 * camera.dose), 0.5, len(places))
    return camera.detect(np.column_stack([places.real, places.imag]), electrons, rng)


def examples(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The features of one scan's matches, and whether each is of the listed crystal."""
    rng = np.random.default_rng([99, seed])
    camera, listed = Camera.at_random(rng), NAMES[seed % len(NAMES)]
    layers, roughness = rng.choice([1, 1, 2, 3]), rng.choice([0, 0.5, 1, 1.3])
    patterns, _, turns = random_disks([listed], PATTERNS, camera, rng, layers)
    for other in rng.choice([name for name in NAMES if name != listed], 4, replace=False):
        patterns += random_disks([other], PATTERNS // 2, camera, rng, rng.choice([1, 1, 2]))[0]
    patterns += [speckle(camera, rng) for _ in range(PATTERNS // 2)]
    disks, visible = as_disks([spoil(rows, roughness, rng) for rows in patterns], camera.radius)
    # Every third scan is fitted without any of the listed crystal.
    sample = sample_of(disks.take(np.arange(PATTERNS * (seed % 3 == 0), 2 * PATTERNS)))
    library = library_of((built_in(listed),), VOLTAGE_KV)
    guess = first_guess(library, sample, visible, camera.pixel * np.eye(2))
    matcher = fit_conditions(fit_pixel_size(guess, sample, 0.05)[0][1], sample)
    fits = matcher.match(disks)
    right = np.zeros(fits.shape, bool)
    found = fits["turn"][:PATTERNS, :, None, 0]
    found, turns = np.broadcast_arrays(found, turns[:, None])
    right[:PATTERNS] = errors_deg(found, turns, rotations_of(listed)).min(axis=2) < 5
    # A wrong orientation of the right crystal counts only as far as the evidence was sure of it.
    used = (fits["phase"][..., 0] >= 0) & (right | (fits["near"][..., 0] > 0.9))
    used[PATTERNS:] = fits["phase"][PATTERNS:, :, 0] >= 0
    used[:PATTERNS] &= seed % 3 > 0
    return features(fits, matcher.conditions)[used], right[used]


def main() -> None:
    values, right = map(np.concatenate, zip(*map(examples, range(SCANS)), strict=True))
    # Both kinds weigh the same, so the odds are those at an even prior.
    weights = np.where(right, 1 / right.sum(), 1 / (~right).sum())

    def loss(w: np.ndarray) -> float:
        return weights @ np.logaddexp(0, np.where(right, -1, 1) * (values @ w)) + 1e-4 * w @ w

    best = minimize(loss, np.zeros(values.shape[1])).x
    sure = expit(values @ best) > 0.9
    print(f"{right.sum()} right, {(~right).sum()} wrong; over 0.9: {sure[right].mean():.1%} and")
    print(f"{sure[~right].mean():.1%}. Weights: {best.round(2).tolist()}")


if __name__ == "__main__":
    main()
