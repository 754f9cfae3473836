"""The top of the screen: the camera's state, the stages, the scans and the warnings."""

from pathlib import Path
from urllib.parse import quote

from markupsafe import Markup

from stream4d.finalize.supervisor import Progress
from stream4d.live.status import ScanStatus, Status
from stream4d.model.record import StageReport
from stream4d.model.standards import AMORPHOUS, STANDARDS
from stream4d_dashboard.app.viewer import Viewer
from stream4d_dashboard.app.widgets import button, group, menu, remark
from stream4d_dashboard.figures.looks import STAGE_TITLES, in_usual_order, stage_title
from stream4d_dashboard.figures.markup import NOTHING, clipped, html, join, number, warning_list
from stream4d_dashboard.figures.summary import shape_text

_LOW_DISK_BYTES = 5e9
_MOST_IN_MENU = 300
_NOT_RUN = StageReport("skipped", "it has not been run on this scan")
_ROLES = {
    "dark": ("Dark", "detector.dark", "Blank the beam. Its mean is subtracted from later scans"),
    "probe": ("Probe", "probe.file", "Scan vacuum. Later scans find their disks with it"),
    "standard": (
        "Standard",
        "calibration.file",
        "Scan a standard. Later scans use its calibration",
    ),
}
_STEPS = {
    "products": "catching up",
    "pack": "compressing the frames",
    "file": "writing the file",
    "report": "writing the report",
}


def status_bar(viewer: Viewer) -> Markup:
    """The camera's scan; with no camera, the file's."""
    state, style, title, detail, share = "Files", "idle", "", "", 0.0
    metrics: dict[str, tuple[str, bool]] = {}
    if viewer.live_state:
        status = viewer.live_state.status
        (state, style), title, detail = _connection(status), "No scan yet", status.source
        if scan := status.scan:
            title, share = scan.scan_id, scan.frames_received / scan.frames_expected
            detail = f"{shape_text(scan.scan_shape)} · {status.source}"
            if scan.preview and not scan.preview.has_shape:
                detail, share = f"no scan shape: give one under Settings · {status.source}", 0.0
        metrics = _live_metrics(status)
    elif viewer.subject:
        scene, stats = viewer.subject.scene, viewer.subject.scene.stats
        title, detail = scene.scan_id, shape_text(scene.scan_shape, scene.frame_shape)
        received, expected = stats.get("frames_received", 0), stats.get("frames_expected", 0)
        share = received / (expected or 1)
        metrics = {"Frames": (f"{received:,} / {expected:,}", False)}
        metrics |= _losses(stats.get("frames_lost", 0), stats.get("messages_rejected", 0))
    metric = '<div class="metric {}" data-metric="{}"><b>{}</b><span>{}</span></div>'
    return html(
        '<div id="status"><span class="pill {}">{}</span><div class="progress">'
        '<p><b>{}</b><span>{}</span></p><div><i style="width:{:.1f}%"></i></div></div>{}</div>',
        *(style, state, clipped(title, 80), detail, 100 * share),
        join(html(metric, "bad" * bad, name, text, name) for name, (text, bad) in metrics.items()),
    )


def _connection(status: Status) -> tuple[str, str]:
    if status.state != "listening":
        return status.state.capitalize(), "idle"
    if status.scan and status.scan.running:
        if status.scan.preview and status.connected:
            return "Previewing", "warn"
        return ("Scanning", "live") if status.connected else ("Camera lost", "bad")
    return ("Connected", "good") if status.connected else ("No camera", "warn")


def _live_metrics(status: Status) -> dict[str, tuple[str, bool]]:
    metrics = dict.fromkeys(["Frames", "Time left", "Frames/s", "Backlog", "Lost"], ("–", False))
    if scan := status.scan:
        metrics |= {
            "Frames": (f"{scan.frames_received:,} / {scan.frames_expected:,}", False),
            "Time left": (_duration(scan.seconds_left), False),
            "Frames/s": (f"{scan.frames_per_second:,.0f}", False),
            "Backlog": (f"{scan.backlog:,}", _is_behind(scan)),
            **_losses(scan.frames_lost, scan.messages_rejected),
        }
        if preview := scan.preview:
            metrics = {
                **({"Frames": metrics["Frames"]} if preview.has_shape else {}),
                **({"Passes": (f"{preview.passes:,}", False)} if preview.has_shape else {}),
                "Frames/s": metrics["Frames/s"],
                "Dropped": (f"{preview.frames_dropped:,}", preview.frames_dropped > 0),
            }
    free = status.free_bytes
    text = "–" if free is None else f"{number(free / 1e9)} GB"
    return metrics | {"Disk free": (text, free is not None and free < _LOW_DISK_BYTES)}


def _losses(lost: int, rejected: int) -> dict[str, tuple[str, bool]]:
    rejections = {"Rejected": (f"{rejected:,}", True)} if rejected else {}
    return {"Lost": (f"{lost:,}", lost > 0), **rejections}


def _is_behind(scan: ScanStatus) -> bool:
    return scan.running and scan.backlog > max(2 * scan.frames_per_second, 256)


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return "–"
    minutes, rest = divmod(round(seconds), 60)
    return (
        f"{minutes // 60}:{minutes % 60:02}:{rest:02}" if minutes >= 60 else f"{minutes}:{rest:02}"
    )


