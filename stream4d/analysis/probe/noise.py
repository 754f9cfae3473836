"""The camera's noise, measured from patterns in whatever units they come."""

from dataclasses import dataclass, replace

import numpy as np

from stream4d.analysis.probe.shapes import bin_image

_DYNAMIC_RANGE = 1e5  # Noise-free data are taken to have this many counts in the brightest pixel.
_GROUP_WIDTH = 2.5  # The ratio of the highest level in a group of tiles to the lowest.

Tiles = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Noise:
    """A pixel's variance is gain × max(value − dark_level, 0) + read_variance."""

    gain: float = 1.0
    dark_level: float = 0.0
    read_variance: float = 0.0

    def of_mean(self, count: float) -> "Noise":
        """The noise of the mean of so many frames."""
        return Noise(self.gain / count, self.dark_level, self.read_variance / count)

    def counts(self, image: np.ndarray) -> np.ndarray:
        """The image in electrons, lifted so that it equals its own variance."""
        return (image - self.dark_level) / self.gain + self.read_variance / self.gain**2


def measure_noise(frames: np.ndarray, bad_pixels: np.ndarray) -> Noise:
    """Fit variance against level over small tiles of (n, rows, columns) frames.

    Structure can only add to a tile's variance, so each group of tiles of like brightness sets
    an upper limit on the gain, and the tightest is taken. Where the camera spreads an electron
    over several pixels, the result is the noise that a sum over a disk would show: for that,
    frames 0 and 1, 2 and 3 and so on should be neighbours in the scan.
    """
    peak = float(frames.max()) - float(frames.min())
    if not peak > 0:
        return Noise()
    unit = frames.astype(np.float32) / np.float32(peak)
    # Flat tops are clipped, and have no noise.
    top = unit == unit.max()
    unusable = bad_pixels | (top & np.roll(top, 1, axis=1) & np.roll(top, 1, axis=2))
    level, variance = _tiles(unit, unusable, 1, 8)
    if not level.size:
        whole = np.array_equal(frames, np.round(frames))
        return Noise(1.0 if whole else peak / _DYNAMIC_RANGE, min(float(frames.min()), 0.0))
    small = _tiles(unit, unusable, 1, 4)
    dark, floor = _darkest((level, variance), 0.25)
    if 0 < _darkest(small, 0.1)[1] < 0.25 * floor:
        dark, floor = _darkest(small, 0.1)  # Only small tiles fit between crowded disks.
    gain = min(_gain_limit((level, variance), dark, floor, 1), _gain_limit(small, dark, floor, 2))
    plain_counts = dark > 0 and 0.8 < floor * peak / dark < 1.25
    # Smooth noise-free frames would pass for blurred ones.
    if not plain_counts and (floor > _DYNAMIC_RANGE**-2 or _is_speckled(unit)):
        gain, floor = _allow_for_blur(unit, unusable, gain, dark, floor)
    stray_gain = _gain_from_strays(unit, gain)
    if stray_gain is not None:
        return Noise(stray_gain * peak, float(frames.min()))
    noise = _without_offset(gain * peak, dark * peak, floor * peak**2)
    least = max(peak / _DYNAMIC_RANGE, noise.read_variance**0.5 / 100)
    return replace(noise, gain=float(max(noise.gain, least)))


def _highest_neighbour(frames: np.ndarray) -> np.ndarray:
    return np.max([np.roll(frames, step, axis) for step in (-1, 1) for axis in (1, 2)], axis=0)


def _is_speckled(frames: np.ndarray) -> bool:
    """Whether there are many soft local maxima, as blurred electrons on a dark ground make."""
    peaks = frames > _highest_neighbour(frames) + 1 / _DYNAMIC_RANGE
    if peaks.mean() < 0.005:
        return False
    above = frames - frames.min()
    # Unlike blur, the edge of a sharp disk steps straight up from the ground.
    steps = (_highest_neighbour(-above) == 0) & (above > 0.25 * np.median(above[peaks]))
    return bool(steps.sum() < 0.5 * peaks.sum())


