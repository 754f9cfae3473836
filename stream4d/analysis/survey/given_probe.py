"""The probe that the user supplied: an image of it over vacuum, or its radius."""

import numpy as np

from stream4d.analysis.probe.shapes import DEFAULT_EDGE
from stream4d.analysis.probe.template import Probe, aligned_mean, image_probe, plain_probe
from stream4d.analysis.survey.noise import measure_noise
from stream4d.analysis.survey.probe import find_candidates
from stream4d.analysis.survey.sample import finite_frames, take_sample
from stream4d.model.settings import Settings
from stream4d.model.survey import DetectorMask


def given_probe(
    settings: Settings, vacuum: np.ndarray | None, align: bool, bad_pixels: np.ndarray
) -> tuple[Probe | None, str, list[str]]:
    """The probe, where it came from, and warnings."""
    warnings = []
    if vacuum is not None:
        probe = _vacuum_probe(vacuum.reshape(-1, *vacuum.shape[-2:]), align, bad_pixels)
        if probe is not None:
            return probe, "vacuum region" if align else "vacuum", []
        warnings.append("the vacuum probe shows no disk and was not used")
    if settings.probe.radius is None:
        return None, "", warnings
    radius = min(max(settings.probe.radius, 0.5), float(max(bad_pixels.shape)))
    if radius != settings.probe.radius:
        warnings.append(f"probe.radius does not suit these frames: {radius:g} px was used")
    return plain_probe(radius, min(DEFAULT_EDGE, 0.8 * radius)), "synthetic", warnings


def _vacuum_probe(stack: np.ndarray, align: bool, bad_pixels: np.ndarray) -> Probe | None:
    if stack.shape[1:] != bad_pixels.shape:
        bad_pixels = np.zeros(stack.shape[1:], bool)
    stack = finite_frames(stack if align else stack.mean(axis=0)[None])
    # From one frame, since the disk may jump between frames.
    noise = measure_noise(stack[:1], bad_pixels).noise
    sample = take_sample(stack, bad_pixels, DetectorMask(), noise)
    best = next((each for each in find_candidates(sample) if each.likeness > 1), None)
    if best is None:
        return None
    probe = image_probe(best.image, best.outline)
    if len(sample.views) == 1:
        return probe
    peaks = sample.peaks(probe)
    seen = [index for index, found in enumerate(peaks) if len(found)]
    if not seen:
        return probe
    centres = np.array([peaks[index][0, :2] for index in seen])
    return image_probe(*aligned_mean(list(sample.views[seen]), centres, best.outline, bad_pixels))
