"""What all sources share: a receiving thread, and a byte-bounded queue into asyncio."""

import asyncio
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import AsyncGenerator, Callable, Generator
from contextlib import closing
from typing import ClassVar

from stream4d.model.events import Event, Frames
from stream4d.model.settings import Settings

BATCH_BYTES = 2**21
"""Decoded size up to which small messages are gathered into one `Frames`."""
DECODED_BYTES = 2**23
"""Likewise for frames that have already arrived, compressed. Larger batches cost less Python."""
GATHER_SECONDS = 0.004
"""The longest that a frame waits for others to fill its batch."""
IDLE_SECONDS = 0.05
"""The longest that the receiving thread blocks before it looks whether it should stop."""
QUEUE_BYTES = 2**25
EVENT_BYTES = 2**13
"""Least charge for an event, so that a flood of tiny ones is bounded too."""


def frames_per_batch(count: int, frame_bytes: int) -> int:
    """The length that cuts `count` frames into even batches of about `DECODED_BYTES`."""
    batches = max(round(count * frame_bytes / DECODED_BYTES), 1)
    return -(-count // batches)


class Source(ABC):
    """A camera, as an endless series of events.

    The socket is read in a thread of its own. That keeps it drained while the event loop is
    busy, and works on every kind of loop, including the default one on Windows.

    Attributes
    ----------
    settings
        Replace them at any time: the next scan's start is read under their `scan` section.
    """

    sends_bslz4: ClassVar[bool] = False
    """Whether runs of frames may come compressed one by one, for which there is a kernel."""

    def __init__(self, host: str, port: int, settings: Settings) -> None:
        self.host, self.port, self.settings = host, port, settings

    @abstractmethod
    def receive(self) -> Generator[list[Event], None, None]:
        """Connect, then yield what has arrived, if only an empty list, every `IDLE_SECONDS`."""

    def warm_up(self) -> None:  # noqa: B027 - not every protocol has kernels
        """Compile this source's kernels, or load them from the cache."""

    async def events(self) -> AsyncGenerator[Event, None]:
        """Connect and yield events until cancelled, reconnecting as often as it takes.

        While the caller does not iterate, the queue fills and the socket is left unread.
        """
        loop, arrived = asyncio.get_running_loop(), asyncio.Event()
        queue = _Queue(lambda: loop.call_soon_threadsafe(arrived.set))
        thread = threading.Thread(target=self._pump, args=(queue,), name="receiver", daemon=True)
        thread.start()
        try:
            while True:
                await arrived.wait()
                arrived.clear()
                while (event := queue.take()) is not None:
                    yield event
                    await asyncio.sleep(0)
        finally:
            queue.close()
            thread.join(20 * IDLE_SECONDS)

    def _pump(self, queue: "_Queue") -> None:
        try:
            with closing(self.receive()) as arrivals:
                for events in arrivals:
                    if not queue.put(events):
                        return
        except Exception as error:
            queue.put([error])


class _Queue:
    """Hands events from the receiving thread to the loop. `put` waits while it is full."""

    def __init__(self, wake: Callable[[], object]) -> None:
        self._wake = wake
        self._items: deque[Event | Exception] = deque()
        self._bytes = 0
        self._closed = False
        self._room = threading.Condition()

    def put(self, items: list[Event] | list[Exception]) -> bool:
        """Returns False once nobody is listening."""
        with self._room:
            for item in items:
                self._room.wait_for(lambda: self._bytes < QUEUE_BYTES or self._closed)
                if self._closed:
                    break
                self._items.append(item)
                self._bytes += _charge(item)
                if len(self._items) == 1:
                    self._wake()
            return not self._closed

    def take(self) -> Event | None:
        with self._room:
            if not self._items:
                return None
            item = self._items.popleft()
            self._bytes -= _charge(item)
            self._room.notify()
        if isinstance(item, Exception):
            raise item
        return item

    def close(self) -> None:
        with self._room:
            self._closed = True
            self._items.clear()
            self._room.notify()


def _charge(item: Event | Exception) -> int:
    return max(item.nbytes, EVENT_BYTES) if isinstance(item, Frames) else EVENT_BYTES
