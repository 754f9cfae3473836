"""A direct beam so bright that the camera clips it to a flat top."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

_PILE_WIDTH = 0.02  # Of the range of values.
_FLANK = 0.2  # The top share of the height over which pixels count in part, for subpixel centres.


@dataclass(frozen=True, eq=False)
class FlatTop:
    """The largest circle of pixels at an image's highest `value`.

    Attributes
    ----------
    surroundings
        True on and about every pixel at that value.
    """

    centre: tuple[float, float]
    radius: float
    value: float
    surroundings: np.ndarray

    def is_disk_of(self, radius: float, peaks: np.ndarray) -> bool:
        """Whether it is part of a disk of this radius, or as wide as one of these (n, 3) peaks."""
        apart = np.hypot(*(peaks[:, :2] - self.centre).T)
        return self.radius < (1.2 * radius + 1 if (apart < radius).any() else 0.7 * radius)


def find_flat_top(image: np.ndarray) -> FlatTop | None:
    """None unless a few pixels together, but not most, share the highest value."""
    flat = image == image.max()
    if not 5 <= flat.sum() < flat.size / 2:
        return None
    depth = ndimage.distance_transform_edt(np.pad(flat, 1))[1:-1, 1:-1]
    if depth.max() < 1.2:
        return None
    # A noise-free disk is flat too, but it has no kink where its top ends.
    rim = ndimage.maximum_filter(flat, 3) & ~flat
    if np.median(image[rim]) > image.max() - 0.02 * np.ptp(image):
        return None
    row, col = np.unravel_index(depth.argmax(), depth.shape)
    radius = float(depth.max())
    surroundings = ndimage.maximum_filter(flat, 2 * int(radius) + 7)
    return FlatTop((float(row), float(col)), radius, float(image.max()), surroundings)


def flat_top_centres(
    frames: np.ndarray, near: tuple[float, float], radius: float, dark: float, top: float
) -> np.ndarray:
    """(n, 3) x, y and area of the flat top close to `near` in each frame; NaN if it has none."""
    reach = int(2 * radius) + 6
    first_row, first_col = (max(round(centre) - reach, 0) for centre in near)
    part = frames[:, first_row : first_row + 2 * reach + 1, first_col : first_col + 2 * reach + 1]
    share = np.clip((part.astype(np.float32) - top) / (_FLANK * (top - dark)) + 1, 0, 1)
    rows = np.arange(first_row, first_row + part.shape[1])[:, None]
    cols = np.arange(first_col, first_col + part.shape[2])
    x, y = (np.full((len(frames), 1, 1), centre) for centre in near)
    # A shrinking circle follows descan, yet leaves out other clipped features.
    for window in (reach, 1.2 * radius + 3, 1.2 * radius + 2, 1.2 * radius + 2):
        weight = share * ((rows - x) ** 2 + (cols - y) ** 2 < window**2)
        area = weight.sum(axis=(1, 2), keepdims=True)
        area[area < max(0.3 * radius**2, 2)] = np.nan
        x, y = ((weight * axis).sum(axis=(1, 2), keepdims=True) / area for axis in (rows, cols))
    return np.column_stack([x.ravel(), y.ravel(), area.ravel()])


def with_flat_top(
    frames: np.ndarray,
    views: list[np.ndarray],
    near: tuple[float, float],
    flat_radius: float,
    dark: float,
    top: float,
    *,
    radius: float,
) -> list[np.ndarray]:
    """Each frame's (n, 3) peaks, with one at the centre of its flat top for those found on it."""
    beams = flat_top_centres(frames, near, flat_radius, dark, top) * (1, 1, top - dark)
    replaced = []
    for peaks, beam in zip(views, beams, strict=True):
        if np.isfinite(beam[0]):
            apart = np.hypot(*(peaks[:, :2] - beam[:2]).T)
            peaks = np.vstack([beam, peaks[apart >= flat_radius + max(radius, 3)]])
        replaced.append(peaks[np.argsort(-peaks[:, 2], kind="stable")])
    return replaced


def clip_level(frames: np.ndarray, good: np.ndarray) -> float | None:
    """The value at which the camera clips, if many pixels pile up at the highest and few below."""
    frames = frames[:: len(frames) // 16 + 1]
    highest = np.max(frames, where=good, initial=frames.min())
    step = _PILE_WIDTH * (float(highest) - float(frames.min()))
    near = frames[(frames >= highest - max(step, 1.0 * (frames.dtype.kind != "f"))) & good]
    piled = int(np.sum(near == highest))
    clipped = step > 0 and piled >= max(len(frames), 5) and piled > 2 * (near.size - piled) > 0
    return float(highest) if clipped else None
