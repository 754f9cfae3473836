"""The sources for DECTRIS cameras."""

import threading
from collections.abc import Generator
from contextlib import closing
from typing import ClassVar

import numpy as np

from stream4d.kernels import decompress
from stream4d.model.events import Connection, Event
from stream4d.sources.dectris import simplon
from stream4d.sources.dectris.stream_v1 import StreamV1Parser
from stream4d.sources.dectris.stream_v2 import StreamV2Parser
from stream4d.sources.dectris.zmtp import GREETING
from stream4d.sources.tcp import StreamParser, TcpSource


class _DectrisSource(TcpSource):
    stream_format: ClassVar[str]
    sends_bslz4 = True

    def warm_up(self) -> None:
        decompress.warm_up()
        one_empty_message = GREETING + bytes(2)
        self.make_parser().consume(np.frombuffer(bytearray(one_empty_message), np.uint8))

    def receive(self) -> Generator[list[Event], None, None]:
        stop = self._switch_on()
        try:
            with closing(super().receive()) as arrivals:
                for events in arrivals:
                    if Connection(False) in events[-1:]:  # A camera that restarts forgets.
                        stop.set()
                        stop = self._switch_on()
                    yield events
        finally:
            stop.set()

    def _switch_on(self) -> threading.Event:
        """Enable the stream if the settings ask for it. Setting the event gives up on that."""
        stop, settings = threading.Event(), self.settings.dectris
        if settings.enable_stream:
            api = settings.api or f"http://{f'[{self.host}]' if ':' in self.host else self.host}"
            arguments = (api, self.stream_format, stop)
            # In a thread, because a slow answer must not leave the images unread.
            threading.Thread(target=simplon.keep_trying, args=arguments, daemon=True).start()
        return stop


class StreamV2Source(_DectrisSource):
    stream_format = "cbor"

    def make_parser(self) -> StreamParser:
        return StreamV2Parser(self.settings)


class StreamV1Source(_DectrisSource):
    stream_format = "legacy"

    def make_parser(self) -> StreamParser:
        return StreamV1Parser(self.settings)
