"""What a viewer can do. The page names a public method here, and gives its arguments."""

import itertools
import math
from typing import Any, Literal

from stream4d.live.monitor import detector_change
from stream4d.live.provisional.dpc import Orientation
from stream4d.live.roles import Role
from stream4d.model.errors import InputError
from stream4d.model.setup import Setup
from stream4d_dashboard.app import shapes
from stream4d_dashboard.app.draft import Draft
from stream4d_dashboard.app.form_actions import FormActions
from stream4d_dashboard.app.pane import Pane
from stream4d_dashboard.app.selection import Selection
from stream4d_dashboard.app.viewer import USUAL_MAP, Viewer
from stream4d_dashboard.figures.colours import Contrast
from stream4d_dashboard.figures.kinds import Picture, Window

Shares = list[float]
"""A point as shares of a picture's height and width."""


class Actions:
    def __init__(self, viewer: Viewer) -> None:
        self._viewer, self._form_actions = viewer, FormActions(viewer)
        self._grabbed: shapes.Shape | None = None
        self._panned_from: Window | None = None

    def perform(self, name: str, arguments: list[Any]) -> None:
        owner = self if hasattr(self, name) else self._form_actions
        if name.startswith("_") or name == "perform" or not hasattr(owner, name):
            raise InputError(f"there is no action {name!r:.40}")
        getattr(owner, name)(*arguments)

    def open_tab(self, name: str) -> None:
        viewer = self._viewer
        viewer.tab, viewer.page, viewer.panel, viewer.form.refusal = name, 0, "", ""
        if not name:
            self.show("real", USUAL_MAP)
        viewer.diffraction.choose("pattern")
        viewer.enlarge_stage(name)

    def turn_page(self, page: int) -> None:
        self._viewer.page = int(page)

    def open_scan(self, name: str) -> None:
        """No name goes back to the camera."""
        viewer = self._viewer
        packing = {path.name: path for path in viewer.packing}
        viewer.chosen = (packing.get(name) or viewer.library.named(name)) if name else None
        viewer.threshold = viewer.orientation = viewer.draft = None
        if viewer.feed and not name:  # or the work on the last file would take the screen back
            viewer.amendment, viewer.form.for_file = None, False

    def show(self, pane: str, key: str) -> None:
        self._pane(pane).choose(key)
        subject = self._viewer.subject
        if key == "pattern" and subject and not subject.latest and not self._viewer.selection:
            row, col = (size // 2 for size in subject.scene.scan_shape)
            self._select((row, row + 1, col, col + 1))

    def enlarge(self, key: str) -> None:
        if gallery := self._viewer.gallery:
            self._viewer.enlarge(gallery.find(key))

    def set_log(self, pane: str, log: bool) -> None:
        self._pane(pane).set_contrast(log=bool(log))

    def set_limit(self, pane: str, end: Literal["low", "high"], text: str) -> None:
        """No text leaves that end automatic."""
        self._pane(pane).set_contrast(**{end: _number(text) if text.strip() else None})

    def reset_view(self, pane: str) -> None:
        self._pane(pane).contrast = Contrast()
        self._pane(pane).unzoom()

    def point(self, pane: str, at: Shares | None) -> None:
        self._pane(pane).pointer = (at[0], at[1]) if at else None

    def zoom(self, pane: str, factor: float, at: Shares) -> None:
        self._pane(pane).zoom(factor, at)

    def pan(self, pane: str, start: Shares, end: Shares, done: bool) -> None:
        window = self._panned_from or self._pane(pane).window
        self._pane(pane).pan(window, [end[0] - start[0], end[1] - start[1]])
        self._panned_from = None if done else window

    def select(self, start: Shares, end: Shares, done: bool) -> None:
        viewer = self._viewer
        if not isinstance(viewer.real.figure, Picture):
            return
        rows, cols = zip(viewer.real.cell(start), viewer.real.cell(end), strict=True)
        viewer.box = min(rows), max(rows) + 1, min(cols), max(cols) + 1
        if done:
            self._select(viewer.box)
            viewer.box = None
            if viewer.diffraction.key != "bvm":
                viewer.diffraction.choose("pattern")

    def nudge(self, down: int, right: int) -> None:
        """Move the selection by whole positions."""
        viewer = self._viewer
        if viewer.selection and viewer.subject:
            top, bottom, left, end = viewer.selection.region
            rows, cols = viewer.subject.scene.scan_shape
            down, right = min(max(down, -top), rows - bottom), min(max(right, -left), cols - end)
            self._select((top + down, bottom + down, left + right, end + right))

    def deselect(self) -> None:
        self._viewer.selection = None

    def drag_detector(self, grip: str, start: Shares, end: Shares, done: bool) -> None:
        viewer, name = self._viewer, self._viewer.active_detector
        shape = self._grabbed or viewer.shape_of(name)
        self._grabbed, viewer.dragging = None if done else shape, not done
        if shape and grip in shape:
            place = viewer.diffraction.place
            viewer.sketch = name, shapes.dragged(shape, grip, place(start), place(end))
            if done:
                self._set_detector(*viewer.sketch)

    def resize_detector(self, field: str, index: int | None, text: str) -> None:
        name = self._viewer.active_detector
        if (shape := self._viewer.shape_of(name)) and field in shape:
            value: Any = _number(text)
            if index is not None:
                value = [value if at == index else old for at, old in enumerate(shape[field])]
            self._set_detector(name, shape | {field: value})

    def add_detector(self, kind: str) -> None:
        names = (f"d{number}" for number in itertools.count(1))
        name = next(name for name in names if not self._viewer.shape_of(name))
        self._set_detector(name, shapes.new_shape(kind, self._setup()))
        self.show("real", f"image_{name}")

    def remove_detector(self) -> None:
        """One of the usual three goes back to how it began."""
        if name := self._viewer.active_detector:
            self._set_detector(name, None)
            if name not in ("bf", "abf", "adf"):
                self.show("real", USUAL_MAP)

    def try_threshold(self, text: str) -> None:
        if (threshold := _number(text)) <= 0:
            raise InputError("the threshold must be above zero")
        self._viewer.threshold = threshold
        self.show("diffraction", "pattern")

    def apply_threshold(self) -> None:
        viewer = self._viewer
        if viewer.threshold is not None:
            if viewer.is_live:
                self._viewer.monitor.set_disk_threshold(viewer.threshold)
            else:
                self._draft("disks", {"disks.threshold": viewer.threshold})

    def try_rotation(self, text: str) -> None:
        self._orient(Orientation(_number(text), self._viewer.shown_orientation.flip))

    def try_mirror(self, flip: bool) -> None:
        self._orient(Orientation(self._viewer.shown_orientation.rotation_deg, bool(flip)))

    def keep_orientation(self) -> None:
        chosen = self._viewer.shown_orientation
        self._viewer.monitor.set_orientation(chosen.rotation_deg, chosen.flip)
        scans = "this scan and the next" if self._viewer.moving else "the next scans"
        self._viewer.tell(f"{scans} will use this rotation and mirror")

    def reset_orientation(self) -> None:
        viewer = self._viewer
        tried, viewer.orientation = viewer.orientation, None
        kept = (
            viewer.live_state.settings.get("calibration", {})
            if viewer.live_state and viewer.is_live
            else {}
        )
        if "rotation_deg" in kept and (not tried or kept["rotation_deg"] == tried.rotation_deg):
            self._viewer.monitor.set_orientation(None, None)

    def set_reference(self, from_selection: bool) -> None:
        """Compute the strain again: against the selection, or else the scan's median."""
        selection = self._viewer.selection
        region = list(selection.region) if from_selection and selection else None
        others = dict.fromkeys(["reference_file", "reference_vectors"])
        self._draft("strain", {"strain": {"reference": region, **others}})
        if self._viewer.tab != "strain":
            self.open_tab("strain")

    def save_draft(self) -> None:
        if self._viewer.draft:
            self._viewer.draft.saving = True

    def discard_draft(self) -> None:
        self._viewer.draft = self._viewer.threshold = None

    def take_next_scan_as(self, kind: Literal["dark", "probe", "standard", ""]) -> None:
        if kind not in ("dark", "probe", "standard", ""):
            raise InputError(f"a scan cannot serve as {kind!r:.40}")
        self._viewer.monitor.take_next_scan_as(Role(kind, self._viewer.material) if kind else None)

    def set_material(self, material: str) -> None:
        self._viewer.material = material
        if self._viewer.live_state and self._viewer.live_state.status.next_role == "standard":
            self.take_next_scan_as("standard")

    def _pane(self, name: str) -> Pane:
        return {"real": self._viewer.real, "diffraction": self._viewer.diffraction}[name]

    def _setup(self) -> Setup:
        if not (setup := self._viewer.subject and self._viewer.subject.setup):
            raise InputError("there is no scan to work on")
        return setup

    def _select(self, region: Window) -> None:
        if subject := self._viewer.subject:
            self._viewer.selection = Selection(region, subject)

    def _orient(self, orientation: Orientation) -> None:
        self._viewer.orientation = orientation
        if self._viewer.real.key != "com":
            self.show("real", "dpc_phase")

    def _set_detector(self, name: str, shape: shapes.Shape | None) -> None:
        setting = shape and shapes.as_setting(shape, self._setup().beam.origin)
        if self._viewer.is_live:
            self._viewer.monitor.set_detector(name, setting)
            if self._viewer.scan and not self._viewer.scan.recording:
                self._viewer.tell("the frames are not recorded, so only new positions will show it")
        else:
            self._draft("images", detector_change(name, setting))
        self._viewer.sketch = (name, shape) if shape else None

    def _draft(self, step: str, change: dict[str, Any]) -> None:
        viewer = self._viewer
        if not viewer.subject or not viewer.subject.stamp:
            raise InputError("wait for the scan's file to be finished")
        if viewer.draft and (viewer.draft.step != step or viewer.draft.saving):
            raise InputError(f"first save or discard the change to the {viewer.draft.what}")
        viewer.draft = viewer.draft or Draft(step)
        viewer.draft.change(change)


def _number(text: str) -> float:
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        value = math.nan
    if not abs(value) < 1e30:
        raise InputError(f"{text!r:.40} is not a number")
    return value
