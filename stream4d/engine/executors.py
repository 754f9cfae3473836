"""Runs one function over many blocks, on threads or on Dask workers."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import cloudpickle
import numpy as np

T = TypeVar("T")


class Executor(Protocol):
    @property
    def block_bytes(self) -> int:
        """Raw data per task that makes the cost of a task negligible."""

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
        """Results in the order of the items, with only a few pending at a time."""


def thread_count(workers: int | None) -> int:
    """The number of threads asked for, else the number of cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return workers or cores or 1


def split(positions: np.ndarray, position_bytes: int, block_bytes: int) -> list[np.ndarray]:
    """Blocks of positions whose frames take about `block_bytes`."""
    # A task's running images are as large as a dozen frames, so large frames go in fours.
    length = max(1, min(block_bytes // position_bytes, 16384), min(4, 2**27 // position_bytes))
    return [positions[first : first + length] for first in range(0, len(positions), length)]


@dataclass(frozen=True)
class Threads:
    count: int
    block_bytes: int = 8 * 2**20

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
        with ThreadPoolExecutor(self.count, thread_name_prefix="block") as pool:
            yield from _in_order(lambda item: pool.submit(function, item), items, 2 * self.count)


@dataclass(frozen=True)
class DaskWorkers:
    """The workers of the cluster that this task runs on."""

    block_bytes: int = 64 * 2**20

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
        from distributed import worker_client

        with worker_client() as client:
            # A task, not scattered data: Dask can make it again when a worker is lost.
            shared = client.submit(cloudpickle.loads, cloudpickle.dumps(function), pure=False)
            yield from _in_order(
                lambda item: client.submit(_call, shared, item, pure=False),
                items,
                3 * max(1, sum(client.nthreads().values())),
            )


def _call(function: Callable[[Any], T], item: Any) -> T:
    return function(item)


def _in_order(submit: Callable[[Any], Any], items: Iterable[Any], window: int) -> Iterator[Any]:
    pending: deque[Any] = deque()
    try:
        for item in items:
            pending.append(submit(item))
            if len(pending) >= window:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
