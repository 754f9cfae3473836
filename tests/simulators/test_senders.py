"""The native senders and their faults, seen from a bare ZeroMQ socket."""

import time
from concurrent.futures import Future
from dataclasses import replace
from datetime import date
from threading import Thread

import msgpack
import numpy as np
import pytest
import zmq

from stream4d.model.errors import InputError
from stream4d.model.events import ScanStart
from stream4d_sim.senders import Faults, Schedule, send
from stream4d_sim.senders.base import QUEUE_BYTES
from support.streams import wait_for_stall

ANY_PORT = "tcp://127.0.0.1:*"


class Numbered:
    """Each frame is filled with its stream index."""

    def __init__(self, scan_shape=(5, 8), frame_shape=(3, 4), **extra):
        count = scan_shape[0] * scan_shape[1]
        self.start = ScanStart("n", scan_shape, frame_shape, np.dtype("u2"), count, **extra)

    def read(self, first, count):
        numbers = np.arange(first, first + count, dtype="u2")
        return numbers[:, None, None] + np.zeros(self.start.frame_shape, "u2")


class Link:
    """A sender on a thread, and sockets that listen to it."""

    def __init__(self, context, scan, **options):
        self.context, self.progress, bound = context, [], Future()
        options |= {"on_bound": bound.set_result, "on_progress": self.progress.append}
        self.thread = Thread(target=send, args=(scan, ANY_PORT), kwargs=options, daemon=True)
        self.thread.start()
        self.address = bound.result(30)

    def connect(self):
        socket = self.context.socket(zmq.SUB if "sub+" in self.address else zmq.PULL)
        socket.rcvhwm, socket.rcvtimeo = 2, 30_000
        if socket.type == zmq.SUB:
            socket.subscribe(b"")
        socket.connect(self.address.removeprefix("sub+"))
        return socket

    def drain(self, socket=None):
        """All messages up to the sender's exit."""
        messages = []
        with socket or self.connect() as socket:
            while self.thread.is_alive() or socket.poll(200):
                if socket.poll(10):
                    messages.append(socket.recv_multipart())
        return messages


@pytest.fixture
def link():
    context = zmq.Context()
    yield lambda scan=None, **options: Link(context, scan or Numbered(), **options)
    context.destroy(linger=0)


def headers(messages, kind=None):
    found = [msgpack.unpackb(message[0]) for message in messages]
    return [header for header in found if kind in (None, header["type"])]


def indices(messages, scan_id="n"):
    runs = [h for h in headers(messages, "frames") if h["scan_id"] == scan_id]
    return [h["first"] + i for h in runs for i in range(h["count"])]


@pytest.mark.parametrize("protocol", ["native", "native-pub"])
def test_a_scan_arrives_whole(link, protocol):
    scan = Numbered(
        settings={"scan": {"step": np.float32(2)}},
        references={"mask": np.eye(4, 3, dtype=bool).T},
        metadata={"user": {"day": date(2020, 1, 2), 3: np.arange(2)}, "original": {"a": 1}},
    )
    camera = link(scan, protocol=protocol, batch=7)
    messages = camera.drain()
    start, *_, end = headers(messages)
    assert start == {
        "type": "start",
        "version": 1,
        "scan_id": "n",
        "scan_shape": [5, 8],
        "frame_shape": [3, 4],
        "dtype": "<u2",
        "settings": {"scan": {"step": 2.0}},
        "references": {
            "mask": {"shape": [3, 4], "dtype": "|b1", "data": np.eye(3, 4, dtype=bool).tobytes()}
        },
        "metadata": {"user": {"day": "2020-01-02", "3": [0, 1]}},
    }
    assert end == {"type": "end", "scan_id": "n"}
    assert b"".join(m[1] for m in messages if len(m) == 2) == scan.read(0, 40).tobytes()
    assert camera.progress == [7] * 5 + [5]


