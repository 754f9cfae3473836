"""Scans for testing stages: the real engine, in this process and without files."""

import dataclasses

import numpy as np

from stream4d.engine.executors import Threads
from stream4d.engine.frames import StoredSlots, frame_mapper
from stream4d.engine.planning import make_plan
from stream4d.engine.products import Products
from stream4d.engine.survey import settle
from stream4d.formats.scans import array_scan
from stream4d.model.settings.layers import validate
from stream4d.stages.runner import given_calibration, known_stages, run_stage, with_dependencies
from stream4d.stages.scan import Scan


def make_scan(frames, settings=None, references=None, threads=1):
    """A scan with its live products done, from a 4-D array or a stored scan."""
    settings = settings or {}
    stored = array_scan(frames, validate(settings)) if isinstance(frames, np.ndarray) else frames
    references = {**stored.start.references, **(references or {})}
    plan = make_plan(dataclasses.replace(stored.start, references=references), settings)
    source = StoredSlots(stored, plan.layout)
    present = source.present()
    setup = settle(plan, source, plan.layout.complete(present), None, strict=True)
    mapper = frame_mapper(source, present, setup, {}, Threads(threads))
    products = Products(setup)
    products.catch_up(mapper)
    assert not products.failures
    frames = mapper if plan.settings.record.raw else None
    return Scan(setup, products.results(), given_calibration(setup), frames, {}, threads=threads)


def run_stages(scan, *names):
    """Run these stages, and any that they draw on and that have not run, in the runner's order.

    Their outcomes are added to `scan`. A stage may skip, but not fail.
    """
    assert set(names) <= set(known_stages())
    wanted = set(names) | (with_dependencies(names) - set(scan.stages))
    for name in filter(wanted.__contains__, known_stages()):
        report, output = run_stage(name, scan)
        assert report.status != "failed", f"{name}: {report.reason}"
        scan.stages = {**scan.stages, name: report}
        scan.results = {**scan.results, **output.results}
        scan.calibration = output.calibration or scan.calibration
    return scan
