"""The survey of the beam: origin, probe and noise, from a sample of frames and no settings."""

import math
from dataclasses import asdict, dataclass, replace

import numpy as np

from stream4d.analysis.disks import make_finder
from stream4d.analysis.probe.direct import centre_of_symmetry, hidden_centre, track_direct_beam
from stream4d.analysis.probe.noise import Noise, measure_noise
from stream4d.analysis.probe.outline import Outline, find_outline, fit_outline
from stream4d.analysis.probe.shapes import DEFAULT_EDGE, distances, nearest_good
from stream4d.analysis.probe.template import (
    Probe,
    aligned_mean,
    dark_share,
    image_probe,
    is_patterned,
    plain_probe,
)
from stream4d.model.probe import Beam
from stream4d.model.settings import Settings

_MAX_VIEWS = 16
_NOISE_PIXELS = 2**18
_CLEAR = 25.0  # The significance at which one view's disk can be outlined and followed.
_ENABLE = ": disks.enabled=true"


@dataclass(frozen=True, eq=False)
class _Sample:
    """Frames boiled down to their mean and a few views, with bad pixels filled in.

    A view is one frame, or the mean of as many successive frames as it takes to show a disk.
    `outline` is the most prominent disk of `views[0]`.
    """

    mean: np.ndarray
    views: np.ndarray
    bad_pixels: np.ndarray
    noise: Noise
    view_noise: Noise
    outline: Outline | None

    def peaks(self, probe: Probe) -> list[np.ndarray]:
        """x, y and intensity of the disks in each view."""
        beam = Beam((0, 0), **asdict(probe), **asdict(self.view_noise))
        found = make_finder(beam, np.zeros_like(self.bad_pixels)).find(self.views)
        table = found.data.view(np.float32).reshape(-1, 3).astype(float)
        return np.split(table, np.cumsum(found.counts)[:-1])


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
    sample = _take_sample(frames, bad_pixels)
    given, source, warnings = _given_probe(settings, vacuum, align_vacuum, bad_pixels)
    beam, separate = _find_beam(sample, given)
    if given is None:
        source = "none" if beam.radius is None else "measured"
    reason = _no_disks_reason(beam, separate, sample, settings)
    if not beam.direct_visible and beam.radius is not None:
        warnings.append("the direct beam was not seen: the origin is the pattern's centre")
    noise = asdict(sample.noise)
    return replace(beam, source=source, no_disks_reason=reason, warnings=tuple(warnings), **noise)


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


