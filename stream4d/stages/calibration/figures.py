"""The calibration stage's `values`: where each value came from, and how good it is."""

from dataclasses import asdict

from stream4d.analysis.calibration.rotation import wrapped_angle
from stream4d.analysis.disk_edge import DiskEdge
from stream4d.model.findings import Geometry
from stream4d.model.record import Figures
from stream4d.model.survey import Decision
from stream4d.stages.calibration.origin import Origin, Shadow
from stream4d.stages.calibration.rotation import Orientation
from stream4d.stages.calibration.scale import Ellipse, PixelSize


def origin_figures(shadow: Shadow, origin: Origin, decision: Decision | None) -> Figures:
    figures: Figures = {
        "beamstop": shadow.source,
        "direct_beam_seen": not shadow.stop.hides_beam,
        "origin_source": origin.source,
    }
    if origin.is_measured:
        figures["origin_scatter_px"] = origin.fit.scatter
    return figures | {
        "origin_confidence": min(decision.confidence if decision else 1.0, origin.fit.inliers),
        "origin_fit": origin.shape,
        "descan_px": origin.descan_px,
    }


def scale_figures(ellipse: Ellipse, size: PixelSize) -> Figures:
    figures: Figures = {}
    if (rings := ellipse.rings) is not None:
        figures.update(rings_ratio=rings.ratio, rings_ratio_error=rings.ratio_error)
        figures.update(rings_angle_deg=rings.angle_deg, rings_found=rings.radii.size)
    figures["ellipse_source"] = ellipse.source
    if (match := size.standard) is not None:
        figures.update(standard_rings=match.rings, standard_confidence=match.confidence)
        figures["standard_relative_error"] = match.relative_error
    figures["pixel_size_source"] = size.source
    return figures | {f"pixel_size_from_{name}": value for name, value in size.estimates.items()}


def oval_figures(oval: DiskEdge | None) -> Figures:
    if oval is None:
        return {}
    return {
        "disk_ratio": oval.ratio,
        "disk_ratio_error": oval.ratio_error,
        "disk_angle_deg": oval.angle_deg,
    }


def rotation_figures(orientation: Orientation, geometry: Geometry) -> Figures:
    def measured(method: str) -> Figures:
        found = getattr(orientation, method)
        if found is None:
            return {}
        angle = found.angle_deg if method == "shadow" else orientation.on_this_side(found)
        figures = {f"{method}_rotation_deg": angle}
        if orientation.doubt and method != "shadow":
            figures[f"{method}_rotation_or_deg"] = wrapped_angle(angle + 180)
        return figures | {f"{method}_flip": found.flip, f"{method}_confidence": found.confidence}

    figures: Figures = {
        "no_phase_reason": geometry.no_phase_reason,
        **measured("shadow"),
        "phase_contrast": geometry.phase_contrast,
        **measured("curl"),
        **measured("contrast"),
        "rotation_source": geometry.rotation_source,
    }
    if orientation.angle_deg is not None and not orientation.is_given:
        evidence = orientation.half_turn
        figures["half_turn"] = "open" if orientation.doubt else "settled"
        figures["half_turn_confidence"] = evidence.confidence
        figures |= {f"half_turn_log_odds_{kind}": odds for kind, odds in asdict(evidence).items()}
    return figures
