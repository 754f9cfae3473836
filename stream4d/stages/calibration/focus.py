"""The focus, and what it shows of the detector's orientation.

Defocus weakens the centre of mass, but shifts each pixel's image along that pixel's direction,
which shows the axes better. A half turn of the detector with the opposite defocus gives the same
data as the opposite phase, so the fit adds to the evidence on the half turn and does not settle it.
"""

from dataclasses import asdict, fields, replace

import numpy as np

from stream4d.analysis.calibration.half_turn import DEFOCUS_ODDS, HalfTurn, skewness_odds
from stream4d.analysis.calibration.rotation import independent_samples, wrapped_angle
from stream4d.analysis.calibration.surface import Surface, fit_surface
from stream4d.analysis.ptychography import refinement
from stream4d.analysis.ptychography.aberrations import (
    MIN_SIGNIFICANCE,
    AberrationFit,
    FocusSample,
    liveliest_region,
)
from stream4d.analysis.ptychography.bright_field import BrightField
from stream4d.analysis.ptychography.lens import Aberrations
from stream4d.model.calibration import Calibration
from stream4d.model.findings import Focus, Geometry
from stream4d.model.settings import Settings
from stream4d.stages.calibration.optics import Optics, corrected_image
from stream4d.stages.calibration.rotation import (
    AGREEMENT_DEG,
    FROM_DEFOCUS,
    Orientation,
    deflections,
    nearer_half_turn,
)
from stream4d.stages.scan import Scan

CLEAR_LEAD = 1.2
"""How much more of the signal one fit must explain than another, to be preferred."""
DEFOCUSED = 1.5
"""Depths of focus past which the centre of mass has lost or reversed its finest detail."""
TRUE_DESCAN = 10.0
"""The ratio of variances that descan must reach. Large particles alone reach several."""
MOST_ASTIGMATISM = 0.7
"""Of the defocus. Nearer to a line focus, the shifts cannot tell astigmatism from a mirror."""


def fit_focus(
    scan: Scan, orientation: Orientation, field: BrightField, optics: Optics
) -> tuple[Focus, Orientation]:
    """The aberrations that are not given, and the orientation as they improve it."""
    fitter = _Fitter(scan, field, optics)
    fit = fitter.fit(orientation)
    if not orientation.is_given and (by_parallax := _by_parallax(fitter, orientation, fit)):
        orientation, fit = by_parallax, fitter.fit(by_parallax)
    defocus_odds, opposite = _against_opposite(fitter, orientation, fit)
    if orientation.angle_deg is not None and not orientation.is_given:
        evidence = replace(orientation.half_turn, defocus=defocus_odds)
        # The centre of mass has the wrong skewness out of focus, unlike the corrected image.
        turned = defocus_odds < 0 and fitter.is_defocused(opposite)
        if turned or fitter.is_defocused(fit):
            odds = 0.0
            if evidence.needs_skewness and turned:
                odds = -fitter.skewness(_turned(orientation), opposite)
            elif evidence.needs_skewness:
                odds = fitter.skewness(orientation, fit)
            evidence = replace(evidence, skewness=odds)
        orientation = orientation.weighed(evidence)
        if evidence.log_odds < 0:
            fit, defocus_odds = opposite, -defocus_odds
    final = fitter.refined(orientation, fit)
    if final.turn_deg:
        angle = wrapped_angle((orientation.angle_deg or 0.0) + final.turn_deg)
        orientation = replace(orientation, angle_deg=angle)
    focus = Focus(
        **asdict(final.aberrations),
        defocus_error=final.defocus_error,
        astigmatism_error=final.astigmatism_error,
        rotation_error_deg=final.rotation_error_deg,
        band=final.band,
        defocused=fitter.is_defocused(fit),
        significance=fit.significance,
        rotation_deg=orientation.angle_deg,
        flip=orientation.flip,
        defocus_reversed=defocus_odds < 0,
        inputs=focus_inputs(scan.settings, optics, orientation.applied_to(scan.calibration)),
    )
    return focus, orientation


