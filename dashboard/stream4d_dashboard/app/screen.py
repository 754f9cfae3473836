"""Lays a viewer's scan out on the screen, and works out what has changed since the last time."""

import time
from dataclasses import dataclass, replace

import numpy as np
from markupsafe import Markup

from stream4d.live.provisional.patterns import disks_at_threshold, radial_mean
from stream4d.model.calibration import Calibration
from stream4d.model.data import DiffractionSlice
from stream4d.model.setup import Setup
from stream4d_dashboard.app import controls, header, mode, panels, shapes, tiles
from stream4d_dashboard.app.focus import focus_readout
from stream4d_dashboard.app.pane import Drawing, Pane
from stream4d_dashboard.app.subject import Subject
from stream4d_dashboard.app.viewer import Viewer
from stream4d_dashboard.app.widgets import button, group, remark
from stream4d_dashboard.figures.crystals import verdict_at
from stream4d_dashboard.figures.gallery import Gallery
from stream4d_dashboard.figures.kinds import Chart, Figure, Picture
from stream4d_dashboard.figures.looks import TRACES
from stream4d_dashboard.figures.markup import NOTHING, html, stage_summary
from stream4d_dashboard.figures.summary import stage_values

TILES = [f"tile{number}" for number in range(tiles.CELLS)]
PANES = ["real", "diffraction", "profile", *TILES]
_SMALL_SECONDS = 1.0
_OVERDUE_SECONDS = 5.0
_NEW_TILES_AT_ONCE = 2


@dataclass(frozen=True, eq=False)
class Changes:
    """Elements to replace, each with its id in its markup, and plots to draw, by pane."""

    elements: list[Markup]
    drawings: dict[str, Drawing]


