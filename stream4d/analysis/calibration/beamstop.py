"""Finds a beamstop's shadow in a mean pattern."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from stream4d.analysis.calibration.symmetry import find_symmetry_center, smooth_unmasked
from stream4d.analysis.polar import polar_coordinates, polar_transform

ANGLES = 180
MARGIN = 2
"""Pixels added round the shadow, whose edge is never quite sharp."""


@dataclass(frozen=True, eq=False)
class Beamstop:
    """A shadow on the detector.

    Attributes
    ----------
    mask
        True in the shadow.
    center
        The pattern's centre of symmetry, or None if it has none.
    hides_beam
        Whether the direct beam cannot be seen at that centre.
    has_arm
        Whether a shadow runs outwards across the pattern, or was given.
    """

    mask: np.ndarray
    center: tuple[float, float] | None = None
    hides_beam: bool = False
    has_arm: bool = False


def find_beamstop(
    pattern: np.ndarray, *, mask: np.ndarray | None = None, given: np.ndarray | None = None
) -> Beamstop:
    """Find the shadow: an arm much darker than the rest of each ring, and a dark centre.

    `mask` marks bad pixels. With `given`, that shadow is taken, and only the centre is sought.
    """
    bad = ~np.isfinite(pattern) if mask is None else mask | ~np.isfinite(pattern)
    shadow = np.zeros(pattern.shape, bool) if given is None else given
    symmetry = find_symmetry_center(pattern, mask=bad | shadow)
    if symmetry is None:
        return Beamstop(shadow, has_arm=bool(shadow.any()))
    smooth = smooth_unmasked(pattern, ~bad, 1.0)
    smooth = np.where(bad, np.nan, smooth - np.quantile(smooth[~bad], 0.005))
    has_arm = bool(shadow.any())
    if given is None:
        shadow, has_arm = _Rings(smooth, symmetry.center).shadow()
        # The shadow itself pulls the first centre aside.
        for _ in range(2 if shadow.any() else 0):
            symmetry = find_symmetry_center(pattern, mask=bad | shadow) or symmetry
            shadow, has_arm = _Rings(smooth, symmetry.center).shadow()
        if shadow.any() and not has_arm:
            shadow = _blank_part(np.where(bad, np.nan, pattern), shadow, symmetry.center)
    row, col = (round(value) for value in symmetry.center)
    covered = (shadow | bad)[max(row - 1, 0) : row + 2, max(col - 1, 0) : col + 2]
    return Beamstop(shadow, symmetry.center, bool(covered.all()), has_arm)


def _blank_part(pattern: np.ndarray, tip: np.ndarray, center: tuple[float, float]) -> np.ndarray:
    """A dark centre with no arm was blanked or never lit. It casts no penumbra to allow for."""
    rim = ndimage.binary_dilation(tip, iterations=MARGIN)
    low, high = np.nanquantile(pattern[rim], [0.05, 0.95])
    middle = polar_coordinates(tip.shape, center)[0] <= 2.5
    return tip & (middle | ~(pattern > low + 0.1 * (high - low)))


def row_medians(values: np.ndarray) -> np.ndarray:
    """The median of each row's finite values, NaN if there are none."""
    middle = np.maximum(np.isfinite(values).sum(axis=1) - 1, 0) // 2
    return np.sort(values, axis=1)[np.arange(len(values)), middle]


