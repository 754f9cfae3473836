"""How figures share the grid of tiles."""

from markupsafe import Markup

from stream4d_dashboard.app.pane import Pane
from stream4d_dashboard.figures.kinds import Chart, Figure, Picture, Table
from stream4d_dashboard.figures.markup import html

CELLS = 12
"""A picture takes one cell, and a chart or a table a row of three."""

_SPARE = ("image_total", "dp_max", "dp_mean", "fem_mean", "image_abf", "bvm", "com")
_ORDER = {Picture: 0, Chart: 1, Table: 2}


def trimmed(overview: list[Figure]) -> list[Figure]:
    """What is a click away in the large views is not worth a second page."""
    for spare in _SPARE:
        if _cells(overview) > CELLS:
            overview = [figure for figure in overview if figure.key != spare]
    return overview


def pages(figures: list[Figure], *, beneath_text: bool) -> list[list[Figure]]:
    """A stage's text takes the height of a row."""
    most = CELLS - 3 * beneath_text
    filled: list[list[Figure]] = [[]]
    for figure in figures:
        if _cells([*filled[-1], figure]) > most:
            filled.append([])
        filled[-1].append(figure)
    return [sorted(page, key=lambda figure: _ORDER[type(figure)]) for page in filled]


def allotted(panes: list[Pane], page: list[Figure], *, stay: bool) -> dict[Pane, Figure | None]:
    """Each pane's figure. With `stay`, a figure keeps its pane when another comes before it.

    Moving a pane costs the browser nothing, and giving its plot another shape 10 ms.
    """
    by_key = {figure.key: figure for figure in page}
    kept = {pane: by_key.pop(pane.figure.key, None) for pane in panes if stay and pane.figure}
    others = iter(by_key.values())
    return {pane: kept.get(pane) or next(others, None) for pane in panes}


def newcomers(wanted: dict[Pane, Figure | None]) -> list[Pane]:
    """The panes that are to show another figure than they do."""
    return [
        pane
        for pane, figure in wanted.items()
        if figure and not (pane.figure and pane.figure.key == figure.key)
    ]


def columns(page: list[Figure]) -> int:
    """The number of columns in which the pictures come out largest."""
    aspects = [f.aspect() for f in page if isinstance(f, Picture)]

    def area(count: int) -> float:
        # In widths of the grid, which is taller than wide, less each tile's title and key.
        width, height = 1 / count, max(1.3 / max(_rows(page, count), 1) - 0.1, 0)
        return sum(min(width, height * aspect) ** 2 / aspect for aspect in aspects)

    return max((1, 2, 3), key=area)


def grid(page: list[Figure], count: int, *, least_rows: int) -> Markup:
    """Pictures and charts share the height that tables leave."""
    tall = max(_rows(page, count), least_rows)
    rows = f"repeat({tall}, minmax(0, 1fr))" if tall else "none"
    style = "grid-template: {} / repeat({}, minmax(0, 1fr)); max-height: {}em"
    tables = sum(isinstance(figure, Table) for figure in page)
    height = 36 * tall + 14 * tables
    return html('<style id="grid">#tiles {{ {} }}</style>', style.format(rows, count, height))


def _rows(page: list[Figure], count: int) -> int:
    pictures = sum(isinstance(figure, Picture) for figure in page)
    return -(-pictures // count) + sum(isinstance(figure, Chart) for figure in page)


def _cells(figures: list[Figure]) -> int:
    return sum(1 if isinstance(figure, Picture) else 3 for figure in figures)
