"""Settles a scan's setup from a sample of its frames.

The sample is the first positions by index, whatever order they came in. At the end the survey is
repeated on positions spread over the whole scan, since a scan may begin on vacuum, in a grain whose
reflection outshines the beam, or with the beam blanked.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from stream4d.analysis.beam import same_beam
from stream4d.analysis.correction import bin_frames, plan_correction, prepare, same_correction
from stream4d.analysis.detectors import detector_masks
from stream4d.analysis.reduction import camera_offset
from stream4d.analysis.sampling import spread
from stream4d.analysis.survey.sample import Electrons, finite_frames
from stream4d.analysis.survey.verdict import survey_frames
from stream4d.engine.frames import SlotSource, read_raw
from stream4d.engine.misfits import without_misfits
from stream4d.engine.planning import REFERENCE_KEYS
from stream4d.formats.scans import read_reference
from stream4d.model.correction import Correction
from stream4d.model.errors import InputError
from stream4d.model.noise import Noise
from stream4d.model.plan import Plan
from stream4d.model.probe import Beam
from stream4d.model.settings import Settings
from stream4d.model.settings.layers import validate
from stream4d.model.setup import Setup

SURVEY_KEYS = (
    "beam.origin",
    "beam.semiangle_mrad",
    "calibration.beamstop",
    "calibration.find_beamstop",
    "disks.enabled",
    "probe.file",
    "probe.radius",
    "probe.region",
    "survey.counts_per_electron",
    "survey.offset",
    "survey.shadows",
    "survey.specimen",
)
"""The settings that the verdict rests on, besides those that correct the frames."""

_SAMPLE_PIXELS = 2**22
_LEAST_SAMPLE = 16
_MAX_SAMPLE_BYTES = 2**27
_NEGLIGIBLE_SIGNAL = 1e-4
_NEGLIGIBLE_OFFSET = 0.02  # Of the mean signal, by which share it scales the centre of mass.
_SAME_MASK = 0.25  # Of the hidden pixels. Two outlines of one shadow differ by less.


def sample_size(plan: Plan) -> int:
    """Positions in a sample."""
    pixels = math.prod(plan.frame_shape) * plan.layout.slots_per_position
    wanted = min(max(_SAMPLE_PIXELS // pixels, _LEAST_SAMPLE), 128)
    return max(1, min(wanted, _MAX_SAMPLE_BYTES // plan.position_bytes, plan.layout.position_count))


def survey(plan: Plan, raw: np.ndarray, vacuum: np.ndarray | None = None) -> Setup:
    """The setup that raw frames of shape (positions, slots, rows, columns) call for."""
    correction = _correction(plan, raw)
    origin = plan.settings.beam.origin
    if origin and not all(
        0 <= x <= n - 1 for x, n in zip(origin, correction.frame_shape, strict=True)
    ):
        rows, cols = correction.frame_shape
        raise InputError(f"beam.origin {list(origin)} lies outside the {rows}×{cols} frame")
    beam, verdict = survey_frames(
        _corrected(raw, correction),
        correction.bad_pixels,
        plan.settings,
        vacuum=_probe_images(plan, correction)
        if vacuum is None
        else _corrected(vacuum, correction),
        align_vacuum=vacuum is not None,
        beamstop=given_beamstop(plan.settings, correction)[0],
    )
    if correction.dark is not None or correction.counting:  # They settle the offset.
        noise = dataclasses.replace(verdict.decisions["noise"], given=True)
        verdict = dataclasses.replace(verdict, decisions=verdict.decisions | {"noise": noise})
    setup = Setup(plan.settings, plan.layout.shape, correction, beam, plan.detector_masks, verdict)
    detector_masks(setup)  # a mask that does not fit is refused now, not on every batch
    return setup


def rough_setup(plan: Plan, raw: np.ndarray) -> Setup:
    """A quick setup, for the screen alone: the most prominent disk is taken for the beam."""
    correction, settings = _correction(plan, raw), plan.settings
    mean = finite_frames(_corrected(raw, correction)).mean(axis=0, dtype=np.float32)
    blobs = Electrons.of(mean - mean.min(), Noise().of_mean(len(raw)), ~correction.bad_pixels).blobs
    rows, cols = correction.frame_shape
    beam = Beam(
        settings.beam.origin or (blobs[0].centre if blobs else ((rows - 1) / 2, (cols - 1) / 2)),
        settings.probe.radius or (blobs[0].radius if blobs else None),
        no_disks_reason="the first frames are being surveyed",
    )
    return Setup(settings, plan.layout.shape, correction, beam, plan.detector_masks)


def _correction(plan: Plan, raw: np.ndarray) -> Correction:
    references = plan.references
    return plan_correction(
        raw.reshape(-1, *plan.frame_shape),
        plan.settings,
        dark=references.get("dark"),
        gain=references.get("gain"),
        mask=references.get("mask"),
        saturation=plan.saturation,
    )


def given_beamstop(settings: Settings, correction: Correction) -> tuple[np.ndarray | None, str]:
    """The shadow in `calibration.beamstop` on the results' grid, or why it cannot be used."""
    if settings.calibration.beamstop is None:
        return None, ""
    try:
        shadow = read_reference(settings.calibration.beamstop, settings, mean=True) != 0
    except InputError as error:
        return None, str(error)
    if shadow.shape == correction.raw_bad_pixels.shape:
        return np.asarray(correction.bins(shadow).any(axis=(1, 3))), ""
    if shadow.shape == correction.frame_shape:
        return shadow, ""
    return (
        None,
        f"its shape is {shadow.shape}, but the frames' is {correction.raw_bad_pixels.shape}",
    )


