"""The mean pattern as the searches for shadows see it: small, smooth, and zero where darkest."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

SIGMAS = 4.0
"""Light counts as seen this far above the noise, so that half of it still differs from none."""
SHADE = 0.5
"""A shadow lets through less than this share of the light."""
DYNAMIC_RANGE = 1e-6
"""Light fainter than this share of the brightest is rounding, even where there is no noise."""
_DARKEST_SHARE = 0.005  # less than the thinnest arm covers
_NOISE_PER_DETAIL = 2.2  # for white noise: the smooth image's deviation over the detail's MAD


@dataclass(frozen=True, eq=False)
class Shadow:
    """One kind of hidden pixels.

    Attributes
    ----------
    pixels
        True where hidden, the penumbra included. All false unless `margin` exceeds 1.
    margin
        The weakest piece of evidence, over what is needed to prefer this to "there is none".
    level
        What the camera reads in the depth of the shadow.
    center
        For a beamstop that covers it, the middle of the diffuse light.
    """

    pixels: np.ndarray
    margin: float
    level: float | None = None
    center: tuple[float, float] | None = None

    @classmethod
    def absent(cls, shape: tuple[int, ...], margin: float = 0.0) -> "Shadow":
        return cls(np.zeros(shape, bool), float(np.clip(np.nan_to_num(margin), 0, 1)))


@dataclass(frozen=True, eq=False)
class View:
    """A binned mean pattern. Its images are NaN on pixels that are ignored.

    Attributes
    ----------
    light
        Smoothed over a pixel, less `floor`.
    detail
        What a second smoothing would remove, scaled so that its median size is `light`'s noise.
    dark_noise
        That noise where it is darkest.
    """

    light: np.ndarray
    detail: np.ndarray
    floor: float
    dark_noise: float
    binning: int

    def unbinned(self, shadow: Shadow, shape: tuple[int, ...]) -> Shadow:
        """A shadow in this view, on the frame's pixels and in its units."""
        rows, cols = (
            np.minimum(np.arange(full) // self.binning, small - 1)
            for full, small in zip(shape, self.light.shape, strict=True)
        )
        inside = self.light[shadow.pixels & np.isfinite(self.light)]
        # The lower half, since the mask takes in the penumbra.
        level = self.floor + float(np.median(inside[inside <= np.quantile(inside, 0.75)]))
        center = shadow.center
        if center is not None:
            row, col = (np.array(center) + 0.5) * self.binning - 0.5
            center = float(row), float(col)
        return replace(shadow, pixels=shadow.pixels[np.ix_(rows, cols)], level=level, center=center)


def view_of(mean: np.ndarray, ignored: np.ndarray, binning: int) -> View | None:
    """None if the pattern is flat, or wholly ignored."""
    rows, cols = (size // binning for size in mean.shape)

    def binned(image: np.ndarray) -> np.ndarray:
        whole = image[: rows * binning, : cols * binning]
        strips = whole.reshape(rows, binning, -1).sum(axis=1, dtype=np.float64)
        return np.asarray(strips.reshape(rows, cols, binning).sum(axis=2))

    if ignored.any():
        layers = np.array([binned(np.where(ignored, 0, mean)), binned(~ignored)])
    else:
        layers = np.array([binned(mean), np.full((rows, cols), binning**2)])
    fine, coarse = (ndimage.gaussian_filter(layers, (0, sigma, sigma)) for sigma in (1, 2))
    # Thin gaps are bridged, so that they do not cut a shadow in two.
    seen = fine[1] > 0.3 * binning**2
    if not seen.any():
        return None
    smooth, smoother = (
        np.divide(total, weight, out=np.full(seen.shape, np.nan), where=seen)
        for total, weight in (fine, coarse)
    )
    detail = _NOISE_PER_DETAIL * (smooth - smoother)
    darkest, top = np.quantile(smooth[seen], [_DARKEST_SHARE, 1])
    if not top - darkest > DYNAMIC_RANGE * abs(top):
        return None
    dim = smoother <= np.quantile(smoother[seen], 0.25)
    noise = float(np.median(np.abs(detail[dim] - np.median(detail[dim]))))
    # The darkest pixels are those that noise has lowered.
    floor = float(np.median(smooth[smoother <= np.quantile(smoother[seen], 4 * _DARKEST_SHARE)]))
    floor = min(floor, darkest + 2 * noise)
    return View(smooth - floor, detail, floor, max(noise, DYNAMIC_RANGE * (top - floor)), binning)


def row_quantiles(values: np.ndarray, share: float = 0.5) -> np.ndarray:
    """A quantile of each row's finite values, NaN if there are none."""
    rank = (np.maximum(np.isfinite(values).sum(axis=1) - 1, 0) * share).astype(np.intp)
    return np.asarray(np.sort(values, axis=1)[np.arange(len(values)), rank])


def median_of(values: np.ndarray) -> float:
    """The median of the finite values, NaN if there are none."""
    values = values[np.isfinite(values)]
    return float(np.median(values)) if values.size else np.nan