def current_focus(scan: Scan, field: BrightField, optics: Optics, axes: Calibration) -> Focus:
    """The calibration's fit, or the same fit again if a rerun has changed what it depends on."""
    focus = scan.findings(Geometry).focus
    if focus is not None and focus.inputs == focus_inputs(scan.settings, optics, axes):
        return focus
    held = Orientation(axes.rotation_deg, axes.flip, "calibration")
    return fit_focus(scan, held, field, optics)[0]


def aberrations_of(focus: Focus) -> Aberrations:
    return Aberrations(**{part.name: getattr(focus, part.name) for part in fields(Aberrations)})


def warn_of_focus(scan: Scan, focus: Focus) -> None:
    if focus.defocus_reversed:
        scan.warn(
            "the opposite defocus fits better: check that beam.defocus is positive for "
            "underfocus, or else that the rotation is not 180° off"
        )
    if scan.settings.beam.defocus is None and focus.significance < MIN_SIGNIFICANCE:
        scan.warn(
            "there is too little signal to fit the focus, which is taken as 0: set beam.defocus"
        )


def true_descan(measured: np.ndarray, fit: Surface) -> Surface:
    """The fit to origins, with only as much descan as stands out from the specimen's deflections.

    A wide probe smooths those, so that few of them are independent and a surface follows them. The
    phase would then lose its longest waves. This is an F test with that number of samples.
    """
    known = np.isfinite(measured[0])

    def left(surface: Surface) -> np.ndarray:
        x, y = measured - surface.values
        return np.where(known, x + 1j * y - np.mean((x + 1j * y)[known]), 0)

    while fit.degree:
        simpler = fit_surface(measured, degree=fit.degree - 1)
        with_it, without = (np.sum(np.abs(left(each)) ** 2) for each in (fit, simpler))
        samples, added = independent_samples(left(fit), int(known.sum())), fit.degree + 1
        if (without - with_it) / added > TRUE_DESCAN * with_it / samples:
            break
        fit = simpler
    return fit


def focus_inputs(
    settings: Settings, optics: Optics, calibration: Calibration
) -> dict[str, float | bool | None]:
    """What the fit depends on, and a rerun or a user's stage may change after it."""
    return {
        **asdict(calibration),
        "scan_step": optics.steps[0],
        "scan_step_y": optics.steps[1],
        "wavelength": optics.wavelength,
        "defocus": settings.beam.defocus,
        "astigmatism": settings.ssb.astigmatism,
        "astigmatism_angle_deg": settings.ssb.astigmatism_angle_deg,
    }


class _Fitter:
    """A sample of the bright field, to be fitted in one orientation or another."""

    def __init__(self, scan: Scan, field: BrightField, optics: Optics) -> None:
        self.scan, self.field, self.optics = scan, field, optics
        self.deflections = deflections(scan)
        activity = np.hypot(*(scan[f"com_{axis}"] - scan[f"origin_{axis}"] for axis in "xy"))
        self.sample = FocusSample(
            field,
            liveliest_region(np.where(scan.usable, activity + 1e-9, 0)),
            pixel_size=optics.pixel_size,
            step=optics.steps,
            wavelength=optics.wavelength,
        )

    def to_scan(self, orientation: Orientation) -> np.ndarray:
        return orientation.applied_to(self.scan.calibration).detector_to_scan()

    def fit(self, orientation: Orientation) -> AberrationFit:
        """With what the settings give held."""
        given, defocus = self.scan.settings.ssb, self.scan.settings.beam.defocus
        twofold = None
        if given.astigmatism is not None:
            twofold = given.astigmatism, given.astigmatism_angle_deg
        return self.sample.fit(self.to_scan(orientation), defocus=defocus, astigmatism=twofold)

    def refined(self, orientation: Orientation, fit: AberrationFit) -> refinement.Refinement:
        """With errors, and with the higher orders and the rotation where the shifts show them."""
        settings, free = self.scan.settings, []
        if settings.beam.defocus is None:
            free += refinement.DEFOCUS
        if settings.ssb.astigmatism is None:
            free += refinement.ASTIGMATISM
        if orientation.source == FROM_DEFOCUS:
            free += refinement.TURN
        found = None
        if fit.significance > MIN_SIGNIFICANCE:
            found = refinement.refine(self.sample, self.to_scan(orientation), fit.aberrations, free)
        return found or refinement.Refinement(fit.aberrations)

    def is_defocused(self, fit: AberrationFit) -> bool:
        if fit.significance < MIN_SIGNIFICANCE:
            return False
        return fit.aberrations.largest > DEFOCUSED * self.sample.depth_of_focus

    def skewness(self, orientation: Orientation, fit: AberrationFit) -> float:
        """The log odds that the corrected phase gives. Reads the whole scan."""
        axes = orientation.applied_to(self.scan.calibration)
        image = corrected_image(self.scan, self.field, self.optics, axes, fit.aberrations)
        phase = np.nan_to_num(image.phase - np.nanmean(image.phase))
        return skewness_odds(image.phase, independent_samples(phase, int(self.scan.usable.sum())))


