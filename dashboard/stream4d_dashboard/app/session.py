"""One browser page: its Bokeh document, and the thread that keeps it up to date.

The page acknowledges each screen once it has painted it, and is sent no other until then. So a
frozen or hidden page costs nothing, and a slow one skips screens rather than queueing them.
"""

import json
import queue
import threading
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from bokeh.core.properties import Any as Anything
from bokeh.core.properties import String
from bokeh.document import Document
from bokeh.events import DocumentReady
from bokeh.model import DataModel
from bokeh.models import Column, CustomJS

from stream4d_dashboard.app.actions import Actions
from stream4d_dashboard.app.background import explain
from stream4d_dashboard.app.feed import Feed
from stream4d_dashboard.app.library import Library
from stream4d_dashboard.app.pane import Drawing
from stream4d_dashboard.app.screen import PANES, TILES, Changes, Screen
from stream4d_dashboard.app.viewer import Viewer
from stream4d_dashboard.figures.kinds import Chart
from stream4d_dashboard.figures.markup import asset
from stream4d_dashboard.figures.plots import ChartPlot, PixelPlot

_SCREEN_SECONDS = 0.1
_WHOLE_SHARE, _SLOWEST_WHOLE_SECONDS = 0.2, 0.35
"""In mid-scan, whole screens get this share of the time. Between them only the map is drawn."""
_SLOWEST_SCREEN_SECONDS = 3.0
_REST_SHARE = 0.4
"""Of the time for which the pipeline has been busy: the rest between two screens."""
_GLANCE_SECONDS = 0.2
"""How often a page that is resting asks whether the pipeline is still busy."""


class Wire(DataModel):
    """What has changed on the screen, and what the viewer has done (as JSON).

    A screen is one message, since the browser would draw a frame for each of several.
    """

    screen = Anything()
    orders = String(default="")


class Canvas:
    """The Bokeh root of one pane."""

    def __init__(self, name: str) -> None:
        self.root = Column(sizing_mode="stretch_both", name=name)
        self._pixels: PixelPlot | None = None
        self._chart: ChartPlot | None = None

    def draw(self, drawing: Drawing) -> tuple[int | None, np.ndarray] | None:
        """Gives the change of pixels that the page is to make, if any."""
        change = None
        if isinstance(drawing, Chart):
            if self._chart and self._chart.suits(drawing):
                self._chart.show(drawing)
            else:
                self._chart = ChartPlot(drawing)
            self._pixels, plot = None, self._chart.plot
        else:
            self._pixels = self._pixels or PixelPlot(f"{self.root.name}_pixels")
            change = self._pixels.change(drawing)
            self._chart, plot = None, self._pixels.plot
        if self.root.children != [plot]:
            plot.sizing_mode = "stretch_both"
            self.root.children = [plot]
        return change


