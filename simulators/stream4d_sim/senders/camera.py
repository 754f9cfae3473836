"""Streaming a stored scan: pacing, faults and progress, for every protocol."""

import math
import re
import socket
import time
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module

import numpy as np

from stream4d.model.errors import InputError
from stream4d.model.events import StoredScan, missing_frames
from stream4d.model.limits import datacube_bytes
from stream4d_sim.senders.base import Sender
from stream4d_sim.senders.faults import Faults
from stream4d_sim.senders.schedule import Schedule

PROTOCOLS = {
    "native": "native.NativeSender",
    "native-pub": "native.NativePubSender",
    "dectris": "dectris.DectrisSender",
    "dectris1": "dectris1.Dectris1Sender",
    "merlin": "merlin.MerlinSender",
}
BATCH_BYTES = 2**20
BATCH_FRAMES = 256
# A paced camera sends at least this many messages a second, so that a viewer fills in smoothly.
MESSAGES_PER_SECOND = 50
# A camera that was held up for longer than this does not hurry to make up the time.
CATCH_UP_SECONDS = 0.25
RESTART_SECONDS = 0.3
NO_FAULTS = Faults()


def send(
    scan: StoredScan,
    bind: str,
    *,
    protocol: str = "native",
    fps: float | None = None,
    batch: int | None = None,
    faults: Faults = NO_FAULTS,
    scans: int = 1,
    endless: bool = False,
    on_bound: Callable[[str], None] | None = None,
    on_progress: Callable[[int], None] | None = None,
) -> None:
    """Stream a scan, waiting for a receiver, and return once all of it has left.

    Parameters
    ----------
    bind
        `tcp://HOST:PORT`. The port `*` or 0 is any free one.
    protocol
        One of `PROTOCOLS`.
    fps
        Frames per second; by default as fast as the receiver takes them.
    batch
        Most frames to a message; by default about 1 MB.
    scans
        How many times to send the scan, each time under a new id.
    endless
        Announce one endless series, as a camera on live view does, and send `scans` passes of it.
    on_bound
        Called once with the address to give to `stream4d live`.
    on_progress
        Called after each message with the number of frames in it.
    """
    if protocol not in PROTOCOLS:
        raise InputError(f"unknown protocol {protocol!r}: choose from {', '.join(PROTOCOLS)}")
    for name, value in {"fps": fps, "batch": batch, "scans": scans}.items():
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{name} must be positive, not {value}")
    if endless and faults != NO_FAULTS:
        raise InputError("an endless series is sent without faults")
    module, _, name = PROTOCOLS[protocol].partition(".")
    sender_type = getattr(import_module(f"stream4d_sim.senders.{module}"), name)
    camera = _Camera(scan, sender_type, bind, faults, fps, batch, on_progress)
    finished = False
    try:
        if on_bound:
            on_bound(camera.sender.address)
        if faults.restart_after is not None:
            camera.run_scan(0, replace(faults, stop_after=faults.restart_after, no_end=True))
            camera.restart()
        first = int(faults.restart_after is not None)
        if endless:
            camera.run_series(scans)
        for number in range(first, first + scans * (not endless)):
            camera.run_scan(number, faults)
        finished = True
    finally:
        camera.close(flush=finished)


