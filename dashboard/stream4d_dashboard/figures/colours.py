"""Contrast and colour: from a picture's values to the pixels on a screen."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from bokeh import palettes

from stream4d_dashboard.figures.kinds import Colours, Limits, Picture, Window

CATEGORIES = (
    *("#4cc9f0", "#ffb454", "#7bd88f", "#ff6b8b", "#b79cff", "#f5e663"),
    *("#3d7dd8", "#d9783c", "#2fa690", "#e9a6d6", "#9aa657", "#c9d4e3"),
    *("#a6f0e4", "#b5453f", "#c4e84f", "#7a54c9", "#8a6a45", "#ffd9b8"),
    *("#1f6f8b", "#d63fa6", "#3f8a3a", "#7f8ba3", "#c79a1f", "#9cc2ff"),
)
_UNLABELLED = "#2a303b"
_HUES, _SHADES = 72, 40
_SAMPLE, _LARGE = 2**13, 2**19
_LOG_RANGE = 1e5
_MOST_LABELS = 10_000


@dataclass(frozen=True)
class Contrast:
    """A viewer's choice. What is None is automatic."""

    log: bool | None = None
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True)
class Scale:
    """The values at the ends of a colour bar, in the picture's units."""

    low: float
    high: float
    log: bool = False

    def near(self, other: "Scale", share: float) -> bool:
        """Whether the ends differ by less than that share of the range."""
        if self.log != other.log:
            return False
        ends = np.array([[self.low, self.high], [other.low, other.high]])
        ends = np.log(ends) if self.log else ends
        return bool(np.abs(ends[0] - ends[1]).max() <= share * (ends[0, 1] - ends[0, 0]))


