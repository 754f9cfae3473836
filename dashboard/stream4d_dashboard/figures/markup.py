"""The HTML about a figure: its title, colour bar, scale bar and axes.

All markup is built with `html`, which escapes its values, so that text always stays text.
"""

import math
from collections.abc import Iterable, Mapping
from functools import cache
from importlib import resources
from typing import Any

import numpy as np
from markupsafe import Markup, escape

from stream4d.model.record import StageReport
from stream4d_dashboard.figures.colours import CATEGORIES, Scale, hex_colours
from stream4d_dashboard.figures.kinds import Chart, Colours, Figure, Picture, Table, Window
from stream4d_dashboard.figures.looks import spoken

NOTHING = Markup()
MOST_ASPECT = 24
"""A scan thinner than this, such as a line scan, is widened so that it can be seen."""
_UNITS = {
    "_deg": "°",
    "_px": " px",
    "_per_A3": " Å⁻³",
    "_per_A": " Å⁻¹",
    "_A": " Å",
    "_rad": " rad",
}
_MOST_ROWS, _MOST_COLUMNS, _MOST_LABELS = 40, 16, len(CATEGORIES)


def html(template: str, *values: Any) -> Markup:
    """A template filled with escaped values. Values that are markup already stay so."""
    # Several times quicker than Markup.format, and a screen takes hundreds of these.
    safe = [v if isinstance(v, Markup | int | float) else escape(v) for v in values]
    return Markup(template.format(*safe))


def join(parts: Iterable[Markup]) -> Markup:
    return NOTHING.join(parts)


@cache
def asset(name: str) -> Markup:
    path = resources.files("stream4d_dashboard") / "assets" / name
    return Markup(path.read_text(encoding="utf-8"))


def clipped(text: Any, most: int = 400) -> str:
    """Text of bounded length that can be encoded, whatever a stream put in it."""
    text = str(text)
    text = text if len(text) <= most else text[: most - 1] + "…"
    return text.encode(errors="replace").decode()


def number(value: Any, digits: int = 3) -> str:
    """A value in few characters."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, int | float | np.integer | np.floating):
        return clipped(value)
    if not math.isfinite(value):
        return "–"
    if isinstance(value, int | np.integer) or 10**digits <= abs(value) < 10 ** (digits + 3):
        text = f"{value:,.0f}"
    else:
        text = f"{value + 0.0:.{digits}g}".replace("e+0", "e").replace("e-0", "e-")
    return text.replace("-", "−")


def caption(figure: Figure) -> Markup:
    swatch = NOTHING
    if isinstance(figure, Picture) and figure.label is not None:
        swatch = html('<i style="background:{}"></i>', CATEGORIES[figure.label % len(CATEGORIES)])
    template = '<figcaption title="{1} {2}">{0}<b>{1}</b><small>{2}</small></figcaption>'
    return html(template, swatch, clipped(figure.title, 80), clipped(figure.note, 120))


def drawn_aspect(aspect: float) -> float:
    return min(max(aspect, 1 / MOST_ASPECT), MOST_ASPECT)


def framed(body: Markup, overlay: Markup = NOTHING, aspect: float | None = None) -> Markup:
    """A figure's drawing, which keeps that shape if one is given."""
    style = f"--aspect:{drawn_aspect(aspect):.5f}" if aspect else ""
    template = '<div class="well"><div class="frame" style="{}">{}{}</div></div>'
    return html(template, style, body, overlay)


def annotations(picture: Picture, window: Window) -> Markup:
    """The scale bar, and the axes if the picture has them."""
    width = window[3] - window[2]
    length, label = scale_bar(picture, width)
    bar = html('<div class="scale" style="width:{:.2f}%">{}</div>', 100 * length / width, label)
    if picture.space == "other" and not picture.pixel_size:
        bar = NOTHING
    return bar if picture.axes_deg is None else bar + _axes(picture.axes_deg)


def scale_bar(picture: Picture, width: float) -> tuple[float, str]:
    """A round length of up to a third of the width, in the picture's pixels, and its label."""
    size = picture.pixel_size or 1.0
    most = width * size / 3 if picture.pixel_size else max(width / 3, 1)
    power = 10.0 ** math.floor(math.log10(most))
    length = max(step * power for step in (1, 2, 5) if step * power <= most * 1.000001)
    unit, per = "px", 1.0
    if picture.pixel_size and picture.space == "diffraction":
        unit = "Å⁻¹"
    elif picture.pixel_size:
        unit, per = length_unit(length)
    return length / size, f"{length / per:g} {unit}"


def length_unit(length: float) -> tuple[str, float]:
    """The unit that suits a length in Å, and its size in Å."""
    return ("µm", 1e4) if length >= 1e4 else ("nm", 10) if length >= 10 else ("Å", 1)


