"""Quantum Detectors' Merlin: the data port's stream of `HDR` and `MQ1` messages.

Each message is `MPX,`, its length in ten digits, a comma and a body. No message ends a scan.
"""

import dataclasses
import math
import re
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from stream4d.formats.merlin_frames import (
    MAX_HEADER_BYTES,
    FrameLayout,
    ScanGeometry,
    decode_frames,
    parse_acquisition_header,
    parse_frame_header,
    scan_geometry,
)
from stream4d.model.errors import InputError
from stream4d.model.events import Frames, Rejected, ScanEnd, ScanStart
from stream4d.model.limits import check_scan
from stream4d.model.settings import Settings
from stream4d.sources.base import BATCH_BYTES
from stream4d.sources.counts import index_limit, past_any_scan
from stream4d.sources.fields import BadMessage, brief, rejected
from stream4d.sources.tcp import StreamParser, TcpSource

PREFIX = re.compile(rb"MPX,(\d{10}),")
PREFIX_BYTES = 15
FRAME = re.compile(rb"MQ1,(\d{1,12}),((?:[^,]{1,12},){6})")
"""The frame number, and the fields that give the layout."""
SNIFF_BYTES = 128
MAX_ACQUISITION_BYTES = 2**16
LAST_NUMBER = 999_999
FRAME_COUNT = "Frames in Acquisition (Number)"
"""The header's key. Live view gives it as 0."""


class _Numbering:
    """Turns frame numbers, which count from 1 in six digits, into stream indices.

    What follows 999999 is not documented, so 1000000, 000000 and 000001 are all understood.
    """

    def __init__(self, frame_count: int | None) -> None:
        self._may_wrap = frame_count is None or frame_count > LAST_NUMBER
        self._passed = self._period = self._last = 0
        self.highest = -1

    def index(self, number: int) -> int:
        if self._may_wrap and self._last - number > LAST_NUMBER // 2:
            skips_zero = (self._last, number) == (LAST_NUMBER, 1)
            self._period = LAST_NUMBER if skips_zero else LAST_NUMBER + 1
            self._passed += self._period
        elif self._passed and number - self._last > LAST_NUMBER // 2:
            return self._passed - self._period + number - 1  # Late, from before the wrap.
        self._last = number
        self.highest = max(self.highest, self._passed + number - 1)
        return self._passed + number - 1


@dataclass
class _Scan:
    """An acquisition that has shown its first frame, and its run of frames not yet passed on."""

    scan_id: str
    layout: FrameLayout
    numbering: _Numbering
    frame_bytes: int
    index_limit: int
    indices: list[int] = field(default_factory=list)
    run_start: int = 0


