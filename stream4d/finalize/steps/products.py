"""A step of finalisation: the live products, complete and from the final setup.

A live scan usually has them already. After an overload some are pending, after a crash all are, and
the analysis of a file is the same work with the file's frames.
"""

from contextlib import closing

import numpy as np

from stream4d.analysis.correction import counting_histogram
from stream4d.engine.checkpoint import load_checkpoint
from stream4d.engine.frames import BlockMapper, RawReader, SlotSource, StoredSlots, read_raw
from stream4d.engine.health import health_warnings
from stream4d.engine.products import Products
from stream4d.engine.raster_check import raster_warnings
from stream4d.engine.survey import sample_size, settle
from stream4d.finalize.copying import CopyingMapper, copy_frames
from stream4d.finalize.job import Job
from stream4d.formats.notes import ProductsSummary
from stream4d.formats.packing import pack_setup
from stream4d.formats.results_folder import save_results
from stream4d.model.data import RealSlice, Result
from stream4d.model.plan import Plan


def frame_source(job: Job, plan: Plan) -> tuple[SlotSource | None, np.ndarray]:
    """Where a job's raw frames are, and the mask of the slots that are there."""
    layout = plan.layout
    recording = job.workspace.frames(plan)
    if job.source is None:
        return recording, job.workspace.recorded(plan)
    stored = StoredSlots(job.source, layout)
    return stored, stored.present()


def complete_products(job: Job) -> None:
    """Leave the products, the setup and the frame counts in the workspace."""
    workspace, plan = job.workspace, job.workspace.plan()
    with job.writing():
        source, present = frame_source(job, plan)
        readable = plan.layout.complete(present)
        products = _resume(job, plan, source, readable)
        if products is None:
            _publish_frames_only(job, "no whole position arrived")
            return
        results: dict[str, Result] = {}
        correction = products.setup.correction
        if source and readable.any():
            _catch_up(job, plan, products, source, present)
            if correction.counting:
                raw = read_raw(source, plan.layout, np.flatnonzero(readable)[: sample_size(plan)])
                results |= counting_histogram(
                    raw.reshape(-1, *plan.frame_shape), correction
                ).as_results()
        workspace.products_folder.mkdir(exist_ok=True)
        results |= products.results(workspace.products_folder)
        _publish(job, plan, products, results, present)


def _resume(
    job: Job, plan: Plan, source: SlotSource | None, readable: np.ndarray
) -> Products | None:
    """The products to carry on from: the live ones if they still stand, else empty ones."""
    surveyed, products = load_checkpoint(job.workspace) or (None, None)
    if source is None or not readable.any() or (products and (products.valid & ~readable).any()):
        if products and plan.settings.probe.region:
            job.workspace.log("probe.region was not used: it needs the frames", warning=True)
        return products  # they hold frames that cannot be read again
    if surveyed and surveyed.setup.settings != plan.settings:
        surveyed = None
    setup = settle(plan, source, readable, surveyed, strict=job.source is not None)
    if surveyed and products and setup.beam is surveyed.setup.beam:
        products.setup = setup  # the same frames and probe, with the whole scan's verdict
        return products
    if products:
        job.workspace.log("the whole scan called for another setup, so it was processed again")
    return Products(setup, job.workspace.folder)


def _catch_up(
    job: Job, plan: Plan, products: Products, source: SlotSource, present: np.ndarray
) -> None:
    """Do all that is pending. A file's frames also reach the recording on the way."""
    reader = RawReader(source, plan.layout, products.setup.correction)
    executor, recording = job.executor(plan.settings), job.workspace.frames(plan)
    blocks = reader, plan.layout.complete(present), plan.position_bytes, executor, job.heartbeat
    if job.source is None or recording is None:
        products.catch_up(BlockMapper(*blocks))
        return
    with closing(recording.writer()) as writer:
        products.catch_up(CopyingMapper(*blocks, writer=writer, compression=recording.compression))
    unprocessed = np.flatnonzero(present & ~recording.filled())
    copy_frames(job, plan, source.read, recording, unprocessed, plan.frame_bytes)


def _publish(
    job: Job, plan: Plan, products: Products, results: dict[str, Result], present: np.ndarray
) -> None:
    workspace = job.workspace
    for warning in health_warnings(products):
        workspace.log(warning, warning=True)
    for name, failure in products.failures.items():
        workspace.log(f"the operator {name} failed: {failure}", warning=True)
    arrived = present.copy()
    arrived[plan.layout.members(np.flatnonzero(products.valid))] = True
    valid = plan.layout.complete(arrived).reshape(plan.layout.shape)
    for warning in raster_warnings(plan, results, valid):
        workspace.log(warning, warning=True)
    save_results(workspace.products_folder, results | {"valid": RealSlice(valid)})
    excluded = max(
        (accumulator.excluded_pixels for accumulator in products.accumulators.values()), default=0
    )
    workspace.summary.save(
        ProductsSummary(np.packbits(arrived), pack_setup(products.setup), excluded)
    )


def keep_frames_only(job: Job, reason: str) -> None:
    """Stand in for the products of a scan that has none, so that its frames still reach a file."""
    with job.writing():
        _publish_frames_only(job, reason)


def _publish_frames_only(job: Job, reason: str) -> None:
    workspace, plan = job.workspace, job.workspace.plan()
    present = workspace.recorded(plan)
    valid = plan.layout.complete(present).reshape(plan.layout.shape)
    save_results(workspace.products_folder, {"valid": RealSlice(valid)})
    workspace.log(f"the scan has no results: {reason}", warning=True)
    workspace.summary.save(ProductsSummary(np.packbits(present), reason=reason))
