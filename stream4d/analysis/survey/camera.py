"""The first two questions: what the detector hides, and its offset, gain and noise."""

from dataclasses import replace

import numpy as np

from stream4d.analysis.survey.mask import find_mask
from stream4d.analysis.survey.noise import measure_noise
from stream4d.analysis.survey.weighing import confidence_of
from stream4d.model.noise import Noise
from stream4d.model.settings import Settings
from stream4d.model.survey import Decision, DetectorMask

_NAMES = {"blank": "blank lines", "aperture": "an aperture", "beamstop": "a beamstop"}


def judge_mask(
    frames: np.ndarray, bad_pixels: np.ndarray, settings: Settings, beamstop: np.ndarray | None
) -> tuple[DetectorMask, Decision]:
    """The shadows on (n, rows, columns) frames. `beamstop` is the user's."""
    if beamstop is None and not (settings.calibration.find_beamstop and settings.survey.shadows):
        beamstop = np.zeros_like(bad_pixels)
    if not settings.survey.shadows:
        assert beamstop is not None
        answer = _NAMES["beamstop"] if beamstop.any() else "nothing hidden"
        mask = DetectorMask(beamstop=beamstop if beamstop.any() else None)
        return mask, Decision(answer, setting="survey.shadows", given=True)
    found = find_mask(frames, bad_pixels, beamstop=beamstop)
    shadows = {kind: getattr(found, kind) for kind in _NAMES}
    present = {kind: each.pixels for kind, each in shadows.items() if each.pixels.any()}
    closest = min(shadows, key=lambda kind: confidence_of(shadows[kind].margin))
    if closest in present:
        rival = f"the same without {_NAMES[closest]}"
        choice = "calibration.find_beamstop" if closest == "beamstop" else "survey.shadows"
        choice += "=false"
    else:
        rival = f"the same with {_NAMES[closest]}"
        choice = "calibration.beamstop" if closest == "beamstop" else "detector.mask"
    decision = Decision(
        " and ".join(_NAMES[kind] for kind in present) or "nothing hidden",
        confidence_of(shadows[closest].margin),
        rival,
        "survey.shadows",
        choice,
        evidence={f"{kind}_over_limit": min(each.margin, 1e3) for kind, each in shadows.items()},
    )
    return DetectorMask(**present, tip=found.tip), decision


def judge_noise(
    frames: np.ndarray, bad_pixels: np.ndarray, mask: DetectorMask, settings: Settings
) -> tuple[Noise, Decision]:
    """Shadows stay in the fit, since they show the offset."""
    dead, given = DetectorMask(blank=mask.blank).over(bad_pixels), settings.survey
    fit = measure_noise(frames, dead, offset=given.offset)
    if given.offset is None and given.counts_per_electron is None:
        return fit.noise, fit.decision
    offset = fit.noise.dark_level if given.offset is None else given.offset
    noise = replace(fit.noise, gain=given.counts_per_electron or fit.noise.gain, dark_level=offset)
    answer = f"a gain of {noise.gain:.3g} and an offset of {offset:.4g}"
    return noise, replace(fit.decision, answer=answer, given=given.offset is not None)
