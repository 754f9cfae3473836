"""`index.html`: an output folder's scans, each with a link to its report. It runs no script."""

from pathlib import Path
from urllib.parse import quote

from markupsafe import Markup

from stream4d.finalize.catalog import ScanEntry, list_scans
from stream4d_dashboard.figures.cards import card
from stream4d_dashboard.figures.markup import asset, clipped, html, join


def write_index(folder: Path, path: Path) -> None:
    entries = list_scans(folder)
    page = asset("index.html").format(
        style=asset("figures.css") + asset("report.css"),
        folder=clipped(folder.absolute().name),
        count=f"{len(entries)} scan{'s' * (len(entries) != 1)}",
        cards=join(map(_linked, entries)),
    )
    path.write_text(page, encoding="utf-8", errors="replace")


def _linked(entry: ScanEntry) -> Markup:
    if not entry.has_report:
        return html('<div class="card">{}</div>', card(entry))
    address = quote(entry.path.with_suffix(".html").name, errors="replace")
    return html('<a class="card" href="./{}">{}</a>', address, card(entry))
