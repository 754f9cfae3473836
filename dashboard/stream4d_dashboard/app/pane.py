"""A place on the screen for one figure, which is drawn again only when it has changed."""

import math
from dataclasses import replace

import numpy as np
from markupsafe import Markup

from stream4d_dashboard.figures import markup
from stream4d_dashboard.figures.colours import (
    Contrast,
    Scale,
    choose_scale,
    packed,
    visible_part,
)
from stream4d_dashboard.figures.kinds import Chart, Figure, Picture, Table, Window
from stream4d_dashboard.figures.markup import NOTHING, html, number
from stream4d_dashboard.figures.still import legend

Drawing = np.ndarray | Chart
"""Packed RGBA pixels, or a chart."""

CANVAS = Markup('<div class="canvas" data-keep></div>')
_LOOK = ("key", "units", "limits", "pixel_size", "tallness")
_STEADY = 0.04
_FEWEST_PIXELS = 4


class Pane:
    """`key` names the figure that the viewer wants here, and `figure` is the one that is shown.

    Attributes
    ----------
    drawing
        What has yet to be sent to the pane's plot.
    """

    def __init__(self, name: str, key: str = "") -> None:
        self.name, self.key = name, key
        self.contrast = Contrast()
        self.figure: Figure | None = None
        self.scale = Scale(0.0, 1.0)
        self.drawing: Drawing | None = None
        self.pointer: tuple[float, float] | None = None
        self._zoomed: Window | None = None
        self._extent = (1, 1)
        self._drawn_with: object = None
        self._legend = self._notes = NOTHING

    @property
    def window(self) -> Window:
        return self._zoomed or (0, self._extent[0], 0, self._extent[1])

    def is_behind(self, figure: Figure | None) -> bool:
        """Whether it shows this figure, but with older values."""
        shown = self.figure
        if isinstance(shown, Picture) and isinstance(figure, Picture) and _rescaled(shown, figure):
            return False  # a wrong scale bar must not wait
        return bool(shown and figure and shown.key == figure.key and not _same(shown, figure))

    def show(self, figure: Figure | None, pixels: int, *, moving: bool = False) -> None:
        """While a scan is `moving`, detail and the last few per cent of contrast can wait."""
        before, self.figure = self.figure, figure
        if isinstance(figure, Picture) and figure.extent != self._extent:
            self._extent, self._zoomed = figure.extent, None
        drawn_with = self.contrast, self.window, pixels, moving
        if before and figure and _same(before, figure) and drawn_with == self._drawn_with:
            return
        steady = moving and bool(before and figure and before.key == figure.key)
        steady, self._drawn_with = steady and drawn_with == self._drawn_with, drawn_with
        self._legend = self._notes = NOTHING
        if isinstance(figure, Picture):
            self._paint(figure, pixels, quick=moving and figure.space == "real", steady=steady)
        elif isinstance(figure, Chart):
            self.drawing, self._legend = figure, markup.chart_key(figure)
        elif isinstance(figure, Table):
            self._legend = markup.table(figure)

    def _paint(self, picture: Picture, pixels: int, *, quick: bool, steady: bool) -> None:
        scale = choose_scale(picture, self.contrast)
        if not (steady and scale.near(self.scale, _STEADY)):
            self.scale = scale
        values = visible_part(picture, self.window, pixels, quick=quick)
        self.drawing = packed(values, picture, self.scale)
        self._legend = legend(picture, self.scale)
        self._notes = markup.annotations(picture, self.window)

    def markup(
        self, overlay: Markup = NOTHING, *, empty: str = "", style: str = "", place: int = 0
    ) -> Markup:
        """The figure's element. The canvas, which holds the plot, is always at the same place."""
        figure = self.figure
        kind = type(figure).__name__.lower() if figure else "empty"
        aspect = figure.aspect(self.window) if isinstance(figure, Picture) else None
        notes = self._notes if figure else html("<p>{}</p>", empty)
        return html(
            '<figure id="{}" class="{} {}" data-key="{}" style="order:{}">{}{}{}</figure>',
            *(self.name, kind, style, figure.key if figure else "", place),
            markup.caption(figure) if figure else Markup("<figcaption></figcaption>"),
            markup.framed(CANVAS, overlay + notes, aspect),
            self._legend,
        )

    def place(self, share: list[float]) -> tuple[float, float]:
        """From shares of the frame's height and width to (row, column)."""
        top, bottom, left, right = self.window
        return top - 0.5 + share[0] * (bottom - top), left - 0.5 + share[1] * (right - left)

    def cell(self, share: list[float]) -> tuple[int, int]:
        """The nearest position or pixel in the picture."""
        row, col = np.clip(np.round(self.place(share)), 0, np.subtract(self._extent, 1))
        return int(row), int(col)

    def readout(self) -> str:
        """The value under the pointer."""
        picture = self.figure
        if self.pointer is None or not isinstance(picture, Picture):
            return ""
        row, col = self.cell(list(self.pointer))
        if picture.colours == "rgb":
            return f"({row}, {col})"
        rows, cols = picture.data.shape
        value = picture.data[row * rows // picture.extent[0], col * cols // picture.extent[1]]
        value = abs(value) if picture.colours == "wheel" else float(value)
        text = (
            f"{number(value * picture.factor, 4)} {picture.units}"
            if np.isfinite(value)
            else "empty"
        )
        return f"({row}, {col})  {markup.clipped(text, 40)}"

    def zoom(self, factor: float, share: list[float]) -> None:
        """Magnify about a point, keeping the picture's shape."""
        window, place = self.window, self.place(share)
        longest = max(window[1] - window[0], window[3] - window[2])
        wanted = (math.floor if factor > 1 else math.ceil)(longest / factor)
        part = min(max(wanted, _FEWEST_PIXELS) / max(self._extent), 1.0)
        rows, cols = (max(1, round(part * size)) for size in self._extent)
        self._move(place[0] + 0.5 - share[0] * rows, place[1] + 0.5 - share[1] * cols, rows, cols)

    def pan(self, start: Window, shift: list[float]) -> None:
        """Slide the window that a drag began with, by shares of its size."""
        rows, cols = start[1] - start[0], start[3] - start[2]
        self._move(start[0] - shift[0] * rows, start[2] - shift[1] * cols, rows, cols)

    def _move(self, top: float, left: float, rows: int, cols: int) -> None:
        top = min(max(round(top), 0), self._extent[0] - rows)
        left = min(max(round(left), 0), self._extent[1] - cols)
        self._zoomed = (
            None if (rows, cols) == self._extent else (top, top + rows, left, left + cols)
        )

    @property
    def is_zoomed(self) -> bool:
        return self._zoomed is not None

    def unzoom(self) -> None:
        self._zoomed = None

    def choose(self, key: str) -> None:
        """Limits that were set for another figure would mean nothing for this one."""
        if key != self.key:
            self.key, self.contrast = key, Contrast()

    def set_contrast(self, **changes: float | bool | None) -> None:
        self.contrast = replace(self.contrast, **changes)  # type: ignore[arg-type]


def _rescaled(first: Picture, second: Picture) -> bool:
    return (first.pixel_size, first.tallness) != (second.pixel_size, second.tallness)


def _same(first: Figure, second: Figure) -> bool:
    if isinstance(first, Picture) and isinstance(second, Picture):
        same_look = all(getattr(first, part) == getattr(second, part) for part in _LOOK)
        return first.data is second.data and same_look
    if isinstance(first, Chart) and isinstance(second, Chart):
        pairs = zip(
            [first.x, *first.curves.values()], [second.x, *second.curves.values()], strict=False
        )
        same_text = (first.key, first.note) == (second.key, second.note)
        return same_text and all(np.array_equal(*p, equal_nan=True) for p in pairs)
    return first is second
