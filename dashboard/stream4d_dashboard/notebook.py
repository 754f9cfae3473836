"""A finished scan in a notebook: a summary with thumbnails, and a plot of any result."""

# Bokeh's type stubs lack many of its models and arguments.
# mypy: disable-error-code="arg-type, attr-defined, name-defined"

from typing import Any

import numpy as np
from bokeh import models
from bokeh.layouts import gridplot

from stream4d.formats.results import Results
from stream4d.model.errors import InputError
from stream4d_dashboard.figures import colours, markup
from stream4d_dashboard.figures.gallery import Gallery
from stream4d_dashboard.figures.kinds import Chart, Figure, Picture, Table
from stream4d_dashboard.figures.looks import CENTRED
from stream4d_dashboard.figures.markup import clipped, html, join
from stream4d_dashboard.figures.plots import CARD, DIM, LINE, TEXT, ChartPlot, add_axis, plain
from stream4d_dashboard.figures.still import still
from stream4d_dashboard.figures.summary import frame_counts, shape_text
from stream4d_dashboard.scene import Scene, scene_of

_THUMBNAILS, _THUMBNAIL_PIXELS = 12, 112
_PLOT_PIXELS, _PLOT_SIDE, _TABLE_ROWS = 1024, 380, 1000


def summary_html(results: Results) -> str:
    """The frame counts, warnings, stages, chief figures and the names of the results."""
    scene = scene_of(results)
    pictures = [figure for figure in Gallery(scene).overview() if isinstance(figure, Picture)]
    stages = {name: report.status for name, report in scene.stages.items()}
    return str(
        markup.asset("summary.html").format(
            style=markup.asset("figures.css"),
            scan_id=clipped(scene.scan_id, 200),
            name=clipped(results.path.name),
            shape=shape_text(scene.scan_shape, scene.frame_shape),
            facts=markup.facts(frame_counts(scene) | stages),
            warnings=markup.warning_list(scene.warnings, most=10),
            figures=join(still(p, _THUMBNAIL_PIXELS) for p in pictures[:_THUMBNAILS]),
            names=join(html("<span>{}</span> ", clipped(name)) for name in results),
        )
    )


def plot(results: Results, name: str) -> Any:
    """A Bokeh plot of a result: a grid of them for a stack, and a table for a table."""
    gallery = Gallery(scene_of(results))
    if name not in gallery.results:
        results.result(name)  # says why it is missing
    plots = [_plot(figure, _zero(figure, gallery.scene)) for figure in gallery.figures(name)]
    if not plots:
        raise InputError(f"{name} is empty, so there is nothing to plot")
    return plots[0] if len(plots) == 1 else gridplot(plots, ncols=2)


def _zero(figure: Figure, scene: Scene) -> tuple[float, float]:
    """The pixel at which the axes are zero: the origin, on a pattern whose axes are in Å⁻¹."""
    if not isinstance(figure, Picture) or figure.space != "diffraction" or not figure.pixel_size:
        return 0.0, 0.0
    if figure.key in CENTRED or "beam_x" not in scene.stats:
        return (figure.extent[0] - 1) / 2, (figure.extent[1] - 1) / 2
    return scene.stats["beam_x"], scene.stats["beam_y"]


def _plot(figure: Figure, zero: tuple[float, float]) -> Any:
    if isinstance(figure, Table):
        return _table(figure)
    drawn = _chart(figure) if isinstance(figure, Chart) else _picture(figure, zero)
    title = f"{figure.title}  {figure.note}".strip()
    drawn.title = models.Title(text=plain(title), text_color=TEXT)
    wheel = models.WheelZoomTool(zoom_on_axis=False)
    drawn.add_tools(models.PanTool(), wheel, models.ResetTool(), models.SaveTool())
    drawn.update(toolbar_location="above", background_fill_color=CARD, border_fill_color=CARD)
    drawn.toolbar.logo = None
    return drawn


def _table(table: Table) -> models.DataTable:
    names = table.data.dtype.names or ()
    # A column's title is read as HTML.
    columns = [
        models.TableColumn(field=f"c{at}", title=str(html("{}", name)))
        for at, name in enumerate(names)
    ]
    rows = table.data[:_TABLE_ROWS]
    values = {f"c{at}": [markup.number(v, 6) for v in rows[name]] for at, name in enumerate(names)}
    source = models.ColumnDataSource(values)
    return models.DataTable(
        source=source, columns=columns, height=240, reorderable=False, sortable=False
    )


def _chart(chart: Chart) -> models.Plot:
    drawn = ChartPlot(chart)
    drawn.plot.update(width=640, height=340)
    if len(chart.curves) > 1:
        items = [
            models.LegendItem(label={"value": label}, renderers=[line])
            for label, line in zip(chart.curves, drawn.lines, strict=False)
        ]
        look = {"label_text_color": TEXT, "background_fill_color": CARD, "border_line_color": LINE}
        drawn.plot.add_layout(models.Legend(items=items, click_policy="hide", **look))
    return drawn.plot


def _picture(picture: Picture, zero: tuple[float, float]) -> models.Plot:
    size, real = picture.pixel_size or 1.0, picture.space != "diffraction"
    units = "px" if not picture.pixel_size else "Å" if real else "Å⁻¹"
    (rows, cols), aspect = picture.extent, markup.drawn_aspect(picture.aspect())
    height = size * picture.tallness
    top, left = -(zero[0] + 0.5) * height, -(zero[1] + 0.5) * size
    drawn = models.Plot(
        x_range=models.Range1d(left, left + cols * size),
        y_range=models.Range1d(top + rows * height, top),
        frame_width=round(_PLOT_SIDE * min(aspect, 1)),
        frame_height=round(_PLOT_SIDE / max(aspect, 1)),
        outline_line_color=LINE,
    )
    for side, axis in (("left", "x"), ("below", "y")):
        add_axis(drawn, side, f"{axis if real else 'q' + axis} ({units})")
    place = {"image": "image", "x": left, "y": top, "dw": cols * size, "dh": rows * height}
    values = colours.visible_part(picture, picture.whole, _PLOT_PIXELS, quick=False)
    scale = colours.choose_scale(picture)
    if picture.colours in ("wheel", "rgb"):
        pixels = colours.packed(values, picture, scale)
        drawn.add_glyph(models.ColumnDataSource({"image": [pixels]}), models.ImageRGBA(**place))
        return drawn
    mapper = _mapper(picture, scale)
    source = models.ColumnDataSource({"image": [(values * picture.factor).astype(np.float32)]})
    drawn.add_glyph(source, models.Image(color_mapper=mapper, **place))
    bar = models.ColorBar(color_mapper=mapper, title=plain(picture.units), width=12)
    bar.update(background_fill_color=CARD, major_label_text_color=DIM, title_text_color=DIM)
    drawn.add_layout(bar, "right")
    drawn.add_tools(models.HoverTool(tooltips=[("x, y", "$y, $x"), ("value", "@image")]))
    return drawn


def _mapper(picture: Picture, scale: colours.Scale) -> models.ColorMapper:
    codes = colours.hex_colours(picture.colours)
    if picture.colours == "labels":
        labels = range(int(scale.high + 0.5))
        codes = [codes[0], *(codes[1 + label % (len(codes) - 1)] for label in labels)]
    kind = models.LogColorMapper if scale.log else models.LinearColorMapper
    return kind(palette=codes, low=scale.low, high=scale.high, nan_color="#00000000")
