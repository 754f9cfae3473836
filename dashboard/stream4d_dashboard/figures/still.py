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
    choose_scale,
    colour_indices,
    palette,
    visible_part,
)
from stream4d_dashboard.figures.kinds import Chart, Figure, Limits, Picture
from stream4d_dashboard.figures.markup import NOTHING, clipped, html, join, number

_WIDTH, _HEIGHT, _LEFT, _BOTTOM, _MARGIN = 560, 280, 58, 40, 10


def still(
    figure: Figure, pixels: int, *, overlay: Markup = NOTHING, key: Markup | None = None
) -> Markup:
    """A whole figure, with about `pixels` of detail along a side.

    A picture may have an `overlay`, and a `key` in place of its colour bar.
    """
    if isinstance(figure, Picture):
        scale, window = choose_scale(figure), figure.whole
        values = visible_part(figure, window, pixels, quick=False)
        image = png(colour_indices(values, figure, scale), palette(figure.colours))
        body = html('<img alt="{}" src="{}">', clipped(figure.title, 80), image)
        body = markup.framed(body, overlay + markup.annotations(figure, window), window)
        body += markup.colour_key(figure, scale) if key is None else key
    elif isinstance(figure, Chart):
        body = _svg(figure, pixels) + markup.chart_key(figure)
    else:
        body = markup.table(figure)
    template = '<figure class="{}" data-key="{}">{}{}</figure>'
    kind = type(figure).__name__.lower()
    return html(template, kind, clipped(figure.key), markup.caption(figure), body)


def png(indices: np.ndarray, colours: np.ndarray) -> str:
    """A data URL of the image whose pixels are these rows of the RGBA colours."""
    if len(colours) > 256:
        image = Image.fromarray(colours[indices])
    else:
        image = Image.fromarray(indices.astype(np.uint8))
        image.putpalette(colours.tobytes(), "RGBA")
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
