"""What a protocol must provide to be streamed: one `Sender` subclass."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import zmq

from stream4d.model.errors import InputError
from stream4d.model.events import ScanStart

QUEUE_BYTES = 32 * 2**20
# ZeroMQ also queues by count, which bounds the cost of many tiny messages.
QUEUE_MESSAGES = 1000
# Waits are cut into slices so that Ctrl-C is heard on every platform.
WAIT_MS = 100


def bind_error(host: str, port: int, error: Exception) -> InputError:
    """The error to raise when an address cannot be served."""
    reason = getattr(error, "strerror", None) or error
    return InputError(f"cannot bind {host}:{port}: {reason}")


class Sender(ABC):
    """A camera's side of one protocol. Calls block while no receiver takes the messages.

    The constructor binds `host` and `port` (0 for any free one), sets `address`, and raises
    `InputError` if the protocol cannot carry the scan that `start` describes.
    """

    address: str
    """The SOURCE that `stream4d live` connects to."""

    @abstractmethod
    def __init__(self, host: str, port: int, start: ScanStart) -> None: ...

    @abstractmethod
    def start(self, start: ScanStart) -> None:
        """Announce a scan."""

    @abstractmethod
    def frames(self, scan_id: str, first: int, frames: np.ndarray) -> None:
        """Send (n, rows, columns) consecutive frames, of a scan that need not have started."""

    @abstractmethod
    def end(self, scan_id: str) -> None:
        """Say that a scan is over."""

    @abstractmethod
    def junk(self, rng: np.random.Generator) -> None:
        """Send one malformed message."""

    @abstractmethod
    def close(self, flush: bool) -> None:
        """Release the port, after delivering all that is queued if `flush`."""


class ZmqSender(Sender):
    """A bound ZeroMQ socket whose queue is limited in bytes."""

    scheme: ClassVar[str]
    socket_type: ClassVar[int] = zmq.PUSH

    def __init__(self, host: str, port: int, start: ScanStart) -> None:
        self._context = zmq.Context()
        self.socket = self._context.socket(self.socket_type)
        self.socket.sndhwm = QUEUE_MESSAGES
        self.socket.ipv6 = ":" in host
        self._queued: deque[tuple[zmq.MessageTracker, int]] = deque()
        self._queued_bytes = 0
        self.configure()
        try:
            self.socket.bind(f"tcp://{host}:{port or '*'}")
        except zmq.ZMQError as error:
            self.close(flush=False)
            raise bind_error(host, port, OSError(zmq.strerror(error.errno or 0))) from error
        bound_port = self.socket.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2]
        self.address = f"{self.scheme}://{'127.0.0.1' if host == '0.0.0.0' else host}:{bound_port}"

    def configure(self) -> None:
        """Set socket options that must precede the bind."""

    def put(self, parts: Sequence[Any]) -> None:
        """Queue one message of bytes-like parts, which must not be changed afterwards."""
        size = sum(memoryview(part).nbytes for part in parts)
        self._wait_until_queued(max(QUEUE_BYTES - size, 0))
        # Small messages are copied, and bounded by their count; large ones are tracked.
        tracked = size * QUEUE_MESSAGES > QUEUE_BYTES
        if tracked:
            largest = max(range(len(parts)), key=lambda i: memoryview(parts[i]).nbytes)
            frame = zmq.Frame(parts[largest], track=True, copy=False)
            parts = [*parts[:largest], frame, *parts[largest + 1 :]]
            self._queued.append((zmq.MessageTracker(frame), size))
            self._queued_bytes += size
        while True:
            try:
                self.socket.send_multipart(parts, flags=zmq.NOBLOCK, copy=not tracked)
            except zmq.Again:
                self.wait_for_room()
            else:
                return

    def wait_for_room(self) -> None:
        """Pause briefly, or until the socket takes another message."""
        self.socket.poll(WAIT_MS, zmq.POLLOUT)

    def _wait_until_queued(self, allowed_bytes: int) -> None:
        while self._queued and (self._queued_bytes > allowed_bytes or self._queued[0][0].done):
            tracker, size = self._queued[0]
            try:
                tracker.wait(WAIT_MS / 1000)
            except zmq.NotDone:
                # Lets the socket notice a receiver that has gone, and free its messages.
                self.socket.getsockopt(zmq.EVENTS)
            else:
                self._queued.popleft()
                self._queued_bytes -= size

    def junk(self, rng: np.random.Generator) -> None:
        self.put([rng.bytes(int(rng.integers(1, 200))) for _ in range(rng.integers(1, 4))])

    def close(self, flush: bool) -> None:
        delivered = False
        try:
            if flush:
                self._wait_until_queued(0)
                delivered = True
        finally:
            self.socket.close(linger=-1 if delivered else 0)
            self._context.term()
