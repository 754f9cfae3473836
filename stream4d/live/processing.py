"""The analysis of a running scan: holds its first frames, then keeps up or catches up."""

import dataclasses
import itertools
import logging
import threading
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from stream4d.analysis.correction import prepare
from stream4d.engine.checkpoint import save_checkpoint
from stream4d.engine.executors import Threads, split
from stream4d.engine.frames import RawReader
from stream4d.engine.one_pass import in_one_pass
from stream4d.engine.operators.images import Images
from stream4d.engine.products import Products
from stream4d.engine.survey import sample_size, survey_leniently
from stream4d.formats.recording.store import CorruptFrames
from stream4d.live.arrival import Arrival, Read
from stream4d.live.grouping import Grouper
from stream4d.live.storage import Storage
from stream4d.live.workers import Backlog, Workers
from stream4d.model.batch import Batch
from stream4d.model.encoded import Encoded
from stream4d.model.errors import describe
from stream4d.model.plan import Plan
from stream4d.model.settings import Settings

log = logging.getLogger("stream4d")

HURRY_BYTES = 96 * 2**20
"""A backlog past which deferrable operators are put off. At twice this, all are."""
_HOLD_BYTES = 256 * 2**20
# A block costs a millisecond besides its frames, so a long catch-up takes large ones. Past 32 MB,
# the allocator would ask the system for each anew.
_LARGEST_BLOCK_BYTES = 28 * 2**20
# A slow camera's first frames are not held for long. Without a recording the survey cannot be
# made again, so it waits longer for its full sample.
_PATIENCE_SECONDS = {True: 0.5, False: 5.0}
_POLL_SECONDS = 0.1
_CHECKPOINT_SECONDS = 0.5


