"""Turns a pass that is held in memory into a recorded scan."""

import dataclasses

import numpy as np

from stream4d.live.acquisition import Acquisition
from stream4d.live.preview.passes import PassFrames
from stream4d.model.events import Frames
from stream4d.model.plan import Plan
from stream4d.model.settings import Settings
from stream4d.model.settings.record import labelled


def plan_to_keep(frames: PassFrames, shown: Plan, now: Settings) -> Plan:
    """The step is the one that the pass was taken with. Its name and detectors are the latest."""
    taken = frames.plan
    latest = {"record": now.record, "preview": now.preview}
    on_view = {"detectors": shown.settings.detectors, "disks": shown.settings.disks}
    return dataclasses.replace(
        taken,
        settings=taken.settings.model_copy(update=latest | on_view),
        detector_masks=shown.detector_masks,
        metadata=labelled(taken.metadata, now.record, taken.settings.record),
    )


def record_pass(scan: Acquisition, frames: PassFrames) -> None:
    """Play the pass to a new scan, as fast as it can be analysed."""
    for batch in frames.batches.copy():
        scan.accept(_with_own_frames(batch))
        scan.intake.wait(batch.nbytes)
        if scan.processing.crowded:
            scan.processing.wait_for_room()
    counts = scan.frame_counts
    counts.first_time, counts.last_time = frames.counts.first_time, frames.counts.last_time
    scan.ended_by = "last frame"


def _with_own_frames(batch: Frames) -> Frames:
    """Correction works in place, and the preview may still show these frames."""

    def decode() -> tuple[np.ndarray, np.ndarray | None]:
        frames, intact = batch.decode()
        return frames.copy(), intact

    return dataclasses.replace(batch, decode=decode)
