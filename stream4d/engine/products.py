"""All live products of a scan: the one engine behind live, replayed and offline data."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from stream4d.engine.accumulator import Accumulator, apply, new_totals
from stream4d.engine.frames import BlockMapper
from stream4d.engine.operator import Operator
from stream4d.model import plugins
from stream4d.model.batch import Batch
from stream4d.model.data import DiffractionSlice, RealSlice, Result
from stream4d.model.errors import describe
from stream4d.model.setup import Setup

log = logging.getLogger("stream4d")


def known_operators() -> dict[str, type[Operator]]:
    return plugins.discover(Operator, "stream4d.engine.operators", "stream4d.operators")


class Products:
    """Runs the operators that apply to a scan. One that fails is stopped; the others go on.

    Attributes
    ----------
    row_versions
        For each scan row, the `version` at which it last changed.
    """

    def __init__(self, setup: Setup, folder: Path | None = None, *, only: str = "") -> None:
        self.setup = setup
        self.accumulators: dict[str, Accumulator] = {}
        self.version = 0
        self.row_versions = np.zeros(setup.scan_shape[0], np.int64)
        self._unbuilt: dict[str, str] = {}
        self._gate = _Gate()
        self._version_lock = threading.Lock()
        for name, operator in known_operators().items():
            try:
                if only in ("", name) and operator.applies(setup):
                    self.accumulators[name] = Accumulator(operator(setup), folder)
            except Exception as error:
                log.debug("operator %s failed", name, exc_info=True)
                self._unbuilt[name] = describe(error)

    @property
    def failures(self) -> dict[str, str]:
        """Why each failed operator was stopped."""
        return self._unbuilt | {
            name: t.failure for name, t in self.accumulators.items() if t.failure
        }

    @property
    def valid(self) -> np.ndarray:
        """Flat mask of the positions that have been seen."""
        valid = np.zeros(np.prod(self.setup.scan_shape), bool)
        for accumulator in self.accumulators.values():
            valid |= accumulator.done
        return valid

    def add(self, batch: Batch, *, hurry: bool = False) -> None:
        """Process a batch, from any thread. In a hurry, deferrable operators are left for later."""
        with self._gate.shared():
            for name, accumulator in self.accumulators.items():
                if not accumulator.failure and not (hurry and accumulator.operator.deferrable):
                    try:
                        accumulator.add(batch)
                    except Exception as error:
                        log.debug("operator %s failed", name, exc_info=True)
                        accumulator.failure = describe(error)
        self._touch(batch.positions // self.setup.scan_shape[1])

    def _touch(self, rows: np.ndarray | slice) -> None:
        with self._version_lock:
            self.row_versions[rows] = self.version + 1
            self.version += 1

    def pending(self, available: np.ndarray) -> np.ndarray:
        """The available positions that some operator has yet to take on."""
        pending = np.zeros(len(available), bool)
        for accumulator in self.accumulators.values():
            pending |= accumulator.pending(available)
        return np.flatnonzero(pending)

    def catch_up(self, frames: BlockMapper) -> None:
        """Do all that is pending, on the mapper's threads or workers."""
        work = {
            name: (t.operator, t.pending(frames.readable)) for name, t in self.accumulators.items()
        }
        for partials in frames.map(partial(_partials, work), self.pending(frames.readable)):
            for name, outcome in partials.items():
                accumulator = self.accumulators[name]
                try:
                    if isinstance(outcome, str):
                        accumulator.failure = outcome
                    else:
                        accumulator.merge(*outcome)
                except Exception as error:
                    accumulator.failure = describe(error)

    def reconfigure(self, setup: Setup, name: str, *, stale: list[str], redo: bool) -> None:
        """Give one operator a new setup, and blank the maps that it makes `stale`.

        With `redo` the positions it has done are pending again; without, they stay as they are.
        """
        operator = known_operators()[name](setup)
        with self._gate.exclusive():
            self.setup = setup
            if accumulator := self.accumulators.get(name):
                (accumulator.restart if redo else accumulator.carry_on)(operator)
                for map_name in set(stale) & set(accumulator.maps):
                    accumulator.maps[map_name].fill(np.nan)
        self._touch(slice(None))

    def results(self, folder: Path | None = None) -> dict[str, Result]:
        """Every live product by name. Large tables are built in `folder`."""
        setup = self.setup
        results: dict[str, Result] = {
            "valid": RealSlice(self.valid.reshape(setup.scan_shape)),
            "bad_pixels": DiffractionSlice(setup.bad_pixels),
        }
        if setup.beam.template is not None:
            results["probe"] = DiffractionSlice(setup.beam.template)
        for accumulator in self.accumulators.values():
            if not accumulator.failure:
                results |= accumulator.results(folder)
        return results

    @contextmanager
    def frozen_state(self) -> Iterator[dict[str, Any]]:
        """Flat arrays from which `restore` carries on. No batch is processed meanwhile."""
        with self._gate.exclusive():
            yield {
                f"{name}:{key}": value
                for name, accumulator in self.accumulators.items()
                if not accumulator.failure
                for key, value in accumulator.state().items()
            }

    def restore(self, state: dict[str, np.ndarray]) -> None:
        for name, accumulator in self.accumulators.items():
            prefix = f"{name}:"
            own = {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}
            if own:
                accumulator.restore(own)

    def leave_folder(self) -> None:
        """Stop writing to the scan's folder, which now belongs to its finalisation."""
        with self._gate.exclusive():
            for accumulator in self.accumulators.values():
                accumulator.folder = None
                for table in accumulator.tables.values():
                    table.path = None


def _partials(work: dict[str, tuple[Operator, np.ndarray]], batch: Batch) -> dict[str, Any]:
    """For each operator, the arguments of `Accumulator.merge`, or why it failed."""
    partials: dict[str, Any] = {}
    for name, (operator, pending) in work.items():
        if (keep := pending[batch.positions]).any():
            part = batch.select(keep)
            try:
                out = apply(operator, part, new_totals(operator))
                partials[name] = (part.positions, out, part.excluded_pixels)
            except Exception as error:
                partials[name] = describe(error)
    return partials


class _Gate:
    """Lets many threads through at once, or one alone."""

    def __init__(self) -> None:
        self._turnstile = threading.Lock()
        self._emptied = threading.Condition()
        self._inside = 0

    @contextmanager
    def shared(self) -> Iterator[None]:
        with self._turnstile, self._emptied:
            self._inside += 1
        try:
            yield
        finally:
            with self._emptied:
                self._inside -= 1
                self._emptied.notify()

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        with self._turnstile:
            with self._emptied:
                self._emptied.wait_for(lambda: not self._inside)
            yield
