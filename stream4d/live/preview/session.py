"""A run of passes that are shown and not kept."""

import dataclasses
import logging
import math
import time

import numpy as np

from stream4d.live.frame_counts import FrameCounts
from stream4d.live.preview.painter import Painter
from stream4d.live.preview.passes import PassFrames
from stream4d.live.preview.state import PreviewStatus, Reason, Traces
from stream4d.live.workers import Workers
from stream4d.model.errors import InputError
from stream4d.model.events import Frames, Rejected
from stream4d.model.plan import Plan
from stream4d.model.settings import Settings

log = logging.getLogger("stream4d")

DROPPING = "the preview is behind the camera, and drops frames so as not to lag"

_PAUSE_SECONDS = 1.0
"""A gap between passes that does not yet count as the camera having stopped."""


class Preview:
    """All passes of one shape. They share a survey, a set of images and a place on the screen.

    Attributes
    ----------
    seen, first_time, last_time
        The frames of all passes, and when the first and the last came.
    warnings
        By kind. Each is logged once.
    """

    target = None

    def __init__(self, plan: Plan, reason: Reason, workers: Workers) -> None:
        self.reason, self.seen, self.first_time, self.last_time = reason, 0, 0.0, 0.0
        self.warnings: dict[str, str] = {}
        self._plan_warnings: tuple[str, ...] = ()
        self.processing = Painter(plan, workers, self.warn, has_shape=reason != "no shape")

    @property
    def plan(self) -> Plan:
        return self.processing.plan

    @property
    def frame_counts(self) -> FrameCounts:
        return self.processing.current.counts

    @property
    def running(self) -> bool:
        current = self.processing.current
        return not current.ended or time.monotonic() - self.last_time < _PAUSE_SECONDS

    def suits(self, plan: Plan, reason: Reason) -> bool:
        """Whether a pass of this plan can paint over the last."""
        return _canvas(plan) == _canvas(self.plan) and self.processing.has_shape == (
            reason != "no shape"
        )

    def begin_pass(self, plan: Plan, reason: Reason) -> "PreviewPass":
        self.reason = reason
        for outdated in set(self._plan_warnings) - set(plan.warnings):
            self.warnings.pop(outdated, None)
        self._plan_warnings = plan.warnings
        for warning in plan.warnings:
            self.warn(warning, warning)
        return PreviewPass(self, self.processing.begin_pass(plan))

    def warn(self, kind: str, message: str) -> None:
        if kind not in self.warnings:
            self.warnings[kind] = message
            log.warning("%s", message)

    def reconfigure(self, settings: Settings) -> None:
        self.processing.replan(dataclasses.replace(self.plan, settings=settings))

    def cannot_keep(self) -> str:
        painter, whole = self.processing, self.processing.whole
        if not painter.has_shape:
            return "there is no scan shape: set scan.shape"
        if whole is None:
            return painter.current.too_large or "no whole pass has come yet"
        return whole.too_large or ("the last whole pass has been kept" if whole.kept else "")

    def take_whole_pass(self) -> PassFrames:
        if (refusal := self.cannot_keep()) or not (whole := self.processing.whole):
            raise InputError(f"this pass cannot be kept: {refusal}")
        whole.kept = True
        return whole

    def status(self) -> PreviewStatus:
        painter, rows = self.processing, self.processing.history.rows.copy()
        current = painter.current
        _, sharpness, down, across = rows[-1] if rows else (0, math.nan, math.nan, math.nan)
        return PreviewStatus(
            self.reason,
            painter.has_shape,
            current.number - (not (current.ended or current.counts.complete)),
            painter.backlog.dropped,
            self.cannot_keep(),
            None if math.isnan(sharpness) else sharpness,
            None if math.isnan(down) else (down, across),
        )

    def traces(self) -> Traces:
        painter = self.processing
        rows = np.array(painter.history.rows.copy(), float).reshape(-1, 4)
        detectors = {}
        if not painter.has_shape and painter.products and painter.latest:
            newest = int(painter.latest.positions[-1])
            detectors = {
                name: np.roll(values, -1 - newest)
                for accumulator in painter.products.accumulators.values()
                for name, values in accumulator.maps.items()
                if name.startswith("image_")
            }
        return Traces(rows[:, 0].astype(int), rows[:, 1], rows[:, 2:], detectors)


class PreviewPass:
    """What the sequencer sees of a pass, in place of an `Acquisition`."""

    def __init__(self, preview: Preview, frames: PassFrames) -> None:
        self._preview, self._frames = preview, frames
        self.plan, self.frame_counts, self.ended_by = frames.plan, frames.counts, ""

    def accept(self, frames: Frames) -> None:
        if len(frames.indices):
            preview = self._preview
            preview.processing.add(self._frames, frames)
            preview.seen, preview.last_time = preview.seen + len(frames.indices), time.monotonic()
            preview.first_time = preview.first_time or preview.last_time
            if preview.processing.behind:
                preview.warn("behind", DROPPING)
            if self.frame_counts.counts["frames_surplus"]:
                preview.warn("surplus", "more frames come than a pass needs: check scan.shape")

    def reject(self, rejected: Rejected, *, logged: bool = False) -> None:
        self.frame_counts.count("messages_rejected", rejected.messages)
        if logged:
            self._preview.warnings.setdefault(rejected.kind, str(rejected))
        self._preview.warn(rejected.kind, str(rejected))

    def end(self) -> None:
        self._preview.processing.end_pass(self._frames)


def _canvas(plan: Plan) -> tuple[object, ...]:
    scan, detector = plan.settings.scan, plan.settings.detector
    grid = scan.model_dump(exclude={"step", "field_of_view", "timeout"})
    return grid, plan.frame_shape, plan.dtype, detector.crop, detector.binning