def _gain_from_strays(frames: np.ndarray, limit: float) -> float | None:
    """The gain by the lone pixels on a blank ground, if they tell more than the tiles' `limit`."""
    above = frames - frames.min()
    lone = above[(above > 0) & (_highest_neighbour(above) == 0)]
    if limit > 1 / 12 and not lone.size and np.mean(above == 0) > 0.2:
        return 1 / 100  # Drawn shapes: so few electrons would not be so tidy.
    if lone.size >= 5 and np.mean(lone == lone.min()) > 0.75:
        # Being alike, they are single counts. One electron may well cause up to four.
        return None if 1.5 < limit / lone.min() < 4 else float(lone.min())
    return None


def _filtered(frames: np.ndarray, middle: float, lag: int = 1) -> np.ndarray:
    """Convolved with (1, middle, 1) along both axes, the taps `lag` apart; edges are dropped."""
    rows = frames[:, : -2 * lag] + middle * frames[:, lag:-lag] + frames[:, 2 * lag :]
    return rows[..., : -2 * lag] + middle * rows[..., lag:-lag] + rows[..., 2 * lag :]


def _tiles(
    frames: np.ndarray, unusable: np.ndarray, binning: int, side: int, *, changes: bool = False
) -> Tiles:
    """The mean and the variance per pixel of each usable tile of side × side bins.

    With `changes`, the variance is from the differences within pairs of frames, if they differ.
    """
    if min(frames.shape[1:]) < binning * (side + 2):
        return np.empty(0), np.empty(0)
    image = bin_image(frames, binning)
    spoilt = bin_image(unusable.view(np.uint8), binning) > 0
    # Second differences along both axes cancel all but the sharpest structure.
    rough = _filtered(image, -2)
    if changes and len(frames) % 2 == 0 and (rough[::2] != rough[1::2]).mean() > 0.1:
        steps = (rough[::2] - rough[1::2]).repeat(2, axis=0) / np.float32(2**0.5)
        # A pattern that changes altogether gains nothing by it.
        rough = steps if np.abs(steps).mean() < np.abs(rough).mean() else rough
    spoilt = spoilt[:, :-2] | spoilt[:, 1:-1] | spoilt[:, 2:]
    clean = ~(spoilt[..., :-2] | spoilt[..., 1:-1] | spoilt[..., 2:])
    pixels = bin_image(clean.view(np.uint8), side)
    usable = pixels >= side**2 / 2
    # Each pixel counts in the level as its variance does in the differences.
    level = bin_image(_filtered(image, 4) * clean, side)[usable] / pixels[usable] / 36
    variance = bin_image(rough * rough * clean, side)[usable] / pixels[usable] / 36
    return level.astype(float) / binning**2, variance.astype(float) / binning**2


def _typical(variances: np.ndarray) -> float:
    """The mean of the variances of tiles, leaving out those raised by structure."""
    typical = np.quantile(variances, 0.3)
    for _ in range(3):
        typical = variances[variances <= 3 * typical].mean()
    return float(typical)


def _darkest(tiles: Tiles, share: float) -> tuple[float, float]:
    """The level and the variance of the darkest tiles."""
    level, variance = tiles
    darkest = level <= np.quantile(level, share)
    return float(np.median(level[darkest])), _typical(variance[darkest])


