"""The survey of the beam: origin, probe and noise, from a sample of frames and no settings."""

import math
from dataclasses import asdict, replace

import numpy as np

from stream4d.analysis.probe.clipping import FlatTop, find_flat_top, flat_top_centres
from stream4d.analysis.probe.direct import (
    centre_of_symmetry,
    friedel_symmetry,
    hidden_centre,
    track_direct_beam,
)
from stream4d.analysis.probe.outline import Outline, find_outline, fit_outline, stands_clear
from stream4d.analysis.probe.sample import Sample, take_sample
from stream4d.analysis.probe.shapes import DEFAULT_EDGE, distances, nearest_good
from stream4d.analysis.probe.template import (
    Probe,
    aligned_mean,
    dark_share,
    has_structure,
    image_probe,
    is_patterned,
    plain_probe,
)
from stream4d.model.probe import Beam
from stream4d.model.settings import Settings
from stream4d.model.survey import Content, Decision, Specimen, Survey

_ENABLE = ": disks.enabled=true"


def survey_beam(
    frames: np.ndarray,
    bad_pixels: np.ndarray,
    settings: Settings,
    *,
    vacuum: np.ndarray | None = None,
    align_vacuum: bool = False,
) -> Beam:
    """Find the direct beam, the probe's template and the noise. Odd data give a plainer `Beam`.

    Parameters
    ----------
    frames
        (n, rows, columns) corrected frames, in scan order if they are sparse.
    bad_pixels
        True on the pixels to leave out.
    vacuum
        An image or stack of the probe over vacuum at the frames' pixel size, of any shape,
        scale and dark level. It takes precedence over `settings.probe.radius`.
    align_vacuum
        Bring the disks of the `vacuum` stack into line before averaging them.
    """
    return survey_frames(frames, bad_pixels, settings, vacuum=vacuum, align_vacuum=align_vacuum)[0]


def survey_frames(
    frames: np.ndarray,
    bad_pixels: np.ndarray,
    settings: Settings,
    *,
    vacuum: np.ndarray | None = None,
    align_vacuum: bool = False,
) -> tuple[Beam, Survey]:
    """Like `survey_beam`, with the rest of the verdict."""
    sample = take_sample(frames, bad_pixels)
    given, source, warnings = _given_probe(settings, vacuum, align_vacuum, bad_pixels)
    beam, separate = _find_beam(sample, given)
    if given is None:
        source = "none" if beam.radius is None else "measured"
    reason = _no_disks_reason(beam, separate, sample, settings)
    if not beam.direct_visible and beam.radius is not None:
        warnings.append("the direct beam was not seen: the origin is the pattern's centre")
    noise = asdict(sample.noise)
    beam = replace(beam, source=source, no_disks_reason=reason, warnings=tuple(warnings), **noise)
    content: Content = "nothing" if beam.radius is None else "disks" if separate else "bright_field"
    converged = content == "bright_field" and _orders_overlap(
        beam.origin, beam.radius or 0.0, sample, settings
    )
    decisions = {"specimen": Decision(content, setting="disks.enabled")}
    return beam, Survey(specimen=Specimen(content, converged), decisions=decisions)


def same_beam(first: Beam, second: Beam) -> bool:
    """Whether two surveys agree well enough that the disks of one need not be found again."""
    if bool(first.no_disks_reason) != bool(second.no_disks_reason):
        return False
    if first.radius is None or second.radius is None:
        return first.radius == second.radius and math.dist(first.origin, second.origin) < 2
    # At the level of a disk that is just detectable.
    level = max(first.dark_level, second.dark_level) + max(first.gain, second.gain)
    variances = [b.gain * (level - b.dark_level) + b.read_variance for b in (first, second)]
    return (
        math.dist(first.origin, second.origin) < max(2.0, 0.5 * first.radius)
        and abs(first.radius - second.radius) < max(0.2, 0.04 * first.radius)
        and (first.edge_width is None) == (second.edge_width is None)
        and max(variances) < 3 * min(variances)
    )


