"""What one viewer has chosen to look at, and the scan as it is therefore shown to them."""

import dataclasses
import time
from functools import partial
from pathlib import Path

from stream4d.live.monitor import Monitor
from stream4d.live.provisional.dpc import Orientation, ProvisionalDpc
from stream4d.live.provisional.patterns import detector_shapes
from stream4d.live.status import ScanStatus
from stream4d.model.errors import InputError
from stream4d_dashboard.app.amendments import Amendment
from stream4d_dashboard.app.background import Background
from stream4d_dashboard.app.draft import Draft
from stream4d_dashboard.app.feed import Feed, LiveState
from stream4d_dashboard.app.form import Form
from stream4d_dashboard.app.library import Library, open_subject, open_unpacked
from stream4d_dashboard.app.pane import Pane
from stream4d_dashboard.app.selection import Selection
from stream4d_dashboard.app.shapes import Shape
from stream4d_dashboard.app.subject import Subject, dpc_note
from stream4d_dashboard.figures.gallery import Gallery
from stream4d_dashboard.figures.kinds import Figure, Picture, Window

USUAL_MAP = ""
"""Stands for the first of `_CHIEF_MAPS` that the scan has."""
_CHIEF_MAPS = ("ptycho_phase", "parallax_phase", "orientation_ipf_z", "image_adf")
_NOTICE_SECONDS = 6.0


