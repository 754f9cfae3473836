"""One operator's results for one scan, merged from batches in any order."""

import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from stream4d.engine.operator import Operator
from stream4d.engine.point_table import PointTable
from stream4d.model.batch import Batch
from stream4d.model.data import DiffractionSlice, RealSlice, Result

Totals = dict[str, np.ndarray]


def _running_images(operator: Operator) -> dict[str, str]:
    """The kind of each, by name."""
    kinds = {name: output.kind for name, output in operator.outputs.items()}
    return {name: kind for name, kind in kinds.items() if kind in ("sum", "mean", "max")}


def new_totals(operator: Operator) -> Totals:
    """Empty running images for an operator."""
    shape = operator.setup.frame_shape
    return {
        name: np.full(shape, -np.inf) if kind == "max" else np.zeros(shape)
        for name, kind in _running_images(operator).items()
    }


def apply(operator: Operator, batch: Batch, totals: Totals) -> dict[str, Any]:
    """An operator's outputs for a batch. Its running images are `totals`, updated in place."""
    out: dict[str, Any] = dict(totals)
    operator.process(batch, out)
    for name, total in totals.items():
        if out[name] is not total:
            total[...] = out[name]
            out[name] = total
    return out


class Accumulator:
    """Owns an operator's buffers, and knows which positions it has done.

    Attributes
    ----------
    failure
        Why the operator was stopped; empty while it works.
    """

    def __init__(self, operator: Operator, folder: Path | None) -> None:
        self.operator, self.folder, self.failure = operator, folder, ""
        self.maps: dict[str, np.ndarray] = {}
        self._lock = threading.Lock()
        self.restart(operator)

    def restart(self, operator: Operator) -> None:
        """Begin again. Maps keep showing their old values until each is overwritten."""
        size = int(np.prod(operator.setup.scan_shape))
        self.done, self._claimed = np.zeros(size, bool), np.zeros(size, bool)
        self.frame_count = self.excluded_pixels = 0
        self._totals: list[Totals] = []
        self._idle_totals: list[Totals] = []
        self.tables = {
            name: PointTable(size, np.dtype(output.dtype), self._table_path(uuid.uuid4().hex))
            for name, output in operator.outputs.items()
            if output.kind == "points"
        }
        self.carry_on(operator)

    def carry_on(self, operator: Operator) -> None:
        """Use another operator for the positions still to come."""
        self.operator = operator
        self.maps = {
            name: self.maps[name] if name in self.maps else np.full(len(self.done), np.nan)
            for name, output in operator.outputs.items()
            if output.kind == "scan"
        }

    def _table_path(self, stem: str) -> Path | None:
        return self.folder and self.folder / f"{stem}.rows"

    def pending(self, available: np.ndarray) -> np.ndarray:
        """Mask of the available positions that nobody has taken on."""
        return available & ~self._claimed & (not self.failure)

    def add(self, batch: Batch) -> None:
        """Process what is new in a batch. Safe from many threads."""
        with self._lock:
            new = ~self._claimed[batch.positions]
            self._claimed[batch.positions] = True
        if new.any():
            batch = batch.select(new)
            with self._own_totals() as totals:
                out = apply(self.operator, batch, totals)
            self._store(batch.positions, out, batch.excluded_pixels)

    def merge(self, positions: np.ndarray, out: dict[str, Any], excluded_pixels: int) -> None:
        """Take in the outputs that `apply` gave elsewhere, from new totals."""
        if self._totals:
            with self._own_totals() as totals:
                for name, total in totals.items():
                    self._combiner(name)(total, out[name], out=total)
        else:  # the first are adopted, as a large frame's are slow to allocate
            totals = {
                name: np.require(out[name], np.float64, ["C", "WRITEABLE"])
                for name in _running_images(self.operator)
            }
            self._totals, self._idle_totals = [totals], [totals]
        self._claimed[positions] = True
        self._store(positions, out, excluded_pixels)

    def _combiner(self, name: str) -> np.ufunc:
        return np.maximum if self.operator.outputs[name].kind == "max" else np.add

    @contextmanager
    def _own_totals(self) -> Iterator[Totals]:
        with self._lock:
            if not self._idle_totals:
                self._totals.append(new_totals(self.operator))
                self._idle_totals.append(self._totals[-1])
            totals = self._idle_totals.pop()
        yield totals
        self._idle_totals.append(totals)

    def _store(self, positions: np.ndarray, out: dict[str, Any], excluded_pixels: int) -> None:
        for name, values in self.maps.items():
            values[positions] = out[name]
        for name, table in self.tables.items():
            table.add(positions, out[name])
        with self._lock:
            self.done[positions] = True
            self.frame_count += len(positions)
            self.excluded_pixels += excluded_pixels

    def _total(self, name: str) -> np.ndarray:
        first, *others = [totals[name] for totals in self._totals or [new_totals(self.operator)]]
        total = self._combiner(name)(first, others.pop()) if others else first.copy()
        for other in others:
            self._combiner(name)(total, other, out=total)
        return total

    def pattern(self, name: str) -> np.ndarray:
        """A detector image as it stands; NaN before the first frame."""
        if not self.frame_count:
            return np.full(self.operator.setup.frame_shape, np.nan)
        total = self._total(name)
        if self.operator.outputs[name].kind == "mean":
            total /= self.frame_count
        return total

    def results(self, folder: Path | None = None) -> dict[str, Result]:
        """Every output. Large tables are built in `folder`."""
        shape = self.operator.setup.scan_shape
        results: dict[str, Result] = {}
        for name, output in self.operator.outputs.items():
            if name in self.maps:
                results[name] = RealSlice(self.maps[name].reshape(shape), output.units)
            elif name in self.tables:
                results[name] = self.tables[name].ordered(shape, folder and folder / f"{name}.npy")
            else:
                results[name] = DiffractionSlice(self.pattern(name), output.units)
        return results

    def state(self) -> dict[str, Any]:
        """Flat arrays from which `restore` carries on."""
        state = {"done": self.done, "excluded": self.excluded_pixels}
        for name in self.operator.outputs:
            if name in self.tables:
                table = self.tables[name]
                parts = table.state() | {"file": table.path.stem if table.path else ""}
                state |= {f"output.{name}.{part}": value for part, value in parts.items()}
            else:
                state[f"output.{name}"] = (
                    self.maps[name] if name in self.maps else self._total(name)
                )
        return state

    def restore(self, state: dict[str, np.ndarray]) -> None:
        self.done, self._claimed = state["done"], state["done"].copy()
        self.frame_count, self.excluded_pixels = int(self.done.sum()), int(state["excluded"])
        self.maps = {name: state[f"output.{name}"] for name in self.maps}
        with self._own_totals() as totals:
            totals.update({name: state[f"output.{name}"] for name in totals})
        for name, table in self.tables.items():
            table.path = self._table_path(str(state[f"output.{name}.file"]))
            starts, counts = state[f"output.{name}.starts"], state[f"output.{name}.counts"]
            table.restore(starts, counts, int(state[f"output.{name}.rows"]))
