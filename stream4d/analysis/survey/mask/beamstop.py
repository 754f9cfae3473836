"""A beamstop's shadow: an arm that is darker than the background of every ring it crosses.

Bragg disks only add light, so the gaps between them are the background, and never darker than it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from stream4d.analysis.polar import polar_coordinates, polar_transform
from stream4d.analysis.survey.mask.view import (
    SHADE,
    SIGMAS,
    Shadow,
    View,
    median_of,
    row_quantiles,
)
from stream4d.analysis.symmetry import find_symmetry_center

BACKGROUND = 0.35
"""The quantile of a ring that is its background: above an arm's share, below that of the gaps."""
CROSSED = 0.5
"""An arm darkens more than this share of the lit rings, beyond what any other direction does."""
LEAST_RINGS = 4
"""Fewer lit rings than this, in pixels, cannot show a direction."""
EDGE_CONTRAST = 1.5
"""The light rises by this factor within four pixels of an arm's edge, unlike a dim side's."""
PATCHY = 0.12
"""A ring outlines a shadow only if less than this share of the rest is as dark."""
PENUMBRA = 0.8
"""A thin, blurred or partly transparent tip lets through up to this share of the light."""
CLEAR = 0.95
"""A penumbra ends where the light is within this share of that one pixel further out."""
WIDEST_PENUMBRA = 6
"""In pixels of a view. A softer edge is found in a coarser view."""
DISKS_ACROSS = 8
"""A disk that is one of many is narrower than the frame by this factor."""
_RAYS = 180


def find_stop(view: View) -> Shadow:
    """Seek the arm from the middle of the light, else of the background, else of the disks."""
    best = Shadow.absent(view.light.shape)
    for middle in (diffuse_center, _center_under_disks, _symmetric_center):
        if best.margin <= 1:
            best = max(best, _stop_about(view, middle), key=lambda found: found.margin)
    return best


