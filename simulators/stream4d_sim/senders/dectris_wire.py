"""The bytes that a ZeroMQ PUSH socket writes, to play a series faster than Python can send it."""

from collections.abc import Iterable, Sequence

PUSH_HANDSHAKE = (b"\xff" + bytes(8) + b"\x7f\x03\x00NULL").ljust(
    64, b"\0"
) + b"\x04\x1a\x05READY\x0bSocket-Type\x00\x00\x00\x04PUSH"


def on_wire(messages: Iterable[Sequence[bytes]]) -> bytes:
    """Messages, each a list of parts, in the framing of ZMTP 3."""
    wire = []
    for parts in messages:
        for number, part in enumerate(parts, 1):
            is_long = len(part) > 255
            flags = (number < len(parts)) + 2 * is_long
            wire += [bytes([flags]), len(part).to_bytes(8 if is_long else 1, "big"), part]
    return b"".join(wire)