def free_port() -> int:
    """A port on loopback, for a camera that must be named before it binds."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def parse_bind(bind: str) -> tuple[str, int]:
    """Host and port (0 for any) of `tcp://HOST:PORT`."""
    match = re.fullmatch(r"tcp://([^\s/:\[\]]+|\[[0-9a-fA-F:]+\]):(\*|[0-9]{1,5})", bind)
    if not match or (port := int(match[2].replace("*", "0"))) > 65535:
        raise InputError(f"cannot bind {bind!r}: give an address such as tcp://127.0.0.1:5555")
    return {"localhost": "127.0.0.1", "*": "0.0.0.0"}.get(match[1], match[1]), port


class _Camera:
    """A sender, and the state that lasts from scan to scan."""

    def __init__(
        self,
        scan: StoredScan,
        sender_type: type[Sender],
        bind: str,
        faults: Faults,
        fps: float | None,
        batch: int | None,
        on_progress: Callable[[int], None] | None,
    ) -> None:
        start = scan.start
        self._scan, self._fps, self._on_progress = scan, fps, on_progress
        self._frame_count = start.frame_count or math.prod(start.scan_shape or (0,))
        if not self._frame_count:
            raise InputError("the scan has no frames to send")
        dtype = np.promote_types(start.dtype, "f4") if faults.nan or faults.inf else start.dtype
        self._start = replace(start, dtype=dtype, frame_count=self._frame_count)
        fitting = min(BATCH_BYTES // datacube_bytes(start.frame_shape, dtype), BATCH_FRAMES)
        self._batch = batch or max(1, int(min(fitting, (fps or math.inf) / MESSAGES_PER_SECOND)))
        self._host, port = parse_bind(bind)
        self._due = -math.inf
        self.sender = sender_type(self._host, port, self._start)
        self._open = True

    def run_scan(self, number: int, faults: Faults) -> None:
        scan_id, schedule = self._scan_id(number), Schedule(faults, self._frame_count, number)
        if not faults.no_start:
            self.sender.start(replace(self._start, scan_id=scan_id))
        for stray in range(faults.strays):
            # The last frames of one scan under the indices of the first, to show if they are kept.
            frame = self._read((-1 - stray) % self._frame_count, 1)
            self.sender.frames(self._scan_id(number - 1), stray % self._frame_count, frame)
        span = max(min(self._frame_count, faults.stop_after or self._frame_count), 1)
        sent = junked = 0
        for first, count in schedule.runs(self._batch, missing_frames(self._scan)):
            while junked < min(faults.junk, faults.junk * (sent + count) / span):
                self.sender.junk(schedule.junk_rng)
                junked += 1
            frames = self._read(first, count)
            if faults.nan or faults.inf:
                schedule.spoil(first, frames)
            self._pace(count)
            self.sender.frames(scan_id, first, frames)
            sent += count
            if self._on_progress:
                self._on_progress(count)
        for _ in range(junked, faults.junk):
            self.sender.junk(schedule.junk_rng)
        if not faults.no_end and faults.stop_after is None:
            self.sender.end(scan_id)

    def run_series(self, passes: int) -> None:
        """Frame numbers count on from pass to pass. Junk comes before the first alone."""
        start = replace(self._start, frame_count=None, endless=True)
        junk, index = start.settings.get("scan", {}).get("offset", 0), 0
        self.sender.start(start)
        for number in range(passes):
            for first in range(junk if number else 0, self._frame_count, self._batch):
                count = min(self._batch, self._frame_count - first)
                frames = self._read(first, count)
                self._pace(count)
                self.sender.frames(start.scan_id, index, frames)
                index += count
                if self._on_progress:
                    self._on_progress(count)
        self.sender.end(start.scan_id)

    def restart(self) -> None:
        """Drop the connection and come back on the same port."""
        port = int(self.sender.address.rpartition(":")[2])
        self.close(flush=True)
        time.sleep(RESTART_SECONDS)
        self.sender = type(self.sender)(self._host, port, self._start)
        self._open = True

    def close(self, flush: bool) -> None:
        if self._open:
            self._open = False
            self.sender.close(flush)

    def _scan_id(self, number: int) -> str:
        return self._start.scan_id if number == 0 else f"{self._start.scan_id}-{number + 1}"

    def _read(self, first: int, count: int) -> np.ndarray:
        """Frames by stream index; past the end, the scan begins again."""
        if first + count > self._frame_count:
            indices = np.arange(first, first + count) % self._frame_count
            return np.concatenate([self._read(index, 1) for index in indices.tolist()])
        return self._scan.read(first, count).astype(self._start.dtype, copy=False)

    def _pace(self, count: int) -> None:
        """Wait until `count` more frames have been exposed."""
        if self._fps:
            now = time.monotonic()
            self._due = (
                self._due if now - self._due < CATCH_UP_SECONDS else now
            ) + count / self._fps
            time.sleep(max(self._due - now, 0.0))
