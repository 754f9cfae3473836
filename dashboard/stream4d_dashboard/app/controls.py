"""The controls: over each large view, and in the card beneath them."""

from markupsafe import Markup

from stream4d.model.data import DiffractionSlice, PointList, RealSlice
from stream4d_dashboard.app import shapes
from stream4d_dashboard.app.pane import Pane
from stream4d_dashboard.app.viewer import Viewer
from stream4d_dashboard.app.widgets import button, field, group, menu, remark, slider
from stream4d_dashboard.figures.colours import Contrast, can_be_log
from stream4d_dashboard.figures.crystals import is_rgb
from stream4d_dashboard.figures.kinds import Picture
from stream4d_dashboard.figures.looks import look_of
from stream4d_dashboard.figures.markup import NOTHING, html, join

_USUAL = ("bf", "abf", "adf")
_PATTERNS = {"pattern": "Pattern", "dp_mean": "Mean", "dp_max": "Max", "bvm": "Bragg map"}
_MEASURES = {
    "radius": ["radius"],
    "inner": ["inner"],
    "outer": ["outer"],
    "start_deg": ["from"],
    "end_deg": ["to"],
    "size": ["height", "width"],
    "center": ["x", "y"],
}


def real_tools(viewer: Viewer) -> Markup:
    pane = viewer.real
    chooser = menu("Map", ("show", "real"), _choices(viewer, pane, RealSlice), _shown_key(pane))
    return html('<div id="real-tools" class="tools">{}{}</div>', chooser, _contrast(pane))


def diffraction_tools(viewer: Viewer) -> Markup:
    pane = viewer.diffraction
    results = viewer.gallery.results if viewer.gallery else {}
    buttons = [
        button(
            label, ("show", "diffraction", key),
            on=key == _shown_key(pane), enabled=key == "pattern" or key in results,
        )
        for key, label in _PATTERNS.items()
    ]  # fmt: skip
    others = _choices(viewer, pane, DiffractionSlice)
    others = {"pattern": "More"} | {
        key: text for key, text in others.items() if key not in _PATTERNS
    }
    if len(others) > 1:
        chosen = pane.key if pane.key in others else "pattern"
        buttons.append(menu("Other patterns", ("show", "diffraction"), others, chosen))
    template = '<div id="diffraction-tools" class="tools">{}{}</div>'
    return html(template, group(*buttons), _contrast(pane))


def _shown_key(pane: Pane) -> str:
    return pane.figure.key if pane.figure else pane.key


def _choices(viewer: Viewer, pane: Pane, kind: type) -> dict[str, str]:
    results = viewer.gallery.results if viewer.gallery else {}
    choices = {
        name if result.data.ndim == 2 or is_rgb(result) else f"{name}:0": look_of(name).title
        for name, result in results.items()
        if (DiffractionSlice if look_of(name).apart else type(result)) is kind
        and not isinstance(result, PointList)
    }
    return choices | ({pane.figure.key: pane.figure.title} if pane.figure else {})


def _contrast(pane: Pane) -> Markup:
    picture = pane.figure if isinstance(pane.figure, Picture) else None
    free = bool(picture and can_be_log(picture))
    scaled = bool(picture and picture.colours not in ("labels", "rgb"))
    log, name, chosen = free and pane.scale.log, pane.name, pane.contrast
    changed = pane.is_zoomed or chosen != Contrast()
    return group(
        button("Log", ("set_log", name, not log), on=log, enabled=free),
        field("Lowest value", ("set_limit", name, "low"), chosen.low, hint="min", enabled=free),
        field(
            "Highest value", ("set_limit", name, "high"), chosen.high, hint="max", enabled=scaled
        ),
        button("Auto", ("reset_view", name), enabled=changed, tip="Automatic contrast, no zoom"),
    )


def readout(pane: Pane) -> Markup:
    return html('<div id="{}-readout" class="readout">{}</div>', pane.name, pane.readout())


def control_card(viewer: Viewer) -> Markup:
    rows = {
        "Detector": _detectors(viewer),
        "": _measures(viewer),
        "Disks": _disks(viewer),
        "DPC": _orientation(viewer),
        "Region": _region(viewer),
    }
    template = '<h3>{}</h3><div class="row">{}</div>'
    parts = (html(template, name, join(row)) for name, row in rows.items())
    return html('<section id="controls">{}</section>', join(parts))


