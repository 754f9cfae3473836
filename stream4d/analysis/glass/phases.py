"""Amorphous phases, by non-negative factorisation of Bragg-masked radial profiles."""

from dataclasses import dataclass

import numpy as np

from stream4d.analysis.clusters import bisect
from stream4d.analysis.glass.halo import Halo, find_halo, first_lit_ring
from stream4d.analysis.glass.rings import LEAST_BRAGG_SHARE, Rings, filled
from stream4d.kernels.factorise import solve_nonnegative
from stream4d.kernels.rings import CLEAR_MEAN, CLEAR_SEEN

_MOST_CLUSTERS = 10
# A halo that is this much larger or smaller than another is the same glass, strained.
_MOST_STRAIN = 0.06


@dataclass(frozen=True, eq=False)
class Glasses:
    """The amorphous phases of a specimen, the commonest first.

    Attributes
    ----------
    profiles
        (components, rings): one for each of `halos`, then those of the positions without any.
    weights
        For each ring, the inverse variance of a pixel; zero on the direct beam.
    """

    halos: tuple[Halo, ...]
    profiles: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.halos)

    def assign(self, rings: Rings) -> tuple[np.ndarray, np.ndarray]:
        """The glass in each frame (−1: none), and (frames, glasses) amounts; 1 is typical."""
        amounts = _amounts(rings, self.profiles, self.weights)
        glass = amounts[:, : len(self)]
        signal = amounts * np.sqrt(self.profiles**2 @ (self.weights * rings.grid.radii))
        dominant = signal[:, : len(self)].sum(axis=1) > 0.6 * signal.sum(axis=1)
        present = glass.sum(axis=1) > np.where(dominant, 0.05, 0.25)
        return np.where(present, glass.argmax(axis=1), -1), glass * present[:, None]


def has_glass(rings: Rings) -> bool:
    """Whether any part of these frames shows an amorphous halo."""
    if find_halo(rings):
        return True
    return any(find_halo(rings, part) for part in _clusters(rings, _ring_weights(rings)))


def find_glasses(rings: Rings) -> Glasses | None:
    """Factorise the profiles of some hundreds of frames. None if no halo is among them.

    Like profiles are clustered, and each cluster is tested for a halo. Clusters that differ only
    in thickness, background or strain are one glass, and a blend of two glasses is no third.
    """
    weights = _ring_weights(rings)
    clusters = sorted(_clusters(rings, weights), key=len, reverse=True)
    found = [(part, find_halo(rings, part)) for part in clusters]
    glassy = [(part, halo) for part, halo in found if halo]
    if not glassy:
        halo = find_halo(rings)
        return Glasses((halo,), filled(rings.profile())[None], weights) if halo else None

    glasses = _distinct(rings, glassy, weights)
    profiles = [filled(rings.profile(part)) for part, _ in glasses]
    for part in (part for part, halo in found if not halo):
        profile = filled(rings.profile(part))
        # Too few or too dim frames fail the test for a halo although they have one.
        if _unexplained(rings, profile, glasses, weights, smooth=False) > 0.5:
            profiles.append(profile)
    halos = tuple(halo for _, halo in glasses)
    return Glasses(halos, _refined(rings, Glasses(halos, np.array(profiles), weights)), weights)


def _ring_weights(rings: Rings) -> np.ndarray:
    profile = rings.profile()
    weights = rings.grid.weights(profile) * (rings.coverage() > 0.15)
    weights[: max(rings.grid.beam_rings + 1, first_lit_ring(profile))] = 0
    return weights


def _whitened(rings: Rings, weights: np.ndarray) -> np.ndarray:
    """(frames, rings) profiles in units of their noise, with masked rings bridged."""
    profiles = rings.statistics[CLEAR_MEAN].copy()
    for frame in np.flatnonzero(np.isnan(profiles[:, weights > 0]).any(axis=1)):
        profiles[frame] = filled(profiles[frame])
    scale = np.sqrt(weights * rings.statistics[CLEAR_SEEN].mean(axis=0))
    return (profiles * scale)[:, weights > 0]


