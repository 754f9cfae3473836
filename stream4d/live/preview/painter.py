"""Paints each pass of a preview over the last, on a thread that nothing waits for."""

import copy
import dataclasses
import logging
import threading
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from stream4d.analysis.correction import prepare
from stream4d.engine.frames import RawReader
from stream4d.engine.products import Products
from stream4d.engine.survey import sample_size
from stream4d.live.grouping import Grouper
from stream4d.live.preview.history import History
from stream4d.live.preview.mailbox import LATE_SECONDS, Delivery, Mailbox
from stream4d.live.preview.passes import HeldFrames, PassFrames
from stream4d.live.preview.watch import PatternWatch
from stream4d.live.workers import Workers
from stream4d.model.batch import Batch
from stream4d.model.errors import describe
from stream4d.model.events import Frames
from stream4d.model.plan import Plan
from stream4d.model.settings.changes import changed_keys
from stream4d.model.setup import Setup

log = logging.getLogger("stream4d")

_ROUND_SECONDS = 0.05
"""Work is taken in rounds of about this length, between which newer frames can go first."""
_IDLE_SECONDS = 0.05
_PATIENCE_SECONDS = 0.5
"""The longest wait for a survey's sample. With no shape, samples are this far apart."""
_BEHIND_SECONDS = 2.0
_UNSEEN_BY_SURVEY = (
    *("record.", "preview", "scan.step", "scan.field_of_view", "beam.defocus", "calibration."),
    *("detectors", "disks.threshold", "strain.", "rdf.", "analyses"),
)


