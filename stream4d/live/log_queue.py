"""Keeps a paused terminal, or any other slow log handler, from holding up acquisition."""

import logging
import queue
import threading
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("stream4d")

_MOST_WAITING = 10_000


@contextmanager
def logging_in_background() -> Iterator[None]:
    """Hand stream4d's log to its handlers from a thread. Leaving waits until all is written."""
    records: queue.SimpleQueue[logging.LogRecord | None] = queue.SimpleQueue()
    dropped = 0

    def defer(record: logging.LogRecord) -> bool:
        nonlocal dropped
        if records.qsize() < _MOST_WAITING:
            records.put(record)
        else:
            dropped += 1
        return False

    def write() -> None:
        while record := records.get():
            log.callHandlers(record)

    writer = threading.Thread(target=write, name="log", daemon=True)
    writer.start()
    log.addFilter(defer)
    try:
        yield
    finally:
        log.removeFilter(defer)
        records.put(None)
        writer.join()
        if dropped:
            log.warning("%d messages were left out, as the log could not be written", dropped)
