"""The data port of Quantum Detectors' Merlin: plain TCP, with no scan ids and no end message."""

import os
import select
import socket

import numpy as np

from stream4d.model.errors import InputError
from stream4d.model.events import ScanStart
from stream4d_sim.senders.base import WAIT_MS, Sender, bind_error

COUNTER_DEPTHS = {"uint8": 6, "uint16": 12, "uint32": 24}
CHIP_LAYOUTS = {(512, 512): "2x2", (514, 514): "2x2G"}
CHIP = 256


def message(body: bytes) -> bytes:
    """The length counts the comma that follows it."""
    return b"MPX,%010d," % (len(body) + 1) + body


def acquisition_header(start: ScanStart, *, raw_depth: int | None = None) -> bytes:
    """The content of a `.hdr` file. Flyback frames count as frames, but not in `ScanX`."""
    fields: dict[str, object] = {
        "Time and Date Stamp (day, mnth, yr, hr, min, s)": "01/01/2024 12:00:00",
        "Assembly Size (NX1, 2X2)": CHIP_LAYOUTS.get(start.frame_shape, "1x1").rjust(6),
        "Counter Depth (number)": raw_depth or COUNTER_DEPTHS[start.dtype.name],
        "Frames in Acquisition (Number)": start.frame_count or 0,
        "Frames per Trigger (Number)": 1,
        "Readout System": "stream4d simulator",
    }
    if start.scan_shape is not None:
        fields |= {"ScanX": start.scan_shape[1], "ScanY": start.scan_shape[0]}
    lines = ["HDR,\t", *(f"{key}:\t{value}" for key, value in fields.items()), "End\t"]
    return "\r\n".join(lines).encode("latin-1").ljust(2048)


def frame_record(index: int, frame: np.ndarray, *, raw_depth: int | None = None) -> bytes:
    """One record of a `.mib` file, from a frame as the vendor's display shows it."""
    stored, chips = frame[::-1], CHIP_LAYOUTS.get(frame.shape, "1x1")
    if raw_depth is None:
        kind, (height, width) = f"U{8 * frame.itemsize:02d}", frame.shape
        pixels = stored.astype(frame.dtype.newbyteorder(">")).tobytes()
    else:
        stored = stored if chips == "1x1" else _chips_in_a_row(stored)
        kind, height, width = "R64", len(stored), stored.shape[1]
        pixels = _raw_words(stored, raw_depth).astype(">u8").tobytes()
    count, size, active = (1, 384, "01") if chips == "1x1" else (4, 768, "0F")
    header = (
        f"MQ1,{(index + 1) % 10**6:06d},{size:05d},{count:02d},{width:04d},{height:04d},{kind},"
        f"{chips:>6},{active},2024-01-01 12:00:00.000000,0.001000,0,0,0,{'0.000000E+0,' * 8}"
        f"{('3RX,' + '000,' * 27) * count}MQ1A,2024-01-01T12:00:00.000000000Z,1000000ns,"
        f"{raw_depth or COUNTER_DEPTHS[frame.dtype.name]},"
    )
    return header.encode().ljust(size, b"\0") + pixels


def _chips_in_a_row(quad: np.ndarray) -> np.ndarray:
    upper, lower = quad[:CHIP], quad[-CHIP:]
    turned = [np.rot90(chip, 2) for chip in (lower[:, -CHIP:], lower[:, :CHIP])]
    return np.hstack([*turned, upper[:, -CHIP:], upper[:, :CHIP]])


def _raw_words(stored: np.ndarray, depth: int) -> np.ndarray:
    """64-bit words, each holding its first pixel in its lowest bits."""
    values = stored.astype(np.uint64)
    bits = {1: 1, 6: 8}.get(depth, 16)
    shifts = np.arange(0, 64, bits, dtype=np.uint64)
    return np.bitwise_or.reduce(values.reshape(-1, len(shifts)) << shifts, axis=1)


class MerlinSender(Sender):
    """Serves one receiver at a time, and waits for another when that one leaves."""

    def __init__(
        self, host: str, port: int, start: ScanStart, *, raw_depth: int | None = None
    ) -> None:
        if start.dtype.name not in COUNTER_DEPTHS:
            raise InputError(
                f"a Merlin stream cannot carry {start.dtype.name} frames, only "
                f"{', '.join(COUNTER_DEPTHS)}: use the native protocol"
            )
        self._raw_depth = raw_depth
        self._running: str | None = None
        self._link: socket.socket | None = None
        bare_host = host.strip("[]")
        family = socket.AF_INET6 if ":" in bare_host else socket.AF_INET
        try:
            self._server = socket.create_server((bare_host.replace("*", ""), port), family=family)
        except OSError as error:
            code = error.errno or 0  # Its own text repeats the address.
            reason = OSError(os.strerror(code)) if code > 0 else error
            raise bind_error(host, port, reason) from error
        reachable = "127.0.0.1" if host in ("0.0.0.0", "*") else host
        self.address = f"merlin://{reachable}:{self._server.getsockname()[1]}"

    def start(self, start: ScanStart) -> None:
        self._running = start.scan_id
        self.put(message(acquisition_header(start, raw_depth=self._raw_depth)))

    def frames(self, scan_id: str, first: int, frames: np.ndarray) -> None:
        if self._running not in (None, scan_id):
            return  # With no ids on the wire, a stray would be a frame of the running scan.
        for index, frame in enumerate(frames, first):
            self.put(message(frame_record(index, frame, raw_depth=self._raw_depth)))

    def end(self, scan_id: str) -> None:
        """The protocol has no way to say so."""

    def junk(self, rng: np.random.Generator) -> None:
        self.put(message(b"?" + rng.bytes(int(rng.integers(1, 200)))))

    def put(self, data: bytes) -> None:
        """Send bytes as they are. If the receiver leaves, the next gets them from their start."""
        unsent = memoryview(data)
        while unsent:
            link = self._link or self._accept()
            try:
                unsent = unsent[link.send(unsent) :]
            except TimeoutError:
                continue
            except OSError:
                link.close()
                self._link, unsent = None, memoryview(data)

    def _accept(self) -> socket.socket:
        while not select.select([self._server], [], [], WAIT_MS / 1000)[0]:
            pass
        self._link, _ = self._server.accept()
        self._link.settimeout(WAIT_MS / 1000)
        self._link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return self._link

    def close(self, flush: bool) -> None:
        """The system goes on delivering what it has taken, so there is nothing to flush."""
        self._server.close()
        if self._link is not None:
            self._link.close()
