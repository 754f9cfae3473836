"""The ellipse and the pixel size."""

from dataclasses import dataclass

import numpy as np

from stream4d.analysis.calibration import (
    Beamstop,
    Rings,
    centered_peaks,
    fit_pattern_rings,
    fit_rings,
    pixel_size_from_probe,
    pixel_size_from_rings,
    refine_pixel_size,
)
from stream4d.analysis.calibration.pixel_size import TOLERANCE
from stream4d.analysis.calibration.rings import MAX_POINTS, strongest_ring
from stream4d.analysis.polar import RadialProfile, radial_profile
from stream4d.model.calibration import Calibration
from stream4d.model.standards import AMORPHOUS
from stream4d.model.survey import SCATTERING, SHARP_RING
from stream4d.stages.calibration.origin import Origin
from stream4d.stages.scan import Scan

STANDARD_DIRECTIONS = 7
"""More directions on a ring than any single crystal shows."""
UNNAMED_DIRECTIONS = 13
"""More than a few twins show: asked for when no standard is named."""
SHARP_SPOTS = 0.015
"""Radial scatter over radius, below which peaks are Bragg disks and not speckle on a halo."""
WIDEST_RING = 0.5
GLASS_RATIO = 1.025
"""Glasses yield near 2%, so a halo that is more elliptical than this shows the lenses."""


@dataclass(frozen=True, eq=False)
class FoundRings:
    """Rings and, if they come from the mean pattern, its profile and their width in pixels."""

    rings: Rings
    profile: RadialProfile | None = None
    width: float = 0.0


@dataclass(frozen=True, eq=False)
class Ellipse:
    """The ellipse that is used, its source, and any rings that were measured."""

    ratio: float | None
    angle_deg: float | None
    source: str
    rings: Rings | None


@dataclass(frozen=True)
class StandardMatch:
    """The pixel size in Å⁻¹ from a standard, and how many of its rings matched how well."""

    pixel_size: float
    rings: int
    confidence: float
    relative_error: float


@dataclass(frozen=True, eq=False)
class PixelSize:
    """The pixel size that is used, its source, and the estimate from every source, in Å⁻¹."""

    value: float | None
    source: str
    estimates: dict[str, float]
    standard: StandardMatch | None


def measure_rings(scan: Scan, stop: Beamstop, origin: Origin) -> FoundRings | None:
    """Rings, or a halo that is a standard or plainly distorted. None for a single crystal."""
    standard, survey = scan.settings.calibration.standard, scan.setup.survey
    if not standard and survey.decisions and survey.specimen.content not in SCATTERING:
        return None
    spots = None if standard == AMORPHOUS else _peak_rings(scan, stop, origin)
    if spots is not None and spots.spread > SHARP_SPOTS:
        spots = None
    found = None if spots is None else FoundRings(spots)
    needed = STANDARD_DIRECTIONS if standard else UNNAMED_DIRECTIONS

    def is_usable(rings: Rings) -> bool:
        return rings.directions >= needed and rings.ratio_error < 0.005

    # Spots that crowd into rings may be too hard to tell apart, and still add up to good rings.
    if spots is None or _is_unbroken(scan, spots) or (standard and not is_usable(spots)):
        found = _pattern_rings(scan, stop, origin) or (found if standard else None)
    if found is not None and is_usable(found.rings):
        return found
    if standard:
        scan.warn(
            f"calibration.standard={standard} was not used: the patterns show no rings of many "
            "grains, and a single crystal is no evidence of ellipse or pixel size"
        )
    return None


def choose_ellipse(scan: Scan, found: FoundRings | None, carried: Calibration) -> Ellipse:
    """As set, else from a standard, else from the file, else from any rings."""
    settings, rings = scan.settings.calibration, None if found is None else found.rings
    if settings.ellipse_ratio is not None:
        return Ellipse(settings.ellipse_ratio, settings.ellipse_angle_deg or 0.0, "settings", rings)
    if rings is not None and (settings.standard or carried.ellipse_ratio is None):
        return Ellipse(rings.ratio, rings.angle_deg, "rings", rings)
    source = "none" if carried.ellipse_ratio is None else "file"
    return Ellipse(carried.ellipse_ratio, carried.ellipse_angle_deg, source, rings)


def choose_pixel_size(
    scan: Scan, found: FoundRings | None, radius: float | None, carried: Calibration
) -> PixelSize:
    """As set, else from a standard, else from the file, else from the probe's radius."""
    given = scan.settings.calibration.q_pixel_size
    match = _match_standard(scan, found)
    sizes = {
        "settings": given and given * scan.setup.correction.binning,
        "standard": match.pixel_size if match else None,
        "file": carried.q_pixel_size,
        "probe": _probe_pixel_size(scan, radius),
    }
    known = {source: size for source, size in sizes.items() if size is not None}
    best = next(iter(known), "none")
    for source, size in known.items():
        if abs(size / known[best] - 1) > (0.15 if source == "probe" else 0.03):
            scan.warn(
                f"the pixel size from the {source}, {size:.4g} Å⁻¹, disagrees with the one used, "
                f"{known[best]:.4g} Å⁻¹ from the {best}"
            )
    return PixelSize(known.get(best), best, known, match)


