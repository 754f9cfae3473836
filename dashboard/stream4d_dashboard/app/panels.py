"""The panel that opens over the tiles: the settings, or the folder's scans."""

import json
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any
from urllib.parse import quote

from markupsafe import Markup

from stream4d.finalize.catalog import ScanEntry
from stream4d.model.crystal import BUILT_IN
from stream4d.model.record import StageReport
from stream4d_dashboard.app.form import ENTRIES, Form, as_text, asked_for, entry_of, tip_of
from stream4d_dashboard.app.viewer import Viewer
from stream4d_dashboard.app.widgets import button, group, menu, remark, text_box
from stream4d_dashboard.figures.cards import card, matches
from stream4d_dashboard.figures.looks import stage_title
from stream4d_dashboard.figures.markup import NOTHING, clipped, html, join

_MOST_CARDS = 50
_LONG_STAGES = ("ptycho",)
"""The others are over before a Cancel button could be found."""


def panel(viewer: Viewer) -> Markup:
    make = {"settings": _settings, "scans": _scans}.get(viewer.panel)
    return html('<section id="panel">{}</section>', make(viewer) if make else NOTHING)


def _head(title: str, *parts: Markup) -> Markup:
    close = button("Close", ("open_panel", ""))
    return html('<div class="row head"><h2>{}</h2>{}{}</div>', title, join(parts), close)


def _settings(viewer: Viewer) -> Markup:
    form, subject, state = viewer.form, viewer.subject, viewer.live_state
    finished = bool(subject and subject.stamp and subject.setup)
    targets = group(
        button("Next scans", ("aim_form", False), on=not form.for_file, enabled=bool(state)),
        button("This scan", ("aim_form", True), on=form.for_file, enabled=finished),
    )
    if form.for_file:
        settings = subject.scene.settings if subject and finished else {}
        about = f"For {subject.path.name}." if subject and finished else "It is not finished."
        about += " Its frames stay as they are." * finished
    else:
        settings = state.settings if state else {}
        about = "Empty values come from the camera or the data; the last scan's are in grey."
    found = _found(viewer)
    fields = join(_field(form, key, settings, found.get(key, "")) for key in ENTRIES)
    fields += _crystals(viewer, settings)
    label = "Apply and analyse again" if form.for_file else "Apply"
    ready = finished and not viewer.library.amender.running if form.for_file else bool(state)
    return _head("Settings", targets) + html(
        '<div class="body"><p class="hint">{}</p><div class="fields">{}</div>'
        '<p class="hint">Click the direct beam on the pattern to set the origin.</p>{}</div>'
        '<p class="refusal">{}</p><div class="row foot">{}{}</div>',
        clipped(about),
        fields,
        NOTHING if form.for_file else _presets(viewer),
        clipped(form.refusal, 999),
        button(label, ("apply_form",), enabled=ready, style="strong"),
        button("Undo", ("undo_edits",), enabled=bool(form.edits)),
    )


def _found(viewer: Viewer) -> dict[str, str]:
    """What the scan on the screen has, whether it was set, sent by the camera or measured."""
    if not (subject := viewer.subject) or not (setup := subject.setup):
        return {}
    given, size = setup.settings, subject.scene.calibration.q_pixel_size
    values = {
        "record.name": "scan",
        "scan.shape": given.scan.shape,
        "scan.flyback": given.scan.flyback,
        "scan.step": given.scan.step,
        "beam.voltage_kv": given.beam.voltage_kv,
        "beam.semiangle_mrad": given.beam.semiangle_mrad,
        "calibration.q_pixel_size": size and size / setup.correction.binning,
        "beam.origin": [round(float(part), 1) for part in setup.beam.origin],
    }
    return {key: as_text(value, key) for key, value in values.items()}


def _field(form: Form, key: str, settings: Mapping[str, Any], found: str = "") -> Markup:
    entry = entry_of(key)
    state = "wrong" if key in form.errors else "edited" if key in form.edits else ""
    box = text_box(
        entry.label, ("edit", key), form.text(key, settings), hint=found, tip=tip_of(key)
    )
    return html(
        '<div class="field {} {}"><span>{}</span>{}<em>{}</em><small>{}</small></div>',
        *(state, "wide" * (not entry.units), entry.label, box, entry.units),
        clipped(form.errors.get(key) or form.doubts.get(key, "")),
    )


def _crystals(viewer: Viewer, settings: Mapping[str, Any]) -> Markup:
    """The chosen ones, and a menu of the built-in structures and the folder's CIF files."""
    edits = {key: text for key, text in viewer.form.edits.items() if key.startswith("crystals.")}
    given = {f"crystals.{name}": text for name, text in settings.get("crystals", {}).items()}
    chips = [
        button(f"{clipped(key.partition('.')[2], 30)} ✕", ("edit", key, ""), on=key in edits)
        for key, text in (given | edits).items()
        if text
    ]
    options = {"": "+ Add"} | {name: name for name in (*viewer.library.cif_files(), *BUILT_IN)}
    return html(
        '<div class="field crystals" title="{}"><span>Crystals</span><div>{}{}</div></div>',
        "For orientation maps. CIF files in the output folder are listed too",
        join(chips),
        menu("Add a crystal", ("add_crystal",), options, ""),
    )


