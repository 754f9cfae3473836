"""Sources that read a plain TCP socket in bulk, and leave the messages in its buffer."""

import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from contextlib import suppress

import numpy as np

from stream4d.model.events import Connection, Event, Rejected
from stream4d.model.settings import Settings
from stream4d.sources.base import BATCH_BYTES, GATHER_SECONDS, IDLE_SECONDS, Source
from stream4d.sources.fields import BadMessage

CONNECT_SECONDS = 0.5
BROKEN_SECONDS = 1.0
"""Pause after a peer that speaks something else or hangs up unheard, and may well do so again."""
TRICKLE_BYTES = 2**15
NAP_SECONDS = 0.0002
# A camera that loses power closes nothing. macOS knows the first option by the second's name.
KEEPALIVE = {"TCP_KEEPIDLE": 5, "TCP_KEEPALIVE": 5, "TCP_KEEPINTVL": 2}


class StreamParser(ABC):
    """Turns a stream of bytes, cut anywhere, into events. It lasts over many connections."""

    def __init__(self) -> None:
        self.events: list[Event] = []
        self.reply = b""
        """Bytes that are due to the camera."""

    @abstractmethod
    def connect(self) -> None:
        """A new stream begins."""

    @abstractmethod
    def consume(self, buffer: np.ndarray) -> int:
        """Read the whole messages in a uint8 buffer, and return how many bytes they took.

        Events may refer to those bytes. The rest are offered again, with more after them.

        Raises
        ------
        BadMessage
            If the stream cannot be followed any further.
        """

    @abstractmethod
    def use(self, settings: Settings) -> None:
        """Read the starts of further scans under these settings."""

    def take(self) -> list[Event]:
        """The events since the last call."""
        events = self.events.copy()
        self.events.clear()
        return events


class TcpSource(Source):
    """Connects to a camera that listens, as often as it takes."""

    @abstractmethod
    def make_parser(self) -> StreamParser: ...

    def receive(self) -> Generator[list[Event], None, None]:
        parser = self.make_parser()
        while True:
            try:
                link = socket.create_connection((self.host, self.port), CONNECT_SECONDS)
            except OSError:
                yield from _pause(2 * IDLE_SECONDS)
                continue
            with link:
                # Retrying an unused local port ends, sooner or later, in a link to oneself.
                if _is_own_echo(link):
                    continue
                _keep_alive(link)
                yield [Connection(True)]
                pause = yield from _serve(link, parser, lambda: self.settings)
            yield [Connection(False)]
            yield from _pause(pause)


def _pause(seconds: float) -> Generator[list[Event], None, None]:
    for _ in range(round(seconds / IDLE_SECONDS)):
        yield []
        time.sleep(IDLE_SECONDS)


def _is_own_echo(link: socket.socket) -> bool:
    try:
        return link.getsockname() == link.getpeername()
    except OSError:
        return False


def _keep_alive(link: socket.socket) -> None:
    with suppress(OSError):  # Not every system allows it, and the stream works without.
        link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in KEEPALIVE.items():
            if hasattr(socket, name):
                link.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def _serve(
    link: socket.socket, parser: StreamParser, settings: Callable[[], Settings]
) -> Generator[list[Event], None, float]:
    """Follow one connection to its end. Returns the seconds to wait before the next."""
    parser.connect()
    buffer, used, filled, is_open = np.empty(BATCH_BYTES, np.uint8), 0, 0, True
    heard = False
    while is_open:
        _send_reply(link, parser)
        if len(buffer) - filled < BATCH_BYTES // 8:
            # Frames still refer to the old buffer. The new one grows with what has really come,
            # whatever a header may claim.
            rest = buffer[used:filled]
            buffer = np.empty(BATCH_BYTES + 2 * len(rest), np.uint8)
            buffer[: len(rest)] = rest
            used, filled = 0, len(rest)
        count, is_open = _gather(link, buffer[filled:].data)
        filled, heard = filled + count, heard or count > 0
        parser.use(settings())
        try:
            used += parser.consume(buffer[used:filled]) if count else 0
        except BadMessage as error:
            yield [*parser.take(), Rejected(error.kind, str(error))]
            return BROKEN_SECONDS
        yield parser.take()
    if used < filled:
        yield [Rejected("truncated message", "the connection closed in the middle of a message")]
    return IDLE_SECONDS if heard else BROKEN_SECONDS


def _send_reply(link: socket.socket, parser: StreamParser) -> None:
    reply, parser.reply = parser.reply, b""
    if reply:
        with suppress(OSError):  # What a peer sent before it left can still be read.
            link.sendall(reply)


def _gather(link: socket.socket, space: memoryview) -> tuple[int, bool]:
    """Wait for bytes and take what follows closely. Returns their number, and if more may come."""
    count, deadline = 0, 0.0
    link.settimeout(IDLE_SECONDS)
    while count < len(space):
        try:
            received = link.recv_into(space[count:])
        except BlockingIOError:
            received = None
        except OSError as error:
            # Only our own time limit has no error number; the system's means a dead link.
            return count, isinstance(error, TimeoutError) and error.errno is None
        if received == 0:
            return count, False
        if not count:
            deadline = time.perf_counter() + GATHER_SECONDS
            link.setblocking(False)
        count += received or 0
        if time.perf_counter() > deadline:
            break
        if (received or 0) < TRICKLE_BYTES and count < len(space):
            time.sleep(NAP_SECONDS)  # Far cheaper than being woken for every small message.
    return count, True
