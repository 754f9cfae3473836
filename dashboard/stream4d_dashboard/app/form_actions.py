"""What a viewer can do to the session: its mode, its settings, and those of a finished scan."""

import re
from collections.abc import Iterable
from typing import Any, Literal

from stream4d.live.settings import check_remote
from stream4d.model.errors import InputError
from stream4d_dashboard.app.form import ENTRIES, asked_for
from stream4d_dashboard.app.viewer import Viewer

_LONGEST_PHASE_NAME = 40


class FormActions:
    def __init__(self, viewer: Viewer) -> None:
        self._viewer, self._form = viewer, viewer.form

    def set_preview(self, on: bool) -> None:
        viewer = self._viewer
        viewer.monitor.set_preview(bool(on))
        if viewer.scan and viewer.scan.running and bool(viewer.scan.preview) != on:
            viewer.tell("this scan is still recorded" if on else "the next pass will be recorded")

    def keep_pass(self) -> None:
        self._viewer.tell(f"the last whole pass is kept as {self._viewer.monitor.keep_pass().name}")

    def answer_offer(self, accept: bool) -> None:
        self._viewer.monitor.answer_offer(bool(accept))

    def open_panel(self, name: Literal["settings", "scans", ""]) -> None:
        viewer = self._viewer
        if name == "settings" and viewer.panel != name:
            self.aim_form(not viewer.is_live)
        viewer.panel = name

    def search(self, text: str) -> None:
        self._viewer.search = text

    def aim_form(self, at_file: bool) -> None:
        self._form.for_file, self._form.refusal = bool(at_file), ""

    def edit(self, key: str, text: str) -> None:
        self._form.edit(key, text)

    def add_crystal(self, structure: str) -> None:
        """A built-in structure or a CIF file of the folder, which gives the phase its name."""
        if structure:
            words = re.findall(r"\w+", re.sub(r"(?i)\.cif$", "", structure))
            name = "_".join(words)[:_LONGEST_PHASE_NAME] or "phase"
            self._form.edit(f"crystals.{name}", structure)

    def undo_edits(self) -> None:
        self._form.forget(self._form.edits)

    def pick_origin(self, at: list[float]) -> None:
        """A click on the pattern, which counts only while the settings are open."""
        viewer = self._viewer
        if viewer.panel != "settings":
            return
        if not viewer.shows_detector:
            raise InputError("choose Pattern, Mean or Max, and click the direct beam there")
        self._form.edit("beam.origin", "{:.1f}, {:.1f}".format(*viewer.diffraction.place(at)))

    def apply_form(self) -> None:
        viewer, form = self._viewer, self._form
        keys = [key for key in form.edits if key in ENTRIES or key.startswith("crystals.")]
        try:
            if not (changes := self._checked(keys)):
                raise InputError("nothing has been changed")
            if form.for_file:
                self._amend(changes)
            else:
                viewer.monitor.set_values(changes)
                form.forget(keys)
                previewing = viewer.scan and viewer.scan.running and viewer.scan.preview
                viewer.tell(f"these settings apply from {'now' if previewing else 'the next scan'}")
        except InputError as error:
            form.refusal = str(error)

    def run_stage(self, name: str) -> None:
        """With the values that its tab asked for."""
        subject = self._viewer.subject
        report = subject.scene.stages.get(name) if subject else None
        keys = asked_for(report.reason) if report else []
        keys += [key for key in self._form.edits if key.startswith("crystals.")]
        self._amend(self._checked(keys), name)

    def cancel_amendment(self) -> None:
        if job := self._viewer.library.amender.running:
            job.cancelled = True

    def cancel_stage(self, file_name: str, stage: str) -> None:
        """One that the pipeline is running, as `analyses` names it."""
        state = self._viewer.live_state
        if state and (finishing := state.status.finishing) and finishing.path.name == file_name:
            self._viewer.monitor.cancel_stage(finishing.path, stage)

    def name_preset(self, name: str) -> None:
        self._viewer.preset = name.strip()

    def save_preset(self) -> None:
        viewer = self._viewer
        if any(key in self._form.edits for key in ENTRIES):
            raise InputError("first apply or undo the changes: a preset holds the settings in use")
        viewer.monitor.save_preset(viewer.preset)
        viewer.tell(f"saved the preset {viewer.preset}")

    def use_preset(self, name: str) -> None:
        if name:
            self._viewer.monitor.use_preset(name)
            self._viewer.preset = name
            self._viewer.tell(f"the next scans will use the preset {name}")

    def delete_preset(self) -> None:
        self._viewer.monitor.delete_preset(self._viewer.preset)
        self._viewer.preset = ""

    def _checked(self, keys: Iterable[str]) -> dict[str, Any]:
        check_remote(changes := self._form.changes(keys))
        return changes

    def _amend(self, changes: dict[str, Any], stage: str = "") -> None:
        viewer = self._viewer
        if not viewer.subject or not viewer.subject.stamp:
            raise InputError("wait for the scan's file to be finished")
        if viewer.draft:
            raise InputError(f"first save or discard the change to the {viewer.draft.what}")
        job = viewer.library.amender.start(viewer.subject.path, changes, stage)
        viewer.amendment, self._form.refusal = (job, list(changes)), ""