def camera_buttons(viewer: Viewer) -> Markup:
    """What the next scan is for, and the settings to take away."""
    if not viewer.live_state:
        name = viewer.subject and viewer.subject.path.name
        query = f"?scan={quote(name, errors='replace')}" if name else None
        return html('<div id="camera">{}</div>', _panel_buttons(viewer, query, "This scan's"))
    armed, buttons = viewer.live_state.status.next_role, []
    for kind, (label, setting, tip) in _ROLES.items():
        section, key = setting.split(".")
        if in_use := viewer.live_state.settings.get(section, {}).get(key):
            label, tip = f"{label} ✓", f"{tip}. In use: {Path(in_use).name}"
        order = ("take_next_scan_as", "" if kind == armed else kind)
        buttons.append(button(label, order, on=kind == armed, tip=tip))
    materials = {name: name for name in (*STANDARDS, AMORPHOUS)}
    buttons.append(menu("Material", ("set_material",), materials, viewer.material))
    parts = [remark("Next scan as"), group(*buttons), _panel_buttons(viewer, "", "The current")]
    return html('<div id="camera">{}</div>', join(parts))


def _panel_buttons(viewer: Viewer, query: str | None, whose: str) -> Markup:
    """With no `query` there are no settings to download."""
    settings, scans = (
        button(name.capitalize(), ("open_panel", "" if on else name), on=on, style="opener")
        for name, on in ((name, viewer.panel == name) for name in ("settings", "scans"))
    )
    link = (
        '<a class="button" href="settings.toml{}" download aria-label="Settings as TOML" '
        'title="{} settings as TOML, for --config">↓</a>'
    )
    return group(settings, NOTHING if query is None else html(link, query, whose)) + scans


def own_progress(viewer: Viewer) -> Progress | None:
    """The finalisation of the scan on the screen, until its file can be shown."""
    progress, subject = (
        viewer.live_state.status.finishing if viewer.live_state else None,
        viewer.subject,
    )
    waiting = subject and not subject.finished and progress and progress.path == subject.path
    return progress if waiting else None


def stages_of(viewer: Viewer) -> dict[str, StageReport | None]:
    if progress := own_progress(viewer):
        return in_usual_order(progress.stages)
    if not (subject := viewer.subject):
        return {}
    # A file may be older than some stages.
    absent = dict.fromkeys(STAGE_TITLES, _NOT_RUN) if subject.stamp and subject.setup else {}
    return in_usual_order({**absent, **subject.scene.stages})


def tabs(viewer: Viewer) -> Markup:
    progress, stages = own_progress(viewer), stages_of(viewer)
    current = viewer.tab if viewer.tab in stages else ""
    first = "Overview" if viewer.subject and viewer.subject.finished else "Live"
    parts = [button(first, ("open_tab", ""), on=not current)]
    for name, report in stages.items():
        label = clipped(stage_title(name), 30)
        state: str = report.status if report else "waiting"
        if progress and progress.step == name and not report:
            state = "running"
            label += f" {progress.fraction:.0%}" if progress.fraction else ""
        if viewer.is_running(name):
            state = "running"
        tip = clipped(report.reason) if report and report.reason else state
        parts.append(button(label, ("open_tab", name), on=name == current, tip=tip, style=state))
    if viewer.live_state and (busy := viewer.live_state.status.finishing):
        step, waiting = (
            _STEPS.get(busy.step, stage_title(busy.step)),
            viewer.live_state.status.waiting,
        )
        queued = f", {waiting} waiting" * bool(waiting)
        parts.append(remark(f"{busy.path.stem}: {step}{queued}", "busy"))
    return html('<div id="tabs">{}</div>', join(parts))


def scan_chooser(viewer: Viewer) -> Markup:
    options = {"": "Follow the camera"} if viewer.feed else {}
    options |= {path.name: path.name for path in viewer.packing}
    options |= {path.name: path.name for path in viewer.library.paths()[:_MOST_IN_MENU]}
    options |= {viewer.chosen.name: viewer.chosen.name} if viewer.chosen else {}
    parts = [menu("Scan", ("open_scan",), options, viewer.chosen.name if viewer.chosen else "")]
    if viewer.feed and viewer.chosen:
        parts.insert(0, button("Back to live", ("open_scan", ""), style="strong"))
    subject = viewer.subject
    if report := subject and subject.finished and viewer.library.report_of(subject.path):
        link = '<a class="button" href="reports/{}" target="_blank">Report ↗</a>'
        parts.append(html(link, quote(report.name, errors="replace")))
    return html('<div id="scans">{}</div>', join(parts))


def alerts(viewer: Viewer) -> Markup:
    """The running scan's warnings are shown whatever is being browsed."""
    texts: list[str] = []
    if viewer.live_state:
        texts += viewer.live_state.status.failures[-2:]
        if (scan := viewer.scan) and (scan.running or viewer.is_live):
            texts += scan.warnings
            if _is_behind(scan) and not any("behind" in text for text in texts):
                texts.append("the analysis is falling behind the camera")
    if viewer.subject:
        texts += viewer.subject.scene.warnings
    return html('<div id="alerts">{}</div>', warning_list(dict.fromkeys(texts), most=30))


def notice(viewer: Viewer) -> Markup:
    return html('<div id="notice" role="status">{}</div>', clipped(viewer.notice))