def _inner_radius(scan: Scan, stop: Beamstop) -> float:
    return 0.0 if stop.hides_beam else 1.5 * (scan.setup.beam.radius or 0.0) + 1


def _is_unbroken(scan: Scan, spots: Rings) -> bool:
    """Whether the peaks may be mere bumps along rings that each frame shows whole."""
    assert scan.peaks is not None
    if spots.directions < STANDARD_DIRECTIONS:
        return False
    in_peaks = scan.peaks.data["intensity"].sum(dtype=np.float64) / scan.usable.sum()
    few_positions = scan.usable.sum() < 4
    return bool(few_positions or spots.radii.size < 2 or in_peaks < 0.05 * scan["dp_mean"].sum())


def _peak_rings(scan: Scan, stop: Beamstop, origin: Origin) -> Rings | None:
    peaks = scan.peaks
    if peaks is None or peaks.data.size == 0:
        return None
    where = np.random.default_rng(0).random(peaks.scan_shape) * peaks.data.size < MAX_POINTS
    (x, y), intensity = centered_peaks(peaks, *origin.fit.values, where=where)
    outside = np.hypot(x, y) > _inner_radius(scan, stop)
    return fit_rings(x[outside], y[outside], np.sqrt(intensity[outside].clip(0)))


def _pattern_rings(scan: Scan, stop: Beamstop, origin: Origin) -> FoundRings | None:
    pattern, mask = scan["dp_mean"], stop.mask | scan.setup.hidden
    inner, standard = _inner_radius(scan, stop), scan.settings.calibration.standard
    ring = strongest_ring(pattern, origin.mean, mask=mask, inner=inner)
    if ring is None or (not standard and ring[1] > WIDEST_RING * ring[0]):
        return None
    is_halo = standard == AMORPHOUS or (not standard and ring[1] > SHARP_RING * ring[0])
    width = max(ring[1] / (3 if is_halo else 5), 1.0)
    rings = fit_pattern_rings(pattern, origin.mean, mask=mask, inner=inner, ring_width=width)
    if rings is None:
        return None
    # Smoothing to the width of two close rings of like height merges them.
    for less in (0.6 * width, 0.35 * width):
        if standard and not is_halo and (confidence := _confidence(rings, standard)) < 0.75:
            finer = fit_pattern_rings(pattern, origin.mean, mask=mask, inner=inner, ring_width=less)
            rings = finer if finer and _confidence(finer, standard) > confidence else rings
    matrix = rings.correction()
    radius, width = (
        strongest_ring(pattern, origin.mean, matrix=matrix, mask=mask, inner=inner) or ring
    )
    if not standard and width > SHARP_RING * radius and rings.ratio < GLASS_RATIO:
        return None
    profile = radial_profile(pattern, origin.mean, matrix=matrix, mask=mask, step=0.5)
    return FoundRings(rings, profile, width)


def _confidence(rings: Rings, standard: str) -> float:
    size = pixel_size_from_rings(rings.radii, standard, strengths=rings.strengths, tolerance=0.02)
    return 0.0 if size is None else size.confidence


def _match_standard(scan: Scan, found: FoundRings | None) -> StandardMatch | None:
    standard = scan.settings.calibration.standard
    if found is None or standard is None or standard == AMORPHOUS:
        return None
    rings, profile, width = found.rings, found.profile, found.width
    # The crests of broad rings are pushed aside by their neighbours.
    tolerance = float(np.clip(0.2 * width / rings.radii[rings.strengths.argmax()], TOLERANCE, 0.03))
    size = pixel_size_from_rings(
        rings.radii, standard, strengths=rings.strengths, errors=rings.errors, tolerance=tolerance
    )
    if size is None or size.confidence < 0.5:
        scan.warn(f"no pixel size was measured: several rings must match those of {standard}")
        return None
    if size.confidence < 0.75:
        scan.warn(f"the rings match those of {standard} poorly: check calibration.standard")
    value = size.value
    if profile is not None:
        span = (max(rings.radii[0] - 1.5 * width, rings.radii[0] / 2), rings.radii[-1] + width)
        value = refine_pixel_size(profile, standard, value, span=span, width=width)
    return StandardMatch(value, size.rings, size.confidence, size.error / size.value)


def _probe_pixel_size(scan: Scan, radius: float | None) -> float | None:
    beam = scan.settings.beam
    if beam.semiangle_mrad is None or beam.voltage_kv is None or radius is None:
        return None
    return pixel_size_from_probe(
        radius, semiangle_mrad=beam.semiangle_mrad, voltage_kv=beam.voltage_kv
    )
