"""Small copies of a scan's live products, taken without holding up its workers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from stream4d.analysis.correction.events import counted_frames
from stream4d.engine.accumulator import Accumulator, apply, new_totals
from stream4d.engine.products import Products
from stream4d.live.status import Status
from stream4d.model.batch import Batch, Points
from stream4d.model.data import DiffractionSlice, RealSlice
from stream4d.model.setup import Setup

_MAP_POSITIONS = 2**20
_POSITIONS_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False)
class Cursor:
    """What a reader already has: which scan, setup and latest pattern, and each row's version.

    What it has of a `first_look` is void once a cursor comes that is of none.
    """

    serial: int
    setup_number: int
    row_versions: np.ndarray
    pattern_number: int | None
    first_look: bool = False


@dataclass(frozen=True, eq=False)
class Pattern:
    """One position's corrected frame, and its disks if they are searched for."""

    position: int
    frame: np.ndarray
    peaks: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What has changed since a cursor.

    Attributes
    ----------
    busy
        Work is queued or put off, or the cores are nearly full: viewers should leave them alone.
    setup
        Given only when the cursor's is out of date.
    rows, maps
        The rows that changed, and their values. Both count in steps of `map_step` positions.
    """

    status: Status
    busy: bool = False
    cursor: Cursor | None = None
    setup: Setup | None = None
    rows: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    maps: dict[str, RealSlice] = field(default_factory=dict)
    latest: Pattern | None = None


def map_step(scan_shape: tuple[int, int], most: int = _MAP_POSITIONS) -> int:
    """The step along both axes that leaves about `most` positions or fewer."""
    return math.ceil(max(math.sqrt(math.prod(scan_shape) / most), max(scan_shape) / most))


def changed_rows(products: Products, seen: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """A bounded number of rows that differ from `seen`, newest first, and `seen` after them."""
    shape = products.setup.scan_shape
    step = map_step(shape)
    versions = products.row_versions[::step].copy()
    seen = np.zeros_like(versions) if seen is None else seen.copy()
    rows = np.flatnonzero(versions != seen)
    rows = rows[np.argsort(-versions[rows])][: max(1, _POSITIONS_AT_ONCE * step // shape[1])]
    seen[rows] = versions[rows]
    return rows, seen


def map_rows(products: Products, rows: np.ndarray) -> dict[str, RealSlice]:
    """Those rows of every operator's maps."""
    shape = products.setup.scan_shape
    step = map_step(shape)
    return {
        name: RealSlice(
            values.reshape(shape)[::step, ::step][rows].astype(np.float32), output.units
        )
        for accumulator in _working(products)
        for name, output in accumulator.operator.outputs.items()
        if (values := accumulator.maps.get(name)) is not None
    }


def patterns(products: Products) -> dict[str, DiffractionSlice]:
    """Every operator's images on the detector, but for those that have just been restarted."""
    return {
        name: DiffractionSlice(accumulator.pattern(name).astype(np.float32), output.units)
        for accumulator in _working(products)
        for name, output in accumulator.operator.outputs.items()
        if output.kind in ("sum", "mean", "max") and accumulator.frame_count
    }


def last_pattern(products: Products, batch: Batch) -> Pattern:
    """The batch's last frame. Its disks are found now if the workers have not got to them."""
    if events := batch.electrons:
        own = Points(events.data[len(events.data) - events.counts[-1] :], events.counts[-1:])
        frames = counted_frames(own, products.setup.frame_shape)
    else:
        frames = batch.frames[-1:]
    last, peaks = batch.positions[-1:], None
    if (disks := table_owner(products, "peaks")) and disks.done[last[0]]:
        peaks = disks.tables["peaks"].take(last).data
    elif disks:
        single = Batch(last, lambda: frames)
        peaks = apply(disks.operator, single, new_totals(disks.operator))["peaks"].data
    return Pattern(int(last[0]), frames[0], peaks)


def table_owner(products: Products, name: str) -> Accumulator | None:
    return next(
        (accumulator for accumulator in _working(products) if name in accumulator.tables), None
    )


def _working(products: Products) -> list[Accumulator]:
    return [
        accumulator for accumulator in products.accumulators.values() if not accumulator.failure
    ]


def sum_frames(
    read: Callable[[np.ndarray], Batch], positions: np.ndarray, setup: Setup, *, pixels: int
) -> tuple[np.ndarray, int]:
    """The sum of as many of the first positions as that many raw pixels allow, and their number."""
    chosen = affordable(positions, setup, pixels)
    return read(chosen).frames.sum(axis=0, dtype=np.float64), len(chosen)


def affordable(positions: np.ndarray, setup: Setup, pixels: int) -> np.ndarray:
    """As many of the first positions as that many raw pixels allow, sorted."""
    scan = setup.settings.scan
    each = setup.correction.raw_bad_pixels.size * scan.frames_per_position * scan.binning**2
    # Each read has a cost of its own, however small its frame.
    return np.sort(positions[: max(1, pixels // max(each, 2**14))])