class Processing:
    """Turns a scan's raw frames into live products without ever delaying their recording.

    A thread of its own surveys the first frames, catches up on work that was put off, and saves
    the products where there is no recording to make them from again.

    Attributes
    ----------
    latest
        The batch processed last.
    behind
        Whether work has been put off and not yet caught up.
    starting
        Whether the backlog is still the one that piled up during the survey.
    """

    def __init__(
        self,
        plan: Plan,
        storage: Storage,
        workers: Workers,
        on_corrupt: Callable[[np.ndarray], None],
    ) -> None:
        self.plan = plan
        self.products: Products | None = None
        self.latest: Batch | None = None
        self.behind, self.starting = False, True
        self.backlog = Backlog(workers.analysis, partial(storage.warn_of_batch, "analysed live"))
        self._storage, self._workers = storage, workers
        self._on_corrupt = on_corrupt
        self._grouper = Grouper(plan)
        self._sample: tuple[int, ...] = ()
        self._held: list[Arrival] | None = []
        self._held_bytes, self._held_since = 0, 0.0
        self._skipped_bytes = 0
        self._lock, self._catching_up = threading.Lock(), threading.Lock()
        self._sample_ready, self._surveyed = threading.Event(), threading.Event()
        self._retired, self._saving = threading.Event(), threading.Lock()
        self._checkpoint_due: float | None = 0.0
        threading.Thread(target=self._run_background, name="tend", daemon=True).start()

    def add(
        self,
        read: Read,
        nbytes: int,
        *,
        recorded: bool,
        compressed: tuple[np.ndarray, Encoded] | None = None,
    ) -> None:
        """Take frames from the intake, by slot. Those not `recorded` cannot be put off, and block.

        `compressed` is the same slots with the camera's own bytes.
        """
        compressed = compressed if self.plan.layout.one_to_one else None
        arrival = Arrival(lambda: self._grouper.add(*read()), nbytes, recorded, compressed)
        if not self._surveyed.is_set():
            if not (self._overflows(arrival) or (compressed and self._sample_ready.is_set())):
                arrival = arrival.decoded()
            if not arrival.nbytes or self._hold(arrival):
                return
            if self._overflows(arrival):
                self._put_off()
                return
            self._surveyed.wait()
        if not recorded:
            self._process(arrival, hurry=False, keep=True)
        elif self.arrears < 2 * HURRY_BYTES:
            self.backlog.submit(nbytes, partial(self._process_recorded, arrival))
        else:
            self._skipped_bytes += nbytes
            self._put_off()

    def _overflows(self, arrival: Arrival) -> bool:
        return arrival.recorded and self._held_bytes > _HOLD_BYTES

    def _hold(self, arrival: Arrival) -> bool:
        with self._lock:
            if self._held is None or self._held_bytes > _HOLD_BYTES:
                return False
            self._held.append(arrival)
            self._held_bytes += arrival.held_bytes
            self._held_since = self._held_since or time.monotonic()
            if not self._sample_ready.is_set():
                size = sample_size(self.plan)
                sampled = sum(np.count_nonzero(held.positions < size) for held in self._held)
                if sampled == size or self._held_bytes > _HOLD_BYTES:
                    self._sample_ready.set()
        return True

    def held(self) -> list[Arrival] | None:
        """The frames that wait for the survey; None once it has ended."""
        with self._lock:
            return None if self._held is None else self._held.copy()

    def _process(self, arrival: Arrival, *, hurry: bool, keep: bool) -> Callable[[], None] | None:
        """In a hurry, the deferrable operators' work is not done but returned, if there is any.

        Without `keep`, that work may have to decode the frames again.
        """
        if (products := self.products) is None:
            arrival.read()  # so that corrupt frames are still counted
            return None
        if (batch := self._prepare(arrival, products, keep=keep)) is None:
            return None
        self.latest = batch
        products.add(batch, hurry=hurry)
        slow = any(each.operator.deferrable for each in products.accumulators.values())
        return partial(products.add, batch) if hurry and slow else None

    def _prepare(self, arrival: Arrival, products: Products, *, keep: bool) -> Batch | None:
        correction, images = products.setup.correction, products.accumulators.get("images")
        if arrival.compressed and images and isinstance(operator := images.operator, Images):
            (positions, encoded), dtype = arrival.compressed, self.plan.dtype
            keep = keep and len(products.accumulators) > 1  # the images need only their sums
            batch = in_one_pass(encoded, dtype, positions, correction, operator.reducer, keep=keep)
            if batch:
                return batch
        positions, raw = arrival.read()
        return prepare(raw, positions, correction) if len(positions) else None

    def _process_recorded(self, arrival: Arrival) -> None:
        if rest := self._process(arrival, hurry=True, keep=self.arrears <= HURRY_BYTES):
            if self.arrears > HURRY_BYTES:
                self._put_off()
            else:
                self.backlog.submit(arrival.nbytes, rest, self._workers.deferrable)

    @property
    def arrears(self) -> int:
        """Bytes of backlog. What piled up during the survey does not show a camera too fast."""
        return self.backlog.bytes - self._held_bytes * self.starting

    def _put_off(self) -> None:
        self.behind = True
        waiting = self.arrears + self._skipped_bytes
        if (products := self.products) and self._surveyed.is_set() and waiting > HURRY_BYTES:
            work = "disk finding" if "disks" in products.accumulators else "some of it"
            self._storage.warn(
                "behind",
                f"analysis is falling behind the camera: {work} is put off, and caught up from the "
                "recording. Nothing is lost",
            )

    def _run_background(self) -> None:
        patience = _PATIENCE_SECONDS[self._storage.recording]
        while not self._sample_ready.wait(_POLL_SECONDS / 2):
            if self._held_since and time.monotonic() - self._held_since > patience:
                break
        held = self._survey()
        if self.behind:
            self._fill_gap(held)
        while self.products and not self._retired.wait(_POLL_SECONDS):
            self.starting &= self.crowded
            if self.behind and not self.backlog.bytes:
                self._catch_up()
            if not self._storage.recording:
                self._save_if_due()
            for name, failure in self.products.failures.items():
                self._storage.warn(name, f"the operator {name} failed: {failure}")

    def _survey(self) -> np.ndarray:
        """Gives the positions that were held meanwhile, and are now being processed."""
        try:
            decoded = [arrival.read() for arrival in self.held() or [] if not arrival.compressed]
            held = [(int(p), r) for pair in decoded for p, r in zip(*pair, strict=True)]
            sample = sorted(held, key=lambda pair: pair[0])[: sample_size(self.plan)]
            if sample:
                setup = survey_leniently(self.plan, np.stack([raw for _, raw in sample]))
                workspace = self._storage.workspace
                self._sample = tuple(position for position, _ in sample)
                self.products = Products(setup, workspace.folder if workspace else None)
        except Exception as error:
            log.debug("the survey failed", exc_info=True)
            self._storage.warn("survey", f"there are no live products: {describe(error)}")
        with self._lock:
            arrivals, self._held = self._held or [], None
        for arrival in arrivals:
            self.backlog.submit(arrival.held_bytes, partial(self._process_held, arrival))
        self._surveyed.set()
        return np.concatenate([np.zeros(0, int), *(arrival.positions for arrival in arrivals)])

    def _process_held(self, arrival: Arrival) -> None:
        """Nothing is put off, since these may not have been recorded.

        Those that were let in at their compressed size have no room to wait for slow operators.
        """
        hurry = arrival.held_bytes >= arrival.nbytes
        if rest := self._process(arrival, hurry=hurry, keep=not hurry):
            self.backlog.submit(arrival.nbytes, rest, self._workers.deferrable)

    def reader(self) -> RawReader | None:
        """Reads the recorded frames, once there is a setup to correct them with."""
        frames, products = self._storage.frames, self.products
        if frames is None or products is None:
            return None
        return RawReader(frames, self.plan.layout, products.setup.correction)

    def readable(self) -> np.ndarray:
        """Flat mask of the positions that are in the recording."""
        return self.plan.layout.complete(self._storage.recorded)

    def _fill_gap(self, held: np.ndarray) -> None:
        """Give the images the frames that could not be held, without waiting for idle cores.

        Those are read twice, which a camera that leaves a long gap has no cores to spare for.
        """
        products, read = self.products, self.reader()
        if not products or not read:
            return
        missing = self.readable()
        missing[held] = False
        gap = np.flatnonzero(missing)
        if len(gap) * self.plan.position_bytes > _HOLD_BYTES:
            return
        with self._catching_up, self._storage.guard("the recording cannot be read back"):
            for block in split(gap, self.plan.position_bytes, Threads(1).block_bytes):
                if self._retired.is_set() or self.arrears > 2 * HURRY_BYTES:
                    return
                self._add_recorded(products, read, block, hurry=True)

    def _catch_up(self) -> None:
        """Work off what was put off, until new frames or a new scan need the cores."""
        products, read = self.products, self.reader()
        if not products or not read:
            return
        with self._catching_up, self._storage.guard("the recording cannot be read back"):
            self.behind, threads = False, Threads(self._workers.threads)
            pending, size = products.pending(self.readable()), self.plan.position_bytes
            share = min(len(pending) * size // (8 * threads.count), _LARGEST_BLOCK_BYTES)
            blocks = itertools.takewhile(
                lambda _: not (self.backlog.bytes or self._retired.is_set()),
                split(pending, size, max(share, threads.block_bytes)),
            )
            self.behind = self.behind or len(pending) > 0
            for _ in threads.map(partial(self._add_recorded, products, read), blocks):
                pass

    def _add_recorded(
        self, products: Products, read: RawReader, positions: np.ndarray, *, hurry: bool = False
    ) -> None:
        try:
            products.add(read(positions), hurry=hurry)
        except CorruptFrames as corrupt:  # the rest of the block is still pending
            self._on_corrupt(corrupt.slots)

    def reconfigure(self, settings: Settings, operator: str, stale: list[str]) -> None:
        """Change an operator's settings, and redo what it has done if the frames are there."""
        self.plan = dataclasses.replace(self.plan, settings=settings)
        if self._sample_ready.is_set() or self._held_since:
            self._surveyed.wait()
        if products := self.products:
            redo = not (products.valid & ~self.readable()).any()
            setup = dataclasses.replace(products.setup, settings=settings)
            products.reconfigure(setup, operator, stale=stale, redo=redo)
            self.behind = self.behind or redo

    def _save_if_due(self) -> None:
        with self._saving:
            began = time.monotonic()
            if self._checkpoint_due is not None and began >= self._checkpoint_due:
                self._save()
                # Saving pauses the workers, so it gets a twentieth of the time at most.
                self._checkpoint_due = began + max(
                    _CHECKPOINT_SECONDS, 20 * (time.monotonic() - began)
                )

    def _save(self) -> None:
        if self.products and self._storage.workspace:
            with self._storage.guard("the live products could not be saved"):
                save_checkpoint(self._storage.workspace, self.products, self._sample)

    @property
    def crowded(self) -> bool:
        """Whether a sender that can wait should do so, lest work have to be put off."""
        surveying = self._sample_ready.is_set() and not self._surveyed.is_set()
        return surveying or self.backlog.bytes > HURRY_BYTES // 6

    def wait_for_room(self) -> None:
        if self._sample_ready.is_set():
            self._surveyed.wait()
        self.backlog.wait(HURRY_BYTES // 12)

    def drain(self) -> None:
        """After the last frame: finish the products, unless the cores are wanted for a new scan."""
        self._sample_ready.set()
        self._surveyed.wait()
        self.backlog.wait()
        self._catch_up()

    def hand_over(self) -> None:
        """Save the products for finalisation. They stay here too, for the dashboard."""
        with self._saving:
            self._checkpoint_due = None
            self._save()
        if self.products:
            self.products.leave_folder()

    def retire(self) -> None:
        """Stop all background work."""
        self._retired.set()
