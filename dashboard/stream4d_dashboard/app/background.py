"""Work that is too slow to do between two screens."""

import logging
import threading
import time
from collections.abc import Callable
from typing import Generic, TypeVar

from stream4d.model.errors import InputError

log = logging.getLogger("stream4d")

T = TypeVar("T")
_LONGEST_REST = 10.0


class Background(Generic[T]):
    """Does one piece of work at a time on a thread, and keeps the last outcome.

    Attributes
    ----------
    value, error
        What the last work gave, or why it gave nothing.
    key
        What that work was for.
    """

    def __init__(self) -> None:
        self.value: T | None = None
        self.error = ""
        self.key: object = None
        self._idle = threading.Lock()
        self._ended = self._seconds = 0.0

    @property
    def busy(self) -> bool:
        return self._idle.locked()

    def request(self, key: object, work: Callable[[], T], *, share: float = 1.0) -> None:
        """Start the work unless it is done, or would take more than that share of a core.

        Nothing is queued: ask again until `key` is the one asked for.
        """
        rest = min(self._seconds * (1 / share - 1), _LONGEST_REST)
        due = key != self.key and time.monotonic() >= self._ended + rest
        if due and self._idle.acquire(blocking=False):
            threading.Thread(target=self._run, args=(key, work), daemon=True).start()

    def _run(self, key: object, work: Callable[[], T]) -> None:
        began = time.thread_time()
        try:
            self.value, self.error = work(), ""
        except Exception as error:
            self.error = explain(error)
        # The first run may also load or compile kernels, which says nothing of later ones.
        self._seconds = min(time.thread_time() - began, _LONGEST_REST if self._ended else 0.04)
        self.key, self._ended = key, time.monotonic()
        self._idle.release()


def explain(error: Exception) -> str:
    """What to tell the viewer."""
    if isinstance(error, InputError):
        return str(error)
    log.debug("the dashboard met an error", exc_info=error)
    return f"{type(error).__name__}: {error}"