@pytest.mark.parametrize("protocol", ["native", "native-pub"])
@pytest.mark.parametrize(("frame_shape", "count"), [((512, 1024), 120), ((64, 128), 5000)])
def test_a_stalled_receiver_bounds_the_queue_and_loses_nothing(link, protocol, frame_shape, count):
    camera = link(Numbered((1, count), frame_shape), protocol=protocol, batch=1)
    with camera.connect() as socket:
        socket.poll(30_000)
        wait_for_stall(lambda: sum(camera.progress) * 2 * np.prod(frame_shape), QUEUE_BYTES // 4)
        # The operating system's buffers hold a few megabytes more.
        assert sum(camera.progress) * 2 * np.prod(frame_shape) < 2 * QUEUE_BYTES
        heads = []
        while not heads or b"end" not in heads[-1][0]:
            heads.append(socket.recv_multipart()[:1])
    assert indices(heads) == list(range(count))


def test_a_second_receiver_takes_over_from_one_that_left(link):
    camera = link(Numbered((1, 100), (512, 1024)))
    with camera.connect() as first:
        first.recv_multipart()
    with camera.connect() as second:
        heads = []
        while not heads or b"end" not in heads[-1][0]:
            heads.append(second.recv_multipart()[:1])
    camera.thread.join(30)
    assert indices(heads)[-1] == 99 and not camera.thread.is_alive()


def test_pub_repeats_its_start_for_a_late_subscriber(link):
    camera = link(Numbered((40, 50)), protocol="native-pub", fps=1000)
    with camera.connect() as first:
        while not indices([first.recv_multipart()]):
            pass
    late = camera.drain()
    kinds = [header["type"] for header in headers(late)]
    assert "start" in kinds and kinds[-2:] == ["frames", "end"]
    assert indices(late)[0] > 0 and indices(late) == list(range(indices(late)[0], 2000))


def test_fps_is_never_exceeded(link):
    camera, began = link(fps=100), time.monotonic()
    camera.drain()
    assert time.monotonic() - began > 0.39 and max(camera.progress) == 2


def test_frame_faults_follow_the_schedule(link):
    faults = Faults(seed=3, drop=0.1, repeat=0.1, reorder=0.2, late=0.1, surplus=3)
    messages = link(faults=faults, batch=3).drain()
    assert indices(messages) == Schedule(faults, 40).indices().tolist()
    values = np.frombuffer(b"".join(m[1] for m in messages[1:-1]), "u2")[::12]
    assert values.tolist() == [index % 40 for index in indices(messages)]


def test_each_frame_fault_does_what_it_says():
    def sent(**faults):
        return Schedule(Faults(**faults), 10_000).indices()

    assert np.array_equal(sent(), np.arange(10_000))
    assert len(np.unique(sent(drop=0.1))) == pytest.approx(9000, abs=120)
    assert np.bincount(np.bincount(sent(repeat=0.1))) == pytest.approx([0, 9000, 1000], abs=120)
    assert 10 < np.abs(sent(reorder=0.3) - np.arange(10_000)).max() <= 64
    assert np.array_equal(np.sort(sent(reorder=0.3, late=0.1)), np.arange(10_000))
    assert np.flatnonzero(np.diff(sent(late=0.1)) < 0) == pytest.approx([9000], abs=120)
    assert np.array_equal(sent(stop_after=5000), np.arange(5000)) and not len(sent(stop_after=0))
    assert not np.array_equal(sent(drop=0.1), sent(drop=0.1, seed=1))


def test_missing_messages(link):
    messages = link(faults=Faults(no_start=True, no_end=True)).drain()
    assert {header["type"] for header in headers(messages)} == {"frames"}
    messages = link(faults=Faults(stop_after=10)).drain()
    assert indices(messages) == list(range(10)) and not headers(messages, "end")


def test_strays_belong_to_the_previous_scan(link):
    found = headers(link(faults=Faults(strays=3), scans=2).drain())
    second = [header["type"] for header in found].index("start", 1)
    assert [h["scan_id"] for h in found[second:]] == ["n-2", "n", "n", "n", "n-2", "n-2"]


def test_junk_is_added_to_a_whole_scan(link):
    clean, dirty = (link(faults=Faults(junk=junk), batch=4).drain() for junk in (0, 30))
    assert len(dirty) == len(clean) + 30
    assert [message for message in dirty if message in clean] == clean


def test_nan_and_infinite_pixels_make_float_frames(link):
    messages = link(faults=Faults(nan=0.3, inf=0.3)).drain()
    frames = np.frombuffer(messages[1][1], headers(messages)[0]["dtype"]).reshape(40, -1)
    assert 4 < np.isnan(frames).sum() < 22 and 4 < np.isinf(frames).sum() < 22
    assert np.array_equal(np.nanmin(frames, axis=1), np.arange(40))


def test_a_camera_restarts_on_the_same_port(link):
    messages = link(faults=Faults(restart_after=11), batch=100).drain()
    assert [h["type"] for h in headers(messages)] == ["start", "frames", "start", "frames", "end"]
    assert indices(messages) == list(range(11)) and indices(messages, "n-2") == list(range(40))


def test_a_port_in_use_is_bad_input(link):
    camera = link()
    with pytest.raises(InputError, match=r"cannot bind 127\.0\.0\.1"):
        send(Numbered(), camera.address)
    camera.drain()


def test_an_unknown_scan_shape_names_the_setting():
    scan = Numbered()
    scan.start = replace(scan.start, scan_shape=None)
    with pytest.raises(InputError, match=r"scan\.shape"):
        send(scan, ANY_PORT)


@pytest.mark.parametrize(
    ("bind", "options", "message"),
    [
        ("127.0.0.1:5555", {}, "such as tcp://"),
        ("tcp://127.0.0.1:99999", {}, "such as tcp://"),
        (ANY_PORT, {"protocol": "morse"}, "unknown protocol"),
        (ANY_PORT, {"fps": 0}, "fps"),
    ],
)
def test_bad_options_are_named(bind, options, message):
    with pytest.raises(InputError, match=message):
        send(Numbered(), bind, **options)


def test_faults_are_parsed():
    parsed = Faults.parse(["drop=0.01", "no-end", "no_start=false", "stop_after=7"])
    assert parsed == Faults(drop=0.01, no_end=True, stop_after=7)
    for bad in ("dorp=0.1", "drop=2", "drop", "junk=1.5", "junk=-1", "no_end=maybe"):
        with pytest.raises(InputError, match=bad.partition("=")[0]):
            Faults.parse([bad])