class MerlinParser(StreamParser):
    """Follows the stream, and finds its way back into it after junk."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self._settings = settings
        self._acquisitions = 0
        self._acquisition: dict[str, str] | None = None
        self._scan: _Scan | None = None
        self._layouts: dict[tuple[bytes, int], FrameLayout] = {}
        self._lost = self._reconnected = False

    def use(self, settings: Settings) -> None:
        self._settings = settings

    def connect(self) -> None:
        self._lost, self._reconnected = False, True

    def consume(self, buffer: np.ndarray) -> int:
        data, at = buffer.data, 0
        while (step := self._step(buffer, data, at)) > at:
            at = step
        self._close_run(buffer)
        return at

    def _step(self, buffer: np.ndarray, data: memoryview, at: int) -> int:
        """Read one message or skip junk. Returns the new position: `at` if more must come."""
        prefix = PREFIX.search(data, at)
        if prefix is None or prefix.start() > at:
            resume = prefix.start() if prefix else max(at, len(data) - PREFIX_BYTES + 1)
            if resume > at and not self._lost:
                self._lose(buffer, InputError("bytes outside any message were skipped"))
            return resume
        body, size = prefix.end(), max(int(prefix[1]) - 1, 0)
        if len(data) - body < min(size, SNIFF_BYTES):
            return at
        # A length is believed only if it fits the content: a false one would swallow good frames.
        read = self._read_acquisition if data[body : body + 4] == b"HDR," else self._read_frame
        try:
            complete = read(buffer, data[body : body + size], body, size)
        except InputError as error:
            self._lose(buffer, error)
            return body
        self._lost = False
        return body + size if complete else at

    def _lose(self, buffer: np.ndarray, error: InputError) -> None:
        self._close_run(buffer)
        self.events.append(rejected(error))
        self._lost = True

    def _read_acquisition(self, buffer: np.ndarray, text: memoryview, body: int, size: int) -> bool:
        if not 4 <= size <= MAX_ACQUISITION_BYTES or PREFIX.search(text):
            raise BadMessage("wrong payload size", f"an HDR message is not {size:,} bytes long")
        if len(text) < size:
            return False
        self._end_scan(buffer)
        self._acquisition, self._reconnected = parse_acquisition_header(text.tobytes()), False
        self._acquisitions += 1
        return True

    def _read_frame(self, buffer: np.ndarray, record: memoryview, body: int, size: int) -> bool:
        frame = FRAME.match(record)
        if frame is None:
            opening = brief(record[:12].tobytes())
            raise BadMessage("unknown message type", f"a message starts with {opening}")
        layout = self._layouts.get((frame[2], size))
        if layout is None:
            if len(record) < min(size, MAX_HEADER_BYTES):
                return False
            layout = parse_frame_header(record[:MAX_HEADER_BYTES].tobytes(), self._acquisition)
            if size != layout.record_bytes:
                detail = f"{size:,} bytes came where {layout.record_bytes:,} were expected"
                raise BadMessage("wrong payload size", detail)
            self._layouts = {(frame[2], size): layout}
        if len(record) < size:
            return False
        next_is_lost = not b"MPX,".startswith(buffer[body + size : body + size + 4].tobytes())
        if next_is_lost and PREFIX.search(buffer.data, body, body + size + PREFIX_BYTES - 1):
            raise BadMessage("truncated message", "the next message starts inside a frame")
        self._add_frame(buffer, body, int(frame[1]), layout)
        return True

    def _add_frame(self, buffer: np.ndarray, body: int, number: int, layout: FrameLayout) -> None:
        if self._reconnected and (self._scan is None or not self._goes_on(self._scan, number)):
            self._end_scan(buffer)
        self._reconnected = False
        if self._scan is None and self._acquisition is not None:
            self._begin_scan(self._acquisition, layout)
        scan = self._scan
        if scan is None:
            detail = "frames came with no usable acquisition header: leftovers of an earlier scan?"
            self.events.append(Rejected("stray frames", detail, 1, 1))
        elif layout is not scan.layout and layout != scan.layout:
            self._skip(
                buffer, "wrong frame format", "a frame differs in shape or type from the first"
            )
        elif not 0 <= (index := scan.numbering.index(number)) < scan.index_limit:
            self._skip(buffer, "frame index out of range", f"a frame has the number {number:,}")
        else:
            if not scan.indices:
                scan.run_start = body - PREFIX_BYTES
            scan.indices.append(index)
            if len(scan.indices) * scan.frame_bytes >= BATCH_BYTES:
                self._close_run(buffer)

    @staticmethod
    def _goes_on(scan: _Scan, number: int) -> bool:
        """Frames that wait on a new connection are another acquisition's, unless they count on."""
        highest = scan.numbering.highest
        return scan.numbering.index(number) > highest

    def _skip(self, buffer: np.ndarray, kind: str, detail: str) -> None:
        self._close_run(buffer)
        self.events.append(Rejected(kind, detail))

    def _begin_scan(self, acquisition: dict[str, str], layout: FrameLayout) -> None:
        geometry = _geometry(acquisition, self._settings)
        shape = self._settings.scan.shape or geometry.scan_shape or (1, 1)
        count = geometry.frame_count
        endless = acquisition.get(FRAME_COUNT, "").strip() == "0"
        if count and past_any_scan(count, layout.frame_shape, layout.dtype):
            count, endless = None, True
        try:
            check_scan(shape, count or math.prod(shape), layout.frame_shape, layout.dtype)
        except InputError as error:
            self._acquisition = None
            self.events.append(Rejected("refused start", str(error)))
            return
        start = ScanStart(
            f"acquisition {self._acquisitions}",
            geometry.scan_shape,
            layout.frame_shape,
            layout.dtype,
            frame_count=count,
            endless=endless,
            settings=geometry.settings,
            references=layout.references,
            metadata={"original": acquisition},
            warnings=geometry.warnings,
        )
        frame_bytes = math.prod(layout.frame_shape) * layout.dtype.itemsize
        self._scan = _Scan(
            start.scan_id, layout, _Numbering(count), frame_bytes, index_limit(endless=endless)
        )
        self.events.append(start)

    def _end_scan(self, buffer: np.ndarray) -> None:
        self._close_run(buffer)
        if self._scan is not None:
            self.events.append(ScanEnd(self._scan.scan_id))
        self._scan, self._acquisition, self._layouts = None, None, {}

    def _close_run(self, buffer: np.ndarray) -> None:
        scan = self._scan
        if scan is None or not scan.indices:
            return
        count, indices, scan.indices = len(scan.indices), np.array(scan.indices, np.int64), []
        size = count * (PREFIX_BYTES + scan.layout.record_bytes)
        messages = buffer[scan.run_start : scan.run_start + size].reshape(count, -1)
        flip_rows = self._settings.merlin.flip_rows
        decode = partial(_decode, messages[:, PREFIX_BYTES:], scan.layout, flip_rows)
        self.events.append(Frames(scan.scan_id, indices, count * scan.frame_bytes, decode, count))


def _geometry(acquisition: dict[str, str], settings: Settings) -> ScanGeometry:
    """The camera's own shape is passed on even beside `scan.shape`, which may be out of date."""
    geometry, shape = scan_geometry(acquisition, settings), settings.scan.shape
    if geometry.scan_shape or shape is None:
        return geometry
    unshaped = settings.scan.model_copy(update={"shape": None})
    own = scan_geometry(acquisition, settings.model_copy(update={"scan": unshaped}))
    if own.warnings:  # a guess
        return geometry
    # Its flyback goes with its shape, which is used only if there are too few frames for the other.
    too_few = 1 < (own.frame_count or 0) < math.prod(shape)
    return own if too_few else dataclasses.replace(geometry, scan_shape=own.scan_shape)


def _decode(records: np.ndarray, layout: FrameLayout, flip_rows: bool) -> tuple[np.ndarray, None]:
    return decode_frames(records, layout, flip_rows=flip_rows), None


class MerlinSource(TcpSource):
    """Connects to the data port and sends nothing: the camera is run from its own software."""

    def make_parser(self) -> StreamParser:
        return MerlinParser(self.settings)
