"""The rotation and the mirror between detector and scan."""

import numpy as np

from stream4d.analysis.calibration import (
    Beamstop,
    Rotation,
    rotation_from_contrast,
    rotation_from_curl,
    rotation_from_shadow,
)
from stream4d.analysis.calibration.beamstop import row_medians
from stream4d.analysis.calibration.rotation import wrapped_angle
from stream4d.analysis.calibration.symmetry import smooth_unmasked
from stream4d.analysis.polar import polar_transform
from stream4d.model.calibration import Calibration
from stream4d.model.errors import InputError
from stream4d.stages.calibration import Values
from stream4d.stages.calibration.origin import Origin
from stream4d.stages.scan import Scan

AGREEMENT_DEG = 5.0
FAINT_DISKS = 0.002
"""The share of the direct beam below which all other disks together are ignored."""


def why_not_phase(scan: Scan, stop: Beamstop, origin: Origin) -> str:
    """Why the centre of mass cannot be the gradient of a phase. Empty when it may be."""
    if stop.hides_beam:
        return "the direct beam is not seen"
    if _has_bragg_disks(scan, stop, origin):
        return "the centre of mass follows the Bragg disks"
    return ""


def choose_orientation(
    scan: Scan,
    origin: Origin,
    ellipse: np.ndarray,
    carried: Calibration,
    obstacle: str,
    values: Values,
) -> tuple[float | None, bool | None]:
    """As set, else from a shadow image, else from the file, else from the curl."""
    angle, flip = scan.settings.calibration.rotation_deg, scan.settings.calibration.flip
    source = "settings" if angle is not None else "none"
    shadow = _from_shadow(scan, flip, values)
    offers = [("file", carried.rotation_deg, carried.flip)]
    if shadow is not None:
        offers.insert(0, ("shadow image", shadow.angle_deg, shadow.flip))
    for name, offered_angle, offered_flip in offers:
        # An angle means nothing with the other handedness.
        if flip is not None and bool(offered_flip) != flip:
            continue
        flip = offered_flip if flip is None else flip
        if angle is None and offered_angle is not None:
            angle, source = offered_angle, name
    values["phase_contrast"] = False
    if not obstacle:
        curl = _from_deflections(scan, origin, ellipse, angle, flip, values)
        obstacle = curl.doubt
        if not obstacle:
            source = "curl" if angle is None else source
            angle, flip = curl.angle_deg if angle is None else angle, curl.flip
    if angle is None:
        scan.warn(
            f"the rotation is unknown, so results are in detector axes: {obstacle}. "
            "Set calibration.rotation_deg and calibration.flip"
        )
    values["rotation_source"] = source
    return angle, flip


def _has_bragg_disks(scan: Scan, stop: Beamstop, origin: Origin) -> bool:
    radius, mean = scan.setup.beam.radius or 0.0, scan["dp_mean"]
    if radius > min(mean.shape) / 6:
        return False
    if scan.peaks is not None:
        if np.mean(scan.peaks.counts[scan.usable] >= 3) <= 0.1:
            return False
        # Peaks come brightest first. Mere ripples on the beam's tail move nothing.
        intensity = scan.peaks.data["intensity"]
        brightest = intensity[scan.peaks.offsets[np.flatnonzero(scan.peaks.counts)]]
        return bool(intensity.sum(dtype=float) > (1 + FAINT_DISKS) * brightest.sum(dtype=float))
    mask = stop.mask | scan.setup.bad_pixels
    polar = polar_transform(smooth_unmasked(mean, ~mask, 1.0), origin.mean, mask=mask)
    descan = np.hypot(*np.ptp(origin.fit.values, axis=(1, 2))) / 2
    outside = polar.radii > 2 * radius + descan + 3
    spots = np.nan_to_num(polar.values - row_medians(polar.values)[:, None])[outside]
    return bool(spots.max(initial=0) > 0.02 * np.nan_to_num(polar.values[~outside]).max())


def _from_shadow(scan: Scan, flip: bool | None, values: Values) -> Rotation | None:
    settings = scan.settings.calibration
    if settings.shadow_image is None:
        return None
    from stream4d.formats.scans import read_reference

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
    _record("shadow", found, values)
    if found.doubt:
        scan.warn(f"calibration.shadow_image gave no rotation: {found.doubt}")
    return None if found.doubt else found


def _from_deflections(
    scan: Scan,
    origin: Origin,
    ellipse: np.ndarray,
    angle: float | None,
    flip: bool | None,
    values: Values,
) -> Rotation:
    com = np.where(scan.usable, [scan["com_x"], scan["com_y"]], np.nan)
    x, y = np.tensordot(ellipse, com - origin.fit.values, 1)
    dark_field = np.where(scan.usable, scan["image_adf"], np.nan) if "image_adf" in scan else None
    free = rotation_from_curl(x, y, dark_field=dark_field)
    if not free.has_contrast:
        return free
    values["phase_contrast"] = True
    curl = free
    if angle is not None or flip is not None:
        curl = rotation_from_curl(x, y, flip=flip, angle_deg=angle, dark_field=dark_field)
        turned = angle is not None and abs(wrapped_angle(free.angle_deg - angle)) > AGREEMENT_DEG
        if not free.doubt and (turned or flip not in (None, free.flip)):
            scan.warn(
                f"the phase contrast suggests rotation_deg={free.angle_deg:.1f} and "
                f"flip={str(free.flip).lower()}, not the values that were given"
            )
    reported = free if angle is not None else curl
    if reported.has_contrast:
        contrast = rotation_from_contrast(x, y, flip=reported.flip, dark_field=dark_field)
        _record("curl", reported, values)
        _record("contrast", contrast, values)
    return curl


def _record(method: str, found: Rotation, values: Values) -> None:
    values[f"{method}_rotation_deg"] = found.angle_deg
    values[f"{method}_flip"] = found.flip
    values[f"{method}_confidence"] = found.confidence
