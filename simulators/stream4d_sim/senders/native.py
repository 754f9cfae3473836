"""The native protocol, over PUSH or PUB."""

import time
from collections.abc import Mapping
from typing import Any

import msgpack
import numpy as np
import zmq

from stream4d.model.errors import InputError
from stream4d.model.events import ScanStart
from stream4d_sim.senders.base import WAIT_MS, ZmqSender

METADATA_GROUPS = ("microscope", "sample", "user", "comments")
START_REPEAT_SECONDS = 0.5
# A start with large references is repeated only after this many times its size in frames.
START_REPEAT_SPACING = 10


def _plain(value: Any) -> Any:
    """A value in the types that msgpack carries; text where there is no such type."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, int) and -(2**63) <= value < 2**64:
        return value
    if value is None or isinstance(value, float | bytes):
        return value
    return str(value).encode(errors="replace").decode()


def start_header(start: ScanStart) -> dict[str, Any]:
    """The map of a `start` message."""
    return {
        "type": "start",
        "version": 1,
        "scan_id": start.scan_id,
        "scan_shape": _plain(start.scan_shape),
        "frame_shape": _plain(start.frame_shape),
        "dtype": start.dtype.str,
        **({"frame_count": 0} if start.endless else {}),
        "settings": _plain(start.settings),
        "references": {
            name: {"shape": image.shape, "dtype": image.dtype.str, "data": image.tobytes()}
            for name, image in start.references.items()
        },
        "metadata": _plain({k: v for k, v in start.metadata.items() if k in METADATA_GROUPS}),
    }


class NativeSender(ZmqSender):
    """PUSH: the camera waits for its one receiver."""

    scheme = "tcp"

    def __init__(self, host: str, port: int, start: ScanStart) -> None:
        if start.scan_shape is None:
            raise InputError("the native protocol needs the scan's shape: set scan.shape")
        super().__init__(host, port, start)
        self._current = start

    def start(self, start: ScanStart) -> None:
        self._current = start
        self.put([msgpack.packb(start_header(start))])

    def frames(self, scan_id: str, first: int, frames: np.ndarray) -> None:
        header = {"type": "frames", "scan_id": scan_id, "first": first, "count": len(frames)}
        self.put([msgpack.packb(header), np.ascontiguousarray(frames).reshape(-1).view(np.uint8)])

    def end(self, scan_id: str) -> None:
        self.put([msgpack.packb({"type": "end", "scan_id": scan_id})])

    def junk(self, rng: np.random.Generator) -> None:
        scan_id = self._current.scan_id
        header = {"type": "frames", "scan_id": scan_id, "first": 0, "count": 1}
        size = int(np.prod(self._current.frame_shape)) * self._current.dtype.itemsize
        malformed = [
            [b"\xc1" + rng.bytes(40)],
            [msgpack.packb(header)[:-3], bytes(size)],
            [msgpack.packb(header)],
            [msgpack.packb(header), bytes(size + 1)],
            [msgpack.packb(header | {"first": -1}), bytes(size)],
            [msgpack.packb(header | {"count": "one"}), bytes(size)],
            [msgpack.packb([scan_id, 0, 1])],
            [msgpack.packb({"type": "start", "version": 1, "scan_id": scan_id + "?"})],
        ]
        self.put(malformed[rng.integers(len(malformed))])


class NativePubSender(NativeSender):
    """PUB that waits for a first subscriber, drops nothing, and repeats its start.

    A subscriber that joins later gets the start again, and the frames from then on.
    """

    scheme = "sub+tcp"
    socket_type = zmq.XPUB

    def configure(self) -> None:
        self.socket.setsockopt(zmq.XPUB_NODROP, 1)
        self.socket.setsockopt(zmq.XPUB_VERBOSE, 1)
        self._subscribed = False
        self._running: str | None = None
        self._announced_at = 0.0
        self._bytes_until_repeat = 0

    def start(self, start: ScanStart) -> None:
        self._await_subscriber()
        super().start(start)
        self._running, self._announced_at = start.scan_id, time.monotonic()
        references = sum(image.nbytes for image in start.references.values())
        self._bytes_until_repeat = START_REPEAT_SPACING * references

    def frames(self, scan_id: str, first: int, frames: np.ndarray) -> None:
        joined = self._await_subscriber()
        overdue = time.monotonic() - self._announced_at > START_REPEAT_SECONDS
        if self._running == scan_id and (joined or (overdue and self._bytes_until_repeat <= 0)):
            self.start(self._current)
        super().frames(scan_id, first, frames)
        self._bytes_until_repeat -= frames.nbytes
        # Once its last frame is out the scan may be over, and a start would begin another.
        over = not self._current.endless and first + len(frames) >= (self._current.frame_count or 0)
        if self._running == scan_id and over:
            self._running = None

    def end(self, scan_id: str) -> None:
        self._running = None
        super().end(scan_id)

    def wait_for_room(self) -> None:
        # A PUB socket always polls as writable.
        time.sleep(0.002)

    def _await_subscriber(self) -> bool:
        """Block until anyone has subscribed; true if someone has since the last call."""
        joined = False
        while not self._subscribed or self.socket.poll(0):
            if self.socket.poll(WAIT_MS) and self.socket.recv()[:1] == b"\x01":
                self._subscribed = joined = True
        return joined
