"""From a scan's start and the user's settings to its plan."""

import dataclasses
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from stream4d.analysis.correction import binned_dtype
from stream4d.engine.misfits import without_misfits
from stream4d.formats.cif import read_cif
from stream4d.formats.recording.skeleton import Datasets
from stream4d.formats.scans import read_reference, reference_settings
from stream4d.model import limits
from stream4d.model.errors import InputError
from stream4d.model.events import ScanStart
from stream4d.model.layout import Layout, find_scan_shape
from stream4d.model.plan import Plan
from stream4d.model.settings import Settings
from stream4d.model.settings.layers import (
    Layer,
    accept_described,
    merge,
    named_files,
    range_warnings,
    validate,
)
from stream4d.model.settings.record import labelled

REFERENCE_KEYS = {
    "detector.dark": "dark",
    "detector.gain": "gain",
    "detector.mask": "mask",
    "probe.file": "probe",
}
_GEOMETRY_KEYS = ("scan.crop", "scan.binning", "detector.crop", "detector.binning")


def make_plan(start: ScanStart, overrides: Layer) -> Plan:
    """The plan of a scan, or an InputError if the settings do not fit it."""
    described, ignored = accept_described(start.settings)
    settings = validate(described, overrides)
    shape, guess = find_scan_shape(start, settings.scan)
    settings = validate(described, overrides, {"scan.shape": shape}, step_across(overrides, shape))
    if settings.scan.step is None and settings.scan.field_of_view:
        settings = validate(settings.as_dict(), step_across(described, shape))
    layout = Layout(shape, settings.scan)
    limits.check_scan(shape, layout.stream_count, start.frame_shape, start.dtype)
    reduced_frame_shape(start.frame_shape, settings)
    references, detector_masks = read_references(settings)
    references = dict(start.references) | references
    _check_references(references, start.frame_shape)
    if "mask" in start.references:  # the camera's gaps are bad whatever the user's mask says
        references["mask"] = (references["mask"] != 0) | (start.references["mask"] != 0)
    typed_layout = {"shape", "flyback"} & set(merge(overrides).get("scan", {}))
    warnings = (*start.warnings, *ignored, *filter(None, [guess]), *range_warnings(settings))
    return Plan(
        start.scan_id,
        start.frame_shape,
        start.dtype,
        settings,
        start.saturation,
        references,
        detector_masks,
        labelled(start.metadata, settings.record),
        warnings,
        start.compressed,
        shape_is_sure=not guess and (shape[0] == 1 or not typed_layout),
    )


def step_across(given: Layer, scan_shape: tuple[int, int]) -> Layer:
    """The step that follows from `scan.field_of_view`, if that is given and the step is not."""
    scan = validate({"scan": merge(given).get("scan", {})}).scan
    if scan.field_of_view is None or scan.step is not None:
        return {}
    return {"scan.step": scan.field_of_view / scan_shape[1]}


def make_live_plan(start: ScanStart, overrides: Layer) -> Plan:
    """Like `make_plan`, but without the settings that do not fit the scan."""
    described, ignored = accept_described(start.settings)

    def attempt(dropped: Sequence[str]) -> Plan:
        unset = dict.fromkeys(dropped)
        # A camera's own reference stands in for the user's, if it fits.
        unwanted = {REFERENCE_KEYS.get(key) for key in dropped}
        references = {
            name: image
            for name, image in start.references.items()
            if name not in unwanted or _fits(name, image, start.frame_shape)
        }
        simpler = dataclasses.replace(
            start,
            settings=merge(described, unset),
            references=references,
            warnings=(*start.warnings, *ignored),
        )
        return make_plan(simpler, merge(overrides, unset, {"record.link": None}))

    files = [
        key.removesuffix(".file") if key.startswith("detectors.") else key
        for key in named_files(validate(overrides))
    ]
    suspects = list(dict.fromkeys([*_GEOMETRY_KEYS, *REFERENCE_KEYS, *files]))
    plan, warnings = without_misfits(attempt, suspects)
    return dataclasses.replace(plan, warnings=(*plan.warnings, *warnings))


