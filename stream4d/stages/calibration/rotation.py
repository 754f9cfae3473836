"""The rotation and the mirror between detector and scan."""

from dataclasses import dataclass, replace

import numpy as np

from stream4d.analysis.calibration import (
    Beamstop,
    Rotation,
    rotation_from_contrast,
    rotation_from_shadow,
)
from stream4d.analysis.calibration.beamstop import row_medians
from stream4d.analysis.calibration.rotation import wrapped_angle
from stream4d.analysis.calibration.symmetry import smooth_unmasked
from stream4d.analysis.polar import polar_transform
from stream4d.formats.scans import read_reference
from stream4d.model.calibration import Calibration
from stream4d.model.errors import InputError
from stream4d.model.findings import Geometry
from stream4d.stages.calibration.curl import fit_curl
from stream4d.stages.calibration.origin import Origin
from stream4d.stages.scan import Scan

AGREEMENT_DEG = 5.0
"""Rotations closer than this are taken for two measurements of the same one."""
FAINT_DISKS = 0.002
"""The share of the direct beam below which all other disks together are ignored."""


@dataclass(frozen=True)
class Orientation:
    """The rotation and mirror that were chosen, and what each method measured.

    Attributes
    ----------
    unknown_reason
        Why the centre of mass gave no rotation.
    """

    angle_deg: float | None
    flip: bool | None
    source: str
    unknown_reason: str = ""
    phase_contrast: bool = False
    shadow: Rotation | None = None
    curl: Rotation | None = None
    contrast: Rotation | None = None


def why_not_phase(scan: Scan, stop: Beamstop, origin: Origin) -> str:
    """Why the centre of mass cannot be the gradient of a phase. Empty when it may be."""
    if stop.hides_beam:
        return "the direct beam is not seen"
    if _has_bragg_disks(scan, stop, origin):
        return "the centre of mass follows the Bragg disks"
    return ""


def choose_orientation(
    scan: Scan, origin: Origin, ellipse: np.ndarray, carried: Calibration, no_phase_reason: str
) -> Orientation:
    """As set, else from a shadow image, else from the file, else from the curl."""
    angle, flip = scan.settings.calibration.rotation_deg, scan.settings.calibration.flip
    source = "settings" if angle is not None else "none"
    shadow = _from_shadow(scan, flip)
    candidates = [("file", carried.rotation_deg, carried.flip)]
    if shadow is not None and not shadow.doubt:
        candidates.insert(0, ("shadow image", shadow.angle_deg, shadow.flip))
    for name, its_angle, its_flip in candidates:
        # An angle means nothing with the other handedness.
        if flip is not None and bool(its_flip) != flip:
            continue
        flip = its_flip if flip is None else flip
        if angle is None and its_angle is not None:
            angle, source = its_angle, name
    known = Orientation(angle, flip, source, no_phase_reason, shadow=shadow)
    return known if no_phase_reason else _with_curl(scan, origin, ellipse, known)


def with_best_guess(calibration: Calibration, geometry: Geometry) -> Calibration:
    """The calibration, with the orientation of least curl where its own is unknown."""
    if calibration.rotation_deg is not None or geometry.curl_rotation_deg is None:
        return calibration
    return replace(calibration, rotation_deg=geometry.curl_rotation_deg, flip=geometry.curl_flip)


def turn_between(first: Calibration, second: Calibration) -> float:
    """In degrees, from 0 to 180. An unknown rotation counts as 0°."""
    return abs(wrapped_angle((first.rotation_deg or 0.0) - (second.rotation_deg or 0.0)))


def orientations_agree(first: Calibration, second: Calibration) -> bool:
    return bool(first.flip) == bool(second.flip) and turn_between(first, second) < AGREEMENT_DEG


def _has_bragg_disks(scan: Scan, stop: Beamstop, origin: Origin) -> bool:
    radius, mean = scan.setup.beam.radius or 0.0, scan["dp_mean"]
    if radius > min(mean.shape) / 6:
        return False
    if scan.peaks is not None:
        if np.mean(scan.peaks.counts[scan.usable] >= 3) <= 0.1:
            return False
        # Peaks come brightest first. Faint ones do not move the centre of mass.
        intensity = scan.peaks.data["intensity"]
        brightest = intensity[scan.peaks.offsets[np.flatnonzero(scan.peaks.counts)]]
        return bool(intensity.sum(dtype=float) > (1 + FAINT_DISKS) * brightest.sum(dtype=float))
    mask = stop.mask | scan.setup.bad_pixels
    polar = polar_transform(smooth_unmasked(mean, ~mask, 1.0), origin.mean, mask=mask)
    outside = polar.radii > 2 * radius + origin.descan_px / 2 + 3
    spots = np.nan_to_num(polar.values - row_medians(polar.values)[:, None])[outside]
    return bool(spots.max(initial=0) > 0.02 * np.nan_to_num(polar.values[~outside]).max())


def _from_shadow(scan: Scan, flip: bool | None) -> Rotation | None:
    settings = scan.settings.calibration
    if settings.shadow_image is None:
        return None
    try:
        shadow = read_reference(settings.shadow_image, scan.settings, mean=True)
    except InputError as error:
        scan.warn(f"calibration.shadow_image was not used: {error}")
        return None
    if shadow.shape == scan.setup.correction.raw_bad_pixels.shape:
        shadow = np.where(scan.setup.correction.raw_bad_pixels, np.nan, shadow)
    image = np.where(scan.usable, scan["image_bf"], np.nan)
    found = rotation_from_shadow(
        shadow, image, flip=flip, overfocus=settings.shadow_focus == "over"
    )
    if found.doubt:
        scan.warn(f"calibration.shadow_image gave no rotation: {found.doubt}")
    return found


def _with_curl(scan: Scan, origin: Origin, ellipse: np.ndarray, known: Orientation) -> Orientation:
    """Measure from the centre of mass what is not yet known, and check what is."""
    angle, flip = known.angle_deg, known.flip
    com = np.where(scan.usable, [scan["com_x"], scan["com_y"]], np.nan)
    dark_field = np.where(scan.usable, scan["image_adf"], np.nan) if "image_adf" in scan else None
    fit = fit_curl(com - origin.fit.values, ellipse, dark_field, angle_deg=angle, flip=flip)
    free, curl, (x, y) = fit.free, fit.constrained, fit.deflection
    if not free.has_contrast:
        return replace(known, unknown_reason=free.doubt)
    turned = angle is not None and abs(wrapped_angle(free.angle_deg - angle)) > AGREEMENT_DEG
    if not free.doubt and (turned or flip not in (None, free.flip)):
        scan.warn(
            f"the phase contrast suggests rotation_deg={free.angle_deg:.1f} and "
            f"flip={str(free.flip).lower()}, not the values that were given"
        )
    found = replace(known, phase_contrast=True, unknown_reason=curl.doubt)
    reported = free if angle is not None else curl
    if reported.has_contrast:
        contrast = rotation_from_contrast(x, y, flip=reported.flip, dark_field=dark_field)
        found = replace(found, curl=reported, contrast=contrast)
    if curl.doubt:
        return found
    if angle is None:
        found = replace(found, angle_deg=curl.angle_deg, source="curl")
    return replace(found, flip=curl.flip)