class _Rings:
    """A smoothed pattern, with its darkest level at zero, against the median of each ring."""

    def __init__(self, smooth: np.ndarray, center: tuple[float, float]) -> None:
        self.smooth = smooth
        self.polar = polar_transform(smooth, center, angles=ANGLES).values
        self.level = np.nan_to_num(row_medians(self.polar))
        scatter = 1.48 * np.nan_to_num(row_medians(np.abs(self.polar - self.level[:, None])))
        # A gap shows only in rings that are even, and clear of the darkest level.
        self.telling = (
            (self.level > 3 * scatter)
            & (self.level > 1e-5 * np.nanmax(smooth))
            & (np.isfinite(self.polar).mean(axis=1) > 0.25)
        )
        self.radius, self.angle = polar_coordinates(smooth.shape, center)
        self.ring = np.rint(self.radius).astype(np.intp).clip(max=self.level.size - 1)
        self.ray = np.rint(self.angle * ANGLES / (2 * np.pi)).astype(np.intp) % ANGLES

    def shadow(self) -> tuple[np.ndarray, bool]:
        """The mask, and whether it has an arm."""
        middle = self.smooth[(self.radius <= 1.5) & np.isfinite(self.smooth)]
        brightness = float(middle.mean()) if middle.size else 0.0
        dark_center = brightness < 0.25 * self.level[self.telling].max(initial=0)
        arms = self._arms(strict=not dark_center)
        shadow = arms
        if dark_center:
            shadow = arms | (self._tip(brightness) & (self.radius <= self._ring_foot() - MARGIN))
        if shadow.any():
            shadow = ndimage.binary_dilation(shadow, iterations=MARGIN)
        return shadow, bool(arms.any())

    def _arms(self, *, strict: bool) -> np.ndarray:
        shares = np.clip(self.polar[self.telling] / self.level[self.telling, None], 0, 1.5)
        counts = np.isfinite(shares).sum(axis=0)
        # With the beam in view, a gap in one ring is more likely the specimen's texture.
        needed = np.maximum(0.4 * np.isfinite(self.polar).sum(axis=0), 8) if strict else 3
        dark_rays = (np.nansum(shares, axis=0) < 0.45 * counts) & (counts >= needed)
        arms = np.zeros(self.smooth.shape, bool)
        if not dark_rays.any() or dark_rays.all():
            return arms
        dark = self.telling[self.ring] & (self.smooth < 0.5 * self.level[self.ring])
        patches, _ = ndimage.label(dark)
        first_bright = int(dark_rays.argmin())
        runs, run_count = ndimage.label(np.roll(dark_rays, -first_bright))
        run_of_pixel = runs[(self.ray - first_bright) % ANGLES]
        for run in range(1, run_count + 1):
            on_rays = dark & (run_of_pixel == run)
            if on_rays.any():
                direction = np.angle(np.exp(1j * self.angle[on_rays]).sum())
                arms |= self._strip(np.isin(patches, patches[on_rays]), float(direction))
        return arms

    def _strip(self, dark: np.ndarray, direction: float) -> np.ndarray:
        """Continue an arm through the rings that do not show it."""
        turn = self.angle - direction
        ahead, across = np.cos(turn) > 0, self.radius * np.sin(turn)
        rings = np.unique(self.ring[dark & ahead])
        if rings.size == 0:
            return dark
        labels = np.where(dark & ahead, self.ring, -1)
        low, high = (
            np.interp(self.radius, rings, ndimage.median_filter(side(across, labels, rings), 5))
            for side in (ndimage.minimum, ndimage.maximum)
        )
        # Light beside a wedge-shaped arm shows that it is narrower there.
        lit = self.telling[self.ring] & (self.smooth > 0.7 * self.level[self.ring])
        return dark | (ahead & (across >= low) & (across <= high) & ~lit)

    def _tip(self, brightness: float) -> np.ndarray:
        """The dark patch about the centre, out to half the height of its rim."""
        limit = 0.2 * min(self.smooth.shape)
        near = self.radius <= limit
        values = np.nan_to_num(self.smooth)
        rim = np.quantile(values[near], 0.9)
        lit = self.polar > brightness + 0.1 * (rim - brightness) + 1e-12
        lit[int(limit) :] = True
        core = self.radius < np.maximum(lit.argmax(axis=0) - 0.5, 1.5)[self.ray]
        slope = values < 0.5 * ndimage.maximum_filter(values, 7)
        return ndimage.binary_dilation(core, iterations=3, mask=slope & near)

    def _ring_foot(self) -> float:
        """Where the first light begins if it is a ring of the specimen's, else infinity.

        A shadow's rim is abrupt, and the beam's tail outside it dies away slowly.
        """
        level = self.level
        top = int(np.argmax((level[:-1] > 0.3 * level.max()) & (level[:-1] >= level[1:])))
        rise = int(np.argmax(level[top::-1] < 0.3 * level[top]))
        narrow = level[top : int(1.35 * top) + 2].min() < 0.15 * level[top]
        return max(top - rise - 2.0, MARGIN + 2.0) if narrow or rise > 4 else np.inf