def _center_under_disks(view: View, shadow: np.ndarray) -> tuple[float, float] | None:
    """With the disks shaved off, since the slopes of many bright ones outvote the background's."""
    opened, width = _without_disks(view.light)
    smooth = np.where(np.isnan(view.light), np.nan, ndimage.uniform_filter(opened, width // 2))
    return diffuse_center(replace(view, light=smooth), shadow)


def _without_disks(light: np.ndarray) -> tuple[np.ndarray, int]:
    """The light with whatever is narrower than some width shaved off, and that width."""
    width = max(min(light.shape) // DISKS_ACROSS, 2)
    return ndimage.grey_opening(np.nan_to_num(light, nan=np.nanmax(light)), width), width


def _without_gaps(light: np.ndarray, umbra: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Where disks crowd round the tip, the gaps between them are dark for their rings, yet lit."""
    background, width = _without_disks(light)
    lit = light > PENUMBRA * ndimage.maximum_filter(background, 4 * width + 1)
    lit &= radius > radius[~umbra].min(initial=np.inf)  # Further in, the beam may shine through.
    return np.asarray(umbra & ndimage.binary_fill_holes(umbra & ~lit))


def _symmetric_center(view: View, shadow: np.ndarray) -> tuple[float, float] | None:
    found = find_symmetry_center(view.light, mask=shadow)
    return None if found is None else found.center


def _stop_about(
    view: View, middle: Callable[[View, np.ndarray], tuple[float, float] | None]
) -> Shadow:
    """Find the arm from the pattern's middle, then both again with the arm left out."""
    shadow, margin, width = np.zeros(view.light.shape, bool), 0.0, 1
    for _ in range(3):
        center = middle(view, shadow)
        if center is None:
            return Shadow.absent(shadow.shape)
        rings = _Background(view, center, shadow)
        directions, margin = rings.arms()
        if not directions:
            return Shadow.absent(shadow.shape, margin)
        umbra = rings.umbra(directions, width)
        distance = np.ceil(ndimage.distance_transform_edt(~umbra) - 0.5)
        levels = np.array(
            [median_of(rings.share[distance == n + 1]) for n in range(WIDEST_PENUMBRA + 2)]
        )
        rising = levels[:-1] < CLEAR * np.minimum(levels[1:], 1)
        width = 1 + int(np.cumprod(rising).sum())
        shadow = distance <= width
    inside = median_of(rings.share[umbra & ~ndimage.binary_erosion(umbra, iterations=2)])
    margin = min(margin, np.nan_to_num(levels[2] / (EDGE_CONTRAST * max(inside, 0.1))))
    if not margin > 1:
        return Shadow.absent(shadow.shape, margin)
    if (dark := _without_gaps(view.light, umbra, rings.radius)).any():
        shadow &= ndimage.distance_transform_edt(~dark) <= width + 0.5
    covered = rings.radius[shadow].min() < 1
    return Shadow(shadow, float(margin), center=center if covered else None)


def diffuse_center(view: View, shadow: np.ndarray) -> tuple[float, float] | None:
    """The point that the slopes of the light point to or from; None if it is off the frame.

    After Parthasarathy, Nature Methods 9, 724 (2012). Each clear slope has one vote however steep
    it is, so the broad background outweighs the edges of disks and shadows.
    """
    light = np.where(ndimage.binary_dilation(shadow, iterations=2), np.nan, view.light)
    down, right = np.gradient(light)
    size = np.hypot(down, right)
    sloped = size > view.dark_noise
    if sloped.sum() < _RAYS / 2:
        return None
    places = np.argwhere(sloped)
    normals = np.stack([-right[sloped], down[sloped]], axis=1) / size[sloped, None]
    offsets = (normals * places).sum(axis=1)
    noise = ndimage.uniform_filter(np.nan_to_num(np.abs(view.detail)), 5)[sloped]
    clear = size[sloped] ** 2 / (size[sloped] ** 2 + noise**2)
    center, weights = np.zeros(2), clear
    for tolerance in np.geomspace(0.5, 0.1, 10):  # radians
        weighted = normals.T * weights
        center = np.linalg.lstsq(weighted @ normals, weighted @ offsets, rcond=None)[0]
        lever = np.hypot(*(places - center).T) + 0.05 * min(light.shape)
        askew = (normals @ center - offsets) / lever
        weights = clear / lever / (1 + (askew / tolerance) ** 2) ** 2
    inside = ((center >= 0) & (center <= np.array(light.shape) - 1)).all()
    return (float(center[0]), float(center[1])) if inside else None


class _Background:
    """A view against the background of each ring about `center`, leaving out a known `shadow`."""

    def __init__(self, view: View, center: tuple[float, float], shadow: np.ndarray) -> None:
        self.light = view.light
        self.polar = polar_transform(view.light, center, angles=_RAYS).values
        self.radius, self.angle = polar_coordinates(shadow.shape, center)
        self.ring = np.rint(self.radius).astype(np.intp).clip(max=len(self.polar) - 1)
        beside = polar_transform(view.light, center, mask=shadow, angles=_RAYS).values
        # Within the tip nothing is left, and the ring is taken as it is.
        covered = np.isfinite(beside).sum(axis=1) < 0.2 * np.isfinite(self.polar).sum(axis=1)
        beside[covered] = self.polar[covered]
        self.level = np.nan_to_num(row_quantiles(beside, BACKGROUND))
        self.least = SIGMAS * view.dark_noise
        self.lit = (self.level > self.least) & (np.isfinite(beside).mean(axis=1) > 0.2)
        darkest = row_quantiles(beside, PATCHY if shadow.any() else BACKGROUND - PATCHY)
        even = self.lit & (darkest > SHADE * self.level)
        self.expected = np.interp(self.radius, np.arange(len(self.level)), self.level)
        self.share = np.where(even[self.ring], self._share_of(self.expected), np.nan)

    def _share_of(self, expected: np.ndarray) -> np.ndarray:
        return np.asarray(self.light / np.where(expected > self.least, expected, np.nan))

    def arms(self) -> tuple[list[int], float]:
        """The ray along the arm, with its opposite if a wire crosses the frame; and the margin."""
        values, level = self.polar[self.lit], self.level[self.lit, None]
        crossed = np.isfinite(values).sum(axis=0)
        darkened = (values < SHADE * level).sum(axis=0) / np.maximum(crossed, LEAST_RINGS)
        darkened[crossed < LEAST_RINGS] = 0
        # The middle of the darkest rays, where several are as dark.
        ray = int((darkened + 0.01 * ndimage.gaussian_filter1d(darkened, 5, mode="wrap")).argmax())
        turned = np.roll(darkened, -ray)
        # A patterned probe's spokes, and the lanes between disks, come in more than one line.
        aside = np.abs(np.sin(np.arange(_RAYS) * 2 * np.pi / _RAYS)) > np.sqrt(0.5)
        rival = turned[aside].max()
        behind = np.where(aside | (np.abs(np.arange(_RAYS) - _RAYS / 2) > _RAYS / 4), 0, turned)
        rays = [ray]
        if behind.max() - rival > CROSSED:
            rays.append((ray + int(behind.argmax())) % _RAYS)
        else:
            rival = max(rival, behind.max())
        margin = float(turned[0] - rival) / CROSSED
        # A first look, from a rough centre and with the arm in the background, may show half.
        return rays if margin > 0.5 else [], margin

    def umbra(self, rays: list[int], blur: int) -> np.ndarray:
        """The pixels that get less than half of their light, given the edge's width."""
        # Within the tip the whole ring is covered, so the arm no longer stands out.
        shown = np.where(self.polar[:, rays[0]] < SHADE * self.level, 1, -1) * self.lit
        shown[np.isnan(self.polar[:, rays[0]])] = 0
        rim = len(shown) - 1 - int(np.cumsum(shown[::-1]).argmax())
        dark = (self.share < SHADE) & (self.ring >= rim)
        arms = np.any([self._arm(dark, ray * 2 * np.pi / _RAYS, rim) for ray in rays], axis=0)
        # The light just outside the tip stands for what it hides. If that light dies away at once,
        # it is the specimen's first ring, and the dark within it needs no beamstop.
        crest = rim + int(self.level[rim : rim + 2 * blur + 2].argmax())
        outside = min(self.level[crest], 4 * self.level[crest : crest + rim // 2 + 4].min())
        share = self._share_of(np.where(self.ring < crest, outside, self.expected))
        near = self.radius < 2 * crest + WIDEST_PENUMBRA
        patches, _ = ndimage.label(arms | (near & (share < SHADE)))
        umbra = ndimage.binary_dilation(
            np.isin(patches, patches[arms]),
            iterations=WIDEST_PENUMBRA,
            mask=near & (share < PENUMBRA),
        )
        # The beam may shine through.
        return np.asarray(umbra | (ndimage.binary_fill_holes(umbra) & (self.ring < rim)))

    def _arm(self, dark: np.ndarray, direction: float, rim: int) -> np.ndarray:
        """The dark patches along a ray, continued through the rings that are too dim to tell."""
        ahead = (np.cos(self.angle - direction) > 0) & (self.ring >= rim)
        across = self.radius * np.sin(self.angle - direction)
        patches, _ = ndimage.label(dark & ahead)
        arm = np.isin(patches, patches[dark & ahead & (np.abs(across) < 1)])
        rings = np.unique(self.ring[arm])
        if not rings.size:
            return arm
        low, high = np.full((2, len(self.level)), [[np.inf], [-np.inf]])
        np.minimum.at(low, self.ring[arm], across[arm])
        np.maximum.at(high, self.ring[arm], across[arm])
        low, high = (
            np.interp(self.radius, rings, ndimage.median_filter(side[rings], 9, mode="nearest"))
            for side in (low, high)
        )
        strip = ahead & (across >= low - 0.5) & (across <= high + 0.5)
        # Light that is plainly there shows where the arm ends, or narrows.
        plain = self.light > PENUMBRA * np.maximum(self.level, 2 * self.least)[self.ring]
        near = (across >= low - 2) & (across <= high + 2)
        return np.asarray((arm & near) | (strip & ~plain))
