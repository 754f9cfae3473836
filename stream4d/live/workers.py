"""A pool of threads that knows how many bytes are waiting for it."""

import contextlib
import ctypes
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

_NICENESS, _BELOW_NORMAL = 5, -1
"""Linux and Windows. Any lower, and a viewer could starve disk finding on two cores."""


@dataclass(frozen=True)
class Workers:
    """The pipeline's threads.

    Recording has its own, so that analysis can never hold it up. So have the slow operators, such
    as disk finding, at a lower priority, so that neither images nor screens wait for them.
    """

    threads: int
    intake: ThreadPoolExecutor
    analysis: ThreadPoolExecutor
    deferrable: ThreadPoolExecutor

    @classmethod
    def start(cls, threads: int) -> "Workers":
        intake, analysis = (ThreadPoolExecutor(threads, job) for job in ("intake", "analysis"))
        return cls(threads, intake, analysis, ThreadPoolExecutor(threads, "deferrable", _give_way))

    def shut_down(self) -> None:
        self.intake.shutdown()
        self.analysis.shutdown()
        self.deferrable.shutdown()


def _give_way() -> None:
    """Lower the priority of this thread alone, on the systems that can."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.nice(_NICENESS)
    elif sys.platform == "win32":
        system = ctypes.windll.kernel32
        system.SetThreadPriority(ctypes.c_void_p(system.GetCurrentThread()), _BELOW_NORMAL)


class Backlog:
    """One scan's work in a pool. `on_error` is told of work that raised."""

    def __init__(self, pool: ThreadPoolExecutor, on_error: Callable[[Exception], None]) -> None:
        self.bytes = 0
        self._pool, self._on_error = pool, on_error
        self._changed = threading.Condition()

    def submit(
        self, nbytes: int, work: Callable[[], None], pool: ThreadPoolExecutor | None = None
    ) -> None:
        """Queue work in the backlog's own pool, or in another."""
        with self._changed:
            self.bytes += max(1, nbytes)
        (pool or self._pool).submit(self._run, max(1, nbytes), work)

    def wait(self, at_most_bytes: int = 0) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self.bytes <= at_most_bytes)

    def _run(self, nbytes: int, work: Callable[[], None]) -> None:
        try:
            work()
        except Exception as error:
            self._on_error(error)
        finally:
            with self._changed:
                self.bytes -= nbytes
                self._changed.notify_all()