def _clusters(rings: Rings, weights: np.ndarray) -> list[np.ndarray]:
    """Frames with like profiles: cut in two again and again, while that beats the noise."""
    points = _whitened(rings, weights)

    def cut(part: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        if len(part) < 2 or not points.shape[1]:
            return 0.0, part, np.zeros(len(part), bool)
        direction, threshold, gain = bisect(points[part])
        by_chance = (np.sqrt(len(part)) + np.sqrt(points.shape[1])) ** 2
        return gain * (gain > 2 * by_chance), part, points[part] @ direction > threshold

    cuts = [cut(np.arange(len(rings)))]
    while len(cuts) < _MOST_CLUSTERS and max(gain for gain, _, _ in cuts):
        _, part, side = cuts.pop(int(np.argmax([gain for gain, _, _ in cuts])))
        cuts += [cut(part[side]), cut(part[~side])]
    return [part for _, part, _ in cuts]


def _distinct(
    rings: Rings, clusters: list[tuple[np.ndarray, Halo]], weights: np.ndarray
) -> list[tuple[np.ndarray, Halo]]:
    """The frames and the halo of each glass among these clusters."""
    points = _whitened(rings, weights)
    shapes = points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-30)

    def excess(part: np.ndarray, others: list[tuple[np.ndarray, Halo]]) -> float:
        return _unexplained(rings, filled(rings.profile(part)), others, weights, smooth=True)

    def spotty(part: np.ndarray) -> bool:
        return bool(rings[part].bragg_share().mean() > LEAST_BRAGG_SHARE)

    glasses = clusters[:1]
    for part, halo in clusters[1:]:
        left = [
            # Disks too weak to be found alter a profile, so near them only the halo tells.
            0.0
            if _alike(halo, glass[1]) and (spotty(part) or spotty(glass[0]))
            else excess(part, [glass])
            for glass in glasses
        ]
        like = int(np.argmin(left))
        if left[like] < 0.25:
            glasses[like] = np.append(glasses[like][0], part), glasses[like][1]
        else:
            glasses.append((part, halo))
    glasses.sort(key=lambda glass: -len(glass[0]))
    for index in reversed(range(len(glasses))):
        part, others = glasses[index][0], glasses[:index] + glasses[index + 1 :]
        if not others:
            break
        rare = len(part) < min(3, len(rings) / 16)
        apart = min(_separation(shapes[part], shapes[other]) for other, _ in others)
        if rare or apart < 3.5 or excess(part, others) < 0.25:
            del glasses[index]
    return [(part, find_halo(rings, part) or halo) for part, halo in glasses]


def _alike(first: Halo, second: Halo) -> bool:
    return bool(abs(np.log(first.radius / second.radius)) < _MOST_STRAIN)


def _separation(first: np.ndarray, second: np.ndarray) -> float:
    """Standard deviations between two clouds. Two halves of one cloud give under 3.5."""
    direction = first.mean(axis=0) - second.mean(axis=0)
    spread = max(np.std(first @ direction), np.std(second @ direction))
    return float(direction @ direction / max(spread, 1e-30))


def _unexplained(
    rings: Rings,
    profile: np.ndarray,
    glasses: list[tuple[np.ndarray, Halo]],
    weights: np.ndarray,
    *,
    smooth: bool,
) -> float:
    """How much of a profile's structure no blend of these glasses, strained or not, gives.

    With `smooth`, backgrounds may be added to the blend, and the result is a fraction of the
    structure in `profile`. Without, it is a fraction of the structure in the blend.
    """
    from scipy.optimize import nnls

    radii, main = rings.grid.radii, glasses[0][1].radius
    scale = np.sqrt(weights * radii) * (radii > min(halo.inner for _, halo in glasses) / 2)
    backgrounds = np.array([np.exp(-radii / (main * reach)) for reach in (0.25, 0.5, 1, 2, np.inf)])
    basis = np.linalg.qr((backgrounds * scale).T)[0]

    def structure(curves: np.ndarray) -> np.ndarray:
        return curves - curves @ basis @ basis.T

    stretches = 1 + _MOST_STRAIN * np.linspace(-1, 1, 7)
    known = [filled(rings.profile(part)) for part, _ in glasses]
    blends = scale * [np.interp(radii * s, radii, glass) for glass in known for s in stretches]
    target = profile * scale
    amounts = nnls(
        (structure(blends) if smooth else blends).T, structure(target) if smooth else target
    )[0]
    blend = structure(amounts @ blends)
    whole = np.linalg.norm(structure(target) if smooth else blend)
    if smooth:
        return float(np.linalg.norm(structure(target) - blend) / whole) if whole else 1.0
    return float(1 - structure(target) @ blend / whole**2) if whole else 1.0


def _amounts(rings: Rings, profiles: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(frames, components): the non-negative blend of `profiles` that fits each frame best."""
    frame_weights = rings.statistics[CLEAR_SEEN] * weights
    products = (profiles[:, None] * profiles).reshape(-1, len(weights))
    grams = (frame_weights @ products.T).reshape(-1, len(profiles), len(profiles))
    projections = (np.nan_to_num(rings.statistics[CLEAR_MEAN]) * frame_weights) @ profiles.T
    amounts = np.zeros_like(projections)
    solve_nonnegative(grams, projections, amounts)
    return amounts


def _refined(rings: Rings, start: Glasses) -> np.ndarray:
    """The components after a few rounds of alternating non-negative least squares."""
    profiles, seen = np.maximum(start.profiles, 0), rings.statistics[CLEAR_SEEN]
    sums = np.nan_to_num(rings.statistics[CLEAR_MEAN]) * seen
    # The factors are ambiguous wherever phases blend, so they are held near their clusters.
    anchor = 0.25 * seen.sum(axis=0)[:, None]
    for _ in range(3):
        amounts = _amounts(rings, profiles, start.weights)
        grams = np.einsum("nr,ni,nj->rij", seen, amounts, amounts, optimize=True)
        grams = np.ascontiguousarray(grams + anchor[..., None] * np.eye(len(profiles)))
        solutions = profiles.T.copy()
        solve_nonnegative(
            grams, np.ascontiguousarray(sums.T @ amounts + anchor * start.profiles.T), solutions
        )
        profiles = solutions.T
    return profiles
