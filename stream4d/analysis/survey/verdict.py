"""Asks the survey's questions in order. Each answer is used by those after it."""

from dataclasses import asdict, replace

import numpy as np

from stream4d.analysis.probe.clipping import clip_level
from stream4d.analysis.probe.shapes import bin_image, bin_unmasked
from stream4d.analysis.probe.template import Probe, resized
from stream4d.analysis.survey.camera import judge_mask, judge_noise
from stream4d.analysis.survey.direct_beam import find_beam
from stream4d.analysis.survey.given_probe import given_probe
from stream4d.analysis.survey.mask import without_tracks
from stream4d.analysis.survey.sample import Sample, finite_frames, take_sample
from stream4d.analysis.survey.specimen import judge_specimen
from stream4d.model.noise import Noise
from stream4d.model.probe import Beam
from stream4d.model.settings import Settings
from stream4d.model.survey import DetectorMask, Specimen, Survey

WORKING_SIDE = 384
"""Pixels. Larger frames are surveyed binned, as far as that leaves the probe resolved."""
RESOLVED_RADIUS = 6.0
"""Pixels of the binned frames."""

_ENABLE = ": disks.enabled=true"


def survey_frames(
    frames: np.ndarray,
    bad_pixels: np.ndarray,
    settings: Settings,
    *,
    vacuum: np.ndarray | None = None,
    align_vacuum: bool = False,
    beamstop: np.ndarray | None = None,
) -> tuple[Beam, Survey]:
    """The verdict on corrected frames. The arguments are those of `survey_beam`, and a beamstop."""
    frames, outliers = finite_frames(frames), 0
    binning = max(min(bad_pixels.shape) // WORKING_SIDE, 1)
    if binning == 1:
        frames, replaced = without_tracks(frames, bad_pixels)
        outliers = int(np.count_nonzero(replaced))
    mask, masking = judge_mask(frames, bad_pixels, settings, beamstop)
    noise, noising = judge_noise(frames, bad_pixels, mask, settings)
    given, source, warnings = given_probe(settings, vacuum, align_vacuum, bad_pixels)

    while True:
        sample = _binned_sample(frames, bad_pixels, mask, noise, binning)
        found = find_beam(
            sample,
            given and resized(given, 1 / binning),
            _binned(settings.beam.origin, binning),
            binning,
        )
        radius = found.beam.radius
        if binning == 1 or (radius or 0) >= RESOLVED_RADIUS:
            break
        if radius is None and mask.beamstop is not None and binning <= 2:
            break
        binning = max(int(binning * radius / RESOLVED_RADIUS) if radius else binning // 4, 1)
    specimen, holding = judge_specimen(sample, found.beam.origin, radius, found.disks, settings)

    beam = _unbinned(found.beam, binning, given)
    if not beam.direct_visible and beam.radius is not None:
        warnings.append("the direct beam was not seen: the origin is the pattern's centre")
    beam = replace(
        beam,
        source=source or ("none" if beam.radius is None else "measured"),
        no_disks_reason=_no_disks_reason(beam, specimen, settings),
        warnings=tuple(warnings),
        clip_level=clip_level(frames, ~bad_pixels),
        **asdict(noise),
    )
    decisions = {
        "mask": masking,
        "noise": noising,
        "origin": found.origin,
        "probe": found.probe,
        "specimen": holding,
    }
    return beam, Survey(replace(mask, outliers=outliers), specimen, decisions)


def _binned_sample(
    frames: np.ndarray, bad_pixels: np.ndarray, mask: DetectorMask, noise: Noise, binning: int
) -> Sample:
    if binning == 1:
        return take_sample(frames, bad_pixels, mask, noise)
    dead = DetectorMask(blank=mask.blank).over(bad_pixels)
    frames, dead = bin_unmasked(frames, dead, binning)
    aperture, beamstop = (
        None if part is None else bin_image(part.astype(np.uint32), binning) > 0
        for part in (mask.aperture, mask.beamstop)
    )
    shadows = DetectorMask(aperture=aperture, beamstop=beamstop, tip=_binned(mask.tip, binning))
    return take_sample(without_tracks(frames, dead)[0], dead, shadows, noise.binned(binning))


def _binned(point: tuple[float, float] | None, binning: int) -> tuple[float, float] | None:
    return point and ((point[0] + 0.5) / binning - 0.5, (point[1] + 0.5) / binning - 0.5)


def _unbinned(beam: Beam, binning: int, given: Probe | None) -> Beam:
    x, y = ((part + 0.5) * binning - 0.5 for part in beam.origin)
    beam = replace(beam, origin=(x, y))
    if beam.template is not None and beam.radius is not None:
        probe = given or resized(Probe(beam.template, beam.radius, beam.edge_width), binning)
        beam = replace(beam, **asdict(probe))
    if beam.saturation is not None and beam.saturated_radius is not None:
        top, radius = beam.saturation / binning**2, beam.saturated_radius * binning
        beam = replace(beam, saturation=top, saturated_radius=radius)
    return beam


def _no_disks_reason(beam: Beam, specimen: Specimen, settings: Settings) -> str:
    if settings.disks.enabled != "auto":
        return "" if settings.disks.enabled else "disk finding is switched off" + _ENABLE
    if settings.survey.specimen == "disks":
        return ""
    if beam.radius is None:
        return "no disk or spot was seen in the frames" + _ENABLE
    if not specimen.converged:
        return ""
    return f"a bright-field disk of radius {beam.radius:.1f} px leaves no separate disks" + _ENABLE
