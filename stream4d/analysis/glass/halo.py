"""Decides whether a radial profile shows an amorphous halo."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from stream4d.analysis.glass.noise import ShotNoise
from stream4d.analysis.glass.rings import Rings, ratio
from stream4d.kernels.rings import CLEAR_SEEN, MEAN, MEDIAN, SCATTER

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
    curves = _curves(rings, np.arange(len(rings)) if frames is None else frames)
    if curves is None:
        return None
    probe_radius = rings.grid.probe_radius
    for blur in (0.7, 2.5):
        peaks = [p for p in _peaks(curves, blur) if any_ring or _is_ring(p, curves, probe_radius)]
        if peaks:
            halo = max(peaks, key=lambda peak: peak.height)
            sharp = not any_ring and _is_powder(halo, peaks, probe_radius)
            return halo if _is_diffuse(halo, curves) and not sharp else None
    return None


@dataclass(frozen=True, eq=False)
class _Curves:
    """Radial profiles of some frames, outside the direct beam.

    Attributes
    ----------
    median, noise
        The mean of each frame's median round the ring, and its standard deviation.
    clear, mean
        The mean without the Bragg disks, and with them.
    low
        The lower quartile round the mean pattern, without what shot noise takes from it.
    dim
        1 where a frame's sector holds too few electrons to tell a weak disk from a halo, else 0.
    grainy
        1 where the pixels of a typical frame's ring vary more than even speckle does, else 0.
    """

    frames: int
    radii: np.ndarray
    median: np.ndarray
    noise: np.ndarray
    clear: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    dim: np.ndarray
    grainy: np.ndarray


def _curves(rings: Rings, frames: np.ndarray) -> _Curves | None:
    grid, statistics = rings.grid, rings.statistics[:, frames]
    median, mean = (_mean_of_finite(statistics[k]) for k in (MEDIAN, MEAN))
    # The corners of the frame, and the gaps between disks, hold too little of a ring to judge.
    whole = np.flatnonzero(rings.coverage(frames) > 0.15)
    whole = whole[whole >= max(first_lit_ring(mean), grid.beam_rings)]
    if len(whole) < 7:
        return None
    pooled = np.sort(rings.pooled(frames)[whole], axis=1)
    sectors = np.isfinite(pooled).sum(axis=1)
    low, high = (pooled[np.arange(len(whole)), sectors * k // 4] for k in (1, 3))
    shot = np.sqrt(np.abs(grid.variance(median[whole])) / statistics[CLEAR_SEEN].sum(axis=0)[whole])
    curves = (
        median[whole],
        np.maximum((high - low) / np.sqrt(sectors), shot),
        rings.profile(frames)[whole],
        mean[whole],
        np.minimum(low + shot * np.sqrt(sectors), median[whole]),
        grid.sectors_per_arc[whole] > 1,
        _grainy(statistics[SCATTER][:, whole], mean[whole], grid.noise),
    )
    radii = grid.radii[whole[0] : whole[-1] + 1]
    median, noise, clear, *others = (np.interp(radii, grid.radii[whole], c) for c in curves)
    clear = ndimage.gaussian_filter1d(clear, 0.7, mode="nearest")
    return _Curves(len(frames), radii, median, noise, clear, *others)


def _grainy(scatter: np.ndarray, mean: np.ndarray, noise: ShotNoise) -> np.ndarray:
    """For each ring, from the (frames, rings) variances of its pixels."""
    scatter, shot = np.nan_to_num(scatter, posinf=0, neginf=0), noise.pixel_variance(mean)
    # The gain may be a rough one, so the smoothest rings say what noise alone gives.
    shot = shot * max(np.quantile(np.nan_to_num(ratio(scatter.mean(axis=0), shot)), 0.25), 1)
    return np.median(scatter, axis=0) - shot > np.maximum(1.3 * mean**2, 0.4 * shot)


def _is_diffuse(halo: Halo, curves: _Curves) -> bool:
    """Whether a peak goes all the way round, and is more than a trace of something stronger."""
    radii, clear = curves.radii, curves.clear
    rise = _rise(halo, radii, curves.median)
    # Speckle makes a ring uneven too, but averages out over frames.
    even = _rise(halo, radii, curves.low) > (0.8 - 0.55 / curves.frames**0.25) * rise
    spots = np.max((curves.mean - curves.median) * radii)
    top = np.abs(radii - halo.radius) <= max(halo.width / 2, radii[1] - radii[0])
    # Beside disks that were found, a dim and grainy ring is made of disks that were not.
    if spots > 0.1 * rise and np.mean((curves.dim * curves.grainy)[top]) > 0.5:
        return False
    spots *= 0.08 + 0.3 * curves.dim[top].mean()
    background = np.max((clear - clear.min()) * radii)
    strong = _rise(halo, radii, clear) > max(0.5 * rise, spots, 0.02 * background)
    return bool(even and strong and halo.height > 0.5 * _climb(clear))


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
    return lit + int(edge.argmax()) if abrupt and edge.argmax() < 2 else int(seen.argmax())


def _mean_of_finite(values: np.ndarray) -> np.ndarray:
    return ratio(np.nansum(values, axis=0), np.isfinite(values).sum(axis=0))


def _peaks(curves: _Curves, blur: float) -> list[Halo]:
    """The prominent maxima of radius × profile, in which a shoulder on a slope is one too."""
    radii, profile, noise = curves.radii, curves.median, curves.noise
    # An offset, such as a dark level that was left in, would hide the peaks on a rising line.
    floor = ndimage.uniform_filter1d(profile, 5).min()
    curve = ndimage.gaussian_filter1d((profile - floor) * radii, blur, mode="nearest")
    noise = ndimage.uniform_filter1d(noise * radii, 5) / np.sqrt(3.5 * blur)
    peaks, step = [], radii[1] - radii[0]
    for top in np.flatnonzero((curve[1:-1] > curve[:-2]) & (curve[1:-1] >= curve[2:])) + 1:
        sides = [_until_higher(side) for side in (curve[top::-1], curve[top:])]
        sides[0] = _until_foot(sides[0], _SIGNIFICANCE * noise[top])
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


def _until_foot(side: np.ndarray, least: float) -> np.ndarray:
    """The inner side of a peak, down to the knee where it leaves a rising background, if any."""
    slope = side[: side.argmin() + 1]
    sag = np.linspace(slope[0], slope[-1], len(slope)) - slope
    foot, height = int(sag.argmax()), slope[0] - slope[-1]
    on_background = sag[foot] > max(0.1 * height, least) and slope[foot] > slope[-1] + 0.3 * height
    return side[: foot + 1] if on_background else side


def _crossing(side: np.ndarray, level: float) -> float:
    """How many rings from the peak its side first falls to `level`."""
    below = int(np.argmax(side <= level))
    return float(below - (level - side[below]) / (side[below - 1] - side[below]))


def _first_valley(side: np.ndarray, height: float) -> int:
    lowest = np.minimum.accumulate(side)
    climbing = (side > lowest + 0.1 * height) & (lowest < side[0] - height / 2)
    return int(side[: int(climbing.argmax()) or None].argmin())


def _is_ring(peak: Halo, curves: _Curves, probe_radius: float) -> bool:
    """Whether a peak is more than a smooth background or the rim of overlapping disks."""
    radii = curves.radii
    rise = _climb(curves.clear[(radii >= peak.inner) & (radii <= peak.radius)])
    # The broader a peak, the more of it has to be a true rise.
    share = max(0.3, peak.width / peak.radius)
    if rise > max(share * peak.height, 3 * np.interp(peak.radius, radii, curves.noise)):
        return peak.radius > 1.8 * probe_radius and peak.width < 0.9 * peak.radius
    return peak.inner > 3 * probe_radius + 3 and peak.width < 0.35 * peak.radius


def _climb(profile: np.ndarray) -> float:
    """The most that a profile rises on its way outwards."""
    return float((profile - np.minimum.accumulate(profile)).max(initial=0))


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