def _turned(orientation: Orientation) -> Orientation:
    return replace(orientation, angle_deg=wrapped_angle((orientation.angle_deg or 0.0) + 180))


def _against_opposite(
    fitter: _Fitter, orientation: Orientation, fit: AberrationFit
) -> tuple[float, AberrationFit]:
    """The log odds that a given defocus lends this orientation, and the fit in the opposite one."""
    settings = fitter.scan.settings
    if not settings.beam.defocus and not settings.ssb.astigmatism:
        return 0.0, replace(fit, aberrations=Aberrations.from_matrix(-fit.aberrations.matrix()))
    opposite = fitter.fit(_turned(orientation))
    weaker, stronger = sorted((fit.significance, opposite.significance))
    if not settings.beam.defocus or stronger <= max(CLEAR_LEAD * weaker, MIN_SIGNIFICANCE):
        return 0.0, opposite
    return DEFOCUS_ODDS if fit.significance == stronger else -DEFOCUS_ODDS, opposite


def _by_parallax(fitter: _Fitter, known: Orientation, fit: AberrationFit) -> Orientation | None:
    """The axes that the shifts between the pixels' images show. None if they show none."""
    sample, by_curl = fitter.sample, not known.axes_doubt
    # A given defocus is fitted as it is, and may fit only the opposite orientation.
    defocused = fitter.is_defocused(fit) or bool(fitter.scan.settings.beam.defocus)
    if len(sample.frequencies) == 0 or (by_curl and not defocused):
        return None
    axes = sample.parallax_axes(fitter.to_scan(replace(known, angle_deg=0.0, flip=False)))
    flip = bool(np.linalg.det(axes) < 0)
    if flip != known.flip and (by_curl or fitter.scan.settings.calibration.flip is not None):
        return None
    x, y = axes[:, int(flip)]
    angle = nearer_half_turn(np.degrees(np.arctan2(y, x)), known.angle_deg or 0.0)
    turn = wrapped_angle(angle - (known.angle_deg or 0.0))
    found = replace(known, angle_deg=angle, flip=flip, source=FROM_DEFOCUS, axes_doubt="")
    if by_curl and abs(turn) < AGREEMENT_DEG and fitter.is_defocused(fit):
        return found
    to_scan = fitter.to_scan(found)
    free, in_focus = sample.fit(to_scan), sample.fit(to_scan, defocus=0.0, astigmatism=(0.0, 0.0))
    # A moving shadow is evidence of its own.
    needed = max(in_focus.significance, 0.0) + MIN_SIGNIFICANCE * (
        2 if sample.shadow is None else 1
    )
    plain = free.aberrations.astigmatism < MOST_ASTIGMATISM * abs(free.aberrations.defocus)
    as_good = free.significance > max(fit.significance / CLEAR_LEAD, needed)
    if not (as_good and plain and fitter.is_defocused(free)):
        return None
    absorption = fitter.deflections.absorption(angle, flip)
    return replace(found, half_turn=HalfTurn(absorption=absorption))