def _take_sample(frames: np.ndarray, bad_pixels: np.ndarray) -> _Sample:
    if not len(frames):
        frames = np.zeros((1, *bad_pixels.shape), np.float32)
    holes, donors = nearest_good(bad_pixels)

    def spread(count: int, total: int) -> np.ndarray:
        return np.linspace(0, total - 1, min(count, total)).round().astype(int)

    def average(block: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            image = block.sum(axis=0, dtype=np.float32).ravel() / len(block)
        image[~np.isfinite(image)] = 0
        image[holes] = image[donors]
        return image.reshape(bad_pixels.shape)

    few = spread(min(max(_NOISE_PIXELS // max(bad_pixels.size, 1), 2), 32), len(frames))
    noise = measure_noise(np.array([average(frames[i : i + 1]) for i in few]), bad_pixels)
    mean, depth = average(frames), 1
    while True:
        starts = spread(_MAX_VIEWS, len(frames) // depth) * depth
        views = np.array([average(frames[start : start + depth]) for start in starts])
        # A bright view, but not the brightest, which may be a freak.
        lead = np.argsort(views.max(axis=(1, 2)))[3 * len(views) // 4]
        views = np.roll(views, -lead, axis=0)
        outline = find_outline(views[0], noise.of_mean(depth), ~bad_pixels)
        if depth == len(frames) or (outline and outline.significance > _CLEAR):
            return _Sample(mean, views, bad_pixels, noise, noise.of_mean(depth), outline)
        wanted = depth * (math.ceil(2 * (_CLEAR / outline.significance) ** 2) if outline else 32)
        depth = wanted if 2 * wanted <= len(frames) else len(frames)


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
    sample = _take_sample(stack if align else stack.mean(axis=0)[None], bad_pixels)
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


def _find_beam(sample: _Sample, given: Probe | None) -> tuple[Beam, bool]:
    """The origin and the probe, and whether separate disks were seen."""
    outline, shape = sample.outline, sample.mean.shape
    if outline is not None and not outline.is_sharp:
        # A soft hump with a dark middle is the glow round a beamstop.
        outline = (
            None
            if dark_share(sample.views[0] - sample.noise.dark_level, outline) > 0.3
            else outline
        )
    if outline is None:
        return _without_direct_beam(sample, given), False
    if outline.radius > min(shape) / 4:
        return _bright_field(sample, outline, given), False
    probe = given or _first_probe(sample, outline)
    views = sample.peaks(probe)
    track = track_direct_beam(views, probe.radius, shape)
    seen = np.flatnonzero(np.isfinite(track[:, 0]))
    lit = sum(len(peaks) > 0 for peaks in views)
    if not lit:
        if outline.is_sharp:
            return _bright_field(sample, outline, given), False
        return _without_direct_beam(sample, given), False
    separate = max(len(peaks) for peaks in views) > 2
    if len(seen) < 0.6 * lit:
        return _without_direct_beam(sample, probe), separate
    mean, fitted = aligned_mean(list(sample.views[seen]), track[seen, :2], outline)
    if given is None:
        probe = _refined_probe(probe, mean, fitted)
    richest = max(seen, key=lambda index: len(views[index]))
    centre = hidden_centre(views[richest], track[richest], probe.radius, shape)
    origin = track[seen, :2].mean(axis=0)
    if centre is not None:
        origin += centre - track[richest, :2]
    elif probe.edge_width is not None or dark_share(mean, fitted) < 0.08:
        origin += np.array(fitted.centre) - len(mean) // 2
    beam = Beam(
        (float(origin[0]), float(origin[1])), **asdict(probe), direct_visible=centre is None
    )
    if centre is None:
        beam = _allow_for_clipping(beam, sample, keep_probe=given is not None)
    return beam, separate


def _first_probe(sample: _Sample, outline: Outline) -> Probe:
    """From the most prominent disk, whichever that is."""
    view = sample.views[0] - sample.noise.dark_level
    if not is_patterned(view, outline, None) and dark_share(view, outline) < 0.2:
        return plain_probe(outline.radius, outline.edge_width)
    patterned = image_probe(view, outline)
    peaks = replace(sample, views=sample.views[:1]).peaks(patterned)[0]
    others = peaks[np.hypot(*(peaks[:, :2] - outline.centre).T) > outline.radius]
    if is_patterned(view, outline, (others[0, 0], others[0, 1]) if len(others) else None):
        return patterned
    return plain_probe(outline.radius, outline.edge_width)


def _refined_probe(first: Probe, mean: np.ndarray, outline: Outline) -> Probe:
    if first.edge_width is None:
        return image_probe(mean, outline)
    return plain_probe(outline.radius, outline.edge_width)


def _bright_field(sample: _Sample, rough: Outline, given: Probe | None) -> Beam:
    """A disk too large to have others beside it. Its edge in the mean of all frames tells most."""
    outline = fit_outline(sample.mean, rough, ~sample.bad_pixels)
    if given is not None:
        probe = given
    elif is_patterned(sample.mean - sample.noise.dark_level, outline, None):
        probe = image_probe(sample.mean, outline)
    else:
        probe = plain_probe(outline.radius, outline.edge_width)
    return Beam(outline.centre, **asdict(probe))


def _without_direct_beam(sample: _Sample, probe: Probe | None) -> Beam:
    rows, cols = sample.mean.shape
    origin = centre_of_symmetry(sample.mean, ~sample.bad_pixels) or ((rows - 1) / 2, (cols - 1) / 2)
    return Beam(origin, **(asdict(probe) if probe else {}), direct_visible=False)


def _allow_for_clipping(beam: Beam, sample: _Sample, *, keep_probe: bool) -> Beam:
    """A saturated beam looks too wide: take the probe from the other disks, if there are any."""
    view, radius = sample.views[0], beam.radius or 0.0
    top = float(view.max())
    distance = distances(view.shape, beam.origin)
    flat = (view == top) & (distance < 3 * radius + 4)
    if flat.sum() < 5:
        return beam
    flat_radius = math.sqrt(flat.sum() / math.pi)
    if not keep_probe:
        away = distance > 2 * max(radius, flat_radius) + 2
        if not away.any():
            return beam
        rest = np.minimum(view, np.where(away, top, np.median(view[away])))
        outline = find_outline(rest, sample.view_noise, away & ~sample.bad_pixels)
        if outline is None or not 0.2 * radius < outline.radius < 0.97 * radius:
            return beam
        probe = plain_probe(outline.radius, outline.edge_width)
        if len(replace(sample, views=sample.views[:1]).peaks(probe)[0]) < 3:
            return beam
        beam = replace(beam, **asdict(probe))
    if flat_radius < 1.15 * (beam.radius or 0.0):
        return beam
    return replace(beam, saturation=top, saturated_radius=flat_radius)


def _no_disks_reason(beam: Beam, separate: bool, sample: _Sample, settings: Settings) -> str:
    if settings.disks.enabled != "auto":
        return "" if settings.disks.enabled else "disk finding is switched off" + _ENABLE
    if beam.radius is None:
        return "no disk or spot was seen in the frames" + _ENABLE
    if separate or not _orders_overlap(beam.origin, beam.radius, sample, settings):
        return ""
    return f"a bright-field disk of radius {beam.radius:.1f} px leaves no separate disks" + _ENABLE


def _orders_overlap(
    origin: tuple[float, float], radius: float, sample: _Sample, settings: Settings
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
