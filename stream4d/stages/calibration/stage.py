"""The stage that finds a scan's geometry."""

import logging
from dataclasses import replace

import numpy as np

from stream4d.analysis.calibration import calibrated_vector_map
from stream4d.analysis.polar import radial_profile
from stream4d.model.calibration import Calibration
from stream4d.model.data import Curve, DiffractionSlice, RealSlice, Result
from stream4d.model.errors import describe
from stream4d.model.findings import Focus, Geometry
from stream4d.stages.calibration.carried import carried_calibration
from stream4d.stages.calibration.figures import origin_figures, rotation_figures, scale_figures
from stream4d.stages.calibration.focus import FROM_DEFOCUS, fit_focus
from stream4d.stages.calibration.optics import bright_field, known_optics, why_not_ptychography
from stream4d.stages.calibration.origin import (
    Origin,
    locate_beamstop,
    locate_origin,
    trusted_probe_radius,
)
from stream4d.stages.calibration.rotation import (
    Orientation,
    choose_orientation,
    orientations_agree,
    why_not_phase,
)
from stream4d.stages.calibration.scale import choose_ellipse, choose_pixel_size, measure_rings
from stream4d.stages.scan import Scan, Skip
from stream4d.stages.stage import Stage, StageOutput

log = logging.getLogger("stream4d")


class CalibrationStage(Stage):
    """Beamstop, origin, ellipse, pixel size, rotation and focus. What is not seen stays None."""

    name = "calibration"

    def run(self, scan: Scan) -> StageOutput:
        carried = carried_calibration(scan)
        shadow = locate_beamstop(scan)
        stop = shadow.stop
        origin = locate_origin(scan, stop)
        radius = trusted_probe_radius(scan, stop, origin)

        rings = measure_rings(scan, stop, origin)
        ellipse = choose_ellipse(scan, rings, carried)
        size = choose_pixel_size(scan, rings, radius, carried)
        calibration = replace(
            scan.calibration,
            probe_radius=radius,
            q_pixel_size=size.value,
            ellipse_ratio=ellipse.ratio,
            ellipse_angle_deg=ellipse.angle_deg,
        )

        no_phase_reason = why_not_phase(scan, stop, origin)
        correction = calibration.ellipse_correction()
        orientation = choose_orientation(scan, origin, correction, carried, no_phase_reason)
        calibration = replace(
            calibration, rotation_deg=orientation.angle_deg, flip=orientation.flip
        )
        geometry = _geometry(origin, orientation, no_phase_reason)

        results = _origin_results(origin, stop.mask)
        so_far = replace(scan, results={**scan.results, **results}, calibration=calibration)
        focus = _focus(so_far, geometry)
        geometry = replace(geometry, focus=focus)
        if focus is not None and focus.settles_rotation:
            calibration = replace(calibration, rotation_deg=focus.rotation_deg, flip=focus.flip)
            geometry = replace(geometry, rotation_source=FROM_DEFOCUS)
        _warn_of_rotation(scan, orientation, so_far.calibration, calibration)

        results |= _calibrated_results(scan, stop.mask, origin, calibration)
        values = (
            origin_figures(shadow, origin)
            | scale_figures(ellipse, size)
            | rotation_figures(orientation, geometry)
        )
        return StageOutput(results, values, calibration, geometry)


def _geometry(origin: Origin, orientation: Orientation, no_phase_reason: str) -> Geometry:
    curl = orientation.curl
    return Geometry(
        origin_fit=origin.shape,
        descan_px=origin.descan_px,
        no_phase_reason=no_phase_reason,
        phase_contrast=orientation.phase_contrast,
        rotation_source=orientation.source,
        curl_rotation_deg=None if curl is None else float(curl.angle_deg),
        curl_flip=curl is not None and bool(curl.flip),
    )


def _focus(scan: Scan, geometry: Geometry) -> Focus | None:
    """Fitted only where ptychography applies or is asked for, as it costs a read of the frames."""
    analyses = scan.settings.analyses
    asked_for = analyses != "auto" and "ssb" in analyses
    try:
        optics = known_optics(scan)
        if asked_for or not why_not_ptychography(scan, geometry, optics):
            return fit_focus(scan, geometry, bright_field(scan, optics), optics)
    except Skip:
        pass  # ssb gives the reason
    except Exception as error:  # every other stage needs the rest of the calibration
        log.debug("the focus fit failed", exc_info=True)
        scan.warn(f"the focus could not be fitted: {describe(error)}")
    return None


def _warn_of_rotation(
    scan: Scan, orientation: Orientation, before_focus: Calibration, final: Calibration
) -> None:
    if final.rotation_deg is None:
        scan.warn(
            "the rotation is unknown, so results are in detector axes: "
            f"{orientation.unknown_reason}. Set calibration.rotation_deg and calibration.flip"
        )
    elif before_focus.rotation_deg is None or not orientations_agree(before_focus, final):
        scan.warn(
            f"defocus hid the rotation from the centre of mass: it is {final.rotation_deg:.1f}°, "
            f"with flip={str(bool(final.flip)).lower()}, as the focus fit shows"
        )


def _origin_results(origin: Origin, beamstop: np.ndarray) -> dict[str, Result]:
    origin_x, origin_y = origin.fit.values
    residual_x, residual_y = (origin.measured - origin.fit.values).astype(np.float32)
    return {
        "origin_x": RealSlice(origin_x, "pixels"),
        "origin_y": RealSlice(origin_y, "pixels"),
        "origin_residual_x": RealSlice(residual_x, "pixels"),
        "origin_residual_y": RealSlice(residual_y, "pixels"),
        "beamstop": DiffractionSlice(beamstop),
    }


def _calibrated_results(
    scan: Scan, beamstop: np.ndarray, origin: Origin, calibration: Calibration
) -> dict[str, Result]:
    origin_x, origin_y = origin.fit.values
    profile = radial_profile(
        scan["dp_mean"],
        origin.mean,
        matrix=calibration.ellipse_correction(),
        mask=beamstop | scan.setup.bad_pixels,
        step=0.5,
    )
    size = calibration.q_pixel_size
    results: dict[str, Result] = {
        "radial_q": Curve(profile.radii * (size or 1.0), "Å⁻¹" if size else "pixels"),
        "radial_profile": Curve(profile.mean, axis="radial_q"),
    }
    if scan.peaks is not None:
        results["bvm_calibrated"] = DiffractionSlice(
            calibrated_vector_map(scan.peaks, origin_x, origin_y, calibration, beamstop.shape)
        )
    return results
