"""Sources on real loopback sockets."""

import asyncio
import socket
import threading
from contextlib import aclosing, contextmanager

import numpy as np
import pytest
import zmq

from stream4d.model.errors import InputError
from stream4d.model.events import Frames
from stream4d.model.settings import Settings
from stream4d.sources import base, native, open_source
from stream4d_sim.senders import Faults, send
from stream4d_sim.senders.camera import free_port
from support.cameras import (
    SCHEMES,
    Stored,
    camera,
    counts,
    listen,
    native_frames,
    native_start,
    v2_series,
    zmtp,
)
from support.streams import wait_for, wait_for_stall

FRAMES = counts(12)


@contextmanager
def push_socket(**options):
    with zmq.Context() as context, context.socket(zmq.PUSH) as push:
        for name, value in ({"linger": 0, "sndtimeo": 60_000} | options).items():
            setattr(push, name, value)
        yield push, push.bind_to_random_port("tcp://127.0.0.1")


def send_all(push, messages):
    for parts in messages:
        push.send_multipart(parts)


@pytest.mark.parametrize("protocol", SCHEMES)
async def test_connects_before_the_camera_is_up_and_again_when_it_restarts(protocol):
    address = camera(Stored(FRAMES, (2, 6)), protocol, delay=0.3, faults=Faults(restart_after=5))
    heard = await listen(address, lambda heard: heard.frame_count == 17)
    np.testing.assert_array_equal(heard.scans[0].frames, FRAMES[:5])
    np.testing.assert_array_equal(heard.scans[-1].frames, FRAMES)
    assert heard.scans[-1].start.scan_shape == (2, 6)
    assert heard.connections[:3] == [True, False, True] and not heard.rejected


@pytest.mark.parametrize("protocol", ["native", "dectris", "dectris1", "merlin"])
async def test_faulty_camera(protocol):
    faults = Faults(junk=9, reorder=0.3, repeat=0.3)
    address = camera(Stored(FRAMES, (2, 6)), protocol, faults=faults, scans=2, batch=1)
    heard = await listen(address, lambda heard: heard.frame_count == 24 and len(heard.kinds) == 18)
    assert len(heard.scans) == 2
    for scan in heard.scans:
        np.testing.assert_array_equal(scan.frames, FRAMES)


@pytest.mark.parametrize("protocol", ["native", "dectris", "dectris1", "merlin"])
async def test_frames_larger_than_the_receive_buffer(protocol):
    frames = np.random.default_rng(0).integers(0, 2**16, (2, 1500, 1700), "u2")
    heard = await listen(
        camera(Stored(frames, (1, len(frames))), protocol), lambda heard: heard.frame_count == 2
    )
    np.testing.assert_array_equal(heard.scan.frames, frames)


@pytest.mark.parametrize("protocol", ["native", "merlin"])
async def test_a_source_that_is_not_iterated_holds_the_camera_back(protocol):
    frames, sent = np.broadcast_to(np.uint16(1), (1000, 512, 512)), []
    address = camera(Stored(frames, (1, len(frames))), protocol, on_progress=sent.append)
    async with aclosing(open_source(address, Settings()).events()) as events:
        await anext(events)
        await asyncio.to_thread(
            wait_for_stall, lambda: sum(sent) * frames[0].nbytes, base.QUEUE_BYTES // 2
        )
        assert sum(sent) * frames[0].nbytes < 4 * base.QUEUE_BYTES
        received = 0
        async for event in events:
            received += len(event.indices) if isinstance(event, Frames) else 0
            if received == len(frames):
                break


@pytest.mark.parametrize("scheme", SCHEMES.values())
async def test_cancelling_leaves_no_thread(scheme):
    def receivers():
        return [thread for thread in threading.enumerate() if thread.name == "receiver"]

    task = asyncio.create_task(listen(f"{scheme}://127.0.0.1:{free_port()}", lambda heard: False))
    await asyncio.to_thread(wait_for, receivers, "the receiver's thread")
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert not receivers()


