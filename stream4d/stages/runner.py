"""Chooses the stages, orders them, and runs one without letting it harm the rest."""

import dataclasses
import logging
import time
from collections.abc import Callable, Iterable
from graphlib import CycleError, TopologicalSorter

import numpy as np

from stream4d.engine.planning import read_references
from stream4d.model import plugins
from stream4d.model.calibration import Calibration
from stream4d.model.data import Curve, DiffractionSlice, RealSlice, Result
from stream4d.model.errors import InputError, describe
from stream4d.model.record import StageReport
from stream4d.model.settings import Settings
from stream4d.model.settings.layers import Layer, named_files, suggestion, validate
from stream4d.model.setup import Setup
from stream4d.stages.scan import Scan, Skip
from stream4d.stages.stage import Stage, StageOutput

log = logging.getLogger("stream4d")


def known_stages() -> dict[str, type[Stage]]:
    """Every stage by name, each after those that it draws on."""
    stages = plugins.discover(Stage, "stream4d.stages", "stream4d.stages")
    graph = {name: [*stage.needs, *stage.uses] for name, stage in stages.items()}
    try:
        return {n: stages[n] for n in TopologicalSorter(graph).static_order() if n in stages}
    except CycleError as error:
        raise InputError(f"stages depend on each other: {' → '.join(error.args[1])}") from None


def wanted_stages(settings: Settings) -> set[str]:
    """The stages that `analyses` asks for, with all that they draw on."""
    stages = known_stages()
    if settings.analyses == "auto":
        return set(stages)
    for name in settings.analyses:
        if name not in stages:
            hint = suggestion(name, list(stages)) or f"; choose from {', '.join(stages)}"
            raise InputError(f"setting analyses: there is no stage {name!r}{hint}")
    return with_dependencies(settings.analyses)


def with_dependencies(names: Iterable[str]) -> set[str]:
    """These stages, and all that they draw on."""
    wanted = set(names)
    for name, stage in reversed(known_stages().items()):
        if name in wanted:
            wanted.update(stage.needs, stage.uses)
    return wanted


def check_settings(overrides: Layer) -> Settings:
    """The user's settings, refused now if a scan would later trip over them."""
    settings = validate(overrides)
    read_references(settings)
    for key, path in named_files(settings).items():
        if not path.exists():
            raise InputError(f"{key}: there is no file {path}")
    if settings.analyses != "auto" and settings.analyses:
        wanted_stages(settings)
    return settings


def given_calibration(setup: Setup, known: Calibration | None = None) -> Calibration:
    """`known`, overlaid with what the settings say, on the grid of the results."""
    given, scan = setup.settings.calibration, setup.settings.scan
    values = {
        "q_pixel_size": given.q_pixel_size and given.q_pixel_size * setup.correction.binning,
        "scan_step": scan.binned_step,
        "rotation_deg": given.rotation_deg,
        "flip": given.flip,
    }
    known = known or Calibration(probe_radius=setup.beam.radius)
    return dataclasses.replace(known, **{k: v for k, v in values.items() if v is not None})  # type: ignore[arg-type]


def run_stage(name: str, scan: Scan) -> tuple[StageReport, StageOutput]:
    """Run a stage. Whatever it raises becomes its report."""
    analyses = scan.settings.analyses
    scan = dataclasses.replace(
        scan, warnings=[], requested=scan.requested or (analyses != "auto" and name in analyses)
    )
    began, output = time.perf_counter(), StageOutput({})
    try:
        output = _checked_output(known_stages()[name], scan)
        report = StageReport(
            "done",
            values=dict(output.values),
            results=tuple(output.results),
            findings=dataclasses.asdict(output.findings) if output.findings else {},
        )
    except Skip as skip:
        report = StageReport("skipped", str(skip))
    except InputError as error:
        report = StageReport("failed", str(error))
    except (Exception, SystemExit) as error:
        log.debug("stage %s failed", name, exc_info=True)
        report = StageReport("failed", describe(error))
    seconds = time.perf_counter() - began
    return dataclasses.replace(report, warnings=tuple(scan.warnings), seconds=seconds), output


def _checked_output(stage: type[Stage], scan: Scan) -> StageOutput:
    for needed in stage.needs:
        report = scan.stages.get(needed)
        if report is None or report.status != "done":
            raise Skip(f"it needs {needed}: {report.reason if report else 'no such stage has run'}")
    if not scan.usable.any():
        raise Skip("no frame with any signal arrived")
    output = stage().run(scan)
    scan.warnings.extend(filter(None, map(scan.setup.survey.doubt, stage.rests_on)))
    results = {name: _typed(name, value, scan) for name, value in output.results.items()}
    return dataclasses.replace(output, results=results)


def _typed(name: str, value: Result | np.ndarray, scan: Scan) -> Result:
    """A result that the file can hold. A bare array takes its type from its shape."""
    shapes: dict[Callable[[np.ndarray], Result], tuple[int, int]] = {
        RealSlice: scan.setup.scan_shape,
        DiffractionSlice: scan.setup.frame_shape,
    }
    if isinstance(value, np.ndarray):
        kinds = [kind for kind, shape in shapes.items() if value.shape[-2:] == shape]
        if not kinds and value.ndim != 1:
            raise ValueError(f"{name} of shape {value.shape} fits neither the scan nor a frame")
        value = (kinds[0] if kinds else Curve)(value)
    if not isinstance(value, Result) or np.asarray(value.data).dtype.kind not in "biufcV":
        raise TypeError(f"the result {name} is not an array of numbers")
    return value