class Session:
    def __init__(
        self, document: Document, library: Library, feed: Feed | None, file: Path | None
    ) -> None:
        self._document = document
        self._viewer = Viewer(library, feed, file)
        self._screen, self._actions = Screen(self._viewer), Actions(self._viewer)
        self._orders: queue.SimpleQueue[list[Any] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._run, name="viewer", daemon=True)
        self._canvases = {name: Canvas(name) for name in PANES}
        self._wire, self._count, self._painted = Wire(name="wire"), 0, True
        self._whole_began: float | None = None
        self._whole_due, self._put_off = 0.0, False
        self._recorded: int | None = None
        self._wire.on_change("orders", self._receive)
        self._wire.js_on_change("screen", CustomJS(code="stream4d.receive(cb_obj)"))
        ready = CustomJS(args={"wire": self._wire}, code="stream4d.start(wire)")
        document.js_on_event(DocumentReady, ready)
        document.on_session_destroyed(lambda context: self._orders.put(None))
        document.config.update(reconnect_session=False, notify_connection_status=False)
        document.js_on_event("connection_lost", CustomJS(code="stream4d.lost()"))
        for root in (self._wire, *(canvas.root for canvas in self._canvases.values())):
            document.add_root(root)
        document.title, document.template = "stream4d", str(asset("dashboard.html"))  # type: ignore[assignment]
        style = asset("figures.css") + asset("dashboard.css")
        document.template_variables.update(style=style, script=asset("dashboard.js"), tiles=TILES)

    def _receive(self, attr: str, old: str, new: str) -> None:
        for order in json.loads(new)["orders"]:
            self._orders.put(order)
        if self._thread.ident is None:
            self._thread.start()

    def _run(self) -> None:
        due, last, acted = 0.0, 0.0, False
        while True:
            wait = max(0.0, due - time.monotonic()) if self._painted else None
            try:
                order = self._orders.get(timeout=wait)
            except queue.Empty:
                order = []
            if order is None:
                return
            if order:
                acted |= self._perform(*order)
                due = 0.0 if acted else due
            elif not acted and time.monotonic() < (rested := last + self._rest_seconds()):
                due = min(rested, time.monotonic() + _GLANCE_SECONDS)
            else:
                last = time.monotonic()
                self._update(afresh=acted)
                due, acted = last + _SCREEN_SECONDS, False

    def _perform(self, name: str, *arguments: Any) -> bool:
        """Whether the screen may have to change."""
        if name == "painted":
            self._painted = True
            if began := self._whole_began:
                wait = min((time.monotonic() - began) / _WHOLE_SHARE, _SLOWEST_WHOLE_SECONDS)
                self._whole_began, self._whole_due = None, began + wait
            return False
        try:
            if name == "resize":
                self._screen.pixels = min(max(int(arguments[0]), 64), 2048)
            else:
                self._actions.perform(name, list(arguments))
        except Exception as error:
            self._viewer.tell(explain(error))
        return True

    def _rest_seconds(self) -> float:
        """The longer the pipeline is busy the rarer the screens, so a burst costs little."""
        try:
            busy = feed.state().busy_seconds if (feed := self._viewer.feed) else 0.0
        except Exception:  # the update will meet it too, and tell the viewer
            return 0.0
        return min(_REST_SHARE * busy, _SLOWEST_SCREEN_SECONDS)

    def _update(self, *, afresh: bool) -> None:
        began = time.monotonic()
        try:
            self._viewer.refresh(afresh=afresh)
        except LookupError:
            pass  # a new scan has just begun, and the next refresh will find it
        except Exception as error:
            self._viewer.tell(explain(error))
        whole = self._is_whole_due(began) or afresh
        try:
            changes = self._screen.changes() if whole else self._screen.map_only()
        except Exception as error:
            self._viewer.tell(f"the screen could not be drawn: {explain(error)}")
            changes = self._screen.notice_only()
        if changes.elements or changes.drawings:
            self._painted, self._whole_began = False, began if whole else None
            try:
                self._document.add_next_tick_callback(partial(self._send, changes))
            except (AttributeError, RuntimeError):  # the session has just been destroyed
                self._orders.put(None)

    def _is_whole_due(self, now: float) -> bool:
        """A scan's first and last rows do not wait for the rest of the screen to be laid out."""
        scan, before = self._viewer.scan, self._recorded
        self._recorded = scan.serial if scan and self._viewer.moving and not scan.preview else None
        # Not twice in a row, or a run of very short scans would never have a whole screen.
        self._put_off = self._recorded != before and not self._put_off
        return not self._put_off and (self._recorded is None or now >= self._whole_due)

    def _send(self, changes: Changes) -> None:
        self._count += 1
        pixels = []
        try:
            for name, drawing in changes.drawings.items():
                if change := self._canvases[name].draw(drawing):
                    pixels.append([name, *change])
        finally:
            self._wire.update(screen=[self._count, "".join(changes.elements), pixels])