async def test_an_oversized_message_does_not_end_the_native_source(monkeypatch):
    monkeypatch.setitem(native.OPTIONS, zmq.MAXMSGSIZE, 50_000)

    def serve(push):
        send_all(push, [native_start(FRAMES), [bytes(60_000)]])
        with push.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED) as monitor:
            while not rejected.wait(0.01):
                pass
            assert monitor.poll(60_000)
            push.disable_monitor()
        send_all(push, [native_start(FRAMES, "b"), native_frames(FRAMES, scan_id="b")])

    def until(heard):
        if heard.rejected:
            rejected.set()
        return heard.frame_count == 12

    rejected = threading.Event()
    with push_socket() as (push, port):
        heard, _ = await asyncio.gather(
            listen(f"tcp://127.0.0.1:{port}", until), asyncio.to_thread(serve, push)
        )
    assert heard.kinds == ["broken connection"]


async def test_frames_whose_start_never_comes_are_rejected_after_the_timeout():
    with push_socket() as (push, port):
        hearing = listen(f"tcp://127.0.0.1:{port}", lambda h: h.rejected, scan={"timeout": 0.2})
        sending = asyncio.to_thread(send_all, push, [native_frames(FRAMES)])
        heard, _ = await asyncio.gather(hearing, sending)
    assert heard.strays == 12


async def test_heartbeats_are_answered():
    def serve(server):
        with server.accept()[0] as link:
            link.settimeout(60)
            link.sendall(zmtp([]) + b"\x04\x0b\x04PING\x00\x0aecho")
            answer = b""
            while not answer.endswith(b"\x04\x09\x04PONGecho"):
                answer += (part := link.recv(1024))
                assert part, "the connection was closed"
            link.sendall(zmtp(v2_series(FRAMES)).removeprefix(zmtp([])))

    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(60)
        address = f"dectris://127.0.0.1:{server.getsockname()[1]}"
        hearing = listen(address, lambda heard: heard.frame_count == 12)
        heard, _ = await asyncio.gather(hearing, asyncio.to_thread(serve, server))
    assert heard.connections == [True]


async def test_broken_connections_are_reported_and_tried_again():
    def serve(server):
        for wire in b"HTTP/1.1 400 Bad Request", zmtp(messages[:3])[:-20], zmtp(messages):
            with server.accept()[0] as link:
                link.sendall(wire)
                link.shutdown(socket.SHUT_WR)
                while link.recv(1024):
                    pass

    messages = v2_series(FRAMES)
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(60)
        address = f"dectris://127.0.0.1:{server.getsockname()[1]}"
        hearing = listen(address, lambda heard: heard.frame_count == 13)
        heard, _ = await asyncio.gather(hearing, asyncio.to_thread(serve, server))
    assert heard.kinds == ["broken connection", "truncated message"]


@pytest.mark.parametrize(
    ("address", "host", "port"),
    [
        ("dectris://dcu.lab", "dcu.lab", 31001),
        ("DECTRIS1://dcu/", "dcu", 9999),
        ("merlin://[::1]", "::1", 6342),
        ("sub+tcp://127.0.0.1:80", "127.0.0.1", 80),
    ],
)
def test_addresses(address, host, port):
    source = open_source(address, Settings())
    assert (source.host, source.port) == (host, port)


@pytest.mark.parametrize(
    "address",
    [
        *("", "scan.npy", "localhost:5555", "udp://pc:1", "ipc:///tmp/x", "tcp://pc", "tcp://*:1"),
        *("tcp://pc:0", "tcp://pc:65536", "tcp://pc:x", "merlin://", "merlin://a..b"),
        *("dectris://pc/path", "dectris://[1.2]"),
    ],
)
def test_bad_addresses(address):
    with pytest.raises(InputError, match="HOST"):
        open_source(address, Settings())


@pytest.mark.parametrize("protocol", ["dectris", "dectris1", "merlin"])
def test_a_type_that_the_protocol_cannot_carry(protocol):
    with pytest.raises(InputError, match="cannot carry int16"):
        send(Stored(FRAMES.astype("i2"), (2, 6)), "tcp://127.0.0.1:*", protocol=protocol)
