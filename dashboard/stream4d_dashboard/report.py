"""The report beside each EMD file: one page that needs no script, server or other file."""

import json
import math
from pathlib import Path

import tomli_w
from markupsafe import Markup

from stream4d.formats.packing import unpack_setup
from stream4d.formats.results import Results
from stream4d.model.setup import Setup
from stream4d.model.version import __version__
from stream4d_dashboard.figures.gallery import Gallery
from stream4d_dashboard.figures.kinds import Figure, Picture
from stream4d_dashboard.figures.looks import in_usual_order, stage_title
from stream4d_dashboard.figures.markup import (
    NOTHING,
    asset,
    clipped,
    facts,
    html,
    join,
    stage_summary,
    warning_list,
)
from stream4d_dashboard.figures.still import still
from stream4d_dashboard.figures.summary import frame_counts, shape_text, stage_values
from stream4d_dashboard.figures.verdict import verdict
from stream4d_dashboard.scene import Scene, scene_of

_FIGURE_BYTES = 7_000_000
_MOST_PIXELS = 448
_MOST_STAGES = 40
_MOST_TEXT = 60_000


def write_report(emd: Path, path: Path) -> None:
    """Write the report of a finished scan to `path`. It is under 10 MB whatever the scan."""
    with Results(emd) as results:
        scene, metadata, log = scene_of(results), results.metadata, results.log
        setup = unpack_setup(results.packed_setup) if results.packed_setup else None
    texts = {
        "Settings": tomli_w.dumps(scene.settings),
        "Metadata": json.dumps(metadata, indent=2, ensure_ascii=False) if metadata else "",
        "Log": "\n".join(log),
    }
    details = "<details {}><summary>{}</summary><pre>{}</pre></details>"
    page = asset("report.html").format(
        style=asset("figures.css") + asset("report.css"),
        name=clipped(emd.name),
        scan_id=clipped(scene.scan_id, 200),
        shape=shape_text(scene.scan_shape, scene.frame_shape),
        words=_words(scene),
        counts=facts(frame_counts(scene)),
        warnings=warning_list(scene.warnings),
        sections=_sections(scene, setup),
        texts=join(
            html(details, "open" * (name == "Settings"), name, clipped(text, _MOST_TEXT))
            for name, text in texts.items()
            if text
        ),
        version=__version__,
    )
    path.write_text(page, encoding="utf-8", errors="replace")


def _words(scene: Scene) -> Markup:
    """The sample and the note."""
    texts = {name: scene.settings.get("record", {}).get(name) for name in ("sample", "note")}
    template = '<p class="{}">{}</p>'
    return join(html(template, name, clipped(text, 4000)) for name, text in texts.items() if text)


def _sections(scene: Scene, setup: Setup | None) -> Markup:
    gallery, stages = (
        Gallery(scene),
        dict(list(in_usual_order(scene.stages).items())[:_MOST_STAGES]),
    )
    done = [name for name, report in stages.items() if report.status == "done"]
    reasons = join(
        html("<h3>{}</h3>{}", clipped(stage_title(name)), stage_summary(report, {}))
        for name, report in stages.items()
        if name not in done
    )
    sections = [("Overview", NOTHING, gallery.overview())]
    if setup:
        mean = gallery.find("dp_mean")
        sections.append(("Survey", verdict(mean if isinstance(mean, Picture) else None, setup), []))
    for name in done:
        summary = stage_summary(stages[name], stage_values(scene, name))
        sections.append((stage_title(name), summary, gallery.stage(name)))
    sections.append(("Other results", NOTHING, gallery.others()))
    sections.append(("Not analysed", reasons and html('<div class="left">{}</div>', reasons), []))
    drawer = _Drawer(sum(len(figures) for _, _, figures in sections))
    template = '<section><h2>{}</h2>{}<div class="figures">{}</div></section>'
    return join(
        html(template, clipped(title), summary, join(map(drawer.draw, figures)))
        for title, summary, figures in sections
        if summary or figures
    )


class _Drawer:
    """Draws figures with as much detail as the page's size allows."""

    def __init__(self, count: int) -> None:
        # Pure noise takes about 2.5 bytes of page for each pixel asked for.
        self._pixels = max(48, min(_MOST_PIXELS, math.isqrt(_FIGURE_BYTES // (3 * count + 1))))
        self._bytes_left = _FIGURE_BYTES
        self._drawn: dict[str, Markup] = {}

    def draw(self, figure: Figure) -> Markup:
        if self._bytes_left < 0:
            self._bytes_left, told = -2 * _FIGURE_BYTES, self._bytes_left < -_FIGURE_BYTES
            return NOTHING if told else html("<p>More figures are in the EMD file.</p>")
        if figure.key not in self._drawn:
            self._drawn[figure.key] = still(figure, self._pixels)
        self._bytes_left -= len(self._drawn[figure.key].encode())
        return self._drawn[figure.key]