def _given_probe(
    settings: Settings, vacuum: np.ndarray | None, align: bool, bad_pixels: np.ndarray
) -> tuple[Probe | None, str, list[str]]:
    """The probe that the user supplied, where it came from, and warnings."""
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
    sample = take_sample(stack if align else stack.mean(axis=0)[None], bad_pixels)
    if sample.outline is None:
        return None
    probe = image_probe(sample.views[0], sample.outline)
    if len(sample.views) == 1:
        return probe
    found = [
        (view, p[0, :2])
        for view, p in zip(sample.views, sample.peaks(probe), strict=True)
        if len(p)
    ]
    if not found:
        return probe
    views, centres = zip(*found, strict=True)
    return image_probe(*aligned_mean(list(views), np.array(centres), sample.outline))


def _find_beam(sample: Sample, given: Probe | None) -> tuple[Beam, bool]:
    """The origin and the probe, and whether separate disks were seen."""
    outline, flat_top = sample.outline, find_flat_top(sample.views[0])
    if flat_top is not None:
        clipped = _clipped_beam(sample, flat_top, given)
        if isinstance(clipped, Beam):
            return clipped, clipped.radius != flat_top.radius
        given = given or clipped
    if outline is None:
        return _without_direct_beam(sample, given), False
    if outline.radius > min(sample.mean.shape) / 4:
        if outline.is_sharp:
            return _bright_field(sample, outline, given), False
        return _without_direct_beam(sample, given), False
    probe = given or _first_probe(sample, outline)
    views = sample.peaks(probe)
    most = max(len(peaks) for peaks in views)
    if most:
        return _beam_among_disks(sample, views, probe, outline, measure=given is None), most > 2
    if outline.is_sharp and stands_clear(sample.views[0] - sample.noise.dark_level, outline):
        return _bright_field(sample, outline, given), False
    return _without_direct_beam(sample, given), False


def _beam_among_disks(
    sample: Sample, views: list[np.ndarray], probe: Probe, rough: Outline, *, measure: bool
) -> Beam:
    """Pick out the direct beam, and follow it so that descan does not blur the template."""
    track = track_direct_beam(views, probe.radius, sample.mean.shape)
    seen = np.flatnonzero(np.isfinite(track[:, 0]))
    # A few blobs may be no more than pieces of a halo.
    many = np.median([len(peaks) for peaks in views]) > 5
    credible = not measure or many or stands_clear(sample.views[0] - sample.noise.dark_level, rough)
    if len(seen) < 0.6 * sum(len(peaks) > 0 for peaks in views):
        return _without_direct_beam(sample, probe if credible else None)
    richest = max(seen, key=lambda index: len(views[index]))
    if _is_stray(sample, views[richest], track[richest], probe.radius):
        return _without_direct_beam(sample, probe if credible else None)
    mean, outline = aligned_mean(list(sample.views[seen]), track[seen, :2], rough)
    plain = probe.edge_width is not None
    if measure and 0.7 < outline.radius / rough.radius < 1.4:
        probe = (
            plain_probe(outline.radius, outline.edge_width) if plain else image_probe(mean, outline)
        )
    hidden = hidden_centre(views[richest], track[richest], probe.radius, sample.mean.shape)
    origin = track[seen, :2].mean(axis=0)
    if hidden is not None:
        origin = hidden
    elif rough.significance**2 * len(seen) > 2500 and (plain or dark_share(mean, outline) < 0.08):
        # Noise allowing, the edge is a better guide: a template leans to the bright side.
        origin += np.array(outline.centre) - len(mean) // 2
    return Beam(
        (float(origin[0]), float(origin[1])), **asdict(probe), direct_visible=hidden is None
    )


def _is_stray(sample: Sample, peaks: np.ndarray, peak: np.ndarray, radius: float) -> bool:
    """Whether a peak is faint, has no Friedel pairs about it, and is off the halos' centre."""
    shape = sample.mean.shape
    if peak[2] > 0.1 * (sample.mean.mean() - sample.noise.dark_level) * sample.mean.size:
        return False
    if len(peaks) > 3 and friedel_symmetry(peak[None, :2], peaks, radius, shape)[0] > 0.3:
        return False
    centre = centre_of_symmetry(sample.mean, ~sample.bad_pixels)
    return centre is not None and math.dist(centre, peak[:2]) > radius + 3


def _first_probe(sample: Sample, outline: Outline) -> Probe:
    """From the most prominent disk, whichever that is."""
    view = sample.views[0] - sample.noise.dark_level
    if not has_structure(view, outline):
        return plain_probe(outline.radius, outline.edge_width)
    patterned = image_probe(view, outline)
    peaks = sample.peaks(patterned, 1)[0]
    others = peaks[np.hypot(*(peaks[:, :2] - outline.centre).T) > outline.radius]
    if is_patterned(view, outline, (others[0, 0], others[0, 1]) if len(others) else None):
        return patterned
    return plain_probe(outline.radius, outline.edge_width)


