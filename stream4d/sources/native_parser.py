"""Turns messages of the native protocol into events. No sockets: see `native` for those."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import msgpack
import numpy as np

from stream4d.kernels.decompress import MAX_RATIO, decompress
from stream4d.model.encoded import Codec, Encoded
from stream4d.model.errors import InputError
from stream4d.model.events import Event, Frames, Rejected, ScanEnd, ScanStart
from stream4d.model.limits import MAX_MESSAGE_BYTES
from stream4d.sources.base import BATCH_BYTES, EVENT_BYTES
from stream4d.sources.counts import index_limit
from stream4d.sources.fields import BadMessage, brief, rejected, whole_number
from stream4d.sources.native_start import read_start

HOLD_BYTES = 2**28
"""Most that is kept of a scan whose start has not been seen."""
ALONE_BYTES = BATCH_BYTES // 4
"""Messages from this size are passed on as they are, with no copy."""
REMEMBERED_SCANS = 64


class _Message(NamedTuple):
    scan_id: str
    first: int
    frame_count: int
    encoding: Any
    payload: Any


class NativeParser:
    """Feed it whole messages, then take the events. Junk becomes `Rejected`.

    Parameters
    ----------
    shape_known
        The settings give the scan's shape, so a start may leave it out.
    """

    def __init__(self, *, shape_known: bool = False) -> None:
        self.shape_known = shape_known
        self._events: list[Event] = []
        self._start: ScanStart | None = None
        self._wire_dtype = np.dtype(np.uint8)
        self._frame_bytes = 0
        self._earlier_ids: deque[str] = deque(maxlen=REMEMBERED_SCANS)
        self._indices: list[int] = []
        self._payloads: list[Any] = []
        self._held: deque[_Message] = deque()
        self._held_bytes = 0

    def feed(self, parts: Sequence[Any]) -> None:
        """Read one message. Its parts are buffers, which are kept rather than copied."""
        try:
            header = _unpack(parts[0])
            kind = header.get("type")
            if kind == "frames":
                endless = self._start is not None and self._start.endless
                self._on_frames(_frames_message(header, parts, index_limit(endless=endless)))
            elif kind == "start":
                self._on_start(header)
            elif kind == "end":
                self._on_end(header.get("scan_id"))
            else:
                raise BadMessage("unknown message type", f"type is {brief(kind)}")
        except InputError as error:
            self._events.append(rejected(error))

    def take(self) -> list[Event]:
        """The events since the last call."""
        self._close_batch()
        events, self._events = self._events, []
        return events

    def give_up_waiting(self) -> None:
        """Reject the frames that are being held for a start that has not come."""
        self._drop_held(len(self._held))

    def _on_start(self, header: Mapping[Any, Any]) -> None:
        try:
            start, wire_dtype = read_start(header, shape_known=self.shape_known)
        except InputError as error:
            raise BadMessage("refused start", str(error)) from None
        self._close_batch()
        if self._start is not None and self._start.scan_id != start.scan_id:
            self._earlier_ids.append(self._start.scan_id)
        self._start, self._wire_dtype = start, wire_dtype
        self._frame_bytes = math.prod(start.frame_shape) * wire_dtype.itemsize
        early = [message for message in self._held if message.scan_id == start.scan_id]
        self._held = deque(message for message in self._held if message.scan_id != start.scan_id)
        self.give_up_waiting()
        self._held_bytes = 0
        self._events.append(start)
        for message in early:
            try:
                self._accept(start, message)
            except InputError as error:
                self._events.append(rejected(error))

    def _on_end(self, scan_id: object) -> None:
        if not isinstance(scan_id, str):
            raise InputError(f"scan_id must be text, not {brief(scan_id)}")
        self._close_batch()
        if self._start is not None and scan_id == self._start.scan_id:
            self.give_up_waiting()
            self._events.append(ScanEnd(scan_id))
        elif scan_id not in self._earlier_ids:
            self.give_up_waiting()
            raise BadMessage("end without a start", f"scan {brief(scan_id)} was never started")

    def _on_frames(self, message: _Message) -> None:
        if self._start is not None and message.scan_id == self._start.scan_id:
            if self._held:  # The running scan goes on, so those were not the next one's.
                self.give_up_waiting()
            self._accept(self._start, message)
        elif message.scan_id in self._earlier_ids:
            detail = f"scan {brief(message.scan_id)} is over"
            self._events.append(Rejected("stray frames", detail, 1, message.frame_count))
        else:
            self._held.append(message)
            self._held_bytes += _held_size(message)
            while self._held_bytes > HOLD_BYTES:
                self._drop_held(1)

    def _drop_held(self, count: int) -> None:
        dropped = [self._held.popleft() for _ in range(count)]
        if dropped:
            self._held_bytes -= sum(map(_held_size, dropped))
            detail = f"no usable start came for scan {brief(dropped[0].scan_id)}"
            frames = sum(message.frame_count for message in dropped)
            self._events.append(Rejected("frames without a start", detail, count, frames))

    def _accept(self, start: ScanStart, message: _Message) -> None:
        _, first, count, encoding, payload = message
        size = count * self._frame_bytes
        if encoding != "raw":
            self._accept_compressed(start, message)
            return
        if len(payload) != size:
            raise BadMessage(
                "wrong payload size", f"{len(payload):,} bytes came where {size:,} were expected"
            )
        if size >= ALONE_BYTES:
            self._close_batch()
            self._emit(start, np.arange(first, first + count, dtype=np.int64), [payload])
            return
        self._indices.extend(range(first, first + count))
        self._payloads.append(payload)
        if len(self._indices) * self._frame_bytes >= BATCH_BYTES:
            self._close_batch()

    def _accept_compressed(self, start: ScanStart, message: _Message) -> None:
        _, first, count, encoding, payload = message
        if encoding not in ("bslz4", "lz4"):
            detail = f"encoding is {brief(encoding)}: send raw, bslz4 or lz4"
            raise BadMessage("unknown encoding", detail)
        size = count * self._frame_bytes
        if size > min(MAX_RATIO * len(payload), MAX_MESSAGE_BYTES):
            detail = f"{len(payload):,} compressed bytes are not allowed to give {size:,}"
            raise BadMessage("wrong payload size", detail)
        self._close_batch()
        shape = (count, *start.frame_shape)
        buffer, codec = np.frombuffer(payload, np.uint8), Codec[encoding.upper()]
        decode = partial(_decode_chunk, buffer, codec, self._wire_dtype, shape)
        encoded = partial(Encoded.together, buffer, count, codec, self._wire_dtype.itemsize)
        indices = np.arange(first, first + count, dtype=np.int64)
        self._events.append(
            Frames(
                start.scan_id,
                indices,
                size,
                decode,
                1,
                encoded if self._wire_dtype.isnative else None,
            )
        )

    def _close_batch(self) -> None:
        if self._payloads and self._start is not None:
            self._emit(self._start, np.array(self._indices, np.int64), self._payloads)
            self._indices, self._payloads = [], []

    def _emit(self, start: ScanStart, indices: np.ndarray, payloads: list[Any]) -> None:
        decode = partial(_decode_raw, payloads, self._wire_dtype, start.frame_shape)
        size = len(indices) * self._frame_bytes
        self._events.append(Frames(start.scan_id, indices, size, decode, len(payloads)))


def _unpack(part: Any) -> dict[Any, Any]:
    try:
        header = msgpack.unpackb(part, strict_map_key=False)
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"part 1 is not msgpack ({type(error).__name__})") from None
    if type(header) is not dict:
        raise InputError(f"part 1 must be a map, not {brief(header)}")
    return header


def _frames_message(header: Mapping[Any, Any], parts: Sequence[Any], limit: int) -> _Message:
    scan_id = header.get("scan_id")
    if type(scan_id) is not str:
        raise InputError(f"scan_id must be text, not {brief(scan_id)}")
    if len(parts) != 2:
        raise InputError(f"a frames message has 2 parts, not {len(parts)}")
    first = whole_number(header.get("first"), "first")
    count = whole_number(header.get("count"), "count", least=1)
    if first + count > limit:
        detail = f"frame {first + count - 1:,} is past the limit of {limit:,}"
        raise BadMessage("frame index out of range", detail)
    return _Message(scan_id, first, count, header.get("encoding") or "raw", parts[1])


def _held_size(message: _Message) -> int:
    return max(len(message.payload) + len(message.scan_id), EVENT_BYTES)


def _decode_raw(
    payloads: list[Any], wire_dtype: np.dtype, frame_shape: tuple[int, int]
) -> tuple[np.ndarray, None]:
    buffer = payloads[0] if len(payloads) == 1 else bytearray().join(payloads)
    pixels = np.frombuffer(buffer, wire_dtype)
    if not (wire_dtype.isnative and pixels.flags.writeable and pixels.flags.aligned):
        pixels = pixels.astype(wire_dtype.newbyteorder("="))
    return pixels.reshape(-1, *frame_shape), None


def _decode_chunk(
    buffer: np.ndarray, codec: Codec, wire_dtype: np.dtype, shape: tuple[int, int, int]
) -> tuple[np.ndarray, np.ndarray | None]:
    size = math.prod(shape) * wire_dtype.itemsize
    decoded, intact = decompress(
        buffer, np.array([[0, len(buffer)]]), codec, element_size=wire_dtype.itemsize, size=size
    )
    frames, _ = _decode_raw([decoded], wire_dtype, shape[1:])
    return frames, None if intact[0] else np.zeros(len(frames), bool)