class Painter:
    """Offers what `Processing` does to the monitor, for all passes of one shape.

    Attributes
    ----------
    current, whole
        The pass that is coming in, and the last one that had all its frames.
    latest, latest_time
        The newest batch on view, and when it came.
    plan
        That of the newest pass, with any changes since.
    """

    def __init__(
        self, plan: Plan, workers: Workers, warn: Callable[[str, str], None], *, has_shape: bool
    ) -> None:
        self.plan, self.has_shape = plan, has_shape
        self.products: Products | None = None
        self.latest: Batch | None = None
        self.backlog, self.history = Mailbox(), History()
        self.watch = PatternWatch(plan, has_shape=has_shape)
        self.current = PassFrames(plan, 0)
        self.whole: PassFrames | None = None
        self._workers, self._warn = workers, warn
        self._painting: PassFrames | None = None
        self._measured, self._sampled_at = True, 0.0
        self._applied, self._grouper = plan, Grouper(plan)
        self._round_bytes, self.latest_time = 2.0**20, 0.0
        self._began_at = np.inf
        self._wake, self._retired = threading.Event(), False
        self._thread = threading.Thread(target=self._run, name="preview", daemon=True)
        self._thread.start()

    def begin_pass(self, plan: Plan) -> PassFrames:
        self.plan, self.current = plan, PassFrames(plan, self.current.number + 1)
        return self.current

    def add(self, source: PassFrames, frames: Frames) -> None:
        slots = source.add(frames)
        if (slots >= 0).any():
            self.backlog.put(Delivery(source, frames, slots, time.monotonic()))
            self._wake.set()
        if source.counts.complete:
            self.whole = source

    def end_pass(self, source: PassFrames) -> None:
        source.ended = True
        self._wake.set()

    def replan(self, plan: Plan) -> None:
        """Use changed detectors or thresholds from now on."""
        self.plan = plan
        self._wake.set()

    def retire(self, *, wait: bool = False) -> None:
        self._retired = True
        self._wake.set()
        if wait:
            self._thread.join()

    @property
    def behind(self) -> bool:
        """Whether frames have been dropped lately, other than while they waited for a survey."""
        return self.backlog.dropped_at > max(time.monotonic() - _BEHIND_SECONDS, self._began_at)

    def reader(self) -> RawReader | None:
        if self.products is None or self.current.too_large:
            return None
        frames = HeldFrames(self.current, self.whole)
        return RawReader(frames, self.plan.layout, self.products.setup.correction)

    def readable(self) -> np.ndarray:
        """Flat mask of the positions whose frames are in memory."""
        return self.plan.layout.complete(HeldFrames(self.current, self.whole).held)

    def _run(self) -> None:
        while not self._retired:
            try:
                self._wake.clear()
                if not self._step():
                    self._wake.wait(_IDLE_SECONDS)
            except Exception as error:
                log.debug("the preview failed", exc_info=True)
                self._warn("preview", f"frames could not be previewed: {describe(error)}")
                self.backlog.take(None, np.inf)
                self._wake.wait(_IDLE_SECONDS)

    def _step(self) -> bool:
        """Do a round of work, and say whether there was any."""
        plan = self.plan
        if self.products is None or not _same_survey(self._applied, plan):
            return self._survey(plan)
        if plan.settings != self._applied.settings:
            self._install(plan, self.products.setup)
        elif setup := self.watch.look(plan, self.products.setup):
            self._install(plan, setup)
        self._applied = plan
        deliveries = self.backlog.take(self._painting, self._round_bytes)
        self._began_at = min(self._began_at, time.monotonic())
        if deliveries:
            self._paint(self.products, deliveries)
        painting, oldest = self._painting, self.backlog.oldest()
        over = painting and (painting.ended or painting.counts.complete)
        if over and not (oldest and oldest.source is painting):
            self._measure(self.products)
        if not self.has_shape and time.monotonic() - self._sampled_at > _PATIENCE_SECONDS:
            self._sampled_at = time.monotonic()
            self.watch.close_sample()
        return bool(deliveries)

    def _survey(self, plan: Plan) -> bool:
        """Survey the frames that wait, once they are enough. They are then painted as any other."""
        self._began_at = np.inf
        if self.products:
            self._repaint()
        first, size = self.backlog.oldest(), sample_size(plan)
        wanted = size * plan.layout.slots_per_position
        if not first or (self.backlog.frame_count < wanted and first.age < _PATIENCE_SECONDS):
            return False
        grouper, sample = Grouper(plan), list[np.ndarray]()
        for delivery in self.backlog.waiting():
            sample.extend(_positions(grouper, delivery, shared=False)[1])
            if len(sample) >= size:
                break
        if sample:
            self._install(plan, self.watch.survey(plan, np.stack(sample[:size])))
        return bool(sample)

    def _install(self, plan: Plan, setup: Setup) -> None:
        """Go on with new operators, on the old images."""
        old, masks = self.products, plan.detector_masks
        if old and setup is old.setup:
            setup = dataclasses.replace(setup, settings=plan.settings, detector_masks=masks)
        self._applied, products = plan, Products(setup)
        for name, accumulator in old.accumulators.items() if old else ():
            maps = products.accumulators[name].maps if name in products.accumulators else {}
            for key in maps.keys() & accumulator.maps.keys():
                maps[key][:] = accumulator.maps[key]
        products.version = old.version + 1 if old else 0
        products.row_versions[:] = products.version
        self.products, self._painting = products, None
        self.history.forget_view()
        self._repaint()

    def _repaint(self) -> None:
        """If the camera has stopped, show its last pass again."""
        source = self.current
        if (source.ended or source.counts.complete) and not self.backlog.oldest():
            for frames in source.batches:
                slots = source.plan.layout.slots(frames.indices)
                self.backlog.put(Delivery(source, frames, slots, time.monotonic()))

    def _paint(self, products: Products, deliveries: list[Delivery]) -> None:
        if (source := deliveries[0].source) is not self._painting:
            self._measure(products)
            for name, accumulator in products.accumulators.items():
                # A copy shares the maps, and leaves the totals to a viewer who is reading them.
                fresh = copy.copy(accumulator)
                fresh.restart(fresh.operator)
                products.accumulators[name] = fresh
            self._painting, self._grouper = source, Grouper(source.plan)
        self._measured, began = False, time.monotonic()
        # Images come before disks while newer frames are being lost.
        hurry = self.behind and deliveries[0].age > LATE_SECONDS / 2
        process = partial(self._process, products, hurry=hurry)
        batches = [batch for batch in self._workers.analysis.map(process, deliveries) if batch]
        if batches and deliveries[-1].time >= self.latest_time:  # not while filling in behind
            self.latest, self.latest_time = batches[-1], deliveries[-1].time
        rate = sum(delivery.nbytes for delivery in deliveries) / (time.monotonic() - began + 1e-4)
        self._round_bytes = rate * _ROUND_SECONDS
        for name, failure in products.failures.items():
            self._warn(name, f"the operator {name} failed: {failure}")

    def _process(self, products: Products, delivery: Delivery, *, hurry: bool) -> Batch | None:
        # Correction works in place, and frames that are held must stay as they came.
        positions, raw = _positions(self._grouper, delivery, shared=not delivery.source.too_large)
        if not len(positions):
            return None
        self.watch.see(positions, raw)
        batch = prepare(raw, positions, products.setup.correction)
        products.add(batch, hurry=hurry)
        return batch

    def _measure(self, products: Products) -> None:
        if self._painting and not self._measured and self.has_shape:
            self._measured = True
            self.watch.close_sample()
            if images := products.accumulators.get("images"):
                self.history.measure(self._painting.number, images)


def _positions(
    grouper: Grouper, delivery: Delivery, *, shared: bool
) -> tuple[np.ndarray, np.ndarray]:
    frames, intact = delivery.frames.decode()
    keep = (delivery.slots >= 0) & (True if intact is None else intact)
    return grouper.add(delivery.slots[keep], frames[keep] if shared or not keep.all() else frames)


def _same_survey(first: Plan, second: Plan) -> bool:
    if first is second:
        return True
    keys = (
        () if first.settings is second.settings else changed_keys(first.settings, second.settings)
    )
    images, others = first.references, second.references
    return (
        all(key.startswith(_UNSEEN_BY_SURVEY) for key in keys)
        and first.saturation == second.saturation
        and images.keys() == others.keys()
        and all(
            image is others[name] or np.array_equal(image, others[name], equal_nan=True)
            for name, image in images.items()
        )
    )