def _detectors(viewer: Viewer) -> list[Markup]:
    if not viewer.detectors:
        return [remark("Detectors appear with the first frames.")]
    active = viewer.active_detector
    names = dict.fromkeys([*viewer.detectors, *filter(None, [active])])
    chips = [
        button(
            name.upper() if name in _USUAL else name,
            ("show", "real", f"image_{name}"),
            on=name == active,
        )
        for name in names
    ]
    kinds = {"": "+ Add"} | {kind: kind.capitalize() for kind in shapes.KINDS}
    own = viewer.subject.setup.settings.detectors if viewer.subject and viewer.subject.setup else {}
    label = "Reset" if active in ("", *_USUAL) else "Remove"
    return [
        group(*chips, style="joined chips"),
        menu("Add a detector", ("add_detector",), kinds, ""),
        button(label, ("remove_detector",), enabled=active in own),
    ]


def _measures(viewer: Viewer) -> list[Markup]:
    shape = viewer.shape_of(viewer.active_detector)
    if not shape:
        return [remark("Choose a detector to move or resize it on the pattern.")]
    if shape["shape"] not in shapes.KINDS:
        return [remark("This detector is a mask from a file.")]
    parts = []
    for name, labels in _MEASURES.items():
        for at, label in enumerate(labels if name in shape else []):
            index, value = (at, shape[name][at]) if len(labels) > 1 else (None, shape[name])
            box = field(f"Detector {label}", ("resize_detector", name, index), round(value, 1))
            parts.append(html("<label>{}{}</label>", label, box))
    return parts


def _disks(viewer: Viewer) -> list[Markup]:
    subject = viewer.subject
    if not subject or not subject.setup:
        return []
    if not subject.finds_disks:
        return [remark(f"Off: {subject.setup.beam.no_disks_reason}")]
    in_use = subject.setup.settings.disks.threshold
    value, order = viewer.threshold or in_use, ("try_threshold",)
    tip = "Find the whole scan's disks again with this threshold"
    return [
        slider("Disk threshold", order, value, (1, 40, 0.5), enabled=True),
        html("<label>{}σ</label>", field("Disk threshold, σ", order, value)),
        button("Apply", ("apply_threshold",), enabled=value != in_use, tip=tip),
    ]


def _orientation(viewer: Viewer) -> list[Markup]:
    shown, order = viewer.shown_orientation, ("try_rotation",)
    usable = bool(viewer.gallery and "com_x" in viewer.gallery.results)
    kept = (
        viewer.live_state.settings.get("calibration", {})
        if viewer.live_state and viewer.is_live
        else {}
    )
    angle = (shown.rotation_deg + 180) % 360 - 180 if shown.rotation_deg != 180 else 180
    buttons = [
        button("Mirror", ("try_mirror", not shown.flip), on=shown.flip, enabled=usable),
        button(
            "Auto", ("reset_orientation",), tip="Measure the rotation and mirror",
            enabled=bool(viewer.orientation) or "rotation_deg" in kept,
        ),
    ]  # fmt: skip
    if viewer.feed:
        tip = "Use this rotation and mirror from now on"
        buttons.append(button("Keep", ("keep_orientation",), enabled=usable, tip=tip))
    return [
        slider("Rotation", order, angle, (-180, 180, 0.5), enabled=usable),
        html(
            "<label>{}°</label>", field("Rotation, degrees", order, round(angle, 1), enabled=usable)
        ),
        group(*buttons),
    ]


def _region(viewer: Viewer) -> list[Markup]:
    selection, subject = viewer.selection, viewer.subject
    stage = subject.scene.stages.get("strain") if subject else None
    strained = bool(stage and stage.status == "done")
    parts = [remark(selection.place() if selection else "Click or drag on the map.", "wide")]
    if strained and subject and subject.setup:
        fixed = subject.setup.settings.strain.reference is not None
        tip = "Take the selection as unstrained, and compute the strain again"
        parts.append(
            group(
                button(
                    "Strain reference", ("set_reference", True), enabled=bool(selection), tip=tip
                ),
                button(
                    "Median", ("set_reference", False), enabled=fixed, tip="No reference region"
                ),
            )
        )
    return [*parts, button("Clear", ("deselect",), enabled=bool(selection))]


def draft_bar(viewer: Viewer) -> Markup:
    content = NOTHING
    if draft := viewer.draft:
        text = f"The change to the {draft.what} is not yet in the file."
        if draft.working:
            text = "Saving…" if draft.saving else f"Computing the {draft.what} again…"
        content = remark(text, "wide busy" if draft.working else "wide")
        content += button("Save", ("save_draft",), enabled=not draft.saving, style="strong")
        content += button("Discard", ("discard_draft",), enabled=not draft.saving)
    return html('<div id="draft">{}</div>', content)
