"""Runs the steps of finalisation on a Dask cluster that shares the scan's folder."""

import contextlib
import threading
import time
import uuid
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle

from stream4d.finalize.helper_process import POLL_SECONDS, Died
from stream4d.model.errors import InputError

CONNECT_SECONDS = 5.0
WORKERLESS_SECONDS = 15.0
"""How long to wait for a cluster that has no workers, before doing without it."""


class Unreachable(InputError):
    """The cluster cannot do the work."""


def require_dask() -> None:
    try:
        import distributed  # noqa: F401
    except ImportError:
        raise InputError("--scheduler needs Dask: install stream4d's extra `cluster`") from None


class Cluster:
    """A Caller whose functions run on a Dask worker."""

    def __init__(self, address: str) -> None:
        require_dask()
        from distributed import Client

        self.address = address
        try:
            self._client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise Unreachable(f"the Dask scheduler {address} is unreachable: {error}") from None

    def require_shared(self, folder: Path) -> None:
        """Make sure that the workers have stream4d, and see the folder under the same path."""
        try:
            seen = self.call(partial(Path.is_dir, folder), lambda: None)
        except Died:  # a worker that cannot import `_run` gives up on the task
            raise Unreachable(f"the workers of {self.address} cannot run stream4d") from None
        if not seen:
            raise Unreachable(f"the workers of {self.address} cannot see {folder.parent}")

    def call(self, function: Callable[[], Any], watch: Callable[[], None]) -> Any:
        from distributed import KilledWorker

        self._check_link()
        # As bytes, so that Dask neither looks inside the function nor needs the user's modules.
        future = self._client.submit(_run, cloudpickle.dumps(function), key=f"step-{uuid.uuid4()}")
        done = threading.Event()
        future.add_done_callback(lambda _: done.set())
        try:
            staffed = checked = time.monotonic()
            while not done.wait(POLL_SECONDS):
                watch()
                if (now := time.monotonic()) - checked > 1:
                    checked, staffed = now, now if self._check_link() else staffed
                    if now - staffed > WORKERLESS_SECONDS:
                        raise Unreachable(f"the cluster at {self.address} has no workers")
            if future.status == "cancelled":
                raise Unreachable(f"the link to the Dask scheduler {self.address} was lost")
            return future.result()
        except KilledWorker:
            raise Died("it killed every worker that tried it") from None
        finally:
            future.release()

    def _check_link(self) -> int:
        """The number of workers."""
        with contextlib.suppress(OSError, RuntimeError, AttributeError):
            if self._client.status == "running":
                return len(self._client.nthreads())
        raise Unreachable(f"the link to the Dask scheduler {self.address} was lost")

    def close(self) -> None:
        with contextlib.suppress(OSError, RuntimeError):
            self._client.close(timeout=CONNECT_SECONDS)


def _run(function: bytes) -> Any:
    return cloudpickle.loads(function)()