def sample(data: np.ndarray) -> np.ndarray:
    """Some of the finite values, spread evenly."""
    flat = data.ravel()
    # An odd step does not keep to the same few columns of a scan whose width is a power of two.
    values = flat[:: flat.size // _SAMPLE | 1]
    values = values[np.isfinite(values)]
    if len(values) < min(256, flat.size) and flat.size > _SAMPLE:
        values = flat[np.isfinite(flat)][:_SAMPLE]
    return values.astype(np.result_type(values, np.float64))


def robust_reach(values: np.ndarray) -> float:
    """The size that few of the values exceed; zero only if all are."""
    reach = float(np.percentile(np.abs(values), 99)) if len(values) else 0.0
    return reach or float(np.abs(values).max(initial=0))


def can_be_log(picture: Picture) -> bool:
    return picture.colours in ("grey", "heat", "viridis")


def choose_scale(picture: Picture, contrast: Contrast = Contrast()) -> Scale:
    """Limits that a few wild values do not move, unless the viewer has set them."""
    if picture.colours == "rgb":
        return Scale(0.0, 1.0)
    if picture.colours == "labels":
        last = picture.data[np.isfinite(picture.data)].max(initial=0)
        return Scale(-1.5, min(int(last), _MOST_LABELS) + 0.5)
    log = can_be_log(picture) and (picture.log if contrast.log is None else contrast.log)
    low, high = picture.limits if picture.limits and not log else _automatic(picture, log)
    if picture.colours in ("diverging", "wheel"):
        high = abs(contrast.high or high)
        return Scale(-high if picture.colours == "diverging" else 0.0, high)
    low = low if contrast.low is None else contrast.low
    high = high if contrast.high is None else contrast.high
    if log:
        high = high if high > 0 else 1.0
        return Scale(low if 0 < low < high else high / 100, high, log=True)
    return Scale(low, high if high > low else low + (abs(low) * 1e-3 or 1.0))


def _automatic(picture: Picture, log: bool) -> Limits:
    values = sample(picture.data)
    values *= picture.factor
    if picture.colours in ("diverging", "wheel"):
        return 0.0, robust_reach(values) or 1.0
    if not len(values):
        return 0.0, 1.0
    if picture.data.dtype == bool:
        return 0.0, 1.0
    low, high = _bulk(values) if picture.space == "real" else np.percentile(values, [0.5, 99.5])
    if picture.space == "diffraction" or high <= low:
        # Spots cover few pixels, which a sample would miss.
        large = picture.data.size > _LARGE
        finite = np.fmax.reduce(picture.data, axis=1) if large else picture.data
        finite = finite[np.isfinite(finite)] if np.isfinite(finite).any() else values
        spared = min(picture.data.size // 5000 + 1, 9, finite.size)
        high = float(np.partition(finite, -spared)[-spared]) * picture.factor
        high = high if high > low else float(finite.max()) * picture.factor
    if log and len(positive := values[values > 0]):
        floor = np.percentile(positive, 20 if picture.space == "diffraction" else 0.5)
        if len(positive) < 0.8 * len(values):
            # Where many pixels are empty the faintest ones must stand out from them.
            floor = np.percentile(positive, 10) / 2
        low = max(floor, high / _LOG_RANGE)
    return float(low), float(high)


def _bulk(values: np.ndarray) -> np.ndarray:
    """From 0.5% to 99.5%, less any small part that stands far off, as vacuum does."""
    levels = np.percentile(values, np.arange(0.5, 100))
    ends = levels[[0, -1]]
    far = np.flatnonzero(np.diff(levels) > levels[85] - levels[14])
    first, last = max(far[far < 14] + 1, default=0), min(far[far >= 85], default=99)
    # Beyond such a gap the colour bar goes on a little, so that what is cut off looks different.
    margin = (levels[last] - levels[first]) / 3
    if margin and len(values) >= 200:
        ends = np.clip(ends, levels[first] - margin, levels[last] + margin)
    return ends


def visible_part(picture: Picture, window: Window, pixels: int, *, quick: bool) -> np.ndarray:
    """The window's values, reduced to about `pixels` a side: by skipping if `quick`."""
    cuts, steps = [], []
    bounds = window[:2], window[2:]
    for (first, end), size, extent in zip(bounds, picture.data.shape, picture.extent, strict=True):
        cuts.append(slice(first * size // extent, math.ceil(end * size / extent)))
        steps.append(max(1, math.ceil((cuts[-1].stop - cuts[-1].start) / pixels - 0.25)))
    part, (down, across) = picture.data[tuple(cuts)], steps
    if down == across == 1 or quick or picture.colours in ("labels", "rgb"):
        return part[::down, ::across]
    rows, cols = part.shape[0] // down, part.shape[1] // across
    part = part[: rows * down, : cols * across]
    if picture.space == "diffraction" and (picture.log or part.dtype == bool):
        # The brightest of each block, so that sharp spots keep their place on the colour bar.
        part = np.fmax.reduce(part.reshape(rows, down, -1), axis=1)
        return np.fmax.reduce([part[:, offset::across] for offset in range(across)])
    known = np.isfinite(part)
    total, count = (
        values.reshape(rows, down, -1).sum(axis=1).reshape(rows, cols, across).sum(axis=2)
        for values in (np.where(known, part, 0), known)
    )
    return np.where(count, total / np.maximum(count, 1), np.nan)


def colour_indices(values: np.ndarray, picture: Picture, scale: Scale) -> np.ndarray:
    """Each value's row in the picture's palette. Row 0 is clear, for what is empty."""
    with np.errstate(all="ignore"):
        if picture.colours == "wheel":
            hue = np.round(np.angle(values) * (_HUES / (2 * np.pi)) + _HUES) % _HUES
            strength = np.minimum(np.abs(values) * (picture.factor / scale.high), 1)
            level = hue * _SHADES + np.round(strength * (_SHADES - 1))
        elif picture.colours == "labels":
            level = np.where(values < 0, 0, values % len(CATEGORIES) + 1)
        else:
            level = _share(values * picture.factor, scale) * 254 + 0.5
        return np.where(np.isfinite(values), level + 1, 0).astype(np.uint16)


def _share(values: np.ndarray, scale: Scale) -> np.ndarray:
    values = np.clip(values, scale.low, scale.high)
    if scale.log:
        return np.asarray(np.log(values / scale.low) / math.log(scale.high / scale.low))
    return (values - scale.low) / (scale.high - scale.low)


@cache
def palette(colours: Colours) -> np.ndarray:
    """(n, 4) bytes of RGBA, of which the first row is clear."""
    if colours == "wheel":
        rgb = _wheel()
    elif colours == "labels":
        rgb = _parsed((_UNLABELLED, *CATEGORIES))
    else:
        anchors = _parsed(
            {
                "grey": palettes.Greys256,
                "heat": palettes.Inferno256,
                "viridis": palettes.Viridis256,
                "diverging": palettes.RdBu11,
            }[colours]
        )
        places = np.linspace(0, len(anchors) - 1, 255)
        rgb = np.stack([np.interp(places, np.arange(len(anchors)), c) for c in anchors.T], axis=1)
    opaque = np.column_stack([np.round(rgb), np.full(len(rgb), 255)])
    return np.vstack([np.zeros(4), opaque]).astype(np.uint8, order="C")


def hex_colours(colours: Colours) -> list[str]:
    """A palette for CSS or Bokeh. For the wheel, its rim from 0° round."""
    rows = palette(colours)[1:, :3]
    rows = rows[_SHADES - 1 :: _SHADES] if colours == "wheel" else rows
    return [f"#{row.tobytes().hex()}" for row in rows]


def packed(values: np.ndarray, picture: Picture, scale: Scale) -> np.ndarray:
    """One uint32 of RGBA per pixel."""
    if picture.colours == "rgb":
        return packed_codes(values)
    indices = colour_indices(values, picture, scale)
    return palette(picture.colours).view(np.uint32).ravel().take(indices)


def packed_codes(codes: np.ndarray) -> np.ndarray:
    """`rgb` codes made opaque, and clear where they are NaN."""
    return np.where(np.isfinite(codes), codes + 255 * 256.0**3, 0).astype(np.uint32)


def _parsed(codes: tuple[str, ...]) -> np.ndarray:
    return np.array([list(bytes.fromhex(code[1:])) for code in codes], float)


def _wheel() -> np.ndarray:
    """Hues of equal lightness in Oklab (Ottosson, 2020), fading to black at zero."""
    hue = np.repeat(np.arange(_HUES) * (2 * np.pi / _HUES), _SHADES) + 0.4
    shade = np.tile(np.linspace(0, 1, _SHADES), _HUES)
    lab = np.stack([0.14 + 0.62 * shade, 0.15 * shade * np.cos(hue), 0.15 * shade * np.sin(hue)])
    to_cones = [[1, 0.3963, 0.2158], [1, -0.1056, -0.0639], [1, -0.0895, -1.2915]]
    to_rgb = [[4.0767, -3.3077, 0.2310], [-1.2684, 2.6098, -0.3413], [-0.0042, -0.7034, 1.7076]]
    linear = np.clip(np.array(to_rgb) @ (np.array(to_cones) @ lab) ** 3, 0, 1)
    return np.asarray(255 * linear.T ** (1 / 2.2))
