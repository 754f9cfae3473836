"""Figures as PNG and SVG, for pages that run no script."""

import base64
import io
import math
from typing import Any

import numpy as np
from markupsafe import Markup
from PIL import Image

from stream4d_dashboard.figures import markup
from stream4d_dashboard.figures.colours import (
    CATEGORIES,
    Scale,
    choose_scale,
    colour_indices,
    packed_codes,
    palette,
    visible_part,
)
from stream4d_dashboard.figures.kinds import Chart, ColourKey, Figure, Limits, Picture
from stream4d_dashboard.figures.markup import NOTHING, clipped, html, join, number

_WIDTH, _HEIGHT, _LEFT, _BOTTOM, _MARGIN = 560, 280, 58, 40, 10


def still(
    figure: Figure, pixels: int, *, overlay: Markup = NOTHING, key: Markup | None = None
) -> Markup:
    """A whole figure, with about `pixels` of detail along a side.

    A picture may have an `overlay`, and a `key` in place of its colour bar.
    """
    if isinstance(figure, Picture):
        notes = overlay + markup.annotations(figure, figure.whole)
        body = markup.framed(image(figure, pixels), notes, figure.aspect())
        body += legend(figure, choose_scale(figure)) if key is None else key
    elif isinstance(figure, Chart):
        body = _svg(figure, pixels) + markup.chart_key(figure)
    else:
        body = markup.table(figure)
    template = '<figure class="{}" data-key="{}">{}{}</figure>'
    kind = type(figure).__name__.lower()
    return html(template, kind, clipped(figure.key), markup.caption(figure), body)


def image(picture: Picture, pixels: int) -> Markup:
    """A picture alone, at its automatic contrast."""
    values = visible_part(picture, picture.whole, pixels, quick=False)
    if picture.colours == "rgb":
        address = _png_of_codes(values)
    else:
        indices = colour_indices(values, picture, choose_scale(picture))
        address = png(indices, palette(picture.colours))
    return html('<img alt="{}" src="{}">', clipped(picture.title, 80), address)


def legend(picture: Picture, scale: Scale) -> Markup:
    """What the colours mean."""
    if picture.colours != "rgb":
        return markup.colour_key(picture, scale)
    return html('<div class="key sectors">{}</div>', join(map(_sector, picture.keys)))


def _sector(key: ColourKey) -> Markup:
    label = '<i class="{}" style="top:{:.0%};left:{:.0%}">{}</i>'
    return html(
        '<span><img alt="Colour key" src="{}">{}</span><em>{}</em>',
        _png_of_codes(key.codes),
        join(html(label, "after" if x > 0.5 else "", y, x, text) for y, x, text in key.corners),
        clipped(key.name, 60),
    )


def png(indices: np.ndarray, colours: np.ndarray) -> str:
    """A data URL of the image whose pixels are these rows of the RGBA colours."""
    if len(colours) > 256:
        image = Image.fromarray(colours[indices])
    else:
        image = Image.fromarray(indices.astype(np.uint8))
        image.putpalette(colours.tobytes(), "RGBA")
    return _data_url(image)


def _png_of_codes(codes: np.ndarray) -> str:
    rgba = np.ascontiguousarray(packed_codes(codes)).view(np.uint8)
    return _data_url(Image.fromarray(rgba.reshape(*codes.shape, 4)))


def _data_url(image: Image.Image) -> str:
    image.save(buffer := io.BytesIO(), "png", compress_level=1)
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def chart_limits(chart: Chart) -> tuple[Limits, Limits]:
    """The ranges along x and y, never empty."""
    y = np.concatenate([[], *chart.curves.values()])
    x_range = _span(np.concatenate([chart.x, [place for _, place in chart.marks]]), 0.0)
    if not chart.log:
        return x_range, _span(y, 0.05)
    y = y[np.isfinite(y) & (y > 0)]
    low, high = _span(np.log10(np.maximum(y, y.max(initial=0) / 1e9)), 0.05)
    # Over less than two decades the ticks of a log axis crowd together.
    return x_range, (10 ** min(low, high - 2.2), 10**high)


def _span(values: np.ndarray, margin: float) -> Limits:
    values = values[np.abs(values) < 1e300]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    flat = high - low <= max(1e-12 * abs(high), 1e-300)
    extra = (abs(high) / 10 or 0.5) if flat else margin * (high - low)
    return low - extra, high + extra


def _ticks(low: float, high: float, *, whole: bool = False) -> np.ndarray:
    power = 10.0 ** math.floor(math.log10((high - low) / 6))
    step = next(s * power for s in (1, 2, 5, 10, 20) if (high - low) / (s * power) <= 6)
    step = max(step, 1) if whole and high - low >= 2 else step
    return np.arange(math.ceil(low / step), math.floor(high / step) + 1) * step


def _svg(chart: Chart, points: int) -> Markup:
    x_range, y_range = chart_limits(chart)
    if chart.log:
        y_range = math.log10(y_range[0]), math.log10(y_range[1])
    right, floor = _WIDTH - _MARGIN, _HEIGHT - _BOTTOM

    def across(x: Any) -> Any:
        return np.interp(x, x_range, (_LEFT, right))

    def up(y: Any) -> Any:
        return np.interp(y, y_range, (floor, _MARGIN))

    line = '<path class="{}" d="M{:.1f} {:.1f}{}"/><text class="{}" x="{:.1f}" y="{:.1f}">{}</text>'
    parts = []
    for tick in _ticks(*x_range):
        x = across(tick)
        parts.append(
            html(line, "grid", x, floor, f"V{_MARGIN}", "", x, floor + 15, number(tick, 5))
        )
    for tick in _ticks(*y_range, whole=chart.log):
        y, label = up(tick), number(10.0**tick, 2) if chart.log else number(tick, 4)
        parts.append(html(line, "grid", _LEFT, y, f"H{right}", "end", _LEFT - 6, y + 4, label))
    step = -(-len(chart.x) // (2 * points))
    for values, colour in zip(chart.curves.values(), CATEGORIES, strict=False):
        with np.errstate(all="ignore"):
            heights = np.log10(np.where(values > 0, values, np.nan)) if chart.log else values
        path = _path(across(chart.x[::step]), up(heights[::step]))
        parts.append(html('<path class="curve" stroke="{}" d="{}"/>', colour, path))
    for order, (label, place) in enumerate(chart.marks):
        x, y = across(place), 22 + 14 * order
        side, shift = ("end", -5) if x > _WIDTH / 2 else ("start", 5)
        parts.append(html(line, "mark", x, floor, f"V{_MARGIN}", side, x + shift, y, label))
    return html(
        '<svg class="plot" viewBox="0 0 {} {}">{}<text x="{}" y="{}">{}</text>'
        '<text transform="rotate(-90)" x="{}" y="11">{}</text></svg>',
        *(_WIDTH, _HEIGHT, join(parts), (_LEFT + right) / 2, _HEIGHT - 5),
        *(clipped(chart.x_label, 60), -floor / 2, clipped(chart.units, 40)),
    )


def _path(x: np.ndarray, y: np.ndarray) -> str:
    """A line that breaks where a value is missing. A lone point is a dot."""
    there = np.isfinite(x) & np.isfinite(y)
    joined = np.concatenate([[False], there[:-1]])
    return "".join(
        f"L{a:.1f} {b:.1f}" if follows else f"M{a:.1f} {b:.1f}h0"
        for a, b, follows in zip(x[there], y[there], joined[there], strict=True)
    )