def _bright_field(sample: Sample, rough: Outline, given: Probe | None) -> Beam:
    """A disk too large to have others beside it. Its edge in the mean of all frames tells most."""
    outline = fit_outline(sample.mean, rough, ~sample.bad_pixels)
    if given is not None:
        probe = given
    elif is_patterned(sample.mean - sample.noise.dark_level, outline, None):
        probe = image_probe(sample.mean, outline)
    else:
        probe = plain_probe(outline.radius, outline.edge_width)
    return Beam(outline.centre, **asdict(probe))


def _without_direct_beam(sample: Sample, probe: Probe | None) -> Beam:
    rows, cols = sample.mean.shape
    origin = centre_of_symmetry(sample.mean, ~sample.bad_pixels) or ((rows - 1) / 2, (cols - 1) / 2)
    return Beam(origin, **(asdict(probe) if probe else {}), direct_visible=False)


def _clipped_beam(sample: Sample, flat_top: FlatTop, given: Probe | None) -> Beam | Probe | None:
    """The beam, if only its flat top can locate it. Else any better probe than a clipped disk."""
    view, away = sample.views[0], ~flat_top.surroundings & ~sample.bad_pixels
    probe = given
    if probe is None and away.any():
        rest = view.copy()
        holes, donors = nearest_good(~away)
        rest.flat[holes] = rest.flat[donors]
        outline = find_outline(rest, sample.view_noise, away)
        if outline and outline.radius < 2 * flat_top.radius + 2 and outline.edge_width < 4:
            probe = _first_probe(replace(sample, views=rest[None]), outline)
            probe = probe if len(sample.peaks(probe, 1)[0]) > 2 else None
    if probe is None:
        own = sample.outline
        if own and math.dist(own.centre, flat_top.centre) < 0.3 * flat_top.radius + 1.5:
            return None
        if own and own.edge_width < 2 and 0.7 < own.radius / (flat_top.radius + 0.7) < 1.5:
            return None  # One of several disks that are all flat.
        probe = plain_probe(flat_top.radius, DEFAULT_EDGE)
    elif flat_top.radius < 1.2 * probe.radius + 1:
        apart = np.hypot(*(sample.peaks(probe, 1)[0][:, :2] - flat_top.centre).T)
        if (apart < probe.radius).any():
            return probe
    dark, top = sample.noise.dark_level, flat_top.value
    x, y, _ = flat_top_centres(sample.views, flat_top.centre, flat_top.radius, dark, top).T
    if np.isnan(x).all():
        return given
    origin = (float(np.nanmean(x)), float(np.nanmean(y)))
    return Beam(origin, **asdict(probe), saturation=top, saturated_radius=flat_top.radius)


def _no_disks_reason(beam: Beam, separate: bool, sample: Sample, settings: Settings) -> str:
    if settings.disks.enabled != "auto":
        return "" if settings.disks.enabled else "disk finding is switched off" + _ENABLE
    if beam.radius is None:
        return "no disk or spot was seen in the frames" + _ENABLE
    if separate or not _orders_overlap(beam.origin, beam.radius, sample, settings):
        return ""
    return f"a bright-field disk of radius {beam.radius:.1f} px leaves no separate disks" + _ENABLE


def _orders_overlap(
    origin: tuple[float, float], radius: float, sample: Sample, settings: Settings
) -> bool:
    """Whether a lone disk is that of a converged probe, rather than a nanobeam's over vacuum."""
    side = min(sample.mean.shape)
    # At 10 mrad the orders of any spacing above 1.3 Å overlap, at 200 kV.
    if radius > side / 6 or (settings.beam.semiangle_mrad or 0) >= 10:
        return True
    if radius < max(side / 10, 8):
        return False
    # Overlapping orders spill over the disk's edge and die away outwards.
    distance = distances(sample.mean.shape, origin) / radius
    signal = sample.mean - sample.noise.dark_level
    inside, near, far = (
        float(signal[(distance >= low) & (distance < high)].sum()) / (high**2 - low**2)
        for low, high in ((0, 1), (1.3, 1.9), (2.3, 2.9))
    )
    return near > max(2 * far, 1e-3 * inside)
