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
from stream4d.stages.calibration.figures import (
    origin_figures,
    oval_figures,
    rotation_figures,
    scale_figures,
)
from stream4d.stages.calibration.focus import fit_focus, true_descan
from stream4d.stages.calibration.optics import (
    bright_field,
    known_optics,
    may_show_shadows,
    why_not_ptychography,
)
from stream4d.stages.calibration.origin import Origin, Shadow, locate_beamstop, locate_origin
from stream4d.stages.calibration.oval import bright_field_shape
from stream4d.stages.calibration.rotation import (
    Orientation,
    choose_orientation,
    rotation_doubt,
    warn_of_rotation,
    why_not_phase,
)
from stream4d.stages.calibration.scale import choose_ellipse, choose_pixel_size, measure_rings
from stream4d.stages.scan import Scan, Skip
from stream4d.stages.stage import Stage, StageOutput

log = logging.getLogger("stream4d")


class CalibrationStage(Stage):
    """Beamstop, origin, ellipse, pixel size, rotation and focus. What is not seen stays None."""

    name = "calibration"
    rests_on = ("mask", "origin", "probe")

    def run(self, scan: Scan) -> StageOutput:
        shadow = locate_beamstop(scan)
        origin, said = locate_origin(scan, shadow.stop), len(scan.warnings)
        output, focus = self._with_origin(scan, shadow, origin)
        if focus is None or not focus.defocused or scan.settings.calibration.origin_fit != "auto":
            return output
        fit = true_descan(origin.measured, origin.fit)
        if fit is origin.fit:
            return output
        del scan.warnings[said:]
        row, col = fit.values[:, scan.usable].mean(axis=1).tolist()
        return self._with_origin(scan, shadow, replace(origin, fit=fit, mean=(row, col)))[0]

    def _with_origin(
        self, scan: Scan, shadow: Shadow, origin: Origin
    ) -> tuple[StageOutput, Focus | None]:
        carried, stop = carried_calibration(scan), shadow.stop
        rings = measure_rings(scan, stop, origin)
        ellipse = choose_ellipse(scan, rings, carried)
        hidden = scan.setup.hidden | stop.mask
        radius, oval = scan.setup.beam.radius, None
        if not stop.hides_beam:
            radius, oval = bright_field_shape(scan, origin.fit.values, hidden)
        if oval is not None and ellipse.ratio is None:
            ellipse = replace(ellipse, ratio=oval.ratio, angle_deg=oval.angle_deg, source="disk")
        size = choose_pixel_size(scan, rings, radius, carried)
        calibration = replace(
            scan.calibration,
            probe_radius=radius,
            q_pixel_size=size.value,
            ellipse_ratio=ellipse.ratio,
            ellipse_angle_deg=ellipse.angle_deg,
        )

        results = _origin_results(origin, stop.mask)
        so_far = replace(scan, results={**scan.results, **results}, calibration=calibration)
        no_phase_reason = why_not_phase(scan, stop.hides_beam)
        orientation = choose_orientation(so_far, carried, no_phase_reason)
        focus, orientation = _focus(
            so_far, _geometry(origin, orientation, no_phase_reason), orientation
        )
        geometry = replace(_geometry(origin, orientation, no_phase_reason), focus=focus)
        warn_of_rotation(scan, orientation)
        calibration = orientation.stated_in(calibration)

        results |= _calibrated_results(scan, stop.mask, origin, calibration)
        values = (
            origin_figures(shadow, origin, scan.setup.survey.decisions.get("origin"))
            | scale_figures(ellipse, size)
            | oval_figures(oval)
            | rotation_figures(orientation, geometry)
        )
        return StageOutput(results, values, calibration, geometry), focus


def _geometry(origin: Origin, orientation: Orientation, no_phase_reason: str) -> Geometry:
    curl = orientation.curl
    return Geometry(
        origin_fit=origin.shape,
        descan_px=origin.descan_px,
        no_phase_reason=no_phase_reason,
        phase_contrast=curl is not None,
        rotation_source="none" if orientation.doubt else orientation.source,
        curl_rotation_deg=None if curl is None else orientation.on_this_side(curl),
        curl_flip=curl is not None and bool(curl.flip),
        rotation_doubt=rotation_doubt(orientation),
    )


def _focus(
    scan: Scan, geometry: Geometry, orientation: Orientation
) -> tuple[Focus | None, Orientation]:
    """Fitted only where ptychography applies or is asked for, as it costs a read of the frames."""
    analyses = scan.settings.analyses
    asked_for = analyses != "auto" and not {"ssb", "parallax", "ptycho"}.isdisjoint(analyses)
    try:
        optics = known_optics(scan)
        if (
            asked_for
            or may_show_shadows(scan, geometry, optics)
            or not why_not_ptychography(scan, geometry, optics)
        ):
            return fit_focus(scan, orientation, bright_field(scan, optics), optics)
    except Skip:
        pass  # ssb gives the reason
    except Exception as error:  # every other stage needs the rest of the calibration
        log.debug("the focus fit failed", exc_info=True)
        scan.warn(f"the focus could not be fitted: {describe(error)}")
    return None, orientation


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
        mask=beamstop | scan.setup.hidden,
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
