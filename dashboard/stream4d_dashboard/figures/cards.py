"""A scan in brief, as the dashboard and `index.html` list it."""

from markupsafe import Markup

from stream4d.finalize.catalog import ScanEntry
from stream4d.model.calibration import both_steps
from stream4d_dashboard.figures.kinds import Picture
from stream4d_dashboard.figures.looks import in_usual_order, stage_title
from stream4d_dashboard.figures.markup import NOTHING, clipped, html, join, warning_list
from stream4d_dashboard.figures.still import image
from stream4d_dashboard.figures.summary import field_of_view, shape_text

_THUMBNAIL_PIXELS = 96
_MOST_WARNINGS = 2


def card(entry: ScanEntry) -> Markup:
    texts = {"sample": entry.sample, "note": entry.note}
    return html(
        '<div class="thumbnail">{}</div><div class="words"><b>{}</b>{}{}{}</div>',
        _thumbnail(entry),
        clipped(entry.path.name),
        join(html("<small>{}</small>", clipped(line)) for line in _lines(entry)),
        join(html('<p class="{}">{}</p>', k, clipped(text)) for k, text in texts.items() if text),
        warning_list(entry.warnings, most=_MOST_WARNINGS),
    )


def matches(entry: ScanEntry, search: str) -> bool:
    """Whether every word of the search is somewhere in the scan's text."""
    parts = [entry.path.name, entry.sample, entry.note, *_lines(entry), *entry.warnings]
    text = " ".join(filter(None, parts)).casefold()
    return all(word in text for word in search.casefold().split())


def _lines(entry: ScanEntry) -> list[str]:
    facts = [f"{entry.time:%Y-%m-%d %H:%M}", shape_text(entry.scan_shape)]
    facts += [field_of_view(entry.scan_shape, both_steps(entry.step))] if entry.step else []
    analyses = in_usual_order(dict.fromkeys(entry.analyses))
    return [" · ".join(facts), ", ".join(map(stage_title, analyses))]


def _thumbnail(entry: ScanEntry) -> Markup:
    if entry.thumbnail is None or not entry.thumbnail.size:
        return NOTHING
    picture = Picture("", "Thumbnail", entry.thumbnail, "real", entry.scan_shape, "grey")
    return image(picture, _THUMBNAIL_PIXELS)
