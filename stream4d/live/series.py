"""Cuts an endless series into passes, each of which is a scan to the rest of the pipeline."""

import dataclasses
import threading
from collections.abc import Iterator
from functools import partial

import numpy as np

from stream4d.live.planner import Planned, Planner
from stream4d.model.encoded import Encoded
from stream4d.model.errors import InputError
from stream4d.model.events import Connection, Event, Frames, Rejected, ScanEnd, ScanStart
from stream4d.model.layout import Layout

_REORDER_FRAMES = 64
"""How far into the next pass one that is kept waits for its missing frames. It also keeps a
single wrong index from ending the pass."""


class Passes:
    """Stands between a source and the sequencer. The events of other scans go through as they are.

    Passes are counted from the series' first frame, so a shape that is corrected later still
    puts each frame in its place.
    """

    def __init__(self, planner: Planner) -> None:
        self._planner = planner
        self._series: ScanStart | None = None
        self._link_dropped = False
        self._pass: _Pass | None = None
        self._ahead: list[Frames] = []
        self._refusal = ""

    def split(self, event: Event) -> Iterator[Event]:
        """Each event must be handled before the next is asked for."""
        series = self._series
        match event:
            case Frames() if series and event.scan_id == series.scan_id:
                yield from self._route(series, event)
            case ScanEnd() if series and event.scan_id == series.scan_id:
                yield from self._end_series()
            case ScanStart() if self._repeats(event):
                pass
            case ScanStart():
                yield from self._end_series()
                if self._planner.is_endless(event):
                    self._series, self._link_dropped, self._refusal = event, False, ""
                    self._planner.keep_a_pass()
                else:
                    yield event
            case _:
                self._link_dropped |= isinstance(event, Connection) and not event.connected
                yield event

    def plan(self, start: ScanStart) -> Planned:
        """The plan of a scan that `split` has begun."""
        if self._pass and start is self._pass.start:
            return self._pass.planned
        return self._planner.plan_scan(start)

    def _repeats(self, start: ScanStart) -> bool:
        names, series = ("scan_id", "scan_shape", "frame_shape", "dtype"), self._series
        same = series and all(getattr(series, name) == getattr(start, name) for name in names)
        return bool(same) and not self._link_dropped

    def _end_series(self) -> Iterator[Event]:
        if series := self._series:
            if self._ahead and self._pass and self._pass.follows(self._ahead[-1]):
                yield from self._move_on(series)
            if self._pass:
                yield ScanEnd(self._pass.start.scan_id)
        self._series, self._pass, self._ahead = None, None, []

    def _route(self, series: ScanStart, frames: Frames) -> Iterator[Event]:
        try:
            layout = self._planner.plan_series(series).plan.layout
        except InputError as error:
            if str(error) != self._refusal:
                self._refusal = str(error)
                yield Rejected("refused start", self._refusal)
            layout = None
        current = self._pass
        if current and current.planned.previewed and _grid(current.layout) != _grid(layout):
            yield ScanEnd(current.start.scan_id)
            current = self._pass = None
        if not (layout := current.layout if current else layout) or not len(frames.indices):
            return
        for part in _by_pass(frames, layout):
            current = self._pass
            if current and current.holds(part):
                yield current.take(part)
            elif not (current and current.precedes(part)):
                self._ahead.append(part)
            if self._ahead and self._has_moved_on():
                yield from self._move_on(series)

    def _has_moved_on(self) -> bool:
        current = self._pass
        if not current or (current.follows(self._ahead[-1]) and current.complete):
            return True
        return sum(len(held.indices) for held in self._ahead) > _REORDER_FRAMES

    def _move_on(self, series: ScanStart) -> Iterator[Event]:
        """End the pass, and begin that of the frames which have been waiting."""
        ended, waiting, self._pass, self._ahead = self._pass, self._ahead, None, []
        if ended:
            yield ScanEnd(ended.start.scan_id)
        try:
            planned = self._planner.plan_series(series)
        except InputError:
            return
        layout = planned.plan.layout
        parts = [part for frames in waiting for part in _by_pass(frames, layout)]
        numbers = [_number(part, layout) for part in parts]
        # Of several, the first that the stream has gone on from; any before had a wrong index.
        number = min(n for n in numbers if 0 <= numbers[-1] - n <= _REORDER_FRAMES)
        own = [part for part, n in zip(parts, numbers, strict=True) if n == number]
        first = min(int(part.indices.min()) for part in own) - layout.scan.offset
        in_step = ended is not None and _grid(ended.layout) == _grid(layout)
        whole = in_step or number == 0 or first == number * _period(layout)
        scan_id = f"{series.scan_id}, pass {number + 1}" if number else series.scan_id
        start = dataclasses.replace(series, scan_id=scan_id)
        planned = self._planner.plan_pass(planned, scan_id, whole=whole)
        self._pass = current = _Pass(start, planned, number)
        yield start
        for part in own:
            yield current.take(part)
        for part, n in zip(parts, numbers, strict=True):
            if number < n <= numbers[-1]:
                yield from self._route(series, part)


