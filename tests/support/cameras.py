"""Builds what cameras put on the wire, and reads what sources make of it."""

import asyncio
import threading
from contextlib import aclosing
from dataclasses import dataclass, field

import msgpack
import numpy as np

from stream4d.model.events import Connection, Frames, Rejected, ScanEnd, ScanStart
from stream4d.model.settings import Settings
from stream4d.sources import open_source
from stream4d_sim.senders import dectris, dectris1, merlin, send
from stream4d_sim.senders.camera import free_port
from stream4d_sim.senders.dectris_wire import PUSH_HANDSHAKE, on_wire

SCHEMES = {
    "native": "tcp",
    "native-pub": "sub+tcp",
    "dectris": "dectris",
    "dectris1": "dectris1",
    "merlin": "merlin",
}


def counts(count=6, shape=(24, 40), dtype="u2", seed=0):
    """Sparse frames with a few values near the top of the type."""
    rng = np.random.default_rng(seed)
    frames = rng.poisson(0.7, (count, *shape)).astype(dtype)
    frames[:, -1, -3:] = rng.integers(0, 2 ** min(8 * frames.itemsize - 1, 23), (count, 3))
    return frames


def start_of(frames, scan_shape=None, **fields):
    shape, count = frames.shape[1:], fields.pop("frame_count", len(frames))
    return ScanStart("a", scan_shape, shape, frames.dtype, frame_count=count, **fields)


class Stored:
    def __init__(self, frames, scan_shape, **fields):
        self.frames, self.start = frames, start_of(frames, scan_shape, **fields)

    def read(self, first, count):
        return self.frames[first : first + count].copy()


def camera(scan, protocol, *, delay=0.0, port=None, **options):
    """Starts a simulated camera that binds after a delay, and returns its address."""
    port = port or free_port()
    arguments = scan, f"tcp://127.0.0.1:{port}"
    timer = threading.Timer(delay, send, arguments, {"protocol": protocol, **options})
    timer.daemon = True
    timer.start()
    return f"{SCHEMES[protocol]}://127.0.0.1:{port}"


def native_start(frames, scan_id="a", **fields):
    shapes = {"scan_shape": [1, len(frames)], "frame_shape": frames.shape[1:]}
    header = {"type": "start", "version": 1, "scan_id": scan_id, "dtype": frames.dtype.str}
    return [msgpack.packb(header | shapes | fields)]


def native_frames(frames, first=0, scan_id="a", payload=None, **fields):
    header = {"type": "frames", "scan_id": scan_id, "first": first, "count": len(frames)}
    return [msgpack.packb(header | fields), frames.tobytes() if payload is None else payload]


def native_end(scan_id="a"):
    return [msgpack.packb({"type": "end", "scan_id": scan_id})]


def v2_series(frames, series=1, compression="bslz4", **changes):
    """The messages of a series, each a list of parts. A change to None removes a start field."""
    fields = dectris.start_fields(start_of(frames)) | changes
    fields = {key: value for key, value in fields.items() if value is not None}
    channels = [{dectris.CHANNEL: dectris.matrix(frame, compression)} for frame in frames]
    images = [[dectris.image_message(series, *item)] for item in enumerate(channels)]
    return [[dectris.encode("start", series, fields)], *images, [dectris.encode("end", series, {})]]


def v1_series(frames, series=1, compression="bslz4", **fields):
    pixels = [dectris1.pixel_parts(frame, compression) for frame in frames]
    images = [dectris1.image_message(series, *item) for item in enumerate(pixels)]
    header = dectris1.header_message(series, start_of(frames, **fields))
    return [header, *images, dectris1.end_message(series)]


def merlin_acquisition(frames, raw_depth=None, first=0, **fields):
    header = merlin.acquisition_header(start_of(frames, **fields), raw_depth=raw_depth)
    records = [merlin.frame_record(*item, raw_depth=raw_depth) for item in enumerate(frames, first)]
    return [merlin.message(body) for body in (header, *records)]


def zmtp(messages):
    """The bytes that a PUSH socket sends for these messages."""
    return PUSH_HANDSHAKE + on_wire(messages)


def parse(parser, wire, piece=None):
    """The events from one connection's bytes, which arrive `piece` at a time."""
    buffer, used = np.frombuffer(bytearray(wire), np.uint8), 0
    parser.connect()
    for filled in [*range(piece or len(wire) or 1, len(wire), piece or 1), len(wire)]:
        used += parser.consume(buffer[used:filled])
    return parser.take()


@dataclass
class Scan:
    start: ScanStart
    by_index: dict = field(default_factory=dict)
    corrupt: list = field(default_factory=list)
    ended: bool = False

    @property
    def frames(self):
        return np.array([self.by_index[index] for index in sorted(self.by_index)])


class Heard:
    """Events sorted into scans, each checked against what `model.events` promises."""

    def __init__(self, events=()):
        self.scans, self.rejected, self.connections, self.batches = [], [], [], 0
        for event in events:
            self.add(event)

    def add(self, event):
        if isinstance(event, ScanStart):
            assert event.dtype.isnative
            self.scans.append(Scan(event))
        elif isinstance(event, Frames):
            self._add_frames(self.scans[-1], event)
        elif isinstance(event, ScanEnd):
            assert event.scan_id == self.scans[-1].start.scan_id
            self.scans[-1].ended = True
        elif isinstance(event, Connection):
            self.connections.append(event.connected)
        else:
            assert isinstance(event, Rejected) and event.messages > 0 and len(event.detail) < 2000
            self.rejected.append(event)

    def _add_frames(self, scan, event):
        frames, intact = event.decode()
        assert event.scan_id == scan.start.scan_id
        assert event.indices.dtype == np.int64 and event.indices.min() >= 0
        assert frames.shape == (len(event.indices), *scan.start.frame_shape)
        assert frames.dtype == scan.start.dtype and frames.nbytes == event.nbytes
        assert frames.flags.writeable and frames.flags.c_contiguous and frames.flags.aligned
        self.batches += 1
        for row, index in enumerate(event.indices.tolist()):
            if intact is None or intact[row]:
                scan.by_index[index] = frames[row]
            else:
                scan.corrupt.append(index)

    @property
    def scan(self):
        (only,) = self.scans
        return only

    @property
    def kinds(self):
        return [event.kind for event in self.rejected for _ in range(event.messages)]

    @property
    def strays(self):
        return sum(event.stray_frames for event in self.rejected)

    @property
    def frame_count(self):
        return sum(len(scan.by_index) for scan in self.scans)


async def listen(address, until, **settings):
    """Take a source's events up to the first for which `until(heard)` holds."""
    heard, source = Heard(), open_source(address, Settings(**settings))
    source.warm_up()
    async with asyncio.timeout(120), aclosing(source.events()) as events:
        async for event in events:
            heard.add(event)
            if until(heard):
                return heard