def _axes(x_deg: float) -> Markup:
    arrows = []
    for name, angle in (("x", x_deg), ("y", x_deg + 90)):
        down, right = math.cos(math.radians(angle)), math.sin(math.radians(angle))
        template = (
            '<path d="M0 0V20m-3-5l3 5 3-5" transform="rotate({:.1f})"/>'
            '<text x="{:.1f}" y="{:.1f}">{}</text>'
        )
        arrows.append(html(template, -angle, 27 * right, 27 * down + 3, name))
    # The box is centred between the two arrows, whichever way they point.
    middle = math.radians(x_deg + 45)
    left, top = 18 * math.sin(middle) - 24, 18 * math.cos(middle) - 24
    template = '<svg class="axes" viewBox="{:.1f} {:.1f} 48 48">{}</svg>'
    return html(template, left, top, join(arrows))


def colour_key(picture: Picture, scale: Scale) -> Markup:
    """What the colours mean."""
    units = clipped(picture.units, 24).replace("pixels", "px")
    if picture.colours == "labels":
        count = int(scale.high + 0.5)
        if count > _MOST_LABELS:  # the colours repeat, and so name nothing
            return html('<div class="key">{:,} in all</div>', count)
        names = [*picture.labels, *map(str, range(len(picture.labels), count))]
        return swatches(names[:count])
    if picture.colours == "wheel":
        template = (
            '<div class="key wheel"><i style="background:{}"></i><span>0 to {} {}</span></div>'
        )
        return html(template, _gradient("wheel"), number(scale.high), units)
    # Enough digits to tell the two ends apart.
    spread = (scale.high - scale.low) / max(abs(scale.low), abs(scale.high))
    digits = min(max(2, 2 - math.floor(math.log10(spread))), 8)
    middle = f"0 {units}" if picture.colours == "diverging" else units
    return html(
        '<div class="key bar"><i style="background:{}"></i><span>{}</span><em>{}</em>'
        "<span>{}</span></div>",
        _gradient(picture.colours),
        number(scale.low, digits),
        ", ".join(filter(None, [middle, "log" * scale.log])),
        number(scale.high, digits),
    )


@cache
def _gradient(colours: Colours) -> str:
    codes = hex_colours(colours)
    if colours != "wheel":
        return f"linear-gradient(90deg,{','.join([*codes[:-1:16], codes[-1]])})"
    # 0° is down and angles turn anticlockwise, while CSS turns clockwise.
    rim = ",".join([codes[0], *codes[-6::-6]])
    return f"radial-gradient(closest-side,#000,#0000),conic-gradient(from 180deg,{rim})"


def swatches(names: list[str], *, more: int = 0) -> Markup:
    parts = [
        html('<span><i style="background:{}"></i>{}</span>', colour, clipped(name, 32))
        for name, colour in zip(names, CATEGORIES, strict=False)
        if name
    ]
    parts += [html("<span>+{}</span>", more)] if more > 0 else []
    return html('<div class="key swatches">{}</div>', join(parts))


def chart_key(chart: Chart) -> Markup:
    return swatches(list(chart.curves), more=len(chart.curves) - len(CATEGORIES))


def table(figure: Table) -> Markup:
    names = (figure.data.dtype.names or ())[:_MOST_COLUMNS]
    rows = [join(html("<th>{}</th>", clipped(name, 32)) for name in names)]
    rows += [
        join(html("<td>{}</td>", number(row[name], 4)) for name in names)
        for row in figure.data[:_MOST_ROWS]
    ]
    if len(figure.data) > _MOST_ROWS:
        rows.append(html('<td colspan="99">and {:,} more</td>', len(figure.data) - _MOST_ROWS))
    body = join(html("<tr>{}</tr>", row) for row in rows)
    return html('<div class="table"><table>{}</table></div>', body)


def facts(values: Mapping[str, Any]) -> Markup:
    """Named values as a list. Empty ones are left out."""
    template = '<div class="{}"><dt>{}</dt><dd>{}</dd></div>'
    given = [(name, value) for name, value in values.items() if str(value) not in ("", "None")]
    texts = dict(_fact(clipped(name, 60), value) for name, value in given[:60])
    parts = (
        html(template, "long" * (len(name + text) > 34), name, text) for name, text in texts.items()
    )
    return html('<dl class="facts">{}</dl>', join(parts))


def _fact(name: str, value: Any) -> tuple[str, str]:
    """A unit at the end of the name moves to the value."""
    ending = next((ending for ending in _UNITS if name.endswith(ending)), "")
    return spoken(name.removesuffix(ending)), number(value, 4) + _UNITS.get(ending, "")


def warning_list(warnings: Iterable[str], *, most: int = 100) -> Markup:
    texts = [clipped(warning, 1000) for warning in warnings]
    texts[most:] = [f"and {len(texts) - most} more"] if len(texts) > most else []
    items = (html('<li title="{0}">{0}</li>', text[:1].upper() + text[1:]) for text in texts)
    return html('<ul class="warnings">{}</ul>', join(items))


def stage_summary(report: StageReport, values: Mapping[str, Any]) -> Markup:
    """Why a stage gave nothing, or else its warnings and single figures."""
    if report.status != "done":
        template = '<p class="reason {}"><b>{}</b> {}</p>'
        return html(
            template, report.status, f"{spoken(report.status)}:", clipped(report.reason, 999)
        )
    return warning_list(report.warnings, most=20) + facts(values)
