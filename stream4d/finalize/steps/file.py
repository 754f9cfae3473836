"""A step of finalisation: the EMD file, read back and flushed before it is named."""

import dataclasses
import math
from typing import Any

import h5py
import numpy as np

from stream4d.engine.planning import frame_datasets, reduced_frame_shape
from stream4d.finalize.job import Job
from stream4d.finalize.steps.stages import ResultsSoFar
from stream4d.formats.codecs import filter_options
from stream4d.formats.disk import publish
from stream4d.formats.emd import verify, write_record
from stream4d.formats.notes import ProductsSummary, StreamStats, WrittenFile
from stream4d.formats.packing import attributes, unpack_setup
from stream4d.formats.recording.chunked import ChunkedStore
from stream4d.formats.recording.store import FrameStore
from stream4d.formats.workspace import Workspace
from stream4d.model.calibration import Calibration
from stream4d.model.data import DiffractionSlice
from stream4d.model.plan import Plan
from stream4d.model.record import ScanRecord
from stream4d.model.setup import Setup
from stream4d.stages.runner import given_calibration

_FRAMES_CHECKED, _BYTES_CHECKED = 17, 2**24


def write_file(job: Job) -> dict[str, Any]:
    """Write, verify and name the EMD file. Gives the scan's frame counts."""
    workspace, plan = job.workspace, job.workspace.plan()
    with job.writing():
        record = read_record(workspace)
        if plan.settings.record.keeps_frames and workspace.frames(plan):
            path = workspace.file
            _close_recording(workspace, plan)
        else:
            path = workspace.folder / "results.h5"
            h5py.File(path, "w").close()
        write_record(path, record)
        verify(path, record)
        workspace.written.save(WrittenFile(path.name))
        publish(path, workspace.target)
    return dict(record.stats)


def _close_recording(workspace: Workspace, plan: Plan) -> None:
    """Make the recording an HDF5 file, and see that HDF5 finds in it what was recorded."""
    datasets, skeleton = frame_datasets(plan), workspace.skeleton
    stores = {name: store for name in datasets if (store := workspace.store(name, datasets))}
    chunked = {name: store for name, store in stores.items() if isinstance(store, ChunkedStore)}
    skeleton.restore(workspace.file, chunked)
    filter_options(skeleton.compression)  # loads the filter
    with h5py.File(workspace.file, "r+") as file:
        group = file["recording"]
        for name, store in stores.items():
            _check_frames(group[name], store)
        group["received"] = stores["frames"].filled().reshape(plan.recorded_shape[:-2])
        for name, image in plan.references.items():
            group[f"references/{name}"] = image
        if plan.saturation is not None:
            group.attrs["saturation"] = plan.saturation
        workspace.extra_frames(plan).copy_to(group, skeleton.compression)


def _check_frames(dataset: h5py.Dataset, store: FrameStore) -> None:
    slots = np.flatnonzero(store.filled())
    frame_bytes = math.prod(dataset.shape[-2:]) * dataset.dtype.itemsize
    count = min(len(slots), _FRAMES_CHECKED, max(1, _BYTES_CHECKED // frame_bytes))
    for slot in slots[np.linspace(len(slots) - 1, 0, count).astype(int)]:
        stored = dataset[np.unravel_index(slot, dataset.shape[:-2])]
        if stored.tobytes() != store.read(np.array([slot])).tobytes():
            raise OSError(f"frame {slot} of {dataset.name} did not read back as it was recorded")


def read_record(workspace: Workspace) -> ScanRecord:
    """All that the file will hold besides its frames, once the stages have run."""
    plan = workspace.plan()
    recorded = workspace.recorded(plan)
    so_far, summary = ResultsSoFar.load(workspace), workspace.summary.load()
    setup = unpack_setup(summary.setup) if summary.setup else None
    stats = _frame_stats(workspace, plan, summary, recorded) | (setup_stats(setup) if setup else {})
    entries = workspace.log_entries()
    warnings = [*_losses(stats), *(entry.text for entry in entries if entry.warning)]
    return ScanRecord(
        scan_id=plan.scan_id,
        scan_shape=plan.layout.shape,
        frame_shape=reduced_frame_shape(plan.frame_shape, plan.settings),
        results=_references(setup) | dict(so_far.results),
        calibration=so_far.calibration or (given_calibration(setup) if setup else Calibration()),
        stages=so_far.stages,
        stats=stats,
        settings=(setup.settings if setup else plan.settings).as_dict(),
        metadata=plan.metadata,
        warnings=tuple(dict.fromkeys(warnings)),
        log=tuple(map(str, entries)),
        setup=summary.setup,
    )


def _references(setup: Setup | None) -> dict[str, Any]:
    """The dark and gain that were used, on the camera's own grid."""
    used = {"dark": setup.correction.dark, "gain": setup.correction.gain} if setup else {}
    return {name: DiffractionSlice(image) for name, image in used.items() if image is not None}


def _frame_stats(
    workspace: Workspace, plan: Plan, summary: ProductsSummary, recorded: np.ndarray
) -> dict[str, Any]:
    stream, expected = workspace.stats.load_or(StreamStats()), plan.layout.slot_count
    arrived = summary.arrived if stream.arrived is None else summary.arrived | stream.arrived
    received = int(np.unpackbits(arrived, count=expected).sum())
    counted = attributes(dataclasses.replace(stream, arrived=None, decoded=None))
    return {
        "frames_expected": expected,
        "frames_received": received,
        "frames_lost": expected - received,
        "frames_unrecorded": received - int(recorded.sum())
        if plan.settings.record.keeps_frames
        else 0,
        "pixels_excluded": summary.pixels_excluded,
        **{name: value for name, value in counted.items() if value is not None},
    }


def setup_stats(setup: Setup) -> dict[str, Any]:
    """The figures of the setup that stand among a file's `stats`."""
    used = {
        "beam_x": setup.beam.origin[0],
        "beam_y": setup.beam.origin[1],
        "probe_source": setup.beam.source,
        "disks_off_because": setup.beam.no_disks_reason or None,
        "counting_threshold": setup.correction.threshold,
        "counting_xray_threshold": setup.correction.xray_threshold,
    }
    return {name: value for name, value in used.items() if value not in (None, math.inf)}


def _losses(stats: dict[str, Any]) -> list[str]:
    losses = []
    if stats["ended_by"] == "crash":
        losses.append("the scan was interrupted, and recovered from what had reached the disk")
    if lost := stats["frames_lost"]:
        losses.append(f"{lost:,} of {stats['frames_expected']:,} frames are missing: see `valid`")
    if unrecorded := stats["frames_unrecorded"]:
        losses.append(
            f"{unrecorded:,} frames are in the live products but could not be recorded, and are "
            "zero in the datacube: see /recording/received"
        )
    return losses
