"""The receiving side of ZeroMQ's PUSH and PULL on the wire (ZMTP 3.1, https://rfc.zeromq.org/spec/37).

A ZeroMQ library hands over one part at a time, which costs Python more than a fast camera allows.
Reading the socket ourselves lets a kernel take thousands of messages in one call.
"""

from abc import abstractmethod

import numpy as np

from stream4d.kernels.messages import COMMAND, FLAGS, IMAGE_COLUMNS, MORE, START, STOP, split_parts
from stream4d.model.errors import InputError
from stream4d.model.limits import MAX_MESSAGE_BYTES
from stream4d.model.settings import Settings
from stream4d.sources.dectris.series import SeriesTracker
from stream4d.sources.fields import BadMessage, brief, rejected
from stream4d.sources.tcp import StreamParser

GREETING = (b"\xff" + bytes(7) + b"\x01\x7f\x03\x01NULL").ljust(64, b"\0")
TABLE_ROWS = 2**13
PATIENCE_BYTES = 2**24
"""Up to this much, the parts of an unfinished message wait for the rest of it."""


def _command(name: bytes, body: bytes) -> bytes:
    return bytes([COMMAND, 1 + len(name) + len(body), len(name)]) + name + body


def _socket_type(name: bytes) -> bytes:
    return b"\x0bSocket-Type" + len(name).to_bytes(4, "big") + name


class PullParser(StreamParser):
    """Splits the stream into message parts. Runs of images go to a kernel, the rest to Python."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.tracker = SeriesTracker(settings, self.events)
        self.images = np.empty((TABLE_ROWS, IMAGE_COLUMNS), np.int64)
        self._parts = np.empty((TABLE_ROWS, 3), np.int64)
        self._greeted = self._inside_message = self._message_rejected = False

    @abstractmethod
    def scan(self, buffer: np.ndarray, parts: np.ndarray) -> tuple[int, int]:
        """Fill `images` with the run that `parts` starts with. Returns the rows and parts used."""

    @abstractmethod
    def read_part(self, part: np.ndarray, *, opens_message: bool) -> None:
        """Read a part that `scan` left. Raises `InputError` for junk."""

    def use(self, settings: Settings) -> None:
        self.tracker.settings = settings

    def connect(self) -> None:
        self.reply = GREETING
        self._greeted = self._inside_message = self._message_rejected = False
        self.tracker.reconnect()

    def consume(self, buffer: np.ndarray) -> int:
        used = 0
        if not self._greeted:
            if not _greeting_complete(buffer[: len(GREETING)].tobytes()):
                return 0
            self.reply += _command(b"READY", _socket_type(b"PULL"))
            self._greeted, used = True, len(GREETING)
        while len(parts := self._split(buffer[used:])):
            self._read_parts(buffer[used:], parts)
            used += int(parts[-1, STOP])
        return used

    def _split(self, buffer: np.ndarray) -> np.ndarray:
        count = split_parts(buffer, MAX_MESSAGE_BYTES, self._parts)
        if count < 0:
            detail = (
                f"a message is not ZeroMQ's, or is past the limit of {MAX_MESSAGE_BYTES:,} bytes"
            )
            raise BadMessage("broken connection", detail)
        whole = count
        while whole and self._parts[whole - 1, FLAGS] & MORE:
            whole -= 1
        must_go_on = not whole and (count == TABLE_ROWS or len(buffer) > PATIENCE_BYTES)
        return self._parts[: count if must_go_on else whole]

    def _read_parts(self, buffer: np.ndarray, parts: np.ndarray) -> None:
        while len(parts):
            count, used = self.scan(buffer, parts)
            flags = parts[max(used - 1, 0), FLAGS]
            if count:
                self.tracker.add_run(buffer, self.images[:count])
            elif flags & COMMAND:
                self._obey(buffer[parts[0, START] : parts[0, STOP]][:512].tobytes())
            else:
                self._read_or_reject(buffer[parts[0, START] : parts[0, STOP]])
            if not flags & COMMAND:
                self._inside_message = bool(flags & MORE)
                self._message_rejected &= self._inside_message
            parts = parts[max(used, 1) :]

    def _read_or_reject(self, part: np.ndarray) -> None:
        try:
            self.read_part(part, opens_message=not self._inside_message)
        except InputError as error:
            if not self._message_rejected:
                self.events.append(rejected(error))
            self._message_rejected = True

    def _obey(self, command: bytes) -> None:
        if command.startswith(b"\x04PING"):
            self.reply += _command(b"PONG", command[7:23])
        elif command.startswith(b"\x05ERROR"):
            raise BadMessage("broken connection", f"the camera refused us: {brief(command[7:])}")
        elif command.startswith(b"\x05READY") and (
            _socket_type(b"PUSH").lower() not in command.lower()
        ):
            raise BadMessage("broken connection", "the peer is not a ZeroMQ PUSH socket")


def _greeting_complete(greeting: bytes) -> bool:
    """Judges as much as has come, since a peer that is not ZeroMQ may never send it all."""
    if greeting[:1] not in (b"", b"\xff") or (len(greeting) > 9 and not greeting[9] & 1):
        raise BadMessage("broken connection", "the peer does not speak ZeroMQ: check the port")
    if (len(greeting) > 10 and greeting[10] < 3) or not GREETING[12:].startswith(greeting[12:32]):
        raise BadMessage("broken connection", "the peer needs ZeroMQ before version 4, or a login")
    return len(greeting) == len(GREETING)
