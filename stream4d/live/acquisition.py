"""One scan, from its start until it is handed over for finalisation."""

import logging
import threading
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from stream4d.formats.codecs import decode, narrowed
from stream4d.formats.notes import StreamStats
from stream4d.formats.workspace import Workspace
from stream4d.live.frame_counts import FrameCounts
from stream4d.live.processing import Processing
from stream4d.live.storage import Storage
from stream4d.live.workers import Backlog, Workers
from stream4d.model.encoded import Encoded
from stream4d.model.events import Frames, Rejected
from stream4d.model.layout import Layout
from stream4d.model.plan import Plan
from stream4d.model.settings import Settings

log = logging.getLogger("stream4d")


class Acquisition:
    """Admits a scan's frames, and has each batch recorded and then analysed.

    Attributes
    ----------
    ended_by
        Empty while the scan runs.
    """

    def __init__(self, plan: Plan, out: Path, workers: Workers, announced: int = 0) -> None:
        self.frame_counts = FrameCounts(plan.layout)
        self.storage = Storage(plan, out)
        self._corrupt = _CorruptFrames(plan.layout, self.storage, self.frame_counts)
        self.processing = Processing(plan, self.storage, workers, self._corrupt.withdraw)
        self.intake = Backlog(workers.intake, partial(self.storage.warn_of_batch, "taken in"))
        self.ended_by, self._saving = "", threading.Lock()
        # Surplus is kept, since the shape may be wrong, but a camera left running fills no disk.
        self._most_surplus = max(plan.layout.stream_count, announced - plan.layout.stream_count)
        self._decoded = np.zeros(plan.layout.slot_count, bool)
        for warning in plan.warnings:
            self.storage.warn(warning, warning)

    @property
    def plan(self) -> Plan:
        return self.processing.plan

    @property
    def target(self) -> Path | None:
        """The EMD file that the scan will become; None while the disk refuses it."""
        return self.storage.target

    @property
    def running(self) -> bool:
        return not self.ended_by

    @property
    def warnings(self) -> dict[str, str]:
        return self.storage.warnings

    def accept(self, frames: Frames) -> None:
        if not len(frames.indices):
            return
        counts = self.frame_counts.counts
        surplus, repeated = counts["frames_surplus"], counts["frames_repeated"]
        slots = self.frame_counts.admit(frames.indices)
        if counts["frames_surplus"] and not surplus:  # by a worker, as it writes to the disk
            self.intake.submit(0, partial(self.storage.warn, "more", self._surplus_begins()))
        if surplus + repeated < self._most_surplus or (slots >= 0).any():
            self.intake.submit(frames.nbytes, partial(self._take_in, frames, slots))

    def _surplus_begins(self) -> str:
        return (
            f"more frames are coming than the scan needs: up to about {self._most_surplus:,} are "
            "kept as surplus, and any further ones are NOT KEPT"
        )

    def reject(self, rejected: Rejected, *, logged: bool = False) -> None:
        self.frame_counts.count("messages_rejected", rejected.messages)
        self.frame_counts.count("frames_stray", rejected.stray_frames)
        self.storage.warn(
            rejected.kind, str(rejected), logging.DEBUG if logged else logging.WARNING
        )

    def _take_in(self, batch: Frames, slots: np.ndarray) -> None:
        """Record a batch, and leave its decoding to the analysis threads if that can wait."""
        own = slots >= 0
        if batch.encoded and self.storage.takes_compressed:
            encoded = batch.encoded()
            wanted = encoded.select(own)
            if not own.any() or self.storage.record(slots[own], wanted):
                if not own.all():
                    self._record_extra(batch.indices[~own], encoded.select(~own))
                if own.any():
                    self._pass_on(batch, slots, wanted, recorded=True)
                return
        if batch.encoded and not self.storage.recording and own.any():
            self._pass_on(batch, slots, batch.encoded().select(own), recorded=False)
            return
        slots, frames = self._decode(batch, slots, recorded=False)
        if len(slots):
            encode = narrowed if self.storage.takes_compressed else Encoded.plain
            recorded = self.storage.record(slots, encode(frames))
            self.processing.add(lambda: (slots, frames), frames.nbytes, recorded=recorded)

    def _pass_on(
        self, batch: Frames, slots: np.ndarray, wanted: Encoded, *, recorded: bool
    ) -> None:
        """`wanted` is the bytes of those frames that have a slot."""
        read = partial(self._decode, batch, slots, recorded=recorded)
        compressed = slots[slots >= 0], wanted
        self.processing.add(read, batch.nbytes, recorded=recorded, compressed=compressed)

    def _decode(
        self, batch: Frames, slots: np.ndarray, *, recorded: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The intact frames that have a slot, and those slots."""
        try:
            frames, intact = batch.decode()
        except Exception:
            if not recorded:
                self.frame_counts.withdraw(slots)
            raise
        keep = slots >= 0
        if intact is None:
            intact = np.ones(len(slots), bool)
        elif recorded:
            self._corrupt.withdraw(slots[keep & ~intact])
        else:
            self._corrupt.skip(batch.indices[~intact], slots[~intact])
        if not recorded and (extra := intact & ~keep).any():
            self.storage.record_extra(batch.indices[extra], frames[extra])
        keep &= intact
        self._decoded[slots[keep]] = True
        return (slots, frames) if keep.all() else (slots[keep], frames[keep])

    def _record_extra(self, indices: np.ndarray, encoded: Encoded) -> None:
        frames, intact = decode(encoded, self.plan.frame_shape, self.plan.dtype)
        self._corrupt.skip(indices[~intact], np.full(len(indices), -1)[~intact])
        self.storage.record_extra(indices[intact], frames[intact])

    def reconfigure(self, settings: Settings, operator: str, stale: list[str]) -> None:
        """Change an operator's settings in mid-scan. The file gets the new ones."""
        self.processing.reconfigure(settings, operator, stale)
        if workspace := self.storage.workspace:
            with self.storage.guard("the changed settings could not be saved"):
                workspace.save_plan(self.plan)

    def save_stats(self) -> None:
        """Save the counts so far, for recovery after a crash."""
        self._save_stats(self.frame_counts.stats())

    def _save_stats(self, stats: StreamStats) -> None:
        with self._saving, self.storage.guard("the frame counts could not be saved"):
            if workspace := self.storage.workspace:
                workspace.stats.save(stats)

    def close(self) -> Workspace | None:
        """Finish the work in hand, and give up the workspace. None if the disk never took it.

        After an error too the workspace is given up, so that `recover` can take it.
        """
        try:
            self.intake.wait()
            self.processing.drain()
            counts = self.frame_counts
            if surplus := counts.counts["frames_surplus"]:
                self.storage.warn("surplus", surplus_message(self.plan, surplus))
            if self.storage.workspace is None:
                with self.storage.guard("THE SCAN COULD NOT BE SAVED"):
                    self.storage.open(self.plan, record=False)
            self.processing.hand_over()
            if products := self.processing.products:  # catching up decodes frames too
                self._decoded[self.plan.layout.members(np.flatnonzero(products.valid))] = True
            arrived, decoded = np.packbits(counts.arrived), np.packbits(self._decoded)
            stats = replace(
                counts.stats(), ended_by=self.ended_by, arrived=arrived, decoded=decoded
            )
            self._save_stats(stats)
        finally:
            workspace = self.storage.release()
        return workspace

    def discard(self) -> None:
        """Leave no trace of a scan that had no frames."""
        self.processing.drain()
        self.processing.retire()
        with self._saving:  # or the counts might be written into the folder as it goes
            workspace = self.storage.release()
        if workspace:
            workspace.remove()


class _CorruptFrames:
    """Apart from the acquisition, since its processing must not refer back to it.

    In a cycle, ended scans would keep their products until Python's rare full collections.
    """

    def __init__(self, layout: Layout, storage: Storage, frame_counts: FrameCounts) -> None:
        self._layout, self._storage, self._frame_counts = layout, storage, frame_counts
        self._lock = threading.Lock()

    def withdraw(self, slots: np.ndarray) -> None:
        """Take them back from the recording. Two threads may find the same one."""
        with self._lock:
            slots = slots[self._storage.recorded[slots]]
            self._storage.withdraw(slots)
        self.skip(self._layout.stream_indices(slots), slots)

    def skip(self, indices: np.ndarray, slots: np.ndarray) -> None:
        if len(indices):
            self._frame_counts.withdraw(slots)
            self._storage.warn("corrupt", f"skipped: corrupt frame (number {indices[0]})")


def surplus_message(plan: Plan, surplus: int) -> str:
    expected = plan.layout.stream_count
    return (
        f"{expected + surplus} frames came where {expected} were expected: check scan.shape, "
        "scan.offset, scan.flyback and scan.frames_per_position"
    )