class _Pass:
    def __init__(self, start: ScanStart, planned: Planned, number: int) -> None:
        self.start, self.planned, self.layout = start, planned, planned.plan.layout
        self._number = number
        self._arrived = np.zeros(0 if planned.previewed else self.layout.slot_count, bool)

    @property
    def complete(self) -> bool:
        """Whether no frame is worth waiting for. A preview waits for none."""
        return bool(self._arrived.all())

    def holds(self, part: Frames) -> bool:
        return _number(part, self.layout) == self._number

    def precedes(self, part: Frames) -> bool:
        """Whether frames are latecomers of the pass before."""
        behind = self.layout.scan.offset + self._number * _period(self.layout) - part.indices.max()
        return bool(0 < behind <= _REORDER_FRAMES)

    def follows(self, part: Frames) -> bool:
        return _number(part, self.layout) == self._number + 1

    def take(self, part: Frames) -> Frames:
        """The frames, numbered as in a scan of their own."""
        indices = part.indices - self._number * _period(self.layout)
        if len(self._arrived):
            slots = self.layout.slots(indices)
            self._arrived[slots[slots >= 0]] = True
        return dataclasses.replace(part, scan_id=self.start.scan_id, indices=indices)


def _period(layout: Layout) -> int:
    return layout.stream_count - layout.scan.offset


def _grid(layout: Layout | None) -> tuple[object, ...] | None:
    """What decides where in a pass a frame belongs."""
    if layout is None:
        return None
    return layout.raw_shape, layout.scan.offset, layout.slot_count, _period(layout)


def _number(part: Frames, layout: Layout) -> int:
    return max(int(part.indices[0]) - layout.scan.offset, 0) // _period(layout)


def _by_pass(frames: Frames, layout: Layout) -> list[Frames]:
    numbers = np.maximum(frames.indices - layout.scan.offset, 0) // _period(layout)
    if (numbers == numbers[0]).all():
        return [frames]
    shared = _Shared(frames)
    return [shared.part(np.flatnonzero(numbers == number)) for number in np.unique(numbers)]


class _Shared:
    """A batch that spans passes. It is decoded once, and each part gets a copy of its own."""

    def __init__(self, frames: Frames) -> None:
        self._frames, self._lock = frames, threading.Lock()
        self._decoded: tuple[np.ndarray, np.ndarray | None] | None = None

    def part(self, rows: np.ndarray) -> Frames:
        whole, share = self._frames, len(rows) / len(self._frames.indices)
        return Frames(
            whole.scan_id,
            whole.indices[rows],
            round(whole.nbytes * share),
            partial(self._decode, rows),
            max(1, round(whole.messages * share)),
            partial(_selected, whole, rows) if whole.encoded else None,
        )

    def _decode(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        with self._lock:
            frames, intact = self._decoded = self._decoded or self._frames.decode()
        return frames[rows], None if intact is None else intact[rows]


def _selected(frames: Frames, rows: np.ndarray) -> Encoded:
    return frames.encoded().select(rows)  # type: ignore[misc]