def revise_plan(plan: Plan, changes: Layer) -> Plan:
    """The plan of a recorded scan under other settings, which must not move its frames."""
    settings = validate(
        plan.settings.as_dict(), changes, step_across(changes, plan.layout.raw_shape)
    )
    references, masks = read_references(validate(changes))
    _check_references(references, plan.frame_shape)
    revised = dataclasses.replace(
        plan,
        settings=settings,
        references=plan.references | references,
        detector_masks=plan.detector_masks | masks,
        metadata=labelled(plan.metadata, settings.record, plan.settings.record),
    )
    for name in ("raw", "compression", "link"):
        if getattr(settings.record, name) != getattr(plan.settings.record, name):
            raise InputError(
                f"a recorded scan keeps `record.{name}`: recover it, then analyze its file"
            )
    if settings.scan.order != plan.settings.scan.order:
        raise InputError("a recorded scan keeps scan.order: recover it, then analyze its file")
    if frame_datasets(revised) != frame_datasets(plan):
        raise InputError("a recorded scan keeps its shape: recover it, then analyze its file")
    return revised


def read_references(settings: Settings) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The reference images and the virtual detectors' masks that the settings name."""
    references, masks = {}, {}
    layouts = reference_settings(settings).model_dump_json()
    for key, path in named_files(settings).items():
        modified_ns = path.stat().st_mtime_ns if path.exists() else 0
        try:
            if role := REFERENCE_KEYS.get(key):
                references[role] = _read(path, modified_ns, role, layouts)
            elif key.startswith("detectors."):
                masks[key.split(".")[1]] = _read(path, modified_ns, "mask", layouts)
            elif key.startswith("crystals."):
                read_cif(path)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    return references, masks


@lru_cache(maxsize=16)
def _read(path: Path, modified_ns: int, role: str, settings_json: str) -> np.ndarray:
    """Cached, since every scan asks again. A file that has changed is read afresh."""
    settings = Settings.model_validate_json(settings_json)
    return read_reference(path, settings, mean=role != "probe", role=role)


def _fits(name: str, image: np.ndarray, frame_shape: tuple[int, int]) -> bool:
    return name == "probe" or image.shape[-2:] == frame_shape


def _check_references(references: dict[str, np.ndarray], frame_shape: tuple[int, int]) -> None:
    for key, name in REFERENCE_KEYS.items():
        if name in references and not _fits(name, references[name], frame_shape):
            size, wanted = ("×".join(map(str, s)) for s in (references[name].shape, frame_shape))
            raise InputError(f"{key} has the shape {size}, but the frames are {wanted}")


def reduced_frame_shape(frame_shape: tuple[int, int], settings: Settings) -> tuple[int, int]:
    """A frame's shape after cropping and binning."""
    (rows, cols), detector = frame_shape, settings.detector
    row0, row1, col0, col1 = detector.crop or (0, rows, 0, cols)
    if row1 > rows or col1 > cols:
        raise InputError(f"detector.crop {[row0, row1, col0, col1]} leaves the {rows}×{cols} frame")
    if min(row1 - row0, col1 - col0) < detector.binning:
        raise InputError(f"detector.binning={detector.binning} leaves no pixel of the frame")
    return (row1 - row0) // detector.binning, (col1 - col0) // detector.binning


def frame_datasets(plan: Plan) -> Datasets:
    """The datasets for a scan's frames: as they came, and on the results' grid if it differs."""
    layout, settings = plan.layout, plan.settings
    datasets = {"frames": (plan.recorded_shape, plan.dtype)}
    reduced = reduced_frame_shape(plan.frame_shape, settings)
    if not layout.one_to_one or reduced != plan.frame_shape:
        dtype = binned_dtype(plan.dtype, layout.slots_per_position * settings.detector.binning**2)
        datasets["datacube"] = ((*layout.shape, *reduced), np.dtype(dtype))
    return datasets
