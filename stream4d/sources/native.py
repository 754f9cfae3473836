"""The native protocol's source: a ZeroMQ PULL or SUB socket."""

import time
from collections.abc import Generator

import zmq
from zmq.utils.monitor import recv_monitor_message

from stream4d.model.events import Connection, Event, Rejected
from stream4d.model.limits import MAX_MESSAGE_BYTES
from stream4d.sources.base import BATCH_BYTES, GATHER_SECONDS, IDLE_SECONDS, Source
from stream4d.sources.native_parser import NativeParser

# ZeroMQ can only count messages, and changing its limit on a live socket can stall it. So it
# holds few, and the buffering is done by the kernel and by our queue, which count bytes.
QUEUED_MESSAGES = 16
GIVEN_UP_SECONDS = 1.0
WATCHED = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
OPTIONS = {
    zmq.LINGER: 0,
    zmq.RCVHWM: QUEUED_MESSAGES,
    zmq.RCVTIMEO: 1,
    zmq.MAXMSGSIZE: MAX_MESSAGE_BYTES,
    # A camera that loses power closes nothing.
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 5,
    zmq.TCP_KEEPALIVE_INTVL: 2,
}


class NativeSource(Source):
    """Connects to a camera that binds PUSH."""

    socket_type = zmq.PULL

    def receive(self) -> Generator[list[Event], None, None]:
        parser = NativeParser()
        while True:
            context = zmq.Context()
            try:
                socket = context.socket(self.socket_type)
                monitor = socket.get_monitor_socket(WATCHED)
                self._connect(socket)
                yield from self._serve(socket, monitor, parser)
            finally:
                context.destroy(linger=0)
            detail = "the peer is the wrong kind of socket, or sent a message past the size limit"
            yield [Rejected("broken connection", detail)]

    def _connect(self, socket: zmq.Socket) -> None:
        for option, value in OPTIONS.items():
            socket.set(option, value)
        if self.socket_type == zmq.SUB:
            socket.subscribe(b"")
        is_ipv6 = ":" in self.host
        socket.set(zmq.IPV6, is_ipv6)
        socket.connect(f"tcp://{f'[{self.host}]' if is_ipv6 else self.host}:{self.port}")

    def _serve(
        self, socket: zmq.Socket, monitor: zmq.Socket, parser: NativeParser
    ) -> Generator[list[Event], None, None]:
        """Returns when ZeroMQ has stopped reconnecting, as it does after a protocol error."""
        poller = zmq.Poller()
        poller.register(socket, zmq.POLLIN)
        poller.register(monitor, zmq.POLLIN)
        connected, retrying, last_active = False, True, time.monotonic()
        while True:
            ready = dict(poller.poll(round(1000 * IDLE_SECONDS)))
            # The messages that came before a disconnection are passed on before it.
            if monitor in ready and not (connected and socket in ready):
                event = recv_monitor_message(monitor)["event"]
                retrying = event != zmq.EVENT_DISCONNECTED
                if connected != (event == zmq.EVENT_HANDSHAKE_SUCCEEDED):
                    connected, last_active = not connected, time.monotonic()
                    yield [Connection(connected)]
            elif socket in ready:
                while self._read(socket, parser) and connected:
                    yield parser.take()
                last_active = time.monotonic()
            elif not retrying and time.monotonic() - last_active > GIVEN_UP_SECONDS:
                return
            if time.monotonic() - last_active > self.settings.scan.timeout:
                parser.give_up_waiting()
            yield parser.take()

    def _read(self, socket: zmq.Socket, parser: NativeParser) -> bool:
        parser.shape_known = self.settings.scan.shape is not None
        return _drain(socket, parser)


class NativeSubscriber(NativeSource):
    """Connects to a camera that binds PUB."""

    socket_type = zmq.SUB


def _drain(socket: zmq.Socket, parser: NativeParser) -> bool:
    """Feed the parser about a batch. Returns False if the messages ran out first."""
    size, deadline = 0, time.perf_counter() + GATHER_SECONDS
    while size < BATCH_BYTES and time.perf_counter() < deadline:
        try:
            parts = [socket.recv(copy=False)]
        except zmq.Again:
            return False
        while parts[-1].more:
            parts.append(socket.recv(copy=False))
        parser.feed(parts)
        size += len(parts[-1])
    return True