class Viewer:
    """Used by one thread only.

    Attributes
    ----------
    chosen
        The file being browsed; None follows the camera.
    threshold, orientation
        Values that are being tried out, and that nothing else uses yet.
    sketch
        A detector's name and shape, from the start of a drag until the scan has caught up.
    box
        The region being dragged out.
    panel, search, preset
        The open panel, and what has been typed in its two boxes that hold no setting.
    amendment
        The work on a file that this viewer has started, and the keys of the edits that it applies.
    """

    def __init__(self, library: Library, feed: Feed | None, chosen: Path | None) -> None:
        self.library, self.feed, self.chosen = library, feed, chosen
        self.real, self.diffraction = Pane("real", USUAL_MAP), Pane("diffraction", "pattern")
        self.tab, self.page, self.material = "", 0, "Au"
        self.threshold: float | None = None
        self.orientation: Orientation | None = None
        self.sketch: tuple[str, Shape] | None = None
        self.dragging = False
        self.box: Window | None = None
        self.selection: Selection | None = None
        self.draft: Draft | None = None
        self.form, self.panel, self.search, self.preset = Form(), "", "", ""
        self.amendment: tuple[Amendment, list[str]] | None = None
        self.live_state: LiveState | None = None
        self.subject: Subject | None = None
        self.gallery: Gallery | None = None
        self.detectors: dict[str, Shape] = {}
        self.problem = ""
        self._notice = ("", 0.0)
        self._phase: Background[ProvisionalDpc | None] = Background()
        self._parts: tuple[object, ...] = ()

    @property
    def scan(self) -> ScanStatus | None:
        """The camera's running or last scan, whatever is being looked at."""
        return self.live_state.status.scan if self.live_state else None

    @property
    def monitor(self) -> Monitor:
        if not self.feed:
            raise InputError("there is no camera")
        return self.feed.monitor

    @property
    def packing(self) -> list[Path]:
        """The scans that have their results but no file yet, newest first."""
        analyzed = self.live_state.status.analyzed if self.live_state else ()
        return [path for path in reversed(analyzed) if not path.exists()]

    @property
    def shows_detector(self) -> bool:
        """Whether the large pattern is on the detector's own grid."""
        figure = self.diffraction.figure
        return bool(self.subject and self.subject.is_on_detector(figure))

    @property
    def is_live(self) -> bool:
        """Whether the scan on the screen is the camera's, so that changes go to the pipeline."""
        return bool(self.feed) and (
            self.chosen is None or bool(self.scan and self.scan.path == self.chosen)
        )

    @property
    def moving(self) -> bool:
        return self.is_live and bool(self.scan and self.scan.running)

    @property
    def changing(self) -> bool:
        """Whether the products change from one screen to the next, as also while catching up."""
        return self.moving or (self.is_live and bool(self.scan and self.scan.backlog))

    @property
    def map_key(self) -> str:
        """The map in the large view: the chosen one, unless this scan has no such map."""
        key = self.real.key
        coming = self.sketch and key == f"image_{self.sketch[0]}"
        found = (k for k in (key, *_CHIEF_MAPS) if self.gallery and self.gallery.find(k))
        return key if coming else next(found, _CHIEF_MAPS[-1])

    @property
    def active_detector(self) -> str:
        """The detector whose image is in the large view; empty for any other map."""
        name = self.map_key.removeprefix("image_")
        return name if self.map_key.startswith("image_") and self.shape_of(name) else ""

    def is_running(self, stage: str) -> bool:
        """Whether any viewer has started that stage on this scan."""
        job = self.library.amender.running
        return bool(job and self.subject and (job.path, job.stage) == (self.subject.path, stage))

    def shape_of(self, name: str) -> Shape | None:
        if self.sketch and self.sketch[0] == name:
            return self.sketch[1]
        return self.detectors.get(name)

    @property
    def shown_orientation(self) -> Orientation:
        if self.orientation:
            return self.orientation
        if self.subject and not self.subject.finished and self.live_state and self.live_state.phase:
            return self.live_state.phase.orientation
        known = self.subject and self.subject.scene.calibration
        return (
            Orientation(known.rotation_deg or 0.0, bool(known.flip))
            if known
            else Orientation(0, False)
        )

    @property
    def notice(self) -> str:
        text, since = self._notice
        return text if time.monotonic() - since < _NOTICE_SECONDS else ""

    def tell(self, text: str) -> None:
        self._notice = text[:1].upper() + text[1:], time.monotonic()

    def refresh(self, *, afresh: bool) -> None:
        """Catch up with the pipeline and the folder."""
        self.live_state = self.feed.state(afresh=afresh) if self.feed else None
        ran = self._follow_amendment()
        if not self.feed and self.chosen is None:
            self.chosen = next(iter(self.library.paths()), None)
        editing = self.panel == "settings" and self.form.for_file
        working = (self.draft or self.amendment or editing) and self.subject and self.subject.stamp
        if working and self.subject and self.scan and self.scan.path != self.subject.path:
            self.chosen = self.chosen or self.subject.path  # a new scan must not discard that work
        live = self.live_state.subject if self.live_state and self.is_live else None
        saved, self.problem = None, ""
        try:
            saved = self._saved()
        except InputError as error:
            self.problem = str(error)
        base = saved or live
        if (base and base.path) != (self.subject and self.subject.path):
            self._start_afresh()
        self._assemble(saved and self._drafted(saved), live)
        if ran and ran == self.tab:
            self.enlarge_stage(ran)
        if self.selection and self.subject:
            self.selection.gather(self.subject)
        if self.sketch and not self.dragging and not (self.draft and self.draft.working):
            self.sketch = None
        setup = self.subject and self.subject.setup
        if setup and setup.settings.disks.threshold == self.threshold:
            self.threshold = None

    def enlarge(self, figure: Figure | None) -> None:
        if isinstance(figure, Picture):
            (self.real if figure.space == "real" else self.diffraction).choose(figure.key)

    def enlarge_stage(self, name: str) -> None:
        """A stage's chief map and pattern go to the large views."""
        if self.gallery and name in self.gallery.scene.stages:
            for figure in reversed(self.gallery.stage(name)):
                # Beside an orientation map belongs the pattern that was indexed.
                if not figure.key.startswith("orientation_poles_"):
                    self.enlarge(figure)

    def _follow_amendment(self) -> str:
        """Tell of its end, and give the stage that it has added, if any."""
        if not self.amendment or self.amendment[0].running:
            return ""
        (job, keys), self.amendment = self.amendment, None
        if not job.saved:
            self.form.refusal = job.error
            self.tell(job.error or f"cancelled: {job.path.name} is as it was")
            return ""
        self.form.forget(keys)
        self.tell(f"saved {job.saved.name}")
        # A file that has been renamed may already have left the screen.
        if job.saved != job.path and job.path in (self.chosen, self.subject and self.subject.path):
            self.chosen = job.saved
        return job.stage

    def _saved(self) -> Subject | None:
        live = self.live_state.subject if self.live_state and self.is_live else None
        path = self.chosen
        if self.is_live:
            path = self.scan.path if self.scan and not self.scan.running else None
        if not path:
            return None
        frames = live.frames if live else None
        unpacked = open_unpacked(path, frames) if path in self.packing else None
        if unpacked or (self.is_live and not path.exists()):
            return unpacked
        return open_subject(path)

    def _start_afresh(self) -> None:
        self.selection = self.draft = self.sketch = self.box = None
        self.page, self._phase, self.form.refusal = 0, Background(), ""
        if self.form.for_file:  # what was typed for one scan must not reach another
            self.form.forget(self.form.edits)

    def _drafted(self, saved: Subject) -> Subject:
        if not (draft := self.draft):
            return saved
        subject = draft.applied_to(saved)
        if draft.error or (draft.saving and not draft.working):
            self.tell(draft.error or f"saved the {draft.what} in {saved.path.name}")
            self.draft = None
            return open_subject(saved.path)
        return subject

    def _assemble(self, saved: Subject | None, live: Subject | None) -> None:
        base, phase = saved or live, None
        if base and self.orientation:
            work = partial(base.dpc, self.orientation)
            self._phase.request((base, self.orientation), work, share=0.3 if self.moving else 1)
            phase = self._phase.value
        if self._parts == (saved, live, phase):
            return
        self._parts, subject = (saved, live, phase), base
        if saved and live:
            subject = _with_live_changes(saved, live)
        if subject and phase:
            scene, images = subject.scene, phase.as_results()
            notes = {**scene.notes, **dict.fromkeys(images, dpc_note(phase))}
            scene = dataclasses.replace(scene, results={**scene.results, **images}, notes=notes)
            subject = dataclasses.replace(subject, scene=scene)
        setup = subject and subject.setup
        if setup is not (self.subject and self.subject.setup):
            self.detectors = detector_shapes(setup) if setup else {}
        if not subject or not self.gallery or self.gallery.scene is not subject.scene:
            self.gallery = Gallery(subject.scene) if subject else None
        self.subject = subject


def _with_live_changes(saved: Subject, live: Subject) -> Subject:
    """The camera's last scan, with the images of detectors that its file does not have yet."""
    if saved.stamp == ():  # its tables are not in a file yet
        saved = dataclasses.replace(saved, indexed=live.indexed)
    if not saved.setup or not live.setup:
        return saved
    before, now = saved.setup.settings, live.setup.settings
    if (before.detectors, before.disks) == (now.detectors, now.disks):
        return dataclasses.replace(saved, latest=live.latest)
    results = dict(saved.scene.results)
    for name in {*before.detectors, *now.detectors}:
        if before.detectors.get(name) != now.detectors.get(name):
            results.pop(key := f"image_{name}", None)
            results |= {key: live.scene.results[key]} if key in live.scene.results else {}
    settings = before.model_copy(update={"detectors": now.detectors, "disks": now.disks})
    return dataclasses.replace(
        saved,
        scene=dataclasses.replace(saved.scene, results=results),
        setup=dataclasses.replace(
            saved.setup, settings=settings, detector_masks=live.setup.detector_masks
        ),
        frames=live.frames,
        latest=live.latest,
    )