def _gain_limit(tiles: Tiles, dark: float, floor: float, scatter: float) -> float:
    """The lowest upper limit on the gain among groups of tiles of like level.

    `scatter` allows for the relative error of one tile's variance.
    """
    level, variance = tiles
    # Below this, a tile is only brighter than the darkest by chance.
    brighter = level > dark + max(scatter * floor**0.5, 1e-9)
    excess, variance = level[brighter] - dark, variance[brighter]
    group = np.floor(np.log(excess) / np.log(_GROUP_WIDTH))
    limits = []
    for members in (group == number for number in np.unique(group)):
        slope = _typical(variance[members] / excess[members])
        # The lowest of several limits is low by chance, most of all in a small group.
        slope *= np.exp(1.2 * scatter**1.5 / members.sum() ** 0.5)
        taken = float(np.mean(floor / excess[members]))
        limits.append(max(slope - taken, 0.15 * taken))
    return min(limits, default=np.inf)


def _blur_limit(frames: np.ndarray, bright_level: float) -> float:
    """An upper limit on the factor by which blur hides noise from neighbouring pixels.

    Blur makes pixels three apart differ more than neighbours do, in every tile. Structure does so
    in some, and mostly cancels between successive frames.
    """
    level = bin_image(frames[:, 3:-3, 3:-3], 8) / 64
    bright = level > bright_level
    if bright.sum() > 48:
        bright &= level < np.quantile(level[bright], 0.6)  # The brightest hold disks.
    pairs = len(frames) // 2 * 2
    limit = np.inf
    for stack, lit in ((frames, bright), (frames[1:pairs:2] - frames[:pairs:2], bright[:pairs:2])):
        near = bin_image(_filtered(stack, -2)[:, 2:-2, 2:-2] ** 2, 8)
        apart = bin_image(_filtered(stack, -2, 3) ** 2, 8)
        # For independent pixels the lower quartile of the ratio is 0.75.
        ratios = [
            np.quantile(apart[tiles] / near[tiles], 0.25) / 0.75
            for tiles in (near > 0, lit & (near > 0))
            if tiles.sum() >= 8
        ]
        limit = min(limit, max(ratios, default=np.inf))
    return float(limit) ** 2 if 1.25 < limit < np.inf else 1.0


def _allow_for_blur(
    frames: np.ndarray, unusable: np.ndarray, gain: float, dark: float, floor: float
) -> tuple[float, float]:
    """The gain and the variance at the dark level, as sums over many pixels show them."""
    limit = _blur_limit(frames, dark + 0.5 * floor**0.5) if min(frames.shape[1:]) >= 24 else 1.0
    if limit > 1 and len(frames) > 1 and gain < floor**0.5:
        limit = np.inf  # Read noise masks most of the blur, and pairs of frames cancel structure.
    gains, floors = [], []
    for binning in (2, 4) if limit > 1 else ():
        tiles = _tiles(frames, unusable, binning, 4, changes=True)
        if tiles[0].size < 8:
            return gain, floor
        floors.append(_darkest(tiles, 0.25)[1])
        gains.append(_gain_limit(tiles, dark, floors[-1], 2))
    return _at_large_scale(gain, gains, limit), _at_large_scale(floor, floors, limit)


def _at_large_scale(single: float, binned: list[float], limit: float) -> float:
    """From a variance as single pixels show it, and as bins of 2 and of 4 do."""
    if not binned or not 0 < 1.5 * single < max(binned) < np.inf:
        return single
    two, four = binned
    two = max(two, single)
    four = np.clip(four, two, 4.5 * two)  # More than that is structure.
    # Blur costs a bin a share of its noise in inverse proportion to its side.
    return float(min((1.8 * four**0.5 - 0.8 * two**0.5) ** 2, limit * single))


def _without_offset(gain: float, dark: float, floor: float) -> Noise:
    """If shot noise can explain the darkest tiles, they hold electrons and not an offset."""
    shot = floor / dark if dark > 0 else 0.0
    if 0.7 < shot < 1.3 and gain > 0.6:
        return Noise()
    if 0.6 * gain < shot < 1.6 * gain or (shot and gain == np.inf):
        return Noise(shot)
    gain = gain if gain < np.inf else floor**0.5
    if 0 < gain * dark < floor:
        return Noise(gain, 0.0, floor - gain * dark)
    return Noise(gain, dark, floor)
