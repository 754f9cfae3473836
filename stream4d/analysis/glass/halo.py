"""Decides whether a radial profile shows an amorphous halo."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from stream4d.analysis.glass.rings import Rings, filled, ratio
from stream4d.kernels.rings import CLEAR_SEEN, MEAN, MEDIAN, SECTORS

_SIGNIFICANCE = 7.0
# Full width over radius. Metallic glasses, the sharpest, have about 0.15.
_SHARPEST_GLASS = 0.085


@dataclass(frozen=True)
class Halo:
    """A peak of a radial profile. Lengths are in pixels.

    Attributes
    ----------
    width
        In full, at half of `height`.
    height
        Above the higher of the valleys on either side, whose radii are `inner` and `outer`.
    """

    radius: float
    width: float
    height: float
    inner: float
    outer: float


def find_halo(
    rings: Rings, frames: np.ndarray | None = None, *, any_ring: bool = False
) -> Halo | None:
    """The main halo of some frames, or None if they show no glass.

    A halo is a significant, broad peak that goes all the way round in each frame, in a profile
    that has no sharp rings.

    Parameters
    ----------
    frames
        Indices. Default: all.
    any_ring
        Accept a sharp ring, or a mere shoulder, too.
    """
    grid = rings.grid
    frames = np.arange(len(rings)) if frames is None else frames
    statistics = rings.statistics[:, frames]
    medians, means = (_mean_of_finite(statistics[k]) for k in (MEDIAN, MEAN))
    pooled = np.sort(rings.pooled(frames), axis=1)
    sectors = np.isfinite(pooled).sum(axis=1)
    low, high = (filled(pooled[np.arange(grid.count), sectors * k // 4]) for k in (1, 3))
    pixels = statistics[CLEAR_SEEN].sum(axis=0)
    # The corners of the frame, and the gaps between disks, hold too little of a ring to judge.
    whole = np.flatnonzero(rings.coverage(frames) > 0.15)
    if not whole.size:
        return None
    span = slice(max(first_lit_ring(means), grid.beam_rings, whole[0]), whole[-1] + 1)
    if span.stop - span.start < 7:
        return None
    profile = np.interp(np.arange(grid.count), whole, medians[whole])
    noise = np.maximum(
        (high - low) / np.sqrt(np.maximum(sectors, 1)),
        np.sqrt(np.abs(grid.variance(profile)) / np.maximum(pixels, 1)),
    )
    for blur in (0.7, 2.5):
        peaks = _peaks(grid.radii[span], profile[span], noise[span], blur)
        peaks = [
            p for p in peaks if any_ring or _is_ring(p, grid.radii, profile, grid.probe_radius)
        ]
        if peaks:
            halo = max(peaks, key=lambda peak: peak.height)
            rise, low_rise, spotty_rise = (
                _rise(halo, grid.radii, curve) for curve in (profile, low, filled(means))
            )
            # With too few electrons per sector, the lower quartile is zero on any ring.
            sparse = (
                np.interp(halo.radius, grid.radii, profile * pixels) < 4 * SECTORS * grid.ring_gain
            )
            diffuse = (sparse or low_rise > 0.4 * rise) and rise > 0.12 * spotty_rise
            sharp = not any_ring and _is_powder(halo, peaks, grid.probe_radius)
            return halo if diffuse and not sharp else None
    return None


def first_lit_ring(profile: np.ndarray) -> int:
    """The first ring past a centre that is masked or has been blanked out; else zero."""
    seen = np.isfinite(profile)
    if not seen.any():
        return 0
    top = profile[seen].max()
    values = np.where(seen, profile, 0.0)
    lit = int(np.argmax(values > 0.2 * top))
    edge = values[lit : lit + 4]
    abrupt = lit > 1 and edge.max() > 0.9 * top and values[: lit - 1].max() < 0.05 * top
    return lit + int(edge.argmax()) if abrupt and edge.argmax() < 3 else int(seen.argmax())


def _mean_of_finite(values: np.ndarray) -> np.ndarray:
    return ratio(np.nansum(values, axis=0), np.isfinite(values).sum(axis=0))


def _peaks(radii: np.ndarray, profile: np.ndarray, noise: np.ndarray, blur: float) -> list[Halo]:
    """The prominent maxima of radius × profile, in which a shoulder on a slope is one too."""
    curve = ndimage.gaussian_filter1d(profile * radii, blur, mode="nearest")
    noise = ndimage.uniform_filter1d(noise * radii, 5) / np.sqrt(3.5 * blur)
    peaks, step = [], radii[1] - radii[0]
    for top in np.flatnonzero((curve[1:-1] > curve[:-2]) & (curve[1:-1] >= curve[2:])) + 1:
        sides = [_until_higher(side) for side in (curve[top::-1], curve[top:])]
        height = curve[top] - max(side.min() for side in sides)
        if height < max(_SIGNIFICANCE * noise[top], 0.06 * curve[top], 1e-3 * curve.max()):
            continue
        halves = [_crossing(side, curve[top] - height / 2) for side in sides]
        width = step * np.sqrt(max(sum(halves) ** 2 - (2.355 * blur) ** 2, 1.0))
        middle = radii[top] + step * (halves[1] - halves[0]) / 2
        inner, outer = radii[top - sides[0].argmin()], radii[top + _first_valley(sides[1], height)]
        peaks.append(Halo(*map(float, (middle, width, height / radii[top], inner, outer))))
    return peaks


def _until_higher(side: np.ndarray) -> np.ndarray:
    return side[: int(np.argmax(side > side[0])) or None]


def _crossing(side: np.ndarray, level: float) -> float:
    """How many rings from the peak its side first falls to `level`."""
    below = int(np.argmax(side <= level))
    return float(below - (level - side[below]) / (side[below - 1] - side[below]))


def _first_valley(side: np.ndarray, height: float) -> int:
    lowest = np.minimum.accumulate(side)
    climbing = (side > lowest + 0.1 * height) & (lowest < side[0] - height / 2)
    return int(side[: int(climbing.argmax()) or None].argmin())


def _is_ring(peak: Halo, radii: np.ndarray, profile: np.ndarray, probe_radius: float) -> bool:
    """Whether a peak is more than a smooth background or the rim of overlapping disks."""
    valley = profile[(radii >= peak.inner) & (radii <= peak.radius)]
    rise = (valley - np.minimum.accumulate(valley)).max(initial=0)
    if rise > 0.3 * peak.height:
        return peak.radius > 1.8 * probe_radius and peak.width < 0.9 * peak.radius
    return peak.inner > 3 * probe_radius + 3 and peak.width < 0.35 * peak.radius


def _rise(halo: Halo, radii: np.ndarray, profile: np.ndarray) -> float:
    """How far the top of a halo lies above its feet in this profile."""
    feet = (
        max(halo.inner, halo.radius - 1.5 * halo.width),
        min(halo.outer, halo.radius + 1.5 * halo.width),
    )
    top = halo.radius + halo.width * np.linspace(-0.3, 0.3, 7)
    base = np.interp(top, feet, np.interp(feet, radii, profile * radii))
    return float(np.mean(np.interp(top, radii, profile * radii) - base))


def _is_powder(main: Halo, peaks: list[Halo], probe_radius: float) -> bool:
    """Whether the rings are sharp: the main one, or others that should be broader than it."""
    if main.width < _SHARPEST_GLASS * main.radius:
        return True
    strong = [p for p in peaks if p.height * p.radius > 0.15 * main.height * main.radius]
    others = [p for p in strong if p is not main and p.width < 1.2 * main.width]
    unresolved = [p for p in others if p.width < 2.2 * probe_radius and p.width < 0.14 * p.radius]
    return len(unresolved) >= 2 or any(p.width < 0.07 * p.radius for p in others)
