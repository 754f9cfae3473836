"""Figures as Bokeh plots."""

# Bokeh's type stubs lack many of its models and arguments.
# mypy: disable-error-code="arg-type, attr-defined, name-defined"

import re

import numpy as np
from bokeh import models

from stream4d_dashboard.figures.colours import CATEGORIES, Scale
from stream4d_dashboard.figures.kinds import Chart
from stream4d_dashboard.figures.looks import TRACES
from stream4d_dashboard.figures.markup import clipped
from stream4d_dashboard.figures.still import chart_limits

CARD, LINE, TEXT, DIM, MARK = "#12171f", "#263040", "#dde4ee", "#8d9bb0", "#ff6b7a"
_STEADY = 0.04


def plain(text: str) -> models.PlainText:
    """Text that Bokeh does not search for formulas."""
    return models.PlainText(clipped(text, 80))


def add_axis(plot: models.Plot, side: str, label: str, *, log: bool = False) -> models.Axis:
    axis = (models.LogAxis if log else models.LinearAxis)(
        axis_label=plain(label) if label else None,
        axis_label_text_color=DIM,
        axis_label_text_font_style="normal",
        axis_label_text_font_size="12px",
        axis_label_standoff=2,
        major_label_text_color=DIM,
        axis_line_color=LINE,
        major_tick_line_color=LINE,
        minor_tick_line_color=None,
    )
    axis.ticker.desired_num_ticks = 4 if side == "left" else 6
    plot.add_layout(axis, side)
    return axis


class ChartPlot:
    """A chart's plot, which can take new values for as long as it `suits` them."""

    def __init__(self, chart: Chart) -> None:
        self._form = self._form_of(chart)
        self._heights: Scale | None = None
        self.source = models.ColumnDataSource()
        self._marks = models.ColumnDataSource()
        self.plot = plot = models.Plot(
            x_range=models.Range1d(),
            y_range=models.Range1d(),
            y_scale=models.LogScale() if chart.log else models.LinearScale(),
            background_fill_color=CARD,
            border_fill_color=CARD,
            outline_line_color=None,
            toolbar_location=None,
            min_border_right=12,
            title=None,
        )
        axes = (
            add_axis(plot, "below", chart.x_label),
            add_axis(plot, "left", chart.units, log=chart.log),
        )
        for dimension, axis in enumerate(axes):
            plot.add_layout(models.Grid(dimension=dimension, axis=axis, grid_line_color=LINE))
        self.lines = [
            plot.add_glyph(self.source, models.Line(x="x", y=f"y{n}", line_color=c, line_width=1.8))
            for n, c in zip(range(len(chart.curves)), CATEGORIES, strict=False)
        ]
        if chart.key in TRACES:  # a pass between two that were dropped would make no line
            for n, colour in zip(range(len(chart.curves)), CATEGORIES, strict=False):
                dots = models.Scatter(x="x", y=f"y{n}", size=5, fill_color=colour, line_color=None)
                plot.add_glyph(self.source, dots)
        self.show(chart)
        if chart.marks:
            self._draw_marks()
        names = [re.sub(r"\W", " ", name) or "value" for name in chart.curves][: len(self.lines)]
        tips = [("at", "@x{%.4g}"), *((name, f"@y{n}{{%.4g}}") for n, name in enumerate(names))]
        formats = {f"@{column}": "printf" for column in self.source.data}
        hover = models.HoverTool(
            renderers=self.lines[:1], tooltips=tips, formatters=formats, mode="vline"
        )
        plot.add_tools(hover)

    def _draw_marks(self) -> None:
        self.plot.add_glyph(self._marks, models.VSpan(x="x", line_color=MARK, line_dash="dashed"))
        names = models.Text(x="x", y="y", text="name", x_offset="shift", text_align="side")
        names.update(text_color=MARK, text_font_size="11px", text_baseline="top", y_offset=4)
        self.plot.add_glyph(self._marks, names)

    @staticmethod
    def _form_of(chart: Chart) -> tuple[object, ...]:
        return chart.key, chart.log, chart.x_label, chart.units, len(chart.curves), not chart.marks

    def suits(self, chart: Chart) -> bool:
        return self._form == self._form_of(chart)

    def show(self, chart: Chart) -> None:
        (left, right), (bottom, top) = chart_limits(chart)
        curves = [np.where(y > 0, y, np.nan) if chart.log else y for y in chart.curves.values()]
        self.source.data = {"x": chart.x} | {f"y{n}": y for n, y in enumerate(curves)}
        room = (right - left) / 50 if chart.key in TRACES else 0  # for the latest dot
        self.plot.x_range.update(start=left, end=right + room)
        # New axes cost the browser far more than new curves, and jitter besides.
        if not (self._heights and self._heights.near(Scale(bottom, top, chart.log), _STEADY)):
            self._heights = Scale(bottom, top, chart.log)
            self.plot.y_range.update(start=bottom, end=top)
        top = self._heights.high
        if chart.marks:
            late = [place > (left + right) / 2 for _, place in chart.marks]
            self._marks.data = {
                "name": [name for name, _ in chart.marks],
                "x": [place for _, place in chart.marks],
                "y": [top] * len(late),
                "side": ["right" if is_late else "left" for is_late in late],
                "shift": [-5 if is_late else 5 for is_late in late],
            }


class PixelPlot:
    """Coloured pixels that fill their plot. The page puts each `change` into its source."""

    def __init__(self, name: str) -> None:
        self._shown = np.zeros((1, 1), np.uint32)
        source = models.ColumnDataSource({"image": [self._shown.copy()]}, name=name)
        self.plot = models.Plot(
            x_range=models.Range1d(0, 1),
            y_range=models.Range1d(1, 0),
            min_border=0,
            title=None,
            background_fill_color=None,
            border_fill_color=None,
            outline_line_color=None,
            toolbar_location=None,
        )
        glyph = models.ImageRGBA(image="image", x=0, y=0, dw=1, dh=1)
        self.plot.add_glyph(source, glyph)

    def change(self, pixels: np.ndarray) -> tuple[int | None, np.ndarray] | None:
        """The first row that differs and the rows up to the last. No row means a new shape."""
        before, self._shown = self._shown, pixels
        if before.shape != pixels.shape:
            return None, pixels.copy()
        rows = np.flatnonzero((before != pixels).any(axis=1))
        return (int(rows[0]), pixels[rows[0] : rows[-1] + 1].copy()) if len(rows) else None