def _presets(viewer: Viewer) -> Markup:
    names = viewer.live_state.presets if viewer.live_state else ()
    options = {"": "Use a preset" if names else "No presets"} | {name: name for name in names}
    return html(
        '<h3>Presets</h3><p class="hint">Each holds a camera length\'s calibration and '
        'references.</p><div class="row">{}{}{}</div>',
        menu("Preset", ("use_preset",), options, ""),
        text_box("Preset name", ("name_preset",), viewer.preset, hint="name, such as 120 mm"),
        group(
            button("Save preset", ("save_preset",)),
            button("Delete", ("delete_preset",), enabled=viewer.preset in names),
        ),
    )


def stage_request(viewer: Viewer, name: str, report: StageReport) -> Markup:
    """For a stage that gave nothing: the values that it lacks, and a button to run it."""
    subject, job = viewer.subject, viewer.library.amender.running
    if not subject or not subject.setup:
        return NOTHING
    if report.status == "done":
        return _orientation_links(viewer, subject.path) if name == "orientation" else NOTHING
    settings = subject.scene.settings
    fields = join(_field(viewer.form, key, settings) for key in asked_for(report.reason))
    fields += _crystals(viewer, settings) if name == "orientation" else NOTHING
    run = button(
        f"Run {stage_title(name)}", ("run_stage", name), style="strong",
        enabled=bool(subject.stamp) and not job,
        tip="" if subject.stamp else "Wait for the scan's file to be finished",
    )  # fmt: skip
    template = '<div class="fields">{}</div><p class="refusal">{}</p><div class="row">{}</div>'
    return html(template, fields, clipped(viewer.form.refusal, 999), run)


def _orientation_links(viewer: Viewer, path: Path) -> Markup:
    if not viewer.subject or not viewer.subject.stamp:
        return NOTHING
    return html(
        '<div class="row"><a class="button" href="orientations.ang?scan={}" download>'
        "Export .ang ↓</a>{}</div>",
        quote(path.name, errors="replace"),
        remark("Click the map for a pattern's hkl."),
    )


def amendment_bar(viewer: Viewer) -> Markup:
    """Long work that can be cancelled. Every viewer sees it, whichever scan they look at."""
    content = NOTHING
    finishing = viewer.live_state.status.finishing if viewer.live_state else None
    if job := viewer.library.amender.running:
        doing = f"Running {stage_title(job.stage)} on" if job.stage else "Analysing"
        text = "Cancelling…" if job.cancelled else f"{doing} {job.path.name}"
        content = _bar(text, job.fraction)
        content += button("Cancel", ("cancel_amendment",), enabled=not job.cancelled)
    elif finishing and finishing.step in _LONG_STAGES:
        name, stage = finishing.path.name, finishing.step
        content = _bar(f"Running {stage_title(stage)} on {name}", finishing.fraction)
        content += button("Cancel", ("cancel_stage", name, stage), tip="The scan is still saved")
    return html('<div id="amendment">{}</div>', content)


def _bar(text: str, fraction: float) -> Markup:
    return html(
        '<div class="progress"><p>{}<span>{}</span></p><div><i style="width:{:.0%}"></i></div>'
        "</div>",
        *(clipped(text), f"{fraction:.0%}" if fraction else "", fraction),
    )


def offer(viewer: Viewer) -> Markup:
    """The last session's settings."""
    content = NOTHING
    if offered := viewer.live_state and viewer.live_state.offered:
        pairs = (f"{key} = {as_text(value, key)}" for key, value in offered.items())
        content = html("<b>Last time's settings</b>") + remark("; ".join(pairs), "wide")
        content += button("Use them", ("answer_offer", True), style="strong")
        content += button("Start afresh", ("answer_offer", False))
    return html('<div id="offer">{}</div>', content)


def _scans(viewer: Viewer) -> Markup:
    listed, shown = viewer.library.entries(), viewer.subject and viewer.subject.path
    found = [entry for entry in listed or () if matches(entry, viewer.search)]
    cards = join(_packing_card(path, path == shown) for path in viewer.packing)
    cards += join(_card(entry, entry.path == shown) for entry in found[:_MOST_CARDS])
    rest = f"{len(found) - _MOST_CARDS} more: search to find them." * (len(found) > _MOST_CARDS)
    if not cards:
        rest = "No scan matches." if listed else "No scan has been saved yet."
    box = text_box("Search", ("search",), viewer.search, hint="name, sample or note", live=True)
    template = '<div class="body"><div class="cards">{}</div><p class="hint">{}</p></div>'
    return _head("Scans", box) + html(template, cards, "Reading…" if listed is None else rest)


@lru_cache(maxsize=2 * _MOST_CARDS)
def _card(entry: ScanEntry, shown: bool) -> Markup:
    return _opener(entry.path, shown, card(entry))


def _packing_card(path: Path, shown: bool) -> Markup:
    template = '<div class="words"><b>{}</b><small>Its frames are being packed</small></div>'
    return _opener(path, shown, html(template, clipped(path.name)))


def _opener(path: Path, shown: bool, body: Markup) -> Markup:
    template = '<div class="card" role="button" aria-pressed="{}" data-click="{}">{}</div>'
    return html(template, str(shown).lower(), json.dumps(["open_scan", path.name]), body)