def survey_leniently(
    plan: Plan, raw: np.ndarray, read_vacuum: Callable[[Plan], np.ndarray | None] | None = None
) -> Setup:
    """Like `survey`, but without the settings that do not fit the frames."""

    def attempt(dropped: Sequence[str]) -> Setup:
        unwanted = {REFERENCE_KEYS.get(key) for key in dropped}
        simpler = dataclasses.replace(
            plan,
            settings=validate(plan.settings.as_dict(), dict.fromkeys(dropped)),
            references={k: image for k, image in plan.references.items() if k not in unwanted},
        )
        return survey(simpler, raw, read_vacuum(simpler) if read_vacuum else None)

    setup, warnings = without_misfits(attempt, _optional_keys(plan))
    beam = dataclasses.replace(setup.beam, warnings=(*setup.beam.warnings, *warnings))
    return dataclasses.replace(setup, beam=beam)


def _optional_keys(plan: Plan) -> list[str]:
    """The given settings and references that the survey reads, and could do without."""
    given = plan.settings.model_dump(exclude_defaults=True)
    sections = ("detector", "counting", "probe", "detectors")
    keys = [key for key, name in REFERENCE_KEYS.items() if name in plan.references]
    keys += [f"{section}.{name}" for section in sections for name in given.get(section, ())]
    keys += ["beam.origin"] * (plan.settings.beam.origin is not None)
    # The recording was laid out for the crop and the binning.
    return [key for key in dict.fromkeys(keys) if key not in ("detector.crop", "detector.binning")]


@dataclass(frozen=True)
class Surveyed:
    """A setup, and the positions that it was measured on."""

    setup: Setup
    sample: tuple[int, ...]


def settle(
    plan: Plan, source: SlotSource, readable: np.ndarray, live: Surveyed | None, *, strict: bool
) -> Setup:
    """The scan's final setup. It has the very `beam` of `live.setup` if those products stand.

    It depends on which frames there are, not on the order or pace at which they came.
    """
    positions, size = np.flatnonzero(readable), sample_size(plan)
    read_vacuum = partial(_vacuum_frames, source, readable)

    def measure(raw: np.ndarray) -> Setup:
        if strict:
            return survey(plan, raw, read_vacuum(plan))
        return survey_leniently(plan, raw, read_vacuum)

    if size < min(_LEAST_SAMPLE, len(positions)):  # Such large frames are surveyed only once.
        return measure(read_raw(source, plan.layout, spread(positions, size, run=2)))
    if live and plan.settings.probe.region is None and live.sample == tuple(positions[:size]):
        first = live.setup
    else:
        first = measure(read_raw(source, plan.layout, positions[:size]))
    if len(positions) <= size:
        return first
    # In pairs, since the noise is measured between neighbours.
    raw = read_raw(source, plan.layout, spread(positions, size, run=2))
    whole = measure(raw)
    return whole if _differ(first, whole, raw) else dataclasses.replace(first, survey=whole.survey)


def _vacuum_frames(source: SlotSource, readable: np.ndarray, plan: Plan) -> np.ndarray | None:
    region = plan.settings.probe.region
    if region is None:
        return None
    inside = np.zeros(plan.layout.shape, bool)
    inside[region[0] : region[1], region[2] : region[3]] = True
    positions = np.flatnonzero(inside.ravel() & readable)
    if not len(positions):
        raise InputError(f"probe.region {list(region)} holds no position of the scan")
    return read_raw(source, plan.layout, spread(positions, sample_size(plan)))


def _corrected(raw: np.ndarray, correction: Correction) -> np.ndarray:
    return prepare(raw.copy(), np.arange(len(raw)), correction).frames


def _probe_images(plan: Plan, correction: Correction) -> np.ndarray | None:
    """The probe reference as a stack, cropped and binned if it is of the camera's size."""
    probe = plan.references.get("probe")
    if probe is None:
        return None
    stack = probe.reshape(-1, *probe.shape[-2:]).astype(np.float32)
    if stack.shape[1:] != plan.frame_shape:
        return stack
    dark = correction.dark
    # A probe that was recorded like the scan still sits on the camera's dark level.
    if dark is not None and np.abs(stack[0] - dark).sum() < np.abs(stack[0]).sum():
        stack -= dark
    return bin_frames(stack[:, None], correction)


def _differ(first: Setup, whole: Setup, raw: np.ndarray) -> bool:
    """Whether the first frames misled enough to be worth processing the scan again."""
    known, found = first.correction, whole.correction
    disputed = known.raw_bad_pixels != found.raw_bad_pixels
    if disputed.any():
        mean = np.nan_to_num(raw.mean(axis=(0, 1), dtype=np.float64), posinf=0, neginf=0)
        signal = np.abs(mean - np.median(mean))
        if signal[disputed].sum() <= _NEGLIGIBLE_SIGNAL * signal.sum():
            found = dataclasses.replace(found, raw_bad_pixels=known.raw_bad_pixels)
    return not (
        same_correction(known, found)
        and same_beam(first.beam, whole.beam)
        and _same_mask(first, whole)
        and _same_offset(first, whole, raw)
    )


def _same_mask(first: Setup, whole: Setup) -> bool:
    none = np.zeros_like(first.bad_pixels)
    one, other = (setup.survey.mask.over(none) for setup in (first, whole))
    return bool(np.sum(one != other) <= _SAME_MASK * np.sum(one | other))


def _same_offset(first: Setup, whole: Setup, raw: np.ndarray) -> bool:
    change = abs(camera_offset(first) - camera_offset(whole))
    if not change:
        return True
    level = np.nan_to_num(_corrected(raw[:: len(raw) // 8 + 1], whole.correction)).mean(dtype=float)
    return bool(change <= _NEGLIGIBLE_OFFSET * (level - camera_offset(whole)))
