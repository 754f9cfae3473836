"""Whether scans are being kept: the switch, its banner, and what to do before the first scan."""

from markupsafe import Markup

from stream4d.live.status import Status
from stream4d_dashboard.app.viewer import Viewer
from stream4d_dashboard.app.widgets import button, group, remark
from stream4d_dashboard.figures.markup import NOTHING, clipped, html, join


def switch(viewer: Viewer) -> Markup:
    if not viewer.live_state:
        return html('<div id="mode"></div>')
    status = viewer.live_state.status
    preview = status.scan.preview if status.scan else None
    on = status.preview is True or bool(status.not_kept)
    parts = [
        group(
            button("Preview", ("set_preview", True), on=on, style="preview", tip="Keep nothing"),
            button("Record", ("set_preview", False), on=not on, style="record", tip="Keep scans"),
            style="joined switch",
        )
    ]
    if preview:
        tip = preview.cannot_keep or "Save and analyse the last whole pass"
        enabled = not preview.cannot_keep
        parts.append(button("Keep this pass", ("keep_pass",), enabled=enabled, tip=tip))
    words = status.not_kept or f"Scans are saved in {status.out}"
    parts.append(remark(words[:1].upper() + words[1:], "wide"))
    return html('<div id="mode" class="{}">{}</div>', "unkept" * bool(status.not_kept), join(parts))


def welcome(viewer: Viewer) -> Markup:
    """Covers the large views until there is a scan."""
    content, state = NOTHING, viewer.live_state
    if state and not (viewer.subject or viewer.problem or viewer.scan):
        content = html(
            "<div><h2>Waiting for a scan from {}</h2><ol>{}</ol></div>",
            clipped(state.status.source),
            join(html("<li>{}</li>", step) for step in _steps(state.status)),
        )
    return html('<section id="welcome">{}</section>', content)


def _steps(status: Status) -> list[Markup]:
    connect = html("<b>The camera is connected.</b>")
    if status.state == "starting":
        connect = html("<b>stream4d is getting ready.</b> The first start takes about a minute.")
    elif not status.connected:
        connect = html(
            "<b>Start the camera's stream.</b> Nothing answers at that address yet; "
            "stream4d connects as soon as it does."
        )
    return [
        connect,
        html(
            "<b>Choose Preview or Record</b>, above. Preview is for searching and focusing, and "
            "keeps nothing. Record saves and analyses every scan."
        ),
        html(
            "<b>Give the scan's shape</b> under {} if the camera does not send it. "
            "The step and voltage put results in physical units.",
            button("Settings", ("open_panel", "settings")),
        ),
        html("<b>Start a scan at the microscope.</b> Its images appear here as it runs."),
    ]