class Screen:
    """One viewer's screen. `pixels` is the side of a large view, as the browser reports it."""

    def __init__(self, viewer: Viewer) -> None:
        self.pixels = 600
        self._viewer = viewer
        self._profile, self._tiles = Pane("profile"), [Pane(name) for name in TILES]
        self._drawn_at = dict.fromkeys(PANES, 0.0)
        self._sent: dict[str, Markup] = {}
        self._tried: tuple[np.ndarray, float, np.ndarray] | None = None
        self._profiled: object = None
        self._tiled: object = None
        self._shown: list[Figure] = []
        self._without_plot = list(TILES)

    def changes(self) -> Changes:
        viewer = self._viewer
        elements = [self._real(), self._diffraction(), *self._small_panes()]
        elements += [
            make(viewer)
            for make in (
                *(header.status_bar, header.camera_buttons, header.tabs, header.scan_chooser),
                *(header.alerts, header.notice, controls.real_tools, controls.diffraction_tools),
                *(controls.control_card, controls.draft_bar, mode.switch, mode.welcome),
                *(panels.panel, panels.offer, panels.amendment_bar),
            )
        ]
        elements += [controls.readout(viewer.real), controls.readout(viewer.diffraction)]
        by_id = {str(element[:60]).split('"')[1]: element for element in elements}
        changed = [element for name, element in by_id.items() if self._sent.get(name) != element]
        self._sent, drawings = by_id, {}
        for pane in (viewer.real, viewer.diffraction, self._profile, *self._tiles):
            if pane.drawing is not None:
                drawings[pane.name], pane.drawing = pane.drawing, None
        # A pane's first plot takes a tenth of a second, which is better spent before a scan.
        if viewer.feed and not (viewer.changing or drawings):
            drawings = dict.fromkeys(self._without_plot[:1], np.zeros((1, 1), np.uint32))
        self._without_plot = [name for name in self._without_plot if name not in drawings]
        return Changes(changed, drawings)

    def map_only(self) -> Changes:
        """The large map alone, at a third of the cost."""
        element, pane = self._real(), self._viewer.real
        before, self._sent[pane.name] = self._sent.get(pane.name), element
        drawings, pane.drawing = {} if pane.drawing is None else {pane.name: pane.drawing}, None
        return Changes([element] * (element != before), drawings)

    def notice_only(self) -> Changes:
        """For when nothing else can be drawn."""
        notice, before = header.notice(self._viewer), self._sent.get("notice")
        self._sent["notice"] = notice
        return Changes([notice] * (notice != before), {})

    def _real(self) -> Markup:
        viewer, pane = self._viewer, self._viewer.real
        subject, gallery = viewer.subject, viewer.gallery
        figure = gallery.find(viewer.map_key) if gallery else None
        pane.show(figure, self.pixels, moving=viewer.changing)
        marks = []
        reference = subject and subject.setup and subject.setup.settings.strain.reference
        if reference and figure and figure.key.startswith("strain_"):
            marks.append(shapes.draw_region(reference, pane.window, "reference"))
        if region := viewer.box or (viewer.selection and viewer.selection.region):
            marks.append(shapes.draw_region(region, pane.window, "selection"))
        overlay = shapes.layer(pane.window, *marks) if isinstance(figure, Picture) else NOTHING
        return pane.markup(overlay, empty=self._why_empty())

    def _why_empty(self) -> str:
        viewer = self._viewer
        if viewer.problem or viewer.subject:
            return viewer.problem or ("Computing…" if viewer.draft else "This scan has no images.")
        if not viewer.live_state:
            return "There are no scans in this folder."
        if viewer.scan:
            return "Looking at the first frames…" if viewer.scan.running else "No frames came."
        return ""

    def _diffraction(self) -> Markup:
        viewer, pane = self._viewer, self._viewer.diffraction
        subject, gallery = viewer.subject, viewer.gallery
        if not subject or not gallery:
            pane.show(None, self.pixels)
            return pane.markup()
        figure, peaks = self._find(gallery, pane.key), None
        if pane.key == "pattern" or not figure:
            figure, peaks = self._pattern(subject, gallery)
        pane.show(figure, self.pixels, moving=viewer.changing)
        marks = []
        if subject.setup and subject.is_on_detector(figure):
            if viewer.panel == "settings":
                origin = viewer.form.origin or subject.setup.beam.origin
                marks.append(shapes.draw_origin(origin, pane.window))
            else:
                detector = viewer.shape_of(viewer.active_detector)
                marks.append(shapes.draw_detector(detector, pane.window))
            radius = (subject.setup.beam.radius or 3.0) + 1
            marks.append(shapes.draw_disks(peaks, radius))
            spots = viewer.selection.indexed if viewer.selection else None
            if spots is not None and figure and figure.key == "pattern":
                marks.append(shapes.draw_indices(spots, radius, pane.window))
        return pane.markup(shapes.layer(pane.window, *marks) if figure else NOTHING)

    def _find(self, gallery: Gallery, key: str) -> Figure | None:
        """While something is selected, the Bragg vector map is the selection's."""
        figure, selection = gallery.find(key), self._viewer.selection
        if key == "bvm" and isinstance(figure, Picture) and selection and selection.size > 1:
            data = selection.vector_map
            data = np.full(figure.data.shape, np.nan) if data is None else data
            return replace(figure, data=data, note=selection.coverage(selection.peak_count))
        return figure

    def _pattern(
        self, subject: Subject, gallery: Gallery
    ) -> tuple[Figure | None, np.ndarray | None]:
        """The selection's pattern, else the camera's latest, else the mean; and its disks."""
        selection, latest, mean = self._viewer.selection, subject.latest, gallery.find("dp_mean")
        units = mean.units if mean else ""
        if selection and selection.mean is None:
            scanned = selection.peak_count or not self._viewer.moving
            note = "no frame was kept here" if scanned else "not yet scanned"
            if subject.stamp == () and not self._viewer.is_live:
                note = "its frames are still being packed"
            empty = np.full(subject.scene.frame_shape, np.nan)
            picture = gallery.picture("pattern", DiffractionSlice(empty, units))
            return replace(
                picture, title="Pattern", note=f"{selection.place()}: {note}"
            ), selection.peaks
        if selection and selection.mean is not None:
            title = "Pattern" if selection.size == 1 else "Mean of the region"
            frame, peaks, note = (
                selection.mean,
                selection.peaks,
                selection.coverage(selection.frame_count),
            )
        elif latest:
            title, frame, peaks = "Latest pattern", latest.frame, latest.peaks
            note = "row {}, column {}".format(*divmod(latest.position, subject.scene.scan_shape[1]))
            note = note if subject.has_shape else "no scan shape"
        else:
            return mean, None
        if subject.setup and subject.finds_disks and (not selection or selection.size == 1):
            peaks = self._disks(frame, peaks, subject.setup)
            note += f" · {len(peaks)} disk{'s' * (len(peaks) != 1)}"
        if selection and selection.indexed is not None:
            indexed_as = verdict_at(subject.scene, selection.region[0], selection.region[2])
            note = " · ".join(filter(None, [note, indexed_as]))
        picture = gallery.picture("pattern", DiffractionSlice(frame, units))
        return replace(picture, title=title, note=note), peaks

    def _disks(self, frame: np.ndarray, stored: np.ndarray | None, setup: Setup) -> np.ndarray:
        """The scan's own disks, unless a threshold is being tried or they are still to come."""
        threshold = self._viewer.threshold
        if stored is not None and threshold is None:
            return stored
        threshold = threshold or setup.settings.disks.threshold
        if not self._tried or self._tried[0] is not frame or self._tried[1] != threshold:
            self._tried = frame, threshold, disks_at_threshold(frame, setup, threshold)
        return self._tried[2]

    def _small_panes(self) -> list[Markup]:
        """The profile and tiles. In mid-scan they take turns, to keep the large views prompt."""
        viewer, now = self._viewer, time.monotonic()
        figures, about = self._tab_content()
        pages = tiles.pages(figures, beneath_text=viewer.tab in header.stages_of(viewer))
        page = min(viewer.page, len(pages) - 1)
        # While products are still appearing the grid holds still: resizing every plot is slow.
        finished = viewer.subject and viewer.subject.finished
        growing = not finished and viewer.tab not in header.stages_of(viewer)
        shown, columns = pages[page], 3 if growing else tiles.columns(pages[page])
        self._shown = shown
        wanted = tiles.allotted(self._tiles, shown, stay=growing)
        if growing and viewer.moving and not (viewer.live_state and viewer.live_state.busy_seconds):
            wanted |= dict.fromkeys(tiles.newcomers(wanted)[_NEW_TILES_AT_ONCE:])
        wanted[self._profile] = self._radial_profile()
        path = viewer.subject.path if viewer.subject else None
        if path != self._tiled:  # the last scan's tiles are overdue, and go a few at a time
            self._tiled, self._drawn_at = path, dict.fromkeys(PANES, -np.inf)
        take_turns = viewer.changing
        behind = [pane for pane, figure in wanted.items() if take_turns and pane.is_behind(figure)]
        shapeless = viewer.subject and not viewer.subject.has_shape
        prompt = [f for f in shown if f.key in TRACES or (shapeless and isinstance(f, Chart))]
        behind = [pane for pane in behind if wanted[pane] not in prompt]
        ages = {pane: now - self._drawn_at[pane.name] for pane in behind}
        oldest = sorted(behind, key=ages.__getitem__, reverse=True)
        limits = _SMALL_SECONDS, 2 * _SMALL_SECONDS, _OVERDUE_SECONDS
        due = [pane for pane, limit in zip(oldest, limits, strict=False) if ages[pane] > limit]
        for pane, figure in wanted.items():
            if pane in due or pane not in behind:
                pane.show(figure, self.pixels // columns, moving=viewer.changing)
        self._drawn_at |= {pane.name: now for pane in due}
        large = {pane.figure.key for pane in (viewer.real, viewer.diffraction) if pane.figure}
        elements = [self._profile.markup()]
        places = {figure.key: place for place, figure in enumerate(shown)}
        for pane in self._tiles:
            is_large = pane.figure is not None and pane.figure.key in large
            place = places.get(pane.figure.key, 0) if pane.figure else 0
            elements.append(pane.markup(style="enlarged" * is_large, place=place))
        turns = [button(str(n + 1), ("turn_page", n), on=n == page) for n in range(len(pages))]
        pager = remark("Page") + group(*turns) if len(pages) > 1 else NOTHING
        elements += [
            html('<div id="about">{}</div>', about),
            tiles.grid(shown, columns, least_rows=(3 if about else 4) * growing),
        ]
        return [*elements, html('<div id="pages">{}</div>', pager)]

    def _radial_profile(self) -> Figure | None:
        subject, pattern = self._viewer.subject, self._viewer.diffraction.figure
        if not subject or not subject.setup or not self._viewer.gallery:
            return None
        if not subject.is_on_detector(pattern):
            pattern = self._viewer.gallery.find("dp_mean")
        if not isinstance(pattern, Picture):
            return None
        fresh = time.monotonic() - self._drawn_at["profile"] < _SMALL_SECONDS
        if self._profile.figure and (
            pattern.data is self._profiled or (self._viewer.changing and fresh)
        ):
            return self._profile.figure
        self._profiled = pattern.data
        return _profile_chart(pattern, subject.setup, subject.scene.calibration)

    def _tab_content(self) -> tuple[list[Figure], Markup]:
        viewer, stages = self._viewer, header.stages_of(self._viewer)
        if not (gallery := viewer.gallery):
            # For the moment that a new scan's survey takes, the tiles stay as they are.
            return self._shown if viewer.moving else [], NOTHING
        overview = [self._find(gallery, figure.key) or figure for figure in gallery.overview()]
        if viewer.tab not in stages:
            phase = viewer.subject.phase if viewer.subject else None
            return tiles.trimmed(overview), focus_readout(phase.focus) if phase else NOTHING
        report, progress = stages[viewer.tab], header.own_progress(viewer)
        if viewer.is_running(viewer.tab) and report and report.status != "done":
            return [], NOTHING
        if report and not progress:
            done = report.status == "done"
            figures = gallery.stage(viewer.tab) if done else []
            about = stage_summary(report, stage_values(gallery.scene, viewer.tab) if done else {})
            offered = panels.stage_request(viewer, viewer.tab, report)
            return figures, offered + about if done else about + offered
        if report:
            return [], stage_summary(report, report.values)
        share = progress.fraction if progress and progress.step == viewer.tab else 0
        template = '<div class="progress"><p>{}</p><div><i style="width:{:.0%}"></i></div></div>'
        running = progress and progress.step == viewer.tab
        return [], html(template, "Running…" if running else "Waiting for its turn…", share)


def _profile_chart(pattern: Picture, setup: Setup, calibration: Calibration) -> Chart | None:
    if pattern.data.shape != setup.frame_shape or pattern.data.dtype.kind == "c":
        return None
    mean, size = radial_mean(pattern.data, setup, calibration), calibration.q_pixel_size
    q = np.arange(len(mean)) * (size or 1.0)
    label, note = "q (Å⁻¹)" if size else "radius (px)", pattern.title.lower()
    log = pattern.log and bool((mean > 0).any())
    return Chart("radial", "Radial profile", q, {"": mean}, label, pattern.units, log, note=note)
